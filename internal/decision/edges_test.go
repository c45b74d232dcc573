package decision_test

import (
	"context"
	"strconv"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc/metadata"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/assertion"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/policy"
)

func withBody(r *extauthz.Request, body string) *extauthz.Request {
	r.Body = []byte(body)
	return r
}

func at(host string, r *extauthz.Request) *extauthz.Request {
	r.Host = host
	return r
}

var _ = Describe("a request that keyway and the backend could read differently", Ordered, ContinueOnFailure, func() {
	var w *fixture
	BeforeAll(func() {
		w = newFixture(shopCertificates+`
services:
  - name: orders
    hosts: [orders.test]
    authenticate_only: true
    cors: {origins: ["https://ui.test"]}
    policy: {file: policy.yaml, rego: [t.rego], timeout: 1m}
    routes:
      - {method: DELETE, path: /admin, rule: never}
      - {path: /scoped, rule: any, scope: {project_id: "{query.project}"}}
      - {path: /target, rule: any, target: {owner_id: "{query.owner}"}}
      - {method: POST, path: /action, actions: {stop: never, "*": any}}
      - {path: /edit, decision: t/edit}
      - {path: /host, decision: t/host}
      - {path: /refuse, decision: t/refuse}
      - {path: /conflict, decision: t/conflict}
      - {path: /open, public: true, decision: t/open}
      - {path: /trial, rule: never, shadow: true}
  - {name: rest, authenticate_only: true}`, "t.rego", `package t
edit := {"allowed": true, "query_parameters_to_remove": ["debug"]}
host := {"allowed": true, "headers": {"host": "other.test"}}
refuse := {"allowed": false, "headers": {"a b": "c"}}
conflict := true if input.identity
conflict := false if input.identity
open := true`)
	})
	many := make([]string, 95)
	for i := range many {
		many[i] = "h" + strconv.Itoa(i) + ": v"
	}
	const ours, theirs, asks = "origin: https://ui.test", "origin: https://evil.test", "access-control-request-method: DELETE"

	DescribeTable("ends", func(r *extauthz.Request, code *reason.Code) {
		if r.Host == "" {
			r.Host = "orders.test"
		}
		Expect(w.decide(r)).To(end(code))
	},
		Entry("for a host that no URL has", at("orders.test:0", request(alex, "GET /")), reason.AmbiguousHost),
		Entry("for one that Envoy may route elsewhere", at("orders.test.", request(alex, "GET /")), reason.AmbiguousHost),
		Entry("but not for a dot that changes nothing", at("other.test.", request(alex, "GET /")), reason.Authenticated),
		Entry("for another method's route in another case", request(alex, "GET /Admin", "x-http-method-override: DELETE"), reason.AmbiguousPath),
		Entry("or with a slash at its end", request(alex, "POST /admin/", "x-http-method: delete"), reason.AmbiguousPath),
		Entry("but not for another method that has no route either", request(alex, "POST /other", "x-http-method: DELETE"), reason.Authenticated),
		Entry("for a scope that is given twice", request(alex, "GET /scoped?project=shop&project=bank"), reason.AmbiguousQuery),
		Entry("for a target that is", request(alex, "GET /target?owner=a&owner=b"), reason.AmbiguousQuery),
		Entry("for two actions", withBody(request(alex, "POST /action"), `{"start": 1, "stop": 1}`), reason.UnreadableBody),
		Entry("well for a key that a policy removes", request(alex, "GET /edit?debug=1&debug=2"), reason.Allowed),
		Entry("for that key in another case", request(alex, "GET /edit?Debug=1"), reason.AmbiguousQuery),
		Entry("or with an escape", request(alex, "GET /edit?d%65bug=1"), reason.AmbiguousQuery),
		Entry("for an edit that Envoy must not make", request(alex, "GET /host"), reason.PolicyError),
		Entry("also in a denial", request(alex, "GET /refuse"), reason.PolicyError),
		Entry("for a policy that fails", request(alex, "GET /conflict"), reason.PolicyError),
		Entry("for headers that leave no room for keyway's", request(alex, "GET /", many...), reason.TooManyHeaders),
		Entry("well on a public route with a policy", request(nil, "GET /open"), reason.Allowed),
		Entry("for another site's WebSocket over HTTP/2", request(alex, "GET /", theirs, "sec-websocket-version: 13"), reason.CrossOrigin),
		Entry("for another site's GET that names a method", request(alex, "GET /", theirs, "x-http-method: POST"), reason.CrossOrigin),
		Entry("well for a preflight without a route", request(nil, "OPTIONS /other", ours, asks), reason.Preflight),
		Entry("for one with a path in doubt", request(nil, "OPTIONS /a//b", ours, asks), reason.AmbiguousPath),
	)

	It("is passed on in shadow mode without an identity, if that has no room", func() {
		Expect(sent(w.decide(at("orders.test", request(alex, "GET /trial"))))).To(HaveKey("x-user-id"))
		Expect(sent(w.decide(at("orders.test", request(alex, "GET /trial", many...))))).NotTo(HaveKey("x-user-id"))
	})

	It("names in its denial the user, if the certificate is trusted", func() {
		Expect(w.decide(at("orders.test", request(alex, "GET /", inShop, "x-domain-id: acme")))).To(And(end(reason.AmbiguousScope), HaveField("UserID", "u-alex")))
		Expect(w.decide(at("orders.test", request(alex, "GET /scoped?project=a&project=b")))).To(And(end(reason.AmbiguousQuery), HaveField("UserID", "")))
	})

	It("is refused on a public route with a policy once its certificate is blocked", func() {
		w.write(directory.Operator, directory.Block{Fingerprint: fingerprintOf(blake)})
		Expect(w.decide(at("orders.test", request(blake, "GET /open")))).To(And(end(reason.Blocked), HaveField("UserID", "u-blake")))
	})
})

