package authn

import (
	"cmp"
	"maps"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
)

// AgeLimit is keystone.max_age. A nil one refuses nobody.
type AgeLimit struct {
	maxAge time.Duration
	state  func() *directory.SyncState
}

// NewAgeLimit returns nil if the settings, which may be nil, have no max_age.
func NewAgeLimit(settings *config.Keystone, state func() *directory.SyncState) *AgeLimit {
	if settings == nil || settings.MaxAge.Duration == 0 {
		return nil
	}
	return &AgeLimit{settings.MaxAge.Duration, state}
}

// Exceeded reports whether a confirmation is too old. So is one from far ahead, which a wrong clock wrote.
func (l *AgeLimit) Exceeded(confirmedAt, now time.Time) bool {
	return l != nil && now.Sub(confirmedAt).Abs() > l.maxAge
}

// Check refuses a caller, which may be nil, who rests on copied records that have gone unconfirmed for too long.
func (l *AgeLimit) Check(caller *extauthz.Identity, dir *directory.Snapshot, now time.Time) error {
	if l == nil || caller == nil {
		return nil
	}
	state := l.state()
	if len(state.Behind) == 0 && !l.Exceeded(state.ConfirmedAt, now) {
		return nil
	}
	domainID := l.overdueDomain(caller, state, dir, now)
	if domainID == "" {
		return nil
	}
	when := "has never confirmed it"
	if at := state.DomainConfirmedAt(domainID); !at.IsZero() {
		when = "last confirmed it at " + at.UTC().Format(time.RFC3339)
	}
	return reason.KeystoneCopyStale.Deny("user %q rests on the copy of the domain %q; the sync %s, and keystone.max_age is %s",
		caller.User.ID, domainID, when, l.maxAge)
}

// overdueDomain returns the overdue domain of a copied user, of another's copied grant, or of a copied group of an ephemeral one, or "".
func (l *AgeLimit) overdueDomain(caller *extauthz.Identity, state *directory.SyncState, dir *directory.Snapshot, now time.Time) string {
	if caller.Method == string(config.ByKeystoneToken) {
		return "" // Keystone itself described this caller.
	}
	isOverdue := func(domainID string) bool { return l.Exceeded(state.DomainConfirmedAt(domainID), now) }
	isCopied := func(like directory.Record) bool {
		entry, exists := dir.Get(like)
		return exists && entry.Owner == directory.Keystone
	}
	if user, isLocal := dir.User(caller.User.ID); isLocal {
		if !isCopied(user) {
			return overdueGrant(caller, dir, isOverdue, isCopied)
		} else if isOverdue(user.DomainID) {
			return user.DomainID
		}
		return ""
	}
	candidates := maps.Keys(state.Behind)
	if l.Exceeded(state.ConfirmedAt, now) {
		candidates = func(yield func(string) bool) {
			for domain := range dir.Domains() {
				if !yield(domain.ID) {
					return
				}
			}
		}
	}
	for domainID := range candidates {
		for _, name := range caller.Groups {
			if group, exists := dir.GroupByName(domainID, name); exists && isOverdue(domainID) && isCopied(group) {
				return domainID
			}
		}
	}
	return ""
}

// overdueGrant is for another owner's user, who can hold a role by a copied grant or membership.
func overdueGrant(caller *extauthz.Identity, dir *directory.Snapshot, isOverdue func(domainID string) bool, isCopied func(directory.Record) bool) string {
	scope := directory.Scope{ProjectID: caller.Project.ID, DomainID: caller.Domain.ID, System: caller.System}
	for _, granted := range dir.Grants(directory.Subject{UserID: caller.User.ID}, scope) {
		group, _ := dir.Group(granted.GroupID)
		domainID := cmp.Or(group.DomainID, caller.UserDomain.ID)
		if isOverdue(domainID) && (isCopied(granted) || isCopied(directory.Membership{GroupID: group.ID, UserID: caller.User.ID})) {
			return domainID
		}
	}
	return ""
}
