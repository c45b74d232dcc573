package tokenbind

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	josejson "github.com/go-jose/go-jose/v4/json"
	"github.com/go-jose/go-jose/v4/jwt"
)

// Claims is what an access token says (RFC 9068 section 2.2).
type Claims struct {
	Issuer, Subject, ClientID string
	Audience                  []string
	// ID is the jti.
	ID                  string
	Scope               string
	IssuedAt, ExpiresAt time.Time
	// Thumbprint is cnf.x5t#S256. It is empty if the token is not bound.
	Thumbprint string
	// JSON is an object. A token that was read has all of its claims there;
	// [Signer.Sign] adds its members to those above.
	JSON json.RawMessage
}

type payload struct {
	jwt.Claims
	ClientID string `json:"client_id,omitempty"`
	// Scope is text by the RFC, and a list for some issuers.
	Scope        any            `json:"scope,omitempty"`
	Confirmation map[string]any `json:"cnf,omitempty"`
}

// ParseClaims reads a JWT's payload or an answer of token introspection (RFC 7662),
// which the caller has authenticated. It refuses claims that are not valid at
// now, or are bound to something other than a certificate.
func ParseClaims(text []byte, now time.Time) (Claims, error) {
	var p payload
	// Unlike encoding/json, this refuses repeated names and minds their case.
	if err := josejson.Unmarshal(text, &p); err != nil {
		return Claims{}, fmt.Errorf("the token's claims are malformed: %w", err)
	}
	claims := Claims{
		Issuer: p.Issuer, Subject: p.Subject, ClientID: p.ClientID, Audience: p.Audience, ID: p.ID,
		IssuedAt: p.IssuedAt.Time(), ExpiresAt: p.Expiry.Time(), JSON: text,
	}
	claims.Scope, _ = p.Scope.(string)
	claims.Thumbprint, _ = p.Confirmation[thumbprintMember].(string)
	switch {
	case p.Expiry != nil && !now.Before(claims.ExpiresAt):
		return Claims{}, fmt.Errorf("%w: it ended at %s", ErrExpired, claims.ExpiresAt.UTC().Format(time.RFC3339))
	case p.NotBefore.Time().After(now.Add(issuerClockLead)):
		return Claims{}, fmt.Errorf("the token is not valid before %s", p.NotBefore.Time().UTC().Format(time.RFC3339))
	case p.Confirmation != nil && claims.Thumbprint == "":
		return Claims{}, errors.New("the token's cnf binds it to a key, but not by x5t#S256, so its holder cannot be confirmed")
	}
	return claims, nil
}

// IsFor returns nil if the token names one of the audiences.
func (c Claims) IsFor(audiences []string) error {
	if !slices.ContainsFunc(c.Audience, func(named string) bool { return slices.Contains(audiences, named) }) {
		return fmt.Errorf("the token's audience is %q, which has none of %q", c.Audience, audiences)
	}
	return nil
}
