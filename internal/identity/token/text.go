package token

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"strings"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/identity/assertion"
)

const (
	// maxTokenBytes leaves room for a PKI token with a catalog.
	maxTokenBytes = 64 << 10
	// maxRemoteTokenBytes is below the 8190 bytes that Apache allows a header. Its
	// refusal of a longer token would look like an outage.
	maxRemoteTokenBytes = 8000
)

// Text is a token as it was presented, with what can be read of it unverified.
// That serves only to choose the issuer.
type Text struct {
	Raw string
	// IsJWT is true for three parts of which the first two are JSON objects.
	IsJWT bool
	// Issuer is a JWT's iss.
	Issuer string
	// HasChain is true for a JWT with an x5c header.
	HasChain bool

	claims       []byte // a JWT's payload
	fromKeystone bool   // a JWT with Keystone's own claims
	allowExpired bool   // a valid service token came with it
}

func readText(raw string) (*Text, error) {
	if raw == "" || len(raw) > maxTokenBytes {
		return nil, reason.InvalidToken.Deny("the token has %d bytes, and must have from 1 to %d", len(raw), maxTokenBytes)
	}
	if strings.ContainsFunc(raw, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, reason.InvalidToken.Deny("the token holds a space or a character that is not printable ASCII")
	}
	text := &Text{Raw: strings.Clone(raw)}
	if strings.Count(raw, ".") != 2 {
		return text, nil
	}
	var header struct {
		Chain json.RawMessage `json:"x5c"`
		Type  json.RawMessage `json:"typ"`
	}
	var claims struct {
		Issuer  any             `json:"iss"`
		Methods json.RawMessage `json:"openstack_methods"`
	}
	parts := strings.Split(raw, ".")
	if payload := decodePart(parts[1]); json.Unmarshal(decodePart(parts[0]), &header) == nil && json.Unmarshal(payload, &claims) == nil {
		if string(header.Type) == `"`+assertion.Type+`"` {
			return nil, reason.InvalidToken.Deny("it is an assertion that keyway made for a backend, and those are never tokens")
		}
		text.claims = payload
		text.Issuer, _ = claims.Issuer.(string)
		text.IsJWT, text.HasChain, text.fromKeystone = true, header.Chain != nil, claims.Issuer == nil && claims.Methods != nil
	}
	return text, nil
}

var toURLAlphabet = strings.NewReplacer("+", "-", "/", "_")

// decodePart reads base64 as the most lenient issuer would. It returns nil for anything else.
func decodePart(part string) []byte {
	decoded, err := base64.RawURLEncoding.DecodeString(toURLAlphabet.Replace(strings.TrimRight(part, "=")))
	if err != nil {
		return nil
	}
	return decoded
}

// content tells a token without an id from others, and is the same however the token is written.
// That of a JWT is its claims: a signature has spare bits, and anyone can make a second ECDSA one.
func (t *Text) content() string {
	// An issuer may overlook whatever follows the signature.
	if parts := strings.SplitN(t.Raw, ".", 3); len(parts) == 3 {
		if claims := decodePart(parts[1]); json.Unmarshal(claims, &struct{}{}) == nil {
			return string(claims)
		}
	}
	return t.asIssued()
}

// asIssued undoes what base64 leaves open in each part between dots: padding, the alphabet and the spare bits.
func (t *Text) asIssued() string {
	parts := strings.Split(t.Raw, ".")
	for i, part := range parts {
		// A short part may be a counter, and two of those must not become one.
		if decoded := decodePart(part); len(decoded) >= randomBytes {
			parts[i] = base64.RawURLEncoding.EncodeToString(decoded)
		}
	}
	return strings.Join(parts, ".")
}

// randomBytes is the size of a signature or a random key, at the least.
const randomBytes = 32

// digestID is the id of a token that has none, from the parts that tell it from all others.
func digestID(parts ...string) string {
	sum := sha256.Sum256([]byte(strings.Join(parts, "\x00")))
	return "sha256:" + hex.EncodeToString(sum[:])
}
