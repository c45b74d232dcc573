//go:build istio

package integration_test

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

const (
	ordersPolicy  = "AuthorizationPolicy shop/keyway-orders"
	gatewayPolicy = "AuthorizationPolicy istio-system/keyway-gateway"
	ordersService = "Service shop/orders"
	meshConfigID  = "IstioOperator /"
	orderPath     = "/v1/shop/orders/7"
)

var forgedAdmin = []string{"X-User-Id: root", "X-Roles: admin"}

// shop is the cluster of docs/guides/istio.md, with the ways into it.
type shop struct {
	*istioCluster
	// bare has no keyway yet.
	bare kubeState
	alex *devca.KeyPair
}

func newShop(env ...string) *shop {
	lab := harness.New(GinkgoT())
	server := devca.Localhost()
	server.DNSNames = []string{"orders.example.com", "db.example.com"}
	lab.Server = lab.Issue(server)
	lab.WritePair("server", lab.Server)
	lab.WritePair("signer", lab.User("signer"))
	return &shop{istioCluster: newIstioCluster(lab, env...), alex: lab.User("alex"), bare: kubeState{}.with(
		lab.Read(lab.Source("integration/testdata/istio/cluster.yaml")), shippedText("istio/mesh-config.yaml"),
		secretOf(lab, "istio-system", "orders-tls", map[string]string{"tls.crt": "server.pem", "tls.key": "server.key", "ca.crt": "ca.pem"}),
		secretOf(lab, "keyway", "keyway-assertion", map[string]string{"assertion.key": "signer.key"}),
	)}
}

// chart is what Helm makes of an example, and of further values.
func (s *shop) chart(exampleName string, more ...string) string {
	arguments := example(exampleName)
	for i, text := range more {
		arguments = append(arguments, "-f", s.lab.Write(fmt.Sprintf("values-%d.yaml", i), text))
	}
	return s.lab.Output(helmTemplate(arguments...))
}

// recipe is the cluster after one section of docs/guides/istio.md.
func (s *shop) recipe(name string, moreValues ...string) kubeState {
	return s.bare.with(s.chart("istio-"+name+".yaml", moreValues...), shippedText("istio/"+name+".yaml"))
}

// sidecarService is values that give the one service of the sidecar's example further keys.
func sidecarService(keys string) string {
	service := parseTrees(shippedText("helm/examples/istio-sidecar.yaml"))[0].list("config.services")[0]
	return fmt.Sprintf(`config: {services: [%s]}`, mergeTrees(service, parseTrees(keys)[0]).json())
}

// call is a request that can be made again and again.
type call func() harness.Response

// from calls a port of the Service orders from a pod.
func (s *shop) from(pod string, port int, r harness.Request) call {
	r.Host = fmt.Sprintf("orders.shop:%d", port)
	return s.between(pod, ordersService, port, r)
}

func (s *shop) between(pod, service string, port int, r harness.Request) call {
	return func() harness.Response {
		return s.pods[pod].Send(fmt.Sprintf("%s:%d", s.addresses[service], port), r, nil)
	}
}

// plain calls a pod's own port from outside the mesh, without TLS.
func (s *shop) plain(pod string, port int, r harness.Request) call {
	return func() harness.Response { return s.node.Send(fmt.Sprintf("%s:%d", s.pods[pod].address, port), r, nil) }
}

// outside calls the gateway's HTTPS port.
func (s *shop) outside(r harness.Request) call { return s.outsideTo("orders.example.com", r) }

func (s *shop) outsideTo(host string, r harness.Request) call {
	r.Host = host
	return func() harness.Response {
		return s.node.Send(net.JoinHostPort(s.pods["istio-ingressgateway"].address, "8443"), r, s.lab.TLS(r.As))
	}
}

func orderWith(headers ...string) harness.Request {
	return harness.Request{Path: orderPath, Headers: headers}
}

// gets waits for an answer, and for it to last: proxies take a change in steps.
func (c call) gets(answer types.GomegaMatcher) {
	GinkgoHelper()
	Eventually(c).WithPolling(100 * time.Millisecond).MustPassRepeatedly(3).Should(answer)
}

// logs waits for keyway to give a reason for the call.
func (s *shop) logs(c call, reason string) {
	GinkgoHelper()
	before := len(s.pods["keyway"].keyway.Log())
	Eventually(func() string { c(); return s.pods["keyway"].keyway.Log()[before:] }).WithPolling(100 * time.Millisecond).
		Should(ContainSubstring(`"reason":%q`, reason))
}

func refusedByProxy(status int, body string) types.GomegaMatcher {
	return And(HaveField("Status", status), HaveField("Upstream", BeNil()), HaveField("Body", HavePrefix(body)))
}

var (
	arriveForged  = func() types.GomegaMatcher { return beAllowedWith("X-User-Id", "root", "X-Roles", "admin") }
	asBilling     = func() types.GomegaMatcher { return beAllowedWith("X-User-Id", "billing", "X-Roles", "reader") }
	asAlex        = func() types.GomegaMatcher { return beAllowedWith("X-User-Id", "alex", "X-Roles", "member,reader") }
	deniedByIstio = func() types.GomegaMatcher { return refusedByProxy(http.StatusForbidden, "RBAC: access denied") }
	unanswered    = func() types.GomegaMatcher {
		return And(HaveField("Status", http.StatusServiceUnavailable), HaveField("Body", BeEmpty()))
	}
	cutOff = func() types.GomegaMatcher { return And(HaveField("Status", 0), HaveField("Err", HaveOccurred())) }
)

// forgedXFCC is an element that nothing tells from one that Envoy wrote.
var forgedXFCC = "X-Forwarded-Client-Cert: Hash=" + strings.Repeat("ab", 32) + `;Subject="";URI=` + billingID

const tcpRoute = `
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: {name: tcp, namespace: istio-system}
spec: {selector: {istio: ingressgateway}, servers: [{port: {number: 31400, name: tcp, protocol: TCP}, hosts: ["*"]}]}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: tcp, namespace: shop}
spec: {hosts: ["*"], gateways: [istio-system/tcp], tcp: [{route: [{destination: {host: orders, port: {number: 8080}}}]}]}
`

const exceptTCPPort = `spec: {rules: [{to: [{operation: {notPorts: ["31400"]}}]}]}`

var _ = Describe("a real Istio mesh", Label("istio"), Ordered, ContinueOnFailure, func() {
	s := &shop{}
	BeforeAll(func() { *s = *newShop() })

	Describe("with the shipped files", func() { describeRecipes(s) })
	Describe("with a mistake that keyway mesh check names", func() { describeFindings(s) })
})
