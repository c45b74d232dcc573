package decision_test

import (
	"context"
	"fmt"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/identity/assertion"
	"github.com/keyway/keyway/tokenbind"
)

func sent(outcome decision.Outcome) map[string]string {
	headers := map[string]string{}
	for _, header := range outcome.Headers() {
		headers[header.Name] = strings.TrimPrefix(headers[header.Name]+"|"+header.Value, "|")
	}
	return headers
}

// shopWith adds keys to the shop's service.
func shopWith(lines ...string) string {
	return shopCertificates + shopService + "    " + strings.Join(lines, "\n    ") + "\n"
}

var _ = Describe("what a backend is told", func() {
	DescribeTable("is three headers with minimal", func(scope, name, value, roles string) {
		Expect(sent(newFixture(shopWith("identity_headers: minimal")).ask(alex, "GET /whoami", scope))).
			To(Equal(map[string]string{"x-user-id": "u-alex", "x-roles": roles, name: value}))
	},
		Entry(nil, inShop, "x-project-id", "shop", "member,reader"),
		Entry(nil, "x-domain-id: acme", "x-domain-id", "acme", "reader"),
		Entry(nil, "openstack-system-scope: all", "openstack-system-scope", "all", "reader"),
	)

	It("follows the directory, and keeps each name one item", func() {
		w := newFixture(shopWith("identity_headers: none", `headers: {X-Groups: "{caller.groups}", X-Mail: "<{caller.email}>", X-User-Name: "{caller.user_id}"}`))
		Expect(sent(w.ask(alex, "GET /whoami", inShop))).To(Equal(map[string]string{"x-user-name": "u-alex"}))
		w.put(`groups: [{id: g1, name: "a,admins", domain_id: acme, members: [u-alex]}, {id: g2, name: "Zoë's 5%", domain_id: acme, members: [u-alex]}]`)
		Expect(sent(w.ask(alex, "GET /whoami", inShop))).To(HaveKeyWithValue("x-groups", "Zoë's 5%25,a%2Cadmins"))
		w.put("users: [{id: u-alex, name: alex, domain_id: acme, email: alex@example.com}]")
		Expect(sent(w.ask(alex, "GET /whoami", inShop))).To(HaveKeyWithValue("x-mail", "<alex@example.com>"))
	})

	It("follows the request, and never lets it write a second header", func() {
		w := newFixture(shopWith("identity_headers: none", `headers: {X-Order: "{id}", X-Note: "{query.note}"}`))
		Expect(sent(w.ask(alex, "GET /v1/shop/orders/7?note=a", inShop))).To(Equal(map[string]string{"x-order": "7", "x-note": "a"}))
		Expect(sent(w.ask(alex, "GET /v1/shop/orders/8", inShop))).To(Equal(map[string]string{"x-order": "8"}))
		Expect(sent(w.ask(alex, "GET /whoami", inShop))).To(BeEmpty())
		Expect(w.ask(alex, "GET /whoami?note=a%0D%0AX-Roles:admin", inShop)).To(end(reason.UnsafeHeader))
		Expect(w.ask(alex, "GET /whoami?note=a&note=b", inShop)).To(end(reason.AmbiguousQuery))
	})

	DescribeTable("is checked at load", func(line, why string) {
		Expect(load(GinkgoT().TempDir(), shopWith(line))).Error().To(MatchError(ContainSubstring(why)))
	},
		Entry(nil, `headers: {X-A: "{caller.usr_name}"}`, "caller.user_name"),
		Entry(nil, `headers: {"X A": a}`, "not the name of a header"),
		Entry(nil, `headers: {Host: a}`, "belongs to the proxy"),
		Entry(nil, `headers: {X-A: a, x_a: b}`, "keep one"),
		Entry(nil, `headers: {X_Roles: a}`, "keep one"),
		Entry(nil, `headers: {X-Keyway-Assertion: a}`, "assertion: {}"),
		Entry(nil, `assertion:`, "is empty"),
		Entry(nil, `scope: {project_id: "{projcet_id}"}`, `"project_id"`),
		Entry(nil, `cors: {origins: ["*"]}`, "list each origin"),
		Entry(nil, `cors: {origins: [ui.example.com]}`, "not an origin"),
		Entry(nil, `cors: {origins: ["https://ui.example.com/app"]}`, "not an origin"),
	)
})

