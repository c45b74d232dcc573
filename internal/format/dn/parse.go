package dn

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// maxLength bounds a printed name. Real ones stay under a kilobyte.
const maxLength = 64 << 10

// Parse reads a printed name. The form says in which order it is written:
//
//	CN=Acme CA,O=acme             RFC 2253: mod_ssl, Envoy    most specific first
//	CN=Acme CA, O="Acme, Inc."    Windows, Java               most specific first
//	O = acme, CN = Acme CA        OpenSSL 1.1 to 3.1          certificate order
//	issuer=O=acme, CN=Acme CA     OpenSSL 3.2, with its label certificate order
//	/O=acme/CN=Acme CA            OpenSSL's slash form        certificate order
//
// A label such as "subject=" or "Issuer:" may come first. Empty text is the empty name.
func Parse(text string) (Name, error) {
	if len(text) > maxLength {
		return Name{}, fmt.Errorf("a distinguished name of %d bytes is too long; the limit is %d", len(text), maxLength)
	}
	name, err := parse(text)
	if err != nil {
		return Name{}, fmt.Errorf("%q is not a distinguished name: %w", text, err)
	}
	return name, nil
}

func parse(text string) (Name, error) {
	text, labelledByOpenSSL := cutLabel(strings.TrimRight(strings.TrimLeft(text, " \t\r\n"), "\t\r\n"))
	switch {
	case text == "":
		return Name{}, nil
	case !utf8.ValidString(text):
		return Name{}, errors.New("it is not UTF-8")
	case strings.ContainsAny(text, "\r\n"):
		return Name{}, errors.New("write it on one line, with commas between its parts")
	case text[0] == '/':
		return parseSlashes(strings.TrimRight(text, " "))
	}
	in := scanner{rest: text}
	written, err := in.name()
	if err != nil {
		return Name{}, err
	}
	if in.spacedEquals || labelledByOpenSSL && in.spacedCommas {
		return written, nil
	}
	name := written.Reversed()
	if in.spacedCommas {
		// Java reverses the RDNs but, unlike OpenSSL, not the attributes within one.
		for rdn := range name.rdns() {
			slices.Reverse(rdn)
			for i := range rdn {
				rdn[i].joined = i > 0
			}
		}
	}
	return name, nil
}

// cutLabel drops what openssl, keytool and certutil print before a name.
func cutLabel(text string) (rest string, byOpenSSL bool) {
	if end := strings.IndexAny(text, "=:"); end >= 0 {
		for _, label := range []string{"subject", "issuer", "owner"} {
			if strings.EqualFold(text[:end], label) {
				return strings.TrimLeft(text[end+1:], " "), text[end] == '='
			}
		}
	}
	return text, false
}

// scanner reads the forms that separate attributes with commas.
type scanner struct {
	rest string
	// What the text looked like, which tells the tools apart.
	spacedEquals, spacedCommas bool
}

// name returns the attributes in the order in which they are written.
func (s *scanner) name() (Name, error) {
	attributes := make([]Attribute, 0, 6)
	for joined := false; ; {
		word, rest, found := strings.Cut(s.rest, "=")
		if !found || strings.ContainsAny(word, ",+;") {
			return Name{}, fmt.Errorf(`expected TYPE=value at %q; within a value, write \, \+ and \; or put it in double quotes`, s.rest)
		}
		if len(attributes) == 0 {
			s.spacedEquals = strings.HasSuffix(word, " ")
		}
		oid, err := oidOf(strings.Trim(word, " "))
		if err != nil {
			return Name{}, err
		}
		s.rest = strings.TrimLeft(rest, " ")
		attribute, err := s.value(oid)
		if err != nil {
			return Name{}, err
		}
		attribute.joined = joined
		attributes = append(attributes, attribute)

		if s.rest = strings.TrimLeft(s.rest, " "); s.rest == "" {
			return Name{attributes}, nil
		}
		if !isSeparator(s.rest[0]) {
			return Name{}, fmt.Errorf("expected a comma before %q", s.rest)
		}
		joined, s.rest = s.rest[0] == '+', s.rest[1:]
		s.spacedCommas = s.spacedCommas || strings.HasPrefix(s.rest, " ")
	}
}

func isSeparator(c byte) bool { return c == ',' || c == '+' || c == ';' }

func (s *scanner) value(oid string) (Attribute, error) {
	read := s.bare
	if strings.HasPrefix(s.rest, `"`) {
		read = s.quoted
	} else if attribute, ok := s.encoded(oid); ok {
		return attribute, nil
	}
	value, err := read()
	if err != nil {
		return Attribute{}, err
	}
	if !utf8.Valid(value) {
		return Attribute{}, fmt.Errorf(`the escapes in %q are not UTF-8; write a backslash itself as \\`, value)
	}
	return textAttribute(oid, string(value)), nil
}

