package decision_test

import (
	"context"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
)

const inShop = "x-project-id: shop"

var alex, blake = certificate("alex", "Acme"), certificate("blake", "Acme")

var _ = Describe("a certificate caller", func() {
	var w *fixture
	BeforeEach(func() { w = newFixture(shopCertificates + shopService) })

	It("gets the directory's identity and roles", func() {
		outcome := w.ask(alex, "GET /v1/shop/orders/7", inShop, "x-roles: admin", "x-user-id: root")
		Expect(outcome).To(end(reason.Allowed))
		acme := extauthz.Ref{ID: "acme", Name: "Acme"}
		Expect(*outcome.Caller).To(Equal(extauthz.Identity{
			User: extauthz.Ref{ID: "u-alex", Name: "alex"}, UserDomain: acme, Project: extauthz.Ref{ID: "shop", Name: "Shop"}, ProjectDomain: acme,
			Roles: []string{"member", "reader"}, Groups: []string{}, AdminProject: true, Method: "certificate",
		}))
	})

	DescribeTable("asks for a scope by headers",
		func(code *reason.Code, scope string, headers ...string) {
			outcome := w.ask(alex, "GET /whoami", headers...)
			Expect(outcome).To(end(code))
			if id := outcome.Caller; code == reason.Allowed {
				Expect(id.Project.ID + "|" + id.Domain.ID + "|" + strings.Join(id.Roles, ",")).To(Equal(scope))
			}
		},
		Entry("none", reason.Allowed, "||"),
		Entry("a project's name and domain id", reason.Allowed, "shop||member,reader", "x-project-name: Shop", "x-project-domain-id: acme"),
		Entry("a project's name and domain name", reason.Allowed, "far||reader", "x-project-name: Far", "x-project-domain-name: Other"),
		Entry("a project's id before its name", reason.Allowed, "shop||member,reader", inShop, "x-project-name: Far"),
		Entry("a domain's id", reason.Allowed, "|acme|reader", "x-domain-id: acme"),
		Entry("a domain's name", reason.Allowed, "|acme|reader", "x-domain-name: Acme"),
		Entry("the system", reason.Allowed, "||reader", "openstack-system-scope: all"),
		Entry("a project's name alone", reason.AmbiguousScope, "", "x-project-name: Shop"),
		Entry("a project and a domain", reason.AmbiguousScope, "", inShop, "x-domain-id: acme"),
		Entry("a domain and the system", reason.AmbiguousScope, "", "x-domain-id: acme", "openstack-system-scope: all"),
		Entry("another system", reason.AmbiguousScope, "", "openstack-system-scope: some"),
		Entry("a repeated header", reason.UnknownScope, "", inShop, "x-project-id: bank"),
		Entry("a project of another domain", reason.UnknownScope, "", "x-project-name: Shop", "x-project-domain-id: other"),
		Entry("a project without a role", reason.NoRoles, "", "x-project-id: bank"),
	)

	It("takes the route's scope before the headers'", func() {
		Expect(w.ask(alex, "GET /scoped/shop", "x-project-id: bank", "x-domain-id: acme")).To(end(reason.Allowed))
		Expect(w.ask(alex, "GET /scoped/bank", inShop)).To(end(reason.NoRoles))
	})

	It("gets the default project where the service says so", func() {
		w = newFixture(shopCertificates + shopService + "    default_scope: user_project\n")
		Expect(w.ask(alex, "GET /v1/shop/orders/7")).To(end(reason.Allowed))
		Expect(w.ask(alex, "GET /whoami", "x-project-id: far").Caller.Project.ID).To(Equal("far"))
		Expect(w.ask(blake, "GET /whoami").Caller.Roles).To(BeEmpty())
	})

	It("is in the admin project only if that is the one configured", func() {
		w = newFixture(shopCertificates + "admin_project: {name: Shop, domain_name: Acme}" + shopService)
		Expect(w.ask(alex, "GET /whoami", inShop).Caller.AdminProject).To(BeTrue())
		Expect(w.ask(alex, "GET /whoami", "x-project-id: far").Caller.AdminProject).To(BeFalse())
		Expect(w.ask(alex, "GET /whoami").Caller.AdminProject).To(BeFalse())
	})

	DescribeTable("is refused as soon as the directory changes",
		func(change string, code *reason.Code) {
			Expect(w.ask(alex, "GET /v1/shop/orders/7", inShop)).To(end(reason.Allowed))
			w.put(change)
			Expect(w.ask(alex, "GET /v1/shop/orders/7", inShop)).To(end(code))
		},
		Entry("user disabled", "users: [{id: u-alex, name: alex, domain_id: acme, enabled: false}]", reason.UserDisabled),
		Entry("user renamed", "users: [{id: u-alex, name: alexa, domain_id: acme}]", reason.UnknownUser),
		Entry("domain disabled", "domains: [{id: acme, name: Acme, enabled: false}]", reason.UserDisabled),
		Entry("project disabled", "projects: [{id: shop, name: Shop, domain_id: acme, enabled: false}]", reason.UnknownScope),
		Entry("implication removed", "roles: [{id: member, name: member}]", reason.PolicyDenied),
		Entry("provider disabled", `identity_providers: [{issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}, enabled: false}]`, reason.ProviderDisabled),
		Entry("protocol removed", `identity_providers: [{issuer: "CN=Acme CA,O=acme", protocols: {saml2: by-name}}]`, reason.UnknownProvider),
		Entry("mapping changed", "mappings: [{id: by-name, rules: [{local: [{user: {name: x}}], remote: [{type: ABSENT}]}]}]", reason.NoMappingMatch),
	)

	It("stays within the domains of its provider", func() {
		w.put(`identity_providers: [{issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}, domains: [acme]}]`)
		Expect(w.ask(alex, "GET /whoami", inShop)).To(end(reason.Allowed))
		Expect(w.ask(certificate("drew", "Other"), "GET /whoami")).To(end(reason.OutsideProviderDomains))
		Expect(w.ask(alex, "GET /whoami", "x-project-id: far")).To(end(reason.OutsideProviderDomains))
		Expect(w.ask(alex, "GET /whoami", "openstack-system-scope: all")).To(end(reason.OutsideProviderDomains))
	})

	Context("who is ephemeral", func() {
		BeforeEach(func() {
			w.put(`identity_providers: [{issuer: "CN=Acme CA,O=acme", protocols: {x509: visitors}, domains: [acme]}]`)
		})

		It("has a stable id of its own and its groups' roles, even when mapped to a local user's id", func() {
			first := w.ask(certificate("u-alex", "Acme"), "GET /whoami", inShop).Caller
			Expect(first.User.ID).To(MatchRegexp(`^[0-9a-f]{64}$`))
			Expect(first.Roles).To(Equal([]string{"reader"}))
			Expect(w.ask(certificate("u-alex", "Acme"), "GET /whoami").Caller.User).To(Equal(first.User))
			Expect(w.ask(certificate("other", "Acme"), "GET /whoami").Caller.User.ID).NotTo(Equal(first.User.ID))
		})

		It("needs a group that exists, within the provider's domains", func() {
			Expect(w.ask(certificate("v", "Nowhere"), "GET /whoami")).To(end(reason.NoGroups))
			Expect(w.ask(certificate("v", "Other"), "GET /whoami")).To(end(reason.OutsideProviderDomains))
		})

		It("is refused a name that a header would change", func() {
			Expect(w.ask(certificate("root ", "Acme"), "GET /whoami")).To(end(reason.UnsafeIdentity))
		})
	})

	It("is refused where the service takes other credentials", func() {
		Expect(newFixture(shopCertificates+shopService+"    authentication: [metadata]\n").ask(alex, "GET /whoami")).To(end(reason.NoCredentials))
	})

	It("gets 503 while the directory is stale, when only public routes stay open", func() {
		Expect(w.ask(alex, "GET /whoami")).To(end(reason.Allowed))
		w.stale = true
		Expect(w.ask(alex, "GET /whoami")).To(And(HaveField("Allowed", false), HaveField("Status", 503)))
		Expect(w.ask(alex, "GET /healthz")).To(And(end(reason.Public), HaveField("Identity", BeNil())))
	})
})

