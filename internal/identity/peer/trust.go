package peer

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
)

// Trust is the certificates section of the configuration, loaded. Only the lists of crl_urls change.
type Trust struct {
	issuers, proxies *nameList
	trustTextIssuer  bool
	issuerPart       string                  // the attribute that stands for the issuer, unless its whole name does
	authorities      *authorities            // nil without ca_files
	domains          map[string]*trustDomain // by spiffe://NAME
	// listSigners are the authorities or, without those, the bundles' CAs if there are lists. It may be nil.
	listSigners *authorities
	providerIDs map[string]string // of the trusted issuers
}

var errEmptyEntry = errors.New("it is empty")

// New reads the files that the section names, and reports all of its mistakes at once.
func New(section config.Certificates) (*Trust, error) {
	t := &Trust{issuers: newNameList(), proxies: newNameList(), trustTextIssuer: section.TrustTextIssuer, domains: map[string]*trustDomain{}}
	if section.IssuerAttribute != config.WholeIssuer {
		t.issuerPart = section.IssuerAttribute
	}
	var errs []error
	for _, issuer := range section.TrustedIssuers {
		if err := t.addIssuer(issuer); err != nil {
			errs = append(errs, section.Position.Errorf("trusted_issuers: %q is not an issuer: %w; "+
				`write a distinguished name in quotes, such as "CN=Acme CA,O=acme", or a trust domain, such as spiffe://cluster.local`, issuer, err))
		}
	}
	t.providerIDs = map[string]string{}
	for _, issuer := range slices.Concat(slices.Collect(maps.Keys(t.issuers.printed)), slices.Collect(maps.Keys(t.issuers.literals))) {
		t.providerIDs[issuer] = (&Certificate{Issuer: issuer}).ProviderID()
	}
	for _, proxy := range section.TrustedProxies {
		if err := t.addProxy(proxy); err != nil {
			errs = append(errs, section.Position.Errorf("trusted_proxies: %q is not a proxy: %w; write its URI SAN, DNS SAN or subject in full", proxy, err))
		}
	}
	for _, domain := range section.TrustDomains {
		errs = append(errs, t.addDomain(domain))
	}
	var err error
	if len(section.CAFiles) > 0 {
		t.authorities, err = loadAuthorities(section)
		t.listSigners = t.authorities
	} else if len(section.CRLFiles)+len(section.CRLURLs) > 0 {
		t.listSigners, err = newAuthorities(t.bundleCAs(), section)
	}
	if err := errors.Join(append(errs, err)...); err != nil {
		return nil, err
	}
	return t, nil
}

func isSPIFFE(text string) bool { return strings.HasPrefix(strings.ToLower(text), "spiffe:") }

func (t *Trust) addIssuer(issuer string) error {
	switch {
	case issuer == "":
		return errEmptyEntry
	case !isSPIFFE(issuer) && t.issuerPart == "":
		return t.issuers.addName(issuer)
	case !isSPIFFE(issuer):
		t.issuers.addLiteral(issuer)
		return nil
	}
	id, err := spiffeid.FromString(strings.TrimSuffix(issuer, "/"))
	if err != nil {
		return err
	}
	if id.Path() != "" {
		return fmt.Errorf("it names one workload of %s", id.TrustDomain().IDString())
	}
	t.issuers.addLiteral(id.String())
	return nil
}

func (t *Trust) addProxy(proxy string) error {
	beforeEquals, _, hasEquals := strings.Cut(proxy, "=")
	switch {
	case proxy == "":
		return errEmptyEntry
	case isSPIFFE(proxy):
		if _, err := spiffeid.FromString(proxy); err != nil {
			return err
		}
	case hasEquals && !strings.Contains(beforeEquals, ":"):
		return t.proxies.addName(proxy)
	}
	t.proxies.addLiteral(proxy)
	return nil
}

// Verify judges a certificate that is to name a user: its issuer, its dates and,
// with ca_files, the signatures and revocation of it and of the proxies that
// passed it on. A nil error holds until the time returned, or for good if that is zero.
func (t *Trust) Verify(c *Certificate, now time.Time) (until time.Time, err error) {
	if err := t.checkIssuer(c); err != nil {
		return time.Time{}, err
	}
	return t.VerifyChain(c, now)
}

// VerifyChain is [Trust.Verify] without the look at trusted_issuers.
func (t *Trust) VerifyChain(c *Certificate, now time.Time) (until time.Time, err error) {
	if t.authorities != nil && c.der == nil && c.unreadable == nil && !isSPIFFE(c.Issuer) {
		return time.Time{}, reason.IncompleteCertificate.Deny("ca_files is set, but the proxy did not forward the certificate of %s to verify; %s", c, sendCert)
	}
	return t.verify(c, t.authorities, now)
}

// VerifyHolder judges a certificate that only shows who may use a bound token.
// The token's issuer vouched for it, so any CA will do; but it must be within
// its dates, have come through sound proxies, and not be revoked by a CA in ca_files.
func (t *Trust) VerifyHolder(c *Certificate, now time.Time) (until time.Time, err error) {
	if t.authorities != nil && c.der != nil && t.authorities.hasIssuerOf(c.X509()) {
		return t.verify(c, t.authorities, now)
	}
	return t.verify(c, nil, now)
}

