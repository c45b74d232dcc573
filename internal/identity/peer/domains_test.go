package peer_test

import (
	"crypto/x509"
	"net/http"
	"net/http/httptest"
	"net/url"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/spiffe/go-spiffe/v2/bundle/spiffebundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/peer"
)

var _ = Describe("trust domains", func() {
	const prod, test = "spiffe://prod.example", "spiffe://test.example"
	var section config.Certificates
	newCA := func(name string) *devca.KeyPair { return devca.Must(devca.NewCA(devca.Named(name, "SPIFFE"))) }
	first, second, testCA := newCA("first"), newCA("second"), newCA("first")
	svid := func(ca *devca.KeyPair, id string) *devca.KeyPair { return devca.Must(ca.Issue(devca.Workload(id))) }
	withChain := func(pair *devca.KeyPair) string {
		return withCert(pair) + `;Chain="` + url.PathEscape(string(pair.ChainPEM())) + `"`
	}
	issuerOf := func(xfcc string) (string, error) {
		trust := trusting(section)
		c := devca.Must(trust.Farthest(xfcc, "", ""))
		if _, err := trust.Verify(c, time.Now()); err != nil {
			return "", err
		}
		return c.Issuer, nil
	}

	BeforeEach(func() {
		inJSON := spiffebundle.FromX509Authorities(spiffeid.RequireTrustDomainFromString(test), []*x509.Certificate{testCA.Cert})
		section = config.Certificates{TrustedIssuers: []string{prod, test, acmeIssuer}, CAFiles: file(acme.CertPEM()), TrustDomains: []config.TrustDomain{
			{Name: "prod.example", BundleFile: file(devca.Bundle(first, second))[0]}, {Name: test, BundleFile: file(devca.Must(inJSON.Marshal()))[0]},
		}}
	})

	It("are the issuer whatever the CA is called, beside a company's CA", func() {
		for _, part := range []string{"SSL_CLIENT_I_DN_CN", ""} {
			section.IssuerAttribute = part
			Expect(issuerOf(withCert(svid(first, prod+"/a")))).To(Equal(prod))
			Expect(issuerOf(withCert(svid(second, prod+"/a")))).To(Equal(prod))
			Expect(issuerOf(withCert(svid(testCA, test+"/a")))).To(Equal(test))
		}
		Expect(issuerOf(withCert(alex))).To(Equal(acmeIssuer))
		Expect(issuerOf(withCert(svid(acme, prod+"/a")))).To(Equal(acmeIssuer))
		Expect(trusting(section).Warnings()).To(BeEmpty())
	})

	It("take intermediates from Chain, or from the listener's handshake", func() {
		leaf := svid(devca.Must(first.Intermediate(devca.Named("Acme CA", "acme"))), prod+"/a")
		Expect(issuerOf(withChain(leaf))).To(Equal(prod))
		Expect(issuerOf(withCert(leaf))).Error().To(beDenied(reason.CertificateUnverified, "ca_files"))
		Expect(trusting(section).Connected(leaf.Cert, "", leaf.Issuer.Cert)).To(HaveField("Issuer", prod))
		Expect(issuerOf(withCert(svid(devca.Must(first.Intermediate(devca.Named("sub", ""))), prod+"/a")))).Error().To(beDenied(reason.UntrustedIssuer, "chain: true"))
	})

	It("never vouch for another's ID, or for a CA", func() {
		Expect(issuerOf(withCert(svid(testCA, prod+"/a")))).Error().To(beDenied(reason.UntrustedIssuer, "a CA of "+test))
		stranger := svid(newCA("stranger"), prod+"/a")
		Expect(issuerOf(withCert(stranger) + `;Chain="` + encoded(stranger) + encoded(stranger.Issuer) + `"`)).Error().To(beDenied(reason.UntrustedIssuer, "does not chain"))
		Expect(issuerOf(withCert(devca.Must(first.Intermediate(devca.Workload(prod)))))).Error().To(beDenied(reason.UntrustedIssuer, "not a workload's"))
	})

	It("never vouch for another's proxy", func() {
		section.TrustedProxies = []string{prod + "/gateway", gatewayID}
		for _, section.CAFiles = range [][]config.Path{section.CAFiles, nil} {
			Expect(issuerOf(withCert(alex) + "," + withCert(svid(first, prod+"/gateway")))).To(Equal(acmeIssuer))
			for _, id := range section.TrustedProxies {
				Expect(issuerOf(withCert(alex) + "," + withCert(svid(testCA, id)))).Error().To(beDenied(reason.CertificateUnverified, "the proxy"))
			}
			Expect(issuerOf(withCert(alex) + "," + withCert(svid(acme, prod+"/gateway")))).Error().To(beDenied(reason.CertificateUnverified, "the proxy"))
		}
	})

	It("hold to the dates of the chain, and to the lists of a CA that is in ca_files too", func() {
		lapsed := devca.Named("lapsed", "")
		lapsed.NotAfter = time.Now().Add(-time.Minute)
		Expect(issuerOf(withChain(svid(devca.Must(first.Intermediate(lapsed)), prod+"/a")))).Error().To(beDenied(reason.CertificateExpired, "CN=lapsed"))

		leaf := svid(devca.Must(first.Intermediate(devca.Named("sub", ""))), prod+"/a")
		section.CAFiles, section.CRLFiles = file(first.CertPEM()), file(devca.Must(first.CRL(time.Now().Add(time.Hour), leaf.Issuer)))
		Expect(issuerOf(withChain(leaf))).Error().To(beDenied(reason.CertificateRevoked, "CN=sub"))
	})

	It("stand in for ca_files as the signers of lists", func() {
		revoked, other := svid(first, prod+"/a"), svid(first, prod+"/b")
		section.TrustedIssuers, section.CAFiles = []string{prod, test}, nil
		section.CRLFiles = file(devca.Must(first.CRL(time.Now().Add(time.Hour), revoked)))
		Expect(section.Complete()).To(Succeed())
		Expect(issuerOf(withCert(revoked))).Error().To(beDenied(reason.CertificateRevoked, "revoked"))
		Expect(issuerOf(withCert(other))).To(Equal(prod))
		Expect(trusting(section).Expiries()).To(ConsistOf(HaveField("Kind", "crl")))

		section.CRLFiles = file(devca.Must(acme.CRL(time.Now().Add(time.Hour))))
		Expect(peer.New(section)).Error().To(MatchError(ContainSubstring("is not signed by a CA")))
		section.TrustedIssuers = append(section.TrustedIssuers, acmeIssuer)
		Expect(section.Complete()).To(MatchError(ContainSubstring("crl_files needs ca_files")), "no list could hold for that issuer")
	})

	It("hold every workload back until the list of an address has come", func() {
		revoked := svid(first, prod+"/a")
		list := devca.Must(first.CRL(time.Now().Add(time.Hour), revoked))
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/first.crl" {
				_, _ = w.Write(list)
			}
		}))
		DeferCleanup(server.Close)
		section.TrustedIssuers, section.CAFiles, section.CRLFolder = []string{prod}, nil, config.OutputPath(GinkgoT().TempDir())
		section.CRLURLs = []string{server.URL + "/empty.crl"}
		Expect(section.Complete()).To(Succeed())
		Expect(issuerOf(withCert(revoked))).Error().To(beDenied(reason.CRLUnavailable, "empty.crl"))
		section.CRLURLs = []string{server.URL + "/first.crl"}
		Eventually(func() error { _, err := issuerOf(withCert(revoked)); return err }, time.Minute).Should(beDenied(reason.CertificateRevoked, "first.crl"))
	})

	It("are named as what is missing", func() {
		section.TrustDomains, section.TrustedIssuers = section.TrustDomains[1:], []string{prod}
		const advice = "add {name: prod.example, bundle_file: FILE} to certificates.trust_domains"
		Expect(issuerOf(withCert(svid(first, prod+"/a")))).Error().To(beDenied(reason.UntrustedIssuer, advice))
		Expect(trusting(section).Warnings()).To(ConsistOf(ContainSubstring(advice), ContainSubstring(test+" is in trust_domains but not")))
	})

	DescribeTable("with a mistake are refused", func(name string, bundle []byte, message string) {
		section.TrustDomains = append(section.TrustDomains, config.TrustDomain{Name: name, BundleFile: file(bundle)[0]})
		Expect(peer.New(section)).Error().To(MatchError(ContainSubstring(message)))
	},
		Entry(nil, "Prod Example", acme.CertPEM(), "is not a trust domain"), Entry(nil, "spiffe://a/b", acme.CertPEM(), "one workload"),
		Entry(nil, prod, acme.CertPEM(), "listed twice"), Entry(nil, "a", alex.CertPEM(), "holds no X.509 CA"),
		Entry(nil, "a", []byte(`{"keys": []}`), "holds no X.509 CA"), Entry(nil, "a", []byte(`{"keys"`), "not a SPIFFE bundle"),
	)
})
