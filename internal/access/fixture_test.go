package access_test

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
)

func TestAccess(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "access")
}

var ctx = context.Background()

// logins maps a certificate of the organization "user" to that user, and one of "group" into that group.
const logins = `
mappings:
  - id: m
    rules:
      - local:  [{user: {id: "{0}", type: local}}]
        remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O, any_one_of: [user]}]
      - local:  [{user: {name: visitor}}, {group: {id: "{0}"}}]
        remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O, any_one_of: [group]}]
identity_providers: [{issuer: "CN=CA,O=acme", protocols: {x509: m}}]
`

var (
	ca           = devca.Must(devca.NewCA(devca.Named("CA", "acme")))
	certificates sync.Map
)

func certificateOf(holder access.Holder) extauthz.Header {
	spec := devca.Named(holder.UserID, "user")
	if holder.GroupID != "" {
		spec = devca.Named(holder.GroupID, "group")
	}
	known, ok := certificates.Load(holder)
	if !ok {
		known = fmt.Sprintf(`Cert="%s"`, url.PathEscape(string(devca.Must(ca.Issue(spec)).CertPEM())))
		certificates.Store(holder, known)
	}
	return extauthz.Header{Name: "x-forwarded-client-cert", Value: known.(string)}
}

// setup is the text of a configuration with one service, "shop", and of its directory.
type setup struct {
	top, service, routes, rules, rego, directory string
}

type fixture struct {
	*access.Survey
	engine *decision.Engine
	dir    *directory.Snapshot
	now    time.Time
}

func (f *fixture) Current() (*directory.Snapshot, error) { return f.dir, nil }

func (s setup) engine(folder string, dir decision.Directory) *decision.Engine {
	policy := "file: policy.yaml, timeout: 20s"
	if s.rego != "" {
		policy += ", rego: [policy.rego]"
	}
	for name, text := range map[string]string{
		"policy.yaml": "any: '@'\n" + s.rules, "policy.rego": "package shop\n" + s.rego,
		"keyway.yaml": fmt.Sprintf("certificates: {trusted_issuers: [\"CN=CA,O=acme\"]}\n%s\nservices:\n- name: shop\n  policy: {%s}\n  %s\n  routes:\n%s",
			s.top, policy, s.service, strings.ReplaceAll("\n"+s.routes, "\n", "\n    ")),
	} {
		devca.Must(0, os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600))
	}
	return devca.Must(decision.New(devca.Must(config.Load(filepath.Join(folder, "keyway.yaml"))), dir))
}

func (s setup) load() *fixture {
	f := &fixture{now: time.Now()}
	f.engine = s.engine(GinkgoT().TempDir(), f)
	return f.over(devca.Must(directory.Empty().With(devca.Must(directory.Parse("directory.yaml", []byte(s.directory+logins))))))
}

// over changes the fixture's directory.
func (f *fixture) over(dir *directory.Snapshot) *fixture {
	f.dir, f.Survey = dir, access.New(f.engine, dir, f.now)
	return f
}

func (f *fixture) put(records ...directory.Record) *fixture {
	edit := directory.Edit{Owner: directory.Operator}
	edit.Put(records...)
	return f.over(devca.Must(f.dir.With(edit)))
}

// request takes "METHOD /path" and headers as "name: value".
func request(line string, headers ...string) *extauthz.Request {
	r := &extauthz.Request{}
	r.Method, r.Path, _ = strings.Cut(line, " ")
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Headers = append(r.Headers, extauthz.Header{Name: name, Value: value})
	}
	return r
}

// decide sends a request as a real caller would, with a certificate and the header of a scope.
func (f *fixture) decide(holder access.Holder, scope access.Scope, line string, headers ...string) decision.Outcome {
	r := request(line, headers...)
	r.Headers = append(r.Headers, certificateOf(holder))
	for name, value := range map[string]string{"x-project-id": scope.ProjectID, "x-domain-id": scope.DomainID, "openstack-system-scope": scope.SystemScope} {
		if value != "" {
			r.Headers = append(r.Headers, extauthz.Header{Name: name, Value: value})
		}
	}
	return f.engine.Decide(ctx, r, f.now)
}

func (f *fixture) callers(line string, headers ...string) []access.Caller {
	return slices.Collect(devca.Must(f.Who(request(line, headers...))).All(ctx))
}

// who is a line for each caller.
func (f *fixture) who(line string, headers ...string) (lines []string) {
	for _, c := range f.callers(line, headers...) {
		lines = append(lines, strings.Join(strings.Fields(fmt.Sprint(c.UserID, c.GroupID, " ", c.ProjectID, c.DomainID, c.SystemScope, " ", c.Verdict, " ", c.Reason)), " "))
	}
	return lines
}

const shopDirectory = `
domains:  [{id: acme, name: Acme}]
projects: [{id: shop, name: Shop, domain_id: acme}, {id: till, name: Till, domain_id: acme, parent_id: shop}, {id: bank, name: Bank, domain_id: acme}]
users:    [{id: alex, name: Alex, domain_id: acme}, {id: blake, name: Blake, domain_id: acme}, {id: casey, name: Casey, domain_id: acme}]
groups:   [{id: ops, name: Ops, domain_id: acme, members: [casey]}]
roles:    [{id: reader, name: reader}, {id: member, name: member, implies: [reader]}, {id: auditor, name: auditor}]
assignments:
  - {role: member, user: alex, project: shop}
  - {role: auditor, user: alex, project: shop}
  - {role: reader, user: blake, project: shop}
  - {role: member, group: ops, project: shop, inherited: true}
`

const shopRules = `
get: "role:reader and project_id:%(project_id)s"
put: "role:member and project_id:%(project_id)s"
own: "role:member and user_id:%(owner)s"
member: "role:member"
reader: "role:reader"
`

const shopRoutes = `
- {method: GET, path: "/v1/{project_id}/orders/{id}", rule: get}
- {method: PUT, path: "/v1/{project_id}/orders/{id}", rule: put}
- {path: /healthz, public: true}
`

var shop = setup{routes: shopRoutes, rules: shopRules, directory: shopDirectory}

func (s setup) withRoutes(routes string) setup {
	s.routes = routes
	return s
}
