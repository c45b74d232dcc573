package mesh

import (
	"cmp"
	"slices"
	"strings"
)

// handling is what a gateway does with a connection.
type handling int

const (
	asHTTP handling = iota
	asTCP
	asPassthrough
)

// listener is a server of an Istio Gateway, or a listener of the Gateway API's, at one proxy.
type listener struct {
	gateway object
	proxy   *workload
	name    string
	port    int
	carries handling
	tls     bool
	// hosts may start with the namespace whose routes can use them, and a slash.
	hosts []string
}

// route leads from a listener to a port of a Service.
type route struct {
	object
	from  *listener
	hosts []string
	// namespace, service and port are the backend's. The port may be 0.
	namespace, service string
	port               int
}

func (c *cluster) instancesOf(namespace, gatewayName string) []*workload {
	return filter(c.workloads, func(w *workload) bool {
		return w.Namespace == namespace && w.pod.Labels[gatewayNameLabel] == gatewayName
	})
}

func (c *cluster) findListeners() {
	for _, g := range c.istioGateways {
		proxies := filter(c.workloads, func(w *workload) bool { return len(g.spec.Selector) > 0 && g.spec.Selector.selects(w.pod.Labels) })
		if len(proxies) == 0 {
			proxies = append(proxies, c.infer(g.object, g.spec.Selector))
			if proxies[0].role == gatewayProxy && !c.shows(c.root) {
				c.placeDefaultGateway(proxies[0])
			}
		}
		for _, proxy := range proxies {
			proxy.role = gatewayProxy
			for _, server := range g.spec.Servers {
				l := &listener{gateway: g.object, proxy: proxy, port: server.Port.Number, hosts: server.Hosts}
				l.carries, l.tls = handlingOf(server.Port.Protocol, cmp.Or(server.TLS.Mode, "PASSTHROUGH"))
				if !server.TLS.Redirect || l.tls {
					c.listeners = append(c.listeners, l)
				}
			}
		}
	}
	for _, g := range c.apiGateways {
		if len(c.instancesOf(g.Namespace, g.Name)) == 0 {
			proxy := c.infer(g.object, labels{gatewayNameLabel: g.Name})
			// The account that Istio makes for it.
			if proxy.spec.Account = g.Name + "-" + g.spec.Class; g.spec.Class == waypointClass {
				proxy.spec.Account = g.Name
			}
			proxy.spec.Account = cmp.Or(g.Annotations["gateway.istio.io/service-account"], proxy.spec.Account)
		}
		for _, proxy := range c.instancesOf(g.Namespace, g.Name) {
			if g.spec.Class == waypointClass {
				proxy.role = waypointProxy
				continue
			}
			for _, entry := range g.spec.Listeners {
				l := &listener{gateway: g.object, proxy: proxy, name: entry.Name, port: entry.Port, hosts: []string{cmp.Or(entry.Hostname, "*")}}
				l.carries, l.tls = handlingOf(entry.Protocol, entry.TLS.Mode)
				c.listeners = append(c.listeners, l)
			}
		}
	}
}

// placeDefaultGateway guesses the namespace of gateway pods that were not given. A Gateway selects
// pods of any namespace, whereas their Service is in theirs; lacking one, it is Istio's own.
func (c *cluster) placeDefaultGateway(w *workload) {
	w.Namespace = c.root
	for _, s := range c.services {
		if w.pod.Labels.selects(s.spec.Selector) {
			w.object = s.object
		}
	}
}

func handlingOf(protocol, tlsMode string) (carries handling, tls bool) {
	protocol = strings.ToUpper(protocol)
	switch tls = protocol == "HTTPS" || protocol == "TLS"; {
	case tls && strings.HasSuffix(strings.ToUpper(tlsMode), "PASSTHROUGH"):
		return asPassthrough, tls
	case strings.HasPrefix(protocol, "HTTP"), strings.HasPrefix(protocol, "GRPC"):
		return asHTTP, tls
	}
	return asTCP, tls
}

// hostsFor returns the hosts that routes of a namespace can use, or all of them for "".
func (l *listener) hostsFor(namespace string) []string {
	var hosts []string
	for _, entry := range l.hosts {
		owner, host, scoped := strings.Cut(entry, "/")
		if !scoped {
			hosts = append(hosts, entry)
		} else if namespace == "" || owner == "*" || owner == namespace || owner == "." && l.gateway.Namespace == namespace {
			hosts = append(hosts, host)
		}
	}
	return hosts
}

