package token_test

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/tokenbind"
)

// scripted is an issuer that can be counted, stalled and broken. The
// integration suite has the real ones.
type scripted struct {
	URL    string
	calls  atomic.Int32
	answer atomic.Pointer[func(asked string, r *http.Request) (status int, body string)]
}

func newScripted() *scripted {
	s := &scripted{}
	s.always(http.StatusNotFound, "")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		status, body := http.StatusCreated, "{}"
		if r.Method == http.MethodPost && r.URL.Path == "/v3/auth/tokens" {
			w.Header().Set("X-Subject-Token", "keyway's own")
		} else {
			s.calls.Add(1)
			status, body = (*s.answer.Load())(cmp.Or(r.Header.Get("X-Subject-Token"), r.PostFormValue("token")), r)
		}
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}))
	DeferCleanup(server.Close)
	s.URL = server.URL
	return s
}

func (s *scripted) answers(answer func(string, *http.Request) (int, string)) { s.answer.Store(&answer) }

func (s *scripted) always(status int, body string) {
	s.answers(func(string, *http.Request) (int, string) { return status, body })
}

func (s *scripted) asKeystone() string {
	return fmt.Sprintf("  keystone: {url: %q, username: k, password: p, project_id: p, timeout: 1m}\n", s.URL)
}

func (s *scripted) asIntrospector(more string) string {
	return fmt.Sprintf("    - {issuer: %q, introspection_url: %[1]q, client_id: k, client_secret: s, timeout: 1m, %s}\n", s.URL, more)
}

func keystoneBody(expires time.Time, more string) string {
	return fmt.Sprintf(`{"token": {"user": {"id": "u", "name": "u"}, "audit_ids": ["audit"], "expires_at": %q, "roles": [{"name": "service"}]%s}}`, expires.Format(time.RFC3339), more)
}

func unsignedJWT(claims string) string {
	return "e30." + base64.RawURLEncoding.EncodeToString([]byte(claims)) + ".x"
}