var _ = Describe("the policy stage", func() {
	It("denies unknown unless the service defers, and never defers a denial", func() {
		Expect(newFixture(shopCertificates+shopService).ask(alex, "GET /owned")).To(And(end(reason.PolicyUnknown), HaveField("Rule", "owner")))
		deferring := newFixture(shopCertificates + shopService + "    on_unknown: defer\n")
		Expect(deferring.ask(alex, "GET /owned")).To(end(reason.Deferred))
		Expect(deferring.ask(alex, "GET /owned/never")).To(And(end(reason.PolicyDenied), HaveField("Rule", "never")))
	})

	It("lets an unrouted request through only for a caller of an authenticate_only service", func() {
		Expect(newFixture(shopCertificates+shopService).ask(alex, "GET /else")).To(end(reason.NoRoute))
		w := newFixture(shopCertificates + shopService + "    authenticate_only: true\n")
		Expect(w.ask(alex, "GET /else", inShop)).To(And(end(reason.Authenticated), HaveField("Caller.Project.ID", "shop")))
		Expect(w.ask(nil, "GET /else")).To(end(reason.NoCredentials))
		Expect(w.ask(blake, "POST /v1/shop/orders", inShop)).To(end(reason.PolicyDenied))
		Expect(w.ask(blake, "POST /v1/shop/orders/", inShop).Allowed).To(BeFalse())
		Expect(w.ask(alex, "GET /a/../else")).To(end(reason.AmbiguousPath))
	})

	It("reports but does not enforce in shadow mode", func() {
		shadowed := func(code *reason.Code) OmegaMatcher {
			return And(HaveField("Allowed", true), HaveField("Shadow", true), HaveField("Reason", code.Name))
		}
		w := newFixture(shopCertificates + shopService)
		Expect(w.ask(alex, "GET /trial")).To(And(shadowed(reason.PolicyDenied), HaveField("Identity", Not(BeNil()))))
		Expect(w.ask(nil, "GET /trial")).To(And(shadowed(reason.NoCredentials), HaveField("Identity", BeNil())))
		Expect(w.ask(nil, "GET /whoami")).To(end(reason.NoCredentials))
		w = newFixture(shopCertificates + shopService + "    shadow: true\n")
		Expect(w.ask(alex, "GET /else")).To(And(shadowed(reason.NoRoute), HaveField("Caller.User.Name", "alex")))
		Expect(w.ask(alex, "GET /whoami")).To(And(end(reason.Allowed), HaveField("Shadow", false)))
	})

	It("refuses at load a route whose rule is not defined", func() {
		Expect(load(GinkgoT().TempDir(), shopCertificates+shopService+"      - {path: /x, rule: craete}\n")).Error().To(
			MatchError(MatchRegexp(`keyway.yaml:15: route .*/x: .*"craete".*did you mean "create"`)))
	})
})

