package mesh_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/mesh"
)

func TestMesh(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "mesh")
}

const live, shipped = "testdata/live.yaml", "../../manifests/istio/"

// object writes one from "Kind namespace/name", further metadata after that, and its spec.
func object(id, spec string) string {
	words := strings.SplitN(id+" ", " ", 3)
	kind, group := words[0], "v1"
	namespace, name, _ := strings.Cut(words[1], "/")
	switch kind {
	case "AuthorizationPolicy", "PeerAuthentication":
		group = "security.istio.io/v1"
	case "Gateway", "VirtualService", "Sidecar":
		group = "networking.istio.io/v1"
	case "APIGateway":
		kind, group = "Gateway", "gateway.networking.k8s.io/v1"
	}
	return fmt.Sprintf("---\n{apiVersion: %s, kind: %s, metadata: {namespace: %s, name: %s, %s}, spec: {%s}}\n", group, kind, namespace, name, words[2], spec)
}

func custom(id, rest string) string {
	return object("AuthorizationPolicy "+id, "action: CUSTOM, provider: {name: keyway}, "+rest)
}

func rules(list string) string {
	return custom("shop/check", "selector: {matchLabels: {app: orders}}, rules: "+list)
}

// check takes paths, texts of objects, and perhaps a configuration, which starts with "services:".
func check(inputs ...string) mesh.Report {
	GinkgoHelper()
	var (
		input   mesh.Input
		options mesh.Options
	)
	for _, text := range inputs {
		switch {
		case strings.HasPrefix(text, "services:"):
			path := filepath.Join(GinkgoT().TempDir(), "keyway.yaml")
			Expect(os.WriteFile(path, []byte(text), 0o600)).To(Succeed())
			var err error
			options.Config, err = config.Load(path)
			Expect(err).NotTo(HaveOccurred())
		case strings.Contains(text, "\n"):
			Expect(input.Read("more.yaml", []byte(text))).To(Succeed())
		default:
			Expect(input.ReadPath(text)).To(Succeed())
		}
	}
	report, err := mesh.Check(&input, options)
	Expect(err).NotTo(HaveOccurred())
	return report
}

func codes(report mesh.Report) string {
	var found []string
	for _, finding := range report.Findings {
		found = append(found, finding.Code)
	}
	return strings.Join(found, " ")
}

func finding(base ...string) func(string, ...string) {
	return func(want string, more ...string) {
		report := check(append(base[:len(base):len(base)], more...)...)
		Expect(codes(report)).To(Equal(want), "%+v", report)
	}
}

const ordersService = `services: [{name: orders, destinations: ["spiffe://cluster.local/ns/shop/sa/orders"]`

