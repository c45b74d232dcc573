package decision

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/cache"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/identity/signed"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/mapping"
)

// Tokens is the part of an engine that the API shares.
type Tokens struct {
	*token.Verifier
	// APIRules is the API's own policy.
	APIRules *policy.Set
	// Signed is nil without a signed section.
	Signed *signed.Verifier

	sessions *cache.Cache[sessionKey, *session]
}

// sessionKey is all that a token's session is made from.
type sessionKey struct {
	user, service *extauthz.Identity
	// trusted is the caller's certificate if a policy may read its attributes.
	trusted *peer.Certificate
}

func newTokens(settings *config.Config, trust *peer.Trust) (*Tokens, error) {
	t := &Tokens{sessions: cache.New[sessionKey, *session](settings.Limits.CachedCallers)}
	var rulesErr, signedErr, verifierErr error
	if settings.API != nil || settings.Signed != nil {
		t.APIRules, rulesErr = policy.LoadAPIRules(settings.API)
	}
	var further []token.Issuer
	if settings.Signed != nil && rulesErr == nil {
		t.Signed, signedErr = signed.New(settings.Signed, signed.NewRules(settings, trust, t.APIRules))
		if settings.Signed.ListsSigners() || len(settings.Signed.JWTAudiences) > 0 {
			further = append(further, t.Signed)
		}
	}
	t.Verifier, verifierErr = token.New(settings, further...)
	if err := errors.Join(rulesErr, signedErr, verifierErr); err != nil {
		return nil, err
	}
	return t, nil
}

// Tokens returns the engine's view of tokens.
func (e *Engine) Tokens() *Tokens { return e.tokens }

// byToken authenticates by the request's token, and reports whether it had one that the route looks at.
func (p *pass) byToken(ctx context.Context) (bool, error) {
	if !p.tokens.AcceptsAny(p.endpoint.ways) {
		return false, nil
	}
	presented, err := token.FromHeaders(p.request.Headers)
	if err == nil && !presented.Any() {
		return false, nil
	}
	if p.stage = tokenStage; err != nil {
		return true, err
	}
	request := token.Request{
		Presented: presented, Source: (*sourceAddress)(p.request), Method: p.request.Method, Path: p.request.Path, ServiceType: p.service.Type,
		Ways: p.endpoint.ways, RequireBound: p.endpoint.requireBound, ServiceWaivesBinding: p.service.ServiceTokenWaivesBinding,
	}
	if p.peer != nil {
		request.Certificate = p.peer.certificate
	}
	if p.bearer, err = p.tokens.Authenticate(ctx, &request, p.dir, p.now); err != nil {
		return true, err
	}
	if p.bearer.ByCertificate {
		if err := p.peer.verifyHolder(p.trust, p.now); err != nil {
			return true, p.tokens.Refuse(presented, err)
		}
	}
	if p.session, err = p.tokenSession(); err != nil {
		return true, p.tokens.Refuse(presented, err)
	}
	return true, nil
}

func (p *pass) tokenSession() (*session, error) {
	key := sessionKey{user: p.bearer.User.Identity, service: p.bearer.Service.Identity}
	var attributes func() mapping.Attributes
	// Asking about the issuer first spares the wording of a refusal that nobody would read.
	if p.peer != nil && p.peer.listed {
		if attributes = p.trustedAttributes(); attributes != nil {
			key.trusted = p.peer.certificate
		}
	}
	if known, ok := p.tokens.sessions.Get(key); ok {
		return known, nil
	}
	made, err := newSession(p.bearer.Identity(), attributes)
	if err == nil {
		p.tokens.sessions.Set(key, made)
	}
	return made, err
}

// sourceAddress names a request's sender by the address that Envoy saw.
type sourceAddress extauthz.Request

func (s *sourceAddress) SourceName() string {
	return strings.Clone(s.SourceAddress)
}

// challenge is the WWW-Authenticate header of a 401 that has none of its own.
func (p *pass) challenge() string {
	if p.endpoint == nil || !p.tokens.AcceptsAny(p.endpoint.ways) {
		return ""
	}
	return p.tokens.Challenge()
}

// describeTokens is the token stage of Explain.
func (p *pass) describeTokens() (result string, notes []string) {
	user, service := p.bearer.User, p.bearer.Service
	if user.Token == nil {
		return "", nil
	}
	if user.Notes != nil {
		notes = user.Notes(p.dir)
	}
	if service.Token != nil {
		notes = append(notes, fmt.Sprintf("sent by the service %s, with %s", service.Identity.User.Name, describeToken(service)))
	}
	return describeToken(user), notes
}

func describeToken(valid token.Valid) string {
	text := fmt.Sprintf("a valid %s from %s (id %s)", strings.ReplaceAll(valid.Identity.Method, "_", " "), valid.Issuer, valid.ID)
	if !valid.ExpiresAt.IsZero() {
		text += ", until " + valid.ExpiresAt.UTC().Format(time.RFC3339)
	}
	if valid.Thumbprint == "" {
		return text + ", not bound to a certificate"
	}
	return text + ", bound to the certificate " + valid.Thumbprint
}

// tokenWarnings lists the ways that a route names in vain.
func (e *Engine) tokenWarnings(svc *service) []string {
	var warnings []string
	for way, key := range map[config.Way]string{
		config.ByKeywayToken: "api", config.ByKeystoneToken: "tokens.keystone", config.ByOAuthToken: "tokens.oauth", config.BySignedToken: "signed",
	} {
		names := func(e endpoint) bool { return slices.Contains(e.ways, way) }
		if (names(svc.unrouted) || slices.ContainsFunc(svc.endpoints, names)) && !e.tokens.AcceptsAny([]config.Way{way}) {
			warnings = append(warnings, fmt.Sprintf("service %q lists %s under authentication, but %s is not set, so none is accepted", svc.Name, way, key))
		}
	}
	slices.Sort(warnings)
	return warnings
}
