package peer

import (
	"cmp"
	"crypto/x509"
	"sync"
	"weak"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/lenientx509"
	"github.com/keyway/keyway/mapping"
)

// parsed is the bulk of a certificate.
type parsed struct {
	// leaf is nil without the certificate itself, and until it is wanted if its outline was enough.
	leaf       *x509.Certificate
	attributes mapping.Attributes

	san                 string
	notBefore, notAfter int64
}

// details lets the collector take what was parsed, and parses again if it is
// wanted later. It is most of a remembered caller's size, and is read only when
// the caller is new, or a mapping, a CRL or a CA has changed.
type details struct {
	// parse must give the same each time. It is nil where the certificate's DER is the source.
	parse func() (*parsed, error)
	mutex sync.Mutex
	last  weak.Pointer[parsed]
}

// X509 returns nil when the proxy forwarded only names or a hash.
func (c *Certificate) X509() *x509.Certificate {
	c.details.mutex.Lock()
	defer c.details.mutex.Unlock()
	known := c.parsed()
	if known.leaf == nil && c.der != nil {
		known.leaf = parsedAgain(lenientx509.ParseCertificate(c.der))
	}
	return known.leaf
}

// Attributes returns what a mapping sees. Do not change it.
func (c *Certificate) Attributes() mapping.Attributes {
	c.details.mutex.Lock()
	defer c.details.mutex.Unlock()
	return c.parsed().attributes
}

// parsed needs the mutex held.
func (c *Certificate) parsed() *parsed {
	known := c.details.last.Value()
	if known == nil {
		known = parsedAgain(c.parse())
		c.details.last = weak.Make(known)
	}
	return known
}

func parsedAgain[T any](value T, err error) T {
	if err != nil {
		panic("a certificate that was read once can no longer be: " + err.Error())
	}
	return value
}

func (c *Certificate) parse() (*parsed, error) {
	if c.details.parse != nil {
		return c.details.parse()
	}
	var outline x509.Certificate
	if lenientx509.ReadOutline(c.der, &outline) {
		return namesOf(&outline)
	}
	leaf, err := lenientx509.ParseCertificate(c.der)
	if err != nil {
		return nil, reason.MalformedCertificate.Deny("the client's certificate cannot be read (%v); have it issued again", err)
	}
	return withLeaf(leaf)
}

func withLeaf(leaf *x509.Certificate) (*parsed, error) {
	known, err := namesOf(leaf)
	if err == nil {
		known.leaf = leaf
	}
	return known, err
}

func namesOf(outline *x509.Certificate) (*parsed, error) {
	attributes, err := mapping.FromCertificate(outline)
	if err != nil {
		return nil, reason.MalformedCertificate.Deny("the certificate cannot be read: %v", err)
	}
	names, _ := lenientx509.AlternativeNamesOf(outline) // The attributes were read from them.
	return &parsed{
		attributes: attributes, san: cmp.Or(first(names.URIs), first(names.DNSNames)), notBefore: outline.NotBefore.Unix(), notAfter: outline.NotAfter.Unix(),
	}, nil
}
