//go:build istio

package integration_test

import (
	"fmt"
	"net/http"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"

	"github.com/keyway/keyway/integration/harness"
)

// shows puts the cluster in a state where a call is answered wrongly, and where every finding has this code.
func (s *shop) shows(state kubeState, c call, wrong types.GomegaMatcher, code, object, fix string) {
	GinkgoHelper()
	s.become(state)
	c.gets(wrong)
	Expect(s.findings()).To(And(HaveEach(HaveField("Code", code)), ContainElement(And(HaveField("Object", object), HaveField("Fix", ContainSubstring(fix))))))
}

// mends puts the cluster in a state where the call is answered rightly, and nothing is found.
func (s *shop) mends(state kubeState, c call, right types.GomegaMatcher) {
	GinkgoHelper()
	s.become(state)
	c.gets(right)
	Expect(s.findings()).To(BeEmpty())
}

const everyRequest = "rules: [{}]"

func onlyPorts(ports string) string {
	return `spec: {rules: [{to: [{operation: {ports: ` + ports + `}}]}]}`
}

func providerWith(keys string) string {
	shipped := parseTrees(shippedText("istio/mesh-config.yaml"))[0].list("spec.meshConfig.extensionProviders")[0]
	return fmt.Sprintf(`spec: {meshConfig: {extensionProviders: [%s]}}`, mergeTrees(shipped, parseTrees(keys)[0]).json())
}

