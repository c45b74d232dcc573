package peer

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/dn"
	"github.com/keyway/keyway/internal/format/textfile"
)

// authorities are the CAs of ca_files with their revocation lists. What a
// client sends beside its own certificate is never used, so a CA cannot pass
// for another by making an intermediate with the other's name.
type authorities struct {
	all                  []*x509.Certificate
	roots, intermediates *x509.CertPool
	// spellings holds one encoding of each CA's name, by dn.Name.Key.
	spellings map[string][]byte
	lists     *revocations
}

func loadAuthorities(section config.Certificates) (*authorities, error) {
	var all []*x509.Certificate
	var errs []error
	for _, file := range section.CAFiles {
		certificates, err := textfile.Certificates(string(file))
		errs = append(errs, err)
		if err == nil && !slices.ContainsFunc(certificates, canSign) {
			errs = append(errs, fmt.Errorf("%s: %q is not a CA; ca_files takes the certificates of issuers", file, printName(certificates[0].RawSubject)))
		}
		all = append(all, certificates...)
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	return newAuthorities(all, section)
}

func newAuthorities(certificates []*x509.Certificate, section config.Certificates) (*authorities, error) {
	a := &authorities{roots: x509.NewCertPool(), intermediates: x509.NewCertPool(), spellings: map[string][]byte{}}
	for _, certificate := range certificates {
		if canSign(certificate) && !slices.ContainsFunc(a.all, certificate.Equal) {
			a.all = append(a.all, new(*certificate)) // Its names are respelt below.
		}
	}
	for _, ca := range a.all {
		if name, err := dn.FromDER(ca.RawSubject); err == nil {
			a.spellings[name.Key()] = ca.RawSubject
		}
	}
	for _, ca := range a.all {
		ca.RawSubject, ca.RawIssuer = a.spelling(ca.RawSubject), a.spelling(ca.RawIssuer)
	}
	for _, ca := range a.all {
		// A CA under another of the files stays subject to its constraints and revocations.
		if !bytes.Equal(ca.RawIssuer, ca.RawSubject) && len(a.issuersOf(ca)) > 0 {
			a.intermediates.AddCert(ca)
		} else {
			a.roots.AddCert(ca)
		}
	}
	var err error
	a.lists, err = loadRevocations(a, section)
	return a, err
}

// spelling returns the one encoding by which a CA's name is compared here. A CA may write
// it in another string type than its own certificate has, and crypto/x509 compares bytes.
func (a *authorities) spelling(raw []byte) []byte {
	if name, err := dn.FromDER(raw); err == nil && a.spellings[name.Key()] != nil {
		return a.spellings[name.Key()]
	}
	return raw
}

// issuersOf returns the CAs that signed a certificate. A nil a has none.
func (a *authorities) issuersOf(certificate *x509.Certificate) (issuers []*x509.Certificate) {
	if a == nil {
		return nil
	}
	name := a.spelling(certificate.RawIssuer)
	for _, ca := range a.all {
		if bytes.Equal(ca.RawSubject, name) && certificate.CheckSignatureFrom(ca) == nil {
			issuers = append(issuers, ca)
		}
	}
	return issuers
}

// canSign admits version 1 certificates, which cannot say whether they are a CA.
func canSign(certificate *x509.Certificate) bool { return certificate.IsCA || certificate.Version < 3 }

func (a *authorities) hasIssuerOf(leaf *x509.Certificate) bool {
	name := a.spelling(leaf.RawIssuer)
	return slices.ContainsFunc(a.all, func(ca *x509.Certificate) bool { return bytes.Equal(ca.RawSubject, name) })
}

func (a *authorities) verify(c *Certificate, now time.Time) (until time.Time, err error) {
	leaf := new(*c.X509())
	leaf.RawIssuer = a.spelling(leaf.RawIssuer)
	if !a.hasIssuerOf(leaf) {
		return time.Time{}, reason.CertificateUnverified.Deny("%q, the direct issuer of %s, is not in ca_files; add its certificate, even if it is an intermediate", printName(leaf.RawIssuer), c)
	}
	// Under any name constraint crypto/x509 refuses a URI without a host, such as a URN.
	if !slices.ContainsFunc(a.all, func(ca *x509.Certificate) bool { return len(ca.PermittedURIDomains)+len(ca.ExcludedURIDomains) > 0 }) {
		leaf.URIs = nil
	}
	chains, err := leaf.Verify(x509.VerifyOptions{
		Roots: a.roots, Intermediates: a.intermediates, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{c.usage},
	})
	if err != nil {
		return time.Time{}, cmp.Or(expiredCA(c, err), error(reason.CertificateUnverified.Deny(
			"the certificate of %s does not verify against %q in ca_files: %s", c, printName(leaf.RawIssuer), whyUnverified(err, append([]*x509.Certificate{leaf}, a.limitedIssuersOf(leaf)...)...))))
	}
	// A revocation on any path counts: another path must not be a way round it.
	for _, chain := range chains {
		for i, certificate := range chain {
			until = Earlier(until, certificate.NotAfter)
			if i == 0 {
				continue
			}
			listUntil, err := a.lists.check(certificate, chain[i-1], now)
			if err != nil {
				return time.Time{}, err
			}
			until = Earlier(until, listUntil)
		}
	}
	return until, nil
}

// limitedIssuersOf returns the CAs that signed a certificate and have an extension that cannot be checked.
func (a *authorities) limitedIssuersOf(leaf *x509.Certificate) []*x509.Certificate {
	return slices.DeleteFunc(a.issuersOf(leaf), func(ca *x509.Certificate) bool { return uncheckedExtension(ca) == "" })
}

// expiredCA returns a denial if that is why a chain does not verify, and else nil.
func expiredCA(c *Certificate, err error) error {
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return reason.CertificateExpired.Deny("%q, a CA above %s, is valid only from %s to %s",
			printName(invalid.Cert.RawSubject), c, stamp(invalid.Cert.NotBefore), stamp(invalid.Cert.NotAfter))
	}
	return nil
}

