package token

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/cache"
	"github.com/keyway/keyway/internal/base/outbound"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
)

// digest is a token's SHA-256. Caches hold it in place of the token.
type digest [sha256.Size]byte

func digestOf(token string) digest {
	var onStack [1536]byte // Spares a token of the usual size an allocation.
	return sha256.Sum256(append(onStack[:0], token...))
}

// Verifier verifies the tokens of every issuer of one configuration. It is safe for concurrent use.
type Verifier struct {
	// AgeLimit is nil unless FollowSync was given one.
	AgeLimit *authn.AgeLimit

	own          *Own // nil without an api section
	issuers      []*limitedIssuer
	issuerNames  []string
	serviceRoles []string
	allowExpired bool
	challenges   challenges
	warnings     []string
	known        *cache.Cache[digest, *Token]
	// onceValid holds the tokens that a remote issuer last called valid, and outlives a
	// reload. It picks their queue at the limiter, and answers for an issuer that was kept.
	onceValid *cache.Cache[digest, answer]
}

// answer is what a remote issuer said of a token.
type answer struct {
	token *Token
	from  *limitedIssuer
}

// limitedIssuer has a limiter if verifying a token is a call over the network.
type limitedIssuer struct {
	Issuer
	limiter *limiter
}

// New reads the keys and secrets that a configuration names; it calls no issuer.
// The further issuers are offered a token after keyway itself and the OAuth servers.
func New(settings *config.Config, further ...Issuer) (*Verifier, error) {
	v := &Verifier{
		serviceRoles: settings.Tokens.ServiceRoles,
		known:        cache.New[digest, *Token](settings.Limits.CachedTokens),
		onceValid:    cache.New[digest, answer](settings.Limits.CachedTokens),
	}
	var errs []error
	var keystoneURI string
	if settings.API != nil {
		var err error
		v.own, err = newOwn(settings.API, settings.AdminProject)
		errs = append(errs, err)
		v.issuers, v.issuerNames = append(v.issuers, &limitedIssuer{Issuer: v.own}), append(v.issuerNames, settings.API.URL)
		keystoneURI, v.warnings = settings.API.URL+"/v3", apiWarnings(settings)
	}
	for i := range settings.Tokens.OAuth {
		section := &settings.Tokens.OAuth[i]
		if len(section.Audiences) == 0 {
			v.warnings = append(v.warnings, fmt.Sprintf("the issuer %q has no audiences, so every token that it calls active is accepted, whatever it was for", section.Issuer))
		}
		issuers, err := newOAuth(section, settings.AdminProject)
		errs = append(errs, err)
		v.issuers, v.issuerNames = append(v.issuers, issuers...), append(v.issuerNames, section.Issuer)
	}
	for _, issuer := range further {
		v.issuers = append(v.issuers, &limitedIssuer{Issuer: issuer})
	}
	if section := settings.Tokens.Keystone; section != nil {
		issuer, err := newKeystone(section)
		if errs = append(errs, err); err == nil {
			v.issuers = append(v.issuers, &limitedIssuer{issuer, newLimiter(section.Timeout.Duration)})
			keystoneURI, v.allowExpired = issuer.publicURL, !section.RefuseExpired
		}
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	v.challenges = newChallenges(keystoneURI)
	return v, nil
}

// Own returns the issuer of keyway's own tokens, or nil without an api section.
func (v *Verifier) Own() *Own { return v.own }

// Warnings lists what is allowed but is probably a mistake.
func (v *Verifier) Warnings() []string { return v.warnings }

// AcceptsAny reports whether a configured issuer is of one of the ways; nil means every way.
func (v *Verifier) AcceptsAny(ways []config.Way) bool {
	if ways == nil {
		return len(v.issuers) > 0
	}
	return slices.ContainsFunc(v.issuers, func(issuer *limitedIssuer) bool { return slices.Contains(ways, issuer.Way()) })
}

// Challenge is the WWW-Authenticate header for a request that has no token.
func (v *Verifier) Challenge() string { return v.challenges.missing }

// Valid is a token that is good at this moment, whoever holds it.
type Valid struct {
	*Token
	// Identity is the same pointer for as long as the token is cached and nothing in it changes.
	Identity *extauthz.Identity
}

// lookup is the circumstances in which a token is looked up.
type lookup struct {
	ways         []config.Way
	source       Source
	allowExpired bool
}

// outlivesExpiry reports whether it is for the issuer to say when the token ends.
func (l lookup) outlivesExpiry(token *Token) bool {
	return l.allowExpired && token.way == config.ByKeystoneToken
}

// mustAskAgain never lets a remembered answer stand for an expired token.
func (l lookup) mustAskAgain(token *Token, now time.Time) bool {
	if token.expired(now) {
		return l.outlivesExpiry(token)
	}
	return !token.fresh(now)
}

// Inspect returns a valid token of one of the ways, without asking who holds it.
func (v *Verifier) Inspect(ctx context.Context, raw string, ways []config.Way, dir *directory.Snapshot, now time.Time) (Valid, error) {
	return v.validate(ctx, raw, lookup{ways: ways}, dir, now)
}

// Find returns what the issuer says of an authentic token that has not expired,
// even one that the directory would refuse for now. Such a token can still be revoked.
func (v *Verifier) Find(ctx context.Context, raw string, ways []config.Way, now time.Time) (*Token, error) {
	return v.find(ctx, raw, lookup{ways: ways}, now)
}

func (v *Verifier) validate(ctx context.Context, raw string, how lookup, dir *directory.Snapshot, now time.Time) (Valid, error) {
	token, err := v.find(ctx, raw, how, now)
	if err != nil {
		return Valid{}, err
	}
	identity, err := token.identity(dir, now)
	if err == nil {
		err = v.AgeLimit.Check(identity, dir, now)
	}
	if err == nil && token.Signer != nil {
		err = v.AgeLimit.Check(token.Signer(), dir, now)
	}
	if err != nil {
		return Valid{}, err
	}
	return Valid{token, identity}, nil
}

func (v *Verifier) find(ctx context.Context, raw string, how lookup, now time.Time) (*Token, error) {
	key := digestOf(raw)
	token, known := v.known.Get(key)
	if !known || how.mustAskAgain(token, now) {
		var err error
		if token, err = v.ask(ctx, raw, key, how, now); err != nil {
			return nil, err
		}
	}
	if err := accepts(how.ways, token.way); err != nil {
		return nil, err
	}
	if token.expired(now) && !how.outlivesExpiry(token) {
		return nil, reason.TokenExpired.Deny("the token from %s expired at %s", token.Issuer, stamp(token.ExpiresAt))
	}
	return token, nil
}

// ask has the token's issuer verify it, and remembers a yes.
func (v *Verifier) ask(ctx context.Context, raw string, key digest, how lookup, now time.Time) (*Token, error) {
	text, err := readText(raw)
	if err != nil {
		return nil, err
	}
	issuer, err := v.issuerOf(text)
	if err != nil {
		return nil, err
	}
	if err := accepts(how.ways, issuer.Way()); err != nil {
		return nil, err
	}
	text.allowExpired = how.allowExpired
	ctx, cancel := outbound.BeforeDeadline(ctx)
	defer cancel()
	verify := func(ctx context.Context) (*Token, error) {
		// Another request's call may have ended since this one missed.
		if token, known := v.known.Get(key); known && !how.mustAskAgain(token, now) {
			return token, nil
		}
		token, err := issuer.Verify(ctx, text, now)
		if err == nil {
			token.way = issuer.Way()
			v.known.Set(key, token)
		} else if IsRefusal(err) {
			v.known.Delete(key)
		}
		return token, err
	}
	switch {
	case issuer.limiter == nil:
		return verify(ctx)
	case len(raw) > maxRemoteTokenBytes:
		return nil, reason.InvalidToken.Deny("the token has %d bytes, and none over %d is sent to an issuer", len(raw), maxRemoteTokenBytes)
	}
	last, wasValid := v.onceValid.Get(key)
	if last.from == issuer && !how.mustAskAgain(last.token, now) {
		v.known.Set(key, last.token)
		return last.token, nil
	}
	return issuer.limiter.pass(ctx, question{key, how.allowExpired}, how.source, wasValid, now, func(ctx context.Context) (*Token, error) {
		token, err := verify(ctx)
		if err == nil {
			v.onceValid.Set(key, answer{token, issuer})
		} else if IsRefusal(err) {
			v.onceValid.Delete(key)
		}
		return token, err
	})
}

func (v *Verifier) issuerOf(text *Text) (*limitedIssuer, error) {
	var chosen *limitedIssuer
	best := NotMine
	for _, issuer := range v.issuers {
		if recognition := issuer.Recognize(text); recognition > best {
			chosen, best = issuer, recognition
		}
	}
	if chosen != nil {
		return chosen, nil
	}
	if !text.IsJWT {
		return nil, reason.UnknownTokenIssuer.Deny("the token is not a JWT, and no issuer of such tokens is configured; " +
			"add tokens.keystone, or an introspection_url under tokens.oauth")
	}
	if closest, ok := suggest.Closest(text.Issuer, v.issuerNames); ok {
		return nil, reason.UnknownTokenIssuer.Deny("the token's issuer %.200q is neither api.url nor in tokens.oauth; the closest is %q", text.Issuer, closest)
	}
	return nil, reason.UnknownTokenIssuer.Deny("the token's issuer %.200q is not in tokens.oauth", text.Issuer)
}

func accepts(ways []config.Way, way config.Way) error {
	if ways != nil && !slices.Contains(ways, way) {
		return reason.TokenNotAccepted.Deny("the token's kind is %s, and only %v are accepted here", way, ways)
	}
	return nil
}

// IsRefusal tells a credential that is no good from a failure to find out.
func IsRefusal(err error) bool {
	return err != nil && reason.Of(err).Code.Status == http.StatusUnauthorized
}
