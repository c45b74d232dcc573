package decision

import (
	"context"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
)

// Assumption gives the caller of a test case, in place of authentication.
// The scope is the one that a certificate would get. If fixed, the route names
// it; otherwise the request's headers or the service's default ask for it.
type Assumption func(dir *directory.Snapshot, scope authn.ScopeRequest, fixed bool) (extauthz.Identity, error)

// ExplainAs is Explain for a caller who is taken to have authenticated by
// certificate. A server never passes an assumption.
func (e *Engine) ExplainAs(ctx context.Context, request *extauthz.Request, now time.Time, assumed Assumption) (Outcome, []Step) {
	p := pass{Engine: e, request: request, now: now, explaining: true, assumed: assumed}
	return p.explain(ctx)
}

func (p *pass) assume() error {
	p.stage = rolesStage
	scope, err := p.scope()
	if err != nil {
		return err
	}
	// A token keeps its own scope, so the route's counts only where a certificate can come.
	fixed := false
	if p.endpoint.accepts(config.ByCertificate) {
		_, fixed, _ = p.service.routes.Scope(&p.match, p.request) // It has just succeeded.
	}
	identity, err := p.assumed(p.dir, scope, fixed)
	if err != nil {
		return err
	}
	identity.Method = string(config.ByCertificate)
	p.session, err = newSession(identity, nil)
	return err
}
