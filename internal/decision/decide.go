// Package decision decides a request. decide.go reads from top to bottom as the
// request goes: service, route, certificate, user, roles, policy.
package decision

import (
	"cmp"
	"context"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/internal/route"
	"github.com/keyway/keyway/rego"
)

// pass is one request on its way through the stages. Each stage leaves its
// result here, for the next stages and for Explain.
type pass struct {
	*Engine
	request *extauthz.Request
	now     time.Time
	// explaining keeps what only Explain shows.
	explaining bool
	// assumed is set only by ExplainAs.
	assumed Assumption
	// inquiry is set only by an Inquirer.
	inquiry *inquiry

	stage    stage // the last one begun
	service  *service
	match    route.Match
	endpoint *endpoint
	dir      *directory.Snapshot
	peer     *knownPeer      // nil without a certificate
	claimant *authn.Claimant // nil for a token
	bearer   token.Caller    // zero without a token
	asserted *asserted       // nil without a gateway's assertion
	session  *session
	rule     string // the last one asked
	answer   policy.Answer
	trace    []string

	responseHeaders []extauthz.Header
}

// Decide decides a request as of now.
func (e *Engine) Decide(ctx context.Context, request *extauthz.Request, now time.Time) Outcome {
	p := pass{Engine: e, request: request, now: now}
	return p.outcome(p.run(ctx))
}

// run returns why the request is allowed, or the error that denies it.
func (p *pass) run(ctx context.Context) (*reason.Code, error) {
	var err error
	p.stage = serviceStage
	if p.service, err = p.findService(ctx); p.service == nil {
		return nil, err
	}
	if p.service.AllowJSessionID {
		if dropped, kept, found := route.SessionIDReadings(p.request.Path); found {
			return p.runBothReadings(ctx, dropped, kept)
		}
	}
	if p.endpoint = &p.service.unrouted; err == nil {
		err = p.checkOrigin()
	}
	if err == nil {
		err = p.findRoute()
	}
	if failed := p.stage; err != nil {
		// The log needs to know who sent it, and in shadow mode the service does too.
		_, _ = p.authenticate(ctx), p.checkAge()
		p.stage = failed
		return nil, err
	}
	if p.endpoint.needsDirectory() {
		if err := cmp.Or(p.authenticate(ctx), p.checkAge()); err != nil {
			return nil, err
		}
	}
	return p.authorize(ctx)
}

func (p *pass) findRoute() error {
	p.stage = routeStage
	request := p.request
	if request.MaxBodyBytes != p.service.MaxBodyBytes {
		request.MaxBodyBytes = p.service.MaxBodyBytes
	}
	var err error
	if p.match, err = p.service.match(request.Method, request.Path); err != nil {
		return err
	}
	if p.match.Route != nil {
		p.endpoint = &p.service.endpoints[p.match.Route.Index]
	}
	return p.checkMethodOverride()
}

// authenticate finds the caller: by a token, else by an earlier filter's
// metadata, else by the certificate. The first credential present decides, so a
// bad one never falls back on the next.
func (p *pass) authenticate(ctx context.Context) error {
	var err error
	p.stage = directoryStage
	if p.dir, err = p.directory.Current(); err != nil {
		return err
	}
	p.stage, p.dir = certificateStage, p.dir.At(p.now)
	if p.fromGateway() {
		return p.byAssertion()
	}
	if err := p.findPeer(); err != nil || p.endpoint.public {
		return err
	}
	if p.inquiry != nil {
		return p.suppose()
	}
	if p.assumed != nil {
		return p.assume()
	}
	if presented, err := p.byToken(ctx); presented || err != nil {
		return err
	}
	if presented, err := p.byMetadata(); presented || err != nil {
		return err
	}
	return p.byCertificate()
}

func (p *pass) byCertificate() error {
	p.stage = certificateStage
	if p.peer == nil || !p.endpoint.accepts(config.ByCertificate) {
		return p.noCredentials()
	}
	if err := p.peer.verify(p.trust, p.now); err != nil {
		return err
	}
	p.claimant, p.stage = &p.peer.claimant, rolesStage
	scope, err := p.scope()
	if err != nil {
		return err
	}
	known := p.peer.grantFor(scope)
	if !known.holdsIn(p.dir) {
		known = p.peer.remember(p.grant(scope, config.ByCertificate, known))
	}
	p.stage, p.session = known.stage, known.session
	return known.err
}

// scope is the one that the route or its service names, else the headers, else the service's default.
func (p *pass) scope() (authn.ScopeRequest, error) {
	if named, ok, err := p.service.routes.Scope(&p.match, p.request); ok || err != nil {
		return routeScope(named), err
	}
	asked, err := authn.ScopeFromHeaders(p.request.Header)
	asked.UserProject = asked == authn.ScopeRequest{} && p.service.DefaultScope == config.UserProject
	return asked, err
}

// grant maps the claimant to a user and looks up that user's roles in a scope.
// Where the result is that of an earlier grant, it shares that one's session.
func (p *pass) grant(scope authn.ScopeRequest, way config.Way, earlier *grant) *grant {
	g := &grant{scope: scope, serial: p.dir.Serial(), stage: userStage}
	var subject authn.Subject
	if subject, g.err = p.claimant.Identify(p.dir); g.err != nil {
		return g
	}
	g.stage = rolesStage
	var identity extauthz.Identity
	if identity, g.err = authn.Authorize(p.dir, subject, scope, p.adminProject); g.err != nil {
		return g
	}
	identity.Method, g.userVersion = string(way), p.dir.UserVersion(identity.User.ID)
	if earlier != nil && earlier.session.is(&identity) {
		g.session = earlier.session
	} else {
		g.session, g.err = newSession(identity, p.trustedAttributes())
	}
	return g
}

// authorize asks each of the route's rules and then its Rego decision. All must
// allow; one that denies outweighs any that are unknown.
func (p *pass) authorize(ctx context.Context) (*reason.Code, error) {
	p.stage = policyStage
	if !p.endpoint.hasPolicy() {
		return p.endpoint.allowed, nil
	}
	rules, err := p.match.Checks(p.request)
	if err != nil {
		return nil, err
	}
	question := policy.Question{Request: p.request, Caller: p.caller()}
	if question.Target, err = p.match.Target(p.request, p.identity(), p.dir); err != nil {
		return nil, err
	}
	var unknown *check
	for i := range len(rules) + 1 {
		next := p.endpoint.decision
		if i < len(rules) {
			next = p.service.rules[rules[i]]
		} else if next == nil {
			break
		}
		if err := p.ask(ctx, next, question); err != nil {
			return nil, err
		}
		if p.answer.Verdict == rego.Unknown {
			unknown = next
		} else if p.answer.Verdict != rego.Allow {
			return nil, next.denial(p.identity())
		}
	}
	if unknown == nil {
		return p.endpoint.allowed, nil
	}
	if p.rule = unknown.name; p.service.OnUnknown == config.DeferUnknown {
		return reason.Deferred, nil
	}
	return nil, unknown.unknown
}

func (p *pass) ask(ctx context.Context, c *check, question policy.Question) (err error) {
	if p.explaining {
		p.trace = append(p.trace, describeCheck(ctx, c, question)...)
	}
	if p.rule = c.name; p.inquiry != nil {
		p.answer, err = p.inquiry.ask(ctx, c, question)
	} else {
		p.answer, err = c.Evaluate(ctx, question)
	}
	return err
}
