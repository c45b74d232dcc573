package peer

import (
	"encoding/base64"
	"encoding/pem"
	"net/url"
	"strings"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
)

// Forwarded is [Trust.Farthest] for a request from a load balancer that ended TLS.
// The arguments are its headers for the certificate and, in RFC 9440, for the chain.
func (t *Trust) Forwarded(format config.ForwardedFormat, header, chainHeader string) (*Certificate, error) {
	// Neither format has a comma, but Envoy joins repeated headers with one.
	if strings.Contains(header, ",") {
		return nil, reason.MalformedCertificate.Deny("the header of certificates.forwarded came more than once; the load balancer must replace the client's own")
	}
	var chain []string
	switch {
	case header == "" || header == "::": // HAProxy's template gives the second for a client without a certificate.
		return nil, nil
	case format == config.URLEncodedPEM:
		text, _ := url.PathUnescape(header) // What is not PEM is reported below.
		// A form's escaping writes PEM's only spaces as +, which elsewhere is base64.
		chain = []string{strings.ReplaceAll(text, "+CERTIFICATE-", " CERTIFICATE-")}
	default:
		for item := range strings.SplitSeq(header+","+chainHeader, ",") {
			chain = append(chain, byteSequenceAsPEM(strings.TrimSpace(item)))
		}
	}
	c := fromPEM(chain[0])
	if c.hash == "" {
		c.unreadable = reason.MalformedCertificate.Deny("the header of certificates.forwarded holds no certificate in the format %s; "+
			"rfc9440 is base64 between colons, and url_pem is percent-encoded PEM", format)
	}
	t.findDomain(c, chain)
	t.nameIssuer(c)
	return c, nil
}

// byteSequenceAsPEM reads RFC 8941 section 3.3.5, and returns "" for anything else.
func byteSequenceAsPEM(item string) string {
	item, opened := strings.CutPrefix(item, ":")
	item, closed := strings.CutSuffix(item, ":")
	der, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(item, "="))
	if !opened || !closed || err != nil {
		return ""
	}
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}
