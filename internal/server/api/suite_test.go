package api_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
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
	"github.com/keyway/keyway/internal/directory/store"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/internal/server/api"
)

func TestAPI(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "api")
}

var (
	ca, otherCA = devca.Must(devca.NewCA(devca.Named("Acme CA", "acme"))), devca.Must(devca.NewCA(devca.Named("Other CA", "other")))

	root, auditor, alex, blake = certificate("root"), certificate("auditor"), certificate("alex"), certificate("blake")
	gateway, edge              = certificate("gateway"), certificate("edge")
	// stranger has alex's name from a CA that is not trusted.
	stranger = devca.Must(otherCA.Issue(devca.Named("alex", "acme")))

	shop = devca.Must(directory.Empty().With(devca.Must(directory.Parse("shop.yaml", []byte(`
domains:  [{id: acme, name: acme}, {id: other, name: other}]
projects: [{id: shop, name: shop, domain_id: acme}, {id: bank, name: bank, domain_id: acme}]
users:
  - {id: root, name: root, domain_id: acme}
  - {id: auditor, name: auditor, domain_id: acme}
  - {id: alex, name: alex, domain_id: acme, default_project_id: shop}
  - {id: blake, name: blake, domain_id: acme, default_project_id: bank}
  - {id: gateway, name: gateway, domain_id: acme}
  - {id: gone, name: gone, domain_id: acme, enabled: false}
roles: [{id: admin, name: admin}, {id: reader, name: reader}, {id: signer, name: signer}]
assignments:
  - {role: admin, user: root, system: all}
  - {role: admin, user: gateway, system: all}
  - {role: reader, user: auditor, system: all}
  - {role: reader, user: alex, project: shop}
  - {role: signer, user: alex, domain: acme}
  - {role: admin, user: blake, project: bank}
mappings: [{id: by-id, rules: [{local: [{user: {id: "{0}", type: local}}], remote: [{type: SSL_CLIENT_S_DN_CN}]}]}]
identity_providers: [{issuer: "CN=Acme CA,O=acme", protocols: {x509: by-id}}]
`)))))
)

func certificate(name string) *devca.KeyPair { return devca.Must(ca.Issue(devca.Named(name, "acme"))) }

func blockOf(pair *devca.KeyPair) directory.Block {
	return directory.Block{Fingerprint: fmt.Sprintf("%x", sha256.Sum256(pair.Cert.Raw))}
}

// site is the API as a server puts it together, over a directory that a spec can change.
type site struct {
	parts   api.Parts
	handler http.Handler
	dir     *directory.Snapshot
	log     bytes.Buffer
	// unreadable and unwritable are the store's failures.
	unreadable, unwritable error
}

func (s *site) Current() (*directory.Snapshot, error) { return s.dir, s.unreadable }

func (s *site) Update(_ context.Context, plan store.Planner) (directory.Changes, error) {
	changes, err := plan(s.dir)
	if err == nil {
		s.dir = s.dir.After(changes)
	}
	return changes, err
}

func (s *site) Revoke(_ context.Context, id string, expiresAt time.Time) error {
	if s.unwritable == nil {
		s.write(directory.Operator, directory.Revocation{TokenID: id, ExpiresAt: expiresAt})
	}
	return s.unwritable
}

func (s *site) write(owner directory.Owner, records ...directory.Record) {
	for _, record := range records {
		s.dir = s.dir.After(directory.Changes{{Action: directory.Update, Entry: directory.Entry{Record: record, Owner: owner}}})
	}
}

