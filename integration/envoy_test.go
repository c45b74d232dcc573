package integration_test

import (
	"context"
	"net/http"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// unhardened undoes what manifests/envoy adds to Envoy's defaults, leaving keyway as the only guard.
var unhardened = []harness.Edit{
	harness.Patch(harness.Manager, "{common_http_protocol_options: null, early_header_mutation_extensions: null, normalize_path: false, merge_slashes: false}"),
	harness.Patch(harness.Authz, "validate_mutations: false"),
}

// showingForgedHeaders leaves a client's identity headers for keyway to remove.
var showingForgedHeaders = harness.Patch(harness.Manager, "early_header_mutation_extensions: null")

var forgedIdentity = []string{
	"X-Identity-Status: Confirmed", "X-Roles: admin", "X-Roles: owner", "X-Role: admin", "X-User-Id: root", "X-User-Name: root",
	"X-Is-Admin-Project: forged", "X-Service-Roles: service", "X-Service-Identity-Status: Confirmed", "X-Service-Catalog: []",
	"X-Tenant-Id: bank", "X.Roles: admin", "X_Roles: admin", "x_user_id: root", "X-User_Domain.Id: root", "OpenStack_System_Scope: all",
}

var _ = Describe("requests through Envoy", Ordered, ContinueOnFailure, func() {
	var (
		lab            *harness.Lab
		keyway         *harness.Keyway
		shipped, plain *harness.Envoy
		blake          *devca.KeyPair
	)

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		keyway, blake = lab.Keyway(shopConfig), lab.User("blake")
		shipped, plain = lab.Edge(keyway), lab.Edge(keyway, unhardened...)
	})

	Describe("with the shipped configuration", func() {
		It("are refused for an underscore in a header's name", func() {
			Expect(shipped.Do(getOrder(blake, "X_Roles: admin")).Status).To(Equal(http.StatusBadRequest))
			Eventually(shipped.Log).Should(ContainSubstring("unexpected_underscore"))
		})

		It("are decided on the path that the backend gets", func() {
			request := getOrder(blake)
			request.Path = "/v1/bank/..//shop/orders/7"
			Expect(shipped.Do(request)).To(And(beAllowedWith("X-User-Id", "blake"), HaveField("UpstreamPath", "/v1/shop/orders/7")))
			request.Path = "/healthz/../v1/bank/orders/7"
			Expect(shipped.Do(request)).To(beDenied(http.StatusForbidden))
		})

		It("are logged by Envoy with keyway's reason and identity, and without the query", func() {
			request := getOrder(blake)
			request.Path += "?secret=1"
			_, record := shipped.Trace(shipped, request)
			Expect(record.Path).To(Equal("/v1/shop/orders/7"))
			Expect(record.Keyway).To(And(
				HaveKeyWithValue("reason", "allowed"), HaveKeyWithValue("user_id", "blake"), HaveKeyWithValue("project_id", "shop")))
		})
	})

	DescribeTableSubtree("with no help from Envoy", func(edits ...harness.Edit) {
		var envoy *harness.Envoy
		BeforeAll(func() { envoy = lab.Edge(keyway, append(edits, unhardened...)...) })

		It("lose forged identity headers in every spelling (envoy#40255, LP 2129018, gunicorn#2799)", func() {
			honest, forged := envoy.Do(getOrder(blake)), envoy.Do(getOrder(blake, forgedIdentity...))
			Expect(forged).To(beAllowedWith("X-Roles", "reader", "X-Is-Admin-Project", "True"))
			Expect(withoutRequestID(forged.Upstream)).To(Equal(withoutRequestID(honest.Upstream)))
		})

		It("lose them on a public route too (caddy#7545)", func() {
			honest := envoy.Do(harness.Request{Path: "/healthz"})
			forged := envoy.Do(harness.Request{Path: "/healthz", Headers: append([]string{"X-Project-Id: bank"}, forgedIdentity...)})
			Expect(forged).To(beAllowedWith())
			Expect(forged.Upstream).NotTo(Or(HaveKey("X-Roles"), HaveKey("X-User-Id")))
			Expect(withoutRequestID(forged.Upstream)).To(Equal(withoutRequestID(honest.Upstream)))
		})

		It("are refused for two project headers", func() {
			Expect(envoy.Do(getOrder(blake, "X-Project-Id: bank"))).To(Or(beDenied(http.StatusBadRequest), beDenied(http.StatusUnauthorized)))
		})
	},
		Entry("in headers"),
		Entry("in header_map", harness.Patch(harness.Authz, "encode_raw_headers: true")),
	)

	DescribeTable("are refused for a path that a backend could read differently (istio#27409)", func(path string) {
		request := getOrder(blake)
		request.Path = path
		Expect(plain.Do(request)).To(beDenied(http.StatusBadRequest))
	},
		Entry(nil, "/v1/shop/orders/.."),
		Entry(nil, "/v1/shop/orders/%2e%2E"),
		Entry(nil, "/v1/..;/internal"),
		Entry(nil, "/v1/shop/orders/7;x=1"),
		Entry(nil, "/v1/shop/orders/..%2F..%2Fbank"),
		Entry(nil, "/v1/shop//orders/7"),
		Entry(nil, `/v1/shop/orders/..\bank`),
		Entry(nil, "/v1/shop/orders/7%00"),
		Entry(nil, "/v1/shop/orders/%zz"),
	)

	It("carry the certificate in source.certificate alone", func() {
		envoy := lab.Edge(keyway,
			harness.Patch(harness.Manager, "{forward_client_cert_details: SANITIZE, set_current_client_cert_details: null}"),
			harness.Patch(harness.Authz, "include_peer_certificate: true"))
		Expect(envoy.Do(getOrder(blake))).To(beAllowedWith("X-User-Id", "blake"))
	})

	It("reach keyway over a unix socket", func() {
		local := lab.Keyway("state_dir: local\nlisten: {grpc: 'unix://check.sock', admin: $admin}\n" + shopConfig)
		envoy := lab.Envoy(harness.EnvoyOptions{Keyway: "unix://" + lab.Path("check.sock")})
		Expect(envoy.Do(getOrder(blake))).To(beAllowedWith("X-User-Id", "blake"))
		Expect(local.Stop()).To(BeZero())
	})

	It("can be steered by gRPC health checks", func() {
		Expect(grpc_health_v1.NewHealthClient(keyway.Conn()).Check(context.Background(), &grpc_health_v1.HealthCheckRequest{})).
			To(HaveField("Status", grpc_health_v1.HealthCheckResponse_SERVING))
	})
})

func withoutRequestID(header http.Header) http.Header {
	header.Del("X-Request-Id")
	return header
}
