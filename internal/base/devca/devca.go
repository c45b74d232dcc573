// Package devca makes throwaway certificate authorities, certificates and
// CRLs for `keyway init`, the demo, the benchmark and tests. It keeps no
// records and protects no keys, so it is not a production CA.
package devca

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"math/big"
	"net"
	"time"
)

const (
	// backdating lets a new certificate pass on a machine whose clock is behind.
	backdating = time.Hour
	lifetime   = 365 * 24 * time.Hour
)

// Spec describes a certificate. The zero value is a nameless P-256
// certificate, valid from an hour ago for a year.
type Spec struct {
	// Subject is encoded in Go's order (C, ST, L, O, OU, CN), then its ExtraNames.
	Subject pkix.Name
	// DNSNames, URIs and Emails become SANs byte for byte, without escaping.
	DNSNames, URIs, Emails []string
	IPs                    []net.IP
	NotBefore, NotAfter    time.Time
	// Key is the certificate's own key. Sharing one makes many certificates cheap.
	Key crypto.Signer
	// Edit changes the template just before it is signed, for example to set RawSubject.
	Edit func(*x509.Certificate)
}

// Named returns the Spec of "CN=commonName,O=organization". An empty
// organization is left out.
func Named(commonName, organization string) Spec {
	subject := pkix.Name{CommonName: commonName}
	if organization != "" {
		subject.Organization = []string{organization}
	}
	return Spec{Subject: subject}
}

// Localhost returns the Spec of a server on the loopback interface.
func Localhost() Spec {
	spec := Named("localhost", "")
	spec.DNSNames = []string{"localhost"}
	spec.IPs = []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback}
	return spec
}

// Workload returns the Spec of a mesh certificate: no subject, one SPIFFE ID.
func Workload(spiffeID string) Spec {
	return Spec{URIs: []string{spiffeID}}
}

// KeyPair is a certificate with its private key.
type KeyPair struct {
	Cert *x509.Certificate
	Key  crypto.Signer
	// Issuer is nil for a root CA.
	Issuer *KeyPair
}

// NewCA returns a self-signed root CA.
func NewCA(spec Spec) (*KeyPair, error) {
	return sign(spec, authorityTemplate(), nil)
}

// Intermediate returns a CA signed by ca.
func (ca *KeyPair) Intermediate(spec Spec) (*KeyPair, error) {
	return sign(spec, authorityTemplate(), ca)
}

// Issue returns a leaf signed by ca that serves both TLS clients and servers.
func (ca *KeyPair) Issue(spec Spec) (*KeyPair, error) {
	return sign(spec, &x509.Certificate{
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth},
	}, ca)
}

// CRL returns a PEM revocation list signed by ca that expires at nextUpdate,
// which may be in the past.
func (ca *KeyPair) CRL(nextUpdate time.Time, revoked ...*KeyPair) ([]byte, error) {
	now := time.Now()
	issued := now.Add(-backdating)
	if !issued.Before(nextUpdate) {
		issued = nextUpdate.Add(-backdating)
	}
	list := &x509.RevocationList{Number: big.NewInt(now.UnixNano()), ThisUpdate: issued, NextUpdate: nextUpdate}
	for _, pair := range revoked {
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: pair.Cert.SerialNumber, RevocationTime: issued})
	}
	der, err := x509.CreateRevocationList(rand.Reader, list, ca.Cert, ca.Key)
	if err != nil {
		return nil, fmt.Errorf("sign CRL of %q: %w", ca.Cert.Subject, err)
	}
	return encodePEM("X509 CRL", der), nil
}

// Must returns v and panics on err. It is for tests and demos, whose input is fixed.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func authorityTemplate() *x509.Certificate {
	return &x509.Certificate{
		IsCA:     true,
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign | x509.KeyUsageDigitalSignature,
	}
}

func sign(spec Spec, template *x509.Certificate, issuer *KeyPair) (*KeyPair, error) {
	key := spec.Key
	if key == nil {
		var err error
		if key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
			return nil, fmt.Errorf("generate key: %w", err)
		}
	}
	if err := spec.fill(template); err != nil {
		return nil, err
	}
	signer := cmp.Or(issuer, &KeyPair{Cert: template, Key: key})
	der, err := x509.CreateCertificate(rand.Reader, template, signer.Cert, key.Public(), signer.Key)
	if err != nil {
		return nil, fmt.Errorf("sign certificate %q: %w", spec.Subject, err)
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, fmt.Errorf("read back certificate %q: %w", spec.Subject, err)
	}
	return &KeyPair{Cert: cert, Key: key, Issuer: issuer}, nil
}

func (s Spec) fill(template *x509.Certificate) error {
	now := time.Now()
	template.Subject = s.Subject
	template.BasicConstraintsValid = true
	template.NotAfter = cmp.Or(s.NotAfter, now.Add(lifetime))
	template.NotBefore = s.NotBefore
	if s.NotBefore.IsZero() {
		template.NotBefore = now.Add(-backdating)
		if template.NotAfter.Before(now) {
			template.NotBefore = template.NotAfter.Add(-backdating)
		}
	}
	if names := s.alternativeNames(); len(names) > 0 {
		value, err := asn1.Marshal(names)
		if err != nil {
			return fmt.Errorf("encode SANs: %w", err)
		}
		template.ExtraExtensions = []pkix.Extension{{
			Id:       asn1.ObjectIdentifier{2, 5, 29, 17},
			Critical: len(s.Subject.ToRDNSequence()) == 0, // RFC 5280, 4.2.1.6
			Value:    value,
		}}
	}
	if s.Edit != nil {
		s.Edit(template)
	}
	return nil
}

// alternativeNames lists the SANs as GeneralNames. crypto/x509 would pass
// URIs through net/url, which escapes the characters that tests care about.
func (s Spec) alternativeNames() []asn1.RawValue {
	const tagEmail, tagDNS, tagURI, tagIP = 1, 2, 6, 7
	var names []asn1.RawValue
	add := func(tag int, values ...string) {
		for _, value := range values {
			names = append(names, asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: tag, Bytes: []byte(value)})
		}
	}
	add(tagDNS, s.DNSNames...)
	add(tagEmail, s.Emails...)
	add(tagURI, s.URIs...)
	for _, ip := range s.IPs {
		if short := ip.To4(); short != nil {
			ip = short
		}
		add(tagIP, string(ip))
	}
	return names
}
