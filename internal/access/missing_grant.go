package access

import (
	"context"
	"slices"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
)

// AsUser assumes a user of the directory, in the scope that the request would give a certificate.
func AsUser(id string, admin config.AdminProject) decision.Assumption {
	return func(dir *directory.Snapshot, scope authn.ScopeRequest, _ bool) (extauthz.Identity, error) {
		subject, err := authn.Local(dir, id)
		if err != nil {
			return extauthz.Identity{}, err
		}
		return authn.Authorize(dir, subject, scope, admin)
	}
}

// AsIdentity assumes a caller with its own scope and roles, as a token has them.
func AsIdentity(identity extauthz.Identity) decision.Assumption {
	return func(*directory.Snapshot, authn.ScopeRequest, bool) (extauthz.Identity, error) { return identity, nil }
}

// triedRoles bounds the search of MissingGrant.
const triedRoles = 64

// MissingGrant returns the assignment that would have a denied request allowed, of the global role that
// implies the fewest others. It is nil if there is none, or if the caller is no user of the directory with a certificate.
func MissingGrant(ctx context.Context, engine *decision.Engine, admin config.AdminProject, request *extauthz.Request, denied *decision.Outcome, now time.Time) *directory.Assignment {
	dir, err := engine.Directory()
	if err != nil || denied.Code != reason.NoRoles && denied.Code != reason.PolicyDenied {
		return nil
	}
	userID := denied.UserID
	if caller := denied.Caller; caller != nil {
		if userID = caller.User.ID; caller.Method != string(config.ByCertificate) {
			return nil
		}
	}
	subject, err := authn.Local(dir, userID)
	if err != nil {
		return nil
	}
	roles := slices.DeleteFunc(slices.Collect(dir.AllRoles()), func(role directory.Role) bool { return role.DomainID != "" })
	slices.SortStableFunc(roles, func(a, b directory.Role) int { return len(dir.RoleNames(a.ID)) - len(dir.RoleNames(b.ID)) })
	for _, role := range roles[:min(len(roles), triedRoles)] {
		grant := directory.Assignment{RoleID: role.ID, UserID: userID}
		outcome, _ := engine.ExplainAs(ctx, request, now, func(dir *directory.Snapshot, asked authn.ScopeRequest, _ bool) (extauthz.Identity, error) {
			identity, err := authn.InScope(dir, subject, asked, admin)
			grant.Scope = directory.Scope{ProjectID: identity.Project.ID, DomainID: identity.Domain.ID, System: identity.System}
			held := []string{role.ID}
			for _, granted := range dir.Grants(directory.Subject{UserID: userID}, grant.Scope) {
				held = append(held, granted.RoleID)
			}
			identity.Roles = dir.RoleNames(held...)
			return identity, err
		})
		if grant.Scope == (directory.Scope{}) {
			return nil
		}
		if outcome.Allowed && !outcome.Shadow {
			return &grant
		}
	}
	return nil
}
