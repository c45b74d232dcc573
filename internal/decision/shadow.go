package decision

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"google.golang.org/grpc/metadata"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/identity/assertion"
	"github.com/keyway/keyway/internal/route"
)

// Envoy takes a check's destination from the caller's TLS connection, so for a
// caller in plain text there is none. Shadow mode must let that caller through,
// and the Host header, which the caller writes, must not say what is in shadow mode.

// findService is selector.find, but for such a caller of a service or route in shadow mode.
func (p *pass) findService(ctx context.Context) (*service, error) {
	s, request := p.services, p.request
	_, named := request.ContextExtensions[serviceExtension]
	if request.DestinationPrincipal != "" || named || len(s.byDestination) == 1 && s.byDestination[""] != nil {
		return s.find(request)
	}
	proxy := askingProxy(ctx)
	if proxy != "" && s.byDestination[proxy] != nil {
		if svc, err := s.find(&extauthz.Request{Host: request.Host, DestinationPrincipal: proxy}); svc != nil && svc.shadows(request) {
			return svc, err
		}
	}
	svc, err := s.find(request)
	if svc == nil && proxy == "" {
		return p.standIn, err
	}
	return svc, err
}

// newStandIn returns, if no service enforces anything, the one under which a request
// for an unknown one passes. It removes the own headers of all, and sets none.
func newStandIn(services map[string]*service) *service {
	first := allInShadow(services)
	if first == nil {
		return nil
	}
	standIn := *first
	standIn.forwarding = nil
	var owned []string
	for _, svc := range services {
		names := keys(svc.Headers)
		if svc.Assertion != nil {
			names = append(names, assertion.Header)
		}
		for _, name := range names {
			// Each name has loaded, so it fails only as another spelling of one that is there.
			if layout, err := extauthz.NewLayout(nil, append(owned, name)...); err == nil {
				owned = append(owned, name)
				standIn.forwarding = &forwarding{layout: layout, values: make([]route.Value, len(owned))}
			}
		}
	}
	return &standIn
}

func (s *service) shadows(request *extauthz.Request) bool {
	if s.Shadow {
		return true
	}
	match, err := s.routes.Match(request.Method, request.Path, s.AllowEncodedSlashes)
	return err == nil && s.endpoints[match.Route.Index].shadow
}

// askingProxy returns the SPIFFE ID of the proxy that sent the check, if keyway's
// own sidecar reports it. A workload and its sidecar have the same. It is worth
// as much as the check itself, and no header of the checked request gets there.
func askingProxy(ctx context.Context) string {
	headers := metadata.ValueFromIncomingContext(ctx, xfccHeader)
	if len(headers) == 0 {
		return ""
	}
	elements, err := extauthz.ParseXFCC(headers[len(headers)-1])
	if err != nil || len(elements) == 0 || len(elements[len(elements)-1].URIs) == 0 {
		return ""
	}
	return elements[len(elements)-1].URIs[0]
}

// allInShadow returns the first of the services if none enforces anything, and otherwise nil.
func allInShadow(services map[string]*service) *service {
	for _, svc := range services {
		if svc == contested || !svc.Shadow {
			return nil
		}
	}
	if len(services) == 0 {
		return nil
	}
	return services[slices.Min(slices.Collect(maps.Keys(services)))]
}

// ShadowConnection returns the outcome for a connection that is not HTTP, if
// every service that it may be for is in shadow mode.
func (e *Engine) ShadowConnection(ctx context.Context, request *extauthz.Request) (Outcome, bool) {
	candidates := e.services.byName
	if destination := cmp.Or(request.DestinationPrincipal, askingProxy(ctx)); destination != "" && e.services.byDestination[destination] != nil {
		candidates = e.services.byDestination[destination]
	}
	svc := allInShadow(candidates)
	if svc == nil {
		return Outcome{}, false
	}
	outcome := Refusal(reason.NotHTTP.Deny("the check comes from Envoy's network filter; leave this port out of the policy before shadow mode ends"))
	outcome.Service, outcome.Allowed, outcome.Shadow = svc.Name, true, true
	return outcome, true
}
