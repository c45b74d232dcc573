package token_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/token"
)

var _ = Describe("an issuer's keys and answers", func() {
	var (
		issuer   *scripted
		verifier *token.Verifier
		dir      *directory.Snapshot
		now      time.Time
		key      jose.JSONWebKey
	)
	use := func(text string) error {
		_, err := present(verifier, dir, now, token.Request{}, "x-auth-token: "+text)
		return err
	}
	newKey := func(id, use string) jose.JSONWebKey {
		return jose.JSONWebKey{Key: devca.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), KeyID: id, Use: use}
	}
	sign := func(key jose.JSONWebKey, more ...string) string {
		signer := devca.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, nil))
		claims := fmt.Appendf(nil, `{"iss": %q, "aud": "orders", "sub": "alex", "exp": %d%s}`, issuer.URL, start.Add(time.Hour).Unix(), strings.Join(more, ""))
		return devca.Must(devca.Must(signer.Sign(claims)).CompactSerialize())
	}
	// publish is as strict about Accept as Kubernetes.
	publish := func(key jose.JSONWebKey) {
		issuer.answers(func(_ string, r *http.Request) (int, string) {
			if !strings.Contains(r.Header.Get("Accept"), "application/jwk-set+json") {
				return http.StatusNotAcceptable, ""
			}
			return http.StatusOK, string(devca.Must(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{key.Public()}})))
		})
	}
	byKeys := func(more string) string {
		return fmt.Sprintf("tokens: {oauth: [{issuer: %q, jwks_url: %[1]q, audiences: [orders], types: [''], timeout: 1m, %s}]}\n", issuer.URL, more)
	}
	reload := func(text string) {
		next := verifierOf(text)
		next.Succeed(verifier)
		verifier = next
	}

	BeforeEach(func() {
		issuer, now, key = newScripted(), start, newKey("a", "sig")
		dir, verifier = shop(issuer.URL), verifierOf(byKeys("key_grace: 2m"))
		publish(key)
	})

	DescribeTable("follow a rotation", func(first, second, purpose string) {
		old, next := newKey(first, purpose), newKey(second, purpose)
		publish(old)
		Expect(use(sign(old))).To(Succeed())
		publish(next)
		now = now.Add(5 * time.Second)
		Expect(use(sign(next))).To(Succeed())
		Expect(use(sign(old))).To(beDenied(reason.InvalidToken))
		Expect(issuer.calls.Load()).To(BeEquivalentTo(2))
	},
		Entry("with key ids", "a", "b", "sig"), Entry("with none", "", "", ""), Entry("under one id", "a", "a", ""), Entry("of a SPIFFE bundle", "a", "b", "jwt-svid"),
	)

	It("say why a key was skipped", func() {
		key.Use = "x509-svid"
		publish(key)
		Expect(use(sign(key))).To(MatchError(ContainSubstring(`the key "a" was skipped: its use is "x509-svid"`)))
	})

	It("do not pass an ID token", func() {
		Expect(use(sign(key, `, "typ": "ID"`))).To(MatchError(ContainSubstring("not an access token")))
	})

	It("are fetched before they expire, with no request waiting", func() {
		text := sign(key)
		Expect(use(text)).To(Succeed())
		release := make(chan struct{})
		defer close(release)
		issuer.answers(func(string, *http.Request) (int, string) { <-release; return http.StatusBadGateway, "" })
		now = now.Add(50 * time.Second)
		Expect(use(text)).To(Succeed())
		Eventually(issuer.calls.Load).Should(BeEquivalentTo(2))
	})

	It("outlast failed fetches for key_grace, and no longer", func() {
		text := sign(key)
		Expect(use(text)).To(Succeed())
		issuer.always(http.StatusBadGateway, "")
		for ; now.Before(start.Add(3 * time.Minute)); now = now.Add(time.Second) {
			Expect(use(text)).To(Succeed())
		}
		Expect(use(text)).To(beDenied(reason.IssuerUnavailable))
		publish(key)
		Eventually(func() error { now = now.Add(5 * time.Second); return use(text) }).Should(Succeed())
	})

	It("outlast a reload that leaves the issuer alone", func() {
		Expect(use(sign(key))).To(Succeed())
		issuer.always(http.StatusBadGateway, "")
		reload("\n\n" + byKeys("key_grace: 2m"))
		Expect(use(sign(key))).To(Succeed())
		reload(byKeys("key_grace: 3m"))
		Expect(use(sign(key))).To(beDenied(reason.IssuerUnavailable))
	})

	DescribeTable("are asked for again only if the issuer's settings or files changed", func(section, answer string) {
		secret := filepath.Join(GinkgoT().TempDir(), "secret")
		text := strings.NewReplacer("$url", issuer.URL, "$secret", "{file: "+secret+"}").Replace(section)
		issuer.always(http.StatusOK, answer)
		for _, step := range []struct {
			secret, text string
			calls        int
		}{{"a", text, 1}, {"a", "\n" + text, 1}, {"b", text, 2}, {"b", strings.Replace(text, "1m", "2m", 1), 3}} {
			Expect(os.WriteFile(secret, []byte(step.secret), 0o600)).To(Succeed())
			reload(step.text)
			Expect(use("opaque")).To(Succeed())
			Expect(issuer.calls.Load()).To(BeEquivalentTo(step.calls))
		}
		reload(byKeys(""))
		Expect(use("opaque")).To(beDenied(reason.UnknownTokenIssuer))
	},
		Entry("by introspection", `tokens: {oauth: [{issuer: "$url", introspection_url: "$url", client_id: k, client_secret: $secret, timeout: 1m}]}`, `{"active": true, "sub": "alex"}`),
		Entry("from Keystone", `tokens: {keystone: {url: "$url", username: k, password: $secret, project_id: p, timeout: 1m}}`, keystoneBody(start.Add(time.Hour), "")),
	)
})
