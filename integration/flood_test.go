//go:build long

package integration_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"golang.org/x/sync/errgroup"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// memoryAfter asks about each number of a range, from many callers at once, and returns the server's resident bytes.
func memoryAfter(keyway *harness.Keyway, callers, from, to int, ask func(n int) error) float64 {
	GinkgoHelper()
	keyway.Conn()
	group, failed := errgroup.WithContext(context.Background())
	for caller := range callers {
		group.Go(func() (err error) {
			for n := from + caller; n < to && err == nil && failed.Err() == nil; n += callers {
				err = ask(n)
			}
			return err
		})
	}
	Expect(group.Wait()).To(Succeed())
	return keyway.Metric("process_resident_memory_bytes")
}

var _ = Describe("a flood", Label("long"), func() {
	var (
		lab  *harness.Lab
		alex *devca.KeyPair
	)

	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		alex = lab.User("alex")
	})

	It("of distinct certificates, each with a valid token of its own, leaves no more memory held than its first tenth", func() {
		// make bench sends a million, at which the caches have their default size.
		size := devca.Must(strconv.Atoi(cmp.Or(os.Getenv("KEYWAY_FLOOD"), "100000")))
		limits := fmt.Sprintf("limits: {cached_callers: %d, cached_tokens: %[1]d}\n", size/100)
		_, key, err := ed25519.GenerateKey(nil)
		Expect(err).NotTo(HaveOccurred())
		lab.WritePair("signing", lab.Issue(devca.Spec{Key: key}))
		keyway := lab.Keyway(shopConfig + apiSection + "  signing_key_files: [signing.key]\n" + limits)
		encode := base64.RawURLEncoding.EncodeToString
		thumbprint := func(der []byte) []byte { sum := sha256.Sum256(der); return []byte(encode(sum[:])) }
		issued := strings.Split(accessTokenIn(lab.Send(keyway.API, tokenRequest(alex, "alex"))), ".")
		claims, issuedTo := devca.Must(base64.RawURLEncoding.DecodeString(issued[1])), thumbprint(alex.Cert.Raw)

		ask := func(n int) error {
			// Without ca_files only the proxy looks at a signature, so changing its end makes another certificate.
			der := bytes.Clone(alex.Cert.Raw)
			binary.BigEndian.PutUint64(der[len(der)-8:], uint64(n))
			caller := &devca.KeyPair{Cert: &x509.Certificate{Raw: der}}
			signed := issued[0] + "." + encode(bytes.Replace(claims, issuedTo, thumbprint(der), 1))
			requests := map[string]harness.Request{"allowed": bearerOrder(caller, signed+"."+encode(ed25519.Sign(key, []byte(signed))))}
			if n%32 == 0 {
				requests["invalid_token"] = bearerOrder(caller, signed+".junk")
				requests["no_roles"] = harness.Request{As: caller, Path: "/v1/bank/orders/7", Headers: []string{"X-Project-Id: bank"}}
			}
			for want, request := range requests {
				if response := keyway.Ask(request); response.Reason != want {
					return fmt.Errorf("check %d, for %s: %+v", n, want, response)
				}
			}
			return nil
		}
		early := memoryAfter(keyway, 32, 0, size/10, ask)
		Expect(memoryAfter(keyway, 32, size/10, size, ask)).To(BeNumerically("<", 1.5*early))
	})

	It("of more work than the CPU can do is shed with 503, in bounded memory, and leaves no trace", func() {
		// The answer depends on the id, so none is remembered.
		lab.Write("costly.rego", "package costly\n\nallow if count({crypto.sha256(sprintf(\"%s %d\", [input.target.id, n])) | some n in numbers.range(1, 500)}) == 500\n")
		keyway := lab.NewKeyway(strings.Replace(shopConfig, "file: policy.yaml", "file: policy.yaml, rego: [costly.rego], timeout: 60s", 1) +
			"      - {path: \"/costly/{id}\", public: true, decision: data.costly.allow}\nlimits: {max_concurrent_checks: 1000000}\n")
		keyway.Env = []string{"GOMAXPROCS=1"}
		keyway.Start()

		var allowed, shed atomic.Int64
		ask := func(n int) error {
			switch response := keyway.Ask(harness.Request{Path: fmt.Sprint("/costly/", n)}); {
			case response.Status == http.StatusOK:
				allowed.Add(1)
			case response.Status == http.StatusServiceUnavailable && response.Reason == "overloaded":
				shed.Add(1)
			default:
				return fmt.Errorf("check %d: %+v", n, response)
			}
			return nil
		}
		const callers = 8000
		early := memoryAfter(keyway, callers, 0, 2*callers, ask)
		Expect(memoryAfter(keyway, callers, 2*callers, 10*callers, ask)).To(BeNumerically("<", 1.5*early))
		Expect(shed.Load()).To(BeNumerically(">", 0))
		Expect(allowed.Load()).To(BeNumerically(">", 64), "it goes on deciding what it can")
		Expect(keyway.Ask(getOrder(alex))).To(beAllowedWith("X-User-Id", "alex"))
		AddReportEntry("checks", fmt.Sprintf("%d allowed, %d shed, %.0f MB", allowed.Load(), shed.Load(), early/1e6))
	})
})
