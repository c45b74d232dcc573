// Package cms signs and verifies Cryptographic Message Syntax (RFC 5652), both
// as free-standing messages and in the shape of Keystone's PKI and PKIZ tokens.
//
// It answers one question: did this certificate's key sign these bytes? Whether
// the certificate deserves trust is for the caller to decide.
package cms

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/smallstep/pkcs7"

	"github.com/keyway/keyway/internal/format/dn"
)

// digests are the ones that can be verified.
var digests = []asn1.ObjectIdentifier{
	pkcs7.OIDDigestAlgorithmSHA1, pkcs7.OIDDigestAlgorithmSHA256, pkcs7.OIDDigestAlgorithmSHA384, pkcs7.OIDDigestAlgorithmSHA512,
}

// Message is SignedData with one signer, parsed but not verified.
type Message struct {
	parsed *pkcs7.PKCS7
	// attached says that the content came apart from the signature, and may have
	// been signed with the line ends that OpenSSL gives text.
	attached bool
}

func parseBER(ber []byte) (*Message, error) {
	if err := checkStructure(ber); err != nil {
		return nil, fmt.Errorf("it is not CMS: %w", err)
	}
	parsed, err := pkcs7.Parse(ber)
	switch {
	case err != nil:
		return nil, errors.New("it is not CMS signed data")
	case len(parsed.Signers) == 0 || parsed.Signers[0].IssuerAndSerialNumber.SerialNumber == nil:
		return nil, errors.New("it names no signer by issuer and serial number; sign it without openssl's -keyid, and do not encrypt it")
	case len(parsed.Signers) > 1:
		return nil, fmt.Errorf("it has %d signers, and must have one", len(parsed.Signers))
	case !slices.ContainsFunc(digests, parsed.Signers[0].DigestAlgorithm.Algorithm.Equal):
		return nil, fmt.Errorf("its digest %.60s is not supported; use SHA-256, SHA-384 or SHA-512", parsed.Signers[0].DigestAlgorithm.Algorithm)
	}
	return &Message{parsed: parsed}, nil
}

// Detached reports whether the message is only a signature, or signs nothing.
func (m *Message) Detached() bool { return len(m.parsed.Content) == 0 }

// Attach supplies the content of a detached signature.
func (m *Message) Attach(content []byte) error {
	if !m.Detached() {
		return errors.New("it holds its own content, so no other can be given")
	}
	m.parsed.Content, m.attached = content, true
	return nil
}

// Certificates returns the certificates that came with the message. Anyone can have put them there.
func (m *Message) Certificates() []*x509.Certificate { return m.parsed.Certificates }

// Names reports whether the message names this certificate as its signer. Any CA
// can copy another's name and serial number, so more than one may be named.
func (m *Message) Names(certificate *x509.Certificate) bool {
	named := m.parsed.Signers[0].IssuerAndSerialNumber
	return named.SerialNumber.Cmp(certificate.SerialNumber) == 0 && bytes.Equal(named.IssuerName.FullBytes, certificate.RawIssuer)
}

// SignerName describes the named signer for people.
func (m *Message) SignerName() string {
	named := m.parsed.Signers[0].IssuerAndSerialNumber
	issuer, _ := dn.FromDER(named.IssuerName.FullBytes) // One that is malformed prints as "".
	return fmt.Sprintf("serial %.20X from %.200q", named.SerialNumber.Bytes(), issuer)
}

// UsesSHA1 reports whether the digest or the signature algorithm is SHA-1.
func (m *Message) UsesSHA1() bool {
	signer := m.parsed.Signers[0]
	return signer.DigestAlgorithm.Algorithm.Equal(pkcs7.OIDDigestAlgorithmSHA1) ||
		signer.DigestEncryptionAlgorithm.Algorithm.Equal(pkcs7.OIDDigestAlgorithmECDSASHA1)
}

// Verify returns the content if the key of the certificate signed it.
func (m *Message) Verify(signer *x509.Certificate) ([]byte, error) {
	check := *m.parsed
	check.Certificates = []*x509.Certificate{signer}
	err := check.Verify()
	if err != nil && m.attached && utf8.Valid(check.Content) && !bytes.ContainsRune(check.Content, '\r') {
		check.Content = bytes.ReplaceAll(check.Content, []byte("\n"), []byte("\r\n"))
		err = check.Verify()
	}
	if _, altered := errors.AsType[*pkcs7.MessageDigestMismatchError](err); altered {
		return nil, errors.New("the content is not what was signed")
	} else if err != nil {
		return nil, err
	}
	return m.parsed.Content, nil
}
