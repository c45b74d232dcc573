package lenientx509

import (
	"crypto/x509"
	"errors"
	"net"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

var (
	oidUserPrincipalName = oid{1, 3, 6, 1, 4, 1, 311, 20, 2, 3}

	// The choices of GeneralName, RFC 5280 section 4.2.1.6.
	tagOtherName = asn1.Tag(0).ContextSpecific().Constructed()
	tagEmail     = asn1.Tag(1).ContextSpecific()
	tagDNS       = asn1.Tag(2).ContextSpecific()
	tagURI       = asn1.Tag(6).ContextSpecific()
	tagIP        = asn1.Tag(7).ContextSpecific()
)

// AlternativeNames are a certificate's SANs, byte for byte.
type AlternativeNames struct {
	URIs, DNSNames, Emails []string
	// Principals are Microsoft's user principal names.
	Principals []string
	IPs        []net.IP
}

// AlternativeNamesOf reads the extension itself, because crypto/x509 rewrites
// URIs and drops user principal names.
func AlternativeNamesOf(certificate *x509.Certificate) (AlternativeNames, error) {
	names := AlternativeNames{DNSNames: certificate.DNSNames, Emails: certificate.EmailAddresses, IPs: certificate.IPAddresses}
	for _, extension := range certificate.Extensions {
		if !extension.Id.Equal(oidAlternativeNames) {
			continue
		}
		list := members(extension.Value)
		if list == nil {
			return AlternativeNames{}, errors.New("the subject alternative names are not valid DER")
		}
		names = AlternativeNames{}
		for _, name := range list {
			names.add(tagOf(name), contentOf(name))
		}
	}
	return names, nil
}

func (n *AlternativeNames) add(tag asn1.Tag, content []byte) {
	switch tag { //nolint:exhaustive // No other kind of name is used.
	case tagURI:
		n.URIs = append(n.URIs, string(content))
	case tagDNS:
		n.DNSNames = append(n.DNSNames, string(content))
	case tagEmail:
		n.Emails = append(n.Emails, string(content))
	case tagIP:
		if len(content) == net.IPv4len || len(content) == net.IPv6len {
			n.IPs = append(n.IPs, content)
		}
	case tagOtherName:
		if principal, ok := userPrincipalName(content); ok {
			n.Principals = append(n.Principals, principal)
		}
	}
}

func userPrincipalName(otherName cryptobyte.String) (string, bool) {
	var id oid
	var value cryptobyte.String
	ok := otherName.ReadASN1ObjectIdentifier(&id) && id.Equal(oidUserPrincipalName) &&
		otherName.ReadASN1(&value, asn1.Tag(0).ContextSpecific().Constructed()) &&
		value.ReadASN1(&value, asn1.UTF8String)
	return string(value), ok
}
