package mesh

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const dryRun = "istio.io/dry-run"

func isEnforced(p *policy) bool {
	dry, _ := strconv.ParseBool(p.Annotations[dryRun]) // Istio enforces on a bad value too
	return !dry
}

func targets(p *policy) []reference {
	if len(p.spec.TargetRefs) == 0 && p.spec.TargetRef != nil {
		return []reference{*p.spec.TargetRef}
	}
	return p.spec.TargetRefs
}

// applies reports whether a policy is attached to a workload's own proxy.
func (c *cluster) applies(p *policy, w *workload) bool {
	if refs := targets(p); len(refs) > 0 {
		return p.Namespace == w.Namespace && slices.ContainsFunc(refs, func(ref reference) bool {
			return ref.Kind == "Gateway" && ref.Name == w.pod.Labels[gatewayNameLabel]
		})
	}
	return w.role != waypointProxy && (p.Namespace == w.Namespace || p.Namespace == c.root) && p.spec.Selector.Labels.selects(w.pod.Labels)
}

func (c *cluster) askingAt(w *workload) []*policy {
	return filter(c.asking, func(p *policy) bool { return c.applies(p, w) })
}

// caller is a workload's identity. The zero value is a caller in plain text.
type caller struct {
	namespace, account string
	// foreign is its principal, if that is not in the mesh's own trust domain.
	foreign string
}

// anyone stands in a caller for a name that no policy lists.
const anyone = "<any>"

func (who caller) String() string {
	switch {
	case who == caller{}:
		return "a caller in plain text"
	case who.namespace == anyone:
		return "a workload of any namespace"
	case strings.Contains(who.account, anyone):
		return "other workloads of the namespace " + who.namespace
	}
	return "the service account " + who.namespace + "/" + who.account
}

// is reports whether the caller is a workload. If that one's account is unknown, any that a policy names in its namespace may be it.
func (who caller) is(w *workload) bool {
	return who.namespace == w.Namespace && (who.account == w.spec.Account || w.spec.Account == "" && !strings.Contains(who.account, anyone))
}

// callersOf lists who can get some request through to a port. It tries one
// caller of each class that the workload's policies tell apart.
func (c *cluster) callersOf(w *workload, number int) []caller {
	candidates := []caller{{}, {namespace: anyone, account: anyone}, {namespace: w.Namespace, account: anyone}}
	for _, p := range c.guarding(w) {
		for _, r := range p.spec.Rules {
			for _, from := range r.From {
				candidates = append(candidates, namedIn(from.Source, p.Namespace, c.trustDomain)...)
			}
		}
	}
	return filter(candidates, func(who caller) bool { return c.admits(w, number, who) })
}

func namedIn(source conditions, policyNamespace, trustDomain string) []caller {
	var callers []caller
	add := func(namespace, account string) {
		callers = append(callers, caller{namespace: strings.ReplaceAll(namespace, "*", anyone), account: strings.ReplaceAll(account, "*", anyone)})
	}
	for _, namespace := range slices.Concat(source["namespaces"], source["notNamespaces"]) {
		add(namespace, anyone)
	}
	for _, account := range qualified(slices.Concat(source["serviceAccounts"], source["notServiceAccounts"]), policyNamespace) {
		namespace, name, _ := strings.Cut(account, "/")
		add(namespace, name)
	}
	for _, principal := range slices.Concat(source["principals"], source["notPrincipals"]) {
		rest, account, _ := strings.Cut(principal, "/sa/")
		_, namespace, _ := strings.Cut(rest, "/ns/")
		namespace, _, _ = strings.Cut(namespace, "/")
		add(cmp.Or(namespace, anyone), cmp.Or(account, anyone))
		if !strings.HasPrefix(principal, "cluster.local/") && !strings.HasPrefix(principal, trustDomain+"/") && principal != "*" {
			asWritten := callers[len(callers)-1]
			asWritten.foreign = strings.ReplaceAll(principal, "*", anyone)
			callers = append(callers, asWritten)
		}
	}
	return callers
}

func qualified(accounts []string, namespace string) []string {
	names := slices.Clone(accounts)
	for i, name := range names {
		if !strings.Contains(name, "/") {
			names[i] = namespace + "/" + name
		}
	}
	return names
}

// guarding lists the ALLOW and DENY policies that are enforced at a workload.
func (c *cluster) guarding(w *workload) []*policy {
	return filter(c.policies, func(p *policy) bool {
		return slices.Contains([]string{"", "ALLOW", "DENY"}, p.spec.Action) && isEnforced(p) && c.applies(p, w)
	})
}

// admits reports whether Istio lets some request of a caller through to a port.
func (c *cluster) admits(w *workload, number int, who caller) bool {
	if !w.intercepts(number) || c.whyNoSidecar(w) != "" && !c.isAmbient(w) {
		return true
	}
	if mode, _ := c.mtlsMode(w, number); who == (caller{}) && mode == strict {
		return false
	}
	restricted, allowed := false, false
	for _, p := range c.guarding(w) {
		matched := none
		for _, r := range p.spec.Rules {
			onPort, _ := r.onPort(port{number: number, serverNames: []string{"*"}})
			matched = max(matched, min(onPort, c.fromCaller(r, p.Namespace, who)))
		}
		if p.spec.Action != "DENY" {
			restricted, allowed = true, allowed || matched != none
		} else if matched == all && number != unknownPort {
			return false
		}
	}
	return allowed || !restricted
}

