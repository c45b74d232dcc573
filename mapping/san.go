package mapping

import (
	"crypto/x509"
	encodingasn1 "encoding/asn1"
	"errors"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

var (
	oidSubjectAltName    = encodingasn1.ObjectIdentifier{2, 5, 29, 17}
	oidUserPrincipalName = encodingasn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 311, 20, 2, 3}

	// The choices of GeneralName, RFC 5280 section 4.2.1.6.
	tagOtherName = asn1.Tag(0).ContextSpecific().Constructed()
	tagURI       = asn1.Tag(6).ContextSpecific()

	errMalformedSAN = errors.New("the subject alternative names are not valid DER")
)

// alternativeNames are the subject alternative names that become attributes.
type alternativeNames struct{ uris, dnsNames, emails, principals []string }

// alternativeNamesOf reads the extension itself, because crypto/x509 rewrites
// URIs and drops Microsoft's user principal names.
func alternativeNamesOf(certificate *x509.Certificate) (alternativeNames, error) {
	names := alternativeNames{dnsNames: certificate.DNSNames, emails: certificate.EmailAddresses}
	for _, extension := range certificate.Extensions {
		if !extension.Id.Equal(oidSubjectAltName) {
			continue
		}
		list := cryptobyte.String(extension.Value)
		if !list.ReadASN1(&list, asn1.SEQUENCE) {
			return alternativeNames{}, errMalformedSAN
		}
		for !list.Empty() {
			var content cryptobyte.String
			var tag asn1.Tag
			if !list.ReadAnyASN1(&content, &tag) {
				return alternativeNames{}, errMalformedSAN
			}
			if tag == tagURI {
				names.uris = append(names.uris, string(content))
			} else if principal, ok := userPrincipalName(tag, content); ok {
				names.principals = append(names.principals, principal)
			}
		}
	}
	return names, nil
}

func userPrincipalName(tag asn1.Tag, otherName cryptobyte.String) (string, bool) {
	var oid encodingasn1.ObjectIdentifier
	var value cryptobyte.String
	ok := tag == tagOtherName &&
		otherName.ReadASN1ObjectIdentifier(&oid) && oid.Equal(oidUserPrincipalName) &&
		otherName.ReadASN1(&value, asn1.Tag(0).ContextSpecific().Constructed()) &&
		value.ReadASN1(&value, asn1.UTF8String)
	return string(value), ok
}
