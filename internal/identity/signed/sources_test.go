package signed_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/cms"
)

// publisher serves documents on the paths of Keystone's v2.0 API, and 500 for an empty one.
type publisher struct {
	*httptest.Server
	mutex     sync.Mutex
	documents map[string]string
	hits      map[string]int
}

const caPath, signingPath, revokedPath = "/v2.0/certificates/ca", "/v2.0/certificates/signing", "/v2.0/tokens/revoked"

func newPublisher() *publisher {
	p := &publisher{hits: map[string]int{}, documents: map[string]string{
		caPath: string(ca.CertPEM()), signingPath: string(east.CertPEM()), revokedPath: `{"revoked": []}`,
	}}
	p.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.mutex.Lock()
		defer p.mutex.Unlock()
		p.hits[r.URL.Path]++
		switch document := p.documents[r.URL.Path]; {
		case r.URL.Path == revokedPath && r.Header.Get("X-Auth-Token") != "secret":
			w.WriteHeader(http.StatusUnauthorized)
		case document == "":
			w.WriteHeader(http.StatusInternalServerError)
		default:
			fmt.Fprint(w, document)
		}
	}))
	DeferCleanup(p.Close)
	return p
}

func (p *publisher) set(path, document string) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.documents[path] = document
}

func (p *publisher) count(path string) int {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	return p.hits[path]
}

func (p *publisher) section() string {
	return fmt.Sprintf("ca_url: %q, signers_url: %q, revocations: {url: %q, auth_token: secret, poll_interval: 10ms}",
		p.URL+caPath, p.URL+signingPath, p.URL+revokedPath)
}

func (s *site) run() *site {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { s.verifier.Run(ctx, slog.New(slog.NewTextHandler(GinkgoWriter, nil))) })
	DeferCleanup(func() {
		cancel()
		running.Wait()
	})
	return s
}

func signedList(by *devca.KeyPair, list string) string {
	return string(devca.Must(json.Marshal(map[string]string{"signed": string(cms.PEM(der(by, list)))})))
}

const revokesA1 = `{"revoked": [{"id": "x", "audit_id": "a1"}]}`

var _ = Describe("certificates and revocations at URLs", func() {
	var p *publisher
	BeforeEach(func() { p = newPublisher() })
	text := pki(east, v3("erin", onProject("shop"), `"audit_ids": ["a1"]`))

	DescribeTable("stop a cached token once the polled list has it",
		func(list string) {
			s := newSite().mustOpen(p.section()).run()
			Expect(s.refusal(text)).To(Succeed())
			p.set(revokedPath, list)
			Eventually(s.refusal).WithArguments(text).Should(beRefused(reason.TokenRevoked, "a1"))
		},
		Entry("plain", revokesA1), Entry("signed", signedList(east, revokesA1)),
	)

	DescribeTable("keep the last list until max_age, then answer 503",
		func(bad, detail string) {
			p.set(revokedPath, revokesA1)
			s := newSite().mustOpen(p.section() + ", max_age: 10m, cache_time: 1h").run()
			good := pki(east, erinInShop)
			Expect(s.refusal(good)).To(Succeed())

			p.set(revokedPath, bad)
			Eventually(func() error {
				_, err := s.holderAt(good, dir, time.Now().Add(11*time.Minute))
				return err
			}).Should(beRefused(reason.SigningDataStale, "the revocation list", detail))
			Expect(s.refusal(good)).To(Succeed())
			Expect(s.refusal(text)).To(beRefused(reason.TokenRevoked))
		},
		Entry("when the server fails", "", "500"),
		Entry("when it is cut short", "{\n\"revoked\": [", "line 2"),
		Entry("when it sends something else", `{"error": {}}`, "one of the keys"),
		Entry("when an entry names nothing", `{"revoked": [{"ids": "x"}]}`, "neither an id nor an audit_id"),
		Entry("when a stranger signed the list", signedList(signerNamed("east"), `{"revoked": []}`), "signature is refused"),
	)

	It("answer 503 until the list could be read once", func() {
		p.set(revokedPath, "")
		s := newSite().mustOpen(p.section()).run()
		Expect(s.refusal(text)).To(beRefused(reason.SigningDataStale, "500"))
		p.set(revokedPath, `{"revoked": []}`)
		Eventually(s.refusal).WithArguments(text).Should(Succeed())
	})

	It("are fetched once, and again for unknown signers no more than once in five seconds", func() {
		s, start := newSite().mustOpen(p.section()), time.Now()
		Expect(s.holderAt(text, dir, start)).Error().NotTo(HaveOccurred())
		p.set(signingPath, string(devca.Bundle(east, west)))
		fromWest := pki(west, v3("wes", onProject("bank")))
		Expect(s.holderAt(fromWest, dir, start.Add(time.Second))).Error().To(beRefused(reason.UntrustedSigner))
		Expect(p.count(signingPath)).To(Equal(1))

		later := start.Add(6 * time.Second)
		Expect(s.holderAt(fromWest, dir, later)).Error().NotTo(HaveOccurred())
		for range 20 {
			Expect(s.holderAt(pki(root, v3("erin")), dir, later)).Error().To(beRefused(reason.UntrustedSigner))
		}
		Expect(p.count(signingPath)).To(Equal(2))

		p.set(signingPath, "")
		Expect(s.holderAt(pki(root, v3("erin")), dir, later.Add(6*time.Second))).Error().To(beRefused(reason.SigningDataStale))
		Expect(s.holderAt(text, dir, later.Add(6*time.Second))).Error().NotTo(HaveOccurred())
	})

	It("are used for five minutes, and max_age beyond", func() {
		s, start := newSite().mustOpen(fmt.Sprintf("ca_files: ca.pem, signers_url: %q", p.URL+signingPath)), time.Now()
		Expect(s.holderAt(text, dir, start)).Error().NotTo(HaveOccurred())
		Expect(s.holderAt(text, dir, start.Add(329*time.Second))).Error().NotTo(HaveOccurred())
		Expect(s.holderAt(text, dir, start.Add(331*time.Second))).Error().To(beRefused(reason.SigningDataStale, "signing certificates"))
	})

	DescribeTable("stop a cached token when withdrawn",
		func(path string, replacement *devca.KeyPair) {
			s := newSite().mustOpen(p.section() + ", cache_time: 10ms").run()
			Expect(s.refusal(text)).To(Succeed())
			p.set(path, string(replacement.CertPEM()))
			Eventually(s.refusal).WithArguments(text).Should(beRefused(reason.UntrustedSigner))
		},
		Entry("the signer", signingPath, west),
		Entry("the CA", caPath, devca.Must(devca.NewCA(devca.Named("Other", "")))),
	)
})

