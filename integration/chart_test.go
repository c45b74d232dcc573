//go:build deploy

package integration_test

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
)

// everything turns on each optional object and sets each value that passes through.
const everything = `
image: {repository: registry.example.com/keyway, tag: "1.0", pullSecrets: [{name: pull}]}
config:
  store: {url: "redis://redis.keyway:6379"}
  api:
    url: https://keyway.example.com
    tls: {cert_file: /tls/tls.crt, key_file: /tls/tls.key, client_ca_file: /tls/ca.crt}
    signing_key_files: [/tls/signing.key]
env: [{name: GOMAXPROCS, value: "2"}]
envFrom: [{secretRef: {name: keystone}}]
extraVolumes: [{name: tls, secret: {secretName: keyway-tls}}]
extraVolumeMounts: [{name: tls, mountPath: /tls}]
podLabels: {team: identity}
podAnnotations: {example.com/owner: identity}
nodeSelector: {pool: system}
tolerations: [{key: system, operator: Exists}]
affinity: {nodeAffinity: {preferredDuringSchedulingIgnoredDuringExecution: []}}
priorityClassName: high
podDisruptionBudget: {maxUnavailable: 25%}
autoscaling: {enabled: true}
networkPolicy: {extraIngress: [{from: [{podSelector: {matchLabels: {app: debug}}}]}]}
monitoring: {serviceMonitor: true, alerts: true, dashboard: true, labels: {release: prometheus}}
sync: {enabled: true}
istio:
  enabled: true
  dataplaneMode: ambient
  protect:
    - {name: orders, namespace: shop, matchLabels: {app: orders}, strictMTLS: true}
    - {name: edge, namespace: shop, matchLabels: {app: edge}, tcpPorts: [31400], passthroughHosts: ["*.db.example.com"]}
    - {name: ledger, namespace: bank, service: ledger, ports: [80, 8080]}
`

// pod stands in for the kubelet: it mounts the rendered ConfigMap as the
// kubelet does and runs the container's arguments, with paths moved into the
// Lab and ports onto loopback.
type pod struct {
	*harness.Keyway
	lab *harness.Lab
}

func (p pod) mount(chart manifests) {
	moved := strings.NewReplacer(":9191", p.GRPC, ":9193", p.Admin, "/var/lib/keyway", p.lab.Path("state"), "/etc/keyway-assertion", p.lab.Dir)
	version, volume := time.Now().Format("..2006_01_02_15_04_05.000000000"), p.lab.Path("etc")
	files := chart.one("ConfigMap", "keyway").Data
	for name, text := range files {
		p.lab.Write(filepath.Join("etc", version, name), moved.Replace(text))
	}
	previous, err := os.Readlink(filepath.Join(volume, "..data"))
	Expect(os.Symlink(version, filepath.Join(volume, "..data_tmp"))).To(Succeed())
	Expect(os.Rename(filepath.Join(volume, "..data_tmp"), filepath.Join(volume, "..data"))).To(Succeed())
	if err == nil {
		Expect(os.RemoveAll(filepath.Join(volume, previous))).To(Succeed())
		return
	}
	for name := range files {
		Expect(os.Symlink(filepath.Join("..data", name), filepath.Join(volume, name))).To(Succeed())
	}
}

func newPod(lab *harness.Lab, chart manifests) pod {
	p := pod{Keyway: lab.NewKeyway(""), lab: lab}
	p.ConfigFile = lab.Path("etc/keyway.yaml")
	p.mount(chart)
	return p
}

func (p pod) command(arguments string) *exec.Cmd {
	return exec.Command(p.lab.Binary(), decodeJSON[[]string](strings.ReplaceAll(arguments, "/etc/keyway", p.lab.Path("etc")))...)
}

func runPod(lab *harness.Lab, chart manifests) pod {
	p := newPod(lab, chart)
	container := func(path ...any) string {
		return chart.one("Deployment", "keyway").at(append([]any{"template", "spec", "containers", 0}, path...)...)
	}
	p.Process = lab.Start("pod", p.command(container("args")))
	for _, probe := range []string{"livenessProbe", "readinessProbe"} {
		Expect(container(probe, "httpGet", "port")).To(Equal(`"admin"`))
		path := decodeJSON[string](container(probe, "httpGet", "path"))
		p.Await("pass its "+probe, func() bool { return p.Get(path).Status == http.StatusOK })
	}
	return p
}

