//go:build long

package integration_test

import (
	"bytes"
	"crypto/x509"
	"encoding/binary"
	"fmt"
	"net/http"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"golang.org/x/sync/errgroup"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/devca"
)

var _ = It("holds no more memory after a million distinct certificates and tokens than after the first tenth", Label("long"), func() {
	lab := harness.New(GinkgoT())
	writeShop(lab)
	keyway, alex := lab.Keyway(shopConfig+`api: {url: "https://localhost"}`), lab.User("alex")

	// Without ca_files only the proxy looks at a signature, so changing its end makes another certificate.
	ask := func(n int) error {
		request, want := getOrder(alex, fmt.Sprint("X-Auth-Token: junk-", n)), http.StatusUnauthorized
		if n%2 == 0 {
			der := bytes.Clone(alex.Cert.Raw)
			binary.BigEndian.PutUint64(der[len(der)-8:], uint64(n))
			request, want = getOrder(&devca.KeyPair{Cert: &x509.Certificate{Raw: der}}), http.StatusOK
		}
		if response := keyway.Ask(request); response.Status != want {
			return fmt.Errorf("check %d: %+v", n, response)
		}
		return nil
	}
	memoryAfter := func(from, to int) float64 {
		const workers = 32
		var group errgroup.Group
		for worker := range workers {
			group.Go(func() (err error) {
				for n := from + worker; n < to && err == nil; n += workers {
					err = ask(n)
				}
				return err
			})
		}
		Expect(group.Wait()).To(Succeed())
		return keyway.Metric("process_resident_memory_bytes")
	}
	early := memoryAfter(0, 100_000)
	Expect(memoryAfter(100_000, 1_000_000)).To(BeNumerically("<", 1.5*early))
})