var _ = Describe("other issuers' tokens", func() {
	var (
		issuer   *scripted
		verifier *token.Verifier
		dir      *directory.Snapshot
		now      time.Time
		request  token.Request
	)
	hour := start.Add(time.Hour)
	use := func(text string, more ...string) (token.Caller, error) {
		return present(verifier, dir, now, request, append(more, "x-auth-token: "+text)...)
	}

	BeforeEach(func() {
		issuer, now, request = newScripted(), start, token.Request{Certificate: alex}
		dir = shop(issuer.URL)
	})

	It("go only to the issuer that is configured for them", func() {
		prefixed, other := newScripted(), newScripted()
		verifier = verifierOf(ownSection + "tokens:\n" + issuer.asKeystone() + "  oauth:\n" + prefixed.asIntrospector("token_prefix: p_") + other.asIntrospector(""))
		for text, want := range map[string]*scripted{
			"gAAAAfernet": issuer, strings.Repeat("0f", 16): issuer, unsignedJWT(`{"openstack_methods": []}`): issuer,
			"p_opaque": prefixed, unsignedJWT(`{"iss": "` + prefixed.URL + `"}`): prefixed, "opaque": other,
			unsignedJWT(`{"iss": "https://unknown.test"}`): nil, unsignedJWT(`{"iss": "https://keyway.test"}`): nil, unsignedJWT(`{"iss": 1}`): nil,
			strings.Repeat("a", 8001): nil, "gAAAAé": nil,
		} {
			Expect(use(text)).Error().To(MatchError(Not(ContainSubstring(text))))
			for _, s := range []*scripted{issuer, prefixed, other} {
				Expect(s.calls.Swap(0)).To(Equal(map[*scripted]int32{want: 1}[s]), "%.40s at %s", text, s.URL)
			}
		}
		request.Ways = []config.Way{config.ByOAuthToken}
		Expect(use("gAAAAother")).Error().To(beDenied(reason.TokenNotAccepted))
		Expect(issuer.calls.Load()).To(BeZero())
	})

	Describe("from Keystone", func() {
		BeforeEach(func() {
			verifier = verifierOf("tokens:\n" + issuer.asKeystone())
			issuer.always(http.StatusOK, keystoneBody(hour, ""))
		})

		It("are cached for the cache time, with the binding, the kind and revocation checked each time", func() {
			issuer.always(http.StatusOK, keystoneBody(hour, `, "OS-OAUTH2": {"x5t#S256": "`+alex.Thumbprints().RFC8705+`"}`))
			Expect(use("t")).To(HaveField("ByCertificate", true))
			Expect(present(verifier, dir, now, token.Request{Certificate: blake}, "x-auth-token: t")).Error().To(beDenied(reason.TokenBindingMismatch))
			Expect(present(verifier, dir, now, token.Request{Ways: []config.Way{config.ByOAuthToken}}, "x-auth-token: t")).Error().To(beDenied(reason.TokenNotAccepted))
			Expect(present(verifier, changed(dir, directory.Revocation{TokenID: "audit", ExpiresAt: hour}), now, request, "x-auth-token: t")).Error().To(beDenied(reason.TokenRevoked))
			Expect(issuer.calls.Load()).To(BeEquivalentTo(1))

			now = now.Add(time.Minute)
			issuer.always(http.StatusBadGateway, "")
			Expect(use("t")).Error().To(beDenied(reason.IssuerUnavailable))
			issuer.always(http.StatusNotFound, "")
			for range 2 {
				Expect(use("t")).Error().To(beDenied(reason.InvalidToken))
			}
			Expect(issuer.calls.Load()).To(BeEquivalentTo(3))
		})

		It("pass after their expiry only with a service token, and if Keystone says so each time", func() {
			issuer.answers(func(asked string, r *http.Request) (int, string) {
				if asked == "service" {
					return http.StatusOK, keystoneBody(hour, "")
				}
				return http.StatusOK, keystoneBody(start.Add(time.Second), `, "is_admin_project": `+fmt.Sprint(r.URL.Query().Has("allow_expired")))
			})
			Expect(use("t")).To(HaveField("User.Identity.AdminProject", false))
			now = now.Add(time.Second)
			for range 2 {
				Expect(use("t")).Error().To(beDenied(reason.TokenExpired))
				Expect(use("t", "x-service-token: service")).To(HaveField("User.Identity.AdminProject", true))
			}
			Expect(issuer.calls.Load()).To(BeEquivalentTo(4))
			verifier = verifierOf("tokens:\n" + strings.Replace(issuer.asKeystone(), "}", ", refuse_expired: true}", 1))
			Expect(use("t", "x-service-token: service")).Error().To(beDenied(reason.TokenExpired))
		})

		It("are not waived by an unbound service token where bound ones are required", func() {
			request.RequireBound, request.ServiceWaivesBinding = true, true
			Expect(use("t", "x-service-token: service")).Error().To(And(beDenied(reason.InvalidServiceToken), MatchError(ContainSubstring("not bound"))))
		})

		DescribeTable("are held to access rules",
			func(rules, serviceType, method, path string, allowed bool) {
				issuer.always(http.StatusOK, keystoneBody(hour, `, "application_credential": {"access_rules": `+rules+`}`))
				request.ServiceType, request.Method, request.Path = serviceType, method, path
				_, err := use("t")
				Expect(codeOf(err)).To(Equal(map[bool]string{true: "allowed", false: reason.AccessRuleDenied.Name}[allowed]))
			},
			Entry("none", "null", "", "GET", "/", true),
			Entry("an empty list", "[]", "compute", "GET", "/", false),
			Entry("a match", serverRule, "compute", "GET", "/v2.1/p/servers/1/a/b?x=1", true),
			Entry("another method", serverRule, "compute", "PUT", "/v2.1/p/servers/1/a", false),
			Entry("another service", serverRule, "image", "GET", "/v2.1/p/servers/1/a", false),
			Entry("no service type", serverRule, "", "GET", "/v2.1/p/servers/1/a", false),
			Entry("a dot taken for any character", serverRule, "compute", "GET", "/v2x1/p/servers/1/a", false),
			Entry("two segments for one", serverRule, "compute", "GET", "/v2.1/p%2Fq/servers/1/a", false),
		)

		DescribeTable("get 503 from an answer that is none",
			func(status int, body string) {
				issuer.always(status, body)
				Expect(use("t")).Error().To(beDenied(reason.IssuerUnavailable))
				Expect(issuer.calls.Load()).To(BeEquivalentTo(1))
			},
			Entry(nil, http.StatusForbidden, ""), Entry(nil, http.StatusTemporaryRedirect, ""), Entry(nil, http.StatusOK, "{}"), Entry(nil, http.StatusOK, "<html>"),
		)

		It("skip their access rules beside a service token, which is held to its own", func() {
			issuer.answers(func(asked string, _ *http.Request) (int, string) {
				if asked == "service" {
					return http.StatusOK, keystoneBody(hour, "")
				}
				return http.StatusOK, keystoneBody(hour, `, "application_credential": {"access_rules": []}`)
			})
			Expect(use("restricted", "x-service-token: service")).Error().NotTo(HaveOccurred())
			Expect(use("restricted", "x-service-token: restricted")).Error().To(beDenied(reason.InvalidServiceToken))
		})

		It("are still validated for the next try when the proxy gives up", func() {
			abandoned, giveUp := context.WithCancel(context.Background())
			returned := make(chan struct{})
			issuer.answers(func(string, *http.Request) (int, string) {
				giveUp()
				<-returned
				return http.StatusOK, keystoneBody(hour, "")
			})
			_, err := verifier.Inspect(abandoned, "t", nil, dir, now)
			close(returned)
			Expect(err).To(beDenied(reason.IssuerUnavailable))
			Expect(use("t")).Error().NotTo(HaveOccurred())
			Expect(issuer.calls.Load()).To(BeEquivalentTo(1))
		})

		It("share one call among concurrent misses", func() {
			var entered, done sync.WaitGroup
			entered.Add(50)
			issuer.answers(func(string, *http.Request) (int, string) {
				entered.Wait()
				return http.StatusOK, keystoneBody(hour, "")
			})
			for range 50 {
				done.Go(func() {
					defer GinkgoRecover()
					entered.Done()
					Expect(use("t")).Error().NotTo(HaveOccurred())
				})
			}
			done.Wait()
			Expect(issuer.calls.Load()).To(BeEquivalentTo(1))
		})

		It("are not starved by a flood of junk", func() {
			stalled, release := context.WithCancel(context.Background())
			DeferCleanup(release)
			var stall atomic.Bool
			issuer.answers(func(asked string, _ *http.Request) (int, string) {
				if !strings.HasPrefix(asked, "junk") {
					return http.StatusOK, keystoneBody(hour, "")
				}
				if stall.Load() {
					<-stalled.Done()
				}
				return http.StatusNotFound, ""
			})
			Expect(use("known")).Error().NotTo(HaveOccurred())
			now = now.Add(time.Minute)
			for i := range 64 {
				Expect(use(fmt.Sprint("junk", i))).Error().To(beDenied(reason.InvalidToken))
			}

			stall.Store(true)
			issuer.calls.Store(0)
			var turnedAway atomic.Int32
			flooding, flooded, at, flooder := verifier, dir, now, request
			for i := range 500 {
				go func() {
					if _, err := present(flooding, flooded, at, flooder, fmt.Sprint("x-auth-token: junk-", i)); reason.IssuerBusy.Is(err) {
						turnedAway.Add(1)
					}
				}()
			}
			Eventually(turnedAway.Load).Should(BeNumerically(">=", 500-4-64))
			Eventually(issuer.calls.Load).Should(BeEquivalentTo(4))
			Expect(use("known")).Error().NotTo(HaveOccurred(), "the flooder's own good token is renewed")
			request.Certificate = blake
			Expect(use("new")).Error().NotTo(HaveOccurred(), "another caller's new token is validated")
		})
	})

	DescribeTable("by introspection",
		func(members string, code *reason.Code) {
			verifier = verifierOf("tokens:\n  oauth:\n" + issuer.asIntrospector("audiences: [orders]"))
			issuer.always(http.StatusOK, `{"sub": "alex", `+members+`}`)
			caller, err := use("opaque")
			if code == nil {
				Expect(caller, err).To(HaveField("User.Identity.Project.ID", "bank"))
			} else {
				Expect(err).To(beDenied(code))
			}
		},
		Entry(nil, `"active": true, "aud": "orders", "project_id": "bank"`, nil),
		Entry(nil, `"active": false, "aud": "orders"`, reason.InvalidToken),
		Entry(nil, `"active": "true", "aud": "orders"`, reason.IssuerUnavailable),
		Entry(nil, `"active": true`, reason.InvalidToken),
		Entry(nil, `"active": true, "aud": "orders", "iss": "https://other.test"`, reason.InvalidToken),
		Entry(nil, `"active": true, "aud": "orders", "token_type": "refresh_token"`, reason.InvalidToken),
		Entry(nil, `"active": true, "aud": "orders", "cnf": {"jkt": "x"}`, reason.InvalidToken),
		Entry(nil, `"active": true, "aud": "orders", "project_id": ["shop", "bank"]`, reason.InvalidToken),
		Entry(nil, `"active": true, "aud": "orders", "exp": 1`, reason.TokenExpired),
	)

	It("by JWKS follow the issuer's keys, with few fetches", func() {
		verifier = verifierOf(fmt.Sprintf("tokens: {oauth: [{issuer: %q, audiences: [orders], timeout: 1m}]}", issuer.URL))
		newSigner := func() *tokenbind.Signer {
			_, key, _ := ed25519.GenerateKey(nil)
			return devca.Must(tokenbind.NewSigner(key))
		}
		sign := func(signer *tokenbind.Signer) string {
			return devca.Must(signer.Sign(tokenbind.Claims{
				Issuer: issuer.URL, Audience: []string{"orders"}, Subject: "alex", ExpiresAt: hour, Thumbprint: alex.Thumbprints().RFC8705,
			}))
		}
		var fetches atomic.Int32
		publish := func(signers ...*tokenbind.Signer) {
			issuer.answers(func(_ string, r *http.Request) (int, string) {
				if r.URL.Path == "/.well-known/openid-configuration" {
					return http.StatusOK, fmt.Sprintf(`{"issuer": %q, "jwks_uri": "%[1]s/keys"}`, issuer.URL)
				}
				fetches.Add(1)
				return http.StatusOK, string(devca.Must(json.Marshal(tokenbind.Publish(signers...))))
			})
		}
		old, next := newSigner(), newSigner()
		publish(old)
		Expect(use(sign(old))).To(HaveField("User.Identity.Project.ID", "shop"))

		publish(old, next)
		for range 20 {
			Expect(use(sign(newSigner()))).Error().To(beDenied(reason.InvalidToken))
		}
		Expect(fetches.Load()).To(BeEquivalentTo(1))
		now = now.Add(5 * time.Second)
		Expect(use(sign(next))).Error().NotTo(HaveOccurred())

		publish(next)
		now = now.Add(time.Minute)
		Expect(use(sign(old))).Error().To(beDenied(reason.InvalidToken), "a withdrawn key stops a cached token")
		issuer.always(http.StatusServiceUnavailable, "")
		now = now.Add(time.Minute)
		Expect(use(sign(next))).Error().NotTo(HaveOccurred(), "the last keys outlast a short outage")
		now = now.Add(5 * time.Minute)
		Expect(use(sign(next))).Error().To(beDenied(reason.IssuerUnavailable))
	})
})

