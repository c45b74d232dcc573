package token_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/assertion"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/tokenbind"
)

func beDeniedFor(code *reason.Code, detail string) OmegaMatcher {
	return And(beDenied(code), MatchError(ContainSubstring(detail)))
}

var _ = Describe("a token", func() {
	var (
		issuer   *scripted
		verifier *token.Verifier
		dir      *directory.Snapshot
		request  token.Request
	)
	hour := start.Add(time.Hour)
	send := func(headers ...string) error {
		_, err := present(verifier, dir, start, request, headers...)
		return err
	}
	use := func(text string) error { return send("x-auth-token: " + text) }
	BeforeEach(func() {
		issuer, request = newScripted(), token.Request{}
		dir = shop(issuer.URL)
	})

	Describe("from Keystone", func() {
		BeforeEach(func() { verifier = verifierOf("tokens:\n" + issuer.asKeystone()) })

		DescribeTable("is refused for an answer with", func(status int, body string, code *reason.Code, detail string) {
			issuer.always(status, body)
			Expect(use("t")).To(beDeniedFor(code, detail))
		},
			Entry("no user", 200, strings.Replace(keystoneBody(hour, ""), `"id": "u"`, `"id": ""`, 1), reason.IssuerUnavailable, "no user or no expiry"),
			Entry("no expiry", 200, `{"token": {"user": {"id": "u"}}}`, reason.IssuerUnavailable, "no user or no expiry"),
			Entry("a binding that cannot be checked", 200, keystoneBody(hour, `, "bind": {"kerberos": "u"}`), reason.InvalidToken, "bind member"),
			Entry("401", 401, "", reason.IssuerUnavailable, "keyway's own login"),
			Entry("403", 403, "", reason.IssuerUnavailable, "keyway's own login"),
			Entry("500", 500, keystoneBody(hour, ""), reason.IssuerUnavailable, "validate the token at"),
		)

		DescribeTable("with access rules is refused", func(serviceType, path, detail string) {
			issuer.always(http.StatusOK, keystoneBody(hour, `, "catalog": [{"type": "compute"}], "application_credential": {"access_rules": [
				{"service": "compute", "method": "GET", "path": "**"}, {"service": "image", "method": "GET", "path": "**"}, {"service": "", "method": "GET", "path": "**"}]}`))
			request = token.Request{ServiceType: "compute", Method: "GET", Path: "/"}
			Expect(use("t")).To(Succeed())
			request.ServiceType, request.Path = serviceType, path
			Expect(use("t")).To(beDeniedFor(reason.AccessRuleDenied, detail))
		},
			Entry("at a service with no type", "", "/", "give the service a type"),
			Entry("at one outside its catalog", "image", "/", "not in its catalog"),
			Entry("for a path that cannot be decoded", "compute", "/%zz", "none of the 3"),
		)

		It("is refused beside a service token that is no good, or that nobody could validate", func() {
			issuer.answers(func(asked string, _ *http.Request) (int, string) {
				return map[string]int{"good": 200, "bad": 404, "unknown": 500}[asked], keystoneBody(hour, "")
			})
			Expect(send("x-auth-token: good", "x-service-token: bad")).To(beDeniedFor(reason.InvalidServiceToken, "not valid"))
			Expect(send("x-auth-token: good", "x-service-token: unknown")).To(beDenied(reason.IssuerUnavailable))
			Expect(send("x-service-token: good")).To(beDeniedFor(reason.InvalidServiceToken, "no user's token"))
		})

		It("is refused for a blocked user, whom the directory need not have", func() {
			issuer.always(http.StatusOK, keystoneBody(hour, ""))
			Expect(use("t")).To(Succeed())
			dir = changed(dir, directory.Block{UserID: "u"})
			Expect(use("t")).To(beDenied(reason.Blocked))
		})

		It("that is bound says what the proxy must forward", func() {
			issuer.always(http.StatusOK, keystoneBody(hour, `, "oauth2_credential": {"x5t#S256": "`+alex.Thumbprints().Keystone+`"}`))
			Expect(use("t")).To(beDeniedFor(reason.TokenBindingMismatch, "the request has none"))
			request.Certificate = devca.Must(peer.Last("URI=spiffe://td/alex"))
			Expect(use("t")).To(beDeniedFor(reason.TokenBindingUnverifiable, "neither Hash nor Cert"))
			request.Certificate = devca.Must(peer.Last("Hash=" + alex.Facts().SHA256))
			Expect(use("t")).To(beDeniedFor(reason.TokenBindingUnverifiable, "only Hash"))
		})

		It("is validated again when the sync reports a change to its user, and only then", func() {
			var state atomic.Pointer[directory.SyncState]
			state.Store(&directory.SyncState{})
			verifier.FollowSync(state.Load, nil)
			issuer.always(http.StatusOK, keystoneBody(hour, ""))
			Expect(use("t")).To(Succeed())
			issuer.always(http.StatusNotFound, "")
			Expect(use("t")).To(Succeed())
			state.Store(new(state.Load().Reporting([]string{"another"}, start)))
			Expect(use("t")).To(Succeed())
			state.Store(new(state.Load().Reporting([]string{"u"}, start)))
			Expect(use("t")).To(beDenied(reason.InvalidToken))
		})
	})

	Describe("that is introspected", func() {
		BeforeEach(func() { verifier = verifierOf("tokens:\n  oauth:\n" + issuer.asIntrospector("")) })

		DescribeTable("is refused for an answer with", func(status int, body string, code *reason.Code, detail string) {
			issuer.always(status, body)
			Expect(use("t")).To(beDeniedFor(code, detail))
		},
			Entry("an error", 500, `{"active": true, "sub": "alex"}`, reason.IssuerUnavailable, "introspect the token"),
			Entry("no verdict", 200, `{"sub": "alex"}`, reason.IssuerUnavailable, "does not say whether"),
			Entry("an empty project", 200, `{"active": true, "sub": "alex", "project_id": ""}`, reason.InvalidToken, "the id of one project"),
		)

		It("is never an assertion, far too long, or one of two", func() {
			issuer.always(http.StatusOK, `{"active": true, "sub": "alex"}`)
			header := base64.RawURLEncoding.EncodeToString([]byte(`{"typ": "` + assertion.Type + `"}`))
			Expect(use(header + strings.TrimPrefix(unsignedJWT(`{"iss": "`+issuer.URL+`"}`), "e30"))).To(beDeniedFor(reason.InvalidToken, "an assertion"))
			Expect(use(strings.Repeat("a", 64<<10+1))).To(beDeniedFor(reason.InvalidToken, "must have from 1 to"))
			Expect(send("authorization: Bearer a, Bearer b")).To(beDenied(reason.AmbiguousToken))
		})
	})

	DescribeTable("of an issuer whose keys cannot be found gets 503", func(metadata string, keysStatus int, keys, detail string) {
		verifier = verifierOf(fmt.Sprintf("tokens: {oauth: [{issuer: %q, audiences: a, timeout: 1m}]}", issuer.URL))
		issuer.answers(func(_ string, r *http.Request) (int, string) {
			if r.URL.Path == "/keys" || metadata == "" {
				return keysStatus, keys
			}
			return http.StatusOK, strings.ReplaceAll(metadata, "URL", issuer.URL)
		})
		Expect(use(unsignedJWT(`{"iss": "` + issuer.URL + `"}`))).To(beDeniedFor(reason.IssuerUnavailable, detail))
	},
		Entry("without discovery", "", 404, "", "404 Not Found; set jwks_url"),
		Entry("with another issuer's", `{"issuer": "other", "jwks_uri": "URL/keys"}`, 200, `{"keys": []}`, "must give this issuer"),
		Entry("with an address that is not private", `{"issuer": "URL", "jwks_uri": "file:///keys"}`, 200, `{"keys": []}`, "an https address"),
		Entry("with a malformed one", `{"issuer": "URL", "jwks_uri": "URL/keys", "jwks_uri": 1}`, 200, `{"keys": []}`, "must give this issuer"),
		Entry("with keys that are not served", `{"issuer": "URL", "jwks_uri": "URL/keys"}`, 500, `{"keys": []}`, "500"),
		Entry("or are no key set", `{"issuer": "URL", "jwks_uri": "URL/keys"}`, 200, "{}", "not a JWK Set"),
	)

	It("under an unknown key gets 503, not 401, while newer keys cannot be fetched", func() {
		verifier = verifierOf(fmt.Sprintf("tokens: {oauth: [{issuer: %q, jwks_url: %[1]q, audiences: a, timeout: 1m}]}", issuer.URL))
		text := devca.Must(devca.Must(tokenbind.NewSigner(ca.Key)).Sign(tokenbind.Claims{
			Issuer: issuer.URL, Audience: []string{"a"}, Subject: "alex", ClientID: "alex", ID: "1", IssuedAt: start, ExpiresAt: hour, Thumbprint: "t",
		}))
		issuer.always(http.StatusOK, `{"keys": []}`)
		Expect(use(text)).To(beDenied(reason.InvalidToken))
		issuer.always(http.StatusBadGateway, "")
		Expect(present(verifier, dir, start.Add(10*time.Second), request, "x-auth-token: "+text)).Error().To(beDenied(reason.IssuerUnavailable))
	})

	It("gets an error, and ends no process, if its issuer's code panics", func() {
		verifier = verifierOf("tokens:\n" + issuer.asKeystone())
		verifier.FollowSync(func() *directory.SyncState { panic("a bug") }, nil)
		Expect(use("t")).To(beDeniedFor(reason.InternalError, "panicked"))
	})
})

