package mesh

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
)

// shows reports whether the input says what runs in a namespace: it has pods
// of it, or has pods and lists the namespace. Lacking that, absence proves nothing.
func (c *cluster) shows(namespace string) bool {
	_, listed := c.namespaces[namespace]
	return slices.ContainsFunc(c.workloads, func(w *workload) bool { return !w.inferred && (listed || w.Namespace == namespace) })
}

// checkSelectors finds the policies that apply to nothing, or to what must answer without a check.
func (c *cluster) checkSelectors() {
	for _, p := range c.asking {
		selected := filter(c.workloads, func(w *workload) bool { return c.applies(p, w) })
		for _, w := range selected {
			if w.role == keywayServer || c.isStore(w) {
				c.find(selectorMatchesKeyway, p.object, fmt.Sprintf("it selects %s; where a rule matches, keyway waits for its own answer, and every check fails", w),
					"give it a selector that matches the protected workload alone")
			}
		}
		if refs := targets(p); len(refs) > 0 {
			for _, ref := range refs {
				c.checkTarget(p, ref)
			}
		} else if len(selected) == 0 {
			c.checkUnmatched(p)
		}
	}
}

// isStore reports whether a workload is the Redis of keyway's configuration.
func (c *cluster) isStore(w *workload) bool {
	if c.Config == nil {
		return false
	}
	address, err := url.Parse(c.Config.Store.URL.Value)
	if err != nil {
		return false
	}
	return slices.ContainsFunc(c.workloads, func(server *workload) bool {
		namespace, name := splitHost(address.Hostname(), server.Namespace)
		if server.role != keywayServer {
			return false
		}
		store := named(c.services, namespace, name)
		return store != nil && serves(store, w)
	})
}

func (c *cluster) checkUnmatched(p *policy) {
	wanted := p.spec.Selector.Labels
	var pairs []string
	for _, key := range slices.Sorted(maps.Keys(wanted)) {
		pairs = append(pairs, key+"="+wanted[key])
	}
	message := fmt.Sprintf("no pod of the namespace %s matches its selector {%s}, so it protects nothing", p.Namespace, strings.Join(pairs, ", "))
	elsewhere := filter(c.workloads, func(w *workload) bool { return len(wanted) > 0 && wanted.selects(w.pod.Labels) })
	switch {
	case len(elsewhere) > 0 && elsewhere[0].role == waypointProxy:
		c.find(selectorMatchesNothing, p.object, "it selects a waypoint, which ignores selectors, so it protects nothing", "name the Service or the Gateway in `targetRefs`")
	case len(elsewhere) > 0:
		c.find(selectorMatchesNothing, p.object, message, fmt.Sprintf("if it is meant for %s, move it to that namespace", elsewhere[0]))
	case c.shows(p.Namespace):
		c.find(selectorMatchesNothing, p.object, message, "give matchLabels the labels of the pods, which may differ from those of their Deployment or Service")
	default:
		c.note("no pod of the namespace %s was given, so the selector of %s was not checked", p.Namespace, p)
		c.infer(p.object, wanted)
	}
}

func (c *cluster) checkTarget(p *policy, ref reference) {
	var exists, kindGiven bool
	switch ref.Kind {
	case "Service":
		exists = named(c.services, p.Namespace, ref.Name) != nil
		kindGiven = slices.ContainsFunc(c.services, func(s *service) bool { return s.Namespace == p.Namespace }) || len(c.services) > 0 && c.shows(p.Namespace)
	case "Gateway":
		exists, kindGiven = named(c.apiGateways, p.Namespace, ref.Name) != nil, len(c.apiGateways)+len(c.istioGateways) > 0
	case "GatewayClass":
		exists, kindGiven = p.Namespace == c.root && ref.Name == waypointClass, true
	}
	switch {
	case exists && cmp.Or(ref.Namespace, p.Namespace) == p.Namespace:
	case kindGiven:
		c.find(selectorMatchesNothing, p.object, fmt.Sprintf("its target, the %s %q, is not one that it can attach to from the namespace %s, so it protects nothing", ref.Kind, ref.Name, p.Namespace),
			"name a Service or a Gateway API Gateway of the policy's own namespace")
	default:
		c.note("the %s %q was not given, so the ports of %s were not checked", ref.Kind, ref.Name, p)
		c.checkPorts(ref.Kind+" "+p.Namespace+"/"+ref.Name, c.askingFor(ref, p.Namespace), []port{{number: unknownPort}})
	}
}

// askingFor lists keyway's policies in a namespace that have a target.
func (c *cluster) askingFor(target reference, namespace string) []*policy {
	return filter(c.asking, func(p *policy) bool {
		return p.Namespace == namespace && slices.ContainsFunc(targets(p), func(ref reference) bool { return ref.Kind == target.Kind && ref.Name == target.Name })
	})
}