func (c *cluster) fromCaller(r rule, policyNamespace string, who caller) extent {
	var principal, account string
	if who != (caller{}) {
		principal, account = cmp.Or(who.foreign, c.principal(who.namespace, who.account)), who.namespace+"/"+who.account
	}
	// In a policy, cluster.local stands for the mesh's trust domain.
	local := func(principals []string) []string {
		names := slices.Clone(principals)
		for i, name := range names {
			if rest, found := strings.CutPrefix(name, "cluster.local/"); found {
				names[i] = c.trustDomain + "/" + rest
			}
		}
		return names
	}
	matched := allIf(len(r.From) == 0)
	for _, from := range r.From {
		s := from.Source
		source := min(
			listed(local(s["principals"]), local(s["notPrincipals"]), principal),
			listed(s["namespaces"], s["notNamespaces"], who.namespace),
			listed(qualified(s["serviceAccounts"], policyNamespace), qualified(s["notServiceAccounts"], policyNamespace), account))
		if len(s["requestPrincipals"]) > 0 || len(s.others("principals", "notPrincipals", "namespaces", "notNamespaces", "serviceAccounts", "notServiceAccounts")) > 0 {
			source = min(source, some)
		}
		matched = max(matched, source)
	}
	return matched
}

const strict = "STRICT"

// mtlsMode returns a port's mode and the PeerAuthentication that sets it, which is nil for Istio's default.
func (c *cluster) mtlsMode(w *workload, number int) (mode string, by *peerAuthentication) {
	mode = "PERMISSIVE"
	set := func(p *peerAuthentication, to string) {
		if to != "" && to != "UNSET" {
			mode, by = to, p
		}
	}
	for _, scope := range []struct {
		namespace string
		selective bool
	}{{c.root, false}, {w.Namespace, false}, {w.Namespace, true}} {
		p := oldest(filter(c.peerAuthentications, func(p *peerAuthentication) bool {
			selected := p.spec.Selector.Labels
			return p.Namespace == scope.namespace && scope.selective == (len(selected) > 0) && selected.selects(w.pod.Labels)
		}))
		if p == nil || scope.selective && p.Namespace == c.root {
			continue
		}
		if set(p, p.spec.MTLS.Mode); scope.selective {
			set(p, p.spec.Ports[strconv.Itoa(number)].Mode)
		}
	}
	return mode, by
}

// oldest returns the one that Istio uses among several of the same scope, or nil.
func oldest[Spec any](rivals []*resource[Spec]) *resource[Spec] {
	if len(rivals) == 0 {
		return nil
	}
	const notYet = "9" // sorts after every timestamp
	return slices.MinFunc(rivals, func(a, b *resource[Spec]) int {
		return cmp.Compare(cmp.Or(a.Created, notYet), cmp.Or(b.Created, notYet))
	})
}

// checkOnlyThrough finds the callers of a workload's port other than the proxies that ask keyway on its behalf.
func (c *cluster) checkOnlyThrough(what code, proxies []*workload, w *workload, number int) {
	callers := c.callersOf(w, number)
	others := filter(callers, func(who caller) bool { return !slices.ContainsFunc(proxies, who.is) })
	if len(others) == 0 {
		c.checkSharedAccount(what, callers, w)
		return
	}
	proxy := proxies[0]
	fix := fmt.Sprintf("give it one ALLOW policy, with `principals: [%s]` as its only source", c.principal(proxy.Namespace, cmp.Or(proxy.spec.Account, "ACCOUNT")))
	if why := c.whyNoSidecar(w); why != "" && !c.isAmbient(w) {
		fix = fmt.Sprintf("put it in the mesh (%s), and %s", why, fix)
	} else if !w.intercepts(number) {
		fix = fmt.Sprintf("take the port out of %s, and %s", excludePorts, fix)
	}
	c.find(what, w.object, fmt.Sprintf("keyway is asked only at %s, but %s can call %s directly; such a request %s", proxy, others[0], w, skipsKeyway), fix)
}

// checkSharedAccount finds pods that ask nobody and have the identity of a proxy that a workload admits.
func (c *cluster) checkSharedAccount(what code, admitted []caller, w *workload) {
	for _, other := range c.workloads {
		asks := other.role == waypointProxy || other.role == gatewayProxy && len(c.askingAt(other)) > 0
		inMesh := other.role == gatewayProxy || c.whyNoSidecar(other) == "" || c.isAmbient(other)
		if !asks && inMesh && !other.inferred && other.object.String() != w.object.String() && slices.ContainsFunc(admitted, func(who caller) bool { return who.is(other) }) {
			c.find(what, w.object, fmt.Sprintf("it admits the service account %s/%s for the proxy that asks keyway, but %s has that account too; its request %s",
				other.Namespace, other.spec.Account, other, skipsKeyway), "give the proxy a service account of its own")
		}
	}
}
