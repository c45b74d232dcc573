package integration_test

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("the listeners", func() {
	var (
		lab  *harness.Lab
		alex *devca.KeyPair
	)
	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		alex = lab.User("alex")
	})

	It("serve gRPC over mutual TLS, and reload their certificate", func() {
		proxies := lab.NewCA("Proxy CA", "acme")
		lab.WritePair("proxies", proxies)
		lab.WritePair("listener", lab.Server)
		keyway := lab.Keyway(shopConfig + `listen: {grpc: "$grpc", admin: "$admin", tls: {cert_file: listener.pem, key_file: listener.key, client_ca_file: proxies.pem}}`)
		edgeAs := func(name string, proxy *devca.KeyPair) *harness.Envoy {
			lab.WritePair(name, proxy)
			return lab.Edge(keyway, harness.Patch(harness.KeywayCluster, fmt.Sprintf(`
transport_socket:
  name: envoy.transport_sockets.tls
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
    common_tls_context:
      alpn_protocols: [h2]
      tls_certificates: [{certificate_chain: {filename: %[1]s.pem}, private_key: {filename: %[1]s.key}}]
      validation_context: {trusted_ca: {filename: %[2]s}}
`, lab.Path(name), lab.Path("ca.pem"))))
		}
		proxy := devca.Must(proxies.Issue(devca.Named("edge", "acme")))
		Expect(edgeAs("edge", proxy).Do(getOrder(alex))).To(beAllowedWith("X-User-Id", "alex"))
		Expect(edgeAs("stranger", alex).Do(getOrder(alex))).To(And(HaveField("Status", http.StatusServiceUnavailable), HaveField("Upstream", BeNil())))

		renewed := lab.Issue(devca.Localhost())
		lab.WritePair("listener", renewed)
		Eventually(func(g Gomega) []byte {
			settings := lab.TLS(proxy)
			settings.NextProtos = []string{"h2"}
			connection, err := tls.Dial("tcp", keyway.GRPC, settings)
			g.Expect(err).NotTo(HaveOccurred())
			defer connection.Close()
			return connection.ConnectionState().PeerCertificates[0].Raw
		}).Should(Equal(renewed.Cert.Raw))
	})

	It("serve Envoy's HTTP mode, where an outage cannot fail open", func() {
		redis := lab.Redis()
		keyway := lab.Keyway(fmt.Sprintf("store: {url: %q, files: [directory.yaml], max_staleness: 3s}\n", redis.URL) + shopCertificates + shopServices +
			`listen: {grpc: "$grpc", http: "$http", admin: "$admin"}`)
		envoy := lab.Envoy(harness.EnvoyOptions{Keyway: keyway.HTTP, Edits: append(inHTTPMode(),
			harness.Patch(harness.Authz, "failure_mode_allow: true"), harness.Patch(harness.Manager, "{common_http_protocol_options: null, early_header_mutation_extensions: null}"))})
		forged := []string{"X-Roles: admin", "X_Roles: admin", "X-Service-Roles: admin"}

		allowed := envoy.Do(getOrder(alex, forged...))
		Expect(allowed).To(beAllowedWith("X-User-Id", "alex", "X-Roles", "member,reader", "X-Tenant", "shop"))
		public := envoy.Do(harness.Request{Path: "/healthz", Headers: forged})
		Expect(public).To(beAllowedWith())
		Expect(fmt.Sprint(allowed.Upstream, public.Upstream)).NotTo(ContainSubstring("[admin]"))
		Expect(envoy.Do(getOrder(nil))).To(beDenied(http.StatusUnauthorized))
		Expect(envoy.Do(harness.Request{As: alex, Path: "/v1/bank/orders/7", Headers: []string{"X-Project-Id: shop"}})).To(beDenied(http.StatusForbidden))

		redis.Kill()
		Eventually(func() int { return keyway.Get("/readyz?current").Status }).Should(Equal(http.StatusServiceUnavailable))
		Expect(keyway.Get("/readyz").Status).To(Equal(http.StatusOK))
		hits := envoy.Backend.Hits()
		Expect(envoy.Do(getOrder(alex))).To(And(beDenied(http.StatusForbidden), HaveField("Body", ContainSubstring("Try again later"))))
		Expect(envoy.Backend.Hits()).To(Equal(hits))
		Expect(keyway.Run("status")).To(And(HaveField("Code", 1), HaveField("Stdout", ContainSubstring("STALE"))))
	})

	It("refuse headers past the limit of an HTTP listener", func() {
		keyway := lab.Keyway(shopConfig)
		request := devca.Must(http.NewRequest(http.MethodGet, "http://"+keyway.Admin+"/healthz", nil))
		request.Header.Set("X-Large", strings.Repeat("a", 300<<10))
		response := devca.Must(http.DefaultClient.Do(request))
		defer response.Body.Close()
		Expect(response).To(HaveHTTPStatus(http.StatusRequestHeaderFieldsTooLarge))
	})

	It("shed checks past max_concurrent_checks with 503, and recover", func() {
		release := make(chan struct{})
		slow := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-release }))
		lab.Defer(slow.Close)
		keyway := lab.Keyway(withSlowRoute(lab, slow.URL) + "limits: {max_concurrent_checks: 2}\n")
		answers := make(chan harness.Response, 2)
		for range cap(answers) {
			go func() { answers <- keyway.Ask(harness.Request{Path: "/slow"}) }()
		}
		Eventually(func() float64 { return keyway.Metric("keyway_checks_in_flight") }).Should(BeEquivalentTo(2))
		shed := keyway.Ask(getOrder(alex))
		close(release)
		Expect(shed).To(beDeniedFor(http.StatusServiceUnavailable, "overloaded"))
		for range cap(answers) {
			Expect(<-answers).To(beAllowedWith())
		}
		Expect(keyway.Ask(getOrder(alex))).To(beAllowedWith("X-User-Id", "alex"))
	})
})
