package peer

import (
	"bytes"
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
	lists                map[*x509.Certificate][]*revocationList
}

func loadAuthorities(caFiles, crlFiles []config.Path) (*authorities, error) {
	a := &authorities{roots: x509.NewCertPool(), intermediates: x509.NewCertPool(), lists: map[*x509.Certificate][]*revocationList{}}
	var errs []error
	for _, file := range caFiles {
		certificates, err := textfile.Certificates(string(file))
		errs = append(errs, err)
		if err == nil && !slices.ContainsFunc(certificates, canSign) {
			errs = append(errs, fmt.Errorf("%s: %q is not a CA; ca_files takes the certificates of issuers", file, printName(certificates[0].RawSubject)))
		}
		for _, certificate := range certificates {
			if canSign(certificate) && !slices.ContainsFunc(a.all, certificate.Equal) {
				a.all = append(a.all, certificate)
			}
		}
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	for _, ca := range a.all {
		// A CA under another of the files stays subject to its constraints and revocations.
		if !bytes.Equal(ca.RawIssuer, ca.RawSubject) && slices.ContainsFunc(a.all, func(parent *x509.Certificate) bool {
			return bytes.Equal(ca.RawIssuer, parent.RawSubject) && ca.CheckSignatureFrom(parent) == nil
		}) {
			a.intermediates.AddCert(ca)
		} else {
			a.roots.AddCert(ca)
		}
	}
	for _, file := range crlFiles {
		errs = append(errs, a.addLists(string(file)))
	}
	return a, errors.Join(errs...)
}

// canSign admits version 1 certificates, which cannot say whether they are a CA.
func canSign(certificate *x509.Certificate) bool { return certificate.IsCA || certificate.Version < 3 }

func (a *authorities) hasIssuerOf(leaf *x509.Certificate) bool {
	return slices.ContainsFunc(a.all, func(ca *x509.Certificate) bool { return bytes.Equal(ca.RawSubject, leaf.RawIssuer) })
}

func (a *authorities) verify(c *Certificate, now time.Time) (until time.Time, err error) {
	leaf := c.X509()
	if !a.hasIssuerOf(leaf) {
		return time.Time{}, reason.CertificateUnverified.Deny("%q, the direct issuer of %s, is not in ca_files; add its certificate, even if it is an intermediate", printName(leaf.RawIssuer), c)
	}
	chains, err := leaf.Verify(x509.VerifyOptions{
		Roots: a.roots, Intermediates: a.intermediates, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{c.usage},
	})
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return time.Time{}, reason.CertificateExpired.Deny("%q, a CA above %s, is valid only from %s to %s",
			printName(invalid.Cert.RawSubject), c, stamp(invalid.Cert.NotBefore), stamp(invalid.Cert.NotAfter))
	}
	if err != nil {
		return time.Time{}, reason.CertificateUnverified.Deny("the certificate of %s does not verify against %q in ca_files: %v", c, printName(leaf.RawIssuer), err)
	}
	// A revocation on any path counts: another path must not be a way round it.
	for _, chain := range chains {
		for i, certificate := range chain {
			until = Earlier(until, certificate.NotAfter)
			if i == 0 {
				continue
			}
			listUntil, err := checkRevocation(a.lists[certificate], chain[i-1], now)
			if err != nil {
				return time.Time{}, err
			}
			until = Earlier(until, listUntil)
		}
	}
	return until, nil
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
	if t.authorities == nil {
		return nil
	}
	// Of a renewed CA the later certificate matters; of its lists, the first to lapse.
	cas, lists := map[string]time.Time{}, map[string]time.Time{}
	for _, ca := range t.authorities.all {
		name := printName(ca.RawSubject)
		if ca.NotAfter.After(cas[name]) {
			cas[name] = ca.NotAfter
		}
		for _, list := range t.authorities.lists[ca] {
			lists[name] = Earlier(lists[name], list.nextUpdate)
		}
	}
	var expiries []Expiry
	for _, name := range slices.Sorted(maps.Keys(cas)) {
		expiries = append(expiries, Expiry{"ca", name, cas[name]})
		if !lists[name].IsZero() {
			expiries = append(expiries, Expiry{"crl", name, lists[name]})
		}
	}
	return expiries
}

func (a *authorities) warnings(issuers *nameList) []string {
	var warnings []string
	inFiles := newNameList()
	for _, ca := range a.all {
		name := printName(ca.RawSubject)
		if inFiles.addName(name) == nil && len(a.lists) > 0 && len(a.lists[ca]) == 0 && issuers.hasName(name) {
			warnings = append(warnings, fmt.Sprintf("crl_files has no list from %q, so its certificates are not checked for revocation", name))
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
