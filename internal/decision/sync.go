package decision

import (
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
)

// syncedDirectory is a Directory that also has what the Keystone sync tells the servers.
type syncedDirectory interface {
	SyncState() *directory.SyncState
}

// followSync takes any other directory for one that no sync has confirmed.
func (t *Tokens) followSync(settings *config.Keystone, dir Directory) {
	never := new(directory.SyncState)
	state := func() *directory.SyncState { return never }
	if synced, ok := dir.(syncedDirectory); ok {
		state = synced.SyncState
	}
	t.FollowSync(state, authn.NewAgeLimit(settings, state))
	if t.Signed != nil {
		t.Signed.AgeLimit = t.AgeLimit
	}
}

// checkAge refuses an authenticated caller whose records have gone unconfirmed for longer than keystone.max_age.
func (p *pass) checkAge() error {
	err := p.tokens.AgeLimit.Check(p.identity(), p.dir, p.now)
	if err != nil {
		err = reason.About(p.identity().User.ID, err)
		p.session = nil // Shadow mode must not vouch for the caller either.
	}
	return err
}
