package peer_test

import (
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/pem"
	"math/big"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/peer"
)

func asPEM(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}

func certElement(kind string, der []byte) string {
	return `Cert="` + url.PathEscape(string(asPEM(kind, der))) + `"`
}

// verified follows a header to its farthest certificate, and judges that.
func verified(trust *peer.Trust, xfcc string) error {
	c, err := trust.Farthest(xfcc, "", "")
	if err == nil {
		_, err = trust.Verify(c, time.Now())
	}
	return err
}

var _ = Describe("a certificate that cannot be read", func() {
	section := config.Certificates{TrustedIssuers: []string{acmeIssuer}, TrustedProxies: []string{gatewayID}}
	// Go parses it, and the names of its subject are more than keyway takes.
	odd := *alex.Cert
	odd.RawSubject = []byte("no name")

	DescribeTable("is refused", func(xfcc string, code *reason.Code, detail string) {
		Expect(verified(trusting(section), xfcc)).To(beDenied(code, detail))
	},
		Entry("under another label", certElement("PUBLIC KEY", alex.Cert.Raw), reason.MalformedCertificate, "not a certificate in PEM"),
		Entry("if it is not DER", certElement("CERTIFICATE", []byte("no DER")), reason.MalformedCertificate, "have it issued again"),
		Entry("as a hop", withCert(alex)+","+certElement("CERTIFICATE", []byte("no DER")), reason.MalformedCertificate, "have it issued again"),
		Entry("behind a proxy, with another's hash", hashOf(admin)+`;Cert="`+encoded(alex)+`",`+withCert(gateway), reason.CertificateMismatch, "has the hash"),
	)

	It("is refused on keyway's own listener", func() {
		Expect(trusting(section).Connected(&odd, "")).Error().To(beDenied(reason.MalformedCertificate, "cannot be read"))
		Expect(trusting(section).Connected(gateway.Cert, `Cert="`)).Error().To(beDenied(reason.MalformedCertificate, "header is malformed"))
	})

	It("is refused in a gateway's header, which is not called empty", func() {
		Expect(peer.Last(`Cert="`)).Error().To(beDenied(reason.MalformedCertificate, "header is malformed"))
	})

	It("is not taken for a peer whose name is no distinguished name", func() {
		Expect(trusting(section).Farthest(hashOf(alex)+`;Subject="CN=alex"`, "spiffe://td/other", "")).Error().To(beDenied(reason.CertificateMismatch, "Envoy's peer"))
	})

	It("is refused in a load balancer's header, as is a header that came twice", func() {
		forwarded := func(header string) error {
			trust := trusting(section)
			c, err := trust.Forwarded(config.RFC9440, header, "")
			if err == nil {
				_, err = trust.Verify(c, time.Now())
			}
			return err
		}
		sequence := func(pair *devca.KeyPair) string { return ":" + base64.StdEncoding.EncodeToString(pair.Cert.Raw) + ":" }
		Expect(forwarded(sequence(alex))).To(Succeed())
		Expect(forwarded(sequence(admin) + "," + sequence(alex))).To(beDenied(reason.MalformedCertificate, "more than once"))
		Expect(forwarded(strings.Trim(sequence(alex), ":"))).To(beDenied(reason.MalformedCertificate, "no certificate in the format rfc9440"))
	})
})

var _ = It("trusts no issuer in the name of a trust domain whose bundle it cannot try", func() {
	trust := trusting(config.Certificates{
		TrustedIssuers: []string{"spiffe://cluster.local"}, TrustDomains: []config.TrustDomain{{Name: "cluster.local", BundleFile: file(mesh.CertPEM())[0]}},
	})
	Expect(verified(trust, asJSON(map[string]any{"issuer": "CN=Mesh CA,O=mesh", "uri": []string{workloadID}}))).To(beDenied(reason.IncompleteCertificate, "against the bundle"))
})

var _ = It("trusts an issuer whatever the order within one part of its name", func() {
	for _, written := range []string{"CN=CA+O=acme", "O=acme+CN=CA"} {
		trust := trusting(config.Certificates{TrustedIssuers: []string{written}})
		Expect(verified(trust, asJSON(map[string]any{"subject": "CN=alex", "issuer": "CN=CA+O=acme"}))).To(Succeed())
	}
})

var _ = Describe("a block by issuer and serial", func() {
	dir := devca.Must(directory.Empty().With(func() (edit directory.Edit) {
		edit.Owner = directory.Operator
		edit.Put(directory.Block{Issuer: acmeIssuer, Serial: directory.SerialText(admin.Cert.SerialNumber)})
		return edit
	}()))
	check := func(xfcc string) error { return devca.Must(peer.Last(xfcc)).CheckBlocks(dir) }

	It("refuses that certificate, and any of the issuer whose serial was not forwarded", func() {
		Expect(check(withCert(alex))).To(Succeed())
		Expect(check(withCert(admin))).To(beDenied(reason.Blocked, "is refused by"))
		Expect(check(asJSON(map[string]any{"subject": "CN=alex,O=acme", "issuer": acmeIssuer}))).To(beDenied(reason.Blocked, "too little to tell"))
	})
})

var _ = Describe("a revocation list", func() {
	hour := time.Now().Add(time.Hour)
	critical := []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 29}, Critical: true, Value: []byte{0x30, 0}}}

	DescribeTable("is refused with an unknown critical extension", func(list x509.RevocationList) {
		list.Number, list.ThisUpdate, list.NextUpdate = big.NewInt(1), time.Now(), hour
		der := devca.Must(x509.CreateRevocationList(rand.Reader, &list, acme.Cert, acme.Key))
		Expect(peer.New(config.Certificates{CAFiles: file(acme.CertPEM()), CRLFiles: file(asPEM("X509 CRL", der))})).Error().To(MatchError(ContainSubstring("critical extension")))
	},
		Entry("of its own", x509.RevocationList{ExtraExtensions: critical}),
		Entry("of an entry", x509.RevocationList{RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: big.NewInt(1), RevocationTime: hour, ExtraExtensions: critical}}}),
	)

	It("is not superseded by a later one of another CA", func() {
		lists := file(devca.Must(acme.CRL(hour, alex)), devca.Must(mesh.CRL(hour)))
		trust := trusting(config.Certificates{TrustedIssuers: []string{acmeIssuer}, CAFiles: file(acme.CertPEM(), mesh.CertPEM()), CRLFiles: lists})
		Expect(verified(trust, withCert(alex))).To(beDenied(reason.CertificateRevoked, ""))
	})

	DescribeTable("at an address clears nobody until it has been fetched", func(status int, body, why string) {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			_, _ = w.Write([]byte(body))
		}))
		DeferCleanup(server.Close)
		section := config.Certificates{TrustedIssuers: []string{acmeIssuer}, CAFiles: file(acme.CertPEM()), CRLURLs: []string{server.URL}, CRLFolder: config.OutputPath(GinkgoT().TempDir())}
		Expect(section.Complete()).To(Succeed())
		Expect(verified(trusting(section), withCert(alex))).To(beDenied(reason.CRLUnavailable, why))
	},
		Entry("from a server that fails", http.StatusBadGateway, string(devca.Must(acme.CRL(hour))), "502"),
		Entry("or sends a page", http.StatusOK, "<html>", "CRL"),
		Entry("or another CA's list", http.StatusOK, string(devca.Must(mesh.CRL(hour))), "is not signed by a CA in ca_files"),
	)
})
