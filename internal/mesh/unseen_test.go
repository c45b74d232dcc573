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

var _ = It("says that a TCP route to an ExternalName was not checked", func() {
	unchecked := ContainElement(And(ContainSubstring("shop/alias"), ContainSubstring("ExternalName"), ContainSubstring("was not checked")))
	alias := object("Service shop/alias", "type: ExternalName, externalName: orders.shop.svc.cluster.local")
	Expect(check(live, gatewayPods, alias, strings.Replace(tcpRoute, "host: orders", "host: alias", 1)).Notes).To(unchecked)
	Expect(check(live, gatewayPods, alias, tcpRoute).Notes).NotTo(unchecked)
})
