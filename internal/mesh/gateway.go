package mesh

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/config"
)

// portOf returns where a listener is on its proxy, which the gateway's Service may move.
func (c *cluster) portOf(l *listener) port {
	p := port{number: l.port, mistakable: []int{l.port}, opaque: l.carries != asHTTP}
	if l.tls {
		p.serverNames = l.hostsFor("")
	}
	for _, r := range c.routes {
		if !p.opaque && r.from.proxy == l.proxy && r.from.port == l.port && r.from.carries == asPassthrough {
			p.passedThrough = append(p.passedThrough, r.hosts...)
		}
	}
	services := filter(c.services, func(s *service) bool { return serves(s, l.proxy) })
	for _, s := range services {
		for _, candidate := range s.spec.Ports {
			if candidate.Port == l.port && isTCP(candidate.Protocol) {
				p.number = cmp.Or(l.proxy.targetPort(candidate), l.port)
			}
		}
	}
	// Without its Service, go by the pod's ports, or else the policy's: istioctl moves 80 to 8080 and 443 to 8443.
	if asking := c.askingAt(l.proxy); len(services) == 0 && l.port < 1024 && len(asking) > 0 {
		moved := p
		moved.number += 8000
		here, _, _ := coverage(asking, p)
		there, _, _ := coverage(asking, moved)
		if slices.ContainsFunc(l.proxy.ports, func(declared containerPort) bool { return declared.Number == moved.number }) || there > here {
			return moved
		} else if there < here {
			c.note("no Service of %s was given, so its port %d is taken to be the pod's", l.proxy, l.port)
		}
	}
	return p
}

// gatewayPorts lists where a gateway takes requests. checkRoute sees to its other listeners.
func (c *cluster) gatewayPorts(proxy *workload) []port {
	listeners := filter(c.listeners, func(l *listener) bool { return l.proxy == proxy })
	if len(listeners) == 0 {
		return filter(c.podPorts(proxy), func(p port) bool { return !p.opaque })
	}
	var ports []port
	for _, l := range listeners {
		if l.carries == asHTTP {
			ports = append(ports, c.portOf(l))
		}
	}
	return ports
}

// asksItself reports whether a workload's own sidecar asks keyway.
func (c *cluster) asksItself(w *workload) bool {
	return len(c.askingAt(w)) > 0 && c.whyNoSidecar(w) == ""
}

// isKeyways reports whether a route's hosts are those of a service that has more than public routes.
func (c *cluster) isKeyways(r route) bool {
	if c.Config == nil {
		return len(c.askingAt(r.from.proxy)) > 0
	}
	return slices.ContainsFunc(c.Config.Services, func(s config.Service) bool {
		guards := s.AuthenticateOnly || len(s.Routes) == 0 || slices.ContainsFunc(s.Routes, func(r config.Route) bool { return !r.Public })
		return guards && (overlap(s.Hosts, r.hosts) || s.Hosts == nil && s.Destinations == nil && len(c.askingAt(r.from.proxy)) > 0)
	})
}

func (c *cluster) leadsTo(r route, w *workload) bool {
	backend := named(c.services, r.namespace, r.service)
	return backend != nil && serves(backend, w)
}

// askingGatewaysOf lists the gateways that ask keyway about the requests that they route to a workload.
func (c *cluster) askingGatewaysOf(w *workload) []*workload {
	var proxies []*workload
	for _, r := range c.routes {
		if r.from.carries == asHTTP && c.leadsTo(r, w) && len(c.askingAt(r.from.proxy)) > 0 && c.isKeyways(r) {
			proxies = append(proxies, r.from.proxy)
		}
	}
	return proxies
}

// isTrusted reports whether keyway may believe the certificates that a gateway passes on.
func (c *cluster) isTrusted(proxy *workload) bool {
	return c.Config == nil || slices.ContainsFunc(c.Config.Certificates.TrustedProxies, func(name string) bool {
		return name == c.spiffeID(proxy) || proxy.spec.Account == "" && strings.HasPrefix(name, c.spiffeID(proxy))
	})
}