var _ = DescribeTable("at a sidecar", finding(live),
	Entry("a sound cluster", "", ordersService+"}]"),
	Entry("an empty rule", "", rules("[{}]")),
	Entry("no rules", "port_not_covered", rules("[]")),
	Entry("the Service's port, once for all replicas", "service_port_listed", rules(`[{to: [{operation: {ports: [80]}}]}]`)),
	Entry("the Service's port, open to another trust domain", "service_port_listed", rules(`[{to: [{operation: {ports: [80]}}]}]`),
		object("AuthorizationPolicy shop/only", `rules: [{from: [{source: {principals: [prod.example/ns/web/sa/frontend]}}]}]`)),
	Entry("the Service's port, open to a suffix", "service_port_listed", rules(`[{to: [{operation: {ports: [80]}}]}]`),
		object("AuthorizationPolicy shop/only", `rules: [{from: [{source: {principals: ["*frontend"]}}]}]`)),
	Entry("the Service's port in a condition", "service_port_listed", rules(`[{when: [{key: destination.port, values: ["80"]}]}]`)),
	Entry("the pod's port left out", "port_not_covered", rules(`[{to: [{operation: {notPorts: ["8080"]}}]}]`)),
	Entry("a port that only a second Service declares", "port_not_covered", object("Service shop/admin", "selector: {app: orders}, ports: [{port: 9000}]")),
	Entry("that port for TCP", "", object("Service shop/admin", "selector: {app: orders}, ports: [{port: 9000, name: http, appProtocol: tcp}]")),
	Entry("that port closed by an ALLOW policy", "", object("Service shop/admin", "selector: {app: orders}, ports: [{port: 9000}]"),
		object("AuthorizationPolicy shop/only", `rules: [{to: [{operation: {ports: ["8080"]}}]}]`)),
	Entry("that port closed for some paths", "port_not_covered", object("Service shop/admin", "selector: {app: orders}, ports: [{port: 9000}]"),
		object("AuthorizationPolicy shop/not", `action: DENY, rules: [{to: [{operation: {paths: [/admin]}}]}]`)),
	Entry("notPaths", "partial_rule", rules(`[{to: [{operation: {notPaths: [/healthz]}}]}]`)),
	Entry("methods", "partial_rule", rules(`[{to: [{operation: {ports: ["8080"], methods: [GET]}}]}]`)),
	Entry("a header", "partial_rule", rules(`[{when: [{key: "request.headers[x]", values: [y]}]}]`)),
	Entry("a source", "partial_rule", rules(`[{from: [{source: {notIpBlocks: [10.0.0.0/8]}}]}]`)),
	Entry("a server name, which a caller chooses", "partial_rule", rules(`[{when: [{key: connection.sni, notValues: [a]}]}]`)),
	Entry("any path", "", rules(`[{to: [{operation: {paths: ["*"]}}]}]`)),
	Entry("paths beside a whole rule", "", rules(`[{to: [{operation: {paths: [/a]}}]}, {}]`)),
	Entry("a dry run", "port_not_covered", custom(`shop/check annotations: {istio.io/dry-run: "true"}`, "rules: [{}]")),
	Entry("a policy for the whole mesh", "selector_matches_keyway", custom("istio-system/all", "rules: [{}]")),
	Entry("a policy for the store", "selector_matches_keyway tcp_port_checked", "services: [{name: a}]\nstore: {url: 'redis://cache:6379'}",
		custom("keyway/cache", "selector: {matchLabels: {app: cache}}, rules: [{}]"), object("Service keyway/cache", "selector: {app: cache}, ports: [{name: redis, port: 6379}]")),
	Entry("a policy in the wrong namespace", "selector_matches_nothing", custom("default/check", "selector: {matchLabels: {app: orders}}, rules: [{}]")),
	Entry("a misspelt provider", "provider_missing", strings.Replace(rules("[{}]"), "keyway", "keywya", 1)),
	Entry("another provider in keyway's place", "workload_not_checked", strings.Replace(rules("[{}]"), "keyway", "login", 1), ordersService+"}]"),
	Entry("a namespace that overrides the mesh's mode", "permissive_mtls", object("PeerAuthentication shop/default", "mtls: {mode: PERMISSIVE}")),
	Entry("that in shadow mode", "", object("PeerAuthentication shop/default", "mtls: {mode: PERMISSIVE}"), ordersService+", shadow: true}]"),
	Entry("a port that overrides it", "permissive_mtls", object("PeerAuthentication shop/orders", "selector: {matchLabels: {app: orders}}, portLevelMtls: {8080: {mode: DISABLE}}")),
	Entry("a mode that is inherited", "", object("PeerAuthentication shop/default", "mtls: {mode: UNSET}")),
	Entry("a younger rival, which Istio ignores", "", object("PeerAuthentication istio-system/a", "mtls: {mode: DISABLE}")),
	Entry("a Sidecar that hides keyway", "sidecar_hides_keyway", object("Sidecar shop/default", `egress: [{hosts: ["./*"]}]`)),
	Entry("one that a nearer one overrides", "", object("Sidecar istio-system/default", `egress: [{hosts: ["./*"]}]`),
		object("Sidecar shop/orders", `workloadSelector: {labels: {app: orders}}, egress: [{hosts: ["*/keyway.keyway.svc.cluster.local"]}]`)),
	Entry("a pod from before injection", "not_intercepted", object("Pod shop/old uid: a, labels: {app: orders}", "containers: [{name: app}]")),
	Entry("one service for everything", "", "services: [{name: orders}]"),
	Entry("services chosen by host", "destination_not_named", "services: [{name: orders, hosts: [orders.shop]}]"),
)

