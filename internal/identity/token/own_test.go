package token_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/identity/token"
)

var _ = Describe("keyway's own tokens", func() {
	var (
		settings *config.Config
		verifier *token.Verifier
		dir      *directory.Snapshot
		issued   token.Issued
	)
	use := func(dir *directory.Snapshot, now time.Time) (token.Caller, error) {
		return present(verifier, dir, now, token.Request{Certificate: alex}, "x-auth-token: "+issued.Text)
	}
	provider := func(enabled bool, domains ...string) directory.Provider {
		return directory.Provider{ID: "idp", Enabled: enabled, Domains: domains}
	}

	BeforeEach(func() {
		settings = devca.Must(loadIn(GinkgoT().TempDir(), ownSection))
		verifier, dir = devca.Must(token.New(settings)), shop()
		issued = issueTo(verifier, dir, "shop", start)
		Expect(use(dir, start)).To(HaveField("User.Identity.Roles", []string{"reader"}))
	})

	It("give the same identity until something in it changes", func() {
		first := devca.Must(use(dir, start)).User.Identity
		dir = changed(dir, directory.Role{ID: "unrelated", Name: "unrelated"})
		Expect(devca.Must(use(dir, start)).User.Identity).To(BeIdenticalTo(first))
		dir = changed(dir, directory.Assignment{RoleID: "member", UserID: "alex", Scope: directory.Scope{ProjectID: "shop"}})
		Expect(use(dir, start)).To(HaveField("User.Identity.Roles", []string{"member", "reader"}))
	})

	DescribeTable("stop working, though cached, with",
		func(record directory.Record, code *reason.Code) {
			Expect(use(changed(dir, record), start)).Error().To(beDenied(code))
		},
		Entry("a disabled user", directory.User{ID: "alex", Name: "alex", DomainID: "acme"}, reason.UserDisabled),
		Entry("a disabled project", directory.Project{ID: "shop", Name: "shop", DomainID: "acme"}, reason.UnknownScope),
		Entry("a disabled provider", provider(false), reason.ProviderDisabled),
		Entry("a provider confined elsewhere", provider(true, "other"), reason.OutsideProviderDomains),
	)

	It("stop working, though cached, at their expiry, on revocation and in another store", func() {
		Expect(use(dir, start.Add(time.Hour-time.Second))).Error().NotTo(HaveOccurred())
		Expect(use(dir, start.Add(time.Hour))).Error().To(beDenied(reason.TokenExpired))
		Expect(use(changed(dir, directory.Revocation{TokenID: issued.ID, ExpiresAt: start.Add(time.Hour)}), start)).Error().To(beDenied(reason.TokenRevoked))
		Expect(use(dir.Builder().Snapshot(directory.Version{Epoch: "wiped"}), start)).Error().To(beDenied(reason.TokenRevoked))
	})

	DescribeTable("are found among the headers",
		func(code *reason.Code, lines ...string) {
			for i, line := range lines {
				lines[i] = os.Expand(line, func(string) string { return issued.Text })
			}
			_, err := present(verifier, dir, start, token.Request{Certificate: alex}, lines...)
			if code == nil {
				Expect(err).NotTo(HaveOccurred())
			} else {
				Expect(err).To(beDenied(code))
			}
		},
		Entry(nil, nil, "authorization: BEARER  $T "),
		Entry(nil, nil, "x-storage-token: $T", "x-auth-token: "),
		Entry(nil, nil, "x-auth-token: $T,$T", "authorization: Bearer $T,Bearer $T"),
		Entry(nil, nil, "x-auth-token: $T", `authorization: Digest a="b", c="d"`),
		Entry(nil, reason.AmbiguousToken, "x-auth-token: $T,other"),
		Entry(nil, reason.AmbiguousToken, "x-auth-token: other", "x-auth-token: $T"),
		Entry(nil, reason.AmbiguousToken, "authorization: Basic eDp5,Bearer $T"),
		Entry(nil, reason.InvalidToken, "authorization: Bearer"),
		Entry(nil, reason.InvalidToken, "authorization: Bearer $T more"),
		Entry(nil, reason.InvalidToken, "x-auth-token: ${T}x"),
		Entry(nil, reason.InvalidServiceToken, "x-service-token: $T"),
		Entry(nil, reason.InvalidServiceToken, "x-auth-token: $T", "x-service-token: $T"),
	)

	It("outlive a rotation, and the old key goes only after its last token", func() {
		Expect(os.Stat(string(settings.API.KeyFolder))).To(HaveField("Mode()", os.ModeDir|0o700))
		for range 2 {
			_, removed, err := token.RotateKey(settings.API, time.Now())
			Expect(removed, err).To(BeEmpty())
		}
		verifier = devca.Must(token.New(settings))
		Expect(use(dir, start)).Error().NotTo(HaveOccurred())

		added, removed, err := token.RotateKey(settings.API, time.Now().Add(3*time.Hour))
		Expect(filepath.Base(added), err).To(Equal("4.pem"))
		Expect(removed).To(ConsistOf(HaveSuffix("1.pem"), HaveSuffix("2.pem")))
		verifier = devca.Must(token.New(settings))
		Expect(use(dir, start)).Error().To(MatchError(ContainSubstring("a key that this server lacks")))
	})

	It("are judged alike with and without the cache, after any sequence of changes", func() {
		random := rand.New(rand.NewPCG(uint64(GinkgoRandomSeed()), 0))
		usually := func() bool { return random.IntN(4) > 0 }
		now, tokens, outcomes := start, []token.Issued{issued}, map[string]bool{}
		for step := range 400 {
			chosen := tokens[len(tokens)-1-random.IntN(min(3, len(tokens)))]
			switch random.IntN(16) {
			case 0:
				now = now.Add(time.Duration(random.IntN(40)) * time.Minute)
			case 1:
				dir = changed(dir, directory.Revocation{TokenID: chosen.ID, ExpiresAt: now.Add(time.Hour)})
			case 2:
				dir = changed(dir, directory.User{ID: "alex", Name: fmt.Sprint("alex", step), DomainID: "acme", Enabled: usually()})
			case 3:
				dir = changed(dir, provider(usually()), directory.Project{ID: "bank", Name: "bank", DomainID: "acme", Enabled: usually()})
			case 4:
				edit, grant := directory.Edit{Owner: directory.Operator}, directory.Assignment{RoleID: "reader", UserID: "alex", Scope: directory.Scope{ProjectID: "bank"}}
				if usually() {
					edit.Put(grant)
				} else {
					edit.Delete(grant)
				}
				dir = devca.Must(dir.With(edit))
			case 5, 6:
				tokens = append(tokens, issueTo(verifier, shop(), []string{"shop", "bank"}[random.IntN(2)], now))
			}
			request := token.Request{Certificate: []*peer.Certificate{alex, alex, alex, blake, nil}[random.IntN(5)]}
			cached, cachedErr := present(verifier, dir, now, request, "x-auth-token: "+chosen.Text)
			fresh, freshErr := present(devca.Must(token.New(settings)), dir, now, request, "x-auth-token: "+chosen.Text)
			Expect(codeOf(cachedErr)).To(Equal(codeOf(freshErr)), "step %d", step)
			Expect(cached.User.Identity).To(Equal(fresh.User.Identity), "step %d", step)
			outcomes[codeOf(freshErr)] = true
		}
		Expect(len(outcomes)).To(BeNumerically(">=", 4), "the walk met only %v", outcomes)
	})
})

