package textfile

import (
	"crypto/x509"
	"encoding/asn1"
	"slices"
)

// parseCRL reads version 1 lists too, which crypto/x509 refuses and `openssl ca`
// writes unless it has a crlnumber. They differ only in having no version field.
func parseCRL(der []byte) (*x509.RevocationList, error) {
	var list struct{ Signed, Algorithm, Signature asn1.RawValue }
	if _, err := asn1.Unmarshal(der, &list); err != nil || len(list.Signed.Bytes) == 0 || list.Signed.Bytes[0] == asn1.TagInteger {
		return x509.ParseRevocationList(der)
	}
	signed := list.Signed.FullBytes
	version2 := []byte{asn1.TagInteger, 1, 1}
	list.Signed = asn1.RawValue{Tag: asn1.TagSequence, IsCompound: true, Bytes: slices.Concat(version2, list.Signed.Bytes)}
	upgraded, err := asn1.Marshal(list)
	if err != nil {
		return nil, err
	}
	parsed, err := x509.ParseRevocationList(upgraded)
	if err != nil {
		return nil, err
	}
	parsed.Raw, parsed.RawTBSRevocationList = der, signed // The signature is over what was written.
	return parsed, nil
}
