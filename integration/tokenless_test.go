package integration_test

import (
	"net/http"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// Each spec differs from alex's allowed request in the one condition it names.
var _ = Describe("the six conditions of tokenless authorization", Ordered, ContinueOnFailure, func() {
	var (
		lab       *harness.Lab
		keyway    *harness.Keyway
		envoy     *harness.Envoy
		partnerCA *devca.KeyPair
		alex      *devca.KeyPair
	)

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		// dana is alex's equal but disabled. The partner has a mapping but is not a trusted issuer.
		lab.Write("directory.yaml", strings.NewReplacer(
			"users:\n", "users:\n  - {id: dana, name: dana, domain_id: acme, enabled: false}\n",
			"assignments:\n", "assignments:\n  - {role: member, user: dana, project: shop}\n",
			"identity_providers:\n", "identity_providers:\n  - {issuer: 'CN=Partner CA,O=acme', protocols: {x509: by-name}}\n",
		).Replace(shopDirectory))
		partnerCA, alex = lab.NewCA("Partner CA", "acme"), lab.User("alex")
		keyway = lab.Keyway(shopConfig)
		envoy = lab.Envoy(harness.EnvoyOptions{Keyway: keyway.GRPC, ClientCAs: []*devca.KeyPair{lab.CA, partnerCA}})
	})

	It("gives the backend auth_token's headers when all six hold", func() {
		Expect(envoy.Do(getOrder(alex))).To(beAllowedWith(
			"X-Identity-Status", "Confirmed", "X-Roles", "member,reader", "X-Is-Admin-Project", "True",
			"X-User-Id", "alex", "X-User-Name", "alex", "X-User-Domain-Id", "acme", "X-User-Domain-Name", "acme",
			"X-Project-Id", "shop", "X-Project-Name", "shop", "X-Project-Domain-Id", "acme", "X-Project-Domain-Name", "acme",
			"X-User", "alex", "X-Tenant-Id", "shop", "X-Tenant-Name", "shop", "X-Role", "member,reader",
		))
	})

	Describe("1: the certificate is valid", func() {
		It("refuses a request without one", func() {
			Expect(envoy.Traced(getOrder(nil))).To(beDeniedFor(http.StatusUnauthorized, "no_credentials"))
		})

		It("ends the handshake for an expired one", func() {
			spec := devca.Named("alex", "acme")
			spec.NotAfter = time.Now().Add(-time.Minute)
			expectRefusedHandshake(envoy, getOrder(lab.Issue(spec)))
		})

		It("ends the handshake for one from a CA that only copies the trusted name", func() {
			forged := devca.Must(lab.NewCA("Acme CA", "acme").Issue(devca.Named("alex", "acme")))
			expectRefusedHandshake(envoy, getOrder(forged))
		})
	})

	It("2: refuses an issuer that Envoy accepts but trusted_issuers does not list", func() {
		partner := devca.Must(partnerCA.Issue(devca.Named("alex", "acme")))
		Expect(envoy.Traced(getOrder(partner))).To(beDeniedFor(http.StatusUnauthorized, "untrusted_issuer"))

		explained := keyway.Run("explain", "--cert", lab.WritePair("partner", partner), "-H", "X-Project-Id: shop", "GET", "/v1/shop/orders/7")
		Expect(explained.Code).To(Equal(1))
		Expect(explained.Stdout).To(And(
			ContainSubstring("CN=Partner CA,O=acme"), ContainSubstring("trusted_issuers"), ContainSubstring(harness.Issuer)))
	})

	It("3: refuses a certificate that maps to no existing user", func() {
		Expect(envoy.Traced(getOrder(lab.User("nobody")))).To(beDeniedFor(http.StatusUnauthorized, "unknown_user"))
	})

	It("4: refuses a disabled user", func() {
		Expect(envoy.Traced(getOrder(lab.User("dana")))).To(beDeniedFor(http.StatusUnauthorized, "user_disabled"))
	})

	It("5: gives no role to a request that conveys no scope, even for a user with a default project", func() {
		unscoped := harness.Request{As: alex, Path: "/v1/shop/orders/7"}
		Expect(envoy.Traced(unscoped)).To(beDeniedFor(http.StatusForbidden, "policy_denied"))
	})

	It("6: refuses a scope in which the user has no role", func() {
		Expect(envoy.Traced(getOrder(lab.User("casey")))).To(beDeniedFor(http.StatusUnauthorized, "no_roles"))
	})

	It("does not tell a caller which user or project exists", func() {
		unknownUser := envoy.Do(getOrder(lab.User("nobody")))
		for _, other := range []harness.Request{
			getOrder(lab.User("dana")),
			{As: alex, Path: "/v1/bank/orders/7", Headers: []string{"X-Project-Id: bank"}},
			{As: alex, Path: "/v1/none/orders/7", Headers: []string{"X-Project-Id: none"}},
		} {
			Expect(envoy.Do(other)).To(And(beDenied(http.StatusUnauthorized), HaveField("Body", unknownUser.Body)))
		}
	})

	It("takes the scope by name, and refuses two kinds of scope", func() {
		byName := []string{"X-Project-Name: shop", "X-Project-Domain-Name: acme"}
		Expect(envoy.Do(harness.Request{As: alex, Path: "/v1/shop/orders/7", Headers: byName})).To(beAllowedWith("X-Project-Id", "shop"))
		Expect(envoy.Traced(getOrder(alex, "X-Domain-Id: acme"))).To(beDeniedFor(http.StatusBadRequest, "ambiguous_scope"))
	})

	It("lets the policy decide once the caller is known", func() {
		create := func(as *devca.KeyPair, project string) harness.Response {
			return envoy.Traced(harness.Request{As: as, Method: "POST", Path: "/v1/" + project + "/orders", Headers: []string{"X-Project-Id: shop"}})
		}
		Expect(create(alex, "shop")).To(beAllowedWith("X-User-Id", "alex"))
		Expect(create(alex, "bank")).To(beDeniedFor(http.StatusForbidden, "policy_denied"))
		Expect(create(lab.User("blake"), "shop")).To(beDeniedFor(http.StatusForbidden, "policy_denied"))
		Expect(envoy.Traced(harness.Request{As: alex, Path: "/v2"})).To(beDeniedFor(http.StatusForbidden, "no_route"))
	})

	It("agrees with explain, which runs beside the server", func() {
		explained := keyway.MustRun("explain", "--json", "--cert", lab.WritePair("alex", alex), "-H", "X-Project-Id: shop", "GET", "/v1/shop/orders/7")
		answer := decodeJSON[struct {
			Allowed bool
			Headers map[string]string
		}](explained)
		Expect(answer.Allowed).To(BeTrue())
		Expect(answer.Headers).To(HaveKey("x-roles"))
		response := envoy.Do(getOrder(alex))
		for name, value := range answer.Headers {
			Expect(response).To(beAllowedWith(name, value))
		}
	})
})

