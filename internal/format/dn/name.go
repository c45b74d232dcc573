// Package dn reads, compares and prints X.509 distinguished names.
//
// Tools disagree on the order, the escaping and the abbreviations of a printed
// name. This package reads them all and prints one form, that of Apache's
// mod_ssl, from which Keystone derives the id of an identity provider.
package dn

import (
	"iter"
	"slices"
	"strconv"
	"strings"
)

// Name is a distinguished name. The zero value is the empty name.
type Name struct {
	// attributes are in certificate order, the most general first.
	attributes []Attribute
}

// Attribute is one type and value of a name.
type Attribute struct {
	// OID is the type, in dotted form.
	OID string
	// Value is UTF-8 without escapes. It is empty if the value is not text.
	Value string

	// der is the encoded value, kept where it is printed in hex: for a type
	// that has no name, or a value that is not text.
	der    string
	binary bool
	// joined says that the attribute shares its RDN with the one before it.
	joined bool
}

// IsEmpty reports whether the name has no attributes.
func (n Name) IsEmpty() bool { return len(n.attributes) == 0 }

// Len returns the number of attributes.
func (n Name) Len() int { return len(n.attributes) }

// Attributes yields the attributes in certificate order.
func (n Name) Attributes() iter.Seq[Attribute] { return slices.Values(n.attributes) }

// String prints the name as mod_ssl does: RFC 2253, the last attribute of the
// certificate first, with non-ASCII text left as UTF-8.
func (n Name) String() string {
	text := make([]byte, 0, 128)
	for i, attribute := range slices.Backward(n.attributes) {
		text = attribute.appendTo(text)
		switch {
		case i == 0:
		case attribute.joined:
			text = append(text, '+')
		default:
			text = append(text, ',')
		}
	}
	return string(text)
}

// Key returns text that is equal for two names exactly when they are the same
// name, however each was printed or encoded. The order of RDNs matters and so
// does the case of values; the order within one RDN does not.
func (n Name) Key() string {
	key := make([]byte, 0, 160)
	for rdn := range n.rdns() {
		if len(rdn) > 1 {
			rdn = slices.SortedFunc(slices.Values(rdn), func(a, b Attribute) int {
				return slices.Compare(a.appendKey(nil), b.appendKey(nil))
			})
		}
		for _, attribute := range rdn {
			key = attribute.appendKey(key)
		}
		key = append(key, '/')
	}
	return string(key)
}

// Reversed returns the name that someone who wrote this one backwards meant.
func (n Name) Reversed() Name {
	reversed := make([]Attribute, len(n.attributes))
	for i, attribute := range n.attributes {
		attribute.joined = i+1 < len(n.attributes) && n.attributes[i+1].joined
		reversed[len(reversed)-1-i] = attribute
	}
	return Name{reversed}
}

func (n Name) rdns() iter.Seq[[]Attribute] {
	return func(yield func([]Attribute) bool) {
		for rest := n.attributes; len(rest) > 0; {
			size := 1
			for size < len(rest) && rest[size].joined {
				size++
			}
			if !yield(rest[:size]) {
				return
			}
			rest = rest[size:]
		}
	}
}

// appendKey writes the value after its length, so that no value can imitate
// further attributes.
func (a Attribute) appendKey(key []byte) []byte {
	kind, value := byte('='), a.Value
	if a.binary {
		kind, value = '#', a.der
	}
	key = append(append(key, a.OID...), kind)
	key = strconv.AppendInt(key, int64(len(value)), 10)
	return append(append(key, ':'), value...)
}

func (a Attribute) appendTo(text []byte) []byte {
	if known := typesByOID[a.OID]; known != nil {
		text = append(text, known.name...)
	} else {
		text = append(text, a.OID...)
	}
	text = append(text, '=')
	if a.der != "" {
		text = append(text, '#')
		for i := range len(a.der) {
			text = appendHex(text, a.der[i])
		}
		return text
	}
	for i := range len(a.Value) {
		c, last := a.Value[i], i == len(a.Value)-1
		switch {
		case isControl(c):
			text = appendHex(append(text, '\\'), c)
		// OpenSSL leaves a lone # as it is.
		case isSpecial(c), c == ' ' && (i == 0 || last), c == '#' && i == 0 && !last:
			text = append(text, '\\', c)
		default:
			text = append(text, c)
		}
	}
	return text
}

// EscapeControls writes a single value as mod_ssl does in a variable of its
// own: control characters in hex, backslashes doubled, the rest as it is.
func EscapeControls(value string) string {
	if !strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r == 0x7f || r == '\\' }) {
		return value
	}
	var text []byte
	for i := range len(value) {
		switch c := value[i]; {
		case isControl(c):
			text = appendHex(append(text, '\\'), c)
		case c == '\\':
			text = append(text, c, c)
		default:
			text = append(text, c)
		}
	}
	return string(text)
}

// EscapeRFC4514 writes a single value with only the escapes that RFC 4514
// section 2.4 requires.
func EscapeRFC4514(value string) string {
	var text []byte
	start := 0
	for i := range len(value) {
		switch c := value[i]; {
		case c == 0:
			text, start = append(append(text, value[start:i]...), `\00`...), i+1
		case isSpecial(c), c == ' ' && (i == 0 || i == len(value)-1), c == '#' && i == 0:
			text, start = append(append(text, value[start:i]...), '\\'), i
		}
	}
	if text == nil {
		return value
	}
	return string(append(text, value[start:]...))
}

func isControl(c byte) bool { return c < ' ' || c == 0x7f }

func isSpecial(c byte) bool {
	switch c {
	case ',', '+', '"', '\\', '<', '>', ';':
		return true
	}
	return false
}

func appendHex(text []byte, c byte) []byte {
	const digits = "0123456789ABCDEF"
	return append(text, digits[c>>4], digits[c&0xf])
}