var _ = Describe("choosing the service", func() {
	const services = `
services:
  - {name: exact, hosts: [Orders.Example.com., "[::1]"]}
  - {name: wild, hosts: ["*.example.com"]}
  - {name: rest}
  - {name: sidecar, destinations: ["spiffe://td/sidecar"]}
  - {name: picky, destinations: ["spiffe://td/picky"], hosts: [picky.example.com]}
`
	DescribeTable("goes by extension, then destination, then host",
		func(host, destination, extension, chosen string) {
			r := request(nil, "GET /")
			r.Host, r.DestinationPrincipal = host, destination
			if extension != "" {
				r.ContextExtensions = map[string]string{"service": extension}
			}
			outcome := newFixture(services).decide(r)
			Expect(outcome.Service).To(Equal(chosen))
			if chosen == "" {
				Expect(outcome).To(end(reason.NoService))
			}
		},
		Entry(nil, "ORDERS.example.com:8443", "", "", "exact"),
		Entry(nil, "[::1]:8443", "", "", "exact"),
		Entry(nil, "a.b.example.com", "spiffe://td/unlisted", "", "wild"),
		Entry(nil, "example.com", "", "", "rest"),
		Entry(nil, "orders.example.com", "spiffe://td/sidecar", "", "sidecar"),
		Entry(nil, "orders.example.com", "spiffe://td/picky", "", ""),
		Entry(nil, "orders.example.com", "spiffe://td/sidecar", "wild", "wild"),
		Entry(nil, "orders.example.com", "", "missing", ""),
	)

	It("does not take a key left without its value for one that matches anything", func() {
		for _, text := range []string{"services:\n- name: a\n  hosts:\n", "services:\n- name: a\n  routes:\n  - {path: /, public: true, method: }\n"} {
			Expect(load(GinkgoT().TempDir(), text)).Error().To(MatchError(ContainSubstring("is an empty list")))
		}
	})

	It("refuses two that claim one host, and picks neither of two that claim any", func() {
		Expect(load(GinkgoT().TempDir(), "services: [{name: a, hosts: [x.test]}, {name: b, hosts: ['X.test:80']}]")).Error().To(MatchError(ContainSubstring(`"a" and "b" both match`)))
		Expect(load(GinkgoT().TempDir(), "services: [{name: a, hosts: ['https://x.test']}]")).Error().To(MatchError(ContainSubstring("is not a host")))
		w := newFixture("services: [{name: a, authenticate_only: true}, {name: b}]")
		Expect(w.ask(nil, "GET /")).To(end(reason.NoService))
		Expect(w.Warnings()).To(ContainElement(ContainSubstring("only a `service` context extension")))
	})
})