// whyUnverified says plainly what crypto/x509 calls an unknown authority or extension.
func whyUnverified(err error, chain ...*x509.Certificate) string {
	for _, certificate := range chain {
		if hash := brokenHash(certificate); hash != "" {
			return fmt.Sprintf("%q is signed with %s, which can be forged; have it signed again with SHA-256", printName(certificate.RawSubject), hash)
		}
		if why := uncheckedExtension(certificate); why != "" {
			return why
		}
	}
	return err.Error()
}

// uncheckedExtension is empty unless an extension keeps a certificate out of every chain.
func uncheckedExtension(certificate *x509.Certificate) string {
	if unknown := certificate.UnhandledCriticalExtensions; len(unknown) > 0 {
		return fmt.Sprintf("%q has the extension %s, which limits its use in a way that keyway cannot check", printName(certificate.RawSubject), unknown[0])
	}
	return ""
}

// brokenHash is empty for a sound one, and for a root, whose signature nobody checks.
func brokenHash(certificate *x509.Certificate) string {
	switch algorithm := certificate.SignatureAlgorithm; {
	case certificate.IsCA && bytes.Equal(certificate.RawIssuer, certificate.RawSubject):
	case algorithm == x509.SHA1WithRSA, algorithm == x509.ECDSAWithSHA1, algorithm == x509.DSAWithSHA1:
		return "SHA-1"
	case algorithm == x509.MD5WithRSA:
		return "MD5"
	}
	return ""
}

// Expiry is when a file of the configuration stops being usable.
type Expiry struct {
	// Kind is "ca" or "crl".
	Kind string
	// Name is the CA's distinguished name.
	Name string
	At   time.Time
}

// Expiries lists when each CA and its revocation lists run out, one entry for each kind and name.
func (t *Trust) Expiries() []Expiry {
	if t.listSigners == nil {
		return nil
	}
	// Of a renewed CA the later certificate matters; of its lists, the first to lapse.
	cas, lists := map[string]time.Time{}, map[string]time.Time{}
	for _, ca := range t.listSigners.all {
		name := printName(ca.RawSubject)
		if ca.NotAfter.After(cas[name]) {
			cas[name] = ca.NotAfter
		}
		for _, list := range t.listSigners.lists.inForce.Load().byCA[ca] {
			lists[name] = Earlier(lists[name], list.nextUpdate)
		}
	}
	var expiries []Expiry
	for _, name := range slices.Sorted(maps.Keys(cas)) {
		if t.authorities != nil { // A bundle's CAs are short-lived, and replaced as a matter of course.
			expiries = append(expiries, Expiry{"ca", name, cas[name]})
		}
		if !lists[name].IsZero() {
			expiries = append(expiries, Expiry{"crl", name, lists[name]})
		}
	}
	return expiries
}

func (a *authorities) warnings(issuers *nameList) []string {
	var warnings []string
	inFiles, lists := newNameList(), a.lists.inForce.Load()
	for _, ca := range a.all {
		name := printName(ca.RawSubject)
		if inFiles.addName(name) == nil && lists.missing == nil && len(lists.byCA) > 0 && len(lists.byCA[ca]) == 0 && issuers.hasName(name) {
			warnings = append(warnings, fmt.Sprintf("%s has no list from %q, so its certificates are not checked for revocation", a.lists.keys(), name))
		}
		if why := uncheckedExtension(ca); why != "" {
			warnings = append(warnings, why+", so the certificates under it are refused; have it issued without that, or drop ca_files and leave verifying to the proxy")
		}
		if hash := brokenHash(ca); hash != "" && !bytes.Equal(ca.RawIssuer, ca.RawSubject) && a.hasIssuerOf(ca) {
			warnings = append(warnings, fmt.Sprintf("%q in ca_files is signed with %s, so it counts as a root: its issuer's constraints and lists do not apply to it", name, hash))
		}
	}
	for _, issuer := range issuers.written {
		if !issuers.literals[issuer] && !inFiles.hasName(issuer) {
			warnings = append(warnings, fmt.Sprintf("the trusted issuer %q is not in ca_files, so its certificates are refused%s", issuer, closestCA(inFiles, issuer)))
		}
	}
	return warnings
}

func closestCA(inFiles *nameList, issuer string) string {
	if name, err := dn.Parse(issuer); err == nil && inFiles.byKey[name.Reversed().Key()] != "" {
		return fmt.Sprintf("; its parts are in reverse order: write %q", name.Reversed())
	}
	return inFiles.advice(issuer, "")
}

func printName(raw []byte) string {
	name, err := dn.FromDER(raw)
	if err != nil {
		return fmt.Sprintf("#%x", raw)
	}
	return name.String()
}
