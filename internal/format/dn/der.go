package dn

import (
	"crypto/x509"
	"errors"
	"slices"
	"unicode/utf8"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// The string types that cryptobyte has no name for.
const (
	numericString   asn1.Tag = 18
	visibleString   asn1.Tag = 26
	universalString asn1.Tag = 28
	bmpString       asn1.Tag = 30
)

var errMalformed = errors.New("the distinguished name is not valid DER")

// FromDER reads an encoded name, such as the RawSubject of a certificate.
// Unlike pkix.Name, it keeps every attribute, their order and their grouping.
func FromDER(raw []byte) (Name, error) {
	input := cryptobyte.String(raw)
	var rdns cryptobyte.String
	if !input.ReadASN1(&rdns, asn1.SEQUENCE) || !input.Empty() {
		return Name{}, errMalformed
	}
	attributes := make([]Attribute, 0, 8) // On the stack; the result is a copy of just the right size.
	for !rdns.Empty() {
		var rdn cryptobyte.String
		if !rdns.ReadASN1(&rdn, asn1.SET) {
			return Name{}, errMalformed
		}
		for joined := false; !rdn.Empty(); joined = true {
			var pair, oid cryptobyte.String
			if !rdn.ReadASN1(&pair, asn1.SEQUENCE) || !pair.ReadASN1(&oid, asn1.OBJECT_IDENTIFIER) {
				return Name{}, errMalformed
			}
			dotted, err := dottedOID(oid)
			if err != nil {
				return Name{}, errMalformed
			}
			attribute, ok := encodedAttribute(dotted, pair)
			if !ok {
				return Name{}, errMalformed
			}
			attribute.joined = joined
			attributes = append(attributes, attribute)
		}
	}
	return Name{slices.Clone(attributes)}, nil
}

func dottedOID(der []byte) (string, error) {
	if known := typesByDER[string(der)]; known != nil {
		return known.oid, nil
	}
	var oid x509.OID
	if err := oid.UnmarshalBinary(der); err != nil {
		return "", err
	}
	return oid.String(), nil
}

// encodedAttribute makes an attribute from one whole DER value.
func encodedAttribute(oid string, der []byte) (Attribute, bool) {
	input := cryptobyte.String(der)
	var content cryptobyte.String
	var tag asn1.Tag
	if !input.ReadAnyASN1(&content, &tag) || !input.Empty() {
		return Attribute{}, false
	}
	value, isText := decodeText(tag, content)
	attribute := Attribute{OID: oid, Value: value, binary: !isText}
	if !isText || typesByOID[oid] == nil {
		attribute.der = string(der)
	}
	return attribute, true
}

// textAttribute makes an attribute from printed text. The encoding is lost by
// then; where it has to be printed in hex, it is taken to be UTF8String.
func textAttribute(oid, value string) Attribute {
	attribute := Attribute{OID: oid, Value: value}
	if typesByOID[oid] == nil {
		var der cryptobyte.Builder
		der.AddASN1(asn1.UTF8String, func(content *cryptobyte.Builder) { content.AddBytes([]byte(value)) })
		attribute.der = string(der.BytesOrPanic())
	}
	return attribute
}

func decodeText(tag asn1.Tag, content []byte) (string, bool) {
	switch tag { //nolint:exhaustive // Every other type is not text.
	case asn1.UTF8String:
		if utf8.Valid(content) {
			return string(content), true
		}
	// OpenSSL reads every one-byte type as Latin-1, T61String included.
	case asn1.PrintableString, asn1.IA5String, asn1.T61String, numericString, visibleString:
		return decodeFixedWidth(content, 1)
	case bmpString:
		return decodeFixedWidth(content, 2)
	case universalString:
		return decodeFixedWidth(content, 4)
	}
	return "", false
}

func decodeFixedWidth(content []byte, width int) (string, bool) {
	if len(content)%width != 0 {
		return "", false
	}
	text := make([]byte, 0, 64)
	for ; len(content) > 0; content = content[width:] {
		var r rune
		for _, c := range content[:width] {
			r = r<<8 | rune(c)
		}
		if !utf8.ValidRune(r) {
			return "", false
		}
		text = utf8.AppendRune(text, r)
	}
	return string(text), true
}
