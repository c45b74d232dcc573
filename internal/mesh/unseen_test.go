package mesh_test

import (
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

var _ = DescribeTable("a pod's annotation takes its port from the sidecar", func(annotation string, takes bool) {
	report := check(live, object("Deployment shop/second", "template: {metadata: {labels: {app: orders}, annotations: {"+annotation+"}},"+
		"spec: {containers: [{name: app, ports: [{name: http, containerPort: 8080}]}]}}"))
	if !takes {
		Expect(report.Findings).To(BeEmpty())
		return
	}
	name, _, _ := strings.Cut(annotation, ":")
	Expect(report.Findings).To(ConsistOf(And(HaveField("Code", "not_intercepted"), HaveField("Fix", ContainSubstring(name)))))
},
	Entry(nil, "sidecar.istio.io/interceptionMode: NONE", true),
	Entry(nil, "sidecar.istio.io/interceptionMode: TPROXY", false),
	Entry(nil, `traffic.sidecar.istio.io/excludeInboundPorts: "9000, 8080"`, true),
	Entry(nil, `traffic.sidecar.istio.io/includeInboundPorts: "9000"`, true),
	Entry(nil, `traffic.sidecar.istio.io/includeInboundPorts: "*"`, false),
)

func aliasOf(host string) string {
	return object("Service shop/alias", "type: ExternalName, externalName: "+host)
}

var _ = Describe("a route to an ExternalName", func() {
	viaAlias := strings.Replace(tcpRoute, "host: orders", "host: alias", 1)
	webRoute := object("VirtualService shop/orders", "hosts: [orders.example.com], gateways: [istio-system/orders], http: [{route: [{destination: {host: alias}}]}]")

	DescribeTable("is followed to the Service that it names", func(host string) {
		Expect(codes(check(live, gatewayPods, aliasOf(host), viaAlias))).To(Equal("tcp_route_from_gateway"))
		Expect(codes(check(live, apiGateway, aliasOf(host), object("TCPRoute shop/raw", "parentRefs: [{name: edge}], rules: [{backendRefs: [{name: alias, port: 80}]}]")))).
			To(Equal("tcp_route_from_gateway"))
		finding(shipped+"gateway.yaml", gatewayPods, ordersPods, aliasOf(host), webRoute)("reachable_round_gateway", only(`principals: ["*"]`))
	}, Entry(nil, "orders.shop.svc.cluster.local"), Entry(nil, "orders.shop.svc.cluster.local."))

	It("is said to be unchecked if that is outside the cluster", func() {
		unchecked := And(HaveField("Findings", BeEmpty()), HaveField("Notes", ContainElement(And(ContainSubstring("shop/alias"), ContainSubstring("ExternalName")))))
		Expect(check(live, gatewayPods, aliasOf("orders.shop.example.com"), viaAlias)).To(unchecked)
		Expect(check(shipped+"gateway.yaml", gatewayPods, ordersPods, aliasOf("orders.shop.example.com"), webRoute)).To(unchecked)
	})
})

var _ = It("finds a workload open behind a route that names a port which its Service lacks", func() {
	finding(shipped+"gateway.yaml", gatewayPods, ordersPods)("reachable_round_gateway",
		only(`principals: ["*"]`), object("Service shop/orders", "selector: {app: orders}, ports: [{port: 80, targetPort: 8080}]"))
})

var _ = It("reads a pod's account under its older key", func() {
	finding(ordersPods, ordersService+"}]")("workload_not_checked",
		object("Deployment shop/orders", "template: {metadata: {labels: {app: orders}}, spec: {serviceAccount: orders}}"))
})