func (c *cluster) findRoutes() {
	for _, l := range c.listeners {
		if l.name == "" {
			for _, v := range c.virtualServices {
				c.addIstioRoutes(l, v)
			}
			continue
		}
		for _, r := range c.apiRoutes {
			c.addAPIRoutes(l, r)
		}
	}
	// Istio follows one ExternalName to another Service, and no chain of them.
	for i, r := range c.routes {
		if alias := named(c.services, r.namespace, r.service); alias != nil && strings.Contains(alias.spec.ExternalName, ".svc.") {
			c.routes[i].namespace, c.routes[i].service = splitHost(alias.spec.ExternalName, r.namespace)
		}
	}
	for _, v := range c.virtualServices {
		for _, name := range v.spec.Gateways {
			if namespace, gateway := splitGateway(name, v.Namespace); name != "mesh" && named(c.istioGateways, namespace, gateway) == nil {
				c.note("the Gateway %s/%s was not given, so the routes of %s were not checked", namespace, gateway, v)
			}
		}
	}
}

func splitGateway(text, from string) (namespace, name string) {
	namespace, name, found := strings.Cut(text, "/")
	switch {
	case !found:
		return splitHost(text, from)
	case namespace == ".":
		return from, name
	}
	return namespace, name
}

func (c *cluster) addIstioRoutes(l *listener, v *resource[virtualServiceSpec]) {
	bound := func(gateways []string) bool {
		return slices.ContainsFunc(gateways, func(text string) bool {
			namespace, name := splitGateway(text, v.Namespace)
			return namespace == l.gateway.Namespace && name == l.gateway.Name
		})
	}
	if !bound(v.spec.Gateways) || !overlap(v.spec.Hosts, l.hostsFor(v.Namespace)) {
		return
	}
	add := func(in object, entry istioRoute, hosts []string) {
		for _, to := range entry.Route {
			namespace, name := splitHost(to.Destination.Host, in.Namespace)
			c.routes = append(c.routes, route{in, l, hosts, namespace, name, to.Destination.Port.Number})
		}
	}
	for _, entry := range [...][]istioRoute{asHTTP: v.spec.HTTP, asTCP: v.spec.TCP, asPassthrough: v.spec.TLS}[l.carries] {
		here := filter(entry.Match, func(m istioMatch) bool {
			return cmp.Or(m.Port, l.port) == l.port && (len(m.Gateways) == 0 || bound(m.Gateways))
		})
		if len(here) == 0 && len(entry.Match) > 0 {
			continue
		}
		var serverNames []string
		for _, match := range here {
			serverNames = append(serverNames, match.SNIHosts...)
		}
		if serverNames == nil {
			serverNames = v.spec.Hosts
		}
		add(v.object, entry, serverNames)
		if delegate := named(c.virtualServices, cmp.Or(entry.Delegate.Namespace, v.Namespace), entry.Delegate.Name); delegate != nil {
			for _, delegated := range delegate.spec.HTTP {
				add(delegate.object, delegated, v.spec.Hosts)
			}
		}
	}
}

func (c *cluster) addAPIRoutes(l *listener, r *resource[apiRouteSpec]) {
	hosts := r.spec.Hostnames
	if len(hosts) == 0 {
		hosts = l.hosts
	}
	attached := slices.ContainsFunc(r.spec.Parents, func(parent reference) bool {
		return cmp.Or(parent.Kind, "Gateway") == "Gateway" && cmp.Or(parent.Namespace, r.Namespace) == l.gateway.Namespace && parent.Name == l.gateway.Name &&
			cmp.Or(parent.Section, l.name) == l.name && cmp.Or(parent.Port, l.port) == l.port
	})
	if !attached || (r.kind == "HTTPRoute" || r.kind == "GRPCRoute") != (l.carries == asHTTP) || !overlap(hosts, l.hosts) {
		return
	}
	for _, entry := range r.spec.Rules {
		for _, to := range entry.Backends {
			c.routes = append(c.routes, route{r.object, l, hosts, cmp.Or(to.Namespace, r.Namespace), to.Name, to.Port})
		}
	}
}
