package lenientx509

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"math/big"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

var (
	versionThree            = encode(asn1.INTEGER, []byte{2})
	encodedAlternativeNames = []byte{0x55, 29, 17}
)

// ReadOutline fills in only what names a certificate: Raw, RawSubject, RawIssuer, the
// serial number, the dates, and the extension for [AlternativeNamesOf]. That takes a
// fraction of the time of [ParseCertificate], which gives the same for all that this
// accepts. It reports false for anything unusual. An outline cannot be verified.
func ReadOutline(der []byte, outline *x509.Certificate) bool {
	input := cryptobyte.String(der)
	var whole, signed, version, algorithm, outerAlgorithm, issuer, validity, subject cryptobyte.String
	var signature []byte
	*outline = x509.Certificate{Raw: der, SerialNumber: new(big.Int)}
	ok := input.ReadASN1(&whole, asn1.SEQUENCE) && input.Empty() &&
		whole.ReadASN1(&signed, asn1.SEQUENCE) && whole.ReadASN1(&outerAlgorithm, asn1.SEQUENCE) && whole.ReadASN1BitStringAsBytes(&signature) && whole.Empty() &&
		signed.ReadASN1(&version, tagVersion) && bytes.Equal(version, versionThree) && signed.ReadASN1Integer(outline.SerialNumber) &&
		signed.ReadASN1(&algorithm, asn1.SEQUENCE) && bytes.Equal(algorithm, outerAlgorithm) && isAlgorithm(algorithm) &&
		signed.ReadASN1Element(&issuer, asn1.SEQUENCE) &&
		signed.ReadASN1(&validity, asn1.SEQUENCE) && readTime(&validity, &outline.NotBefore) && readTime(&validity, &outline.NotAfter) && validity.Empty() &&
		signed.ReadASN1Element(&subject, asn1.SEQUENCE) && signed.SkipASN1(asn1.SEQUENCE)
	outline.RawIssuer, outline.RawSubject = issuer, subject
	return ok && (signed.Empty() || findAlternativeNames(signed, outline))
}

func isAlgorithm(content cryptobyte.String) bool {
	var id, parameters cryptobyte.String
	return readShortOID(&content, &id) && (content.Empty() || content.ReadAnyASN1Element(&parameters, nil) && content.Empty())
}

// readShortOID takes an identifier whose parts are minimal and of at most 28 bits.
func readShortOID(from, id *cryptobyte.String) bool {
	if !from.ReadASN1(id, asn1.OBJECT_IDENTIFIER) {
		return false
	}
	continued := 0
	for _, b := range *id {
		if b == 0x80 && continued == 0 {
			return false
		} else if continued++; b < 0x80 {
			continued = 0
		} else if continued == 4 {
			return false
		}
	}
	return !id.Empty() && continued == 0
}

// readTime spares the usual form a parse and a print by package time.
func readTime(from *cryptobyte.String, into *time.Time) bool {
	if !from.PeekASN1Tag(asn1.UTCTime) {
		return from.ReadASN1GeneralizedTime(into)
	}
	var text cryptobyte.String
	if !from.ReadASN1(&text, asn1.UTCTime) || len(text) != len("YYMMDDhhmmssZ") || text[12] != 'Z' {
		return false
	}
	var n [6]int
	for i, digit := range text[:12] {
		if digit < '0' || digit > '9' {
			return false
		}
		n[i/2] = 10*n[i/2] + int(digit-'0')
	}
	*into = time.Date(1950+(n[0]+50)%100, time.Month(n[1]), n[2], n[3], n[4], n[5], 0, time.UTC)
	// Date carries over what is out of range.
	_, month, day := into.Date()
	return int(month) == n[1] && day == n[2] && n[3] < 24 && n[4] < 60 && n[5] < 60
}

// findAlternativeNames reads what follows the key, which must be well-formed extensions and no more.
func findAlternativeNames(rest cryptobyte.String, outline *x509.Certificate) bool {
	var tagged, list cryptobyte.String
	if !rest.ReadASN1(&tagged, tagExtensions) || !rest.Empty() || !tagged.ReadASN1(&list, asn1.SEQUENCE) || !tagged.Empty() {
		return false
	}
	for count := 1; !list.Empty(); count++ {
		var extension, id, value cryptobyte.String
		var critical bool
		if count > maxExtensions || !list.ReadASN1(&extension, asn1.SEQUENCE) || !readShortOID(&extension, &id) ||
			extension.PeekASN1Tag(asn1.BOOLEAN) && !extension.ReadASN1Boolean(&critical) || !extension.ReadASN1(&value, asn1.OCTET_STRING) || !extension.Empty() {
			return false
		}
		if bytes.Equal(id, encodedAlternativeNames) {
			if outline.Extensions != nil || members(value) == nil {
				return false
			}
			outline.Extensions = []pkix.Extension{{Id: oidAlternativeNames, Critical: critical, Value: value}}
		}
	}
	return true
}