var (
	gatewayPods = object("Deployment istio-system/edge", "template: {metadata: {labels: {istio: ingressgateway}}, spec: {serviceAccountName: istio-ingressgateway-service-account}}") +
		object("Service istio-system/edge", "selector: {istio: ingressgateway}, ports: [{port: 443, targetPort: 8443}, {port: 80, targetPort: 8080}]")
	tcpRoute = object("Gateway shop/tcp", `selector: {istio: ingressgateway}, servers: [{port: {number: 31400, protocol: TCP}, hosts: ["*"]}]`) +
		object("VirtualService shop/tcp", `hosts: ["*"], gateways: [tcp], tcp: [{route: [{destination: {host: orders}}]}]`)
	apiGateway = object("APIGateway shop/edge", "gatewayClassName: istio, listeners: [{name: web, port: 443, protocol: HTTPS}, {name: raw, port: 9000, protocol: TCP}]")
	ordersPods = object("Deployment shop/orders", "template: {metadata: {labels: {app: orders}}}") + object("Service shop/orders", "selector: {app: orders}, ports: [{port: 8080}]")
)

const trusting = "}]\ncertificates: {trusted_proxies: [spiffe://cluster.local/ns/istio-system/sa/istio-ingressgateway-service-account]}"

var _ = DescribeTable("a TCP route to a sidecar", finding(live),
	Entry("from a listed gateway", "tcp_route_from_gateway", gatewayPods, tcpRoute, ordersService+trusting),
	Entry("from one whose pods were not given", "tcp_route_from_gateway", tcpRoute, ordersService+trusting),
	Entry("from one that is not listed", "", gatewayPods, tcpRoute, ordersService+"}]"),
	Entry("with no configuration to tell", "tcp_route_from_gateway", gatewayPods, tcpRoute),
	Entry("that matches another port", "", gatewayPods, strings.Replace(tcpRoute, "tcp: [{", "tcp: [{match: [{port: 1}], ", 1)),
	Entry("as TLS passthrough", "tcp_route_from_gateway", gatewayPods, strings.NewReplacer("TCP}", "TLS}, tls: {mode: PASSTHROUGH}", "tcp: [", "tls: [").Replace(tcpRoute)),
	Entry("by the Gateway API", "tcp_route_from_gateway", apiGateway, object("TCPRoute shop/raw", "parentRefs: [{name: edge}], rules: [{backendRefs: [{name: orders, port: 80}]}]")),
)

func only(source string) string {
	return object("AuthorizationPolicy shop/orders-only-from-gateway", "rules: [{from: [{source: {"+source+"}}]}]")
}

func gatewayRules(list string) string {
	return custom("istio-system/keyway-gateway", "selector: {matchLabels: {istio: ingressgateway}}, rules: "+list)
}