const serverRule = `[{"service": "compute", "method": "GET", "path": "/v2.1/{project_id}/servers/*/**"}]`

var _ = DescribeTable("a mistake in the configuration is named",
	func(text, message string) {
		Expect(loadIn(GinkgoT().TempDir(), text)).Error().To(MatchError(ContainSubstring(message)))
	},
	Entry(nil, `api: {url: keyway.test}`, "write the address that clients use"),
	Entry(nil, `{listen: {api: ":1"}, api: {url: "https://k"}}`, "needs tls, or proxy_addresses"),
	Entry(nil, `api: {url: "https://k", proxy_addresses: [0.0.0.0/0]}`, "would let anyone claim any certificate"),
	Entry(nil, `api: {url: "https://k", jwks_file: a, signing_key_files: [b]}`, "is for a server that only checks"),
	Entry(nil, `api: {url: "https://k", catalog: [{type: compute}]}`, "needs a type and endpoints"),
	Entry(nil, `tokens: {oauth: [{issuer: "https://i"}]}`, "needs audiences"),
	Entry(nil, `tokens: {oauth: [{issuer: i, audiences: a}]}`, "add jwks_url"),
	Entry(nil, `tokens: {oauth: [{issuer: i, audiences: a, jwks_url: "http://i/keys"}]}`, "must be an https address"),
	Entry(nil, `tokens: {oauth: [{issuer: "https://i", audiences: a, algorithms: HS256}]}`, `"HS256" is not one of`),
	Entry(nil, `tokens: {oauth: [{issuer: a, introspection_url: "https://a", client_id: k}, {issuer: b, introspection_url: "https://b", client_id: k}]}`, "token_prefix"),
	Entry(nil, `certificates: {issuer_attribute: SSL_CLIENT_S_DN_O}`, "a client chooses its other attributes"),
	Entry(nil, `certificates: {crl_files: [a.crl]}`, "crl_files needs ca_files"),
)

var _ = DescribeTable("a likely mistake in the configuration is warned of",
	func(text, message string) {
		Expect(verifierOf(text).Warnings()).To(ConsistOf(ContainSubstring(message)))
	},
	Entry(nil, `tokens: {oauth: [{issuer: a, introspection_url: "https://a", client_id: k}]}`, "has no audiences"),
	Entry(nil, ownSection+`store: {url: "redis://127.0.0.1"}`, "set api.signing_key_files"),
)
