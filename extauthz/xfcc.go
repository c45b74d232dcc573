package extauthz

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
)

// The limits of [ParseXFCC]. Envoy's own limit on all headers is 60 KiB by default.
const (
	maxXFCCBytes    = 128 << 10
	maxXFCCElements = 16
	maxXFCCValues   = 256
)

// XFCCElement is what one proxy said about the certificate of its client.
type XFCCElement struct {
	// By holds the URI SANs of the proxy's own certificate.
	By []string
	// Hash is the SHA-256 of the client's certificate, in lower-case hex.
	Hash string
	// Cert is the client's certificate in PEM.
	Cert string
	// Chain holds the PEM certificates that the client sent, its own first.
	// The proxy need not have used or verified them.
	Chain []string
	// Subject and Issuer are distinguished names with their RFC 2253 escapes.
	Subject, Issuer string
	// URIs and DNSNames are the certificate's SANs.
	URIs, DNSNames []string
	// Text is true for an element in the text form, where Envoy does not quote
	// SANs. There a SAN can pass for a shorter one followed by more SANs, an
	// Issuer or more elements, so only what comes before the first SAN is certain.
	Text bool
}

// ParseXFCC reads an x-forwarded-client-cert header, in the text or the JSON
// form. The last element is from the nearest proxy; earlier ones are only as
// believable as the client that it describes. An empty header has no elements.
//
// A repeated or misplaced key is an error, since Envoy writes none and a SAN
// can. So is a header of more than 128 KiB or 16 elements, or an element with
// more than 256 SANs, By values and chain certificates. The strings returned may
// share the header's memory.
func ParseXFCC(header string) ([]XFCCElement, error) {
	if len(header) > maxXFCCBytes {
		return nil, fmt.Errorf("the header has %d bytes, and the limit is %d", len(header), maxXFCCBytes)
	}
	header = strings.Trim(header, " \t")
	if header == "" {
		return nil, nil
	}
	parse := parseXFCCText
	if header[0] == '[' {
		parse = parseXFCCJSON
	}
	elements, err := parse(header)
	if err != nil {
		return nil, err
	}
	for i := range elements {
		if err := elements[i].finish(); err != nil {
			return nil, fmt.Errorf("element %d: %w", i+1, err)
		}
	}
	return elements, nil
}

var errTooManyElements = fmt.Errorf("the header has more than %d elements", maxXFCCElements)

func (e *XFCCElement) finish() error {
	if len(e.By)+len(e.URIs)+len(e.DNSNames)+len(e.Chain) > maxXFCCValues {
		return fmt.Errorf("it has more than %d values", maxXFCCValues)
	}
	e.Hash = strings.ToLower(e.Hash)
	notHex := func(r rune) bool { return (r < '0' || r > '9') && (r < 'a' || r > 'f') }
	if e.Hash != "" && (len(e.Hash) != 2*sha256.Size || strings.ContainsFunc(e.Hash, notHex)) {
		return errors.New("its Hash is not 64 hex digits")
	}
	return nil
}

// errSwallowedElement answers a client that sends half an element. Envoy appends
// its own without a look, and an open quote would hide it inside the client's.
var errSwallowedElement = errors.New("a value holds the start of another element")

// elementStarts counts the places where Envoy could have appended a text element.
func elementStarts(text string) int {
	return strings.Count(text, ",By=") + strings.Count(text, ",Hash=")
}
