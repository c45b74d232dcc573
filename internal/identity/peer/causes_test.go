package peer_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"net/url"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
)

var _ = Describe("a CA with a critical extension that keyway cannot check", func() {
	It("is named at load, and in the refusal of its certificates", func() {
		spec := devca.Named("Acme CA", "acme")
		spec.Edit = func(template *x509.Certificate) {
			template.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 2, 3}, Critical: true, Value: asn1.NullBytes}}
		}
		limited := devca.Must(devca.NewCA(spec))
		trust := trusting(config.Certificates{TrustedIssuers: []string{acmeIssuer}, CAFiles: file(limited.CertPEM())})
		const cause = `"CN=Acme CA,O=acme" has the extension 1.2.3`
		Expect(trust.Warnings()).To(ContainElement(ContainSubstring(cause)))
		caller := devca.Must(trust.Farthest(withCert(devca.Must(limited.Issue(devca.Named("alex", "acme")))), "", ""))
		Expect(trust.Verify(caller, time.Now())).Error().To(beDenied(reason.CertificateUnverified, cause))
	})
})

var _ = Describe("a load balancer's PEM", func() {
	It("may be escaped as a path or as a form", func() {
		for _, escape := range []func(string) string{url.PathEscape, url.QueryEscape} {
			caller := devca.Must(trusting(config.Certificates{}).Forwarded(config.URLEncodedPEM, escape(string(alex.CertPEM())), ""))
			Expect(caller.Subject).To(Equal("CN=alex,O=acme"))
		}
	})
})
