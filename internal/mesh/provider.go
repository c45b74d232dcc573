package mesh

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/base/suggest"
)

// provider is an entry of meshConfig.extensionProviders that can be asked about requests.
type provider struct {
	endpoint
	name            string
	in              object
	namespace, host string
	service         *service // nil if not given
}

// defined lists the providers of every meshConfig.
func (c *cluster) defined() []provider {
	var providers []provider
	for _, config := range c.meshConfigs {
		for _, entry := range config.spec.Providers {
			if at := cmp.Or(entry.GRPC, entry.HTTP); at != nil {
				providers = append(providers, c.newProvider(entry.Name, *at, config.object))
			}
		}
	}
	return providers
}

func (c *cluster) newProvider(name string, at endpoint, in object) provider {
	p := provider{endpoint: at, name: name, in: in, host: at.Service[strings.Index(at.Service, "/")+1:]}
	namespace, serviceName := splitHost(p.host, c.root)
	p.namespace, p.service = namespace, named(c.services, namespace, serviceName)
	return p
}

func (c *cluster) isKeyway(p provider) bool {
	if len(c.Providers) > 0 {
		return slices.Contains(c.Providers, p.name)
	}
	return strings.Contains(p.name+p.host, "keyway") ||
		p.service != nil && slices.ContainsFunc(c.behind(p.service), func(w *workload) bool { return w.role == keywayServer })
}

// findProviders picks keyway's providers and the policies that name them. When
// it recognises none it takes all, since checking too much hides nothing.
func (c *cluster) findProviders() {
	defined := c.defined()
	custom := filter(c.policies, func(p *policy) bool { return p.spec.Action == "CUSTOM" })
	c.providers = filter(defined, c.isKeyway)
	c.asking = filter(custom, func(p *policy) bool {
		isNamed := func(candidate provider) bool { return candidate.name == p.spec.Provider.Name }
		undefined := len(c.meshConfigs) > 0 && !slices.ContainsFunc(defined, isNamed) // perhaps keyway's, misspelt
		return undefined || slices.ContainsFunc(c.providers, isNamed) || c.isKeyway(provider{name: p.spec.Provider.Name})
	})
	if len(c.Providers)+len(c.providers)+len(c.asking) == 0 {
		c.providers, c.asking = defined, custom
	}
	for _, p := range custom {
		if !slices.Contains(c.asking, p) {
			c.note("%s was left out: its provider %q does not seem to be keyway; if it is, name it with --provider", p, p.spec.Provider.Name)
		}
	}
	if len(c.asking)+len(c.securityPolicies) == 0 {
		c.note("no AuthorizationPolicy that was given asks keyway, so nothing here is protected")
	}
	for _, p := range c.providers {
		if p.service != nil {
			for _, w := range c.behind(p.service) {
				w.role = keywayServer
			}
		}
	}
}

// providersAt lists those that a proxy asks. Without a meshConfig, keyway's Services stand for them.
func (c *cluster) providersAt(w *workload) []provider {
	if len(c.meshConfigs) > 0 {
		asking := c.askingAt(w)
		return filter(c.providers, func(p provider) bool {
			return w.role == waypointProxy || slices.ContainsFunc(asking, func(by *policy) bool { return by.spec.Provider.Name == p.name })
		})
	}
	var providers []provider
	for _, s := range c.services {
		if slices.ContainsFunc(c.behind(s), func(w *workload) bool { return w.role == keywayServer }) {
			providers = append(providers, c.newProvider(s.Name, endpoint{Service: s.Name + "." + s.Namespace + ".svc.cluster.local", Port: "9191"}, s.object))
		}
	}
	return providers
}

func (p provider) port() (servicePort, bool) {
	if p.service != nil {
		if i := slices.IndexFunc(p.service.spec.Ports, func(candidate servicePort) bool { return strconv.Itoa(candidate.Port) == p.Port }); i >= 0 {
			return p.service.spec.Ports[i], true
		}
	}
	return servicePort{}, false
}

func (c *cluster) checkProviders() {
	const (
		denied   = `every request that it matches gets 403 "RBAC: access denied"`
		failOpen = "while keyway is down or slow, a request " + skipsKeyway
	)
	var names []string
	for _, p := range c.defined() {
		names = append(names, p.name)
	}
	for _, p := range c.asking {
		if name := p.spec.Provider.Name; len(c.meshConfigs) > 0 && !slices.Contains(names, name) {
			c.find(providerMissing, p.object, fmt.Sprintf("its provider %q is not in meshConfig.extensionProviders, so %s%s", name, denied, suggest.Hint(name, names)),
				"add the provider, as manifests/istio/mesh-config.yaml does, or correct the name")
		}
	}
	for _, p := range c.providers {
		if p.FailOpen {
			c.find(providerFailsOpen, p.in, fmt.Sprintf("the provider %q has failOpen: %s", p.name, failOpen), "set `failOpen: false`")
		}
		inCluster := strings.Contains(p.host, ".svc.") || strings.Count(p.host, ".") < 2 && p.service != nil
		switch _, hasPort := p.port(); {
		case !inCluster || hasPort && strings.Contains(p.host, ".svc."):
		case p.service == nil && !c.shows(p.namespace) && !slices.ContainsFunc(c.workloads, func(w *workload) bool { return w.role == keywayServer }):
			c.note("nothing of the namespace %s was given, so the Service of the provider %q was not looked for", p.namespace, p.name)
		case len(c.services) > 0:
			c.find(providerMissing, p.in, fmt.Sprintf("the provider %q names %s, port %s, which no Service has; where a policy names it, %s", p.name, p.host, p.Port, denied),
				"install keyway there, or give the provider the full name and the gRPC port of keyway's Service")
		}
	}
	for _, p := range c.securityPolicies {
		auth := p.spec.ExtAuth
		backends := slices.Concat(auth.GRPC.Backends, auth.HTTP.Backends, []reference{auth.GRPC.Backend, auth.HTTP.Backend})
		if auth.FailOpen && slices.ContainsFunc(backends, func(b reference) bool {
			return c.isKeyway(c.newProvider(b.Name, endpoint{Service: b.Name + "." + cmp.Or(b.Namespace, p.Namespace)}, p.object))
		}) {
			c.find(providerFailsOpen, p.object, "its extAuth has failOpen: "+failOpen, "set `failOpen: false`")
		}
	}
}

// checkAdmitted finds a proxy whose checks the policies at keyway's own pods refuse.
func (c *cluster) checkAdmitted(proxy *workload) {
	for _, p := range c.providersAt(proxy) {
		servicePort, found := p.port()
		if !found {
			continue
		}
		for _, server := range c.behind(p.service) {
			number, guards := server.targetPort(servicePort), c.guarding(server)
			if len(guards) == 0 || c.admits(server, number, caller{namespace: proxy.Namespace, account: cmp.Or(proxy.spec.Account, anyone)}) ||
				slices.ContainsFunc(c.callersOf(server, number), func(who caller) bool { return who.is(proxy) }) {
				continue
			}
			c.find(proxyNotAdmitted, guards[0].object, fmt.Sprintf("keyway's pods do not admit %s, which then answers every request with an error", proxy),
				fmt.Sprintf("add %s to the chart's proxyNamespaces, or to the namespaces that may call port %s", proxy.Namespace, p.Port))
		}
	}
}