var _ = It("says which of the destination and the host no service has, and shadows no route that is enforced", func() {
	const orders = "spiffe://mesh/orders"
	w := newFixture(`services: [{name: a, destinations: ["` + orders + `"], hosts: [a.test], routes: [{path: /trial, authenticate_only: true, shadow: true}, {path: /, public: true}]}]`)
	r := at("b.test", request(nil, "GET /"))
	Expect(w.decide(r)).To(And(end(reason.NoService), HaveField("Detail", ContainSubstring("no service has the destination"))))
	r.DestinationPrincipal = orders
	Expect(w.decide(r)).To(And(end(reason.NoService), HaveField("Detail", ContainSubstring("no service has the host"))))

	asked := metadata.NewIncomingContext(context.Background(), metadata.Pairs("x-forwarded-client-cert", "URI="+orders))
	Expect(w.Decide(asked, at("a.test", request(nil, "GET /trial")), w.now)).To(HaveField("Shadow", true))
	for _, path := range []string{"/", "/other"} {
		Expect(w.Decide(asked, at("a.test", request(nil, "GET "+path)), w.now)).To(end(reason.NoService))
	}
})

var _ = It("refuses a host that no URL has, even where the host chooses nothing", func() {
	Expect(newFixture(shopCertificates + shopService).decide(at("a b", request(alex, "GET /whoami")))).To(end(reason.AmbiguousHost))
})

var _ = It("puts no question with a bad scope to the policy", func(ctx SpecContext) {
	w := newFixture(shopCertificates + shopService)
	question := &decision.Question{AccessRequest: policy.AccessRequest{
		Subject: policy.Entity{Type: "user", ID: "u-alex"}, Action: policy.Entity{Name: "any"}, Context: policy.Properties{"system_scope": "some"},
	}}
	Expect(devca.Must(w.NewAuthZEN(&config.AuthZEN{})).Evaluate(ctx, w.snapshot, question).Outcome).To(end(reason.BadQuestion))
})

var _ = It("lets a path with ;jsessionid through only if both readings are in one scope", func() {
	for _, other := range []string{"{domain_id: acme}", "{system: all}"} {
		w := newFixture(shopCertificates + `services: [{name: a, allow_jsessionid: true, routes: [
  {path: /a, authenticate_only: true, scope: {domain_id: other}}, {path: /b, authenticate_only: true}, {path: /*, authenticate_only: true, scope: ` + other + `}]}]`)
		w.put("assignments: [{role: reader, user: u-alex, domain: other}]")
		Expect(w.ask(alex, "GET /c;jsessionid=1")).To(end(reason.Authenticated))
		Expect(w.ask(alex, "GET /a;jsessionid=1")).To(end(reason.AmbiguousPath))
		Expect(w.ask(alex, "GET /b;jsessionid=1")).To(end(reason.AmbiguousPath))
	}
})

