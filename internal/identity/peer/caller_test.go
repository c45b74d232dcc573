package peer_test

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/mapping"
)

var _ = Describe("whose certificate", func() {
	const alexName = "CN=alex,O=acme"
	var trust *peer.Trust
	viaGateway := "," + withNames(gateway, gatewayID)
	edge := devca.Must(acme.Issue(devca.Spec{DNSNames: []string{"edge.example.com"}}))
	balancer := devca.Must(acme.Issue(devca.Named("balancer", "acme")))

	BeforeEach(func() {
		trust = trusting(config.Certificates{TrustedProxies: []string{gatewayID, "edge.example.com", "CN=balancer, O=acme"}})
	})

	DescribeTable("finds the client",
		func(xfcc, principal, certificate string, hops int) {
			c, err := trust.Farthest(xfcc, principal, certificate)
			Expect(err).NotTo(HaveOccurred())
			Expect([]string{c.Subject, c.Issuer, c.ProviderID()}).To(Equal([]string{alexName, acmeIssuer, mapping.ProviderID(acmeIssuer)}))
			Expect(c.Via).To(HaveLen(hops))
		},
		Entry("in Cert, with no source.certificate", withCert(alex), alexName, "", 0),
		Entry("in Cert with + escaped", strings.ReplaceAll(withCert(alex), "+", "%2B"), "", "", 0),
		Entry("in Cert, whatever the other keys say", withCert(alex)+`;Subject="CN=admin";Issuer="CN=x"`, "", "", 0),
		Entry("in Chain", hashOf(alex)+`;Chain="`+encoded(alex)+encoded(acme)+`"`, "", "", 0),
		Entry("in source.certificate alone", "", alexName, encoded(alex), 0),
		Entry("in source.certificate beside a bare Hash", hashOf(alex), alexName, encoded(alex), 0),
		Entry("in JSON names", asJSON(map[string]any{"subject": alexName, "issuer": acmeIssuer}), "CN=alex, O=acme", "", 0),
		Entry("behind a gateway", withCert(alex)+viaGateway, gatewayID, encoded(gateway), 1),
		Entry("behind proxies listed by DNS name and by subject", withCert(alex)+","+withCert(balancer)+","+withCert(edge)+viaGateway, gatewayID, "", 3),
	)

	DescribeTable("finds nobody",
		func(xfcc, principal, certificate, why string) {
			Expect(trust.Farthest(xfcc, principal, certificate)).To(Or(BeNil(), Satisfy(trust.IsProxy)))
			Expect(peer.WhyAnonymous(xfcc, principal, certificate)).To(ContainSubstring(why))
		},
		Entry("without a certificate", "", "", "", "no client certificate"),
		Entry("when XFCC is off in Envoy", "", alexName, "", "forward_client_cert_details"),
		Entry("in a gateway alone", viaGateway[1:], gatewayID, "", "a proxy is never the caller"),
		Entry("in a gateway's source.certificate", "", gatewayID, encoded(gateway), "a proxy is never the caller"),
		Entry("in two proxies alone", withCert(edge)+viaGateway, gatewayID, "", "a proxy is never the caller"),
	)

	imitation := "spiffe://cluster.local/admin," + withNames(gateway, gatewayID)
	DescribeTable("refuses",
		func(xfcc, principal, certificate string, code *reason.Code, detail string) {
			c, err := trust.Farthest(xfcc, principal, certificate)
			Expect(err).To(beDenied(code, detail))
			Expect(c).To(BeNil())
		},
		Entry("an element that the client sent itself", withCert(admin)+","+withCert(alex), alexName, "", reason.UntrustedProxy, `hop 2 of 2, "CN=alex,O=acme"`),
		Entry("an unlisted hop behind a listed one", withCert(admin)+","+withNames(workload, workloadID)+viaGateway, gatewayID, "", reason.UntrustedProxy,
			`hop 2 of 3, "`+workloadID+`", passed on another's certificate but is not in trusted_proxies; the closest is "`+gatewayID),
		Entry("forwarded names that no Envoy wrote", "URI="+workloadID+viaGateway, gatewayID, "", reason.MalformedCertificate, "has no Hash"),
		Entry("a forwarded Cert that no Envoy wrote", `Cert="`+encoded(admin)+`"`+viaGateway, gatewayID, "", reason.MalformedCertificate, "has no Hash"),
		Entry("a proxy's name in a second SAN", withCert(admin)+","+withNames(workload, workloadID, gatewayID), workloadID, "", reason.UntrustedProxy, "hop 2"),
		Entry("a SAN that imitates a gateway's element", withNames(workload, imitation), imitation, "", reason.CertificateMismatch, "Envoy's peer"),
		Entry("a SAN that imitates a second SAN", withNames(workload, "a:b;URI=c:d"), "a:b;URI=c:d", "", reason.CertificateMismatch, "Envoy's peer"),
		Entry("a SAN that imitates a Subject", hashOf(alex)+`;URI=a:b;Subject="CN=admin"`, "", "", reason.MalformedCertificate, "JSON format"),
		Entry("a Cert that is not the Hash's", hashOf(alex)+`;Cert="`+encoded(admin)+`"`, "", "", reason.CertificateMismatch, "Hash"),
		Entry("a Cert that is not the principal's", withCert(admin), alexName, "", reason.CertificateMismatch, "SANITIZE_SET"),
		Entry("an element that is not source.certificate's", withCert(admin), "", encoded(alex), reason.CertificateMismatch, "Hash"),
		Entry("a source.certificate with a bad escape", "", "", "%zz", reason.MalformedCertificate, "source.certificate"),
	)

	DescribeTable("lets what it cannot read neither name a user nor hold a token",
		func(xfcc, detail string) {
			c, err := trust.Farthest(xfcc, alexName, "")
			Expect(err).NotTo(HaveOccurred())
			for _, judge := range []func(*peer.Certificate, time.Time) (time.Time, error){trust.Verify, trust.VerifyChain, trust.VerifyHolder} {
				Expect(judge(c, time.Now())).Error().To(beDenied(reason.MalformedCertificate, detail))
			}
			Expect(peer.Last(xfcc)).Error().To(beDenied(reason.MalformedCertificate, detail))
		},
		Entry("a Cert that is not PEM", `Cert="hello"`, "not a certificate"),
		Entry("a Subject that is not a name", hashOf(alex)+`;Subject="admin"`, "subject"),
	)

	DescribeTable("never shortens a SAN",
		func(san string) {
			pair := devca.Must(acme.Issue(devca.Spec{URIs: []string{san}}))
			for _, xfcc := range []string{
				withCert(pair) + ";URI=" + san, withNames(pair, san),
				asJSON(map[string]any{"cert": string(pair.CertPEM()), "uri": []string{san}}),
			} {
				c, err := trust.Farthest(xfcc, san, "")
				if err == nil {
					Expect(c.Attributes()).To(HaveKeyWithValue("SSL_CLIENT_SAN_URI_0", []string{san}))
				} else {
					Expect(xfcc).NotTo(HavePrefix("["), "JSON can say any SAN")
					Expect(reason.Of(err).Code.Status).To(Equal(400))
				}
			}
		},
		Entry(nil, "urn:a(x;y;z)"), Entry(nil, "urn:a;DNS=b"), Entry(nil, "urn:a,By=b:c;URI=d:e"), Entry(nil, `urn:a"b`),
	)

	It("reads an unknown attribute type in hex", func() {
		c, err := peer.Last(`Subject="1.2.3=#0C024869,CN=a"`)
		Expect(err).NotTo(HaveOccurred())
		Expect(c.Attributes()).To(HaveKeyWithValue("SSL_CLIENT_S_DN_CN", []string{"a"}))
	})

	It("knows RFC 8705's thumbprint from a Hash, and Keystone's only from a Cert", func() {
		ofDER, ofPEM := sha256.Sum256(alex.Cert.Raw), sha256.Sum256(alex.CertPEM())
		bare, whole := devca.Must(trust.Farthest(hashOf(alex), alexName, "")), devca.Must(peer.Last(withCert(alex)))
		Expect(fmt.Sprint(bare.Thumbprints())).To(Equal("{" + base64.RawURLEncoding.EncodeToString(ofDER[:]) + " }"))
		Expect(whole.Thumbprints().RFC8705).To(Equal(bare.Thumbprints().RFC8705))
		Expect(whole.Thumbprints().Keystone).To(Equal(base64.URLEncoding.EncodeToString(ofPEM[:])))
		Expect(devca.Must(peer.Last("By=a:b;URI=" + workloadID)).Thumbprints()).To(BeZero())
	})

	It("reads the header on its own TLS connection only from a listed proxy", func() {
		Expect(trust.Connected(alex.Cert, withCert(admin))).To(HaveField("Subject", alexName))
		Expect(trust.Connected(gateway.Cert, withCert(alex))).To(And(HaveField("Subject", alexName), HaveField("Via", HaveLen(1))))
		Expect(trust.Connected(gateway.Cert, "")).To(Satisfy(trust.IsProxy))
	})
})
