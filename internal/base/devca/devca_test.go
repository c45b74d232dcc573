package devca_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
)

func TestDevCA(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "devca")
}

var _ = Describe("a development CA", func() {
	var root *devca.KeyPair
	BeforeEach(func() { root = devca.Must(devca.NewCA(devca.Named("Acme CA", "acme"))) })

	It("writes a chain that verifies through an intermediate, and a private key", func() {
		intermediate := devca.Must(root.Intermediate(devca.Named("Issuing CA", "acme")))
		prefix := filepath.Join(GinkgoT().TempDir(), "server")
		Expect(devca.Must(intermediate.Issue(devca.Localhost())).WriteFiles(prefix)).To(Succeed())

		loaded, err := tls.LoadX509KeyPair(prefix+".pem", prefix+".key")
		Expect(err).NotTo(HaveOccurred())
		Expect(loaded.Certificate).To(HaveLen(2))
		Expect(loaded.Leaf.Verify(x509.VerifyOptions{
			DNSName: "127.0.0.1", Roots: devca.Pool(root), Intermediates: devca.Pool(intermediate),
		})).To(HaveLen(1))
		Expect(os.Stat(prefix + ".key")).To(HaveField("Mode()", os.FileMode(0o600)))
	})

	It("keeps a URI SAN byte for byte", func() {
		const uri = `spiffe://cluster.local/a,By=x;Subject="CN=root"`
		leaf := devca.Must(root.Issue(devca.Workload(uri)))
		Expect(string(leaf.Cert.Raw)).To(ContainSubstring(uri))
	})

	It("makes a certificate that has already expired", func() {
		leaf := devca.Must(root.Issue(devca.Spec{NotAfter: time.Now().Add(-48 * time.Hour)}))
		Expect(leaf.Cert.NotBefore).To(BeTemporally("<", leaf.Cert.NotAfter))
		Expect(leaf.Cert.Verify(x509.VerifyOptions{Roots: devca.Pool(root)})).Error().To(MatchError(ContainSubstring("expired")))
	})

	DescribeTable("signs a CRL", func(validFor time.Duration) {
		leaf := devca.Must(root.Issue(devca.Named("alex", "acme")))
		block, _ := pem.Decode(devca.Must(root.CRL(time.Now().Add(validFor), leaf)))
		list := devca.Must(x509.ParseRevocationList(block.Bytes))
		Expect(list.CheckSignatureFrom(root.Cert)).To(Succeed())
		Expect(list.NextUpdate).To(BeTemporally("~", time.Now().Add(validFor), time.Minute))
		Expect(list.RevokedCertificateEntries).To(ConsistOf(HaveField("SerialNumber", leaf.Cert.SerialNumber)))
	}, Entry("current", time.Hour), Entry("expired", -48*time.Hour))
})
