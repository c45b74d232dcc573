package config

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/keyway/keyway/internal/format/textfile"
)

// ServerTLS is the TLS of a listener.
type ServerTLS struct {
	// The listener's certificate, followed by any intermediates.
	CertFile Path `json:"cert_file"`
	// The certificate's private key.
	KeyFile Path `json:"key_file"`
	// The CAs that client certificates are verified against.
	ClientCAFile Path `json:"client_ca_file" bind:"filled"`
}

// Load reads the files. Clients are treated as clientAuth says if there is a
// client_ca_file, and are not asked for a certificate otherwise.
func (t ServerTLS) Load(clientAuth tls.ClientAuthType) (*tls.Config, error) {
	pair, err := loadKeyPair(t.CertFile, t.KeyFile)
	if err != nil {
		return nil, err
	}
	loaded := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{pair}}
	if t.ClientCAFile != "" {
		loaded.ClientAuth = clientAuth
		if loaded.ClientCAs, err = loadPool(t.ClientCAFile); err != nil {
			return nil, err
		}
	}
	return loaded, nil
}

// ClientTLS is the TLS of a connection that keyway makes.
type ClientTLS struct {
	// The CAs that the server is verified against. Default: the system's.
	CAFile Path `json:"ca_file"`
	// The name that the server's certificate must have, where that is not the host that is dialled.
	ServerName string `json:"server_name"`
	// A client certificate to present, followed by any intermediates.
	CertFile Path `json:"cert_file"`
	// The client certificate's private key.
	KeyFile Path `json:"key_file"`
}

// Load reads the files.
func (t ClientTLS) Load() (*tls.Config, error) {
	loaded := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: t.ServerName}
	if t.CAFile != "" {
		pool, err := loadPool(t.CAFile)
		if err != nil {
			return nil, err
		}
		loaded.RootCAs = pool
	}
	if t.CertFile != "" || t.KeyFile != "" {
		pair, err := loadKeyPair(t.CertFile, t.KeyFile)
		if err != nil {
			return nil, err
		}
		loaded.Certificates = []tls.Certificate{pair}
	}
	return loaded, nil
}

func loadKeyPair(certFile, keyFile Path) (tls.Certificate, error) {
	if certFile == "" || keyFile == "" {
		return tls.Certificate{}, errors.New("tls needs both cert_file and key_file")
	}
	chain, key, err := ReadKeyPair(certFile, keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	pair := tls.Certificate{PrivateKey: key, Leaf: chain[0]}
	for _, certificate := range chain {
		pair.Certificate = append(pair.Certificate, certificate.Raw)
	}
	return pair, nil
}

// ReadKeyPair reads a certificate, with any intermediates after it, and its private key.
func ReadKeyPair(certFile, keyFile Path) ([]*x509.Certificate, crypto.Signer, error) {
	chain, err := textfile.Certificates(string(certFile))
	if err != nil {
		return nil, nil, err
	}
	key, err := textfile.PrivateKey(string(keyFile))
	if err != nil {
		return nil, nil, err
	}
	if public, ok := key.Public().(interface{ Equal(crypto.PublicKey) bool }); !ok || !public.Equal(chain[0].PublicKey) {
		return nil, nil, fmt.Errorf("%s is not the key of the first certificate in %s", keyFile, certFile)
	}
	return chain, key, nil
}

func loadPool(file Path) (*x509.CertPool, error) {
	certificates, err := textfile.Certificates(string(file))
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	for _, certificate := range certificates {
		pool.AddCert(certificate)
	}
	return pool, nil
}
