package mesh

import (
	"fmt"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/config"
)

// checkHasSidecar reports whether a workload that a policy selects has a proxy to apply it.
func (c *cluster) checkHasSidecar(w *workload, by *policy) bool {
	why := c.whyNoSidecar(w)
	switch {
	case why == "":
		return true
	case c.isAmbient(w):
		c.find(notIntercepted, w.object, fmt.Sprintf("%s selects it, but it is in ambient mode, where only a waypoint asks keyway", by),
			"give the policy `targetRefs` that name the Service, in place of its selector")
	default:
		c.find(notIntercepted, w.object, fmt.Sprintf("%s selects it, but it has no sidecar, since %s; every request %s", by, why, skipsKeyway),
			"have Istio inject the sidecar, and restart the pods")
	}
	return false
}

func (c *cluster) checkInterception(w *workload) {
	fix := fmt.Sprintf("remove %s and %s", excludePorts, includePorts)
	if w.pod.Annotations[interceptionMode] == "NONE" {
		fix = "remove " + interceptionMode
	}
	for _, p := range c.podPorts(w) {
		if p.number != unknownPort && !p.opaque && !w.intercepts(p.number) {
			c.find(notIntercepted, w.object, fmt.Sprintf("an annotation keeps port %d from its sidecar; a request there %s", p.number, skipsKeyway), fix)
		}
	}
}

func (c *cluster) checkMTLS(w *workload, ports []port) {
	if services := c.servicesNaming(w); len(services) > 0 && !slices.ContainsFunc(services, func(s config.Service) bool { return !s.Shadow }) {
		return // STRICT would block what shadow mode lets through
	}
	for _, p := range ports {
		if p.opaque || !w.intercepts(p.number) || !c.admits(w, p.number, caller{}) {
			continue
		}
		const consequence = "so callers in plain text get in: keyway is told neither who calls nor which workload is called, " +
			"and refuses them, or decides by a service that they choose with the Host header"
		if mode, by := c.mtlsMode(w, p.number); by != nil {
			c.find(permissiveMTLS, by.object, fmt.Sprintf("it sets mutual TLS to %s for %s, %s", mode, w, consequence),
				"set the mode STRICT, for each port too, here or in a PeerAuthentication that selects the workload")
		} else {
			c.find(permissiveMTLS, w.object, fmt.Sprintf("no PeerAuthentication sets a mode for %s and Istio's default is PERMISSIVE, %s", w, consequence),
				"add a PeerAuthentication with the mode STRICT that selects it")
		}
	}
}

// checkEgress finds a Sidecar that leaves keyway's Service out of what a workload's proxy knows.
func (c *cluster) checkEgress(w *workload) {
	scoped := func(namespace string, selective bool) *sidecar {
		return oldest(filter(c.sidecars, func(s *sidecar) bool {
			selected := s.spec.WorkloadSelector.Labels
			return s.Namespace == namespace && selective == (len(selected) > 0) && selected.selects(w.pod.Labels)
		}))
	}
	found := filter([]*sidecar{scoped(w.Namespace, true), scoped(w.Namespace, false), scoped(c.root, false)}, func(s *sidecar) bool { return s != nil })
	if len(found) == 0 || len(found[0].spec.Egress) == 0 {
		return
	}
	for _, p := range c.providersAt(w) {
		var visible, hidden bool
		for _, egress := range found[0].spec.Egress {
			for _, entry := range egress.Hosts {
				namespace, host, _ := strings.Cut(entry, "/")
				namespace, excluding := strings.CutPrefix(namespace, "~")
				if (namespace == "*" || namespace == p.namespace || namespace == "." && w.Namespace == p.namespace) && matches(host, p.host) {
					visible, hidden = visible || !excluding, hidden || excluding
				}
			}
		}
		if !visible || hidden {
			c.find(sidecarHidesKeyway, found[0].object, fmt.Sprintf("its egress hosts leave out %s, so %s cannot ask keyway and answers every request with an error", p.host, w),
				fmt.Sprintf("add \"%s/*\" to its egress hosts", p.namespace))
		}
	}
}

func (c *cluster) spiffeID(w *workload) string {
	return "spiffe://" + c.principal(w.Namespace, w.spec.Account)
}

// servicesNaming lists keyway's services that have a workload among their destinations.
func (c *cluster) servicesNaming(w *workload) []config.Service {
	if c.Config == nil {
		return nil
	}
	return filter(c.Config.Services, func(s config.Service) bool { return slices.Contains(s.Destinations, c.spiffeID(w)) })
}

func (c *cluster) checkDestination(w *workload) {
	if c.Config == nil || len(c.servicesNaming(w)) > 0 {
		return
	}
	services := c.Config.Services
	if len(services) == 1 && services[0].Destinations == nil && services[0].Hosts == nil {
		return // every request is that one service's
	}
	if w.inferred {
		c.note("the service account of %s is unknown, so it was not looked for in destinations", w)
		return
	}
	what, consequence := destinationNotNamed, "keyway refuses every request to it (no_service)"
	if slices.ContainsFunc(services, func(s config.Service) bool { return s.Destinations == nil }) {
		what.effect, consequence = Bypass, "its callers choose among the services without destinations by the Host header, which a sidecar does not check"
	}
	c.find(what, w.object, fmt.Sprintf("no service's destinations name %s, so %s", c.spiffeID(w), consequence),
		fmt.Sprintf("add `destinations: [%q]` to its service in %s", c.spiffeID(w), c.Config.Position.File))
}

// checkNamedButUnchecked is for a workload that no policy of keyway's selects.
func (c *cluster) checkNamedButUnchecked(w *workload) {
	services := c.servicesNaming(w)
	if len(services) == 0 || w.role != application || c.podPorts(w)[0].number == unknownPort {
		return
	}
	c.find(workloadNotChecked, w.object, fmt.Sprintf("the service %q has it among its destinations, but no CUSTOM policy selects it; every request %s", services[0].Name, skipsKeyway),
		"add an AuthorizationPolicy with `action: CUSTOM`, keyway's provider and `rules: [{}]` that selects it")
}

func (c *cluster) noteShadows() {
	if c.Config == nil {
		return
	}
	for _, s := range c.Config.Services {
		if s.Shadow {
			c.note("the service %q is in shadow mode, and enforces nothing", s.Name)
		}
	}
}
