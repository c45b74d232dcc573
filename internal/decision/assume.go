package decision

import (
	"context"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
)

// Assumption gives the caller of a test case, in place of authentication.
type Assumption func(*directory.Snapshot) (extauthz.Identity, error)

// ExplainAs is Explain for a caller who is taken to have authenticated by
// certificate. A server never passes an assumption.
func (e *Engine) ExplainAs(ctx context.Context, request *extauthz.Request, now time.Time, assumed Assumption) (Outcome, []Step) {
	p := pass{Engine: e, request: request, now: now, explaining: true, assumed: assumed}
	return p.explain(ctx)
}

func (p *pass) assume() error {
	p.stage = rolesStage
	identity, err := p.assumed(p.dir)
	if err != nil {
		return err
	}
	identity.Method = string(config.ByCertificate)
	p.session, err = newSession(identity, nil)
	return err
}
