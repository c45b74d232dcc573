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
	if err != nil {
		return nil, err
	}
	_, err = other.run(ctx)
	// The backend gets one identity, so that must be the one that was allowed either way.
	sameCaller := p.session == nil || other.session == nil || p.session.is(&other.session.identity)
	if err == nil && sameCaller || reason.NoRoute.Is(err) {
		return allowed, nil
	}
	p.stage = routeStage
	return nil, reason.AmbiguousPath.Deny("a service that keeps ;jsessionid in the path would read a request that is not allowed, or is in another scope; send the session in a cookie")
}
