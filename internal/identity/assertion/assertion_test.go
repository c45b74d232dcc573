package assertion_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/assertion"
	"github.com/keyway/keyway/tokenbind"
)

func TestAssertion(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "assertion")
}

var _ = Describe("an assertion", func() {
	var (
		settings  *config.Assertions
		signer    *assertion.Signer
		statement assertion.Statement
		now       = time.Unix(1_800_000_000, 0)
	)
	load := func() *assertion.Signer { return devca.Must(assertion.NewSigner(settings, nil, 100)) }
	verifier := func(s *assertion.Signer) assertion.Verifier {
		return assertion.Verifier{Issuer: "keyway", Keys: devca.Must(tokenbind.ParseKeySet(s.JWKS()))}
	}
	sign := func(after time.Duration) string { return devca.Must(signer.Sign(&statement, now.Add(after))).Text }

	BeforeEach(func() {
		settings = &config.Assertions{Issuer: "keyway", Lifetime: config.Duration{Duration: 5 * time.Minute}, KeyFolder: config.Path(GinkgoT().TempDir())}
		Expect(assertion.EnsureKey(settings)).To(Succeed())
		signer = load()
		ref := func(id string) extauthz.Ref { return extauthz.Ref{ID: id, Name: strings.ToUpper(id)} }
		statement = assertion.Statement{Audience: "wiki", Thumbprint: "thumb", Identity: extauthz.Identity{
			User: ref("alex"), UserDomain: ref("acme"), Project: ref("shop"), ProjectDomain: ref("east"), Roles: []string{"member"},
			Groups: []string{}, Email: "alex@example.com", AdminProject: true, Method: "certificate",
			Service: &extauthz.Identity{User: ref("relay"), System: true, Roles: []string{"service"}},
		}}
	})

	It("gives its verifier the whole statement, for five minutes", func() {
		text := sign(0)
		statement.Until = now.Add(5 * time.Minute)
		Expect(verifier(signer).Verify(text, "wiki", now)).To(Equal(statement))
		Expect(verifier(signer).Verify(text, "wiki", statement.Until)).Error().To(MatchError(tokenbind.ErrExpired))
	})

	It("is refused for another audience or issuer, as a token, and as a specimen", func() {
		v := verifier(signer)
		Expect(v.Verify(sign(0), "bank", now)).Error().To(MatchError(ContainSubstring("audience")))
		Expect(assertion.Verifier{Issuer: "other", Keys: v.Keys}.Verify(sign(0), "wiki", now)).Error().To(MatchError(ContainSubstring("issuer")))
		Expect(tokenbind.Verifier{Issuer: "keyway", Audiences: []string{"wiki"}, Keys: v.Keys}.Inspect(sign(0), now)).Error().To(MatchError(ContainSubstring("type")))
		Expect(v.Verify(devca.Must(signer.Specimen(&statement, now)).Text, "wiki", now)).Error().To(MatchError(ContainSubstring("signature")))
	})

	It("is reused for half its life, and only for the same statement", func() {
		first := sign(0)
		Expect(sign(149 * time.Second)).To(Equal(first))
		statement.Identity.Roles = []string{"reader"}
		Expect(sign(0)).NotTo(Equal(first))
		statement.Identity.Roles = []string{"member"}
		renewed := sign(150 * time.Second)
		Expect(renewed).NotTo(Equal(first))
		Expect(sign(0)).NotTo(Equal(renewed), "the clock was set back")
	})

	It("ends no later than what it rests on", func() {
		sign(0)
		statement.Until = now.Add(10900 * time.Millisecond)
		text := sign(0)
		Expect(verifier(signer).Verify(text, "wiki", now)).To(HaveField("Until", now.Add(10*time.Second)))
		Expect(sign(9 * time.Second)).To(Equal(text))
	})

	It("stays valid through a rotation, until its key is retired", func() {
		before := sign(0)
		Expect(assertion.RotateKey(settings, time.Now())).Error().NotTo(HaveOccurred())
		old := signer
		signer = load()
		Expect(verifier(signer).Verify(before, "wiki", now)).Error().NotTo(HaveOccurred())
		Expect(verifier(old).Verify(sign(0), "wiki", now)).Error().To(MatchError(tokenbind.ErrUnknownKey))
		Expect(assertion.RotateKey(settings, time.Now().Add(2*time.Hour))).Error().NotTo(HaveOccurred())
		Expect(verifier(load()).Verify(before, "wiki", now)).Error().To(MatchError(tokenbind.ErrUnknownKey))
	})

	It("needs a P-256 key of its own", func() {
		own := config.Path(filepath.Join(string(settings.KeyFolder), "1.pem"))
		Expect(assertion.NewSigner(settings, []config.Path{own}, 1)).Error().To(MatchError(ContainSubstring("a key of their own")))
		other := devca.KeyPair{Key: devca.Must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))}
		Expect(os.WriteFile(string(own), devca.Must(other.KeyPEM()), 0o600)).To(Succeed())
		Expect(assertion.NewSigner(settings, nil, 1)).Error().To(MatchError(ContainSubstring("ES256")))
	})
})