var _ = Describe("keyway's own key", func() {
	var (
		settings *config.Config
		verifier *token.Verifier
	)
	grant := token.Grant{UserID: "alex", Scope: directory.Scope{ProjectID: "shop"}, ProviderID: "idp", Thumbprints: alex.Thumbprints()}
	BeforeEach(func() {
		folder := GinkgoT().TempDir()
		Expect(os.WriteFile(filepath.Join(folder, "key"), devca.Must(ca.KeyPEM()), 0o600)).To(Succeed())
		settings = devca.Must(loadIn(folder, `api: {url: "https://keyway.test", signing_key_files: key}`))
		verifier = devca.Must(token.New(settings))
	})

	DescribeTable("vouches for no token with", func(claims string) {
		signer := devca.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: ca.Key}, new(jose.SignerOptions).WithType("at+jwt")))
		text := devca.Must(devca.Must(signer.Sign(fmt.Appendf(nil,
			`{"iss": "https://keyway.test", "aud": "https://keyway.test", "exp": 4e9, "sub": "alex", "idp_id": "idp", %s}`, claims))).CompactSerialize())
		Expect(verifier.Find(context.Background(), text, nil, start)).Error().To(beDeniedFor(reason.InvalidToken, "lacks keyway's claims"))
	},
		Entry("no binding", `"jti": "1"`),
		Entry("no id to revoke it by", `"cnf": {"x5t#S256": "t"}`),
		Entry("a malformed scope", `"jti": "1", "cnf": {"x5t#S256": "t"}, "project_id": 1`),
	)

	It("signs no token that would not work, and none once the identity provider is gone", func() {
		issued := devca.Must(verifier.Own().Issue(grant, shop(), start))
		gone := shop().After(directory.Changes{{Action: directory.Delete, Entry: directory.Entry{Record: directory.Provider{ID: "idp"}}}})
		Expect(verifier.Inspect(context.Background(), issued.Text, nil, gone, start)).Error().To(beDenied(reason.UnknownProvider))
		Expect(verifier.Own().Issue(grant, gone, start)).Error().To(beDenied(reason.UnknownProvider))
		unbound := grant
		unbound.Thumbprints = tokenbind.Thumbprints{}
		Expect(verifier.Own().Issue(unbound, shop(), start)).Error().To(HaveOccurred())
	})

	It("must exist for a token to be issued", func() {
		settings.API.SigningKeyFiles, settings.API.KeyFolder = nil, config.Path(GinkgoT().TempDir())
		Expect(devca.Must(token.New(settings)).Own().Issue(grant, shop(), start)).Error().To(MatchError(ContainSubstring("no signing key")))
	})
})

