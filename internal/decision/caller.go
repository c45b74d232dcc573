package decision

import (
	"cmp"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/internal/route"
	"github.com/keyway/keyway/mapping"
)

// identity returns the authenticated caller, or nil.
func (p *pass) identity() *extauthz.Identity {
	if p.session == nil {
		return nil
	}
	return &p.session.identity
}

// caller returns the caller as a policy sees it. On a public route it has no identity.
func (p *pass) caller() *policy.Caller {
	switch {
	case p.session != nil:
		return p.session.caller
	case p.trustedAttributes() != nil:
		return p.peer.asNobody()
	}
	return nil
}

// trustedAttributes returns those of the request's certificate if it is
// trusted, so that a policy never reads what anyone could have signed.
func (p *pass) trustedAttributes() func() mapping.Attributes {
	if p.peer == nil || p.peer.verify(p.trust, p.now) != nil {
		return nil
	}
	return p.peer.claimant.Attributes
}

func routeScope(s route.Scope) authn.ScopeRequest {
	return authn.ScopeRequest{
		Project: extauthz.Ref{ID: s.ProjectID, Name: s.ProjectName},
		Domain:  extauthz.Ref{ID: cmp.Or(s.ProjectDomainID, s.DomainID), Name: cmp.Or(s.ProjectDomainName, s.DomainName)},
		System:  s.System,
	}
}

// noCredentials says why a request has no caller.
func (p *pass) noCredentials() error {
	if !p.endpoint.accepts(config.ByCertificate) {
		return reason.NoCredentials.Deny("the route accepts only %v, and the request has none of those; send one, or add to authentication", p.endpoint.ways)
	}
	if why := p.peers.balancer.whyAnonymous(p.request); why != "" {
		return &reason.Denial{Code: reason.NoCredentials, Detail: why}
	}
	return &reason.Denial{Code: reason.NoCredentials, Detail: peer.WhyAnonymous(p.request.Header(xfccHeader), p.request.SourcePrincipal, p.request.SourceCertificate)}
}
