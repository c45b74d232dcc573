//go:build istio

package integration_test

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// meshPod is the one pod of a Deployment: a network namespace, a folder for its files, and its processes.
type meshPod struct {
	*harness.Namespace
	lab     *harness.Lab
	object  kubeTree
	address string
	// template and mounted are what the pod, and its keyway, were started from.
	template, mounted string
	proxyKind         string
	proxy, keyway     *harness.Process
	stops             []func()
}

func (p *meshPod) container() kubeTree { return p.object.list("spec.containers")[0] }

func (p *meshPod) path(name string) string {
	return p.lab.Path(filepath.Join(p.object.text("metadata.name"), name))
}

func (p *meshPod) write(name, text string) {
	p.lab.Write(filepath.Join(p.object.text("metadata.name"), name), text)
}

// schedule replaces the pods whose template has changed.
func (c *istioCluster) schedule(wanted kubeState) {
	kept := map[string]*meshPod{}
	for _, deployment := range wanted.ofKind("Deployment") {
		name, namespace := deployment.text("metadata.name"), deployment.text("metadata.namespace")
		// For a new configuration it is enough, and quicker, to restart keyway alone.
		template := mergeTrees(deployment.sub("spec.template"), parseTree(`{metadata: {namespace: %s, annotations: {checksum/config: null}}}`, namespace))
		if pod := c.pods[name]; pod != nil && pod.template == template.json() {
			kept[name] = pod
			delete(c.pods, name)
		} else {
			kept[name] = c.newPod(name, template, wanted["Namespace /"+namespace])
		}
	}
	for _, pod := range c.pods {
		for _, stop := range pod.stops {
			stop()
		}
	}
	c.pods = kept
}

func (c *istioCluster) newPod(name string, template, namespace kubeTree) *meshPod {
	c.started++
	p := &meshPod{lab: c.lab, Namespace: c.lab.Namespace(name), template: template.json(), address: fmt.Sprintf("10.77.0.%d", c.started+1)}
	p.stops = append(p.stops, p.Close)
	p.Join(c.node, "br0")
	p.IP("address add "+p.address+"/24 dev eth0", "route add default via "+nodeAddress)
	p.object = mergeTrees(template, parseTree(`{apiVersion: v1, kind: Pod, metadata: {name: %s-%d, uid: "%[2]d", ownerReferences: [{kind: ReplicaSet, name: %[1]s}]},
  status: {phase: Running, podIP: %[3]s, podIPs: [{ip: %[3]s}], conditions: [{type: Ready, status: "True"}]}}`, name, c.started, p.address))

	p.object = parseTrees(strings.ReplaceAll(p.object.json(), `"containerPort":`, `"protocol":"TCP","containerPort":`))[0]

	labels := template.sub("metadata.labels")
	inject := labels["sidecar.istio.io/inject"]
	switch {
	case p.container().text("name") == "istio-proxy":
		p.proxyKind = p.container()["args"].([]any)[1].(string)
	case labels["istio.io/dataplane-mode"] == "ambient":
		// In place of ztunnel, a sidecar ends the waypoint's tunnel and enforces the pod's policies.
		p.object = mergeTrees(p.object, parseTree(`metadata: {labels: {networking.istio.io/tunnel: http},
  annotations: {proxy.istio.io/config: '{proxyMetadata: {ISTIO_META_ENABLE_HBONE: "true"}}'}}`))
		p.inject()
	case inject == "true", inject == nil && namespace.text("metadata.labels.istio-injection") == "enabled":
		p.inject()
	}
	if p.container().text("image") == "echo" {
		for _, port := range p.container().list("ports") {
			p.stops = append(p.stops, p.Backend(port["containerPort"].(int), port["name"] == "tls"))
		}
	}
	return p
}

// inject does what Istio's injection template and init container do.
func (p *meshPod) inject() {
	p.proxyKind = "sidecar"
	p.object = mergeTrees(p.object, parseTree(`{metadata: {labels: {security.istio.io/tlsMode: istio}}, spec: {initContainers: [{name: istio-proxy}]}}`))
	excluded := "15090,15021,15020"
	if more := p.object.sub("metadata.annotations")["traffic.sidecar.istio.io/excludeInboundPorts"]; more != nil {
		excluded += "," + more.(string)
	}
	command := p.Command(p.lab.Tool("istio/pilot-agent"), "istio-iptables",
		"-p", "15001", "-z", "15006", "-u", "1337", "-m", "REDIRECT", "-i", "*", "-x", "", "-b", "*", "-d", excluded)
	command.Env = []string{noCloud, "PATH=" + p.lab.Tool("iptables/sbin"), "LD_LIBRARY_PATH=" + p.lab.Tool("iptables/lib"),
		"XTABLES_LIBDIR=" + p.lab.Tool("iptables/extensions"), "XTABLES_LOCKFILE=" + p.lab.Path("xtables.lock")}
	p.lab.Output(command)
}

