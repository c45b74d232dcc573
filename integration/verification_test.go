package integration_test

import (
	"net/http"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("keyway's own verification of certificates", Ordered, ContinueOnFailure, func() {
	var (
		lab     *harness.Lab
		keyway  *harness.Keyway
		envoy   *harness.Envoy
		partner *devca.KeyPair
		stolen  *devca.KeyPair
	)

	config := func(crl string) string {
		return shopStore + `certificates: {trusted_issuers: ["CN=Acme CA,O=acme"], ca_files: [ca.pem], crl_files: [` + crl + `]}` + shopServices
	}

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		partner, stolen = lab.NewCA("Partner CA", "partner"), lab.User("alex")
		lab.Write("current.crl", string(devca.Must(lab.CA.CRL(time.Now().Add(time.Hour), stolen))))
		keyway = lab.Keyway(config("current.crl"))
		envoy = lab.Envoy(harness.EnvoyOptions{Keyway: keyway.GRPC, ClientCAs: []*devca.KeyPair{lab.CA, partner}})
	})

	It("refuses a revoked certificate and accepts its replacement", func() {
		Expect(envoy.Traced(getOrder(stolen))).To(beDeniedFor(http.StatusUnauthorized, "certificate_revoked"))
		Expect(envoy.Do(getOrder(lab.User("alex")))).To(beAllowedWith("X-User-Id", "alex"))
	})

	It("keeps one CA in Envoy's bundle from passing for another", func() {
		namesake := devca.Must(partner.Intermediate(devca.Named("Acme CA", "acme")))
		Expect(envoy.Do(getOrder(devca.Must(namesake.Issue(devca.Named("alex", "acme")))))).To(beDenied(http.StatusUnauthorized))
	})

	It("refuses a forgery that a careless proxy lets through", func() {
		careless := lab.Edge(keyway, harness.Patch(harness.DownstreamTLS,
			"common_tls_context: {validation_context: {trust_chain_verification: ACCEPT_UNTRUSTED}}"))
		forged := devca.Must(lab.NewCA("Acme CA", "acme").Issue(devca.Named("alex", "acme")))
		Expect(careless.Do(getOrder(forged))).To(beDenied(http.StatusUnauthorized))
	})

	It("stops accepting a certificate when it expires, as it can on a long connection", func() {
		spec := devca.Named("alex", "acme")
		var request harness.Request
		Eventually(func() harness.Response {
			spec.NotAfter = time.Now().Add(2 * time.Second).Truncate(time.Second)
			request = getOrder(lab.Issue(spec))
			return keyway.Ask(request)
		}).Should(beAllowedWith("X-User-Id", "alex"))

		lab.Await("the certificate's expiry", func() bool { return time.Since(spec.NotAfter) > time.Second })
		Expect(keyway.Ask(request)).To(beDenied(http.StatusUnauthorized))
	})

	It("answers 503 under a CRL that has expired", func() {
		lab.Write("expired.crl", string(devca.Must(lab.CA.CRL(time.Now().Add(-time.Hour)))))
		outdated := lab.Keyway("state_dir: outdated\n" + config("expired.crl"))
		Expect(lab.Edge(outdated).Do(getOrder(lab.User("alex")))).To(beDenied(http.StatusServiceUnavailable))
	})
})
