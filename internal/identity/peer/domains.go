package peer

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/spiffebundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/textfile"
)

// maxIntermediates bounds the work that a client's chain can cause.
const maxIntermediates = 8

// trustDomain is a SPIFFE trust domain with the CAs of its bundle. Their names
// do not matter, so unlike with ca_files a client's intermediates are safe to use.
type trustDomain struct {
	id, file string
	roots    []*x509.Certificate
}

// membership is what the bundles say of a certificate with a SPIFFE ID. It does not depend on the time.
type membership struct {
	// domain is that of the ID, if its bundle signed the certificate, by way of intermediates.
	domain        *trustDomain
	intermediates []*x509.Certificate
	// doubt says why the ID's own bundle does not vouch for it, or that another's signed it.
	doubt string
}

func (t *Trust) addDomain(section config.TrustDomain) error {
	name, err := spiffeid.TrustDomainFromString(section.Name)
	if id, idErr := spiffeid.FromString(section.Name); idErr == nil && id.Path() != "" {
		err = errors.New("it names one workload")
	}
	switch {
	case err != nil:
		return section.Position.Errorf("%q is not a trust domain: %w; write a name such as prod.example", section.Name, err)
	case t.domains[name.IDString()] != nil:
		return section.Position.Errorf("the trust domain %s is listed twice; put all of its CAs in one bundle", name)
	}
	domain := &trustDomain{id: name.IDString(), file: string(section.BundleFile)}
	if domain.roots, err = readBundle(name, domain.file); err != nil {
		return err
	}
	if domain.roots = slices.DeleteFunc(domain.roots, func(ca *x509.Certificate) bool { return !canSign(ca) }); len(domain.roots) == 0 {
		return fmt.Errorf("%s: the bundle of %s holds no X.509 CA; write it with `spire-server bundle show`", domain.file, name)
	}
	t.domains[domain.id] = domain
	return nil
}

func readBundle(name spiffeid.TrustDomain, file string) ([]*x509.Certificate, error) {
	raw, err := textfile.ReadRaw(file)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(file, raw)
	if err != nil || !bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		return textfile.ParseCertificates(file, raw)
	}
	bundle, err := spiffebundle.Parse(name, text)
	if err != nil {
		return nil, fmt.Errorf("%s: the file is JSON but not a SPIFFE bundle: %w", file, err)
	}
	return bundle.X509Authorities(), nil
}

// findDomain is placeInDomain for a chain in PEM. What cannot be read of that is no help, and is left out.
func (t *Trust) findDomain(c *Certificate, chain []string) {
	if len(t.domains) == 0 || c.trustDomain == "" {
		return
	}
	var sent []*x509.Certificate
	for _, text := range chain[:min(len(chain), 1+maxIntermediates)] {
		certificates, _ := textfile.ParseCertificates("Chain", []byte(text))
		sent = append(sent, certificates...)
	}
	t.placeInDomain(c, sent)
}

// placeInDomain makes the trust domain the issuer of a certificate that its bundle vouches for.
func (t *Trust) placeInDomain(c *Certificate, sent []*x509.Certificate) {
	if len(t.domains) == 0 || c.trustDomain == "" || c.der == nil {
		return
	}
	leaf := c.X509()
	sent = slices.DeleteFunc(slices.Clone(sent), leaf.Equal)
	sent = sent[:min(len(sent), maxIntermediates)]
	if own := t.domains[c.trustDomain]; own != nil {
		err := own.signed(leaf, sent)
		if err == nil {
			c.Issuer, c.spiffe = own.id, membership{domain: own, intermediates: sent}
			return
		}
		c.spiffe.doubt = fmt.Sprintf("%s does not chain to the bundle of %s in %s: %s", c.san, own.id, own.file, whyUnverified(err, append(sent, leaf)...))
		if len(sent) == 0 {
			c.spiffe.doubt += "; if an intermediate signed it, set chain: true in Envoy's set_current_client_cert_details"
		}
	}
	for _, id := range slices.Sorted(maps.Keys(t.domains)) {
		if id != c.trustDomain && t.domains[id].signed(leaf, sent) == nil {
			c.spiffe.doubt = fmt.Sprintf("%s is signed by a CA of %s, which cannot vouch for another trust domain", c.san, id)
		}
	}
}

