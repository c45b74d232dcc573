package textfile

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/format/lenientx509"
)

// Certificates reads one or more certificates from a PEM or DER file.
func Certificates(path string) ([]*x509.Certificate, error) {
	return readBlocks(path, certificateKind)
}

// ParseCertificates is Certificates for bytes already read.
func ParseCertificates(name string, raw []byte) ([]*x509.Certificate, error) {
	return parseBlocks(name, raw, certificateKind)
}

// CRLs reads one or more certificate revocation lists from a PEM or DER file.
func CRLs(path string) ([]*x509.RevocationList, error) {
	return readBlocks(path, crlKind)
}

// ParseCRLs is CRLs for bytes already read.
func ParseCRLs(name string, raw []byte) ([]*x509.RevocationList, error) {
	return parseBlocks(name, raw, crlKind)
}

// PrivateKey reads the one unencrypted private key of a PEM or DER file.
func PrivateKey(path string) (crypto.Signer, error) {
	labels := []string{"PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"}
	keys, err := readBlocks(path, blockKind[crypto.Signer]{"private key", labels, parsePrivateKey})
	if err != nil {
		return nil, err
	}
	if len(keys) > 1 {
		return nil, Position{File: path}.Errorf("the file holds %d private keys; keep one", len(keys))
	}
	return keys[0], nil
}

func parsePrivateKey(der []byte) (crypto.Signer, error) {
	if key, err := x509.ParsePKCS8PrivateKey(der); err == nil {
		if signer, ok := key.(crypto.Signer); ok {
			return signer, nil
		}
	}
	if key, err := x509.ParseECPrivateKey(der); err == nil {
		return key, nil
	}
	if key, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return key, nil
	}
	return nil, errors.New("it is not an RSA, ECDSA or Ed25519 key")
}

// blockKind is one kind of thing that PEM files hold.
type blockKind[T any] struct {
	noun   string
	labels []string
	parse  func(der []byte) (T, error)
}

var certificateKind = blockKind[*x509.Certificate]{"certificate", []string{"CERTIFICATE", "X509 CERTIFICATE"}, lenientx509.ParseCertificate}

var crlKind = blockKind[*x509.RevocationList]{"CRL", []string{"X509 CRL", "CRL"}, lenientx509.ParseRevocationList}

func readBlocks[T any](path string, kind blockKind[T]) ([]T, error) {
	raw, err := ReadRaw(path)
	if err != nil {
		return nil, err
	}
	return parseBlocks(path, raw, kind)
}

var pemBegin = regexp.MustCompile(`-----BEGIN ([A-Z0-9 ]+)-----`)

// parseBlocks does not use encoding/pem, which passes over a damaged block in
// silence: a CRL that went missing that way would let revoked certificates in.
func parseBlocks[T any](name string, raw []byte, kind blockKind[T]) ([]T, error) {
	if sequences, ok := splitDER(raw); ok {
		return parseDER(name, sequences, kind)
	}
	if wideEncoding(raw) == nil {
		raw = bytes.ToValidUTF8(raw, []byte("?")) // Only the blocks matter, and they are ASCII.
	}
	text, err := Decode(name, raw)
	if err != nil {
		return nil, err
	}
	var found []T
	var others []string
	begins := pemBegin.FindAllSubmatchIndex(text, -1)
	for _, begin := range begins {
		label, at := string(text[begin[2]:begin[3]]), positionOf(name, text, begin[0])
		body, _, ended := bytes.Cut(text[begin[1]:], []byte("-----END "+label+"-----"))
		switch {
		case !ended:
			return nil, at.Errorf("the %s block has no END line; the file is cut short", label)
		case bytes.HasSuffix(bytes.TrimRight(text[:begin[0]], " \t"), []byte("#")):
			// OpenSSL passes over such a block, so whoever did this means it not to be trusted.
			return nil, at.Errorf("the %s block is commented out, which PEM does not provide for; remove it", label)
		case kind.noun == "private key" && (label == "ENCRYPTED PRIVATE KEY" || bytes.Contains(body, []byte("ENCRYPTED"))):
			return nil, at.Errorf("the private key is encrypted; decrypt it with `openssl pkey`")
		case !slices.Contains(kind.labels, label):
			others = append(others, label)
			continue
		}
		der, err := base64.StdEncoding.DecodeString(string(bytes.Join(bytes.Fields(body), nil)))
		if err != nil {
			return nil, at.Errorf("the %s block is damaged: %w", label, err)
		}
		item, err := kind.parse(der)
		if err != nil {
			return nil, at.Errorf("cannot read the %s: %w", kind.noun, err)
		}
		found = append(found, item)
	}
	switch {
	case bytes.Count(text, []byte("-----END ")) > len(begins) || bytes.Count(text, []byte("-----BEGIN")) > len(begins):
		return nil, Position{File: name}.Errorf("a PEM block has a damaged BEGIN line")
	case len(found) == 0 && len(others) > 0:
		return nil, Position{File: name}.Errorf("the file holds %s, but no %s", strings.Join(slices.Compact(others), " and "), kind.noun)
	case len(found) == 0:
		return nil, Position{File: name}.Errorf("the file holds no %s, in PEM or DER", kind.noun)
	}
	return found, nil
}

// splitDER cuts raw into ASN.1 sequences, if that is all it holds.
func splitDER(raw []byte) (sequences [][]byte, ok bool) {
	for len(raw) > 0 {
		var value asn1.RawValue
		var err error
		if raw, err = asn1.Unmarshal(raw, &value); err != nil || value.Tag != asn1.TagSequence {
			return nil, false
		}
		sequences = append(sequences, value.FullBytes)
	}
	return sequences, len(sequences) > 0
}

func parseDER[T any](name string, sequences [][]byte, kind blockKind[T]) ([]T, error) {
	found := make([]T, len(sequences))
	for i, der := range sequences {
		var err error
		if found[i], err = kind.parse(der); err != nil {
			return nil, Position{File: name}.Errorf("the file is DER but not a %s (convert PKCS #7 or #12 to PEM with openssl): %w", kind.noun, err)
		}
	}
	return found, nil
}
