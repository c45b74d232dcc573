package cms

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/smallstep/pkcs7"
)

// Key is a signing certificate with its private key. It signs with SHA-256.
type Key struct {
	// Chain is the certificate, then any intermediates.
	Chain   []*x509.Certificate
	Private crypto.Signer
}

func (k Key) check() error {
	switch k.Private.Public().(type) {
	case *rsa.PublicKey, *ecdsa.PublicKey:
		return nil
	}
	return errors.New("CMS signing needs an RSA or ECDSA key")
}

// SignMessage returns the DER of a message that carries the key's certificates
// and, unless it is detached, the content byte for byte.
//
// It has signed attributes, which a token must not have. So nobody gets a token
// by having a service sign a message that looks like one.
func (k Key) SignMessage(content []byte, detached bool) ([]byte, error) {
	if err := k.check(); err != nil {
		return nil, err
	}
	message, err := pkcs7.NewSignedData(content)
	if err != nil {
		return nil, err
	}
	message.SetDigestAlgorithm(pkcs7.OIDDigestAlgorithmSHA256)
	if err := message.AddSigner(k.Chain[0], k.Private, pkcs7.SignerInfoConfig{}); err != nil {
		return nil, fmt.Errorf("sign: %w", err)
	}
	for _, intermediate := range k.Chain[1:] {
		message.AddCertificate(intermediate)
	}
	if detached {
		message.Detach()
	}
	return message.Finish()
}

// SignBare returns the DER that Keystone made of a token or a revocation list.
func (k Key) SignBare(content []byte) ([]byte, error) {
	if err := k.check(); err != nil {
		return nil, err
	}
	digest := sha256.Sum256(content)
	signature, err := k.Private.Sign(rand.Reader, digest[:], crypto.SHA256)
	if err != nil {
		return nil, fmt.Errorf("sign: %w", err)
	}
	return bare(content, k.Chain[0], pkcs7.OIDDigestAlgorithmSHA256, signature), nil
}