// signed is chains without the dates, so that a certificate has the same issuer whenever it is first seen.
func (d *trustDomain) signed(leaf *x509.Certificate, intermediates []*x509.Certificate) error {
	if leaf.IsCA {
		return errors.New("it is a CA's certificate, not a workload's")
	}
	var always time.Time
	undated := func(certificates ...*x509.Certificate) (copies []*x509.Certificate) {
		for _, certificate := range certificates {
			copied := *certificate
			copied.NotBefore, copied.NotAfter = always, leaf.NotAfter
			copies = append(copies, &copied)
		}
		return copies
	}
	_, err := chains(undated(leaf)[0], undated(intermediates...), undated(d.roots...), x509.ExtKeyUsageAny, leaf.NotAfter)
	return err
}

func chains(leaf *x509.Certificate, intermediates, roots []*x509.Certificate, usage x509.ExtKeyUsage, now time.Time) ([][]*x509.Certificate, error) {
	return leaf.Verify(x509.VerifyOptions{Roots: poolOf(roots), Intermediates: poolOf(intermediates), CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{usage}})
}

func poolOf(certificates []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, certificate := range certificates {
		pool.AddCert(certificate)
	}
	return pool
}

func (t *Trust) bundleCAs() (all []*x509.Certificate) {
	for _, id := range slices.Sorted(maps.Keys(t.domains)) {
		all = append(all, t.domains[id].roots...)
	}
	return all
}

// verifyInDomain also asks the lists of any of the listSigners that signed a part of the chain.
func (t *Trust) verifyInDomain(c *Certificate, now time.Time) (until time.Time, err error) {
	domain := c.spiffe.domain
	found, err := chains(c.X509(), c.spiffe.intermediates, domain.roots, c.usage, now)
	if err != nil {
		return time.Time{}, cmp.Or(expiredCA(c, err),
			error(reason.CertificateUnverified.Deny("the certificate of %s does not verify against the bundle in %s: %v", c, domain.file, err)))
	}
	for _, certificate := range slices.Concat(found...) {
		until = Earlier(until, certificate.NotAfter)
		for _, ca := range t.listSigners.issuersOf(certificate) {
			listUntil, err := t.listSigners.lists.check(ca, certificate, now)
			if err != nil {
				return time.Time{}, err
			}
			until = Earlier(until, listUntil)
		}
	}
	return until, nil
}

// meshDomain is Istio's default trust domain.
const meshDomain = spiffeScheme + "cluster.local"

func (t *Trust) domainWarnings() []string {
	hasProxy := func(id string) bool {
		return slices.ContainsFunc(t.proxies.written, func(proxy string) bool { return strings.HasPrefix(proxy, id+"/") })
	}
	var warnings []string
	for _, issuer := range t.issuers.written {
		// A mesh's sidecars need no bundle.
		if isSPIFFE(issuer) && t.domains[issuer] == nil && issuer != meshDomain && !hasProxy(issuer) {
			warnings = append(warnings, fmt.Sprintf("the trusted issuer %s matches only where the proxy sends no Cert, as a mesh's sidecar does; for any other proxy, %s", issuer, adviseBundle(issuer)))
		}
	}
	for _, id := range slices.Sorted(maps.Keys(t.domains)) {
		if !t.issuers.literals[id] && !hasProxy(id) {
			warnings = append(warnings, fmt.Sprintf("%s is in trust_domains but not in trusted_issuers, so its certificates name no user", id))
		}
	}
	return warnings
}

func adviseBundle(id string) string {
	return fmt.Sprintf("add {name: %s, bundle_file: FILE} to certificates.trust_domains", strings.TrimPrefix(id, spiffeScheme))
}