func (c *cluster) checkRoute(r route) {
	backend := named(c.services, r.namespace, r.service)
	if r.from.carries != asHTTP {
		c.checkOpaqueRoute(r, backend)
		return
	}
	if !c.isKeyways(r) {
		return
	}
	if backend == nil {
		c.note("the Service %s/%s was not given, so ways round %s to it were not looked for", r.namespace, r.service, r.from.proxy)
		return
	}
	if len(c.askingAtWaypoint(backend)) > 0 {
		return
	}
	if len(c.behind(backend)) == 0 {
		c.note("%s selects no pod that was given, as with an ExternalName, so ways round %s to it were not looked for", backend, r.from.proxy)
	}
	// A route to a port that the Service lacks does not say which is meant, so all count.
	if !slices.ContainsFunc(backend.spec.Ports, func(p servicePort) bool { return p.Port == r.port }) {
		r.port = 0
	}
	for _, w := range filter(c.behind(backend), func(w *workload) bool { return w.role == application && !c.asksItself(w) }) {
		if len(c.askingAt(r.from.proxy)) == 0 {
			c.find(workloadNotChecked, r.object, fmt.Sprintf("it routes a host of keyway's to %s, but neither that nor %s has a CUSTOM policy; every request %s", w, r.from.proxy, skipsKeyway),
				"add an AuthorizationPolicy with `action: CUSTOM`, keyway's provider and `rules: [{}]` that selects the gateway")
			continue
		}
		for _, p := range backend.spec.Ports {
			if cmp.Or(r.port, p.Port) == p.Port {
				c.checkOnlyThrough(reachableRoundGateway, c.askingGatewaysOf(w), w, w.targetPort(p))
			}
		}
	}
}

// checkOpaqueRoute is for a route on which the gateway lends its identity to bytes that it does not read.
func (c *cluster) checkOpaqueRoute(r route, backend *service) {
	proxy, at := r.from.proxy, c.portOf(r.from)
	kind, exception := "TCP", fmt.Sprintf("match by `notPorts: [\"%d\"]` alone", at.number)
	if r.from.carries == asPassthrough {
		at.serverNames = r.hosts
		kind, exception = "TLS passthrough", fmt.Sprintf("add `when: [{key: connection.sni, notValues: [%q]}]` to its rule", strings.Join(r.hosts, `", "`))
	}
	const remove = "remove the route, or make it an HTTP route"
	var harm, fix string
	switch {
	case backend == nil:
		c.note("the Service %s/%s was not given, so the %s route of %s to it was not checked", r.namespace, r.service, kind, r)
	case len(c.behind(backend)) == 0:
		c.note("%s selects no pod that was given, as with an ExternalName, so the %s route of %s to it was not checked", backend, kind, r)
	default:
		harm, fix = c.harmOfOpaqueRoute(proxy, backend)
	}
	if asking := c.askingAt(proxy); len(asking) > 0 {
		if covered, by, _ := coverage(asking, at); covered != none {
			if fix = fmt.Sprintf("in %s, %s", by, exception); harm != "" {
				fix = remove + ": were it let through, " + harm
			}
			c.find(tcpPortChecked, r.object, fmt.Sprintf("%s also matches its %s route on port %d, so keyway refuses those connections (not_http)", by, kind, at.number), fix)
			if covered == all {
				return
			}
		}
	}
	if harm != "" {
		c.find(tcpRouteFromGateway, r.object, fmt.Sprintf("its %s route from port %d of %s leads to %s with the gateway's identity, so %s", kind, r.from.port, proxy, backend, harm), remove+fix)
	}
}

func (c *cluster) harmOfOpaqueRoute(proxy *workload, backend *service) (harm, otherFix string) {
	for _, w := range c.behind(backend) {
		switch asks := c.asksItself(w); {
		case (asks || w.role == keywayServer) && c.isTrusted(proxy):
			return "an outsider can write X-Forwarded-Client-Cert and pass for any caller", "; or take the gateway out of trusted_proxies, as manifests/istio/gateway-sidecar.yaml does"
		case !asks && slices.ContainsFunc(c.askingGatewaysOf(w), func(other *workload) bool { return c.spiffeID(other) == c.spiffeID(proxy) }):
			return "an outsider's request " + skipsKeyway, ""
		}
	}
	return "", ""
}