var _ = Describe("the Helm chart", Label("deploy"), func() {
	var lab *harness.Lab
	BeforeEach(func() { lab = harness.New(GinkgoT()) })

	It("passes helm lint", func() {
		lab.Output(helm("lint", "--strict", "manifests/helm"))
	})

	It("runs two unprivileged, read-only pods under a disruption budget by default", func() {
		chart := render()
		Expect(chart.kinds()).To(ConsistOf("ServiceAccount", "ConfigMap", "Deployment", "Service", "PodDisruptionBudget", "NetworkPolicy"))
		deployment := chart.one("Deployment", "keyway")
		Expect(deployment.at("replicas")).To(Equal("2"))
		Expect(deployment.at("template", "spec", "securityContext", "runAsNonRoot")).To(Equal("true"))
		Expect(deployment.at("template", "spec", "automountServiceAccountToken")).To(Equal("false"))
		Expect(deployment.at("template", "spec", "containers", 0, "securityContext")).To(MatchJSON(
			`{"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}}`))

		podLabels := deployment.at("template", "metadata", "labels")
		Expect(deployment.at("selector", "matchLabels")).To(MatchJSON(podLabels))
		Expect(chart.one("Service", "keyway").at("selector")).To(MatchJSON(podLabels))
		Expect(chart.one("PodDisruptionBudget", "keyway").at("selector", "matchLabels")).To(MatchJSON(podLabels))
		Expect(chart.one("NetworkPolicy", "keyway").at("podSelector", "matchLabels")).To(MatchJSON(podLabels))
	})

	It("renders every optional object", func() {
		chart := render(values(lab, everything)...)
		Expect(chart.kinds()).To(ContainElements("HorizontalPodAutoscaler", "ServiceMonitor", "PrometheusRule", "CronJob", "PeerAuthentication"))
		Expect(chart.one("Deployment", "keyway").at("replicas")).To(Equal("null"), "the autoscaler owns the count")
		Expect(chart.one("ServiceMonitor", "keyway").Metadata.Labels).To(HaveKeyWithValue("release", "prometheus"))
		Expect(chart.one("CronJob", "keyway").at("jobTemplate", "spec", "template", "metadata", "labels", "app.kubernetes.io/component")).
			To(Equal(`"sync"`), "the Service must not send checks to the job")
		Expect(chart.one("AuthorizationPolicy", "keyway-orders").Spec).
			To(MatchJSON(checkManifests(shippedText("istio/sidecar.yaml")).one("AuthorizationPolicy", "keyway-orders").Spec))
		Expect(chart.one("PeerAuthentication", "keyway-orders").Spec).
			To(MatchJSON(checkManifests(shippedText("istio/sidecar.yaml")).one("PeerAuthentication", "orders").Spec))
		Expect(chart.one("AuthorizationPolicy", "keyway-edge").at("rules")).To(MatchJSON(
			`[{"to": [{"operation": {"notPorts": ["31400"]}}], "when": [{"key": "connection.sni", "notValues": ["*.db.example.com"]}]}]`))
		Expect(chart.one("AuthorizationPolicy", "keyway-ledger").at("rules")).To(MatchJSON(`[{"to": [{"operation": {"ports": ["80", "8080"]}}]}]`))
		Expect(chart.one("AuthorizationPolicy", "keyway-ledger").at("targetRefs")).To(MatchJSON(`[{"group": "", "kind": "Service", "name": "ledger"}]`))
	})

	DescribeTable("keeps Go's heap under the memory limit", func(text, env string) {
		Expect(render(values(lab, text)...).one("Deployment", "keyway").at("template", "spec", "containers", 0, "env")).To(MatchJSON(env))
	},
		Entry("by default", "{}", `[{"name": "GOMEMLIMIT", "value": "460MiB"}]`),
		Entry("with a fraction, after other variables", "{resources: {limits: {memory: 1.5Gi}}, env: [{name: A, value: b}]}",
			`[{"name": "A", "value": "b"}, {"name": "GOMEMLIMIT", "value": "1382MiB"}]`),
		Entry("in decimal units", "resources: {limits: {memory: 1G}}", `[{"name": "GOMEMLIMIT", "value": "858MiB"}]`),
		Entry("in bytes", "resources: {limits: {memory: 1073741824}}", `[{"name": "GOMEMLIMIT", "value": "921MiB"}]`),
		Entry("unless the user has", "env: [{name: GOMEMLIMIT, value: 1GiB}]", `[{"name": "GOMEMLIMIT", "value": "1GiB"}]`),
		Entry("unless there is none", "resources: {limits: null}", `[]`),
	)

	It("opens no API port, and needs no private key, for pods that only check tokens", func() {
		chart := render(values(lab, `config: {store: {url: "redis://redis:6379"}, api: {url: "https://a", jwks_file: jwks.json}}`)...)
		Expect(chart.one("ConfigMap", "keyway").Data["keyway.yaml"]).To(And(ContainSubstring("jwks_file"), Not(ContainSubstring("5000"))))
		for _, kind := range []string{"Deployment", "Service", "NetworkPolicy"} {
			Expect(string(chart.one(kind, "keyway").Spec)).NotTo(MatchRegexp(`\b5000\b`), kind)
		}
	})

	It("admits checks only from the proxies' namespaces, and from nowhere if none is listed", func() {
		checks := render(values(lab, everything)...).one("NetworkPolicy", "keyway").at("ingress", 0)
		Expect(checks).To(MatchJSON(`{"ports": [{"port": 9191}], "from": [{"namespaceSelector": {"matchExpressions": [
			{"key": "kubernetes.io/metadata.name", "operator": "In", "values": ["istio-system", "envoy-gateway-system", "shop", "bank"]}]}}]}`))

		closed := render(values(lab, "{proxyNamespaces: [], networkPolicy: {monitoringNamespaces: []}, istio: {enabled: true}}")...)
		Expect(closed.one("NetworkPolicy", "keyway").at("ingress")).To(Equal("null"))
		Expect(closed.one("AuthorizationPolicy", "keyway").at("rules")).NotTo(ContainSubstring("9191"))
	})

	DescribeTable("refuses", func(text, complaint string) {
		Expect(lab.Exec(helmTemplate(values(lab, text)...))).To(And(HaveField("Code", 1), HaveField("Stderr", ContainSubstring(complaint))))
	},
		Entry("a misspelt key", "replicaCuont: 3", "replicaCuont"),
		Entry("a value of the wrong type", "networkPolicy: {enabled: 'no'}", "/networkPolicy/enabled"),
		Entry("a file that is not text", "files: {policy.yaml: {a: b}}", "/files/policy.yaml"),
		Entry("a memory limit in thousandths of a byte", "resources: {limits: {memory: 512m}}", "such as 512Mi"),
		Entry("a second keyway.yaml", "files: {keyway.yaml: x}", "the chart writes it"),
		Entry("an address that the Service would not know", "config: {listen: {grpc: ':1'}}", "the chart sets"),
		Entry("a sync without Redis", "sync: {enabled: true}", "needs config.store.url"),
		Entry("an API on several pods without Redis", "config: {api: {url: 'https://a'}}", "needs config.store.url"),
		Entry("an API whose key would die with its pod", "{replicaCount: 1, config: {api: {url: 'https://a'}}}", "needs signing_key_files"),
		Entry("assertions whose key would die with its pod", "config: {services: [{name: a, assertion: {}}]}", "config.assertions needs signing_key_files"),
		Entry("an autoscaler with its bounds crossed", "autoscaling: {enabled: true, minReplicas: 11}", "minReplicas is above"),
		Entry("policies that would not be made", "istio: {protect: [{name: a, namespace: b, service: c, ports: [80]}]}", "set istio.enabled"),
		Entry("TLS on a port that the mesh guards", "{istio: {enabled: true}, config: {listen: {tls: {cert_file: a, key_file: b}}}}", "every request would get 503"),
		Entry("ports both listed and left out", "istio: {enabled: true, protect: [{name: a, namespace: b, service: c, ports: [80], tcpPorts: [25]}]}", "keep tcpPorts"),
		Entry("strict mutual TLS for a Service", "istio: {enabled: true, protect: [{name: a, namespace: b, service: c, strictMTLS: true}]}", "need matchLabels"),
		Entry("an empty list of ports", "istio: {enabled: true, protect: [{name: a, namespace: b, service: c, ports: []}]}", "/istio/protect/0/ports"),
		Entry("a policy for a whole namespace", "istio: {enabled: true, protect: [{name: a, namespace: b, matchLabels: {}, ports: [80]}]}", "/istio/protect/0/matchLabels"),
		Entry("a policy for keyway", "istio: {enabled: true, protect: [{name: a, namespace: keyway, matchLabels: {app.kubernetes.io/instance: keyway}, ports: [80]}]}", "selects keyway or Redis"),
		Entry("a policy for Redis", "istio: {enabled: true, protect: [{name: a, namespace: b, matchLabels: {app: redis}, ports: [80]}]}", "selects keyway or Redis"),
	)

	It("renders a configuration that keyway validate accepts by default, and with the values of its manual", func() {
		newPod(lab, render()).MustRun("validate")

		withRedis := strings.Replace(codeBlocks("docs/guides/helm.md", "Redis and secrets", "yaml")[0], "redis://redis.keyway:6379", lab.Redis("--requirepass", "secret").URL, 1)
		pod := newPod(harness.New(GinkgoT()), render(values(lab, withRedis)...))
		pod.Env = []string{"REDIS_PASSWORD=secret"}
		pod.MustRun("directory", "export")

		render(values(lab, codeBlocks("docs/guides/istio.md", "Writing your own policies", "yaml")[0])...).one("AuthorizationPolicy", "keyway-orders")
	})

	DescribeTable("installs by the guides' commands, as far as they go without a cluster", func(page, heading string) {
		for line := range strings.Lines(codeBlocks(page, heading, "sh")[0]) {
			switch words := strings.Fields(line); words[0] + " " + words[1] {
			case "openssl genpkey":
				lab.Output(exec.Command(words[0], words[1:]...))
			case "helm install":
				chart := checkManifests(lab.Output(helm(append([]string{"template"}, words[2:]...)...)))
				Expect(newPod(lab, chart).MustRun("validate")).NotTo(BeEmpty())
			case "kubectl apply", "istioctl install":
				Expect(checkManifests(lab.Read(lab.Source(words[3]))).Objects).NotTo(BeEmpty())
			default:
				Expect(line).To(MatchRegexp(`^kubectl --namespace \S+ (create secret|label) `), "a command that this spec does not know")
			}
		}
	},
		Entry(nil, "docs/guides/istio.md", "Tell the mesh about keyway"),
		Entry(nil, "docs/guides/istio.md", "At a sidecar"),
		Entry(nil, "docs/guides/istio.md", "At the ingress gateway"),
		Entry(nil, "docs/guides/istio.md", "At the gateway and the sidecar"),
		Entry(nil, "docs/guides/istio.md", "At a waypoint"),
		Entry(nil, "docs/guides/envoy.md", "Envoy Gateway"),
	)

	It("makes a pod that passes its probes, serves, and follows the ConfigMap without a restart", func() {
		first := render(example("istio-gateway.yaml")...)
		pod := runPod(lab, first)
		envoy, alex := lab.Edge(pod.Keyway), exampleOrder(lab.User("alex"))
		Expect(envoy.Do(alex)).To(beAllowedWith("X-User-Id", "alex"))

		stricter := lab.Write("stricter.yaml", `{"orders:get": "role:admin", "orders:create": "role:admin"}`)
		second := render(append(example("istio-gateway.yaml"), "--set-file", `files.policy\.yaml=`+stricter)...)
		Expect(second.one("Deployment", "keyway").Spec).To(MatchJSON(first.one("Deployment", "keyway").Spec))
		pod.mount(second)
		Eventually(envoy.Do).WithArguments(alex).Should(beDenied(http.StatusForbidden))
	})

	It("gives the sync job a command that reaches for the configured Keystone", func() {
		nowhere := lab.FreeAddress()
		chart := render(values(lab, `{sync: {enabled: true}, config: {store: {url: "`+lab.Redis().URL+`"},
  keystone: {url: "http://`+nowhere+`", username: keyway, password: {value: unused}, system_scope: all}}}`)...)
		arguments := chart.one("CronJob", "keyway").at("jobTemplate", "spec", "template", "spec", "containers", 0, "args")
		Expect(lab.Exec(newPod(lab, chart).command(arguments))).To(And(HaveField("Code", 2), HaveField("Stderr", ContainSubstring(nowhere))))
	})

	It("has a dashboard and alerts that name only metrics, labels and reasons that exist", func() {
		lab.Write("current.crl", string(devca.Must(lab.CA.CRL(time.Now().Add(time.Hour)))))
		chart := render(slices.Concat(example("istio-gateway.yaml"), values(lab, `{monitoring: {alerts: true, dashboard: true},
  config: {certificates: {ca_files: [`+lab.Path("ca.pem")+`], crl_files: [`+lab.Path("current.crl")+`]}}}`))...)
		pod := runPod(lab, chart)
		Expect(pod.Ask(exampleOrder(lab.User("alex")))).To(beAllowedWith())
		exported := pod.Get("/metrics").Body

		Expect(len(chart.Series)).To(BeNumerically(">", 20))
		for _, series := range chart.Series {
			line := regexp.MustCompile(`(?m)^` + series.Metric + `[{ ].*`).FindString(exported)
			Expect(line).NotTo(BeEmpty(), "%s is not exported", series.Metric)
			for _, label := range series.Labels {
				if label != "job" { // Prometheus adds it
					Expect(line).To(MatchRegexp(`[{,]%s="`, label))
				}
			}
		}
		Expect(exported).To(ContainSubstring(`kind="crl"`))

		By("alerting on every reason for a 503: staleness by its gauge, the others by name")
		var unavailable []string
		for _, code := range reason.All() {
			if code.Status == http.StatusServiceUnavailable && !strings.HasPrefix(code.Name, "directory_") {
				unavailable = append(unavailable, code.Name)
			}
		}
		named := regexp.MustCompile(`reason=~"(.*?)"`).FindStringSubmatch(shippedText("helm/monitoring/alerts.yaml"))[1]
		Expect(strings.Split(named, "|")).To(ConsistOf(unavailable))
	})
})
