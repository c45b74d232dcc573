package decision

import (
	"context"

	"github.com/keyway/keyway/internal/base/reason"
)

// runBothReadings decides a path that ends in ;jsessionid=ID with that dropped.
// A service that keeps it must then find no route, or one that allows too.
func (p *pass) runBothReadings(ctx context.Context, dropped, kept string) (*reason.Code, error) {
	other := *p
	p.request, other.request = p.request.WithPath(dropped), p.request.WithPath(kept)
	allowed, err := p.run(ctx)
	if err != nil && !p.endpoint.shadow {
		return nil, err
	}
	_, otherErr := other.run(ctx)
	// The backend gets one identity, so that must be the one that was allowed either way.
	sameCaller := p.session == nil || other.session == nil || p.session.is(&other.session.identity)
	if otherErr == nil && sameCaller || reason.NoRoute.Is(otherErr) {
		return allowed, err
	}
	if p.stage = routeStage; !other.endpoint.shadow {
		p.endpoint = &p.service.unrouted // One route's shadow mode does not cover the other.
	}
	return nil, reason.AmbiguousPath.Deny("a service that keeps ;jsessionid in the path would read a request that is not allowed, or is in another scope; send the session in a cookie")
}