func describeFindings(s *shop) {
	unknown := beDenied(http.StatusUnauthorized)

	Describe("at a sidecar", func() {
		var (
			shipped        kubeState
			guest, billing call
		)
		BeforeAll(func() {
			shipped = s.recipe("sidecar")
			guest, billing = s.from("guest", 8080, orderWith(forgedAdmin...)), s.from("billing", 8080, orderWith())
		})

		It("a pod's port that no rule covers", func() {
			admin, listed := s.from("guest", 9090, orderWith(forgedAdmin...)), shipped.patched(ordersPolicy, onlyPorts(`["8080"]`))
			s.shows(listed, admin, arriveForged(), "port_not_covered", ordersPolicy, everyRequest)
			s.mends(shipped, admin, unknown)
			s.mends(listed.with(`{apiVersion: security.istio.io/v1, kind: AuthorizationPolicy, metadata: {name: closed, namespace: shop},
  spec: {action: DENY, rules: [{to: [{operation: {ports: ["9090"]}}]}]}}`), admin, deniedByIstio())
		})

		It("the Service's port in place of the pod's", func() {
			moved, by80 := shipped.patched(ordersService, `spec: {ports: [{name: http, port: 80, targetPort: 8080}]}`), s.from("guest", 80, orderWith(forgedAdmin...))
			s.shows(moved.patched(ordersPolicy, onlyPorts(`["80", "9090"]`)), by80, arriveForged(), "service_port_listed", ordersPolicy, `list "8080"`)
			s.mends(moved.patched(ordersPolicy, onlyPorts(`["8080", "9090"]`)), by80, unknown)
		})

		DescribeTable("a rule that matches on", func(operation string, r harness.Request) {
			r.Headers = forgedAdmin
			sidestep := s.between("guest", ordersService, 8080, r)
			if r.Host != "" { // a caller's own sidecar routes by host
				sidestep = s.plain("orders", 8080, r)
			}
			permissive := shipped.without("PeerAuthentication shop/orders")
			s.become(permissive.patched(ordersPolicy, `spec: {rules: [{to: [{operation: `+operation+`}]}]}`))
			sidestep.gets(arriveForged())
			Expect(s.findings()).To(ContainElement(And(HaveField("Code", "partial_rule"), HaveField("Fix", ContainSubstring(everyRequest)))))
			s.become(permissive)
			sidestep.gets(beDenied(http.StatusForbidden))
			Expect(s.findings()).NotTo(ContainElement(HaveField("Code", "partial_rule")))
		},
			Entry("paths", `{paths: ["/v1/*"]}`, harness.Request{Path: "/V1/shop/orders/7"}),
			Entry("hosts", `{hosts: ["orders*"]}`, harness.Request{Host: "other", Path: orderPath}),
		)

		It("a selector that matches nothing", func() {
			s.become(shipped.patched(ordersPolicy, `spec: {selector: {matchLabels: {app: order}}}`))
			guest.gets(arriveForged())
			Expect(s.findings()).To(ConsistOf(
				And(HaveField("Code", "selector_matches_nothing"), HaveField("Object", ordersPolicy)),
				And(HaveField("Code", "workload_not_checked"), HaveField("Object", "Deployment shop/orders"))))
			s.mends(shipped, guest, unknown)
		})

		It("a selector that matches keyway", func() {
			s.shows(shipped.with(mergeTrees(shipped[ordersPolicy], parseTree(`{metadata: {namespace: keyway}, spec: {selector: null}}`)).json()),
				billing, HaveField("Status", http.StatusServiceUnavailable), "selector_matches_keyway", "AuthorizationPolicy keyway/keyway-orders", "selector")
			s.mends(shipped, billing, asBilling())
		})

		It("PERMISSIVE mutual TLS", func() {
			withLaxService := s.recipe("sidecar", twoServices()).without("PeerAuthentication shop/orders")
			outsider := s.plain("orders", 8080, harness.Request{Host: "www.example.com", Path: orderPath})
			s.shows(withLaxService, outsider, beAllowedWith(), "permissive_mtls", "Deployment shop/orders", "STRICT")
			s.mends(withLaxService.with(shippedText("istio/sidecar.yaml")), outsider, cutOff())
		})

		It("a workload that no service's destinations name", func() {
			s.shows(s.recipe("sidecar", sidecarService(`destinations: ["spiffe://cluster.local/ns/shop/sa/default"]`)), billing, beDenied(http.StatusForbidden),
				"destination_not_named", "Deployment shop/orders", `destinations: ["spiffe://cluster.local/ns/shop/sa/orders"]`)
			s.mends(shipped, billing, asBilling())
		})

		It("a provider that is missing, or whose Service is", func() {
			s.shows(shipped.patched(meshConfigID, providerWith(`name: keyway-grpc`)), billing, deniedByIstio(), "provider_missing", ordersPolicy, "correct the name")
			s.mends(shipped, billing, asBilling())
			s.shows(shipped.patched(meshConfigID, providerWith(`envoyExtAuthzGrpc: {service: keyway.auth.svc.cluster.local}`)), billing, deniedByIstio(),
				"provider_missing", "ConfigMap istio-system/istio", "keyway's Service")
			s.mends(shipped, billing, asBilling())
		})

		It("a provider that fails open", func() {
			whileDown := func() harness.Response { s.pods["keyway"].keyway.Kill(); return guest() }
			s.shows(shipped.patched(meshConfigID, providerWith(`envoyExtAuthzGrpc: {failOpen: true}`)), whileDown, arriveForged(),
				"provider_fails_open", "ConfigMap istio-system/istio", "failOpen: false")
			s.mends(shipped, whileDown, unanswered())
		})

		It("a Sidecar that hides keyway", func() {
			egress := func(hosts string) kubeState {
				return shipped.with(`{apiVersion: networking.istio.io/v1, kind: Sidecar, metadata: {name: default, namespace: istio-system}, spec: {egress: [{hosts: ` + hosts + `}]}}`)
			}
			s.mends(shipped, billing, asBilling())
			s.shows(egress(`["./*", "istio-system/*"]`), billing, unanswered(), "sidecar_hides_keyway", "Sidecar istio-system/default", `add "keyway/*"`)
			s.mends(egress(`["./*", "istio-system/*", "keyway/*"]`), billing, asBilling())
		})

		It("a proxy that keyway's pods do not admit", func() {
			s.shows(s.recipe("sidecar", `proxyNamespaces: [istio-system]`), billing, HaveField("Status", BeElementOf(403, 503)),
				"proxy_not_admitted", "AuthorizationPolicy keyway/keyway", "add shop to the chart's proxyNamespaces")
			s.mends(shipped, billing, asBilling())
		})

		It("a TCP port that a rule covers", func() {
			withTCP, stream := shipped.patched(ordersService, `spec: {ports: [{name: http, port: 8080}, {name: tcp, port: 9090}]}`), s.from("billing", 9090, orderWith())
			s.shows(withTCP, stream, cutOff(), "tcp_port_checked", ordersPolicy, `notPorts: ["9090"]`)
			s.logs(stream, "not_http")
			s.mends(withTCP.patched(ordersPolicy, `spec: {rules: [{to: [{operation: {notPorts: ["9090"]}}]}]}`), stream, beAllowedWith())
		})

		It("a pod without a sidecar, or a port that passes it by", func() {
			outsider := s.plain("orders", 8080, orderWith(forgedAdmin...))
			for patch, fix := range map[string]string{
				`labels: {sidecar.istio.io/inject: "false"}`:                          "inject the sidecar",
				`annotations: {traffic.sidecar.istio.io/excludeInboundPorts: "8080"}`: "remove traffic.sidecar.istio.io/excludeInboundPorts",
			} {
				s.shows(shipped.patched("Deployment shop/orders", `spec: {template: {metadata: {`+patch+`}}}`), outsider, arriveForged(), "not_intercepted", "Deployment shop/orders", fix)
			}
			s.mends(shipped, outsider, cutOff())
		})

		It("a TCP route from a gateway in trusted_proxies", func() {
			trusting := s.recipe("sidecar", codeBlocks("docs/guides/istio.md", "Trusting the gateway instead", "yaml")[0]).
				with(shippedText("istio/gateway.yaml")).without(gatewayPolicy).without("AuthorizationPolicy shop/orders-only-from-gateway")
			outsider := s.plain("istio-ingressgateway", 31400, orderWith(forgedXFCC))
			s.shows(trusting.with(tcpRoute), outsider, asBilling(), "tcp_route_from_gateway", "VirtualService shop/tcp", "remove the route")
			s.plain("istio-ingressgateway", 31400, orderWith("X-Forwarded-Client-Cert: URI="+billingID)).gets(beDenied(http.StatusBadRequest))
			s.mends(trusting, outsider, cutOff())
			s.outside(exampleOrder(s.alex)).gets(asAlex())
		})
	})

	Describe("at a gateway", func() {
		var (
			shipped  kubeState
			stranger call
		)
		BeforeAll(func() {
			shipped, stranger = s.recipe("gateway"), s.outside(exampleOrder(s.lab.User("casey"), forgedAdmin...))
		})

		It("the Service's port in place of the pod's", func() {
			s.shows(shipped.patched(gatewayPolicy, onlyPorts(`["443"]`)), stranger, arriveForged(), "service_port_listed", gatewayPolicy, `list "8443"`)
			s.mends(shipped.patched(gatewayPolicy, onlyPorts(`["8443"]`)), stranger, unknown)
		})

		It("a host of keyway's that no policy checks", func() {
			s.shows(shipped.without(gatewayPolicy), stranger, arriveForged(), "workload_not_checked", "VirtualService shop/orders", "selects the gateway")
			s.mends(shipped, stranger, unknown)
		})

		It("a workload that can be reached round it", func() {
			const onlyGateway = "AuthorizationPolicy shop/orders-only-from-gateway"
			billing := s.from("billing", 8080, orderWith(forgedAdmin...))
			for _, state := range []kubeState{shipped.without(onlyGateway), shipped.patched(onlyGateway, `spec: {rules: [{from: [{source: {namespaces: [istio-system, shop]}}]}]}`)} {
				s.shows(state, billing, arriveForged(), "reachable_round_gateway", "Deployment shop/orders",
					"principals: [cluster.local/ns/istio-system/sa/istio-ingressgateway-service-account]")
				s.mends(shipped, billing, deniedByIstio())
			}
		})

		It("a TCP route to the workload", func() {
			outsider := s.plain("istio-ingressgateway", 31400, orderWith(forgedAdmin...))
			s.shows(shipped.with(tcpRoute).patched(gatewayPolicy, exceptTCPPort), outsider, arriveForged(), "tcp_route_from_gateway", "VirtualService shop/tcp", "remove the route")
			By("which the shipped policy refuses")
			s.shows(shipped.with(tcpRoute), outsider, cutOff(), "tcp_port_checked", "VirtualService shop/tcp", "remove the route")
			s.mends(shipped, outsider, cutOff())
		})

		It("a passthrough host on the same port", func() {
			shared := shipped.with(`
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: {name: db, namespace: istio-system}
spec: {selector: {istio: ingressgateway}, servers: [{port: {number: 443, name: tls, protocol: TLS}, hosts: [db.example.com], tls: {mode: PASSTHROUGH}}]}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: db, namespace: shop}
spec:
  hosts: [db.example.com]
  gateways: [istio-system/db]
  tls: [{match: [{sniHosts: [db.example.com]}], route: [{destination: {host: billing, port: {number: 8443}}}]}]`)
			database := s.outsideTo("db.example.com", harness.Request{})
			s.shows(shared, database, cutOff(), "tcp_port_checked", "VirtualService shop/db", `when: [{key: connection.sni, notValues: ["db.example.com"]}]`)
			s.logs(database, "not_http")
			s.mends(shared.patched(gatewayPolicy, codeBlocks("docs/guides/istio.md", "Writing your own policies", "yaml")[1]), database, beAllowedWith())
			stranger.gets(unknown)
		})
	})
}

// twoServices is values that add a public site to the sidecar's example.
func twoServices() string {
	orders := parseTrees(sidecarService("{}"))[0].list("config.services")[0]
	return fmt.Sprintf(`config: {services: [%s, {name: www, hosts: [www.example.com], routes: [{method: GET, path: %q, public: true}]}]}`, orders.json(), orderPath)
}
