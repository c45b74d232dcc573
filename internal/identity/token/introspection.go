package token

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/tokenbind"
)

// introspector asks an OAuth server about each token (RFC 7662).
type introspector struct {
	*oauthServer
	secret string
}

func (i *introspector) Recognize(text *Text) Recognition {
	switch prefix := i.settings.TokenPrefix; {
	case text.Issuer == i.settings.Issuer, !text.IsJWT && prefix != "" && strings.HasPrefix(text.Raw, prefix):
		return Mine
	case !text.IsJWT && prefix == "":
		return Unclaimed
	}
	return NotMine
}

func (i *introspector) Verify(ctx context.Context, text *Text, now time.Time) (*Token, error) {
	if strings.HasPrefix(text.Raw, "{") {
		// Some issuers take a JWT as JSON too, in which a revoked one has endless spellings.
		return nil, reason.InvalidToken.Deny("the token is JSON; send a JWT in its compact form")
	}
	body, err := i.ask(ctx, text.Raw)
	if err != nil {
		return nil, reason.IssuerUnavailable.Deny("introspect the token: %v", err)
	}
	var answer struct {
		Active *bool `json:"active"`
	}
	issuer := i.settings.Issuer
	switch {
	case json.Unmarshal(body, &answer) != nil || answer.Active == nil:
		return nil, reason.IssuerUnavailable.Deny("the answer of %s does not say whether the token is active; is it an introspection endpoint?", i.settings.IntrospectionURL)
	case !*answer.Active:
		return nil, reason.InvalidToken.Deny("%s says that the token is not active: it is unknown, expired or revoked", issuer)
	}
	claims, err := tokenbind.ParseClaims(body, now)
	if err == nil && len(i.settings.Audiences) > 0 {
		err = claims.IsFor(i.settings.Audiences)
	}
	if err != nil {
		return nil, refuseClaims(issuer, err)
	}
	if claims.Issuer != "" && claims.Issuer != issuer {
		return nil, reason.InvalidToken.Deny("the token's issuer is %q, not %q", claims.Issuer, issuer)
	}
	token, err := i.newToken(claims, text, checkIntrospectedKind, now.Add(i.settings.CacheTime.Duration))
	if err != nil || claims.ID != "" {
		return token, err
	}
	// A store may hold a revocation that names such a token by its text.
	token.alsoRevokedBy = []string{digestID(issuer, text.Raw), digestID(issuer, text.asIssued())}
	return token, nil
}

func (i *introspector) ask(ctx context.Context, token string) ([]byte, error) {
	form := url.Values{"token": {token}, "token_type_hint": {"access_token"}}
	if i.secret == "" {
		form.Set("client_id", i.settings.ClientID)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, i.settings.IntrospectionURL, strings.NewReader(form.Encode()))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	// Asking changes nothing. This lets net/http try again on a kept connection that the server has closed.
	request.Header["Idempotency-Key"] = nil
	if i.secret != "" {
		request.SetBasicAuth(url.QueryEscape(i.settings.ClientID), url.QueryEscape(i.secret)) // RFC 6749 section 2.3.1
	}
	return i.fetch(request, acceptJSON)
}