// expectRefusedHandshake checks that Envoy itself turns the client away. Under
// TLS 1.3 the client sees either the alert or, if it writes first, a reset.
func expectRefusedHandshake(envoy *harness.Envoy, request harness.Request) {
	GinkgoHelper()
	before := envoy.Backend.Hits()
	response := envoy.Do(request)
	Expect(response.Status).To(BeZero())
	Expect(response.Err).To(HaveOccurred())
	Expect(envoy.Exited()).To(BeFalse())
	Expect(envoy.Backend.Hits()).To(Equal(before))
}

var _ = Describe("the mapping examples of Keystone's tokenless guide", func() {
	// start serves the shop with one mapping, in the JSON that Keystone's API takes.
	start := func(rules string) (*harness.Lab, *harness.Envoy) {
		lab := harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("directory.yaml", `
domains:  [{id: d1, name: acme}]
projects: [{id: shop, name: shop, domain_id: d1}]
users:    [{id: u1, name: alex, domain_id: d1}]
groups:   [{id: "12345678", name: auditors, domain_id: d1}]
roles:    [{id: r1, name: reader}, {id: r2, name: member, implies: [r1]}]
assignments: [{role: r2, user: u1, project: shop}, {role: r1, group: "12345678", project: shop}]
identity_providers: [{issuer: "CN=Acme CA,O=acme", protocols: {x509: guide}}]
mappings: [{id: guide, rules: `+rules+`}]`)
		return lab, lab.Edge(lab.Keyway(shopConfig))
	}

	It("maps CN and O to a local user and its domain", func() {
		lab, envoy := start(`[{"local": [{"user": {"name": "{0}", "domain": {"name": "{1}"}, "type": "local"}}],
  "remote": [{"type": "SSL_CLIENT_S_DN_CN"}, {"type": "SSL_CLIENT_S_DN_O"}]}]`)
		Expect(envoy.Do(getOrder(lab.User("alex")))).To(beAllowedWith("X-User-Id", "u1", "X-User-Domain-Id", "d1", "X-Roles", "member,reader"))
		Expect(envoy.Traced(getOrder(lab.Issue(devca.Named("alex", "other"))))).To(beDeniedFor(http.StatusUnauthorized, "unknown_user"))
	})

	It("maps CN to an ephemeral user with the roles of a group", func() {
		lab, envoy := start(`[{"local": [{"user": {"name": "{0}", "type": "ephemeral"}}, {"group": {"id": "12345678"}}],
  "remote": [{"type": "SSL_CLIENT_S_DN_CN"}]}]`)
		userID := func(name string) string {
			response := envoy.Do(getOrder(lab.User(name)))
			Expect(response).To(beAllowedWith("X-User-Name", name, "X-Roles", "reader"))
			return response.Upstream.Get("X-User-Id")
		}
		Expect(userID("robin")).To(And(Not(BeEmpty()), Equal(userID("robin")), Not(Equal(userID("sam")))))
		Expect(userID("alex")).NotTo(Equal("u1"), "an ephemeral user is not the local one of the same name")
	})
})
