package decision_test

import (
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/assertion"
)

var _ = Describe("a check behind a gateway in assertion.accept_from", func() {
	const (
		gateway = "spiffe://mesh/ns/edge/sa/gateway"
		routes  = `policy: {file: policy.yaml}, routes: [{path: /healthz, public: true}, {path: /tokens, rule: any, authentication: [oauth_token]},
      {path: "/{project_id}/orders", rule: any, scope: {project_id: "{project_id}"}}]`
		services = shopCertificates + `assertions: {signing_key_files: [assertion.key]}
services:
  - {name: edge, assertion: {audience: orders}, ` + routes + `}
  - {name: other, assertion: {audience: other}, ` + routes + `}
  - {name: orders, assertion: {audience: orders, accept_from: ["` + gateway + `"]}, ` + routes + `}`
	)
	var (
		w    *fixture
		alex = certificate("alex", "Acme")
	)

	withNewKey := func() *fixture {
		return newFixture(services, "assertion.key", string(devca.Must(certificate("signer", "").KeyPEM())))
	}
	assertionOf := func(outcome decision.Outcome) string {
		Expect(outcome.Allowed).To(BeTrue(), outcome.Detail)
		for _, header := range outcome.Headers() {
			if header.Name == "x-keyway-assertion" {
				return header.Value
			}
		}
		return ""
	}
	signedAt := func(w *fixture, service string) string {
		r := request(alex, "GET /shop/orders")
		r.ContextExtensions = map[string]string{"service": service}
		return assertionOf(w.decide(r))
	}
	// Every request carries alex's certificate, as an outsider on a TCP route could make it.
	behind := func(peer, path, text string) decision.Outcome {
		r := request(alex, "GET "+path, "x-keyway-assertion: "+text)
		r.ContextExtensions, r.SourcePrincipal = map[string]string{"service": "orders"}, peer
		return w.decide(r)
	}

	BeforeEach(func() { w = withNewKey() })

	It("takes the caller from keyway's assertion, and makes it last no longer", func() {
		text := signedAt(w, "edge")
		w.now = w.now.Add(4 * time.Minute)
		outcome := behind(gateway, "/shop/orders", text)
		Expect(outcome.Caller).To(And(HaveField("User.ID", "u-alex"), HaveField("Project.ID", "shop"), HaveField("Roles", ConsistOf("member", "reader"))))
		passedOn := assertionOf(outcome)
		Expect(behind(gateway, "/shop/orders", passedOn)).To(end(reason.Allowed))

		w.now = w.now.Add(61 * time.Second)
		Expect(behind(gateway, "/shop/orders", text)).To(end(reason.InvalidAssertion))
		Expect(behind(gateway, "/shop/orders", passedOn)).To(end(reason.InvalidAssertion))
	})

	It("refuses a gateway that is blocked", func() {
		text := signedAt(w, "edge")
		w.write(directory.Operator, directory.Block{SPIFFEID: gateway + "-other"})
		Expect(behind(gateway, "/shop/orders", text)).To(end(reason.Allowed))
		w.write(directory.Operator, directory.Block{SPIFFEID: gateway})
		Expect(behind(gateway, "/shop/orders", text)).To(end(reason.Blocked))
	})

	It("holds the caller to the service's scope where no route matches", func() {
		w = newFixture(strings.Replace(services, "name: orders,", "name: orders, authenticate_only: true, scope: {system: all},", 1),
			"assertion.key", string(devca.Must(certificate("signer", "").KeyPEM())))
		Expect(behind(gateway, "/other", signedAt(w, "edge"))).To(end(reason.InvalidAssertion))
	})

	It("takes no token for bound that merely came with a certificate", func() {
		w = newFixture(strings.Replace(services, "name: orders,", "name: orders, require_bound_tokens: true,", 1),
			"assertion.key", string(devca.Must(certificate("signer", "").KeyPEM())))
		signer := devca.Must(assertion.NewSigner(w.settings.Assertions, nil, 1))
		statement := assertion.Statement{Audience: "orders", Thumbprint: "any", Identity: extauthz.Identity{User: extauthz.Ref{ID: "u-alex"}, Method: "oauth_token"}}
		Expect(behind(gateway, "/tokens", devca.Must(signer.Sign(&statement, w.now)).Text)).To(end(reason.InvalidAssertion))
		statement.Bound = true
		passedOn := assertionOf(behind(gateway, "/tokens", devca.Must(signer.Sign(&statement, w.now)).Text))
		Expect(behind(gateway, "/tokens", passedOn)).To(end(reason.Allowed))
	})

	DescribeTable("refuses", func(path string, text func() string) {
		Expect(behind(gateway, "/shop/orders", signedAt(w, "edge"))).To(end(reason.Allowed))
		Expect(behind(gateway, path, text())).To(And(end(reason.InvalidAssertion), HaveField("Caller", BeNil())))
	},
		Entry("a request without one", "/shop/orders", func() string { return "" }),
		Entry("one for another audience", "/shop/orders", func() string { return signedAt(w, "other") }),
		Entry("one by another key", "/shop/orders", func() string { return signedAt(withNewKey(), "edge") }),
		Entry("one without its signature", "/shop/orders", func() string { text := signedAt(w, "edge"); return text[:strings.LastIndex(text, ".")+1] }),
		Entry("one for another scope than the route's", "/far/orders", func() string { return signedAt(w, "edge") }),
		Entry("one for a way that the route does not accept", "/tokens", func() string { return signedAt(w, "edge") }),
	)

	It("plays no part in a question about access, whose caller is supposed", func(ctx SpecContext) {
		inquirer, r := w.Inquirer(w.snapshot, w.now), request(nil, "GET /shop/orders")
		r.ContextExtensions, r.SourcePrincipal = inquirer.ForService("orders"), gateway
		caller := devca.Must(inquirer.InScope(devca.Must(inquirer.User("u-alex")), directory.Scope{ProjectID: "shop"}))
		Expect(inquirer.Ask(ctx, devca.Must(inquirer.Find(r)), r, 0, caller)).To(HaveField("Code", reason.Allowed))
	})

	It("needs none on a public route, and takes none from another peer", func() {
		Expect(behind(gateway, "/healthz", "")).To(end(reason.Public))
		for _, peer := range []string{"", gateway + "2"} {
			r := request(nil, "GET /shop/orders", "x-keyway-assertion: "+signedAt(w, "edge"))
			r.ContextExtensions, r.SourcePrincipal = map[string]string{"service": "orders"}, peer
			Expect(w.decide(r)).To(end(reason.NoCredentials))
		}
	})
})
