package decision_test

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
)

func TestDecision(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "decision")
}

const shopDirectory = `
domains:  [{id: acme, name: Acme}, {id: other, name: Other}]
projects: [{id: shop, name: Shop, domain_id: acme}, {id: bank, name: Bank, domain_id: acme}, {id: far, name: Far, domain_id: other}]
users:
  - {id: u-alex, name: alex, domain_id: acme, default_project_id: shop}
  - {id: u-blake, name: blake, domain_id: acme}
  - {id: u-drew, name: drew, domain_id: other}
groups: [{id: ops, name: ops, domain_id: acme}, {id: far-ops, name: ops, domain_id: other}]
roles: [{id: reader, name: reader}, {id: member, name: member, implies: [reader]}]
assignments:
  - {role: member, user: u-alex, project: shop}
  - {role: reader, user: u-alex, project: far}
  - {role: reader, user: u-alex, domain: acme}
  - {role: reader, user: u-alex, system: all}
  - {role: reader, user: u-blake, project: shop}
  - {role: reader, user: u-drew, project: far}
  - {role: reader, group: ops, project: shop}
mappings:
  - id: by-name
    rules:
      - local:  [{user: {name: "{0}", domain: {name: "{1}"}, type: local}}]
        remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O}]
  - id: visitors
    rules:
      - local:  [{user: {id: "{0}"}}, {group: {name: ops, domain: {name: "{1}"}}}]
        remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O}]
identity_providers:
  - {issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}}
`

const shopPolicy = `
get: "role:reader and project_id:%(project_id)s"
create: "role:member and project_id:%(project_id)s"
owner: "user_id:%(owner_id)s"
any: "@"
never: "!"
`

const shopCertificates = `certificates: {trusted_issuers: ["CN=Acme CA,O=acme"]}` + "\n"

// shopService ends inside the service, so that a spec can add keys to it.
const shopService = `
services:
  - name: orders
    policy: {file: policy.yaml}
    routes:
      - {path: /healthz, public: true}
      - {path: /whoami, rule: any}
      - {method: GET, path: "/v1/{project_id}/orders/{id}", rule: get}
      - {method: POST, path: "/v1/{project_id}/orders", rule: create}
      - {path: "/scoped/{project_id}", rule: get, scope: {project_id: "{project_id}"}}
      - {path: /owned, rule: [any, owner]}
      - {path: /owned/never, rule: [owner, never]}
      - {path: /trial, rule: never, shadow: true}
`

var ca = devca.Must(devca.NewCA(devca.Named("Acme CA", "acme")))

func certificate(name, domain string) *devca.KeyPair {
	return devca.Must(ca.Issue(devca.Named(name, domain)))
}

// fixture is an engine over a directory and a clock that a spec can change.
type fixture struct {
	*decision.Engine
	settings *config.Config
	snapshot *directory.Snapshot
	stale    bool
	now      time.Time
}

func (w *fixture) Current() (*directory.Snapshot, error) {
	if w.stale {
		return nil, reason.DirectoryStale.Deny("stale")
	}
	return w.snapshot, nil
}

// load writes a configuration beside the shop's policy and any files, given as name and text in turn.
func load(folder, configuration string, files ...string) (*fixture, error) {
	files = append([]string{"policy.yaml", shopPolicy, "keyway.yaml", configuration}, files...)
	for i := 0; i < len(files); i += 2 {
		if err := os.WriteFile(filepath.Join(folder, files[i]), []byte(files[i+1]), 0o600); err != nil {
			return nil, err
		}
	}
	w := &fixture{snapshot: directory.Empty(), now: time.Now()}
	w.put(shopDirectory)
	var err error
	if w.settings, err = config.Load(filepath.Join(folder, "keyway.yaml")); err != nil {
		return nil, err
	}
	if w.Engine, err = decision.New(w.settings, w); err != nil {
		return nil, err
	}
	return w, nil
}

func newFixture(configuration string, files ...string) *fixture {
	GinkgoHelper()
	w, err := load(GinkgoT().TempDir(), configuration, files...)
	Expect(err).NotTo(HaveOccurred())
	return w
}

// put adds or replaces the records of a directory file.
func (w *fixture) put(text string) {
	w.snapshot = devca.Must(w.snapshot.With(devca.Must(directory.Parse("directory.yaml", []byte(text)))))
}

// request takes "METHOD /path" and headers as "name: value".
func request(as *devca.KeyPair, line string, headers ...string) *extauthz.Request {
	r := &extauthz.Request{}
	r.Method, r.Path, _ = strings.Cut(line, " ")
	if as != nil {
		headers = append(headers, fmt.Sprintf(`x-forwarded-client-cert: Cert="%s"`, url.PathEscape(string(as.CertPEM()))))
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Headers = append(r.Headers, extauthz.Header{Name: name, Value: value})
	}
	return r
}

func (w *fixture) decide(r *extauthz.Request) decision.Outcome {
	return w.Decide(context.Background(), r, w.now)
}

func (w *fixture) ask(as *devca.KeyPair, line string, headers ...string) decision.Outcome {
	return w.decide(request(as, line, headers...))
}

// end matches an outcome by its reason, and holds its status and verdict to that reason's.
func end(code *reason.Code) types.GomegaMatcher {
	if code.Status == 200 {
		return And(HaveField("Reason", code.Name), HaveField("Allowed", true))
	}
	return And(HaveField("Reason", code.Name), HaveField("Allowed", false), HaveField("Status", code.Status))
}