// run starts what is not running as the cluster now wants it.
func (p *meshPod) run(c *istioCluster) {
	if p.proxyKind != "" && p.proxy == nil {
		p.startProxy(c.control(harness.Request{Path: "/root"}).Body)
	}
	if p.container().text("name") == "keyway" {
		p.runKeyway(c.live)
	}
}

func (p *meshPod) startProxy(rootCertificate string) {
	namespace, account := p.object.text("metadata.namespace"), p.object.text("spec.serviceAccountName")
	p.write("var/run/secrets/tokens/istio-token", namespace+":"+account)
	p.write("var/run/secrets/istio/root-cert.pem", rootCertificate)
	for _, field := range []string{"labels", "annotations"} {
		lines := ""
		for key, value := range p.object.sub("metadata." + field) {
			lines += fmt.Sprintf("%s=%q\n", key, value)
		}
		p.write("etc/istio/pod/"+field, lines)
	}
	// Only Istio's build of Envoy has metadata discovery.
	p.write("etc/istio/proxy/template.json", strings.ReplaceAll(p.lab.Read(p.lab.Tool("istio/envoy_bootstrap.json")), "if .metadata_discovery", "if false"))

	// Istio's rules let the group 1337 out. The process namespace ends Envoy with the agent.
	command := p.Command("unshare", "--pid", "--kill-child", "setpriv", "--regid=1337", "--clear-groups", "--pdeathsig=keep",
		p.lab.Tool("istio/pilot-agent"), "proxy", p.proxyKind, "--templateFile", "etc/istio/proxy/template.json")
	// An open connection keeps its old policy until it has drained.
	config := kubeTree{"discoveryAddress": nodeAddress + ":15012", "binaryPath": p.lab.Tool("envoy"), "concurrency": 1, "drainDuration": "1s"}
	command.Dir, command.Env = p.path(""), append(command.Env, noCloud, "PROXY_CONFIG="+config.json(),
		"POD_NAME="+p.object.text("metadata.name"), "POD_NAMESPACE="+namespace, "SERVICE_ACCOUNT="+account, "INSTANCE_IP="+p.address,
		"ISTIO_META_CLUSTER_ID=Kubernetes", "ISTIOD_SAN=istiod.istio-system.svc")
	own, _ := p.object.sub("metadata.annotations")["proxy.istio.io/config"].(string)
	for name, value := range parseTrees(cmp.Or(own, "{}"))[0].sub("proxyMetadata") {
		command.Env = append(command.Env, fmt.Sprintf("%s=%s", name, value))
	}
	p.proxy = p.lab.Start(p.object.text("metadata.name")+"-proxy", command)
	p.stops = append(p.stops, p.proxy.Kill)
}

// runKeyway mounts the container's volumes under the pod's folder, and runs its arguments.
func (p *meshPod) runKeyway(live kubeState) {
	namespace, files, moves := p.object.text("metadata.namespace"), kubeTree{}, []string{}
	for _, mount := range p.container().list("volumeMounts") {
		at := mount.text("mountPath")
		moves = append(moves, at, p.path(at))
		for _, volume := range p.object.list("spec.volumes") {
			if volume["name"] != mount["name"] {
				continue
			}
			for name, text := range live["ConfigMap "+namespace+"/"+volume.text("configMap.name")].sub("data") {
				files[at+"/"+name] = text
			}
			for name, text := range live["Secret "+namespace+"/"+volume.text("secret.secretName")].sub("data") {
				files[at+"/"+name] = string(devca.Must(base64.StdEncoding.DecodeString(text.(string))))
			}
		}
	}
	if p.mounted == files.json() && !p.keyway.Exited() {
		return
	}
	if p.mounted = files.json(); p.keyway != nil {
		p.keyway.Kill()
	}
	p.lab.Must(os.RemoveAll(p.path("var/lib/keyway")))
	moved := strings.NewReplacer(moves...)
	for name, text := range files {
		p.write(name, moved.Replace(text.(string)))
	}
	arguments := []string{p.lab.Binary()}
	for _, argument := range p.container()["args"].([]any) {
		arguments = append(arguments, moved.Replace(argument.(string)))
	}
	p.keyway = p.lab.Start("keyway", p.Command(arguments...))
	p.stops = append(p.stops, p.keyway.Kill)
}

func (p *meshPod) awaitReady() {
	probe := func(process *harness.Process, address, path string) {
		if process != nil {
			process.Await("become ready", func() bool { return p.Send(address, harness.Request{Path: path}, nil).Status == http.StatusOK })
		}
	}
	probe(p.proxy, "127.0.0.1:15021", "/healthz/ready")
	probe(p.keyway, "127.0.0.1:9193", "/readyz")
}
