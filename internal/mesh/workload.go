package mesh

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
)

type role int

const (
	application role = iota
	gatewayProxy
	waypointProxy
	keywayServer
)

const (
	proxyContainer   = "istio-proxy"
	gatewayNameLabel = "gateway.networking.k8s.io/gateway-name"
	injectLabel      = "sidecar.istio.io/inject"
)

// workload is a pod, or the pods that a controller makes.
type workload struct {
	object
	role  role
	pod   metadata
	spec  podSpec
	ports []containerPort
	// inferred says that the pods were not given, and that object only selects
	// them. Some of their labels are then unknown, and their account.
	inferred bool
}

func (w *workload) String() string {
	if w.inferred {
		return "the pods of " + w.object.String()
	}
	return w.object.String()
}

func (c *cluster) loadWorkload(d document) error {
	w := &workload{object: d.object, pod: d.metadata}
	if d.kind == "Pod" {
		var body struct {
			Spec   podSpec
			Status struct{ Phase string }
		}
		if err := decode(d.at, d.node, &body); err != nil || body.Status.Phase == "Succeeded" || body.Status.Phase == "Failed" {
			return err
		}
		w.spec = body.Spec
	} else {
		var body struct{ Spec controllerSpec }
		// One with an owner is a copy of that owner, perhaps of a past revision.
		if err := decode(d.at, d.node, &body); err != nil || len(d.Owners) > 0 && (d.kind == "ReplicaSet" || d.kind == "Job") {
			return err
		}
		if body.Spec.JobTemplate != nil {
			body.Spec = body.Spec.JobTemplate.Spec
		}
		w.pod, w.spec = body.Spec.Template.Metadata, body.Spec.Template.Spec
	}
	w.spec.Account, w.role = cmp.Or(w.spec.Account, w.spec.OlderAccount, "default"), roleByLabels(w.pod.Labels)
	for _, container := range slices.Concat(w.spec.Containers, w.spec.InitContainers) {
		image, _, _ := strings.Cut(strings.ReplaceAll(path.Base(container.Image), "@", ":"), ":")
		switch {
		case image == "keyway" && slices.Contains(container.Args, "serve") && container.Name == w.spec.Containers[0].Name:
			w.role = keywayServer
		case container.Name == proxyContainer && slices.Contains(container.Args, "router"):
			w.role = gatewayProxy
		}
		if container.Name != proxyContainer || w.role == gatewayProxy {
			w.ports = append(w.ports, container.Ports...)
		}
	}
	c.workloads = append(c.workloads, w)
	return nil
}

func roleByLabels(l labels) role {
	switch {
	case l["gateway.istio.io/managed"] == "istio.io-mesh-controller":
		return waypointProxy
	case l["istio"] == "ingressgateway", l[gatewayNameLabel] != "":
		return gatewayProxy
	case l["app.kubernetes.io/name"] == "keyway" && l["app.kubernetes.io/component"] != "sync":
		return keywayServer
	}
	return application
}

// mergeReplicas names each pod after its controller, or its first sibling, so that replicas share their findings.
func (c *cluster) mergeReplicas() {
	for i, w := range c.workloads {
		if w.kind != "Pod" || len(w.Owners) == 0 {
			continue
		}
		controller := slices.IndexFunc(c.workloads, func(other *workload) bool {
			return other.kind != "Pod" && other.Namespace == w.Namespace && strings.HasPrefix(w.Name, other.Name+"-") && other.pod.Labels.selects(w.pod.Labels)
		})
		sibling := slices.IndexFunc(c.workloads[:i], func(other *workload) bool {
			return other.Namespace == w.Namespace && len(other.Owners) > 0 && maps.Equal(other.pod.Labels, w.pod.Labels)
		})
		if controller >= 0 {
			w.object = c.workloads[controller].object
		} else if sibling >= 0 {
			w.object = c.workloads[sibling].object
		}
	}
}

// infer adds the pods that an object selects, when none of them was given.
func (c *cluster) infer(from object, selected labels) *workload {
	w := &workload{object: from, pod: metadata{Labels: maps.Clone(selected)}, role: roleByLabels(selected), inferred: true}
	c.workloads = append(c.workloads, w)
	return w
}