var _ = DescribeTable("at a gateway", finding(shipped+"gateway.yaml", gatewayPods, ordersPods),
	Entry("as shipped", ""),
	Entry("the Service's port", "service_port_listed", gatewayRules(`[{to: [{operation: {ports: ["443"]}}]}]`)),
	Entry("a plain port beside the listed one", "port_not_covered", gatewayRules(`[{to: [{operation: {ports: ["8443"]}}]}]`),
		object("Gateway shop/plain", `selector: {istio: ingressgateway}, servers: [{port: {number: 80, protocol: HTTP}, hosts: ["*"]}]`)),
	Entry("one that only redirects", "", gatewayRules(`[{to: [{operation: {ports: ["8443"]}}]}]`),
		object("Gateway shop/plain", `selector: {istio: ingressgateway}, servers: [{port: {number: 80, protocol: HTTP}, hosts: ["*"], tls: {httpsRedirect: true}}]`)),
	Entry("a server name left out that is not passed through", "partial_rule", gatewayRules(`[{when: [{key: connection.sni, notValues: [db.example.com]}]}]`),
		object("Gateway shop/all", `selector: {istio: ingressgateway}, servers: [{port: {number: 443, protocol: HTTPS}, hosts: ["*"], tls: {mode: SIMPLE}}]`)),
	Entry("the gateway by its service account", "", only("serviceAccounts: [istio-system/istio-ingressgateway-service-account]")),
	Entry("another pod with its service account", "reachable_round_gateway",
		object("Deployment istio-system/tool", "template: {metadata: {labels: {app: tool}}, spec: {serviceAccountName: istio-ingressgateway-service-account}}")),
	Entry("a second gateway with that account, which does not ask", "reachable_round_gateway",
		object("Deployment istio-system/inner", "template: {metadata: {labels: {istio: inner}}, spec: {serviceAccountName: istio-ingressgateway-service-account, containers: [{name: istio-proxy, args: [router]}]}}")),
	Entry("that account's name in another namespace", "",
		object("Deployment web/tool", "template: {metadata: {labels: {app: tool}}, spec: {serviceAccountName: istio-ingressgateway-service-account}}")),
	Entry("its whole namespace", "reachable_round_gateway", only("namespaces: [istio-system]")),
	Entry("any principal", "reachable_round_gateway", only(`principals: ["*"]`)),
	Entry("a second ALLOW policy", "reachable_round_gateway", object("AuthorizationPolicy shop/health", "rules: [{to: [{operation: {paths: [/healthz]}}]}]")),
	Entry("a DENY policy for all others", "", object("AuthorizationPolicy shop/orders-only-from-gateway",
		"action: DENY, rules: [{from: [{source: {notPrincipals: [cluster.local/ns/istio-system/sa/istio-ingressgateway-service-account]}}]}]")),
	Entry("a workload outside the mesh", "reachable_round_gateway", object("Namespace x/shop", "")),
	Entry("a public host", "", only(`principals: ["*"]`), "services: [{name: www, hosts: ['*.example.com'], routes: [{method: GET, path: /, public: true}]}]"),
	Entry("the Gateway API", "reachable_round_gateway", apiGateway, custom("shop/edge", "targetRefs: [{kind: Gateway, name: edge}], rules: [{}]"),
		object("HTTPRoute shop/web", "parentRefs: [{name: edge}], rules: [{backendRefs: [{name: cart, port: 80}]}]"), object("Service shop/cart", "selector: {app: cart}, ports: [{port: 80}]")),
)

var usingWaypoint = object("Service shop/orders labels: {istio.io/use-waypoint: waypoint}", "selector: {app: orders}, ports: [{port: 80, targetPort: 8080}]")

var _ = DescribeTable("at a waypoint", finding(shipped+"waypoint.yaml", ordersPods),
	Entry("as shipped", "", usingWaypoint),
	Entry("a Service without the label", "reachable_round_waypoint"),
	Entry("the label on its namespace", "", object("Namespace x/shop labels: {istio.io/use-waypoint: waypoint, istio.io/dataplane-mode: ambient}", "")),
	Entry("pods open to all", "reachable_round_waypoint", usingWaypoint, object("AuthorizationPolicy shop/all", "rules: [{}]")),
	Entry("a target that does not exist", "selector_matches_nothing", custom("shop/keyway-orders", "targetRefs: [{kind: Service, name: order}], rules: [{}]")),
	Entry("the pod's port", "service_port_listed", usingWaypoint, custom("shop/keyway-orders", `targetRefs: [{kind: Gateway, name: waypoint}], rules: [{to: [{operation: {ports: ["8080"]}}]}]`)),
)

