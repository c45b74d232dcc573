//go:build istio

package integration_test

import (
	"net/http"
	"syscall"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

func describeRecipes(s *shop) {
	It("decides at a sidecar, on every port, and fails closed", func() {
		s.become(s.recipe("sidecar"))
		billing := s.from("billing", 8080, orderWith("X-User-Id: root", "X_Roles: admin"))
		billing.gets(And(asBilling(), HaveField("Upstream", Not(HaveKey("X_roles")))))
		s.from("billing", 8080, harness.Request{Method: http.MethodPost, Path: "/v1/shop/orders"}).gets(beDenied(http.StatusForbidden))
		s.from("billing", 8080, harness.Request{Path: "/v1/shop//orders/7"}).gets(beDenied(http.StatusBadRequest))
		s.from("guest", 8080, orderWith(forgedAdmin...)).gets(beDenied(http.StatusUnauthorized))
		s.from("guest", 9090, orderWith(forgedAdmin...)).gets(beDenied(http.StatusUnauthorized))
		s.from("guest", 8080, orderWith(forgedXFCC)).gets(And(HaveField("Status", BeElementOf(400, 401)), HaveField("Upstream", BeNil())))
		s.plain("orders", 8080, orderWith()).gets(cutOff())
		Expect(s.findings()).To(BeEmpty())

		By("guarding keyway's own ports")
		s.plain("keyway", 9191, harness.Request{}).gets(cutOff())
		s.between("guest", "Service keyway/keyway", 9191, harness.Request{}).gets(deniedByIstio())
		s.plain("keyway", 9193, harness.Request{Path: "/readyz"}).gets(HaveField("Status", http.StatusOK))

		By("answering 503 while keyway is frozen or gone")
		s.pods["keyway"].keyway.Signal(syscall.SIGSTOP)
		Eventually(billing).Should(unanswered())
		s.pods["keyway"].keyway.Kill()
		billing.gets(unanswered())
	})

	It("covers a pod whose Service has another port, also by the chart's istio.protect", func() {
		moved := `spec: {ports: [{name: http, port: 80, targetPort: 8080}]}`
		s.become(s.recipe("sidecar").patched(ordersService, moved))
		s.from("guest", 80, orderWith(forgedAdmin...)).gets(beDenied(http.StatusUnauthorized))

		s.become(s.bare.with(s.chart("istio-sidecar.yaml")).patched(ordersService, moved))
		s.from("guest", 80, orderWith(forgedAdmin...)).gets(arriveForged())
		s.plain("orders", 8080, orderWith(forgedAdmin...)).gets(arriveForged())
		s.become(s.bare.with(s.chart("istio-sidecar.yaml", codeBlocks("docs/guides/istio.md", "Writing your own policies", "yaml")[0])).patched(ordersService, moved))
		s.from("guest", 80, orderWith(forgedAdmin...)).gets(beDenied(http.StatusUnauthorized))
		s.plain("orders", 8080, orderWith()).gets(cutOff())
		Expect(s.findings()).To(BeEmpty())
	})

	It("blocks nothing in shadow mode, and still guards the workloads that are not in it", func() {
		services := parseTrees(sidecarService("shadow: true"))[0].list("config.services")
		enforced := mergeTrees(services[0], parseTree(`{name: guest, shadow: false, destinations: ["spiffe://cluster.local/ns/guests/sa/billing"]}`))
		s.become(s.bare.with(s.chart("istio-sidecar.yaml", kubeTree{"config": kubeTree{"services": append(services, enforced)}}.json(), `istio: {protect: [
  {name: orders, namespace: shop, matchLabels: {app: orders}}, {name: guest, namespace: guests, matchLabels: {app: billing}}]}`)).
			patched(ordersService, `spec: {ports: [{name: http, port: 8080}, {name: tcp, port: 9090}]}`))
		unnamed := And(beAllowedWith("X-Identity-Status", "Invalid"), HaveField("Upstream", Not(HaveKey("X-Roles"))))
		s.plain("orders", 8080, orderWith(forgedAdmin...)).gets(unnamed)
		s.from("guest", 8080, orderWith(forgedAdmin...)).gets(unnamed)
		s.from("billing", 8080, orderWith()).gets(asBilling())
		s.logs(s.from("guest", 9090, orderWith()), "not_http")
		s.from("guest", 9090, orderWith()).gets(beAllowedWith())
		s.plain("guest", 8080, harness.Request{Host: "orders.shop", Path: orderPath}).gets(beDenied(http.StatusForbidden))
	})

	It("decides at the ingress gateway", func() {
		s.become(s.recipe("gateway"))
		s.outside(exampleOrder(s.alex, append(forgedAdmin, forgedXFCC)...)).gets(asAlex())
		s.outside(exampleOrder(s.lab.User("casey"))).gets(beDenied(http.StatusUnauthorized))
		s.outside(exampleOrder(nil)).gets(cutOff())
		s.from("billing", 8080, orderWith(forgedAdmin...)).gets(deniedByIstio())
		s.plain("orders", 8080, orderWith(forgedAdmin...)).gets(deniedByIstio())
		Expect(s.findings()).To(BeEmpty())

		s.pods["keyway"].keyway.Kill()
		s.outside(exampleOrder(s.alex)).gets(unanswered())
	})

	It("decides at both, and believes nothing that an outsider sends through the gateway as TCP", func() {
		s.become(s.recipe("gateway-sidecar"))
		alex := s.outside(exampleOrder(s.alex, append(forgedAdmin, "X-Keyway-Assertion: forged")...))
		alex.gets(asAlex())
		s.outside(exampleOrder(s.lab.User("casey"))).gets(beDenied(http.StatusUnauthorized))
		s.from("billing", 8080, orderWith()).gets(asBilling())
		Expect(s.findings()).To(BeEmpty())

		By("taking an assertion from no other peer")
		stolen := "X-Keyway-Assertion: " + alex().Upstream.Get("X-Keyway-Assertion")
		s.from("guest", 8080, orderWith(stolen)).gets(beDenied(http.StatusUnauthorized))
		s.from("billing", 8080, orderWith(stolen)).gets(asBilling())

		s.become(s.recipe("gateway-sidecar").with(tcpRoute).patched(gatewayPolicy, exceptTCPPort))
		for _, header := range []string{forgedXFCC, "X-Keyway-Assertion: forged", "X-User-Id: alex"} {
			s.plain("istio-ingressgateway", 31400, orderWith(header)).gets(beDenied(http.StatusUnauthorized))
		}
		Expect(s.findings()).To(BeEmpty())
	})

	It("binds a token to a workload's certificate, until the mesh rotates it", func() {
		state := s.recipe("sidecar", codeBlocks("docs/guides/istio.md", "Tokens at a sidecar", "yaml")[0], `{replicaCount: 1, config: {store: {url: null}}}`).
			with(secretOf(s.lab, "keyway", "keyway-tokens", map[string]string{"signing.key": "signer.key"}))
		s.become(state)
		ask := harness.Request{Method: http.MethodPost, Path: "/v3/OS-OAUTH2/token", Body: "grant_type=client_credentials&client_id=billing&scope=project:shop",
			Headers: []string{"Content-Type: application/x-www-form-urlencoded"}}
		bearer := func() string {
			var response harness.Response
			Eventually(func() int {
				response = s.between("billing", "Service keyway/keyway", 5000, ask)()
				return response.Status
			}).Should(Equal(http.StatusOK))
			return "Authorization: Bearer " + decodeJSON[map[string]any](response.Body)["access_token"].(string)
		}
		token := bearer()
		s.from("billing", 8080, orderWith(token)).gets(asBilling())
		s.from("guest", 8080, orderWith(token)).gets(beDenied(http.StatusUnauthorized))

		By("giving none for a claimed certificate")
		forged := ask
		forged.Headers = append([]string{forgedXFCC}, ask.Headers...)
		s.plain("keyway", 5000, forged).gets(HaveField("Status", http.StatusUnauthorized))
		s.between("guest", "Service keyway/keyway", 5000, forged).gets(HaveField("Status", http.StatusUnauthorized))

		By("rotating every ten seconds, on connections that are not reused")
		s.become(state.patched("Deployment shop/billing", `spec: {template: {metadata: {annotations: {proxy.istio.io/config:
  '{proxyMetadata: {SECRET_TTL: 200s, SECRET_GRACE_PERIOD_RATIO: "0.95", SECRET_GRACE_PERIOD_RATIO_JITTER: "0"}}'}}}}`).with(`
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: new-connections, namespace: shop}
spec: {host: "*.svc.cluster.local", trafficPolicy: {connectionPool: {http: {maxRequestsPerConnection: 1}}}}`))
		withNewToken := func() harness.Response { token = bearer(); return s.from("billing", 8080, orderWith(token))() }
		Eventually(withNewToken).Should(asBilling())
		s.from("billing", 8080, orderWith(token)).gets(beDenied(http.StatusUnauthorized))
		s.from("billing", 8080, orderWith()).gets(asBilling())
		Eventually(withNewToken).Should(asBilling())
	})
}