func codeOf(err error) string {
	if err == nil {
		return "allowed"
	}
	return reason.Of(err).Code.Name
}

func ownToken(tb testing.TB) (*token.Verifier, *directory.Snapshot, string) {
	verifier, dir := devca.Must(token.New(devca.Must(loadIn(tb.TempDir(), ownSection)))), shop()
	return verifier, dir, issueTo(verifier, dir, "shop", start).Text
}

// FuzzAuthenticate looks for headers that pass as anyone but the token's owner, or without the owner's certificate.
func FuzzAuthenticate(f *testing.F) {
	verifier, dir, text := ownToken(f)
	owner := devca.Must(present(verifier, dir, start, token.Request{Certificate: alex}, "x-auth-token: "+text)).Identity()
	f.Add("Bearer "+text, text, "")
	f.Add("Basic a,bearer", "e30.e30.,", text)
	f.Fuzz(func(t *testing.T, authorization, user, service string) {
		lines := []string{"authorization: " + authorization, "x-auth-token: " + user, "x-service-token: " + service}
		if caller, err := present(verifier, dir, start, token.Request{Certificate: alex}, lines...); err == nil && !reflect.DeepEqual(caller.Identity(), owner) {
			t.Fatalf("%q passed as %+v", lines, caller.Identity())
		}
		if _, err := present(verifier, dir, start, token.Request{Certificate: blake, ServiceWaivesBinding: true}, lines...); err == nil || reason.InternalError.Is(err) {
			t.Fatalf("%q with another certificate gave %v", lines, err)
		}
	})
}

func BenchmarkKnownToken(b *testing.B) {
	verifier, dir, text := ownToken(b)
	headers := []extauthz.Header{{Name: "authorization", Value: "Bearer " + text}}
	b.ReportAllocs()
	for b.Loop() {
		request := token.Request{Presented: devca.Must(token.FromHeaders(headers)), Certificate: alex}
		if _, err := verifier.Authenticate(context.Background(), &request, dir, start); err != nil {
			b.Fatal(err)
		}
	}
}
