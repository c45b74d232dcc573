package lenientx509_test

import (
	"bytes"
	"crypto/x509"
	"net"
	"reflect"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/format/lenientx509"
)

func outlineSeeds() [][]byte {
	spec := devca.Named("alex", "acme")
	spec.URIs, spec.DNSNames, spec.IPs = []string{"spiffe://prod.example/a"}, []string{"a.example"}, []net.IP{net.IPv6loopback}
	spec.NotAfter = time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)
	return [][]byte{devca.Must(ca.Issue(spec)).Cert.Raw, devca.Must(ca.Issue(devca.Named("blake", ""))).Cert.Raw, ca.Cert.Raw}
}

// outlineAgrees is true of what has no outline.
func outlineAgrees(der []byte) bool {
	var outline x509.Certificate
	if !lenientx509.ReadOutline(der, &outline) {
		return true
	}
	whole, err := lenientx509.ParseCertificate(der)
	if err != nil {
		return false
	}
	ours, ourErr := lenientx509.AlternativeNamesOf(&outline)
	theirs, theirErr := lenientx509.AlternativeNamesOf(whole)
	return ourErr == nil && theirErr == nil && reflect.DeepEqual(ours, theirs) && outline.SerialNumber.Cmp(whole.SerialNumber) == 0 &&
		bytes.Equal(outline.RawSubject, whole.RawSubject) && bytes.Equal(outline.RawIssuer, whole.RawIssuer) &&
		outline.NotBefore.Equal(whole.NotBefore) && outline.NotAfter.Equal(whole.NotAfter)
}

var _ = Describe("An outline", func() {
	It("is had of usual certificates, and agrees with the whole whichever bit is changed", func() {
		for _, der := range outlineSeeds() {
			Expect(lenientx509.ReadOutline(der, &x509.Certificate{})).To(BeTrue())
			Expect(outlineAgrees(der)).To(BeTrue())
			for bit := range 8 * len(der) {
				changed := bytes.Clone(der)
				changed[bit/8] ^= 1 << (bit % 8)
				Expect(outlineAgrees(changed)).To(BeTrue(), "%x", changed)
			}
		}
	})

	It("is not had of a certificate with two lists of names", func() {
		Expect(lenientx509.ReadOutline(odd(san(2, "a"), san(2, "b")), &x509.Certificate{})).To(BeFalse())
	})
})

func FuzzOutline(f *testing.F) {
	for _, der := range append(outlineSeeds(), odd(san(6, "a b://c"))) {
		f.Add(der)
	}
	f.Fuzz(func(t *testing.T, der []byte) {
		if !outlineAgrees(der) {
			t.Fatal("the outline differs from the whole certificate")
		}
	})
}
