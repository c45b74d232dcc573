package textfile

import (
	"crypto"
	"crypto/x509"
	"errors"
)

// PublicKeys reads one or more public keys from a PEM or DER file. A certificate stands for its key.
func PublicKeys(path string) ([]crypto.PublicKey, error) {
	return readBlocks(path, blockKind[crypto.PublicKey]{"public key", []string{"PUBLIC KEY", "RSA PUBLIC KEY", "CERTIFICATE"}, parsePublicKey})
}

func parsePublicKey(der []byte) (crypto.PublicKey, error) {
	if key, err := x509.ParsePKIXPublicKey(der); err == nil {
		return key, nil
	}
	if key, err := x509.ParsePKCS1PublicKey(der); err == nil {
		return key, nil
	}
	if certificate, err := x509.ParseCertificate(der); err == nil {
		return certificate.PublicKey, nil
	}
	return nil, errors.New("it is not an RSA, ECDSA or Ed25519 key")
}
