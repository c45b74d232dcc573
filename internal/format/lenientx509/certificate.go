// Package lenientx509 reads the certificates and revocation lists that TLS
// proxies accept and crypto/x509 refuses.
//
// It has crypto/x509 parse a stand-in without the odd fields, and then puts the
// original bytes back. So signatures are verified over what was signed, and
// names are those that were written.
package lenientx509

import (
	"crypto/x509"
	"math/big"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

var (
	tagVersion    = asn1.Tag(0).ContextSpecific().Constructed()
	tagExtensions = asn1.Tag(3).ContextSpecific().Constructed()

	plainSerial = encode(asn1.INTEGER, []byte{1})
	emptyName   = encode(asn1.SEQUENCE)
	// noKey is of the algorithm 0.0, which crypto/x509 passes over.
	noKey = encode(asn1.SEQUENCE, encode(asn1.SEQUENCE, encode(asn1.OBJECT_IDENTIFIER, []byte{0})), encode(asn1.BIT_STRING, []byte{0}))
)

// ParseCertificate is x509.ParseCertificate for any serial number, name, key and
// alternative name. Read names from RawSubject and RawIssuer, and with [AlternativeNamesOf].
// A certificate with a restriction that cannot be read has its names, but does not verify.
func ParseCertificate(der []byte) (*x509.Certificate, error) {
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		if certificate = parseOdd(der); certificate == nil {
			return nil, err
		}
	}
	// crypto/x509 does not know that a user principal name is a name.
	certificate.UnhandledCriticalExtensions = slices.DeleteFunc(certificate.UnhandledCriticalExtensions, oidAlternativeNames.Equal)
	return certificate, nil
}

// fields are those of a certificate, each with its tag and length (RFC 5280 section 4.1).
type fields struct {
	version, serial, algorithm, issuer, validity, subject, key []byte
	extensions                                                 [][]byte
	// signature is all that follows the signed part.
	signature []byte
}

func (f fields) parse() (*x509.Certificate, error) {
	signed := encode(asn1.SEQUENCE, f.version, f.serial, f.algorithm, f.issuer, f.validity, f.subject, f.key,
		encode(tagExtensions, encode(asn1.SEQUENCE, f.extensions...)))
	return x509.ParseCertificate(encode(asn1.SEQUENCE, signed, f.signature))
}

func splitCertificate(der []byte) (f fields, signed []byte, ok bool) {
	outer := members(der)
	if len(outer) != 3 {
		return f, nil, false
	}
	parts := members(outer[0])
	if len(parts) > 0 && tagOf(parts[0]) == tagVersion {
		f.version, parts = parts[0], parts[1:]
	}
	if len(parts) < 6 || tagOf(parts[0]) != asn1.INTEGER {
		return f, nil, false
	}
	f.serial, f.algorithm, f.issuer, f.validity, f.subject, f.key = parts[0], parts[1], parts[2], parts[3], parts[4], parts[5]
	f.signature = slices.Concat(outer[1:]...)
	for _, rest := range parts[6:] {
		if tagOf(rest) == tagExtensions {
			if f.extensions != nil {
				return f, nil, false
			}
			if f.extensions = members(contentOf(rest)); f.extensions == nil {
				return f, nil, false
			}
		}
	}
	return f, outer[0], true
}

// parseOdd returns nil for what is no certificate.
func parseOdd(der []byte) *x509.Certificate {
	original, signed, ok := splitCertificate(der)
	if !ok {
		return nil
	}
	standIn := original
	standIn.serial, standIn.issuer, standIn.subject, standIn.extensions = plainSerial, emptyName, emptyName, nil
	if _, err := standIn.parse(); err != nil {
		standIn.key = noKey
	}
	extensions, ok := sortExtensions(standIn, original.extensions)
	if !ok {
		return nil
	}
	standIn.extensions = extensions.readable
	certificate, err := standIn.parse()
	if err != nil {
		return nil
	}
	certificate.Raw, certificate.RawTBSCertificate, certificate.SerialNumber = der, signed, integerOf(original.serial)
	certificate.RawIssuer, certificate.RawSubject, certificate.RawSubjectPublicKeyInfo = original.issuer, original.subject, original.key
	if extensions.restore(certificate) != nil {
		return nil
	}
	return certificate
}

// integerOf reads an INTEGER of either sign, however it is padded.
func integerOf(element []byte) *big.Int {
	content := contentOf(element)
	value := new(big.Int).SetBytes(content)
	if len(content) > 0 && content[0] >= 0x80 {
		value.Sub(value, new(big.Int).Lsh(big.NewInt(1), uint(8*len(content))))
	}
	return value
}

// members returns the elements of a SEQUENCE, or nil if der is not exactly one.
func members(der []byte) [][]byte {
	input := cryptobyte.String(der)
	var list cryptobyte.String
	if !input.ReadASN1(&list, asn1.SEQUENCE) || !input.Empty() {
		return nil
	}
	found := [][]byte{}
	for !list.Empty() {
		var element cryptobyte.String
		if !list.ReadAnyASN1Element(&element, nil) {
			return nil
		}
		found = append(found, element)
	}
	return found
}

// tagOf and contentOf take an element that members returned.
func tagOf(element []byte) asn1.Tag { return asn1.Tag(element[0]) }

func contentOf(element cryptobyte.String) []byte {
	var content cryptobyte.String
	element.ReadAnyASN1(&content, nil)
	return content
}

func encode(tag asn1.Tag, contents ...[]byte) []byte {
	var der cryptobyte.Builder
	der.AddASN1(tag, func(content *cryptobyte.Builder) { content.AddBytes(slices.Concat(contents...)) })
	return der.BytesOrPanic()
}
