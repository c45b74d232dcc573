package peer_test

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/mapping"
)

var _ = Describe("trust", func() {
	const trustDomain = "spiffe://cluster.local"
	var section config.Certificates
	var now time.Time

	BeforeEach(func() {
		section, now = config.Certificates{TrustedIssuers: []string{acmeIssuer, trustDomain}, TrustedProxies: []string{gatewayID}}, time.Now()
	})
	judge := func(by func(*peer.Trust, *peer.Certificate, time.Time) (time.Time, error), xfcc string) (time.Time, error) {
		GinkgoHelper()
		trust := trusting(section)
		c, err := trust.Farthest(xfcc, "", "")
		Expect(err).NotTo(HaveOccurred())
		return by(trust, c, now)
	}
	verify := func(xfcc string) error {
		GinkgoHelper()
		_, err := judge((*peer.Trust).Verify, xfcc)
		return err
	}
	issue := func(ca *devca.KeyPair, spec devca.Spec) string { return withCert(devca.Must(ca.Issue(spec))) }

	Describe("of issuers", func() {
		DescribeTable("compares names",
			func(written string) {
				ca := devca.Must(devca.NewCA(devca.Spec{Subject: pkix.Name{Organization: []string{"acme"}, ExtraNames: []pkix.AttributeTypeAndValue{
					{Type: asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 1}, Value: "ca@acme.test"},
				}}}))
				section.TrustedIssuers = []string{written}
				Expect(verify(issue(ca, devca.Spec{}))).To(Succeed())
			},
			Entry(nil, "emailAddress=ca@acme.test,O=acme"), Entry(nil, "E=ca@acme.test, O=acme"), Entry(nil, "/O=acme/emailAddress=ca@acme.test"),
		)

		It("says that the issuer lacks the part that stands for it", func() {
			section.IssuerAttribute = "SSL_CLIENT_I_DN_OU"
			Expect(verify(withCert(alex))).To(beDenied(reason.UntrustedIssuer, "issuer_attribute is SSL_CLIENT_I_DN_OU"))
		})

		DescribeTable("says what to change",
			func(issuers []string, xfcc string, code *reason.Code, detail string) {
				section.TrustedIssuers = issuers
				Expect(verify(xfcc)).To(beDenied(code, detail))
			},
			Entry("for an empty Cert", []string{acmeIssuer}, `Cert=""`, reason.IncompleteCertificate, "describes no certificate"),
			Entry("with none listed", nil, withCert(alex), reason.UntrustedIssuer, "which is empty"),
			Entry("with a near name", []string{"CN=Other", "CN=Acme CA 2,O=acme"}, withCert(alex), reason.UntrustedIssuer,
				`issuer "CN=Acme CA,O=acme" is not in trusted_issuers; the closest is "CN=Acme CA 2,O=acme"`),
			Entry("with the name reversed", []string{"O=acme,CN=Acme CA"}, withCert(alex), reason.UntrustedIssuer, `reverse order, which is another name: write it as "CN=Acme CA,O=acme"`),
			Entry("with the name in another case", []string{"CN=acme ca,O=acme"}, withCert(alex), reason.UntrustedIssuer, "differs in case"),
			Entry("with a trust domain where Cert came", []string{trustDomain}, withCert(workload), reason.UntrustedIssuer, "only when the proxy forwards neither"),
			Entry("with another trust domain", []string{"spiffe://cluster.remote"}, withNames(workload, workloadID), reason.UntrustedIssuer, `the closest is "spiffe://cluster.remote"`),
			Entry("with only Hash", []string{acmeIssuer}, hashOf(alex), reason.IncompleteCertificate, "only the certificate's Hash; set cert: true"),
			Entry("with no issuer sent", []string{acmeIssuer}, withNames(alex), reason.IncompleteCertificate, "neither Cert nor Issuer"),
			Entry("with two URIs", []string{trustDomain}, withNames(workload, workloadID, "a:b"), reason.IncompleteCertificate, "no single SPIFFE ID"),
			Entry("with Issuer as text", []string{acmeIssuer, trustDomain}, withNames(workload, workloadID)+`;Issuer="`+acmeIssuer+`"`, reason.IncompleteCertificate, "trust_text_issuer"),
		)

		It("believes Issuer in JSON, and in text once told to", func() {
			Expect(verify(asJSON(map[string]any{"subject": "CN=alex", "issuer": acmeIssuer}))).To(Succeed())
			section.TrustTextIssuer = true
			Expect(verify(withNames(alex) + `;Issuer="` + acmeIssuer + `"`)).To(Succeed())
		})

		It("takes the trust domain for the issuer of a sidecar's or a waypoint's element", func() {
			for _, xfcc := range []string{withNames(workload, workloadID), "By=a:b;URI=" + workloadID} {
				Expect(judge((*peer.Trust).Verify, xfcc)).To(BeZero())
				Expect(devca.Must(peer.Last(xfcc)).ProviderID()).To(Equal(mapping.ProviderID(trustDomain)))
			}
		})

		It("lets one part of the name stand for the issuer, but never for a trust domain", func() {
			section.IssuerAttribute, section.TrustedIssuers = "SSL_CLIENT_I_DN_CN", []string{"Acme CA", trustDomain}
			Expect(verify(withCert(alex))).To(Succeed())
			Expect(devca.Must(trusting(section).Farthest(withCert(alex), "", "")).ProviderID()).To(Equal(mapping.ProviderID("Acme CA")))
			Expect(verify(issue(devca.Must(devca.NewCA(devca.Named(trustDomain, ""))), devca.Spec{}))).To(beDenied(reason.UntrustedIssuer, ""))
		})

		It("holds a verdict only within the certificate's dates", func() {
			Expect(judge((*peer.Trust).Verify, withCert(alex))).To(Equal(alex.Cert.NotAfter))
			now = alex.Cert.NotAfter.Add(time.Second)
			Expect(verify(withCert(alex))).To(beDenied(reason.CertificateExpired, "expired at"))
			now = alex.Cert.NotBefore.Add(-time.Second)
			Expect(verify(withCert(alex))).To(beDenied(reason.CertificateExpired, "not valid before"))
		})
	})

	Describe("with ca_files", func() {
		const issuingName = "CN=Issuing CA,O=acme"
		issuing := devca.Must(acme.Intermediate(devca.Named("Issuing CA", "acme")))
		underIssuing := withCert(devca.Must(issuing.Issue(devca.Named("kim", "acme"))))

		BeforeEach(func() {
			section.TrustedIssuers = append(section.TrustedIssuers, issuingName)
			section.CAFiles = file(devca.Bundle(acme, issuing, mesh))
		})

		It("verifies leaves of a root and of an intermediate, with or without its root", func() {
			Expect(verify(withCert(alex))).To(Succeed())
			Expect(verify(underIssuing)).To(Succeed())
			section.CAFiles = file(issuing.CertPEM())
			Expect(verify(underIssuing)).To(Succeed())
		})

		It("lets no CA pass for another", func() {
			twin := devca.Must(mesh.Intermediate(devca.Named("Acme CA", "acme")))
			leaf := devca.Must(twin.Issue(devca.Named("admin", "acme")))
			Expect(verify(withCert(leaf) + `;Chain="` + encoded(leaf) + encoded(twin) + `"`)).To(beDenied(reason.CertificateUnverified, "does not verify"))
		})

		It("holds a URI to a CA's constraints only if they are about URIs", func() {
			for _, uris := range [][]string{nil, {"acme.test"}} {
				spec := devca.Named("Acme CA", "acme")
				spec.Edit = func(c *x509.Certificate) { c.PermittedDNSDomains, c.PermittedURIDomains = []string{"acme.test"}, uris }
				ca := devca.Must(devca.NewCA(spec))
				section.CAFiles = file(ca.CertPEM())
				Expect(verify(issue(ca, devca.Spec{URIs: []string{"urn:a"}})) == nil).To(Equal(uris == nil))
				Expect(verify(issue(ca, devca.Spec{DNSNames: []string{"other.test"}}))).To(beDenied(reason.CertificateUnverified, "other.test"))
			}
		})

		It("needs the direct issuer", func() {
			section.CAFiles = file(acme.CertPEM())
			Expect(verify(underIssuing)).To(beDenied(reason.CertificateUnverified, "even if it is an intermediate"))
			Expect(trusting(section).Warnings()).To(ConsistOf(ContainSubstring(`"` + issuingName + `" is not in ca_files`)))
		})

		It("refuses a certificate that is only for servers, but not as a signer's", func() {
			server := devca.Must(acme.Issue(devca.Spec{Edit: func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth} }}))
			Expect(verify(withCert(server))).To(beDenied(reason.CertificateUnverified, "key usage"))
			Expect(trusting(section).Verify(devca.Must(peer.FromSigner(server.Cert)), now)).NotTo(BeZero())
		})

		It("ends a verdict with the CA", func() {
			spec := devca.Named("Acme CA", "acme")
			spec.NotAfter = now.Add(time.Minute)
			ending := devca.Must(devca.NewCA(spec))
			section.CAFiles = file(ending.CertPEM())
			xfcc := issue(ending, devca.Spec{})
			Expect(judge((*peer.Trust).Verify, xfcc)).To(Equal(ending.Cert.NotAfter))
			now = now.Add(time.Hour)
			Expect(verify(xfcc)).To(beDenied(reason.CertificateExpired, "a CA above"))
		})

		It("passes an element without Cert only as a trust domain", func() {
			Expect(verify(withNames(workload, workloadID))).To(Succeed())
			Expect(verify(asJSON(map[string]any{"subject": "CN=alex", "issuer": acmeIssuer}))).To(beDenied(reason.IncompleteCertificate, "cert: true"))
		})

		It("verifies the proxies too", func() {
			Expect(verify(withCert(alex) + "," + withCert(gateway))).To(Succeed())
			Expect(verify(withCert(alex) + "," + withNames(gateway, gatewayID))).To(Succeed())
			other := devca.Must(devca.NewCA(devca.Named("Other CA", "")))
			Expect(verify(withCert(admin) + "," + issue(other, devca.Workload(gatewayID)))).To(beDenied(reason.CertificateUnverified, "the proxy that passed"))
			section.TrustedProxies = []string{"CN=alex,O=acme"}
			Expect(verify(withCert(admin) + "," + withNames(alex))).To(beDenied(reason.IncompleteCertificate, "the proxy"))
		})

		Describe("and crl_files", func() {
			list := func(ca *devca.KeyPair, number int64, extension pkix.Extension, revoked ...*devca.KeyPair) []byte {
				template := &x509.RevocationList{Number: big.NewInt(number), ThisUpdate: now, NextUpdate: now.Add(time.Hour), ExtraExtensions: []pkix.Extension{extension}}
				for _, pair := range revoked {
					template.RevokedCertificateEntries = append(template.RevokedCertificateEntries, x509.RevocationListEntry{SerialNumber: pair.Cert.SerialNumber, RevocationTime: now})
				}
				return devca.Must(x509.CreateRevocationList(rand.Reader, template, ca.Cert, ca.Key))
			}
			partition := func(name byte) pkix.Extension {
				return pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 28}, Critical: true, Value: []byte{0x30, 7, 0xa0, 5, 0xa0, 3, 0x86, 1, name}}
			}

			It("refuses a revoked leaf and the leaves of a revoked intermediate, and holds other verdicts until the next update", func() {
				nextUpdate := now.Add(time.Hour).Truncate(time.Second)
				section.CRLFiles = file(devca.Must(acme.CRL(nextUpdate, admin, issuing)))
				Expect(verify(withCert(admin))).To(beDenied(reason.CertificateRevoked, "CN=admin"))
				Expect(verify(underIssuing)).To(beDenied(reason.CertificateRevoked, issuingName))
				Expect(judge((*peer.Trust).Verify, withCert(alex))).To(BeTemporally("==", nextUpdate))
				Expect(trusting(section).Expiries()).To(ContainElement(peer.Expiry{Kind: "crl", Name: acmeIssuer, At: nextUpdate.UTC()}))
				Expect(trusting(section).Warnings()).To(ConsistOf(ContainSubstring(`no list from "` + issuingName)))
			})

			It("cannot know once a list has lapsed, except of those it revokes", func() {
				section.CRLFiles = file(devca.Must(acme.CRL(now.Add(-time.Minute), admin)))
				Expect(verify(withCert(alex))).To(beDenied(reason.CRLExpired, "put a current one"))
				Expect(reason.CRLExpired.Status).To(Equal(503))
				Expect(verify(withCert(admin))).To(beDenied(reason.CertificateRevoked, ""))
			})

			It("reads a version 1 list, as openssl writes without a crlnumber", func() {
				type entry struct {
					Serial *big.Int
					At     time.Time
				}
				algorithm := pkix.AlgorithmIdentifier{Algorithm: asn1.ObjectIdentifier{1, 2, 840, 10045, 4, 3, 2}}
				signed := devca.Must(asn1.Marshal([]any{
					algorithm, asn1.RawValue{FullBytes: acme.Cert.RawSubject}, now.UTC(), now.UTC().Add(time.Hour), []entry{{admin.Cert.SerialNumber, now.UTC()}},
				}))
				signature := devca.Must(crypto.SignMessage(acme.Key, rand.Reader, signed, crypto.SHA256))
				section.CRLFiles = file(devca.Must(asn1.Marshal([]any{asn1.RawValue{FullBytes: signed}, algorithm, asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}})))
				Expect(verify(withCert(admin))).To(beDenied(reason.CertificateRevoked, ""))
				Expect(verify(withCert(alex))).To(Succeed())
			})

			It("takes the newest list of each partition", func() {
				section.CRLFiles = file(list(acme, 2, partition('a')), list(acme, 1, partition('a'), alex), list(acme, 1, partition('b'), admin))
				Expect(verify(withCert(alex))).To(Succeed())
				Expect(verify(withCert(admin))).To(beDenied(reason.CertificateRevoked, ""))
			})

			It("holds the holder of a bound token to revocation, but not to the issuer", func() {
				section.TrustedIssuers, section.CRLFiles = nil, file(devca.Must(acme.CRL(now.Add(time.Hour), admin)))
				foreign := issue(devca.Must(devca.NewCA(devca.Named("Other CA", ""))), devca.Spec{})
				Expect(judge((*peer.Trust).VerifyHolder, foreign)).NotTo(BeZero())
				Expect(judge((*peer.Trust).VerifyHolder, hashOf(alex))).To(BeZero())
				Expect(judge((*peer.Trust).VerifyHolder, withCert(admin))).Error().To(beDenied(reason.CertificateRevoked, ""))
			})

			It("does not load a list that it could not rely on", func() {
				twin := devca.Must(devca.NewCA(devca.Named("Acme CA", "acme")))
				section.CRLFiles = file(list(twin, 1, partition('a')), list(acme, 1, pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 27}, Value: []byte{2, 1, 1}}))
				Expect(peer.New(section)).Error().To(MatchError(And(ContainSubstring("is not signed by a CA in ca_files"), ContainSubstring("is a delta CRL"))))
			})
		})
	})

	It("reports every mistake of the section", func() {
		_, err := peer.New(config.Certificates{
			TrustedIssuers: []string{"Acme CA", workloadID, ""}, TrustedProxies: []string{"spiffe://cluster.local/ns/*"}, CAFiles: file(alex.CertPEM()),
		})
		for _, message := range []string{`"Acme CA" is not an issuer`, "names one workload of " + trustDomain, "it is empty", "is not a proxy", "is not a CA"} {
			Expect(err).To(MatchError(ContainSubstring(message)))
		}
	})

	It("warns of a name that YAML cut at its commas", func() {
		section.TrustedIssuers = []string{"CN=Acme CA", "O=acme"}
		Expect(trusting(section).Warnings()).To(ConsistOf(ContainSubstring("put it in quotes")))
		section.TrustedIssuers = []string{"CN=Acme CA", "CN=Other CA"}
		Expect(trusting(section).Warnings()).To(BeEmpty())
	})
})
