package tokenbind

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// Refusals that a caller may want to tell from the rest.
var (
	ErrExpired        = errors.New("the token has expired")
	ErrUnknownKey     = errors.New("the token is signed with a key that is not in the issuer's key set")
	ErrWrongSignature = errors.New("the token's signature is wrong")
	ErrNotBound       = errors.New("the token is not bound to a certificate")
)

// issuerClockLead is how far an issuer's clock may be ahead. Expiry gets no such grace.
const issuerClockLead = time.Minute

const thumbprintMember = "x5t#S256"

var publicKeyAlgorithms = []jose.SignatureAlgorithm{
	jose.ES256, jose.ES384, jose.ES512, jose.EdDSA, jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512,
}

// Verifier checks the JWT access tokens of one issuer.
type Verifier struct {
	// Issuer must equal a token's iss.
	Issuer string
	// Audiences must hold one of a token's aud.
	Audiences []string
	Keys      *KeySet
	// Algorithms narrows the accepted ones, which are ECDSA, EdDSA and RSA in any case.
	Algorithms []string
	// Types are the accepted typ headers; "" stands for none. The default is at+jwt.
	Types []string
}

// Verify returns the claims of a token that is valid at now and is bound to the
// certificate of its holder.
func (v Verifier) Verify(token string, holder Thumbprints, now time.Time) (Claims, error) {
	claims, err := v.Inspect(token, now)
	if err != nil {
		return Claims{}, err
	}
	if claims.Thumbprint == "" {
		return Claims{}, ErrNotBound
	}
	if err := holder.Confirm(claims.Thumbprint); err != nil {
		return Claims{}, err
	}
	return claims, nil
}

// Inspect is Verify without the binding, for introspection and for caches.
// Before acting on a bound token, call [Thumbprints.Confirm].
func (v Verifier) Inspect(token string, now time.Time) (Claims, error) {
	signed, err := jose.ParseSignedCompact(token, publicKeyAlgorithms)
	if err != nil {
		// go-jose's error could quote the token.
		return Claims{}, errors.New("the token is not a JWT signed with ECDSA, EdDSA or RSA")
	}
	if err := v.checkHeader(signed.Signatures[0].Header); err != nil {
		return Claims{}, err
	}
	text, err := v.Keys.verify(signed)
	if err != nil {
		return Claims{}, err
	}
	claims, err := ParseClaims(text, now)
	switch {
	case err != nil:
		return Claims{}, err
	case claims.ExpiresAt.IsZero():
		return Claims{}, errors.New("the token has no expiry")
	case claims.Issuer == "" || claims.Issuer != v.Issuer:
		return Claims{}, fmt.Errorf("the token's issuer is %q, not %q", claims.Issuer, v.Issuer)
	}
	if err := claims.IsFor(v.Audiences); err != nil {
		return Claims{}, err
	}
	return claims, nil
}

func (v Verifier) checkHeader(header jose.Header) error {
	if len(v.Algorithms) > 0 && !slices.Contains(v.Algorithms, header.Algorithm) {
		return fmt.Errorf("the token's algorithm is %s, not one of %q", header.Algorithm, v.Algorithms)
	}
	types := v.Types
	if len(types) == 0 {
		types = []string{accessTokenType}
	}
	found, _ := header.ExtraHeaders[jose.HeaderType].(string)
	if !slices.ContainsFunc(types, func(accepted string) bool { return mediaType(accepted) == mediaType(found) }) {
		return fmt.Errorf("the token's type is %.32q, not one of %q", found, types)
	}
	return nil
}

// mediaType gives the spellings of a typ one form (RFC 7515 section 4.1.9).
func mediaType(typ string) string { return strings.TrimPrefix(strings.ToLower(typ), "application/") }
