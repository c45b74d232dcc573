package token

import (
	"slices"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
)

// FollowSync has v, before its first use, ask Keystone again about the tokens that
// the sync reports changes to, and hold the holders of other tokens to a limit.
func (v *Verifier) FollowSync(state func() *directory.SyncState, limit *authn.AgeLimit) {
	v.AgeLimit = limit
	for _, issuer := range v.issuers {
		if keystone, ok := issuer.Issuer.(*keystoneIssuer); ok {
			keystone.syncState = state
		}
	}
}

type byID struct {
	ID string `json:"id"`
}

// validation is Keystone's answer about a token, with the parts that only say what can end it.
type validation struct {
	KeystoneBody
	Trust struct {
		byID
		Trustor byID `json:"trustor_user"`
	} `json:"OS-TRUST:trust"`
	OAuth1 struct {
		AccessTokenID string `json:"access_token_id"`
		ConsumerID    string `json:"consumer_id"`
	} `json:"OS-OAUTH1"`
}

// restsOn returns the ids that a notification or a revocation event could name.
func (v *validation) restsOn() []string {
	ids := append([]string{
		v.User.ID, v.User.Domain.ID, v.Project.ID, v.Project.Domain.ID, v.Domain.ID,
		v.ApplicationCredential.ID, v.Trust.ID, v.Trust.Trustor.ID, v.OAuth1.AccessTokenID, v.OAuth1.ConsumerID,
	}, v.AuditIDs...)
	if v.System["all"] {
		ids = append(ids, directory.SystemID)
	}
	return slices.Clone(slices.DeleteFunc(ids, func(id string) bool { return id == "" }))
}

// dependence is what a validation rests on, and what the sync had reported before Keystone was asked.
type dependence struct {
	state  func() *directory.SyncState
	latest int64
	ids    []string
}

// changed is false of the zero value.
func (d *dependence) changed() bool {
	return d.state != nil && d.state().ChangedSince(d.latest, d.ids)
}
