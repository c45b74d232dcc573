package lenientx509_test

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/format/lenientx509"
)

func TestLenientX509(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "lenientx509")
}

var ca = devca.Must(devca.NewCA(devca.Spec{Subject: pkix.Name{CommonName: "CA"}, Edit: func(c *x509.Certificate) {
	c.ExcludedURIDomains, c.ExcludedDNSDomains = []string{"barred.test"}, []string{"barred.test"}
}}))

// odd returns a certificate for CN=a_b in a PrintableString, which crypto/x509 refuses.
func odd(extensions ...pkix.Extension) []byte {
	template := &x509.Certificate{RawSubject: []byte("\x30\x0e\x31\x0c\x30\x0a\x06\x03\x55\x04\x03\x13\x03a_b"), NotAfter: time.Now().Add(time.Hour), ExtraExtensions: extensions}
	return devca.Must(x509.CreateCertificate(rand.Reader, template, ca.Cert, ca.Key.Public(), ca.Key))
}

func extension(number int, value string) pkix.Extension {
	return pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, number}, Value: []byte(value)}
}

func san(tag byte, name string) pkix.Extension {
	return extension(17, string([]byte{0x30, byte(len(name) + 2), 0x80 | tag, byte(len(name))})+name)
}

func verify(der []byte) error {
	GinkgoHelper()
	Expect(x509.ParseCertificate(der)).Error().To(HaveOccurred())
	certificate, err := lenientx509.ParseCertificate(der)
	Expect(certificate, err).To(HaveField("Raw", der))
	_, err = certificate.Verify(x509.VerifyOptions{Roots: devca.Pool(ca), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	return err
}

const longOID, clientAuth = "\x06\x07\x69\xff\xff\xff\xff\xff\x7f", "\x06\x08\x2b\x06\x01\x05\x05\x07\x03\x02"

var _ = Describe("an odd certificate", func() {
	DescribeTable("verifies", func(extension pkix.Extension) { Expect(verify(odd(extension))).To(Succeed()) },
		Entry("with a name that its CA may sign", san(6, "spiffe://allowed.test/a b")),
		Entry("with an unreadable list of distribution points", extension(31, "x")),
		Entry("with a usage named by a UUID", extension(37, "\x30\x13"+longOID+clientAuth)),
	)

	DescribeTable("is read, but gets round no restriction", func(extension pkix.Extension) { Expect(verify(odd(extension))).NotTo(Succeed()) },
		Entry("by a barred URI", san(6, "spiffe://barred.test/a")),
		Entry("by a URI that is no URL", san(6, "spiffe://barred.test/%zz")),
		Entry("by a barred host", san(2, "a.barred.test")),
		Entry("by having only a usage named by a UUID", extension(37, "\x30\x09"+longOID)),
		Entry("by unreadable usages", extension(37, "x")),
		Entry("by unreadable constraints", extension(19, "x")),
		Entry("by a critical extension", pkix.Extension{Id: asn1.ObjectIdentifier{2, 25, 1 << 40}, Critical: true, Value: []byte{5, 0}}),
	)

	It("does not verify with another name", func() {
		Expect(verify(bytes.Replace(odd(), []byte("a_b"), []byte("a_c"), 1))).NotTo(Succeed())
	})

	It("is refused with two lists of names, or with bytes after it", func() {
		Expect(lenientx509.ParseCertificate(odd(san(2, "a"), san(2, "b")))).Error().To(HaveOccurred())
		Expect(lenientx509.ParseCertificate(append(odd(), 0))).Error().To(HaveOccurred())
	})
})

func FuzzParse(f *testing.F) {
	f.Add(odd(san(6, "a b://c"), extension(37, "\x30\x09"+longOID)))
	f.Add(ca.Cert.Raw)
	f.Fuzz(func(t *testing.T, der []byte) {
		_, _ = lenientx509.ParseRevocationList(der)
		c, err := lenientx509.ParseCertificate(der)
		if err == nil && (!bytes.Equal(c.Raw, der) || !bytes.Contains(der, c.RawTBSCertificate) || !bytes.Contains(c.RawTBSCertificate, c.RawSubject)) {
			t.Fatal("the certificate is not made of the bytes that were given")
		}
	})
}
