package signed

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"errors"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/format/lenientx509"
	"github.com/keyway/keyway/tokenbind"
)

var jwtAlgorithms = []jose.SignatureAlgorithm{
	jose.ES256, jose.ES384, jose.ES512, jose.EdDSA, jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512,
}

// readJWT verifies a JWT with the first certificate of its x5c header (RFC 7515 section 4.1.6).
func (k *keyring) readJWT(text string, audiences []string, now time.Time) (*signedToken, error) {
	// go-jose's errors could quote the token.
	signed, err := jose.ParseSignedCompact(text, jwtAlgorithms)
	if err != nil {
		return nil, reason.InvalidSignature.Deny("the token is neither a PKI or PKIZ token nor a JWT signed with ECDSA, EdDSA or RSA")
	}
	header, _ := base64.RawURLEncoding.DecodeString(text[:strings.IndexByte(text, '.')]) // go-jose has decoded it.
	var chain struct {
		X5C [][]byte `json:"x5c"`
	}
	if json.Unmarshal(header, &chain) != nil || len(chain.X5C) == 0 {
		return nil, reason.InvalidSignature.Deny("the JWT has no certificate in an x5c header")
	}
	certificate, err := lenientx509.ParseCertificate(chain.X5C[0])
	if err != nil {
		return nil, reason.InvalidSignature.Deny("the first certificate of the JWT's x5c header is malformed: %v", err)
	}
	signer, err := k.vet(certificate, now)
	if err != nil {
		return nil, err
	}
	payload, err := signed.Verify(certificate.PublicKey)
	if err != nil {
		return nil, reason.InvalidSignature.Deny("the signature is not that of %s", signer)
	}
	claims, standard, err := parseJWTClaims(payload, now)
	if err == nil {
		err = standard.IsFor(audiences)
	}
	if errors.Is(err, tokenbind.ErrExpired) {
		return nil, reason.TokenExpired.Deny("signed by %s: %v", signer, err)
	} else if err != nil {
		return nil, reason.InvalidToken.Deny("signed by %s: %v", signer, err)
	}
	// Base64 has spare bits, and an ECDSA signature a twin, so the text as issued is rebuilt.
	encode := base64.RawURLEncoding.EncodeToString
	content, signature := encode(header)+"."+encode(payload), signed.Signatures[0].Signature
	spellings := []string{text, content + "." + encode(signature)}
	if key, ok := certificate.PublicKey.(*ecdsa.PublicKey); ok {
		twin := slices.Clone(signature)
		s := twin[len(twin)/2:]
		new(big.Int).Sub(key.Params().N, new(big.Int).SetBytes(s)).FillBytes(s)
		spellings = append(spellings, content+"."+encode(twin))
	}
	t := newToken(claims, signer, []byte(content), spellings)
	t.isJWT = true
	return t, nil
}

// SignJWT signs claims that keyway can read, and puts the key's certificates in the x5c header.
func SignJWT(key cms.Key, payload []byte) (string, Claims, error) {
	claims, standard, err := parseJWTClaims(payload, time.Now())
	if err == nil && len(standard.Audience) == 0 {
		err = errors.New("the token has no aud")
	}
	if err != nil {
		return "", Claims{}, err
	}
	var algorithm jose.SignatureAlgorithm
	switch public := key.Private.Public().(type) {
	case *ecdsa.PublicKey:
		algorithm = map[int]jose.SignatureAlgorithm{256: jose.ES256, 384: jose.ES384, 521: jose.ES512}[public.Params().BitSize]
	case *rsa.PublicKey:
		algorithm = jose.RS256
	case ed25519.PublicKey:
		algorithm = jose.EdDSA
	}
	chain := make([][]byte, len(key.Chain))
	for i, certificate := range key.Chain {
		chain[i] = certificate.Raw
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: key.Private}, new(jose.SignerOptions).WithType("at+jwt").WithHeader("x5c", chain))
	if err != nil {
		return "", Claims{}, err
	}
	signed, err := signer.Sign(payload)
	if err != nil {
		return "", Claims{}, err
	}
	text, err := signed.CompactSerialize()
	return text, claims, err
}