func (t *Trust) verify(c *Certificate, against *authorities, now time.Time) (until time.Time, err error) {
	if until, err = t.verifyOne(c, against, now); err != nil {
		return time.Time{}, err
	}
	for _, proxy := range c.Via {
		if t.authorities != nil && proxy.der == nil && proxy.trustDomain == "" {
			return time.Time{}, reason.IncompleteCertificate.Deny("ca_files is set, but the certificate of the proxy %s was not forwarded to verify; %s", proxy, sendCert)
		}
		proxyUntil, err := t.verifyOne(proxy, t.authorities, now)
		// Only its own bundle vouches for a proxy of a trust domain, whatever else is in ca_files.
		if err == nil && proxy.spiffe.doubt != "" && (t.authorities == nil || t.domains[proxy.trustDomain] != nil) {
			err = reason.CertificateUnverified.Deny("%s", proxy.spiffe.doubt)
		}
		if err != nil {
			denial := reason.Of(err)
			return time.Time{}, denial.Code.Deny("the proxy that passed the certificate on is refused: %s", denial.Detail)
		}
		until = Earlier(until, proxyUntil)
	}
	return until, nil
}

func (t *Trust) verifyOne(c *Certificate, against *authorities, now time.Time) (time.Time, error) {
	switch notBefore, notAfter := time.Unix(c.notBefore, 0).UTC(), time.Unix(c.notAfter, 0).UTC(); {
	case c.der == nil:
		return time.Time{}, c.unreadable
	case now.After(notAfter):
		return time.Time{}, reason.CertificateExpired.Deny("the certificate of %s expired at %s", c, stamp(notAfter))
	case now.Before(notBefore):
		return time.Time{}, reason.CertificateExpired.Deny("the certificate of %s is not valid before %s", c, stamp(notBefore))
	case c.spiffe.domain != nil:
		return t.verifyInDomain(c, now)
	case against == nil:
		return notAfter, nil
	}
	return against.verify(c, now)
}

const sendCert = "set cert: true in Envoy's set_current_client_cert_details"

// TrustsIssuer reports whether the certificate's issuer is in trusted_issuers.
func (t *Trust) TrustsIssuer(c *Certificate) bool {
	return t.issuers.literals[c.Issuer] || t.issuers.hasName(c.Issuer)
}

// ProviderID is the certificate's, but is one string for all those of a trusted issuer.
func (t *Trust) ProviderID(c *Certificate) string {
	if id, known := t.providerIDs[c.Issuer]; known {
		return id
	}
	return c.ProviderID()
}

// nameIssuer applies issuer_attribute. A CA cannot name itself into a trust domain.
func (t *Trust) nameIssuer(c *Certificate) {
	if t.issuerPart != "" && c.spiffe.domain == nil && c.attribute(config.WholeIssuer) != "" {
		if c.Issuer = c.attribute(t.issuerPart); isSPIFFE(c.Issuer) {
			c.Issuer = ""
		}
	}
}

func (t *Trust) checkIssuer(c *Certificate) error {
	switch {
	case t.TrustsIssuer(c):
		return nil
	case c.unreadable != nil:
		return c.unreadable
	case c.spiffe.doubt != "":
		return reason.UntrustedIssuer.Deny("issuer %q is not in trusted_issuers, and %s", c.Issuer, c.spiffe.doubt)
	case c.Issuer == "" && t.issuerPart != "" && c.attribute(config.WholeIssuer) != "":
		return reason.UntrustedIssuer.Deny("issuer_attribute is %s, and the issuer %q has no such part, or a SPIFFE ID there", t.issuerPart, c.attribute(config.WholeIssuer))
	case c.ignoredIssuer != "":
		return reason.IncompleteCertificate.Deny("the proxy named the issuer %q in the text form, where a SAN can imitate it; "+
			"%s, use its JSON format, or set certificates.trust_text_issuer if every proxy writes Issuer", c.ignoredIssuer, sendCert)
	case c.Issuer == "" && c.hash == "" && c.principal() == "":
		return reason.IncompleteCertificate.Deny("the proxy's element describes no certificate: either the client sent none, or the proxy must forward Cert")
	case c.Issuer == "" && c.der == nil && c.principal() == "":
		return reason.IncompleteCertificate.Deny("the proxy forwarded only the certificate's Hash; %s", sendCert)
	case c.Issuer == "" && c.der == nil:
		return reason.IncompleteCertificate.Deny("the issuer of %s is unknown: the proxy forwarded neither Cert nor Issuer, "+
			"and the certificate has no single SPIFFE ID; %s", c, sendCert)
	case t.issuers.literals[c.trustDomain] && t.domains[c.trustDomain] != nil:
		return reason.IncompleteCertificate.Deny("the proxy named the issuer %q, but did not forward the certificate to verify against the bundle of %s; %s", c.Issuer, c.trustDomain, sendCert)
	case t.issuers.literals[c.trustDomain]:
		return reason.UntrustedIssuer.Deny("issuer %q is not in trusted_issuers; %s is, but without its bundle a trust domain stands for the issuer "+
			"only when the proxy forwards neither Cert nor Issuer; %s", c.Issuer, c.trustDomain, adviseBundle(c.trustDomain))
	}
	return reason.UntrustedIssuer.Deny("issuer %q is not in trusted_issuers%s", c.Issuer, t.issuers.advice(c.Issuer, c.Issuer))
}

// Warnings lists what is allowed but is probably a mistake.
func (t *Trust) Warnings() []string {
	var warnings []string
	if len(t.issuers.written) == 0 {
		warnings = append(warnings, "certificates.trusted_issuers is empty, so no certificate names a user")
	}
	for _, list := range []*nameList{t.issuers, t.proxies} {
		if list.splitAtCommas() {
			warnings = append(warnings, fmt.Sprintf(`%q looks like one name that YAML cut at its commas; put it in quotes`, strings.Join(list.written, ",")))
		}
	}
	if t.authorities != nil {
		warnings = append(warnings, t.authorities.warnings(t.issuers)...)
	}
	return append(warnings, t.domainWarnings()...)
}

// Earlier returns the earlier of two bounds, of which the zero time is none.
func Earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
