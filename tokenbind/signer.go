package tokenbind

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

const (
	accessTokenType = "at+jwt"
	minimumRSABits  = 2048
)

// Signer issues bound tokens with one key. It is safe for concurrent use.
type Signer struct {
	public jose.JSONWebKey
	signer jose.Signer
}

// NewSigner takes an ECDSA, Ed25519 or RSA private key, the last of 2048 bits or more.
func NewSigner(key crypto.Signer) (*Signer, error) {
	algorithm, err := algorithmFor(key.Public())
	if err != nil {
		return nil, err
	}
	public := jose.JSONWebKey{Key: key.Public(), Algorithm: string(algorithm), Use: "sig"}
	thumbprint, err := public.Thumbprint(crypto.SHA256)
	if err != nil {
		return nil, err
	}
	public.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	signer, err := jose.NewSigner(
		jose.SigningKey{Algorithm: algorithm, Key: jose.JSONWebKey{Key: key, KeyID: public.KeyID}},
		(&jose.SignerOptions{}).WithType(accessTokenType))
	if err != nil {
		return nil, err
	}
	return &Signer{public, signer}, nil
}

func algorithmFor(key crypto.PublicKey) (jose.SignatureAlgorithm, error) {
	switch key := key.(type) {
	case ed25519.PublicKey:
		return jose.EdDSA, nil
	case *rsa.PublicKey:
		if key.N.BitLen() < minimumRSABits {
			return "", fmt.Errorf("the RSA key has %d bits, and needs %d", key.N.BitLen(), minimumRSABits)
		}
		return jose.RS256, nil
	case *ecdsa.PublicKey:
		switch key.Curve {
		case elliptic.P256():
			return jose.ES256, nil
		case elliptic.P384():
			return jose.ES384, nil
		case elliptic.P521():
			return jose.ES512, nil
		}
	}
	return "", errors.New("the key is not RSA, Ed25519, or ECDSA on P-256, P-384 or P-521")
}

// Sign returns a JWT. The claims need an issuer, a subject, an audience, an expiry and a thumbprint.
func (s *Signer) Sign(claims Claims) (string, error) {
	if claims.Issuer == "" || claims.Subject == "" || len(claims.Audience) == 0 || claims.ExpiresAt.IsZero() || claims.Thumbprint == "" {
		return "", errors.New("a bound token needs an issuer, a subject, an audience, an expiry and a thumbprint")
	}
	p := payload{
		Claims: jwt.Claims{
			Issuer: claims.Issuer, Subject: claims.Subject, Audience: claims.Audience, ID: claims.ID,
			IssuedAt: jwt.NewNumericDate(claims.IssuedAt), Expiry: jwt.NewNumericDate(claims.ExpiresAt),
		},
		ClientID: claims.ClientID, Confirmation: map[string]any{thumbprintMember: claims.Thumbprint},
	}
	if claims.Scope != "" {
		p.Scope = claims.Scope
	}
	registered, err := json.Marshal(p)
	if err != nil {
		return "", err
	}
	members := map[string]json.RawMessage{}
	for _, object := range []json.RawMessage{claims.JSON, registered} {
		if len(object) > 0 {
			if err := json.Unmarshal(object, &members); err != nil {
				return "", fmt.Errorf("the further claims are not a JSON object: %w", err)
			}
		}
	}
	text, err := json.Marshal(members)
	if err != nil {
		return "", err
	}
	signed, err := s.signer.Sign(text)
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}

// Publish returns the public keys of signers. Each has its RFC 7638 thumbprint as its id.
func Publish(signers ...*Signer) *KeySet {
	set := &KeySet{keys: make([]jose.JSONWebKey, len(signers))}
	for i, signer := range signers {
		set.keys[i] = signer.public
	}
	return set
}
