package console

import (
	"context"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/directorytest"
	"github.com/keyway/keyway/internal/directory/store"
)

type benchDirectory struct{ *directory.Snapshot }

func (d benchDirectory) Current() (*directory.Snapshot, error) { return d.Snapshot, nil }

const benchUsers = 100_000

var benchCA = devca.Must(devca.NewCA(devca.Named("CA", "")))

// million has a million assignments, and takes a certificate's common name for a user's id.
var million = sync.OnceValue(func() *directory.Snapshot {
	return devca.Must(devca.Must(directory.Empty().With(directorytest.Large(benchUsers))).With(devca.Must(directory.Parse("more.yaml", []byte(`
mappings: [{id: by-id, rules: [{local: [{user: {id: "{0}", type: local}}], remote: [{type: SSL_CLIENT_S_DN_CN}]}]}]
identity_providers: [{issuer: "CN=CA", protocols: {x509: by-id}}]`)))))
})

// benchSite is a console over the million.
type benchSite struct {
	*Console
	subject Subject
}

func newBenchSite(b *testing.B) benchSite {
	folder := b.TempDir()
	write := func(name, text string) string {
		devca.Must(0, os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600))
		return filepath.Join(folder, name)
	}
	write("policy.yaml", `get: "role:role-2"`)
	settings := devca.Must(config.Load(write("keyway.yaml", `
certificates: {trusted_issuers: ["CN=CA"]}
services: [{name: shop, policy: {file: policy.yaml}, routes: [{method: GET, path: "/{p}", scope: {project_id: "{p}"}, rule: get}]}]`)))
	subject := Subject{
		Settings: settings, Engine: devca.Must(decision.New(settings, benchDirectory{million()})),
		Store: devca.Must(store.Open(b.Context(), settings.Store, folder, nil)),
	}
	b.Cleanup(func() { _ = subject.Store.Close() })
	return benchSite{New(), subject}
}

var (
	benchProject = directorytest.ID("project", 7)
	benchPages   = []string{
		"explain?user=user-9&target=/" + benchProject, "access", "holders?service=shop&method=GET&path=/{p}&role=role-2&name=" + benchProject,
		"directory?q=nobody", "user?id=" + directorytest.ID("user", 7), "group?id=" + directorytest.ID("group", 7), "project?id=" + benchProject, "",
	}
)

// fetch gets a page as after a write, with no survey kept. It reports false if the console had no time for it.
func (s benchSite) fetch(ctx context.Context, b *testing.B, address string) bool {
	s.surveys.latest.Store(nil)
	name, _, _ := strings.Cut(address, "?")
	answer := httptest.NewRecorder()
	s.Serve(answer, httptest.NewRequestWithContext(ctx, http.MethodGet, Path+address, nil), name, func(context.Context) (Subject, error) { return s.subject, nil })
	if answer.Code != http.StatusOK && ctx.Err() == nil && !strings.Contains(answer.Body.String(), "try again") {
		b.Error(answer.Body)
	}
	return answer.Code == http.StatusOK
}

func BenchmarkPages(b *testing.B) {
	site := newBenchSite(b)
	for _, address := range benchPages {
		name, _, _ := strings.Cut(address, "?")
		b.Run("/"+name, func(b *testing.B) {
			for b.Loop() {
				if !site.fetch(b.Context(), b, address) {
					b.Fatal("the page timed out")
				}
			}
		})
	}
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	devca.Must(0, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkChecks decides on every core: with the console off, with it on, and while
// visitors fetch pages without a pause. The CPU time of a check includes that of the pages.
func BenchmarkChecks(b *testing.B) {
	client := devca.Must(benchCA.Issue(devca.Named(directorytest.ID("user", 7), "")))
	xfcc := extauthz.Header{Name: "x-forwarded-client-cert", Value: `Cert="` + url.PathEscape(string(client.CertPEM())) + `"`}
	run := func(name string, activity *Activity, visitors int) {
		b.Run(name, func(b *testing.B) {
			site := newBenchSite(b)
			site.subject.Activity = activity
			ctx, leave := context.WithCancel(b.Context())
			var visiting sync.WaitGroup
			var pages atomic.Int64
			for next := range visitors {
				visiting.Go(func() {
					for ; ctx.Err() == nil; next++ {
						if site.fetch(ctx, b, benchPages[next%len(benchPages)]) {
							pages.Add(1)
						}
					}
				})
			}
			b.ResetTimer()
			before := cpuTime()
			b.RunParallel(func(checks *testing.PB) {
				request := &extauthz.Request{Method: http.MethodGet, Path: "/" + benchProject, Headers: []extauthz.Header{xfcc}}
				for checks.Next() {
					now := time.Now()
					outcome := site.subject.Engine.Decide(ctx, request, now)
					if !outcome.Allowed {
						b.Error(outcome.Detail)
					} else if activity != nil {
						activity.Record(request, &outcome, now)
					}
				}
			})
			b.StopTimer()
			b.ReportMetric(float64(cpuTime()-before)/float64(b.N), "cpu-ns/op")
			b.ReportMetric(float64(pages.Load())/b.Elapsed().Seconds(), "pages/s")
			leave()
			visiting.Wait()
		})
	}
	run("off", nil, 0)
	run("on", NewActivity(), 0)
	run("8-visitors", NewActivity(), 8)
}