// newSite takes further keys of the api section, further sections, and files as name and text in turn.
func newSite(apiKeys, sections string, files ...string) *site {
	GinkgoHelper()
	folder := GinkgoT().TempDir()
	files = append([]string{"ca.pem", string(ca.CertPEM()), "orders.yaml", "any: '@'\nget: role:reader\nown: user_id:%(owner)s", "keyway.yaml", `
listen: {api: "127.0.0.1:0"}
certificates: {trusted_issuers: ["CN=Acme CA,O=acme"], trusted_proxies: ["CN=gateway,O=acme", "CN=edge,O=acme"]}
services: [{name: orders, authenticate_only: true, policy: {file: orders.yaml, rego: orders.rego}}]
api: {url: "https://keyway.test", proxy_addresses: [` + proxyAddress + `], ` + apiKeys + "}\n" + sections, "orders.rego", "package orders"}, files...)
	for i := 0; i < len(files); i += 2 {
		Expect(os.WriteFile(filepath.Join(folder, files[i]), []byte(files[i+1]), 0o600)).To(Succeed())
	}
	settings := devca.Must(config.Load(filepath.Join(folder, "keyway.yaml")))
	Expect(token.EnsureKey(settings)).To(Succeed())
	s := &site{dir: shop}
	engine := devca.Must(decision.New(settings, s))
	s.parts = api.Parts{
		Settings: settings, Trust: engine.Trust(), Tokens: engine.Tokens().Verifier, Signed: engine.Tokens().Signed, Rules: engine.Tokens().APIRules,
		Store: s, Log: slog.New(slog.NewTextHandler(&s.log, nil)), AuthZEN: devca.Must(engine.NewAuthZEN(settings.API.AuthZEN)),
		Record: func(context.Context, *extauthz.Request, *decision.Reply, time.Time) {},
	}
	s.handler = devca.Must(api.New(s.parts))
	return s
}

// option is a part of a request.
type option func(*http.Request)

// as is a client whose certificate the listener verified.
func as(pair *devca.KeyPair) option {
	return func(r *http.Request) {
		r.TLS = &tls.ConnectionState{PeerCertificates: []*x509.Certificate{pair.Cert}, VerifiedChains: [][]*x509.Certificate{{pair.Cert, pair.Issuer.Cert}}}
	}
}

const proxyAddress = "127.0.0.2"

func fromProxy(r *http.Request) { r.RemoteAddr = proxyAddress + ":4000" }

func header(name, value string) option { return func(r *http.Request) { r.Header.Add(name, value) } }

// forwarding lists certificates as Envoy does, the farthest first.
func forwarding(pairs ...*devca.KeyPair) option {
	var elements []string
	for _, pair := range pairs {
		elements = append(elements, fmt.Sprintf(`Hash=%s;Cert="%s"`, blockOf(pair).Fingerprint, url.PathEscape(string(pair.CertPEM()))))
	}
	return header("X-Forwarded-Client-Cert", strings.Join(elements, ","))
}

var onSystem = header("OpenStack-System-Scope", "all")

// request takes "METHOD /path". A body that starts with a bracket is JSON, and any other a form.
func request(line, body string, options ...option) *http.Request {
	method, path, _ := strings.Cut(line, " ")
	r := httptest.NewRequestWithContext(context.Background(), method, path, strings.NewReader(body))
	r.RemoteAddr = "127.0.0.1:4000"
	for _, apply := range options {
		apply(r)
	}
	if r.Header.Get("Content-Type") == "" {
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		if strings.IndexAny(body, "{[") == 0 {
			r.Header.Set("Content-Type", "application/json")
		}
	}
	return r
}

type answer struct {
	Status    int
	Body, Log string
	Header    http.Header
}

func (s *site) call(line, body string, options ...option) answer {
	s.log.Reset()
	response := httptest.NewRecorder()
	s.handler.ServeHTTP(response, request(line, body, options...))
	return answer{response.Code, response.Body.String(), s.log.String(), response.Header()}
}

const issue = "POST /v3/OS-OAUTH2/token"

func grantTo(client string) string { return "grant_type=client_credentials&client_id=" + client }

func (s *site) tokenOf(pair *devca.KeyPair, scope string) string {
	GinkgoHelper()
	got := s.call(issue, grantTo(pair.Cert.Subject.CommonName)+"&scope="+scope, as(pair))
	Expect(got).To(answered(http.StatusOK, `"token_type":"Bearer"`))
	var issued struct {
		Token string `json:"access_token"`
	}
	Expect(json.Unmarshal([]byte(got.Body), &issued)).To(Succeed())
	return issued.Token
}

func answered(status int, body string) types.GomegaMatcher {
	return And(HaveField("Status", status), HaveField("Body", ContainSubstring(body)))
}

// refused matches a denial by the reason in the log, which the body must not give away.
func refused(code *reason.Code) types.GomegaMatcher {
	return And(HaveField("Log", ContainSubstring("reason="+code.Name+" ")), HaveField("Status", code.Status), HaveField("Body", Not(ContainSubstring(code.Name))))
}