var _ = DescribeTable("a domain's new name reaches a remembered caller at once", func(domainID, scope, header string) {
	w := newFixture(shopCertificates + shopService)
	w.put(`
mappings: [{id: by-name, rules: [{local: [{user: {id: u-alex, type: local}}], remote: [{type: SSL_CLIENT_S_DN_CN}]}]}]
assignments: [{role: reader, user: u-alex, domain: other}]`)
	Expect(w.ask(alex, "GET /whoami", scope)).To(end(reason.Allowed))
	w.put("domains: [{id: " + domainID + ", name: Renamed}]")
	Expect(sent(w.ask(alex, "GET /whoami", scope))).To(HaveKeyWithValue(header, "Renamed"))
},
	Entry(nil, "acme", "x-project-id: far", "x-user-domain-name"),
	Entry(nil, "other", "x-project-id: far", "x-project-domain-name"),
	Entry(nil, "other", "x-domain-id: other", "x-domain-name"),
)

var _ = Describe("a gateway's assertion", func() {
	const (
		gateway = "spiffe://mesh/gateway"
		service = `services: [{name: orders, assertion: {accept_from: ["` + gateway + `"]}, policy: {rego: [t.rego], timeout: 1m}, routes: [
  {path: /, authenticate_only: true}, {path: /open, public: true, decision: t/open},
  {path: /query, authenticate_only: true, scope: {project_id: "{query.project}"}},
  {path: "/in/{domain}", authenticate_only: true, scope: {project_name: Shop, project_domain_id: "{domain}"}}]}]`
	)
	var (
		w         *fixture
		statement assertion.Statement
	)
	passedOn := func(path string) *extauthz.Request {
		r := request(nil, "GET "+path, assertion.Header+": "+devca.Must(w.Assertions().Sign(&statement, w.now)).Text)
		r.SourcePrincipal = gateway
		return r
	}
	BeforeEach(func() {
		w = newFixture(shopCertificates+"assertions: {signing_key_files: [signing.key]}\n"+service, "signing.key", signingKey, "t.rego", "package t\nopen := true")
		statement = assertion.Statement{Audience: "orders", Thumbprint: thumbprintOf(alex), Identity: extauthz.Identity{
			User: extauthz.Ref{ID: "u-alex"}, Project: extauthz.Ref{ID: "shop", Name: "Shop"}, ProjectDomain: extauthz.Ref{ID: "acme"}, Method: "certificate",
		}}
	})

	DescribeTable("is held to the route's scope", func(path string, code *reason.Code) {
		Expect(w.decide(passedOn(path))).To(end(code))
	},
		Entry(nil, "/", reason.Authenticated),
		Entry(nil, "/in/acme", reason.Authenticated),
		Entry(nil, "/in/other", reason.InvalidAssertion),
		Entry(nil, "/query?project=shop&project=bank", reason.AmbiguousQuery),
	)

	It("with the system's scope serves a route that names none", func() {
		statement.Identity = extauthz.Identity{User: extauthz.Ref{ID: "u-alex"}, System: true, Method: "certificate"}
		Expect(w.decide(passedOn("/"))).To(end(reason.Authenticated))
	})

	DescribeTable("ends with a block of", func(block directory.Block) {
		r := passedOn("/")
		Expect(w.decide(r)).To(end(reason.Authenticated))
		w.write(directory.Operator, block)
		Expect(w.decide(r)).To(end(reason.Blocked))
	},
		Entry("its user", directory.Block{UserID: "u-alex"}),
		Entry("its certificate", directory.Block{Fingerprint: fingerprintOf(alex)}),
	)

	It("is refused with a name that would add a header", func() {
		statement.Identity.User.Name = "alex\r\nx-roles: admin"
		Expect(w.decide(passedOn("/"))).To(end(reason.UnsafeIdentity))
	})

	It("is asked for by name, except on a public route or of a test case", func(ctx SpecContext) {
		r := request(nil, "GET /open")
		r.SourcePrincipal = gateway
		Expect(w.decide(r)).To(end(reason.Allowed))
		r.Path = "/"
		Expect(w.decide(r)).To(And(end(reason.InvalidAssertion), HaveField("Detail", ContainSubstring("sent no assertion"))))
		outcome, _ := w.ExplainAs(ctx, r, w.now, func(*directory.Snapshot, authn.ScopeRequest, bool) (extauthz.Identity, error) {
			return statement.Identity, nil
		})
		Expect(outcome).To(end(reason.Authenticated))
	})

	It("is neither read nor made before there is a key", func() {
		r := passedOn("/")
		w = newFixture(shopCertificates+service, "t.rego", "package t\nopen := true")
		Expect(w.decide(r)).To(end(reason.InvalidAssertion))
		Expect(w.ask(alex, "GET /")).To(And(end(reason.InternalError), HaveField("Detail", ContainSubstring("there is no key"))))
	})
})
