package decision

import (
	"cmp"
	"net/http"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/peer"
)

// Outcome is a decision with what an operator needs to understand it. Fields of
// stages that the request did not reach are empty.
type Outcome struct {
	extauthz.Decision
	// Code is the reason. In shadow mode it is that of the denial not enforced.
	Code *reason.Code
	// Detail says why a request was denied, and what to change.
	Detail string

	Service, Route string
	// Rule is the rule or Rego decision that denied, or the last that allowed.
	Rule string
	// Certificate is the subject of the caller's certificate, or its SPIFFE ID.
	Certificate string
	// Peer is that certificate, or nil.
	Peer       *peer.Certificate
	Caller     *extauthz.Identity
	Revision   uint64
	PolicyHash string
	// BundleRevision is that of each of the service's bundles, joined by commas.
	BundleRevision string
	// DecisionID is new for each check of a service in opa-envoy-plugin's dialect.
	DecisionID string
}

// outcome turns the end of a pass into its answer.
func (p *pass) outcome(allowed *reason.Code, err error) (o Outcome) {
	o = Outcome{Rule: p.rule, Caller: p.identity()}
	if p.service != nil {
		o.Service, o.PolicyHash, o.BundleRevision = p.service.Name, p.service.policyHash, p.service.bundleRevision
		if p.service.Policy.Dialect == config.PluginDialect {
			o.EditsIdentity = p.service.IdentityHeaders == config.NoHeaders
			defer p.finishAsPlugin(&o)
		}
		if p.explaining {
			defer p.noteDropped(&o)
		}
	}
	if p.match.Route != nil {
		o.Route = p.match.Route.String()
	}
	if p.dir != nil {
		o.Revision = p.dir.Revision()
	}
	if p.peer != nil {
		o.Certificate, o.Peer = p.peer.certificate.String(), p.peer.certificate
	}
	if p.session != nil {
		o.Identity = &p.session.headers
	}
	if o.ResponseHeaders = p.responseHeaders; err == nil {
		if o.Identity, err = p.forward(false); err != nil {
			p.stage = headersStage
		}
	}
	if err == nil {
		o.Code, o.Allowed, o.Reason, o.Edits = allowed, true, allowed.Name, p.answer.Edits
		if err = p.checkAnswer(&o.Decision); err == nil {
			o.Edits = p.peers.balancer.withoutForgeries(p.request, o.Edits)
			return o
		}
		p.stage, o.Edits = policyStage, nil
	}
	o.deny(reason.Of(err))
	o.UserID = p.deniedUser(reason.Of(err))
	switch {
	case p.endpoint != nil && p.endpoint.shadow && o.Code != reason.Preflight:
		o.Allowed, o.Shadow = true, true
		o.Identity, _ = p.forward(true) // The request goes through in any case.
		if p.checkAnswer(&o.Decision) != nil {
			o.Identity = p.service.forwarding.anonymous(true)
		}
		o.Edits = p.peers.balancer.withoutForgeries(p.request, o.Edits)
	case o.Code == reason.PolicyDenied:
		o.Status, o.Edits = cmp.Or(p.answer.Status, o.Status), p.answer.Edits
		if err := p.checkAnswer(&o.Decision); err != nil {
			o.Edits = nil
			o.deny(reason.Of(err))
		}
	case o.Status == http.StatusUnauthorized && o.Challenge == "":
		o.Challenge = p.challenge()
	}
	return o
}

// deniedUser names a user who was refused before there was an identity, if the user is known.
func (p *pass) deniedUser(denial *reason.Denial) string {
	// These two come before the mapping.
	early := denial.Code == reason.AmbiguousScope || denial.Code == reason.Blocked && p.stage == certificateStage
	if denial.UserID != "" || !early || p.trustedAttributes() == nil {
		return denial.UserID
	}
	subject, _ := p.peer.claimant.Identify(p.dir) // Without a user there is nobody to name.
	return subject.User.ID
}

// Refusal is the outcome of a request that is denied before any stage sees it.
func Refusal(denial *reason.Denial) Outcome {
	var outcome Outcome
	outcome.deny(denial)
	return outcome
}

func (o *Outcome) deny(denial *reason.Denial) {
	o.Code, o.Detail = denial.Code, denial.Detail
	o.Allowed, o.Reason, o.Status, o.Challenge = false, denial.Code.Name, denial.Code.Status, denial.Challenge
	if o.Status == http.StatusBadRequest {
		// The cause of a 400 is in the request, so it tells the caller nothing of the directory.
		o.Message = denial.Code.Cause
	}
}

// IsDenial is true in shadow mode too, and false for a preflight that keyway answered itself.
func (o *Outcome) IsDenial() bool {
	return o.Code.Status != http.StatusOK && o.Code != reason.Preflight
}

// Verdict is "allow", "deny", or "shadow" for a denial that was not enforced.
func (o *Outcome) Verdict() string {
	switch {
	case o.Shadow:
		return "shadow"
	case o.Allowed, o.Code == reason.Preflight:
		return "allow"
	}
	return "deny"
}
