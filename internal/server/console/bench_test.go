package console

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/directorytest"
	"github.com/keyway/keyway/internal/directory/store"
)

type benchDirectory struct{ *directory.Snapshot }

func (d benchDirectory) Current() (*directory.Snapshot, error) { return d.Snapshot, nil }

// BenchmarkPages has a million assignments. Each page is as after a write, with no survey kept.
func BenchmarkPages(b *testing.B) {
	folder := b.TempDir()
	write := func(name, text string) string {
		devca.Must(0, os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600))
		return filepath.Join(folder, name)
	}
	write("policy.yaml", `get: "role:role-2"`)
	settings := devca.Must(config.Load(write("keyway.yaml", `
certificates: {trusted_issuers: ["CN=CA"]}
services: [{name: shop, policy: {file: policy.yaml}, routes: [{method: GET, path: "/{p}", scope: {project_id: "{p}"}, rule: get}]}]`)))
	dir := devca.Must(directory.Empty().With(directorytest.Large(100_000)))
	subject := Subject{
		Settings: settings, Engine: devca.Must(decision.New(settings, benchDirectory{dir})),
		Store: devca.Must(store.Open(b.Context(), settings.Store, folder, nil)),
	}
	defer subject.Store.Close()
	project, console := directorytest.ID("project", 7), New()
	for _, address := range []string{
		"explain?user=user-9&target=/" + project, "access", "holders?service=shop&method=GET&path=/{p}&role=role-2&name=" + project,
		"directory?q=nobody", "user?id=" + directorytest.ID("user", 7), "group?id=" + directorytest.ID("group", 7), "project?id=" + project, "",
	} {
		name, _, _ := strings.Cut(address, "?")
		b.Run("/"+name, func(b *testing.B) {
			for b.Loop() {
				console.surveys.latest.Store(nil)
				answer := httptest.NewRecorder()
				console.Serve(answer, httptest.NewRequest(http.MethodGet, Path+address, nil), name, func(context.Context) (Subject, error) { return subject, nil })
				if answer.Code != http.StatusOK {
					b.Fatal(answer.Body)
				}
			}
		})
	}
}