var _ = DescribeTable("Explain ends at the stage that failed, with what to change",
	func(r *extauthz.Request, stages, advice string) {
		w := newFixture(shopCertificates + shopService)
		outcome, steps := w.Explain(context.Background(), r, w.now)
		Expect(outcome.Reason).To(Equal(w.decide(r).Reason))
		var names []string
		for _, step := range steps {
			names = append(names, step.Stage)
		}
		last := steps[len(steps)-1]
		Expect(strings.Join(names, " ")).To(Equal(stages))
		Expect(steps[:len(steps)-1]).NotTo(ContainElement(HaveField("OK", false)))
		Expect(last.OK).To(Equal(outcome.Allowed))
		Expect(last.Result + "\n" + strings.Join(last.Notes, "\n")).To(ContainSubstring(advice))
	},
	Entry("none", request(alex, "GET /v1/shop/orders/7", inShop), "service route directory certificate user roles policy", `project_id="shop"`),
	Entry("a misspelt path", request(alex, "GET /v1/shop/order/7"), "service route", "the closest is GET /v1/{project_id}/orders/{id}"),
	Entry("another CA", request(devca.Must(devca.Must(devca.NewCA(devca.Named("Acne CA", "acme"))).Issue(devca.Named("alex", "Acme"))), "GET /whoami"),
		"service route directory certificate", `the closest is "CN=Acme CA,O=acme"`),
	Entry("an unmapped certificate", request(devca.Must(ca.Issue(devca.Workload("spiffe://td/a"))), "GET /whoami"),
		"service route directory certificate user", `SPIFFE_ID = ["spiffe://td/a"]`),
	Entry("an unknown user", request(certificate("zed", "Acme"), "GET /whoami"), "service route directory certificate user", `no user named "zed"`),
	Entry("no role", request(alex, "GET /whoami", "x-project-id: bank"), "service route directory certificate user roles",
		"keyway directory grant --role ROLE --user u-alex --project bank"),
	Entry("no scope", request(alex, "GET /v1/shop/orders/7"), "service route directory certificate user roles policy", "send X-Project-Id"),
)
