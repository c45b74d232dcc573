// Package peer works out whose certificate a request carries, and whether to believe it.
//
// [Trust.Farthest] follows the hops of the x-forwarded-client-cert header to the
// client; [Trust.Verify] judges the certificate found. Neither remembers anything.
// Only Verify may do I/O, in a command: the first call fetches what it lacks of crl_urls.
package peer

import (
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"strings"
	"sync/atomic"
	"weak"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/dn"
	"github.com/keyway/keyway/mapping"
	"github.com/keyway/keyway/tokenbind"
)

const spiffeScheme = "spiffe://"

// Certificate is what is known of a client's certificate. It does not change,
// and shares no memory with the request that it came from.
type Certificate struct {
	// Subject is the distinguished name as mod_ssl prints it.
	Subject string
	// Issuer is the issuer's distinguished name likewise. It is the SPIFFE trust domain,
	// as spiffe://NAME, if that domain's bundle signed it or the proxy forwarded no issuer.
	Issuer string
	// Serial, in upper-case hex, and SPIFFEID are empty if it has none, or the proxy did not forward them.
	Serial, SPIFFEID string
	// Via lists the trusted proxies that passed the certificate on, nearest first.
	Via []*Certificate

	der           []byte // nil when the proxy forwarded only names or a hash
	details       details
	trustDomain   string // spiffe://NAME, if it has one SPIFFE ID
	hash          string // hex SHA-256, if known
	san           string // the first URI SAN, else the first DNS SAN
	ignoredIssuer string // an Issuer of the text form that is not believed
	usage         x509.ExtKeyUsage
	// unreadable refuses a certificate of which only the hash is known, because the rest cannot be read.
	unreadable error
	spiffe     membership

	notBefore, notAfter int64 // in Unix time

	traits      atomic.Pointer[directory.CertificateTraits]
	thumbprints atomic.Pointer[tokenbind.Thumbprints]
}

// FromX509 describes a certificate that is at hand.
func FromX509(leaf *x509.Certificate) (*Certificate, error) {
	held, err := withLeaf(leaf)
	return describe(leaf.Raw, func() (*parsed, error) { return held, err })
}

// describe takes the certificate's DER, or the function that stands for parsing it, or both.
func describe(der []byte, parse func() (*parsed, error)) (*Certificate, error) {
	c := &Certificate{der: der, details: details{parse: parse}}
	known, err := c.parse()
	if err != nil {
		return nil, err
	}
	attribute := func(name string) string { return first(known.attributes[name]) }
	c.Subject, c.Issuer, c.details.last = attribute("SSL_CLIENT_S_DN"), attribute("SSL_CLIENT_I_DN"), weak.Make(known)
	c.Serial, c.SPIFFEID = attribute("SSL_CLIENT_M_SERIAL"), attribute("SPIFFE_ID")
	if name := attribute("SPIFFE_TRUST_DOMAIN"); name != "" {
		c.trustDomain = spiffeScheme + name
	}
	if der != nil {
		c.hash, c.usage = hexSHA256(der), x509.ExtKeyUsageClientAuth
		c.san, c.notBefore, c.notAfter = known.san, known.notBefore, known.notAfter
	}
	// One object is quicker for the collector to mark than four.
	joined := c.hash + c.Subject + c.Issuer + c.Serial
	for _, text := range [...]*string{&c.hash, &c.Subject, &c.Issuer, &c.Serial} {
		*text, joined = joined[:len(*text)], joined[len(*text):]
	}
	return c, nil
}

func hexSHA256(data []byte) string {
	sum := sha256.Sum256(data)
	return string(hex.AppendEncode(make([]byte, 0, 2*sha256.Size), sum[:]))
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
	c, err := fromElement(&elements[len(elements)-1], true)
	if err == nil && c.unreadable != nil {
		return nil, c.unreadable
	}
	return c, err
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
	c := fromPEM(text)
	if c.hash == "" {
		c.hash = strings.Clone(element.Hash)
	}
	if element.Hash != "" && element.Hash != c.hash {
		return nil, reason.CertificateMismatch.Deny("the element's Hash is %s, but its Cert (%s) has the hash %s", element.Hash, c, c.hash)
	}
	return c, nil
}

func fromPEM(text string) *Certificate {
	// Envoy writes just this form, for which encoding/pem takes several times as long.
	body, begins := strings.CutPrefix(text, "-----BEGIN CERTIFICATE-----\n")
	if body, ends := strings.CutSuffix(body, "\n-----END CERTIFICATE-----\n"); begins && ends {
		if der, err := base64.StdEncoding.DecodeString(body); err == nil {
			return fromDER(der)
		}
	}
	block, _ := pem.Decode([]byte(text))
	if block == nil || block.Type != "CERTIFICATE" {
		return unreadable("", reason.MalformedCertificate.Deny("the forwarded certificate cannot be read: it is not a certificate in PEM"))
	}
	return fromDER(block.Bytes)
}

func fromDER(der []byte) *Certificate {
	c, err := describe(der, nil)
	if err != nil {
		return unreadable(hexSHA256(der), err)
	}
	return c
}

// unreadable describes a certificate that names nobody. It is refused only
// where it is asked for, so it does not spoil a token that is bound to none.
func unreadable(hash string, why error) *Certificate {
	nothing := func() (*parsed, error) { return &parsed{}, nil }
	return &Certificate{hash: hash, unreadable: why, details: details{parse: nothing}}
}

func fromNames(element *extauthz.XFCCElement, trustTextIssuer bool) (*Certificate, error) {
	subject, issuer, ignoredIssuer := strings.Clone(element.Subject), strings.Clone(element.Issuer), ""
	if element.Text && !trustTextIssuer {
		issuer, ignoredIssuer = "", issuer
	}
	uris, dnsNames := cloneAll(element.URIs), cloneAll(element.DNSNames)
	c, err := describe(nil, func() (*parsed, error) {
		attributes, err := mapping.FromNames(subject, issuer, uris, dnsNames)
		return &parsed{attributes: attributes}, err
	})
	if err != nil {
		return unreadable(strings.Clone(element.Hash), reason.MalformedCertificate.Deny("a name in the x-forwarded-client-cert header cannot be read: %v; %s", err, sendCert)), nil
	}
	c.hash, c.ignoredIssuer, c.san = strings.Clone(element.Hash), ignoredIssuer, cmp.Or(first(uris), first(dnsNames))
	if element.Issuer == "" {
		c.Issuer = c.trustDomain
	}
	return c, nil
}

// Fingerprint returns the SHA-256 in hex, or "" if the proxy forwarded only names.
func (c *Certificate) Fingerprint() string { return c.hash }

// ProviderID returns the id of the issuer's identity provider.
func (c *Certificate) ProviderID() string { return hexSHA256([]byte(c.Issuer)) }

// Thumbprints returns those that can be known. A nil Certificate has none.
func (c *Certificate) Thumbprints() tokenbind.Thumbprints {
	if c == nil {
		return tokenbind.Thumbprints{}
	}
	switch {
	case c.thumbprints.Load() != nil:
	case c.der != nil:
		c.thumbprints.Store(new(tokenbind.FromCertificate(c.der)))
	default:
		ofHash, _ := tokenbind.FromHash(c.hash) // The only bad hash that the parser lets by is none.
		c.thumbprints.Store(&ofHash)
	}
	return *c.thumbprints.Load()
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

func (c *Certificate) attribute(name string) string { return first(c.Attributes()[name]) }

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
