package lenientx509

import (
	"crypto/x509"
	"slices"

	"golang.org/x/crypto/cryptobyte/asn1"
)

// ParseRevocationList is x509.ParseRevocationList for any issuer's name, and for
// the version 1 lists that `openssl ca` writes unless it has a crlnumber.
func ParseRevocationList(der []byte) (*x509.RevocationList, error) {
	list, strictErr := x509.ParseRevocationList(der)
	outer := members(der)
	if strictErr == nil || len(outer) != 3 {
		return list, strictErr
	}
	parts := members(outer[0])
	if len(parts) > 0 && tagOf(parts[0]) != asn1.INTEGER {
		parts = slices.Insert(parts, 0, encode(asn1.INTEGER, []byte{1})) // Version 2 differs only in having this field.
	}
	const issuerPart = 2
	if len(parts) <= issuerPart {
		return nil, strictErr
	}
	issuer := parts[issuerPart]
	parts[issuerPart] = emptyName
	list, err := x509.ParseRevocationList(encode(asn1.SEQUENCE, encode(asn1.SEQUENCE, parts...), outer[1], outer[2]))
	if err != nil {
		return nil, err
	}
	list.Raw, list.RawTBSRevocationList, list.RawIssuer = der, outer[0], issuer
	return list, nil
}
