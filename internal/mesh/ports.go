package mesh

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// port is a place where a proxy takes requests.
type port struct {
	// number is what a rule's ports are compared with. It is unknownPort when none was given.
	number int
	// mistakable are other numbers that lead here, which a rule may list in vain.
	mistakable []int
	// opaque says that the proxy passes bytes on and sees no requests.
	opaque bool
	// serverNames are the TLS server names that lead here, less those in passedThrough.
	serverNames, passedThrough []string
}

const unknownPort = 0

// Istio's own ports, which no policy applies to.
var proxyPorts = []int{15000, 15001, 15006, 15008, 15020, 15021, 15090}

func isTCP(protocol string) bool { return protocol == "" || protocol == "TCP" }

// isOpaque follows Istio's choice of protocol. It finds HTTP by itself on a port that declares none.
func (p servicePort) isOpaque(at role) bool {
	prefix, _, _ := strings.Cut(p.Name, "-")
	switch strings.ToLower(cmp.Or(p.AppProtocol, prefix)) {
	case "tcp", "tls", "mongo", "mysql", "redis":
		return true
	case "https":
		return at != gatewayProxy
	case "":
		return slices.Contains([]int{25, 53, 3306, 27017}, p.Port) // the server speaks first
	}
	return false
}

// podPorts lists the ports that a workload's Services and containers declare.
func (c *cluster) podPorts(w *workload) []port {
	var ports []port
	add := func(number int, opaque bool, mistakable ...int) {
		if i := slices.IndexFunc(ports, func(p port) bool { return p.number == number }); i >= 0 {
			ports[i].mistakable = append(ports[i].mistakable, mistakable...)
		} else if number != 0 && !slices.Contains(proxyPorts, number) {
			ports = append(ports, port{number: number, opaque: opaque, mistakable: mistakable, serverNames: []string{"*"}})
		}
	}
	for _, s := range c.services {
		for _, p := range s.spec.Ports {
			if serves(s, w) && isTCP(p.Protocol) {
				add(w.targetPort(p), p.isOpaque(w.role), p.Port)
			}
		}
	}
	for _, p := range w.ports {
		if isTCP(p.Protocol) {
			add(p.Number, false)
		}
	}
	if len(ports) == 0 {
		return []port{{number: unknownPort, serverNames: []string{"*"}}}
	}
	return ports
}

// extent is how much of some traffic a condition, rule or policy matches.
// Conditions that must all hold combine by min, and alternatives by max.
type extent int

const (
	none extent = iota
	some
	all
)

func allIf(holds bool) extent {
	if holds {
		return all
	}
	return none
}

// listed applies a pair of lists, such as ports and notPorts, to a value.
func listed(values, notValues []string, value string) extent {
	return allIf((len(values) == 0 || anyMatches(values, value)) && !anyMatches(notValues, value))
}

func (p port) byNumber(values, notValues []string) extent {
	if p.number == unknownPort {
		return all
	}
	return listed(values, notValues, strconv.Itoa(p.number))
}

func (p port) byServerName(values, notValues []string) extent {
	excluded := filter(notValues, func(name string) bool { return !slices.Contains(p.passedThrough, name) })
	everyName := func(patterns []string) bool {
		return len(p.serverNames) > 0 && !slices.ContainsFunc(p.serverNames, func(name string) bool { return !anyMatches(patterns, name) })
	}
	switch {
	case everyName(excluded), len(values) > 0 && !overlap(values, p.serverNames):
		return none
	case overlap(excluded, p.serverNames), len(values) > 0 && !everyName(values):
		return some
	}
	return all
}

