//go:build deploy

package integration_test

import (
	"encoding/json"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
)

// manifests is what tools/kubernetes/kubecheck found in YAML that it accepted.
type manifests struct {
	Objects []kubeObject
	Series  []struct {
		Metric string
		Labels []string
	}
}

type kubeObject struct {
	Kind     string
	Metadata struct {
		Name, Namespace     string
		Labels, Annotations map[string]string
	}
	Spec json.RawMessage
	Data map[string]string
}

// crdFolders are the custom resource definitions that each project publishes beside its Go types.
var crdFolders = sync.OnceValue(func() []string {
	var folders []string
	for module, folder := range map[string]string{
		"istio.io/api":                  "kubernetes",
		"sigs.k8s.io/gateway-api":       "config/crd/standard",
		"github.com/envoyproxy/gateway": "charts/gateway-helm/charts/crds/crds/generated",
	} {
		download := exec.Command("go", "-C", suiteLab.Source("tools/kubernetes"), "mod", "download", "-json", module)
		folders = append(folders, filepath.Join(decodeJSON[struct{ Dir string }](suiteLab.Output(download)).Dir, folder))
	}
	return folders
})

func kubecheck(text string) *exec.Cmd {
	command := exec.Command(suiteLab.Tool("kubecheck"), crdFolders()...)
	command.Stdin = strings.NewReader(text)
	return command
}

func checkManifests(text string) manifests {
	GinkgoHelper()
	return decodeJSON[manifests](suiteLab.Output(kubecheck(text)))
}

// one returns the only object of a kind and name.
func (m manifests) one(kind, name string) kubeObject {
	GinkgoHelper()
	var found kubeObject
	Expect(m.Objects).To(ContainElement(And(HaveField("Kind", kind), HaveField("Metadata.Name", name)), &found))
	return found
}

func (m manifests) kinds() []string {
	var kinds []string
	for _, object := range m.Objects {
		kinds = append(kinds, object.Kind)
	}
	return kinds
}

// at returns the JSON at a path of keys and list positions in the object's spec, or "null".
func (o kubeObject) at(path ...any) string {
	node := decodeJSON[any](string(o.Spec))
	for _, step := range path {
		switch step := step.(type) {
		case string:
			fields, _ := node.(map[string]any)
			node = fields[step]
		case int:
			Expect(node).To(BeAssignableToTypeOf([]any{}), "at %v", path)
			node = node.([]any)[step]
		}
	}
	return string(devca.Must(json.Marshal(node)))
}

var _ = Describe("the Istio and Envoy Gateway manifests", Label("deploy"), func() {
	It("are all accepted by the types and definitions of their projects", func() {
		files := slices.Concat(
			devca.Must(filepath.Glob(suiteLab.Source("manifests/istio/*"))),
			devca.Must(filepath.Glob(suiteLab.Source("manifests/envoy-gateway/*"))))
		Expect(files).To(HaveLen(7))
		for _, file := range files {
			Expect(checkManifests(suiteLab.Read(file)).Objects).NotTo(BeEmpty(), file)
		}
	})

	DescribeTable("would not be accepted with a mistake", func(file, right, wrong, complaint string) {
		Expect(shippedText(file)).To(ContainSubstring(right))
		Expect(suiteLab.Exec(kubecheck(strings.Replace(shippedText(file), right, wrong, 1)))).
			To(And(HaveField("Code", 1), HaveField("Stderr", ContainSubstring(complaint))))
	},
		Entry("in the mesh configuration", "istio/mesh-config.yaml", "failOpen:", "failsOpen:", "failsOpen"),
		Entry("in an Istio field", "istio/sidecar.yaml", "rules:", "rule:", `"rule"`),
		Entry("in a Gateway API field", "istio/waypoint.yaml", "listeners:", "listener:", "spec.listener"),
		Entry("in an enumeration", "envoy-gateway/policies.yaml", "SanitizeSet", "SanitiseSet", "SanitiseSet"),
		Entry("in a rule across fields", "envoy-gateway/policies.yaml", "type: Value,", "type: ValueRef,", "Exactly one of value or valueRef"),
	)

	It("name a provider that fails closed within two seconds, at the chart's Service", func() {
		service := render().one("Service", "keyway")
		provider := checkManifests(shippedText("istio/mesh-config.yaml")).Objects[0]
		Expect(provider.at("meshConfig", "extensionProviders")).To(MatchJSON(`[{"name": "keyway", "envoyExtAuthzGrpc": {
			"service": "` + service.Metadata.Name + "." + service.Metadata.Namespace + `.svc.cluster.local",
			"port": ` + service.at("ports", 0, "port") + `, "timeout": "2s", "failOpen": false, "statusOnError": "503"}}]`))
		Expect(service.at("ports", 0, "appProtocol")).To(Equal(`"grpc"`))
	})

	DescribeTable("send keyway every request to one workload, on any port", func(file, name, target string) {
		Expect(checkManifests(shippedText(file)).one("AuthorizationPolicy", name).Spec).To(MatchJSON(`{` + target + `,
			"action": "CUSTOM", "provider": {"name": "keyway"}, "rules": [{}]}`))
	},
		Entry("at a gateway", "istio/gateway.yaml", "keyway-gateway", `"selector": {"matchLabels": {"istio": "ingressgateway"}}`),
		Entry("at a sidecar", "istio/sidecar.yaml", "keyway-orders", `"selector": {"matchLabels": {"app": "orders"}}`),
		Entry("at a waypoint", "istio/waypoint.yaml", "keyway-orders", `"targetRefs": [{"group": "", "kind": "Service", "name": "orders"}]`),
	)

	It("have each proxy verify the caller and tell keyway who it is", func() {
		Expect(checkManifests(shippedText("istio/gateway.yaml")).one("Gateway", "orders").at("servers", 0, "tls", "mode")).To(Equal(`"MUTUAL"`))
		Expect(checkManifests(shippedText("istio/waypoint.yaml")).one("Gateway", "waypoint").Metadata.Annotations).
			To(HaveKeyWithValue("ambient.istio.io/xfcc-include-client-identity", "true"))

		envoyGateway := checkManifests(shippedText("envoy-gateway/policies.yaml"))
		client := envoyGateway.one("ClientTrafficPolicy", "client-certificates")
		Expect(client.at("tls", "clientValidation", "mode")).To(Equal(`"RequireAndVerify"`))
		Expect(client.at("headers", "xForwardedClientCert")).To(MatchJSON(`{"mode": "SanitizeSet", "certDetailsToAdd": ["Cert"]}`))
		Expect(envoyGateway.one("SecurityPolicy", "keyway-orders").at("extAuth", "failOpen")).To(Equal("false"))
	})

	It("guard keyway's own port as the chart does", func() {
		static := checkManifests(shippedText("istio/keyway-access.yaml"))
		chart := render(append(example("istio-sidecar.yaml"), "--set", "proxyNamespaces={istio-system,shop}")...)
		for _, kind := range []string{"PeerAuthentication", "AuthorizationPolicy"} {
			Expect(static.one(kind, "keyway").Spec).To(MatchJSON(chart.one(kind, "keyway").Spec))
		}
	})
})

// render returns the chart's objects, which kubecheck has accepted.
func render(arguments ...string) manifests {
	GinkgoHelper()
	return checkManifests(suiteLab.Output(helmTemplate(arguments...)))
}
