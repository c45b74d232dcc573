package integration_test

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"net/http"
	"strings"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// Each spec restates a public bug report against another project. LP is bugs.launchpad.net.
var _ = Describe("reports against Envoy, Istio and other check servers", Ordered, ContinueOnFailure, func() {
	var (
		lab            *harness.Lab
		keyway         *harness.Keyway
		envoy, verbose *harness.Envoy
		alex           *devca.KeyPair
	)
	withXFCC := func(header string) harness.Request { return getOrder(nil, "X-Forwarded-Client-Cert: "+header) }

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("directory.yaml", strings.Replace(shopDirectory, "    rules:\n", `    rules:
      - local:  [{user: {id: blake, type: local}}]
        remote: [{type: SSL_CLIENT_SAN_URI_0, any_one_of: ["urn:a(x"]}]
      - local:  [{user: {id: alex, type: local}}]
        remote: [{type: SSL_CLIENT_SAN_URI_0, any_one_of: ["urn:a(x;y;z)"]}]
      - local:  [{user: {id: alex, type: local}}]
        remote: [{type: SSL_CLIENT_SAN_URI_0, any_one_of: ["urn:first"]}, {type: SSL_CLIENT_SAN_URI_1, any_one_of: ["urn:second"]}]
`, 1))
		lab.Write("orders.rego", "package orders\n\nallow if input.parsed_body.quantity == 1\n")
		keyway = lab.Keyway(strings.Replace(shopConfig, "{file: policy.yaml}", "{file: policy.yaml, rego: [orders.rego]}", 1) +
			"      - {method: POST, path: /v1/quotes, decision: data.orders.allow}\n")
		envoy, alex = lab.Edge(keyway), lab.User("alex")
		verbose = lab.Edge(keyway, xfccFields("{subject: true, uri: true, dns: true}"),
			harness.Patch(harness.Manager, "forward_client_cert_details: APPEND_FORWARD"),
			harness.Patch(harness.Authz, codeBlocks("docs/guides/envoy.md", "Request bodies", "yaml")[0]))
	})

	It("envoy#6038: a client's own XFCC element is never its identity", func() {
		forged := getOrder(lab.User("blake"), "X-Forwarded-Client-Cert: "+harness.XFCC(alex))
		Expect(envoy.Do(forged)).To(beAllowedWith("X-User-Id", "blake"))
		Expect(verbose.Do(forged)).To(beDenied(http.StatusBadRequest))
	})

	It("envoy#32945: a SAN with semicolons is whole or refused, never shortened", func() {
		request := getOrder(lab.Issue(devca.Spec{URIs: []string{"urn:a(x;y;z)"}}))
		Expect(envoy.Do(request)).To(beAllowedWith("X-User-Id", "alex"))
		Expect(verbose.Do(request)).To(Or(beAllowedWith("X-User-Id", "alex"), beDenied(http.StatusBadRequest)))
	})

	It("envoy#20723: every URI SAN is kept", func() {
		twoNames := lab.Issue(devca.Spec{URIs: []string{"urn:first", "urn:second"}})
		Expect(verbose.Do(getOrder(twoNames))).To(beAllowedWith("X-User-Id", "alex"))
		Expect(keyway.Ask(withXFCC("By=urn:a;By=urn:b;" + harness.XFCC(twoNames) + ";URI=urn:first;URI=urn:second"))).To(beAllowedWith("X-User-Id", "alex"))
	})

	DescribeTable("without Cert, explain names the missing setting", func(fields string) {
		sparse := lab.Edge(keyway, xfccFields(fields))
		Expect(sparse.Do(getOrder(alex))).To(beDenied(http.StatusUnauthorized))
		header := sparse.Do(harness.Request{As: alex, Path: "/healthz"}).Upstream.Get("X-Forwarded-Client-Cert")
		Expect(keyway.Run("explain", "--xfcc", header, "GET", "/v1/shop/orders/7")).
			To(And(HaveField("Code", 1), HaveField("Stdout", ContainSubstring("set_current_client_cert_details"))))
	},
		Entry("envoy#1252: only Hash arrives", "{cert: false}"),
		Entry("envoy#46295: a subject arrives but no issuer", "{cert: false, subject: true}"),
	)

	It("envoy#13244: an unknown OID in the subject does no harm", func() {
		spec := devca.Named("alex", "acme")
		spec.Subject.ExtraNames = []pkix.AttributeTypeAndValue{{Type: asn1.ObjectIdentifier{1, 2, 3}, Value: "Hi"}}
		response := verbose.Do(getOrder(lab.Issue(spec)))
		Expect(response).To(beAllowedWith("X-User-Id", "alex"))
		Expect(response.Upstream.Get("X-Forwarded-Client-Cert")).To(ContainSubstring("1.2.3=#"))
	})

	It("client-certificate-auth#229: a semicolon in a DN starts no pair, and a second Cert is refused", func() {
		sly := lab.User(`blake;Cert=x\`)
		Expect(verbose.Traced(getOrder(sly))).To(beDeniedFor(http.StatusUnauthorized, "unknown_user"))
		_, cert, _ := strings.Cut(harness.XFCC(alex), ";")
		Expect(keyway.Ask(withXFCC(harness.XFCC(alex) + ";" + cert))).To(beDenied(http.StatusBadRequest))
	})

	It("vault#31728: a plus sign in Cert is the same whether or not it is escaped", func() {
		header := harness.XFCC(alex)
		for !strings.Contains(header, "%2B") {
			header = harness.XFCC(lab.User("alex"))
		}
		Expect(keyway.Ask(withXFCC(header))).To(beAllowedWith("X-User-Id", "alex"))
		Expect(keyway.Ask(withXFCC(strings.ReplaceAll(header, "%2B", "+")))).To(beAllowedWith("X-User-Id", "alex"))
	})

	It("envoyproxy/gateway#7360: XFCC is enough without source.certificate", func() {
		Expect(getOrder(alex).CheckRequest().GetAttributes().GetSource().GetCertificate()).To(BeEmpty())
		Expect(keyway.Ask(getOrder(alex))).To(beAllowedWith("X-User-Id", "alex"))
	})

	It("opa#3004: an odd query does not change the decision", func() {
		request := getOrder(alex)
		request.Path += "?query=%0A&%zz;=1"
		Expect(envoy.Do(request)).To(beAllowedWith("X-User-Id", "alex"))
	})

	post := func(path, body string) harness.Response {
		return verbose.Do(harness.Request{As: alex, Method: "POST", Path: path, Body: body,
			Headers: []string{"X-Project-Id: shop", "Content-Type: application/json"}})
	}

	It("opa-envoy-plugin#646: bad JSON is ignored unless the policy reads the body, and then is 400", func() {
		Expect(post("/v1/shop/orders", `{"a"`)).To(beAllowedWith("X-User-Id", "alex"))
		Expect(post("/v1/quotes", `{"a"`)).To(beDenied(http.StatusBadRequest))
	})

	It("opa#4027: a body packed as bytes is read", func() {
		Expect(post("/v1/quotes", `{"quantity": 1}`)).To(beAllowedWith("X-User-Id", "alex"))
		Expect(post("/v1/quotes", `{"quantity": 2}`)).To(beDenied(http.StatusForbidden))
	})

	It("LP 2148398: a body cannot override the target", func() {
		Expect(post("/v1/bank/orders", `{"project_id": "shop", "target": {"project_id": "shop"}}`)).To(beDenied(http.StatusForbidden))
	})

	DescribeTable("a check without an HTTP request is denied, not failed", func(request *authv3.CheckRequest) {
		answer, err := keyway.Check(request)
		Expect(err).NotTo(HaveOccurred())
		Expect(answer.GetStatus().GetCode()).NotTo(BeZero())
		Expect(answer.GetDynamicMetadata().AsMap()).To(HaveKeyWithValue("reason", "not_http"))
	},
		Entry("authorino#428: an empty one", &authv3.CheckRequest{}),
		Entry("envoy#6522: the network filter's", &authv3.CheckRequest{Attributes: &authv3.AttributeContext{
			Source: &authv3.AttributeContext_Peer{Principal: billingID},
		}}),
	)
})

var _ = Describe("reports against Keystone and oslo.policy", Ordered, ContinueOnFailure, func() {
	var (
		lab   *harness.Lab
		envoy *harness.Envoy
	)

	// in sends a request by a visitor whose certificate's O chooses the mapping rule, and whose OU is unit.
	in := func(organization, name, unit, path string) harness.Response {
		spec := devca.Named(name, organization)
		spec.Subject.OrganizationalUnit = []string{unit}
		return envoy.Traced(harness.Request{As: lab.Issue(spec), Path: path, Headers: []string{"X-Project-Id: shop"}})
	}

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		lab.Write("directory.yaml", `
domains:  [{id: acme, name: acme}]
projects: [{id: shop, name: shop, domain_id: acme}]
roles:    [{id: a, name: a}, {id: b, name: b}]
groups:
  - {id: g1, name: "1234", domain_id: acme}
  - {id: g2, name: ALL USERS, domain_id: acme}
  - {id: g3, name: España, domain_id: acme}
  - {id: g4, name: only-b, domain_id: acme}
assignments:
  - {role: a, group: g1, project: shop}
  - {role: a, group: g2, project: shop}
  - {role: a, group: g3, project: shop}
  - {role: b, group: g4, project: shop}
identity_providers: [{issuer: "CN=Acme CA,O=acme", protocols: {x509: by-unit}}]
mappings:
  - id: by-unit
    rules:
      - local: [{user: {name: "{0}"}}, {groups: "{1}", domain: {id: acme}}]
        remote:
          - {type: SSL_CLIENT_S_DN_CN}
          - {type: SSL_CLIENT_S_DN_OU}
          - {type: SSL_CLIENT_S_DN_O, any_one_of: [acme]}
          - {type: SSL_CLIENT_S_DN_CN, not_any_of: ["^ext"], regex: true}
      - local: [{user: {name: "{0}"}}, {groups: "{1}", domain: {id: acme}}]
        remote:
          - {type: SSL_CLIENT_S_DN_CN}
          - {type: SSL_CLIENT_S_DN_OU, whitelist: []}
          - {type: SSL_CLIENT_S_DN_O, any_one_of: [nothing-listed]}
`)
		lab.Write("policy.yaml", `
a: role:a
mixed: role:a or role:b and role:c
left: rule:a
right: rule:a
diamond: rule:left and rule:right
`)
		envoy = lab.Edge(lab.Keyway(shopStore + shopCertificates + `
services:
  - name: reports
    policy: {file: policy.yaml}
    routes:
      - {method: GET, path: /a, rule: a}
      - {method: GET, path: /mixed, rule: mixed}
      - {method: GET, path: /diamond, rule: diamond}
`))
	})

	DescribeTable("a group's name is one group, whose role reaches the policy (LP 1811605)", func(group string) {
		Expect(in("acme", "robin", group, "/a")).To(beAllowedWith("X-User-Name", "robin", "X-Roles", "a"))
	},
		Entry("LP 1992186: digits", "1234"),
		Entry("LP 1629446: a space", "ALL USERS"),
		Entry("LP 2146771: beyond ASCII", "España"),
	)

	It("LP 1557238: input that matches no rule is no user", func() {
		Expect(in("other", "robin", "1234", "/a")).To(beDeniedFor(http.StatusUnauthorized, "no_mapping_match"))
	})

	It("LP 1414961: not_any_of honours regex", func() {
		Expect(in("acme", "ext1", "1234", "/a")).To(beDeniedFor(http.StatusUnauthorized, "no_mapping_match"))
	})

	It("LP 1434653: an empty whitelist lets no group through", func() {
		Expect(in("nothing-listed", "robin", "1234", "/a")).To(beDeniedFor(http.StatusUnauthorized, "no_groups"))
	})

	It("LP 1401057: a placeholder that nothing fills is an error at load", func() {
		lab.Write("unfilled.yaml", `
mappings:
  - id: unfilled
    rules: [{local: [{user: {name: "{0}"}}], remote: [{type: SSL_CLIENT_S_DN_CN, any_one_of: [alex]}]}]`)
		Expect(lab.NewKeyway("state_dir: unfilled\nstore: {files: [unfilled.yaml]}").Run("validate")).
			To(And(HaveField("Code", 2), HaveField("Stderr", And(ContainSubstring("unfilled.yaml"), ContainSubstring("{0}")))))
	})

	It("LP 1523030: and binds tighter than or", func() {
		Expect(in("acme", "robin", "1234", "/mixed")).To(beAllowedWith("X-Roles", "a"))
		Expect(in("acme", "robin", "only-b", "/mixed")).To(beDeniedFor(http.StatusForbidden, "policy_denied"))
	})

	It("LP 1637419: two branches that share a rule are no cycle", func() {
		Expect(in("acme", "robin", "1234", "/diamond")).To(beAllowedWith("X-Roles", "a"))
	})

	DescribeTable("a name in a certificate cannot break out of a header", func(name string) {
		Expect(in("acme", name, "1234", "/a")).To(Or(
			beDenied(http.StatusUnauthorized),
			And(beAllowedWith("X-Roles", "a"), HaveField("Upstream", Not(HaveKey("X-Injected"))))))
	},
		Entry("CR LF", "robin\r\nX-Injected: 1\r\nX-Roles: b"),
		Entry("NUL", "robin\x00"),
	)
})
