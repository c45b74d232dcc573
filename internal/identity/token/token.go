// Package token issues keyway's own tokens, and verifies them and those of other issuers.
//
// An [Issuer] says once what a token is. The [Verifier] remembers that, and on
// every request checks what can differ between requests: the binding, the
// expiry, revocation, and the holder's roles in the directory.
package token

import (
	"cmp"
	"context"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
)

// Issuer verifies one source's tokens.
type Issuer interface {
	Way() config.Way
	// Recognize says from a token's looks whether it is this issuer's. It does no I/O.
	Recognize(text *Text) Recognition
	// Verify returns what an authentic token says, or a *reason.Denial. No error may quote the token.
	Verify(ctx context.Context, text *Text, now time.Time) (*Token, error)
}

// Recognition is an issuer's claim to a token.
type Recognition int

// A token goes to the first issuer that says Mine, else the first that says Unclaimed.
const (
	NotMine Recognition = iota
	// Unclaimed takes the token if no other issuer knows it.
	Unclaimed
	Mine
)

// Token is what an issuer says of an authentic token. It is cached, so it
// holds nothing of the request, and does not change once Verify has returned it.
type Token struct {
	// ID revokes the token in the store. Every encoding of one token has the same.
	ID string
	// Issuer names the issuer for people.
	Issuer string
	// ExpiresAt is zero if the issuer gave no expiry.
	IssuedAt, ExpiresAt time.Time
	// Thumbprint is the x5t#S256 of the certificate that the token is bound to, or "".
	Thumbprint string
	// FreshUntil, unless zero, is when the issuer must be asked again.
	FreshUntil time.Time
	// Identify returns the holder. It is called again when the directory changes in a way that could concern that user.
	Identify func(dir *directory.Snapshot) (extauthz.Identity, error)
	// Signer, unless nil, returns the user whose roles let the last Identify succeed, or nil.
	Signer func() *extauthz.Identity
	// Check, unless nil, is called on every use and must be quick.
	Check func(now time.Time) error
	// Notes, unless nil, returns further lines for `keyway explain`.
	Notes func(dir *directory.Snapshot) []string

	// alsoRevokedBy are further ids that end the token, such as that of the token it was made from.
	alsoRevokedBy []string

	way         config.Way
	accessRules *accessRules
	restsOn     dependence
	own         *ownClaims
	latest      atomic.Pointer[holder]
}

// holder is a token's identity in one snapshot of the directory.
type holder struct {
	serial, userVersion uint64
	identity            *extauthz.Identity
}

// keystoneExpiryGrace is the default of Keystone's allow_expired_window.
const keystoneExpiryGrace = 48 * time.Hour

// UsableUntil is how long a revocation of the token must be kept.
func (t *Token) UsableUntil(now time.Time) time.Time {
	switch {
	case t.ExpiresAt.IsZero():
		return now.AddDate(100, 0, 0)
	case t.way == config.ByKeystoneToken:
		return t.ExpiresAt.Add(keystoneExpiryGrace)
	}
	return t.ExpiresAt
}

func (t *Token) expired(now time.Time) bool { return !t.ExpiresAt.IsZero() && !now.Before(t.ExpiresAt) }

func (t *Token) fresh(now time.Time) bool {
	return t.FreshUntil.IsZero() || now.Before(t.FreshUntil) && !t.restsOn.changed()
}

// identity returns the same pointer for as long as the identity stays the same.
func (t *Token) identity(dir *directory.Snapshot, now time.Time) (*extauthz.Identity, error) {
	if t.Check != nil {
		if err := t.Check(now); err != nil {
			return nil, err
		}
	}
	last := t.latest.Load()
	if last != nil && last.serial == dir.Serial() {
		return last.identity, nil
	}
	if dir.Revoked(t.ID) {
		return nil, reason.TokenRevoked.Deny("the token %s was revoked", t.ID)
	}
	if i := slices.IndexFunc(t.alsoRevokedBy, dir.Revoked); i >= 0 {
		return nil, reason.TokenRevoked.Deny("the token %s, or the one that it was made from, was revoked as %s", t.ID, t.alsoRevokedBy[i])
	}
	// A signed token rests on its signer too, whom the holder's userVersion does not cover.
	if last != nil && t.way != config.BySignedToken && last.userVersion == dir.UserVersion(last.identity.User.ID) {
		return last.identity, nil
	}
	identity, err := t.Identify(dir)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(authn.CheckUserBlock(dir, identity.User.ID), authn.CheckBindingBlock(dir, t.Thumbprint)); err != nil {
		return nil, err
	}
	identity.Method = string(t.way)
	next := &holder{dir.Serial(), dir.UserVersion(identity.User.ID), &identity}
	if last != nil && reflect.DeepEqual(last.identity, next.identity) {
		next.identity = last.identity
	}
	t.latest.Store(next)
	return next.identity, nil
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