var _ = Describe("a service's assertion", func() {
	var w *fixture
	BeforeEach(func() {
		w = newFixture("assertions: {signing_key_files: [a.key]}\n"+shopWith("assertion: {}"), "a.key", string(devca.Must(certificate("key", "any").KeyPEM())))
	})
	text := func(as *devca.KeyPair) string { return sent(w.ask(as, "GET /whoami", inShop))[assertion.Header] }
	verify := func(text string) (assertion.Statement, error) {
		return assertion.Verifier{Issuer: "keyway", Keys: devca.Must(tokenbind.ParseKeySet(w.Assertions().JWKS()))}.Verify(text, "orders", w.now)
	}

	It("is reused until the roles change or half its life is gone", func() {
		first := text(alex)
		Expect(verify(first)).To(And(HaveField("Identity.User.ID", "u-alex"), HaveField("Thumbprint", tokenbind.FromCertificate(alex.Cert.Raw).RFC8705)))
		w.now = w.now.Add(2 * time.Minute)
		Expect(text(alex)).To(Equal(first))
		w.put("{roles: [{id: admin}], assignments: [{role: admin, user: u-alex, project: shop}]}")
		second := text(alex)
		Expect(verify(second)).To(HaveField("Identity.Roles", ContainElement("admin")))
		w.now = w.now.Add(3 * time.Minute)
		Expect(text(alex)).NotTo(Equal(second))
	})

	It("ends with the certificate", func() {
		brief := validFor("alex", -time.Minute, time.Minute)
		Expect(verify(text(brief))).To(HaveField("Until", BeTemporally("~", brief.Cert.NotAfter, time.Second)))
	})

	DescribeTable("ends with a record that it rests on", func(record string) {
		first, end := text(alex), w.now.Add(time.Minute).Truncate(time.Second)
		w.put(fmt.Sprintf(record, end.Format(time.RFC3339)))
		Expect(verify(text(alex))).To(HaveField("Until", BeTemporally("==", end)))
		w.now = end
		Expect(verify(text(alex))).To(HaveField("Identity", Equal(devca.Must(verify(first)).Identity)))
	},
		Entry(nil, "{roles: [{id: admin}], assignments: [{role: admin, user: u-alex, project: shop, expires_at: %q}]}"),
		Entry(nil, "memberships: [{group: ops, user: u-alex, expires_at: %q}]"),
	)

	It("is shown by explain without its signature", func() {
		text(alex)
		outcome, _ := w.Explain(context.Background(), request(alex, "GET /whoami", inShop), w.now)
		Expect(sent(outcome)[assertion.Header]).To(HaveSuffix(".unsigned"))
		Expect(verify(text(alex))).Error().NotTo(HaveOccurred())
	})
})

var _ = Describe("a service's scope", func() {
	It("holds on the routes that have its variable, and leaves the others to the headers", func() {
		w := newFixture(shopWith(`scope: {project_id: "{project_id}"}`))
		Expect(w.ask(alex, "GET /v1/far/orders/7", inShop)).To(And(end(reason.Allowed), HaveField("Caller.Project.ID", "far")))
		Expect(w.ask(alex, "GET /v1/bank/orders/7", inShop)).To(end(reason.NoRoles))
		Expect(w.ask(alex, "GET /whoami", inShop)).To(HaveField("Caller.Project.ID", "shop"))
	})

	It("yields to a route's own, and holds where no route matches", func() {
		w := newFixture(shopWith("scope: {project_id: far}", "authenticate_only: true"))
		Expect(w.ask(alex, "GET /scoped/shop")).To(HaveField("Caller.Project.ID", "shop"))
		Expect(w.ask(alex, "GET /other", inShop)).To(HaveField("Caller.Project.ID", "far"))
		Expect(w.ask(blake, "GET /other", inShop)).To(end(reason.NoRoles))
		Expect(w.ask(nil, "GET /healthz")).To(end(reason.Public))
	})
})

var _ = DescribeTable("a path with ;jsessionid", func(path string, want *reason.Code) {
	Expect(newFixture(shopCertificates+shopService).ask(alex, "GET "+path, inShop)).To(end(reason.AmbiguousPath))
	w := newFixture(shopCertificates + shopService + "      - {path: /docs/open, public: true}\n      - {path: /docs/*, rule: never}\n    allow_jsessionid: true\n")
	Expect(w.ask(alex, "GET "+path, inShop)).To(end(want))
},
	Entry(nil, "/healthz;jsessionid=A1.node-2", reason.Public),
	Entry(nil, "/v1/shop/orders/7;jsessionid=A1?a=b", reason.Allowed),
	Entry(nil, "/v1/far/orders/7;jsessionid=A1", reason.PolicyDenied),
	Entry("that falls to a stricter route if kept", "/docs/open;jsessionid=A1", reason.AmbiguousPath),
	Entry("that names another project if kept", "/scoped/shop;jsessionid=A1", reason.AmbiguousPath),
	Entry(nil, "/v1/shop;jsessionid=A1/orders/7", reason.AmbiguousPath),
	Entry(nil, "/v1/shop/orders/..;jsessionid=A1", reason.AmbiguousPath),
	Entry(nil, "/healthz;jsessionid=A1%2F..%2Fowned", reason.AmbiguousPath),
	Entry(nil, "/healthz;a=b;jsessionid=A1", reason.AmbiguousPath),
)
