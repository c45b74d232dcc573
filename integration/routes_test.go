package integration_test

import (
	"net/http"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

var _ = Describe("the routes of the manual, through an Envoy that leaves paths as they are", Ordered, func() {
	var lab *harness.Lab
	var envoy *harness.Envoy

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("policy.yaml", shopPolicy+`"orders:edit": "rule:orders:create"`+"\n"+`"orders:refund": "role:admin"`)
		keyway := lab.Keyway(shopStore + shopCertificates + codeBlocks("docs/guides/routes.md", "An example", "yaml")[0])
		envoy = lab.Edge(keyway,
			harness.Patch(harness.Manager, "{normalize_path: false, merge_slashes: false}"),
			harness.Patch(harness.Authz, "with_request_body: {max_request_bytes: 16, allow_partial_message: true}"))
	})

	DescribeTable("answer",
		func(user, method, path, body string, status int, reason string) {
			response := envoy.Traced(harness.Request{As: lab.User(user), Method: method, Path: path, Body: body, Headers: []string{"X-Project-Id: shop"}})
			Expect(response).To(And(HaveField("Status", status), HaveField("Reason", reason)))
			Expect(response.Upstream != nil).To(Equal(status == http.StatusOK))
		},
		Entry("any authenticated caller", "blake", "GET", "/v1/me", "", 200, "authenticated"),
		Entry("a path's project", "blake", "GET", "/v1/shop/orders/7", "", 200, "allowed"),
		Entry("a path's scope, over the header", "blake", "GET", "/v1/bank/orders/7", "", 401, "no_roles"),
		Entry("a query's project", "blake", "GET", "/v1/orders?project=shop", "", 200, "allowed"),
		Entry("another in the query", "blake", "GET", "/v1/orders?project=bank", "", 403, "policy_denied"),
		Entry("none in the query", "blake", "GET", "/v1/orders", "", 403, "policy_unknown"),
		Entry("two in the query", "blake", "GET", "/v1/orders?project=shop&project=bank", "", 400, "ambiguous_query"),
		Entry("both of two rules", "alex", "PUT", "/v1/shop/files/a/b", "", 200, "allowed"),
		Entry("one of two rules", "blake", "PUT", "/v1/shop/files/a/b", "", 403, "policy_denied"),
		Entry("an action", "alex", "POST", "/v1/shop/orders/7/action", `{"cancel": {}}`, 200, "allowed"),
		Entry("another's action", "alex", "POST", "/v1/shop/orders/7/action", `{"refund": {}}`, 403, "policy_denied"),
		Entry("a body that is whole JSON where Envoy cuts it", "alex", "POST", "/v1/shop/orders/7/action", `{"cancel": null}{"refund": {}}`, 400, "unreadable_body"),
		Entry("a gRPC method", "blake", "POST", "/shop.v1.Orders/List", "", 200, "allowed"),
		Entry("no route", "alex", "DELETE", "/v1/shop/orders/7", "", 403, "no_route"),
		Entry("istio#27409: a path parameter", "alex", "PUT", "/v1/shop/files/..;/internal", "", 400, "ambiguous_path"),
		Entry("escaped dots", "alex", "PUT", "/v1/shop/files/%2e%2e/%2e%2e/bank/files/a", "", 400, "ambiguous_path"),
		Entry("an escaped slash", "alex", "PUT", "/v1/shop/files/a%2Fb", "", 400, "ambiguous_path"),
		Entry("a double slash", "alex", "PUT", "/v1/shop/files//a", "", 400, "ambiguous_path"),
	)
})

var _ = Describe("None in a path", func() {
	It("does not equal the null project of an unscoped caller, even where unknown answers are deferred", func() {
		lab := harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("policy.yaml", `{"orders:get": "project_id:%(project_id)s", "orders:create": "!"}`)
		keyway := lab.Keyway(shopConfig + "    on_unknown: defer\n")
		Expect(keyway.Ask(getOrder(lab.User("alex")))).To(beAllowedWith())
		Expect(keyway.Ask(harness.Request{As: lab.User("casey"), Path: "/v1/None/orders/7"})).To(beDenied(http.StatusForbidden))
	})
})

var _ = Describe("policy routes", func() {
	It("prints a draft, and its questions as data with --json", func() {
		lab := harness.New(GinkgoT())
		lab.Write("defaults.yaml", `[{name: show, check_str: "project_id:%(project_id)s", operations: [{method: GET, path: "/servers/{id}"}]}]`)
		Expect(lab.Run("policy", "routes", "--defaults", "defaults.yaml", "--prefix", "/v2.1").Stdout).
			To(MatchRegexp(`# DECIDE: the rules read project_id.*\n  - method: GET\n    path: "/v2.1/servers/\{id\}"\n    rule: "show"\n$`))
		Expect(lab.Run("policy", "routes", "--defaults", "defaults.yaml", "--json").Stdout).To(ContainSubstring(`"rule":["show"],"decide":["the rules read`))
	})
})
