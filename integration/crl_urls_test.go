package integration_test

import (
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"syscall"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("crl_urls", func() {
	var (
		lab             *harness.Lab
		alex, blake     *devca.KeyPair
		served          atomic.Pointer[[]byte] // nil for an outage
		fetches, strays atomic.Int32
		address         string
	)
	serve := func(ca *devca.KeyPair, life time.Duration, revoked ...*devca.KeyPair) {
		served.Store(new(devca.Must(ca.CRL(time.Now().Add(life), revoked...))))
	}
	config := func(refresh string) string {
		return shopStore + shopServices + fmt.Sprintf(`certificates: {trusted_issuers: [%q], ca_files: [ca.pem], crl_urls: ["%s/ca.crl?key=secret"], crl_refresh: %s}`, harness.Issuer, address, refresh)
	}
	// awaitFetch returns once what is served now has been fetched and acted on.
	awaitFetch := func() { Eventually(fetches.Load).Should(BeNumerically(">=", fetches.Load()+2)) }
	revoked := beDeniedFor(http.StatusUnauthorized, "certificate_revoked")

	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		served.Store(nil)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/ca.crl" {
				strays.Add(1)
			}
			if fetches.Add(1); served.Load() == nil {
				w.WriteHeader(http.StatusBadGateway)
			} else {
				_, _ = w.Write(*served.Load())
			}
		}))
		DeferCleanup(server.Close)
		address = server.URL
		spec := devca.Named("alex", "acme")
		spec.Edit = func(c *x509.Certificate) { c.CRLDistributionPoints = []string{address + "/named.crl"} }
		alex, blake = lab.Issue(spec), lab.User("blake")
	})

	It("revoke a remembered caller, never go back, and outlast a reload and a restart", func() {
		serve(lab.CA, time.Hour)
		older := served.Load()
		keyway := lab.Keyway(config("100ms"))
		Eventually(keyway.Ask).WithArguments(getOrder(alex)).Should(beAllowedWith())
		serve(lab.CA, time.Hour, alex)
		Eventually(keyway.Ask).WithArguments(getOrder(alex)).Should(revoked)

		for _, bad := range []*[]byte{older, new(devca.Must(lab.NewCA("Acme CA", "acme").CRL(time.Now().Add(time.Hour)))), new([]byte("<html>")), nil} {
			served.Store(bad)
			awaitFetch()
			Expect(keyway.Ask(getOrder(alex))).To(revoked)
			Expect(keyway.Ask(getOrder(blake))).To(beAllowedWith())
		}
		keyway.Signal(syscall.SIGHUP)
		Eventually(keyway.Log).Should(ContainSubstring("msg=reloaded of=configuration"))
		Expect(keyway.Ask(getOrder(alex))).To(revoked)
		Expect(keyway.Log()).To(And(ContainSubstring("cannot fetch a revocation list"), Not(ContainSubstring("secret"))))

		keyway.Stop()
		keyway.Start()
		Expect(keyway.Ask(getOrder(alex))).To(revoked)
		Expect(keyway.Ask(getOrder(blake))).To(beAllowedWith())
		Expect(strays.Load()).To(BeZero())
	})

	It("clear nobody before the first list, and are fetched again as that runs out", func() {
		keyway := lab.Keyway(config("24h"))
		Expect(keyway.Ask(getOrder(blake))).To(beDeniedFor(http.StatusServiceUnavailable, "crl_unavailable"))
		serve(lab.CA, 6*time.Second)
		Eventually(keyway.Ask).WithArguments(getOrder(blake)).ShouldNot(HaveField("Reason", "crl_unavailable"))
		serve(lab.CA, time.Hour, alex)
		Eventually(keyway.Ask).WithArguments(getOrder(alex)).Should(revoked)
		Expect(keyway.Ask(getOrder(blake))).To(beAllowedWith())
	})

	It("are fetched by explain but not by validate, and neither writes", func() {
		serve(lab.CA, time.Hour, alex)
		keyway, before := lab.NewKeyway(config("1m")), fetches.Load()
		keyway.MustRun("validate")
		Expect(fetches.Load()).To(Equal(before))
		Expect(keyway.Run("explain", "--cert", lab.WritePair("alex", alex), "GET", "/v1/shop/orders/7").Stdout).To(ContainSubstring("certificate_revoked"))
		Expect(lab.Path("state/crls")).NotTo(BeADirectory())
	})
})
