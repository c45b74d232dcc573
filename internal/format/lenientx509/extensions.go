package lenientx509

import (
	"crypto/x509"
	"crypto/x509/pkix"
	encodingasn1 "encoding/asn1"
	"net/url"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

type oid = encodingasn1.ObjectIdentifier

var (
	oidAlternativeNames = oid{2, 5, 29, 17}
	oidExtendedUsage    = oid{2, 5, 29, 37}
	// oidTooLong stands for an identifier with a part that is over 31 bits, such as a UUID.
	oidTooLong = oid{2, 25}

	// restrictions say what a certificate may be used for, whether or not they are critical.
	restrictions = []oid{{2, 5, 29, 15}, {2, 5, 29, 19}, {2, 5, 29, 30}, {2, 5, 29, 33}, {2, 5, 29, 36}, oidExtendedUsage, {2, 5, 29, 54}}
	// hints only help to find an issuer or its documents, or widen what a certificate is for.
	hints = []oid{{2, 5, 29, 14}, {2, 5, 29, 31}, {2, 5, 29, 32}, {2, 5, 29, 35}, {1, 3, 6, 1, 5, 5, 7, 1, 1}}
)

// maxExtensions bounds the work, since each is parsed by itself.
const maxExtensions = 64

// sortedExtensions are a certificate's extensions, by what can be made of them.
type sortedExtensions struct {
	// readable are those that crypto/x509 takes, encoded.
	readable [][]byte
	// blocking are unreadable, and must not be passed over.
	blocking []oid
	names    *pkix.Extension
}

// sortExtensions tries each extension in a certificate that is otherwise readable.
func sortExtensions(standIn fields, encoded [][]byte) (sorted sortedExtensions, ok bool) {
	if len(encoded) > maxExtensions {
		return sorted, false
	}
	standIn.key = noKey
	var seen []oid
	for _, element := range encoded {
		extension, ok := readExtension(element)
		repeated := slices.ContainsFunc(seen, extension.Id.Equal)
		seen = append(seen, extension.Id)
		switch {
		case !ok, repeated && extension.Id.Equal(oidAlternativeNames):
			return sorted, false
		case extension.Id.Equal(oidAlternativeNames):
			sorted.names = &extension
			continue
		case extension.Id.Equal(oidExtendedUsage):
			extension.Value = shortenUsages(extension.Value)
		}
		element, err := encodingasn1.Marshal(extension)
		if standIn.extensions = [][]byte{element}; err == nil {
			_, err = standIn.parse()
		}
		switch {
		case err == nil && !repeated:
			sorted.readable = append(sorted.readable, element)
		case slices.ContainsFunc(restrictions, extension.Id.Equal), extension.Critical && !slices.ContainsFunc(hints, extension.Id.Equal):
			sorted.blocking = append(sorted.blocking, extension.Id)
		}
	}
	return sorted, true
}

func readExtension(element []byte) (extension pkix.Extension, ok bool) {
	parts := members(element)
	if len(parts) == 3 && tagOf(parts[1]) == asn1.BOOLEAN {
		extension.Critical = !slices.Equal(contentOf(parts[1]), []byte{0})
		parts = slices.Delete(parts, 1, 2)
	}
	if len(parts) != 2 || tagOf(parts[1]) != asn1.OCTET_STRING {
		return extension, false
	}
	extension.Id, ok = readOID(parts[0])
	extension.Value = contentOf(parts[1])
	return extension, ok
}

func readOID(element cryptobyte.String) (id oid, ok bool) {
	if tagOf(element) != asn1.OBJECT_IDENTIFIER || new(x509.OID).UnmarshalBinary(contentOf(element)) != nil {
		return nil, false
	}
	if !element.ReadASN1ObjectIdentifier(&id) {
		return oidTooLong, true
	}
	return id, true
}

// shortenUsages keeps an item for each usage, since an empty list would allow all.
func shortenUsages(value []byte) []byte {
	var usages []oid
	for _, element := range members(value) {
		usage, ok := readOID(element)
		if !ok {
			return value
		}
		usages = append(usages, usage)
	}
	if shortened, err := encodingasn1.Marshal(usages); err == nil && usages != nil {
		return shortened
	}
	return value
}

// restore gives a stand-in all that verifying it must see.
func (s sortedExtensions) restore(certificate *x509.Certificate) error {
	certificate.UnhandledCriticalExtensions = append(certificate.UnhandledCriticalExtensions, s.blocking...)
	if s.names == nil {
		return nil
	}
	certificate.Extensions = append(certificate.Extensions, *s.names)
	names, err := AlternativeNamesOf(certificate)
	certificate.DNSNames, certificate.EmailAddresses, certificate.IPAddresses = names.DNSNames, names.Emails, names.IPs
	for _, text := range names.URIs {
		uri, err := url.Parse(text)
		if err != nil {
			uri = &url.URL{Opaque: text} // It has no host, so it passes no name constraint.
		}
		certificate.URIs = append(certificate.URIs, uri)
	}
	return err
}