func (c *cluster) inferWorkloadsFromServices() {
	for _, s := range c.services {
		if len(s.spec.Selector) == 0 || len(c.behind(s)) > 0 {
			continue
		}
		// A Gateway and its Service select the same pods, usually by different numbers of labels.
		if i := slices.IndexFunc(c.workloads, func(w *workload) bool {
			return w.inferred && w.role == gatewayProxy && w.Namespace == s.Namespace && w.pod.Labels.selects(s.spec.Selector)
		}); i >= 0 {
			c.workloads[i].pod.Labels = s.spec.Selector
		} else {
			c.infer(s.object, s.spec.Selector)
		}
	}
}

func serves(s *service, w *workload) bool {
	return s.Namespace == w.Namespace && len(s.spec.Selector) > 0 && s.spec.Selector.selects(w.pod.Labels)
}

func (c *cluster) behind(s *service) []*workload {
	return filter(c.workloads, func(w *workload) bool { return serves(s, w) })
}

// targetPort returns the port of the pod that a Service's port leads to, or 0.
func (w *workload) targetPort(p servicePort) int {
	if number, err := strconv.Atoi(cmp.Or(p.TargetPort, "0")); err == nil {
		return cmp.Or(number, p.Port)
	}
	if i := slices.IndexFunc(w.ports, func(declared containerPort) bool { return declared.Name == p.TargetPort }); i >= 0 {
		return w.ports[i].Number
	}
	return 0
}

// principal is the workload's name in a policy: its SPIFFE ID without the scheme.
func (c *cluster) principal(namespace, account string) string {
	return fmt.Sprintf("%s/ns/%s/sa/%s", c.trustDomain, namespace, account)
}

// whyNoSidecar returns "" if the pods have one, or if the input does not tell.
func (c *cluster) whyNoSidecar(w *workload) string {
	namespace, namespaceGiven := c.namespaces[w.Namespace]
	inject := cmp.Or(w.pod.Labels[injectLabel], w.pod.Annotations[injectLabel])
	isProxy := func(c container) bool { return c.Name == proxyContainer }
	switch {
	case w.inferred, w.pod.Labels["security.istio.io/tlsMode"] == "istio", w.pod.Annotations["sidecar.istio.io/status"] != "",
		slices.ContainsFunc(w.spec.Containers, isProxy), slices.ContainsFunc(w.spec.InitContainers, isProxy):
		return ""
	case w.spec.HostNetwork:
		return "it uses the host's network"
	case inject == "false":
		return "it has " + injectLabel + "=false"
	case w.pod.UID != "":
		return "it runs without the container " + proxyContainer
	case namespace["istio-injection"] == "disabled":
		return "its namespace has istio-injection=disabled"
	case namespaceGiven && namespace["istio-injection"] != "enabled" && w.pod.Labels[injectLabel] != "true" &&
		cmp.Or(namespace["istio.io/rev"], w.pod.Labels["istio.io/rev"]) == "":
		return "neither it nor its namespace asks for injection"
	}
	return ""
}

func (c *cluster) isAmbient(w *workload) bool {
	const mode = "istio.io/dataplane-mode"
	return cmp.Or(w.pod.Labels[mode], c.namespaces[w.Namespace][mode]) == "ambient"
}

// intercepts reports whether connections to a port pass the pod's sidecar.
func (w *workload) intercepts(number int) bool {
	lists := func(text string) bool {
		return slices.ContainsFunc(strings.Split(text, ","), func(item string) bool { return strings.TrimSpace(item) == strconv.Itoa(number) })
	}
	if w.pod.Annotations[interceptionMode] == "NONE" {
		return false
	}
	if included, set := w.pod.Annotations[includePorts]; set && included != "*" {
		return lists(included)
	}
	return !lists(w.pod.Annotations[excludePorts])
}

const (
	interceptionMode = "sidecar.istio.io/interceptionMode"
	includePorts     = "traffic.sidecar.istio.io/includeInboundPorts"
	excludePorts     = "traffic.sidecar.istio.io/excludeInboundPorts"
)
