package decision

import (
	"slices"
	"sync/atomic"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/mapping"
)

// session is an identity made ready for the policy and for the response.
type session struct {
	identity extauthz.Identity
	headers  extauthz.IdentityHeaders
	caller   *policy.Caller
	// forwarded holds the headers of services that do not take the default.
	forwarded atomic.Pointer[[]*forwarded]
}

// newSession takes the attributes of the caller's trusted certificate, or nil.
func newSession(identity extauthz.Identity, attributes func() mapping.Attributes) (*session, error) {
	s := &session{identity: identity}
	headers, err := extauthz.NewIdentityHeaders(&s.identity)
	if err != nil {
		return nil, reason.UnsafeIdentity.Deny("%v", err)
	}
	s.headers, s.caller = *headers, policy.NewCaller(&s.identity, attributes)
	return s, nil
}

// is reports whether s, which may be nil, is the session of an identity.
func (s *session) is(other *extauthz.Identity) bool {
	if s == nil {
		return false
	}
	id := &s.identity
	return id.User == other.User && id.UserDomain == other.UserDomain &&
		id.Project == other.Project && id.ProjectDomain == other.ProjectDomain && id.Domain == other.Domain && id.System == other.System &&
		slices.Equal(id.Roles, other.Roles) && id.RolesUntil.Equal(other.RolesUntil) && id.AdminProject == other.AdminProject &&
		slices.Equal(id.Groups, other.Groups) && id.Email == other.Email &&
		id.Catalog == other.Catalog && id.Method == other.Method && id.Service == other.Service
}