var _ = Describe("input", func() {
	DescribeTable("of one shipped file has no finding, and says what it lacks", func(name string) {
		report := check(shipped+name, shipped+"mesh-config.yaml", shipped+"keyway-access.yaml")
		Expect(report.Findings).To(BeEmpty())
		Expect(report.NotGiven).To(And(ContainElements("Pod or Deployment", "Service"), Not(ContainElement("AuthorizationPolicy"))))
	}, Entry(nil, "sidecar.yaml"), Entry(nil, "gateway.yaml"), Entry(nil, "gateway-sidecar.yaml"), Entry(nil, "waypoint.yaml"))

	It("is judged by a Service where no pods are given, and by the policy alone where no Service is", func() {
		Expect(codes(check(shipped+"sidecar.yaml", usingWaypoint, custom("shop/keyway-orders", `rules: [{to: [{operation: {ports: ["80"]}}]}]`)))).To(Equal("service_port_listed"))
		Expect(codes(check(rules(`[{to: [{operation: {hosts: [a]}}]}]`)))).To(Equal("partial_rule permissive_mtls"))
	})

	It("may be a folder, with files of other kinds, or istiod's values, or JSON", func() {
		folder := GinkgoT().TempDir()
		for name, text := range map[string]string{
			"README.md": "{", "values.yaml": "replicas: 2", ".git/a.yaml": "{",
			"istio/values.yml": "meshConfig: {extensionProviders: [{name: keyway, envoyExtAuthzGrpc: {service: a.example.com, port: 1, failOpen: true}}]}",
			"pods.json":        `{"apiVersion": "v1", "kind": "PodList", "items": [{"metadata": {"name": "a"}}]}`,
		} {
			Expect(os.MkdirAll(filepath.Dir(filepath.Join(folder, name)), 0o700)).To(Succeed())
			Expect(os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600)).To(Succeed())
		}
		report := check(folder)
		Expect(report.Findings).To(ConsistOf(And(HaveField("Code", "provider_fails_open"), HaveField("Source", HaveSuffix("istio/values.yml:1")))))
		Expect(report.NotGiven).NotTo(ContainElement("Pod or Deployment"))
	})

	DescribeTable("is refused if it is", func(text, complaint string) {
		var input mesh.Input
		err := input.Read("a.yaml", []byte(text))
		if err == nil {
			_, err = mesh.Check(&input, mesh.Options{})
		}
		Expect(err).To(MatchError(And(HavePrefix("a.yaml"), ContainSubstring(complaint))))
	},
		Entry("empty", "", "no Kubernetes object"),
		Entry("keyway's configuration", "services: []", "with -c"),
		Entry("a template", "kind: Pod\n{{- if .Values.a }}\n", "helm template"),
		Entry("two outputs joined", "kind: List\nitems: []\nkind: List\nitems: []", "put a line of ---"),
		Entry("of the wrong shape", rules(`[{to: [{operation: {ports: "80"}}]}]`), "not of the type"),
	)
})

var _ = It("turns an accepted finding into a note, and no other", func() {
	report := check(rules(`[{to: [{operation: {hosts: [a]}}]}]`))
	Expect(report.Accept("partial_rule=shop/other")).To(Succeed())
	Expect(report.Accept("permissive_mtls=shop/check")).To(Succeed())
	Expect(codes(report)).To(Equal("partial_rule"))
	Expect(report.Notes).To(ContainElements(ContainSubstring("was not found"), HavePrefix("accepted permissive_mtls")))
	Expect(report.Accept("partial_rule")).To(MatchError(ContainSubstring("CODE=NAMESPACE/NAME")))
})
