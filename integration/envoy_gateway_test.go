//go:build istio

package integration_test

import (
	"net/http"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

// staticEnvoy turns what egctl prints into a bootstrap: endpoints, routes and
// secrets are written where Envoy Gateway would have sent them over xDS.
func staticEnvoy(lab *harness.Lab, printed string) kubeTree {
	dump := kubeTree{}
	for _, section := range parseTrees(printed)[0].list("xds.shop/edge.configs") {
		dump = mergeTrees(dump, section)
	}
	untyped := parseTree(`{"@type": null}`)
	var clusters, secrets []kubeTree
	for _, entry := range dump.list("dynamicActiveClusters") {
		for _, endpoints := range dump.list("dynamicEndpointConfigs") {
			if endpoints.text("endpointConfig.clusterName") == entry.text("cluster.edsClusterConfig.serviceName") {
				clusters = append(clusters, mergeTrees(entry.sub("cluster"),
					kubeTree{"@type": nil, "edsClusterConfig": nil, "type": "STATIC", "loadAssignment": mergeTrees(endpoints.sub("endpointConfig"), untyped)}))
			}
		}
	}
	listeners := dump.list("dynamicListeners")
	listener := mergeTrees(listeners[len(listeners)-1].sub("activeState.listener"), untyped)
	chain := listener.list("filterChains")[0]
	manager := chain.list("filters")[0].sub("typedConfig")
	delete(manager, "rds")
	manager["routeConfig"] = mergeTrees(dump.list("dynamicRouteConfigs")[0].sub("routeConfig"), untyped)

	var localise func(node any)
	localise = func(node any) {
		items, _ := node.([]any)
		for _, item := range items {
			localise(item)
		}
		t := asTree(node)
		if t["sdsConfig"] != nil {
			delete(t, "sdsConfig")
			secret := parseTree(`validation_context: {trusted_ca: {filename: %q}}`, lab.Path("ca.pem"))
			if strings.Contains(t.text("name"), "edge-tls") {
				secret = parseTree(`tls_certificate: {certificate_chain: {filename: %q}, private_key: {filename: %q}}`, lab.Path("server.pem"), lab.Path("server.key"))
			}
			secrets = append(secrets, mergeTrees(secret, t))
		}
		for _, child := range t {
			localise(child)
		}
	}
	localise(chain["transportSocket"])
	return kubeTree{"static_resources": kubeTree{"listeners": []kubeTree{listener}, "clusters": clusters, "secrets": secrets}}
}

var _ = Describe("real Envoy Gateway's translation of the shipped policies", Label("istio"), func() {
	It("names the caller to keyway, and fails closed unless told otherwise", func() {
		lab := harness.New(GinkgoT())
		host := lab.Namespace("host")
		host.Backend(8080, false)
		chart := kubeState{}.with(lab.Output(helmTemplate(example("envoy-gateway.yaml")...)))
		keyway := &meshPod{Namespace: host, lab: lab, object: mergeTrees(chart["Deployment keyway/keyway"].sub("spec.template"), parseTree(`metadata: {name: keyway, namespace: keyway}`))}
		keyway.runKeyway(chart)
		keyway.awaitReady()

		shipped := kubeState{}.with(lab.Read(lab.Source("integration/testdata/istio/envoy-gateway.yaml")), shippedText("envoy-gateway/policies.yaml"),
			secretOf(lab, "shop", "edge-tls", map[string]string{"tls.crt": "server.pem", "tls.key": "server.key"}),
			secretOf(lab, "shop", "client-ca", map[string]string{"ca.crt": "ca.pem"})).patched("Secret shop/edge-tls", "type: kubernetes.io/tls")
		var envoy *harness.Process
		deploy := func(state kubeState) []meshFinding {
			text := ""
			for _, object := range state {
				text += "---\n" + object.json() + "\n"
			}
			translate := host.Command(lab.Tool("egctl"), "x", "translate", "--from", "gateway-api", "--to", "xds", "-o", "json", "-f", lab.Write("cluster.yaml", text))
			bootstrap := lab.Write("envoy.json", staticEnvoy(lab, lab.Output(translate)).json())
			if envoy != nil {
				envoy.Kill()
			}
			envoy = lab.Start("envoy", host.Command(lab.Tool("envoy"), "-c", bootstrap, "--disable-hot-restart", "--concurrency", "1"))
			envoy.Await("start", func() bool { return strings.Contains(envoy.Log(), "starting main dispatch loop") })
			return meshFindings(lab, "cluster.yaml", "-c", keyway.path("etc/keyway/keyway.yaml"))
		}
		send := func(r harness.Request) call {
			r.Host = "localhost"
			return func() harness.Response { return host.Send("127.0.0.1:30443", r, lab.TLS(r.As)) }
		}
		alex := lab.User("alex")
		forging := send(exampleOrder(alex, append(forgedAdmin, forgedXFCC)...))

		Expect(deploy(shipped)).To(BeEmpty())
		forging.gets(asAlex())
		send(exampleOrder(lab.User("casey"))).gets(beDenied(http.StatusUnauthorized))
		send(exampleOrder(alex, "X_Roles: admin")).gets(refusedByProxy(http.StatusBadRequest, ""))
		send(exampleOrder(nil)).gets(cutOff())
		keyway.keyway.Kill()
		forging.gets(unanswered())

		Expect(deploy(shipped.patched("SecurityPolicy shop/keyway-orders", `spec: {extAuth: {failOpen: true}}`))).To(ConsistOf(HaveField("Code", "provider_fails_open")))
		forging.gets(arriveForged())
	})
})