// others returns the names of the conditions, beside the known ones, that can fail.
func (c conditions) others(known ...string) []string {
	var names []string
	for name, values := range c {
		if len(values) > 0 && !slices.Contains(known, name) && (strings.HasPrefix(name, "not") || !slices.Contains(values, "*")) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// onPort says how much of a port's traffic a rule matches, leaving its sources
// aside, and names the conditions that narrow it.
func (r rule) onPort(p port) (matched extent, narrowing []string) {
	matched = allIf(len(r.To) == 0)
	for _, to := range r.To {
		operation := p.byNumber(to.Operation["ports"], to.Operation["notPorts"])
		if others := to.Operation.others("ports", "notPorts"); len(others) > 0 && operation != none {
			operation, narrowing = some, append(narrowing, others...)
		}
		matched = max(matched, operation)
	}
	for _, when := range r.When {
		condition := some
		switch when.Key {
		case "destination.port":
			condition = p.byNumber(when.Values, when.NotValues)
		case "connection.sni":
			condition = p.byServerName(when.Values, when.NotValues)
		}
		if matched = min(matched, condition); condition == some {
			narrowing = append(narrowing, when.Key)
		}
	}
	return matched, narrowing
}

// coverage says how much of a port's traffic the policies send to keyway, and by which of them.
func coverage(asking []*policy, p port) (most extent, by *policy, narrowing []string) {
	by = asking[0]
	for _, candidate := range filter(asking, isEnforced) {
		for _, r := range candidate.spec.Rules {
			matched, conditions := r.onPort(p)
			if len(r.From) > 0 {
				matched, conditions = min(matched, some), append(conditions, "from")
			}
			if matched > most {
				most, by, narrowing = matched, candidate, conditions
			}
		}
	}
	slices.Sort(narrowing)
	return most, by, slices.Compact(narrowing)
}

const (
	skipsKeyway = "skips keyway and keeps the identity headers that its caller wrote"
	coverAll    = "write `rules: [{}]`, which covers every port"
)

// checkPorts finds the requests to a proxy that its policies do not send to keyway.
func (c *cluster) checkPorts(proxy string, asking []*policy, ports []port) {
	for _, p := range ports {
		covered, by, narrowing := coverage(asking, p)
		where := fmt.Sprintf("port %d of %s", p.number, proxy)
		if p.number == unknownPort {
			where = proxy
			c.note("no port of %s was given, so the ports that %s lists were not checked", proxy, by)
		}
		mistaken := slices.IndexFunc(p.mistakable, func(number int) bool {
			matched, _, _ := coverage(asking, port{number: number})
			unlisted, _, _ := coverage(asking, port{number: -1})
			return matched > unlisted && !slices.ContainsFunc(ports, func(other port) bool { return other.number == number })
		})
		switch {
		case p.opaque && covered != none:
			c.find(tcpPortChecked, by.object, fmt.Sprintf("%s is declared as not HTTP, so keyway refuses its connections (not_http)", where),
				fmt.Sprintf("if it carries HTTP, name the Service's port http; otherwise match by `notPorts: [\"%d\"]` alone", p.number))
		case covered == all:
		case covered == some:
			c.find(partialRule, by.object, fmt.Sprintf("its rule for %s matches on %s; any other request %s", where, strings.Join(narrowing, ", "), skipsKeyway),
				coverAll+", and make exceptions with `public: true` routes")
		case mistaken >= 0:
			_, by, _ = coverage(asking, port{number: p.mistakable[mistaken]})
			c.find(servicePortListed, by.object, fmt.Sprintf("it lists port %d, but Istio compares rules with %s; every request %s", p.mistakable[mistaken], where, skipsKeyway),
				fmt.Sprintf("%s, or list \"%d\"", coverAll, p.number))
		case p.opaque:
			c.note("%s is declared as not HTTP, and keyway does not guard it", where)
		case !slices.ContainsFunc(asking, isEnforced):
			c.find(portNotCovered, by.object, fmt.Sprintf("it is a dry run, so keyway's answers are not enforced on %s", where),
				"remove the annotation "+dryRun+"; to try keyway, use its shadow mode")
		default:
			c.find(portNotCovered, by.object, fmt.Sprintf("no rule covers %s; a request there %s", where, skipsKeyway),
				coverAll+", or close the port with a DENY policy")
		}
	}
}