var _ = Describe("the signed section", func() {
	It("polls a list in a file too", func() {
		s, text := newSite(), pki(east, v3("erin", onProject("shop"), `"audit_ids": ["a1"]`))
		s.write("revoked.json", []byte("\ufeff{\r\n\t\"revoked\": []}"))
		Expect(s.mustOpen(fromFiles + ", revocations: {file: revoked.json, poll_interval: 10ms}").run().refusal(text)).To(Succeed())
		s.write("revoked.json", []byte(revokesA1))
		Eventually(s.refusal).WithArguments(text).Should(beRefused(reason.TokenRevoked))
	})

	It("refuses a list with a repeated key, which would lose a revocation", func() {
		s := newSite()
		s.write("revoked.json", []byte(`{"revoked": [{"audit_id": "a1", "audit_id": "a2"}]}`))
		Expect(s.open(fromFiles + ", revocations: {file: revoked.json}")).To(MatchError(ContainSubstring(`revoked.json: it repeats the key "audit_id"`)))
	})

	DescribeTable("is refused",
		func(section, want string) { Expect(newSite().open(section)).To(MatchError(ContainSubstring(want))) },
		Entry(nil, "signer_files: signers.pem", "needs ca_files or ca_url"),
		Entry(nil, "ca_files: missing.pem", "missing.pem"),
		Entry(nil, "ca_url: 'http://keystone.example/ca'", "must be an https address"),
		Entry(nil, "ca_files: ca.pem, trusted_for_all: CN=central", "names certificates of signer_files"),
		Entry(nil, fromFiles+", cert_file: ca.pem", "both cert_file and key_file"),
		Entry(nil, fromFiles+", revocations: {}", "exactly one of"),
		Entry(nil, fromFiles+", revocations: {file: a, auth_token: x}", "auth_token is sent to url"),
		Entry(nil, fromFiles+", revocations: {file: a, poll_interval: 1m}", "make max_age at least twice"),
		Entry(nil, fromFiles+", revocations: {file: missing.json}", "missing.json"),
		Entry(nil, fromFiles+", revocations: {file: ca.pem}", "ca.pem: it is not a revocation list"),
	)
})
