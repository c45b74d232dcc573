// Package peer works out whose certificate a request carries, and whether to believe it.
//
// [Trust.Caller] follows the hops of the x-forwarded-client-cert header to the
// client; [Trust.Verify] judges the certificate found. Neither does I/O or
// remembers anything.
package peer

import (
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"strings"
	"sync"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/dn"
	"github.com/keyway/keyway/internal/reason"
	"github.com/keyway/keyway/mapping"
	"github.com/keyway/keyway/tokenbind"
)

const spiffeScheme = "spiffe://"

// Certificate is what is known of a client's certificate. It does not change,
// and shares no memory with the request that it came from.
type Certificate struct {
	// X509 is nil when the proxy forwarded only names or a hash.
	X509 *x509.Certificate
	// Subject is the distinguished name as mod_ssl prints it.
	Subject string
	// Issuer is the issuer's distinguished name likewise. If the proxy did not
	// forward it, it is the SPIFFE trust domain as spiffe://NAME, or else empty.
	Issuer     string
	Attributes mapping.Attributes
	// Via lists the trusted proxies that passed the certificate on, nearest first.
	Via []*Certificate

	hash          string // hex SHA-256, if known
	san           string // the first URI SAN, else the first DNS SAN
	ignoredIssuer string // an Issuer of the text form that is not believed
	usage         x509.ExtKeyUsage

	thumbprintsOnce sync.Once
	thumbprints     tokenbind.Thumbprints
}

// FromX509 describes a certificate that is at hand.
func FromX509(leaf *x509.Certificate) (*Certificate, error) {
	attributes, err := mapping.FromCertificate(leaf)
	if err != nil {
		return nil, reason.MalformedCertificate.Deny("the certificate cannot be read: %v", err)
	}
	sum := sha256.Sum256(leaf.Raw)
	c := &Certificate{X509: leaf, Attributes: attributes, hash: hex.EncodeToString(sum[:]), usage: x509.ExtKeyUsageClientAuth}
	c.Subject, c.Issuer = c.attribute("SSL_CLIENT_S_DN"), c.attribute("SSL_CLIENT_I_DN")
	// The parsed URIs of leaf are normalised, and Envoy's principal is not.
	c.san = cmp.Or(c.attribute("SSL_CLIENT_SAN_URI_0"), first(leaf.DNSNames))
	return c, nil
}

// FromSigner describes a certificate that signs tokens or messages, and so need not be one for TLS clients.
func FromSigner(leaf *x509.Certificate) (*Certificate, error) {
	c, err := FromX509(leaf)
	if err == nil {
		c.usage = x509.ExtKeyUsageAny
	}
	return c, err
}

// Last describes the last element of an XFCC header, whoever wrote it.
func Last(xfcc string) (*Certificate, error) {
	elements, err := parseHeader(xfcc)
	if err != nil {
		return nil, err
	}
	if len(elements) == 0 {
		return nil, reason.MalformedCertificate.Deny("the x-forwarded-client-cert header is empty")
	}
	return fromElement(&elements[len(elements)-1], true)
}

func parseHeader(xfcc string) ([]extauthz.XFCCElement, error) {
	elements, err := extauthz.ParseXFCC(xfcc)
	if err != nil {
		return nil, reason.MalformedCertificate.Deny("the x-forwarded-client-cert header is malformed: %v; "+
			"a client sent part of it, or a SAN imitates a key, which Envoy's JSON format prevents", err)
	}
	return elements, nil
}

func fromElement(element *extauthz.XFCCElement, trustTextIssuer bool) (*Certificate, error) {
	text := cmp.Or(element.Cert, first(element.Chain))
	if text == "" {
		return fromNames(element, trustTextIssuer)
	}
	c, err := fromPEM(text)
	if err != nil {
		return nil, err
	}
	if element.Hash != "" && element.Hash != c.hash {
		return nil, reason.CertificateMismatch.Deny("the element's Hash is %s, but its Cert (%s) has the hash %s", element.Hash, c, c.hash)
	}
	return c, nil
}

func fromPEM(text string) (*Certificate, error) {
	leaf, err := parseLeaf(text)
	if err != nil {
		return nil, reason.MalformedCertificate.Deny("the forwarded certificate cannot be read: %v", err)
	}
	return FromX509(leaf)
}

func parseLeaf(text string) (*x509.Certificate, error) {
	block, _ := pem.Decode([]byte(text))
	if block == nil || block.Type != "CERTIFICATE" {
		return nil, errors.New("it is not a certificate in PEM")
	}
	return x509.ParseCertificate(block.Bytes)
}

func fromNames(element *extauthz.XFCCElement, trustTextIssuer bool) (*Certificate, error) {
	c := &Certificate{hash: strings.Clone(element.Hash)}
	issuer := strings.Clone(element.Issuer)
	if element.Text && !trustTextIssuer {
		issuer, c.ignoredIssuer = "", issuer
	}
	uris, dnsNames := cloneAll(element.URIs), cloneAll(element.DNSNames)
	var err error
	if c.Attributes, err = mapping.FromNames(strings.Clone(element.Subject), issuer, uris, dnsNames); err != nil {
		return nil, reason.MalformedCertificate.Deny("a name in the x-forwarded-client-cert header cannot be read: %v", err)
	}
	c.Subject, c.Issuer = c.attribute("SSL_CLIENT_S_DN"), c.attribute("SSL_CLIENT_I_DN")
	c.san = cmp.Or(first(uris), first(dnsNames))
	if element.Issuer == "" {
		c.Issuer = c.trustDomain()
	}
	return c, nil
}

// ProviderID returns the id of the issuer's identity provider.
func (c *Certificate) ProviderID() string {
	sum := sha256.Sum256([]byte(c.Issuer))
	return hex.EncodeToString(sum[:])
}

// Thumbprints returns those that can be known. A nil Certificate has none.
func (c *Certificate) Thumbprints() tokenbind.Thumbprints {
	if c == nil {
		return tokenbind.Thumbprints{}
	}
	c.thumbprintsOnce.Do(func() {
		if c.X509 != nil {
			c.thumbprints = tokenbind.FromCertificate(c.X509.Raw)
		} else {
			c.thumbprints, _ = tokenbind.FromHash(c.hash) // The only bad hash that the parser lets by is none.
		}
	})
	return c.thumbprints
}

// String names the certificate for people.
func (c *Certificate) String() string {
	if name := cmp.Or(c.Subject, c.san); name != "" {
		return name
	}
	return "the nameless certificate " + c.hash
}

// principal is the name that Envoy gives the certificate's holder.
func (c *Certificate) principal() string { return cmp.Or(c.san, c.Subject) }

func (c *Certificate) trustDomain() string {
	if name := c.attribute("SPIFFE_TRUST_DOMAIN"); name != "" {
		return spiffeScheme + name
	}
	return ""
}

func (c *Certificate) attribute(name string) string { return first(c.Attributes[name]) }

// nameKey returns the key of a printed distinguished name, or "" if it is none.
func nameKey(text string) string {
	name, err := dn.Parse(text)
	if err != nil || name.IsEmpty() {
		return ""
	}
	return name.Key()
}

func first(values []string) string {
	if len(values) == 0 {
		return ""
	}
	return values[0]
}

func cloneAll(values []string) []string {
	clones := make([]string, len(values))
	for i, value := range values {
		clones[i] = strings.Clone(value)
	}
	return clones
}