// encoded reads a value written as # and the hex of its DER. Anything else
// that starts with # is text.
func (s *scanner) encoded(oid string) (Attribute, bool) {
	if !strings.HasPrefix(s.rest, "#") {
		return Attribute{}, false
	}
	end := strings.IndexAny(s.rest, ",+;")
	if end < 0 {
		end = len(s.rest)
	}
	der, err := hex.DecodeString(strings.TrimRight(s.rest[1:end], " "))
	if err != nil {
		return Attribute{}, false
	}
	attribute, ok := encodedAttribute(oid, der)
	if ok {
		s.rest = s.rest[end:]
	}
	return attribute, ok
}

// bare reads up to a separator, dropping the unescaped spaces before it.
func (s *scanner) bare() ([]byte, error) {
	value, kept := make([]byte, 0, 32), 0
	for s.rest != "" && !isSeparator(s.rest[0]) {
		c, escaped, err := s.next()
		if err != nil {
			return nil, err
		}
		if value = append(value, c); escaped || c != ' ' {
			kept = len(value)
		}
	}
	return value[:kept], nil
}

// quoted reads a value in double quotes. Within it, Windows doubles a quote
// and the others escape it.
func (s *scanner) quoted() ([]byte, error) {
	var value []byte
	for s.rest = s.rest[1:]; s.rest != ""; {
		c, escaped, err := s.next()
		if err != nil {
			return nil, err
		}
		if c == '"' && !escaped {
			var doubled bool
			if s.rest, doubled = strings.CutPrefix(s.rest, `"`); !doubled {
				return value, nil
			}
		}
		value = append(value, c)
	}
	return nil, errors.New("a double quote is not closed")
}

// next reads one byte of a value.
func (s *scanner) next() (c byte, escaped bool, err error) {
	if c, s.rest = s.rest[0], s.rest[1:]; c != '\\' {
		return c, false, nil
	}
	if c, ok := hexByte(s.rest); ok {
		s.rest = s.rest[2:]
		return c, true, nil
	}
	if s.rest == "" || !isSpecial(s.rest[0]) && strings.IndexByte(" #=", s.rest[0]) < 0 {
		return 0, false, errors.New(`a backslash escapes nothing; write a backslash itself as \\`)
	}
	c, s.rest = s.rest[0], s.rest[1:]
	return c, true, nil
}

// hexByte reads the two hex digits that text starts with.
func hexByte(text string) (byte, bool) {
	var c [1]byte
	if len(text) < 2 {
		return 0, false
	}
	_, err := hex.Decode(c[:], []byte(text[:2]))
	return c[0], err == nil
}

// parseSlashes reads /O=acme/CN=Acme CA. Before 3.0 OpenSSL did not escape / and
// + in this form, so they separate only where a type and = follow.
func parseSlashes(text string) (Name, error) {
	var attributes []Attribute
	for text != "" {
		joined := text[0] == '+'
		word, rest, found := strings.Cut(text[1:], "=")
		if !found {
			return Name{}, fmt.Errorf("expected /TYPE=value at %q", text)
		}
		oid, err := oidOf(word)
		if err != nil {
			return Name{}, err
		}
		var value []byte
		for text = rest; text != "" && !startsAttribute(text); {
			c, size := slashByte(text)
			value, text = append(value, c), text[size:]
		}
		decoded := string(value)
		if !utf8.Valid(value) {
			// This form prints the bytes as they are encoded, here as a T61String.
			decoded, _ = decodeFixedWidth(value, 1)
		}
		attribute := textAttribute(oid, decoded)
		attribute.joined = joined
		attributes = append(attributes, attribute)
	}
	return Name{attributes}, nil
}

func startsAttribute(text string) bool {
	if text[0] != '/' && text[0] != '+' {
		return false
	}
	end := strings.IndexAny(text[1:], "=/+ ")
	if end < 0 || text[1+end] != '=' {
		return false
	}
	_, err := oidOf(text[1 : 1+end])
	return err == nil
}

// slashByte reads one byte of a value in the slash form, and how much text it took.
func slashByte(text string) (c byte, size int) {
	if strings.HasPrefix(text, `\/`) || strings.HasPrefix(text, `\+`) {
		return text[1], 2
	}
	if digits, ok := strings.CutPrefix(text, `\x`); ok {
		if c, ok := hexByte(digits); ok {
			return c, 4
		}
	}
	return text[0], 1
}
