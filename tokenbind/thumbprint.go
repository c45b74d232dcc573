package tokenbind

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"strings"
)

// Why a bound token does not belong to the caller.
var (
	ErrNoCertificate    = errors.New("the token is bound to a certificate, and the caller has none")
	ErrOtherCertificate = errors.New("the token is bound to another certificate")
	ErrNeedCertificate  = errors.New("the token has Keystone's thumbprint, which only the whole certificate can be checked against")
)

// Thumbprints identify a certificate in the two ways that issuers bind tokens
// to it. The zero value stands for no certificate.
type Thumbprints struct {
	// RFC8705 is the SHA-256 of the DER in base64url without padding (RFC 8705 section 3.1).
	RFC8705 string
	// Keystone is the SHA-256 of the PEM text in base64url with padding. It is
	// empty when only the certificate's hash is known.
	Keystone string
}

// FromCertificate returns the thumbprints of a certificate in DER.
func FromCertificate(der []byte) Thumbprints {
	ofDER := sha256.Sum256(der)
	ofPEM := sha256.Sum256(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	return Thumbprints{
		RFC8705:  base64.RawURLEncoding.EncodeToString(ofDER[:]),
		Keystone: base64.URLEncoding.EncodeToString(ofPEM[:]),
	}
}

// FromHash returns the thumbprint that follows from a certificate's SHA-256 in
// hex, such as the Hash that Envoy forwards.
func FromHash(hexSHA256 string) (Thumbprints, error) {
	sum, err := hex.DecodeString(hexSHA256)
	if err != nil || len(sum) != sha256.Size {
		return Thumbprints{}, errors.New("a certificate's hash is 64 hex digits")
	}
	return Thumbprints{RFC8705: base64.RawURLEncoding.EncodeToString(sum)}, nil
}

// Confirm returns nil if a token's x5t#S256, in either encoding, names this
// certificate. An empty one names none.
func (t Thumbprints) Confirm(x5t string) error {
	unpadded, padded := strings.CutSuffix(x5t, "=")
	switch {
	case t.RFC8705 == "":
		return ErrNoCertificate
	case unpadded == t.RFC8705, t.Keystone != "" && unpadded == strings.TrimSuffix(t.Keystone, "="):
		return nil
	case padded && t.Keystone == "":
		return ErrNeedCertificate
	}
	return ErrOtherCertificate
}
