package console

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
)

var _ = DescribeTable("Explain shows no value that a policy makes", func(module, verdict string) {
	GinkgoT().Setenv("BACKEND_KEY", "open-sesame")
	folder := GinkgoT().TempDir()
	for name, text := range map[string]string{
		"t.rego":      "package t\nkey := opa.runtime().env.BACKEND_KEY\n" + module,
		"keyway.yaml": `services: [{name: a, policy: {rego: t.rego, env: [BACKEND_KEY], timeout: 1m}, routes: [{path: /, public: true, decision: data.t.allow}]}]`,
	} {
		Expect(os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600)).To(Succeed())
	}
	settings := devca.Must(config.Load(filepath.Join(folder, "keyway.yaml")))
	subject := Subject{Settings: settings, Engine: devca.Must(decision.New(settings, benchDirectory{directory.Empty()}))}
	page := httptest.NewRecorder()
	New().Serve(page, httptest.NewRequestWithContext(GinkgoT().Context(), http.MethodGet, "/console/explain?target=/", nil), "explain",
		func(context.Context) (Subject, error) { return subject, nil })
	Expect(page.Body.String()).To(And(ContainSubstring(verdict), ContainSubstring("data.t.allow is"), Not(ContainSubstring("open-sesame"))))
},
	Entry("in a header for the backend", `allow := {"allowed": true, "headers": {"authorization": key}}`, "Allowed"),
	Entry("in a header that cannot be sent", `allow := {"allowed": true, "headers": {"authorization": concat("\n", [key, ""])}}`, "Denied with 503"),
	Entry("as its result", `allow := key`, "Denied with 503"),
	Entry("in a note", `allow if trace(key)`, "Allowed"),
	Entry("in the error of a built-in function", `allow if to_number(key) > 0`, "Denied with 403"),
)
