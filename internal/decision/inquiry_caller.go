package decision

import (
	"context"
	"errors"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/internal/route"
	"github.com/keyway/keyway/mapping"
)

// Principal is someone who is supposed to have authenticated, and has yet to choose a scope.
type Principal struct {
	authn.Subject
	// Way, if set, is the only way in which they authenticate.
	Way config.Way
	// Gaps is what is not known of them.
	Gaps policy.Gaps

	attributes func() mapping.Attributes
}

// Supposed is a Principal in a scope. It is not safe for concurrent use.
type Supposed struct {
	Principal
	Identity extauthz.Identity

	stated   bool
	sessions []*session // one for each way asked about
}

// strangerID is the user id of a caller who is no user in particular.
const strangerID = "THE-CALLERS-ID"

// Stranger stands for any user whom the rules do not name, in these groups.
func Stranger(groupIDs ...string) Principal {
	someone := extauthz.Ref{ID: strangerID, Name: strangerID}
	return Principal{
		Subject: authn.Subject{User: someone, Domain: extauthz.Ref{ID: "Federated", Name: "Federated"}, Ephemeral: true, GroupIDs: groupIDs},
		Gaps:    policy.NoUserID | policy.NoUserDetails | policy.NoCertificate,
	}
}

// User returns a user of the directory, or the denial that the user would get.
func (q *Inquirer) User(id string) (Principal, error) {
	subject, err := authn.Local(q.dir, id)
	return Principal{Subject: subject, Gaps: policy.NoCertificate}, err
}

// Holder authenticates a request's certificate, as a check does.
func (q *Inquirer) Holder(ctx context.Context, request *extauthz.Request) (Principal, error) {
	p := pass{
		Engine: q.engine, request: request, now: q.now,
		service: &service{Service: &config.Service{}, routes: &route.Table{}}, endpoint: &endpoint{ways: []config.Way{config.ByCertificate}},
	}
	if err := p.authenticate(ctx); err != nil {
		return Principal{}, err
	}
	subject, err := p.claimant.Identify(p.dir)
	return Principal{Subject: subject, attributes: p.trustedAttributes()}, err
}

func askFor(scope directory.Scope) authn.ScopeRequest {
	return authn.ScopeRequest{Project: extauthz.Ref{ID: scope.ProjectID}, Domain: extauthz.Ref{ID: scope.DomainID}, System: scope.System}
}

// InScope gives a principal the directory's roles in a scope, or the denial of that scope.
func (q *Inquirer) InScope(who Principal, scope directory.Scope) (*Supposed, error) {
	return q.AskingFor(who, askFor(scope))
}

// AskingFor is InScope for a scope as a request names it.
func (q *Inquirer) AskingFor(who Principal, scope authn.ScopeRequest) (*Supposed, error) {
	identity, err := authn.Authorize(q.dir, who.Subject, scope, q.engine.adminProject)
	if err != nil {
		return nil, err
	}
	return &Supposed{Principal: who, Identity: identity}, nil
}

// WithRoles is InScope with other roles than the directory gives.
func (q *Inquirer) WithRoles(who Principal, scope directory.Scope, roleNames []string) (*Supposed, error) {
	identity, err := authn.InScope(q.dir, who.Subject, askFor(scope), q.engine.adminProject)
	if err != nil {
		return nil, err
	}
	identity.Roles = roleNames
	return &Supposed{Principal: who, Identity: identity}, nil
}

// Stated supposes a caller whom the directory need not know. It looks neither for blocks nor for
// text that no header can carry.
func (q *Inquirer) Stated(who Principal, identity extauthz.Identity) *Supposed {
	identity.AdminProject = authn.IsAdminProject(q.engine.adminProject, &identity)
	return &Supposed{Principal: who, Identity: identity, stated: true}
}

// Scope is the caller's, and zero if there is none.
func (s *Supposed) Scope() directory.Scope { return scopeOf(&s.Identity) }

func scopeOf(id *extauthz.Identity) directory.Scope {
	return directory.Scope{ProjectID: id.Project.ID, DomainID: id.Domain.ID, System: id.System}
}

func (s *Supposed) session(way config.Way) (made *session, err error) {
	for _, known := range s.sessions {
		if known.identity.Method == string(way) {
			return known, nil
		}
	}
	identity := s.Identity
	identity.Method = string(way)
	if s.stated {
		made = &session{identity: identity}
		made.caller = policy.NewCaller(&made.identity, s.attributes)
	} else if made, err = newSession(identity, s.attributes); err != nil {
		return nil, err
	}
	s.sessions = append(s.sessions, made)
	return made, nil
}

// asksForScope tells the ways whose scope comes from the request from those whose token has one.
func asksForScope(way config.Way) bool {
	return way == config.ByCertificate || way == config.ByMetadata
}

// errOtherScope ends a pass whose request would put the caller in another scope than the one supposed.
var errOtherScope = errors.New("the request names another scope")

var errNoCaller = reason.NoCredentials.Deny("the route does not accept this way to authenticate")

// suppose stands in for authentication.
func (p *pass) suppose() (err error) {
	asking := p.inquiry
	caller, way := asking.caller, asking.way
	if asking.neededCaller = true; caller == nil || way == "" {
		return errNoCaller
	}
	p.stage = rolesStage
	if asksForScope(way) {
		asking.scope, err = p.scope()
	} else {
		// A token's scope is its own, but a question that names one is about that one.
		asking.scope, err = authn.ScopeFromHeaders(p.request.Header)
	}
	if err != nil {
		return err
	}
	if !caller.canHave(asking.scope) {
		return errOtherScope
	}
	p.session, err = caller.session(way)
	return err
}

// canHave reports whether a request that asks for a scope, or leaves that to a header, can be in the caller's.
func (s *Supposed) canHave(asked authn.ScopeRequest) bool {
	is := func(asked, ref extauthz.Ref) bool {
		return ref.ID != "" && (asked.ID == ref.ID || asked.ID == "" && asked.Name == ref.Name)
	}
	switch id := &s.Identity; {
	case asked.UserProject:
		return s.DefaultProjectID == "" || !isUnscoped(id)
	case asked.System:
		return id.System
	case asked.Project != extauthz.Ref{}:
		return is(asked.Project, id.Project) && (asked.Project.ID != "" || is(asked.Domain, id.ProjectDomain))
	case asked.Domain != extauthz.Ref{}:
		return is(asked.Domain, id.Domain)
	}
	return true
}