var _ = Describe("a token of an issuer that is not configured", func() {
	It("is told apart from a misspelt issuer's", func() {
		use := func(text string) error {
			_, err := present(verifierOf(ownSection), shop(), start, token.Request{}, "x-auth-token: "+text)
			return err
		}
		Expect(use("opaque")).To(beDeniedFor(reason.UnknownTokenIssuer, "is not a JWT"))
		Expect(use(unsignedJWT(`{"iss": "https://keyway.test/"}`))).To(beDeniedFor(reason.UnknownTokenIssuer, `the closest is "https://keyway.test"`))
	})
})

var _ = It("lets a service token carry past its expiry only a token of Keystone's", func() {
	issuer := newScripted()
	issuer.always(http.StatusOK, keystoneBody(start.Add(3*time.Hour), ""))
	verifier, dir := verifierOf(ownSection+"tokens:\n"+issuer.asKeystone()), shop()
	headers := []string{"x-auth-token: " + issueTo(verifier, dir, "shop", start).Text, "x-service-token: service"}
	Expect(present(verifier, dir, start, token.Request{Certificate: alex}, headers...)).Error().NotTo(HaveOccurred())
	Expect(present(verifier, dir, start.Add(2*time.Hour), token.Request{Certificate: alex}, headers...)).Error().To(beDenied(reason.TokenExpired))
})
