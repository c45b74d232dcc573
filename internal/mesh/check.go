// Package mesh finds the ways round keyway in Kubernetes and Istio objects, and
// the mistakes that cut proxies off from it. It contacts no cluster.
//
// It follows Istio 1.31's rules for which policy applies to which proxy.
// `make test-istio` holds each finding to a running mesh.
package mesh

import (
	"cmp"
	"slices"

	"github.com/keyway/keyway/internal/config"
)

const defaultRoot = "istio-system"

// Options is what is known beside the objects.
type Options struct {
	// Config is keyway's configuration, or nil.
	Config *config.Config
	// Providers names keyway's extension providers. Empty, they are recognised by their name or Service.
	Providers []string
}

// cluster is the input by kind, and what is worked out from it.
type cluster struct {
	Options
	root, trustDomain string

	namespaces          map[string]labels
	workloads           []*workload
	services            []*service
	policies            []*policy
	peerAuthentications []*peerAuthentication
	sidecars            []*sidecar
	istioGateways       []*resource[istioGatewaySpec]
	virtualServices     []*resource[virtualServiceSpec]
	apiGateways         []*resource[apiGatewaySpec]
	apiRoutes           []*resource[apiRouteSpec]
	securityPolicies    []*resource[securityPolicySpec]
	meshConfigs         []*resource[meshConfig]

	providers []provider // keyway's
	asking    []*policy  // the CUSTOM policies that ask keyway
	listeners []*listener
	routes    []route

	report Report
}

// Check returns the findings, bypasses first. It fails only on an object that cannot be read.
func Check(in *Input, options Options) (Report, error) {
	c := &cluster{
		Options: options, root: defaultRoot, trustDomain: "cluster.local", namespaces: map[string]labels{},
		report: Report{Findings: []Finding{}, NotGiven: []string{}, Notes: append([]string{}, in.notes...)},
	}
	for _, d := range in.documents {
		if err := c.load(d); err != nil {
			return Report{}, err
		}
	}
	c.listNotGiven()
	c.mergeReplicas()
	c.findListeners()
	c.inferWorkloadsFromServices()
	c.findProviders()
	c.findRoutes()

	c.checkProviders()
	c.checkSelectors()
	for _, w := range c.workloads {
		c.checkWorkload(w)
	}
	for _, r := range c.routes {
		c.checkRoute(r)
	}
	for _, s := range c.services {
		c.checkWaypoint(s)
	}
	c.noteShadows()
	slices.SortStableFunc(c.report.Findings, func(a, b Finding) int {
		return cmp.Or(cmp.Compare(a.Effect, b.Effect), cmp.Compare(a.Object, b.Object))
	})
	return c.report, nil
}

func (c *cluster) listNotGiven() {
	for kind, count := range map[string]int{
		"AuthorizationPolicy":                           len(c.policies),
		"ConfigMap istio or IstioOperator (meshConfig)": len(c.meshConfigs),
		"Gateway":                         len(c.istioGateways) + len(c.apiGateways),
		"HTTPRoute, TCPRoute or TLSRoute": len(c.apiRoutes),
		"Namespace":                       len(c.namespaces),
		"PeerAuthentication":              len(c.peerAuthentications),
		"Pod or Deployment":               len(c.workloads),
		"Service":                         len(c.services),
		"Sidecar":                         len(c.sidecars),
		"VirtualService":                  len(c.virtualServices),
	} {
		if count == 0 {
			c.report.NotGiven = append(c.report.NotGiven, kind)
		}
	}
	slices.Sort(c.report.NotGiven)
	if c.Config == nil {
		c.note("without -c, destinations are not checked, and every gateway is taken to be in trusted_proxies")
	}
}

func (c *cluster) checkWorkload(w *workload) {
	asking := c.askingAt(w)
	switch {
	case w.role == keywayServer, w.role == waypointProxy:
	case len(asking) == 0:
		c.checkNamedButUnchecked(w)
	case w.role == gatewayProxy:
		c.checkPorts(w.String(), asking, c.gatewayPorts(w))
		c.checkAdmitted(w)
	case c.checkHasSidecar(w, asking[0]):
		open := filter(c.podPorts(w), func(p port) bool { return len(c.callersOf(w, p.number)) > 0 })
		c.checkPorts(w.String(), asking, open)
		c.checkInterception(w)
		c.checkMTLS(w, open)
		c.checkEgress(w)
		c.checkAdmitted(w)
		c.checkDestination(w)
	}
}
