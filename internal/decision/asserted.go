package decision

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/cache"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/assertion"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/tokenbind"
)

// assertionReader verifies what keyway signed at a gateway, for the check behind it.
type assertionReader struct {
	verifier assertion.Verifier
	known    *cache.Cache[assertedKey, *asserted]
}

type assertedKey struct {
	text     [sha256.Size]byte
	audience string
}

// asserted is a verified assertion. It holds until its expiry, since new keys make a new engine.
type asserted struct {
	assertion.Statement
	session *session
}

// newAssertionReader returns nil if no service accepts assertions.
func newAssertionReader(settings *config.Config, signer *assertion.Signer) *assertionReader {
	if signer == nil || !slices.ContainsFunc(settings.Services, func(s config.Service) bool { return s.Assertion != nil && len(s.Assertion.AcceptFrom) > 0 }) {
		return nil
	}
	keys, _ := tokenbind.ParseKeySet(signer.JWKS()) // It is empty until a server has made its first key.
	return &assertionReader{
		verifier: assertion.Verifier{Issuer: settings.Assertions.Issuer, Keys: keys},
		known:    cache.New[assertedKey, *asserted](settings.Limits.CachedCallers),
	}
}

func (r *assertionReader) read(text, audience string, now time.Time) (*asserted, error) {
	key := assertedKey{sha256.Sum256([]byte(text)), audience}
	if known, ok := r.known.Get(key); ok && now.Before(known.Until) {
		return known, nil
	}
	statement, err := r.verifier.Verify(text, audience, now)
	if err != nil {
		return nil, reason.InvalidAssertion.Deny("the gateway's assertion is not valid for the audience %q: %v", audience, err)
	}
	made := &asserted{Statement: statement}
	if made.session, err = newSession(statement.Identity, nil); err != nil {
		return nil, err
	}
	r.known.Set(key, made)
	return made, nil
}

// fromGateway reports whether Envoy's peer is in the service's assertion.accept_from.
func (p *pass) fromGateway() bool {
	return p.service.Assertion != nil && p.assumed == nil && p.inquiry == nil && slices.Contains(p.service.Assertion.AcceptFrom, p.request.SourcePrincipal)
}

// byAssertion authenticates a gateway's request by keyway's own signature alone:
// on a TCP route an outsider writes every header, the forwarded certificate included.
func (p *pass) byAssertion() error {
	p.stage = assertionStage
	if err := p.checkGatewayBlocks(); err != nil || p.endpoint.public {
		return err
	}
	text := p.request.Header(assertion.Header)
	if text == "" {
		return reason.InvalidAssertion.Deny("%q is in assertion.accept_from, but sent no assertion; have keyway decide at that gateway, by a service with the audience %q",
			p.request.SourcePrincipal, p.service.Assertion.Audience)
	}
	found, err := p.assertions.reader.read(text, p.service.Assertion.Audience, p.now)
	if err != nil {
		return err
	}
	if err := cmp.Or(authn.CheckUserBlock(p.dir, found.Identity.User.ID), authn.CheckBindingBlock(p.dir, found.Thumbprint)); err != nil {
		return err
	}
	way := config.Way(found.Identity.Method)
	switch {
	case !p.endpoint.accepts(way):
		return reason.InvalidAssertion.Deny("the caller came to the gateway by %s, and the route accepts only %v", way, p.endpoint.ways)
	case p.endpoint.requireBound && !found.Bound && way != config.ByCertificate:
		return reason.InvalidAssertion.Deny("require_bound_tokens is set, but the token that the caller showed the gateway is not bound to a certificate")
	case way == config.ByCertificate, way == config.ByMetadata: // A token has a scope of its own.
		if err := p.checkAssertedScope(&found.Identity); err != nil {
			return err
		}
	}
	p.asserted, p.session = found, found.session
	return nil
}

// cameBound reports whether the caller meets require_bound_tokens with a token.
func (p *pass) cameBound() bool {
	user, service := p.bearer.User.Token, p.bearer.Service.Token
	switch {
	case p.asserted != nil:
		return p.asserted.Bound
	case user != nil:
		return user.Thumbprint != "" && (service == nil || service.Thumbprint != "")
	}
	return p.session.identity.Method == string(config.ByMetadata) && len(p.claimant.Attributes()[boundTo]) > 0
}

// checkAssertedScope keeps the roles that a caller has in one scope from a route that names another.
func (p *pass) checkAssertedScope(id *extauthz.Identity) error {
	named, ok, err := p.service.routes.Scope(&p.match, p.request)
	if !ok || err != nil {
		return err
	}
	asked, domain := routeScope(named), id.Domain
	if asked.Project != (extauthz.Ref{}) {
		domain = id.ProjectDomain
	}
	is := func(wanted, held extauthz.Ref) bool {
		return (wanted.ID == "" || wanted.ID == held.ID) && (wanted.Name == "" || wanted.Name == held.Name)
	}
	if asked.System != id.System || !is(asked.Project, id.Project) || !is(asked.Domain, domain) {
		return reason.InvalidAssertion.Deny("the assertion is for %s, and the route names another scope; give the gateway's service the same routes", authn.DescribeScope(id))
	}
	return nil
}

// describeAssertion is the assertion stage of Explain.
func (p *pass) describeAssertion() string {
	if p.asserted == nil {
		return ""
	}
	return fmt.Sprintf("signed by keyway for %q, passed on by %s, until %s", p.asserted.Audience, p.request.SourcePrincipal, p.asserted.Until.UTC().Format(time.RFC3339))
}
