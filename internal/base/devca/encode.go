package devca

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
)

// CertPEM returns the certificate alone.
func (p *KeyPair) CertPEM() []byte {
	return encodePEM("CERTIFICATE", p.Cert.Raw)
}

// ChainPEM returns the certificate followed by its intermediates, as a TLS peer sends them.
func (p *KeyPair) ChainPEM() []byte {
	var text []byte
	for _, der := range p.chain() {
		text = append(text, encodePEM("CERTIFICATE", der)...)
	}
	return text
}

// KeyPEM returns the private key in PKCS #8.
func (p *KeyPair) KeyPEM() ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(p.Key)
	if err != nil {
		return nil, fmt.Errorf("encode key of %q: %w", p.Cert.Subject, err)
	}
	return encodePEM("PRIVATE KEY", der), nil
}

// WriteFiles writes the chain to prefix.pem and the key, for its owner's eyes only, to prefix.key.
func (p *KeyPair) WriteFiles(prefix string) error {
	key, err := p.KeyPEM()
	if err != nil {
		return err
	}
	if err := os.WriteFile(prefix+".key", key, 0o600); err != nil {
		return err
	}
	return os.WriteFile(prefix+".pem", p.ChainPEM(), 0o644)
}

// TLS returns the chain and key for a tls.Config.
func (p *KeyPair) TLS() tls.Certificate {
	return tls.Certificate{Certificate: p.chain(), PrivateKey: p.Key, Leaf: p.Cert}
}

// Pool returns a pool that trusts the given CAs.
func Pool(cas ...*KeyPair) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, ca := range cas {
		pool.AddCert(ca.Cert)
	}
	return pool
}

// Bundle returns the given certificates as one PEM file.
func Bundle(pairs ...*KeyPair) []byte {
	var text []byte
	for _, pair := range pairs {
		text = append(text, pair.CertPEM()...)
	}
	return text
}

// chain lists the certificate and its issuers up to, but without, the root.
func (p *KeyPair) chain() [][]byte {
	chain := [][]byte{p.Cert.Raw}
	for ca := p.Issuer; ca != nil && ca.Issuer != nil; ca = ca.Issuer {
		chain = append(chain, ca.Cert.Raw)
	}
	return chain
}

func encodePEM(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}
