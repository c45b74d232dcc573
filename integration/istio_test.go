package integration_test

import (
	"net/http"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

const istioGatewayID = "spiffe://cluster.local/ns/istio-system/sa/istio-ingressgateway-service-account"

// How Istio sets Envoy: it resolves dot segments but keeps // and underscores,
// does not validate mutations, and chooses the XFCC fields by the kind of proxy.
var (
	istioCommon = harness.Patch(harness.Manager, "{common_http_protocol_options: null, early_header_mutation_extensions: null, merge_slashes: false}")
	istioAuthz  = harness.Patch(harness.Authz, "validate_mutations: false")

	istioGateway = []harness.Edit{
		istioCommon,
		xfccFields("{cert: true, subject: true, uri: true, dns: true}"),
		harness.Patch(harness.DownstreamTLS, "require_client_certificate: true"),
	}
	istioSidecar = []harness.Edit{istioCommon, istioAuthz, xfccFields("{cert: false, subject: true, uri: true, dns: true}")}
	// A waypoint's HTTP listener sits behind the tunnel, so it has no TLS and no peer.
	istioWaypoint = []harness.Edit{
		istioCommon, istioAuthz,
		harness.Patch(harness.FilterChain, "transport_socket: null"),
		harness.Patch(harness.Manager, "{forward_client_cert_details: SANITIZE, set_current_client_cert_details: null}"),
	}
)

// waypointIdentity is what the annotation xfcc-include-client-identity adds to
// a waypoint. Istio reads the two names from the tunnel; here they are fixed.
func waypointIdentity(caller string) []harness.Edit {
	return []harness.Edit{
		harness.Patch(harness.Manager, "forward_client_cert_details: ALWAYS_FORWARD_ONLY"),
		harness.Prepend(harness.Manager, "http_filters", `
name: istio.waypoint.xfcc_client_identity
typed_config:
  "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
  mutations:
    request_mutations:
      - append:
          append_action: OVERWRITE_IF_EXISTS_OR_ADD
          header: {key: x-forwarded-client-cert, value: "By=spiffe://cluster.local/ns/shop/sa/waypoint;URI=`+caller+`"}
`),
	}
}

// serveExample starts keyway with the configuration and files that the chart's
// shop.yaml and one other example give it. The two share no top-level key of config.
func serveExample(lab *harness.Lab, example string) *harness.Keyway {
	config := ""
	for _, name := range []string{"shop.yaml", example} {
		var values struct {
			Config yaml.Node
			Files  map[string]string
		}
		Expect(yaml.Unmarshal([]byte(lab.Read(lab.Source("manifests/helm/examples/"+name))), &values)).To(Succeed())
		config += string(devca.Must(yaml.Marshal(&values.Config)))
		for name, text := range values.Files {
			lab.Write(name, text)
		}
	}
	return lab.Keyway(config)
}

// exampleOrder is a request that the examples allow alex and billing. Its route gives the scope.
func exampleOrder(as *devca.KeyPair, headers ...string) harness.Request {
	return harness.Request{As: as, Host: "orders.example.com", Path: "/v1/shop/orders/7", Headers: headers}
}

var _ = Describe("the chart's examples, behind Envoy set as", func() {
	var (
		lab     *harness.Lab
		cluster mesh
	)

	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		cluster = newMesh(lab)
	})

	It("an Istio ingress gateway", func() {
		gateway := lab.Edge(serveExample(lab, "istio-gateway.yaml"), append(istioGateway, istioAuthz)...)
		alex := lab.User("alex")

		response := gateway.Do(exampleOrder(alex, "X_Roles: admin"))
		Expect(response).To(beAllowedWith("X-User-Id", "alex", "X-Project-Id", "shop", "X-Roles", "member,reader"))
		Expect(response.Upstream).NotTo(HaveKey("X_roles"))
		Expect(gateway.Do(exampleOrder(lab.User("casey")))).To(beDenied(http.StatusUnauthorized))
		Expect(gateway.Traced(harness.Request{As: alex, Host: "other.example.com", Path: "/v1/shop/orders/7"})).
			To(beDeniedFor(http.StatusForbidden, "no_service"))
		Expect(gateway.Do(harness.Request{As: alex, Host: "orders.example.com", Path: "/v1/shop//orders/7"})).To(beDenied(http.StatusBadRequest))
	})

	It("an Istio sidecar (istio#33599, istio#56219)", func() {
		keyway := serveExample(lab, "istio-sidecar.yaml")
		sidecar := cluster.sidecar(keyway, istioSidecar...)

		By("naming a workload by its SPIFFE ID alone")
		response := sidecar.Do(exampleOrder(cluster.workload(billingID)))
		Expect(response).To(beAllowedWith("X-User-Id", "billing", "X-Roles", "reader"))
		Expect(response.Upstream.Get("X-Forwarded-Client-Cert")).NotTo(ContainSubstring("Cert="))
		Expect(sidecar.Do(exampleOrder(cluster.workload("spiffe://cluster.local/ns/guests/sa/billing")))).To(beDenied(http.StatusUnauthorized))
		Expect(sidecar.Do(exampleOrder(cluster.workload("spiffe://elsewhere/ns/shop/sa/billing")))).To(beDenied(http.StatusUnauthorized))

		By("believing no certificate that a gateway passes on")
		gateway := cluster.gateway(istioGatewayID, sidecar, istioGateway...)
		Expect(gateway.Do(exampleOrder(lab.User("alex")))).To(beDenied(http.StatusBadRequest))

		By("serving only the workload that the service names")
		other := lab.Envoy(harness.EnvoyOptions{Manifest: "sidecar.yaml", Keyway: keyway.GRPC, Mesh: cluster.workload(visitorID), Edits: istioSidecar})
		Expect(other.Traced(exampleOrder(cluster.workload(billingID)))).To(beDeniedFor(http.StatusForbidden, "no_service"))
	})

	It("an Istio waypoint (istio#56379)", func() {
		keyway := serveExample(lab, "istio-waypoint.yaml")
		waypointFor := func(caller string) *harness.Envoy {
			return lab.Edge(keyway, append(istioWaypoint, waypointIdentity(caller)...)...)
		}
		claim := "X-Forwarded-Client-Cert: URI=" + billingID

		Expect(waypointFor(billingID).Do(exampleOrder(nil))).To(beAllowedWith("X-User-Id", "billing", "X-Roles", "reader"))
		Expect(waypointFor(visitorID).Traced(exampleOrder(nil, claim))).To(beDeniedFor(http.StatusUnauthorized, "unknown_user"))

		By("knowing nobody without the annotation")
		Expect(lab.Edge(keyway, istioWaypoint...).Traced(exampleOrder(nil, claim))).To(beDeniedFor(http.StatusUnauthorized, "no_credentials"))
	})

	It("Envoy Gateway", func() {
		keyway := serveExample(lab, "envoy-gateway.yaml")
		routeTo := func(service string) *harness.Envoy {
			perRoute := codeBlocks("docs/guides/envoy.md", "Choosing the service by route", "yaml")[0]
			return lab.Edge(keyway, harness.Patch(harness.Route, strings.Replace(perRoute, "orders", service, 1)))
		}
		Expect(routeTo("orders").Do(exampleOrder(lab.User("alex")))).To(beAllowedWith("X-User-Id", "alex"))
		Expect(routeTo("misspelt").Traced(exampleOrder(lab.User("alex")))).To(beDeniedFor(http.StatusForbidden, "no_service"))
	})
})
