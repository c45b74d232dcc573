package mesh

import (
	"cmp"
	"fmt"
	"slices"
)

const (
	waypointClass    = "istio-waypoint"
	useWaypoint      = "istio.io/use-waypoint"
	waypointIdentity = "ambient.istio.io/xfcc-include-client-identity"
)

// waypointOf returns the namespace and name of the waypoint that a Service's labels, or its namespace's, choose.
func (c *cluster) waypointOf(s *service) (namespace, name string) {
	from := s.Labels
	if from[useWaypoint] == "" {
		from = c.namespaces[s.Namespace]
	}
	if from[useWaypoint] == "none" {
		return "", ""
	}
	return cmp.Or(from[useWaypoint+"-namespace"], s.Namespace), from[useWaypoint]
}

// askingAtWaypoint lists keyway's policies that a Service's waypoint applies to it.
func (c *cluster) askingAtWaypoint(s *service) []*policy {
	asking := c.askingFor(reference{Kind: "Service", Name: s.Name}, s.Namespace)
	if namespace, name := c.waypointOf(s); name != "" {
		asking = slices.Concat(asking, c.askingFor(reference{Kind: "Gateway", Name: name}, namespace),
			c.askingFor(reference{Kind: "GatewayClass", Name: waypointClass}, c.root))
	}
	return asking
}

func (c *cluster) checkWaypoint(s *service) {
	asking := c.askingAtWaypoint(s)
	if len(asking) == 0 || slices.ContainsFunc(c.behind(s), func(w *workload) bool { return w.role == waypointProxy }) {
		return
	}
	namespace, name := c.waypointOf(s)
	gateway := named(c.apiGateways, namespace, name)
	if name == "" || gateway == nil && len(c.apiGateways) > 0 {
		c.find(reachableRoundWaypoint, s.object, fmt.Sprintf("only a waypoint applies %s, and this Service uses none that exists; a request to it %s", asking[0], skipsKeyway),
			fmt.Sprintf("label the Service %s=NAME, with the name of the waypoint's Gateway", useWaypoint))
		return
	}
	proxies := c.instancesOf(namespace, name)
	if gateway == nil && len(proxies) == 0 {
		proxies = []*workload{{object: object{kind: "Gateway", metadata: metadata{Namespace: namespace, Name: name}}, role: waypointProxy, inferred: true}}
	} else if gateway != nil && cmp.Or(gateway.Annotations[waypointIdentity], proxies[0].pod.Annotations[waypointIdentity]) != "true" {
		c.find(waypointHidesCaller, gateway.object, "this waypoint does not tell keyway who calls, so every caller gets 401",
			fmt.Sprintf("annotate it %s=\"true\"", waypointIdentity))
	}
	c.checkAdmitted(proxies[0])

	var ports []port
	for _, p := range filter(s.spec.Ports, func(p servicePort) bool { return isTCP(p.Protocol) }) {
		at := port{number: p.Port, opaque: p.isOpaque(waypointProxy)}
		for _, w := range c.behind(s) {
			at.mistakable = append(at.mistakable, w.targetPort(p))
			if w.role == keywayServer {
				c.find(selectorMatchesKeyway, asking[0].object, fmt.Sprintf("it applies to keyway's own %s, so keyway waits for its own answer, and every check fails", s),
					fmt.Sprintf("label that Service %s=none", useWaypoint))
			} else if !at.opaque && !c.asksItself(w) {
				c.checkOnlyThrough(reachableRoundWaypoint, slices.Concat(proxies, c.askingGatewaysOf(w)), w, w.targetPort(p))
			}
		}
		ports = append(ports, at)
	}
	c.checkPorts(s.String(), asking, ports)
}
