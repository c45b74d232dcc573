package extauthz

import (
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

// xfccKey is a key of the text form. The values are in the order that Envoy writes them.
type xfccKey int

const (
	keyBy xfccKey = iota
	keyHash
	keyCert
	keyChain
	keySubject
	keyURI
	keyDNS
	keyIssuer
	keyUnknown
)

var xfccKeyNames = [keyUnknown]string{"By", "Hash", "Cert", "Chain", "Subject", "URI", "DNS", "Issuer"}

// cutKey reads the known key and its "=" that text starts with, if it does.
func cutKey(text string) (xfccKey, string) {
	for key, name := range xfccKeyNames {
		if len(text) > len(name) && text[len(name)] == '=' && strings.EqualFold(text[:len(name)], name) {
			return xfccKey(key), text[len(name)+1:]
		}
	}
	return keyUnknown, text
}

func parseXFCCText(text string) ([]XFCCElement, error) {
	var elements []XFCCElement
	for {
		if len(elements) == maxXFCCElements {
			return nil, errTooManyElements
		}
		element, rest, err := cutElement(text)
		if err != nil {
			return nil, fmt.Errorf("element %d: %w", len(elements)+1, err)
		}
		elements = append(elements, element)
		if rest == "" {
			return elements, nil
		}
		text = strings.TrimLeft(rest[1:], " \t")
	}
}

// cutElement reads one element. What is left is empty or starts with a comma.
func cutElement(text string) (XFCCElement, string, error) {
	element := XFCCElement{Text: true}
	previous := keyBy
	for {
		key, rest := cutKey(text)
		switch {
		case key == keyUnknown:
			return XFCCElement{}, "", fmt.Errorf("expected one of the keys %s at %.20q", strings.Join(xfccKeyNames[:], ", "), text)
		case key < previous:
			return XFCCElement{}, "", fmt.Errorf("%s comes after %s, where Envoy never writes it", xfccKeyNames[key], xfccKeyNames[previous])
		case key == previous && key != keyBy && key != keyURI && key != keyDNS:
			return XFCCElement{}, "", fmt.Errorf("%s is repeated", xfccKeyNames[key])
		}
		value, rest, err := cutValue(key, rest)
		if err == nil {
			err = element.set(key, value)
		}
		if err != nil {
			return XFCCElement{}, "", fmt.Errorf("%s: %w", xfccKeyNames[key], err)
		}
		if rest == "" || rest[0] == ',' {
			return element, rest, nil
		}
		previous, text = key, rest[1:]
	}
}

// cutValue reads one value. What is left is empty or starts with a separator.
func cutValue(key xfccKey, text string) (value, rest string, err error) {
	// Envoy writes a SAN as it is, so a quote at its start is part of it.
	if key != keyURI && key != keyDNS && strings.HasPrefix(text, `"`) {
		return cutQuoted(text)
	}
	// A separator that no key follows belongs to the value, so that such a SAN is not cut short.
	for end := range len(text) {
		if text[end] != ';' && text[end] != ',' {
			continue
		}
		if next, _ := cutKey(strings.TrimLeft(text[end+1:], " \t")); next != keyUnknown {
			return text[:end], text[end:], nil
		}
	}
	return text, "", nil
}

// cutQuoted keeps backslashes: they are the escapes of the name inside, and Envoy adds none.
func cutQuoted(text string) (value, rest string, err error) {
	start := 1
	if quote := strings.IndexByte(text[1:], '"'); quote >= 0 && !strings.Contains(text[1:1+quote], `\`) {
		start += quote // A certificate is long, and has no escapes.
	}
	for end := start; end < len(text); end++ {
		switch text[end] {
		case '\\':
			end++
		case '"':
			value, rest = text[1:end], text[end+1:]
			if rest != "" && rest[0] != ';' && rest[0] != ',' {
				return "", "", errors.New("text follows the closing quote")
			}
			if elementStarts(value) > 0 {
				return "", "", errSwallowedElement
			}
			return value, rest, nil
		}
	}
	return "", "", errors.New("the quote is not closed")
}

func (e *XFCCElement) set(key xfccKey, value string) (err error) {
	if value == "" {
		return nil
	}
	switch key {
	case keyBy:
		e.By = append(e.By, value)
	case keyHash:
		e.Hash = value
	case keyCert:
		e.Cert, err = unescape(value)
	case keyChain:
		value, err = unescape(value)
		e.Chain = splitPEM(value)
	case keySubject:
		e.Subject = value
	case keyURI:
		e.URIs = append(e.URIs, value)
	case keyDNS:
		e.DNSNames = append(e.DNSNames, value)
	default:
		e.Issuer = value
	}
	return err
}

// unescape is url.PathUnescape, which leaves base64's "+" alone, for long text with few escapes.
func unescape(text string) (string, error) {
	var plain strings.Builder
	plain.Grow(len(text))
	for rest := text; ; rest = rest[2:] {
		before, after, escaped := strings.Cut(rest, "%")
		if plain.WriteString(before); !escaped {
			return plain.String(), nil
		}
		value, err := strconv.ParseUint(after[:min(2, len(after))], 16, 8)
		if rest = after; err != nil || len(rest) < 2 {
			return url.PathUnescape(text)
		}
		plain.WriteByte(byte(value))
	}
}

func splitPEM(text string) []string {
	var blocks []string
	for block := range strings.SplitAfterSeq(text, "-----END CERTIFICATE-----\n") {
		if block != "" {
			blocks = append(blocks, block)
		}
	}
	return blocks
}
