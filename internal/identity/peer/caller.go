package peer

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"unicode/utf8"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
)

// Farthest returns the certificate of the client behind any trusted proxies, or nil
// if none came. Where only trusted proxies' did, it returns the first of those: that
// is no caller (see [Trust.IsProxy]), yet it may be blocked.
//
// The arguments are the x-forwarded-client-cert header and the check's source.principal and
// source.certificate; each may be empty. The issuer is not judged: that is for [Trust.Verify].
func (t *Trust) Farthest(xfcc, sourcePrincipal, sourceCertificate string) (*Certificate, error) {
	elements, err := parseHeader(xfcc)
	if err != nil {
		return nil, err
	}
	if len(elements) == 0 {
		if sourceCertificate == "" {
			return nil, nil
		}
		elements = make([]extauthz.XFCCElement, 1)
	}
	hop := len(elements) - 1
	c, err := t.directPeer(&elements[hop], sourcePrincipal, sourceCertificate)
	if err != nil {
		return nil, err
	}
	var via []*Certificate
	for t.findDomain(c, elements[hop].Chain); t.IsProxy(c); t.findDomain(c, elements[hop].Chain) {
		if hop--; hop < 0 {
			break
		}
		if elements[hop].Hash == "" {
			return nil, reason.MalformedCertificate.Deny("the element that %q passed on has no Hash, which Envoy always writes, so its client may have; "+
				"remove any TCP or TLS passthrough route from that proxy, which `keyway mesh check` finds", cmp.Or(c.principal(), c.String()))
		}
		via = append(via, c)
		if c, err = fromElement(&elements[hop], t.trustTextIssuer); err != nil {
			return nil, err
		}
	}
	if hop > 0 && c.unreadable != nil {
		return nil, c.unreadable
	} else if hop > 0 {
		name := cmp.Or(c.principal(), c.String())
		return nil, reason.UntrustedProxy.Deny("hop %d of %d, %q, passed on another's certificate but is not in trusted_proxies%s",
			hop+1, len(elements), name, t.proxies.advice(name, c.Subject))
	}
	c.Via = via
	t.nameIssuer(c)
	return c, nil
}

// Connected is [Trust.Farthest] for a listener that ends TLS itself. The client
// is the leaf that it verified, unless that is a trusted proxy: only then is the header read.
func (t *Trust) Connected(leaf *x509.Certificate, xfcc string, intermediates ...*x509.Certificate) (*Certificate, error) {
	direct, err := FromX509(leaf)
	if err != nil {
		return nil, err
	}
	t.placeInDomain(direct, intermediates)
	if !t.IsProxy(direct) {
		t.nameIssuer(direct)
		return direct, nil
	}
	c, err := t.Farthest(xfcc, "", "")
	if err != nil {
		return nil, err
	} else if c == nil {
		return direct, nil
	}
	c.Via = slices.Insert(c.Via, 0, direct)
	return c, nil
}

// directPeer describes the last element, which must be the peer that Envoy saw.
func (t *Trust) directPeer(element *extauthz.XFCCElement, principal, certificate string) (*Certificate, error) {
	if certificate != "" {
		var err error
		if element.Cert, err = url.PathUnescape(certificate); err != nil {
			return nil, reason.MalformedCertificate.Deny("source.certificate is not percent-encoded PEM: %v", err)
		}
	}
	c, err := fromElement(element, t.trustTextIssuer)
	if err != nil {
		return nil, err
	}
	if principal != "" && c.unreadable == nil && !c.answersTo(principal) {
		return nil, reason.CertificateMismatch.Deny("Envoy's peer is %q, but the last element of x-forwarded-client-cert describes %q; "+
			"the proxy must add its own element (SANITIZE_SET or APPEND_FORWARD), with cert or with subject, uri and dns", principal, c.principal())
	}
	return c, nil
}

func (c *Certificate) answersTo(principal string) bool {
	switch {
	case c.principal() == principal:
		return true
	case c.der != nil && garbled(c.principal()) == garbled(principal):
		return true
	case c.san != "":
		return false
	case c.Subject == "":
		return c.der == nil // A bare Hash claims no name.
	}
	return nameKey(principal) == nameKey(c.Subject) && nameKey(principal) != ""
}

var longOID = regexp.MustCompile(`(^|[,+])[0-9.]{20,}=#`)

// garbled drops what Envoy loses of a principal: it writes ! for each byte
// that is not UTF-8, and leaves out an OID that is too large for it.
func garbled(principal string) string {
	var text []byte
	for rest := principal; rest != ""; {
		r, size := utf8.DecodeRuneInString(rest)
		if r == utf8.RuneError && size == 1 {
			r = '!'
		}
		text, rest = utf8.AppendRune(text, r), rest[size:]
	}
	return longOID.ReplaceAllString(string(text), "$1=#")
}

// IsProxy reports whether a certificate is in trusted_proxies, and so is never the caller's. It looks at
// no SAN but the first: source.principal vouches for that one, and the text form lets one SAN imitate more.
func (t *Trust) IsProxy(c *Certificate) bool {
	return t.proxies.literals[c.san] || t.proxies.hasName(c.Subject)
}

// WhyAnonymous says why [Trust.Farthest] found no caller, given the same arguments.
func WhyAnonymous(xfcc, sourcePrincipal, sourceCertificate string) string {
	switch {
	case xfcc != "" || sourceCertificate != "":
		return "only a trusted proxy's certificate came, and a proxy is never the caller; if the client had one, " +
			"the proxy must ask for it and forward it (forward_client_cert_details: SANITIZE_SET)"
	case sourcePrincipal != "":
		return fmt.Sprintf("the peer %q has a certificate, but Envoy did not forward it; "+
			"set forward_client_cert_details: SANITIZE_SET and set_current_client_cert_details: {cert: true}", sourcePrincipal)
	}
	return "the request has no client certificate"
}
