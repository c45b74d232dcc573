//go:build istio

package integration_test

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// nodeAddress is that of the bridge, in a namespace without an uplink. Pods follow it, and Services are in 10.77.1.0/24.
const nodeAddress = "10.77.0.1"

// istioCluster is real istiod, and pods with Istio's real agent and iptables rules.
// It does the work of Kubernetes' controllers, of injection and of the kubelet.
type istioCluster struct {
	lab       *harness.Lab
	node      *harness.Namespace
	pods      map[string]*meshPod // by the name of their Deployment
	addresses map[string]string   // by the id of their Service
	started   int
	live      kubeState
}

func newIstioCluster(lab *harness.Lab, env ...string) *istioCluster {
	c := &istioCluster{lab: lab, node: lab.Namespace("node"), pods: map[string]*meshPod{}, addresses: map[string]string{}}
	c.node.IP("link add br0 address 02:00:00:00:00:01 type bridge", "address add "+nodeAddress+"/24 dev br0", "link set br0 up")
	command := c.node.Command(lab.Tool("istio/istiod"), nodeAddress+":15012")
	command.Env = slices.Concat(command.Env, env, []string{
		"POD_NAME=istiod", noCloud, "INJECT_ENABLED=false", "VALIDATION_WEBHOOK_CONFIG_NAME=",
		"PILOT_ENABLE_GATEWAY_API_DEPLOYMENT_CONTROLLER=false", "PILOT_ENABLE_GATEWAY_API_STATUS=false",
		// Only Istio's build of Envoy has these filters.
		"PILOT_ENABLE_METADATA_EXCHANGE=false", "PILOT_ENABLE_ALPN_FILTER=false",
	})
	lab.Start("istiod", command).Await("start", func() bool { return c.control(harness.Request{Path: "/root"}).Status == http.StatusOK })
	return c
}

// noCloud keeps Istio's programs from asking metadata servers which cloud they are in.
const noCloud = "CLOUD_PLATFORM=none"

func (c *istioCluster) control(r harness.Request) harness.Response {
	return c.node.Send("127.0.0.1:30000", r, nil)
}

var watchedKinds = []string{"Namespace", "ConfigMap", "Secret", "Pod", "Service", "EndpointSlice",
	"AuthorizationPolicy", "PeerAuthentication", "Gateway", "VirtualService", "DestinationRule", "Sidecar"}

func (c *istioCluster) tell(verb string, object kubeTree) {
	GinkgoHelper()
	if slices.Contains(watchedKinds, object.text("kind")) {
		response := c.control(harness.Request{Method: http.MethodPost, Path: "/" + verb, Body: object.json()})
		Expect(response.Status).To(Equal(http.StatusOK), "%s %s: %s %v", verb, object.id(), response.Body, response.Err)
	}
}

// become changes the cluster to a state. Its proxies follow in their own time.
func (c *istioCluster) become(wanted kubeState) {
	GinkgoHelper()
	next := wanted.with()
	for _, operator := range wanted.ofKind("IstioOperator") {
		mesh := mergeTrees(operator.sub("spec.meshConfig"), parseTree(`{defaultProviders: {metrics: []}, accessLogFile: /dev/stdout}`))
		next = next.without(operator.id()).with(parseTree(`{apiVersion: v1, kind: ConfigMap, metadata: {name: istio, namespace: istio-system}, data: {mesh: %q}}`, mesh.json()).json())
	}
	c.schedule(next)
	for _, pod := range c.pods {
		next[pod.object.id()] = pod.object
	}
	for _, service := range wanted.ofKind("Service") {
		if c.addresses[service.id()] == "" {
			c.addresses[service.id()] = fmt.Sprintf("10.77.1.%d", len(c.addresses)+1)
		}
		var ports []kubeTree // with the API server's defaults
		for _, port := range service.list("spec.ports") {
			ports = append(ports, mergeTrees(kubeTree{"protocol": "TCP", "targetPort": port["port"]}, port))
		}
		address := c.addresses[service.id()]
		next = next.with(c.endpoints(service).json()).
			patched(service.id(), kubeTree{"spec": kubeTree{"type": "ClusterIP", "clusterIP": address, "clusterIPs": []string{address}, "ports": ports}}.json())
	}
	for _, kind := range watchedKinds {
		for _, object := range next.ofKind(kind) {
			if c.live[object.id()].json() != object.json() {
				c.tell("apply", object)
			}
		}
	}
	for id, object := range c.live {
		if next[id] == nil {
			c.tell("delete", object)
		}
	}
	c.live = next
	for _, pod := range c.pods {
		pod.run(c)
	}
	for _, pod := range c.pods {
		pod.awaitReady()
	}
}

func (c *istioCluster) endpoints(service kubeTree) kubeTree {
	namespace, name := service.text("metadata.namespace"), service.text("metadata.name")
	var ports, endpoints []kubeTree
	for _, pod := range c.pods {
		labels := pod.object.sub("metadata.labels")
		if pod.object.text("metadata.namespace") != namespace || mergeTrees(labels, service.sub("spec.selector")).json() != labels.json() {
			continue
		}
		endpoints = append(endpoints, parseTree(`{addresses: [%s], conditions: {ready: true}, targetRef: {kind: Pod, name: %s, namespace: %s}}`,
			pod.address, pod.object.text("metadata.name"), namespace))
		for _, port := range service.list("spec.ports") {
			number := cmp.Or(port["targetPort"], port["port"])
			for _, declared := range pod.container().list("ports") {
				if declared["name"] == number {
					number = declared["containerPort"]
				}
			}
			ports = append(ports, kubeTree{"name": port["name"], "port": number, "protocol": "TCP", "appProtocol": port["appProtocol"]})
		}
	}
	return mergeTrees(parseTree(`{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, addressType: IPv4,
  metadata: {name: %s, namespace: %s, labels: {kubernetes.io/service-name: %[1]s}}}`, name, namespace), kubeTree{"ports": ports, "endpoints": endpoints})
}

type meshFinding struct{ Code, Effect, Object, Message, Fix string }

// findings runs `keyway mesh check` on a List of all that is in the cluster, with the configuration that keyway runs on.
func (c *istioCluster) findings() []meshFinding {
	GinkgoHelper()
	var items []kubeTree
	for _, id := range slices.Sorted(maps.Keys(c.live)) {
		items = append(items, c.live[id])
	}
	list := c.lab.Write("cluster.yaml", string(devca.Must(yaml.Marshal(kubeTree{"apiVersion": "v1", "kind": "List", "items": items}))))
	return meshFindings(c.lab, list, "-c", c.pods["keyway"].path("etc/keyway/keyway.yaml"))
}

func meshFindings(lab *harness.Lab, arguments ...string) []meshFinding {
	GinkgoHelper()
	result := lab.Run(append([]string{"mesh", "check", "--json"}, arguments...)...)
	Expect(result.Stderr).To(BeEmpty())
	findings := decodeJSON[struct{ Findings []meshFinding }](result.Stdout).Findings
	Expect(result.Code).To(Equal(min(len(findings), 1)))
	return findings
}
