package integration_test

import (
	"encoding/base64"
	"net/http"
	"net/url"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("a load balancer's header", Ordered, ContinueOnFailure, func() {
	var (
		lab  *harness.Lab
		alex *devca.KeyPair
	)
	config := func(forwarded string) string {
		return shopStore + shopServices + `
certificates:
  trusted_issuers: ["CN=Acme CA,O=acme", "spiffe://prod.example"]
  trust_domains: [{name: prod.example, bundle_file: bundle.pem}]
  ca_files: [ca.pem]
  forwarded: ` + forwarded + "\n"
	}
	sequence := func(pair *devca.KeyPair) string { return ":" + base64.StdEncoding.EncodeToString(pair.Cert.Raw) + ":" }
	var workload *devca.KeyPair

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("directory.yaml", strings.Replace(shopDirectory, "    rules:\n", "    rules:\n      - {local: [{user: {id: blake, type: local}}], remote: [{type: SPIFFE_ID}]}\n", 1)+
			"  - {issuer: \"spiffe://prod.example\", protocols: {x509: by-name}}\n")
		root := lab.NewCA("root", "SPIFFE")
		lab.Write("bundle.pem", string(root.CertPEM()))
		alex, workload = lab.User("alex"), devca.Must(devca.Must(root.Intermediate(devca.Named("sub", ""))).Issue(devca.Workload("spiffe://prod.example/a")))
	})

	It("names the caller from a listed address, if its CA signed it", func() {
		envoy := lab.Edge(lab.Keyway(config("{from: [127.0.0.0/8]}")))
		balancer := lab.User("blake")
		Expect(envoy.Do(getOrder(balancer, "Client-Cert: "+sequence(alex)))).To(beAllowedWith("X-User-Id", "alex", "Client-Cert", sequence(alex)))
		Expect(envoy.Traced(getOrder(balancer))).To(beDeniedFor(http.StatusUnauthorized, "no_credentials"))
		Expect(envoy.Traced(getOrder(nil, "Client-Cert: "+sequence(alex), "Client-Cert: "+sequence(balancer)))).To(beDeniedFor(http.StatusBadRequest, "malformed_certificate"))
		Expect(envoy.Traced(getOrder(nil, "Client-Cert: hello"))).To(beDeniedFor(http.StatusBadRequest, "malformed_certificate"))
		forged := devca.Must(lab.NewCA("Acme CA", "acme").Issue(devca.Named("alex", "acme")))
		Expect(envoy.Traced(getOrder(nil, "Client-Cert: "+sequence(forged)))).To(beDeniedFor(http.StatusUnauthorized, "certificate_unverified"))

		Expect(envoy.Do(getOrder(nil, "Client-Cert: "+sequence(workload), "Client-Cert-Chain: "+sequence(workload.Issuer)))).To(beAllowedWith("X-User-Id", "blake"))
		Expect(envoy.Traced(getOrder(nil, "Client-Cert: "+sequence(workload)))).To(beDeniedFor(http.StatusUnauthorized, "untrusted_issuer"))
	})

	It("is ignored and removed from any other, whatever X-Forwarded-For says", func() {
		envoy := lab.Edge(lab.Keyway(config("{from: [127.0.0.2]}")), harness.Patch(harness.Manager, "{use_remote_address: false, common_http_protocol_options: null}"))
		headers := []string{"Client-Cert: " + sequence(alex), "Client_Cert: " + sequence(alex), "X-Forwarded-For: 127.0.0.2"}
		Expect(envoy.Traced(getOrder(nil, headers...))).To(beDeniedFor(http.StatusUnauthorized, "no_credentials"))
		for _, request := range []harness.Request{getOrder(lab.User("blake"), headers...), {Path: "/healthz", Headers: headers}} {
			Expect(envoy.Do(request)).To(And(beAllowedWith(), HaveField("Upstream", Not(ContainElement(ContainElement(sequence(alex)))))))
		}
	})

	It("is read as percent-encoded PEM, by explain and by test cases too", func() {
		keyway := lab.NewKeyway(config("{header: X-Amzn-Mtls-Clientcert, format: url_pem, from: [10.0.0.0/24]}"))
		// An ALB leaves + = and / as they are.
		encoded := strings.ReplaceAll(url.PathEscape(string(workload.ChainPEM())), "%2F", "/")
		explain := func(more ...string) harness.Result {
			return keyway.Run(append([]string{"explain", "-H", "X-Amzn-Mtls-Clientcert: " + encoded, "-H", "X-Project-Id: shop", "GET", "/v1/shop/orders/7"}, more...)...)
		}
		Expect(explain("--source-address", "10.0.0.7")).To(And(HaveField("Code", 0), HaveField("Stdout", ContainSubstring("blake"))))
		Expect(explain("--source-address", "10.0.1.7")).To(And(HaveField("Code", 1), HaveField("Stdout", ContainSubstring("ignored from 10.0.1.7"))))
		Expect(explain()).To(And(HaveField("Code", 1), HaveField("Stdout", ContainSubstring("--source-address"))))
		keyway.MustRun("test", lab.Write("cases.yaml",
			`[{request: GET /v1/shop/orders/7, source_address: 10.0.0.7, headers: {X-Project-Id: shop, X-Amzn-Mtls-Clientcert: "`+encoded+`"}, expect: allow}]`))
	})

	It("needs no ca_files where every trusted issuer has a bundle, and then takes no other certificate", func() {
		keyway := lab.NewKeyway(strings.NewReplacer("ca_files: [ca.pem]", "", `"CN=Acme CA,O=acme", `, "").Replace(config("{from: [10.0.0.7]}")))
		explain := func(pair *devca.KeyPair) harness.Result {
			return keyway.Run("explain", "--source-address", "10.0.0.7", "-H", "Client-Cert: "+sequence(pair), "-H", "Client-Cert-Chain: "+sequence(pair.Issuer),
				"-H", "X-Project-Id: shop", "GET", "/v1/shop/orders/7")
		}
		Expect(explain(workload)).To(And(HaveField("Code", 0), HaveField("Stdout", ContainSubstring("blake"))))
		for _, other := range []*devca.KeyPair{alex, devca.Must(lab.NewCA("root", "SPIFFE").Issue(devca.Workload("spiffe://prod.example/a")))} {
			Expect(explain(other)).To(And(HaveField("Code", 1), HaveField("Stdout", ContainSubstring("untrusted_issuer"))))
		}
	})

	DescribeTable("is refused at load", func(from, to, message string) {
		Expect(lab.NewKeyway(strings.Replace(config("{from: [10.0.0.1]}"), from, to, 1)).Run("validate").Stderr).To(ContainSubstring(message))
	},
		Entry("without ca_files", "ca_files: [ca.pem]", "", "forwarded needs ca_files"),
		Entry("from nobody", "from: [10.0.0.1]", "format: rfc9440", "forwarded needs from"),
		Entry("from everybody", "10.0.0.1", "0.0.0.0/0", "would let anyone"),
		Entry("without a name", "{from:", "{format: url_pem, from:", "forwarded.header"),
	)
})
