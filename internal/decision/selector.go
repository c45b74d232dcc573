package decision

import (
	"cmp"
	"errors"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/base/suggest"
)

// serviceExtension is the context extension by which an Envoy route names its service.
const serviceExtension = "service"

// selector picks the service of a request.
type selector struct {
	byName map[string]*service
	// byDestination holds the services without destinations under "".
	byDestination map[string]hostTable
}

// hostTable finds a service by exact host, by "*.suffix", or by "*".
type hostTable map[string]*service

const anyHost = "*"

func newSelector(services []*service) (selector, error) {
	s := selector{byName: map[string]*service{}, byDestination: map[string]hostTable{}}
	var errs []error
	for _, svc := range services {
		s.byName[svc.Name] = svc
		for _, destination := range orOne(svc.Destinations, "") {
			if s.byDestination[destination] == nil {
				s.byDestination[destination] = hostTable{}
			}
			for _, host := range orOne(svc.Hosts, anyHost) {
				errs = append(errs, s.byDestination[destination].add(host, svc))
			}
		}
	}
	return s, errors.Join(errs...)
}

func orOne(list []string, fallback string) []string {
	if len(list) == 0 {
		return []string{fallback}
	}
	return list
}

// contested marks a table entry that several services claim. Services that name
// neither hosts nor destinations may do so, to be told apart by context extension.
var contested = &service{}

func (t hostTable) add(written string, svc *service) error {
	host := normalHost(written)
	if host != anyHost && (host == "" || strings.ContainsAny(strings.TrimPrefix(host, "*."), "*/ ,") || strings.Contains(written, "/")) {
		return svc.Position.Errorf("%q is not a host; write a name such as orders.example.com or *.example.com, one to an item", written)
	}
	switch other := t[host]; {
	case other == nil || other == svc:
		t[host] = svc
	case host == anyHost && svc.Destinations == nil:
		t[host] = contested
	default:
		return svc.Position.Errorf("services %q and %q both match the host %q; give each its own hosts or destinations", other.Name, svc.Name, written)
	}
	return nil
}

func (t hostTable) find(host string) *service {
	if svc := t[host]; svc != nil {
		return svc
	}
	for rest := host; strings.Contains(rest, "."); {
		_, rest, _ = strings.Cut(rest, ".")
		if svc := t["*."+rest]; svc != nil {
			return svc
		}
	}
	return t[anyHost]
}

// normalHost drops the case, port and trailing dot of a host in the configuration.
func normalHost(host string) string {
	if strings.Contains(host, ":") {
		if name, _, err := net.SplitHostPort(host); err == nil {
			host = name
		}
	}
	return strings.ToLower(strings.TrimRight(strings.Trim(host, "[]"), "."))
}

// find returns a service together with an error if it did not go by the host, which is unsound.
func (s selector) find(request *extauthz.Request) (*service, error) {
	host, sound := splitHost(request.Host)
	name, dotted := strings.CutSuffix(host, ".")
	svc, byHost, err := s.choose(request, name)
	switch {
	case !sound && (byHost || err != nil):
		svc = nil
		fallthrough
	case !sound:
		return svc, reason.AmbiguousHost.Deny("the host %.255q is not a name or an address, with or without a port", request.Host)
	case dotted && byHost && err == nil:
		// Envoy removes the dot before it asks, or else routes by the name with the dot.
		if other, _, _ := s.choose(request, host); other != svc {
			return nil, reason.AmbiguousHost.Deny("the host %.255q ends in a dot, so Envoy may not route it as %q; set strip_trailing_host_dot", request.Host, name)
		}
	}
	return svc, err
}

// choose believes the proxy's word before the caller's: a context extension, then
// the destination, and only among that destination's services the host.
func (s selector) choose(request *extauthz.Request, host string) (svc *service, byHost bool, err error) {
	if name, named := request.ContextExtensions[serviceExtension]; named {
		if svc := s.byName[name]; svc != nil {
			return svc, false, nil
		}
		return nil, false, reason.NoService.Deny("Envoy's route names the service %q, which is not in services%s", name, suggest.Hint(name, keys(s.byName)))
	}
	hosts := s.byDestination[request.DestinationPrincipal]
	if hosts == nil {
		hosts = s.byDestination[""]
	}
	switch svc := hosts.find(host); {
	case svc == contested:
		return nil, false, reason.NoService.Deny("several services match any host; give them hosts or destinations, or set the context extension %q in Envoy's route", serviceExtension)
	case svc != nil:
		return svc, len(hosts) > 1 || hosts[anyHost] == nil, nil
	case hosts == nil && len(s.byName) > 0:
		return nil, false, reason.NoService.Deny("no service has the destination %q; the destinations are %q", request.DestinationPrincipal, keys(s.byDestination))
	}
	return nil, false, reason.NoService.Deny("no service has the host %.255q%s", host, cmp.Or(suggest.Hint(host, keys(hosts)), "; add it to a service's hosts"))
}

func keys[V any](table map[string]V) []string {
	return slices.Sorted(maps.Keys(table))
}
