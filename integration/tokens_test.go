package integration_test

import (
	"context"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("keyway's own tokens", func() {
	Describe("through Envoy", Ordered, ContinueOnFailure, func() {
		const services = shopServices + `
      - {method: GET, path: /certificates-only, authenticate_only: true, authentication: [certificate]}
      - {method: GET, path: /tokens-only, authenticate_only: true, authentication: [keyway_token], require_bound_tokens: true}
  - {name: forwarded, hosts: [forwarded.test], authenticate_only: true, service_token_waives_binding: true}
`
		var (
			lab               *harness.Lab
			keyway            *harness.Keyway
			envoy             *harness.Envoy
			alex, blake, nova *devca.KeyPair
			token             string
		)
		issue := func(as *devca.KeyPair, clientID string, more ...string) string {
			GinkgoHelper()
			return accessTokenIn(lab.Send(keyway.API, tokenRequest(as, clientID, more...)))
		}

		BeforeAll(func() {
			lab = harness.New(GinkgoT())
			writeShop(lab)
			keyway = lab.Keyway(shopStore + shopCertificates + apiSection + "telemetry: {decision_log: {file: decisions.log}}\n" + services)
			keyway.MustRun("directory", "apply", lab.Write("nova.yaml", `
users: [{id: nova, name: nova, domain_id: acme, default_project_id: bank}]
roles: [{id: service, name: service}]
assignments: [{role: service, user: nova, project: bank}]`))
			envoy = lab.Edge(keyway)
			alex, blake, nova = lab.User("alex"), lab.User("blake"), lab.User("nova")
			Eventually(func() int { return lab.Send(keyway.API, tokenRequest(nova, "nova")).Status }).Should(Equal(http.StatusOK))
			token = issue(alex, "alex")
		})

		It("serves x/oauth2's clientcredentials", func() {
			mutualTLS := &http.Client{Transport: &http.Transport{TLSClientConfig: lab.TLS(alex), DisableKeepAlives: true}}
			settings := clientcredentials.Config{ClientID: "alex", TokenURL: "https://" + keyway.API + tokenEndpoint}
			response, err := settings.Client(context.WithValue(context.Background(), oauth2.HTTPClient, mutualTLS)).Get(envoy.URL() + "/v1/shop/orders/7")
			Expect(err).NotTo(HaveOccurred())
			Expect(response).To(And(HaveHTTPStatus(http.StatusOK), HaveHTTPBody(ContainSubstring("member,reader"))))
		})

		DescribeTable("passes with its certificate and with no other",
			func(header string) {
				request := harness.Request{As: alex, Path: "/v1/shop/orders/7", Headers: []string{header + token}}
				Expect(envoy.Do(request)).To(beAllowedWith("X-User-Id", "alex", "X-Project-Id", "shop", "X-Roles", "member,reader"))
				for _, thief := range []*devca.KeyPair{blake, lab.User("alex"), nil} {
					request.As = thief
					Expect(envoy.Traced(request)).To(beRefusedAsStolen())
				}
			},
			Entry("as a bearer token", "Authorization: bearer "), Entry("in X-Auth-Token", "X-Auth-Token: "),
		)

		It("is bound by Hash alone", func() {
			sidecar := lab.Edge(keyway, xfccFields("null"))
			Expect(sidecar.Do(bearerOrder(alex, token))).To(beAllowedWith("X-User-Id", "alex"))
			Expect(sidecar.Traced(bearerOrder(blake, token))).To(beRefusedAsStolen())
		})

		It("is refused at an Istio waypoint, which sends no Hash (istio#56379)", func() {
			waypoint := bearerOrder(nil, token, "X-Forwarded-Client-Cert: By=spiffe://cluster.local/w;URI=spiffe://cluster.local/ns/a/sa/b")
			Expect(keyway.Ask(waypoint)).To(beDeniedFor(http.StatusUnauthorized, "token_binding_unverifiable"))
		})

		It("beats the certificate, with no fallback and no wider scope", func() {
			Expect(envoy.Traced(getOrder(alex, "X-Auth-Token: junk"))).To(beDeniedFor(http.StatusUnauthorized, "unknown_token_issuer"))
			Expect(envoy.Do(bearerOrder(alex, token, "X-Project-Id: bank"))).To(beAllowedWith("X-Project-Id", "shop"))
		})

		It("may come twice, but not with another", func() {
			Expect(envoy.Do(bearerOrder(alex, token, "X-Auth-Token: "+token))).To(beAllowedWith())
			Expect(envoy.Traced(bearerOrder(alex, token, "X-Auth-Token: "+issue(alex, "alex")))).To(beDeniedFor(http.StatusBadRequest, "ambiguous_token"))
		})

		It("is left alone, or required, as the route says", func() {
			Expect(envoy.Do(harness.Request{As: blake, Path: "/certificates-only", Headers: []string{"Authorization: Bearer the-application's"}})).
				To(beAllowedWith("X-User-Id", "blake", "Authorization", "Bearer the-application's"))
			refused := envoy.Traced(harness.Request{As: alex, Path: "/tokens-only"})
			Expect(refused).To(beDeniedFor(http.StatusUnauthorized, "no_credentials"))
			Expect(refused.Header.Get("WWW-Authenticate")).To(Equal(`Keystone uri="https://` + keyway.API + `/v3", Bearer realm="keyway"`))
		})

		It("may be forwarded by a service only where that is turned on", func() {
			forwarded := bearerOrder(nova, token, "X-Service-Token: "+issue(nova, "nova"))
			Expect(envoy.Traced(forwarded)).To(beRefusedAsStolen())
			forwarded.Host = "forwarded.test"
			Expect(envoy.Do(forwarded)).To(beAllowedWith("X-User-Id", "alex", "X-Service-User-Id", "nova", "X-Service-Roles", "service"))
			forwarded.As = blake
			Expect(envoy.Traced(forwarded)).To(beDeniedFor(http.StatusUnauthorized, "invalid_service_token"))
		})

		It("is refused, though a service forwards it, once its certificate's serial is blocked", func() {
			stolen := lab.User("alex")
			forwarded := bearerOrder(nova, issue(stolen, "alex"), "X-Service-Token: "+issue(nova, "nova"))
			forwarded.Host = "forwarded.test"
			Expect(envoy.Do(forwarded)).To(beAllowedWith("X-User-Id", "alex"))
			keyway.MustRun("block", "add", "--issuer", "CN=Acme CA,O=acme", "--serial", "0x"+stolen.Cert.SerialNumber.Text(16))
			Eventually(envoy.Traced).WithArguments(forwarded).Should(HaveField("Reason", "blocked"))
		})

		It("is explained", func() {
			stolen := keyway.Run("explain", "--cert", lab.WritePair("blake", blake), "-H", "X-Auth-Token: "+token, "GET", "/v1/shop/orders/7")
			Expect(stolen).To(And(HaveField("Code", 1), HaveField("Stdout", ContainSubstring("but came with that of CN=blake,O=acme"))))
			Expect(keyway.MustRun("explain", "--cert", lab.WritePair("alex", alex), "-H", "X-Auth-Token: "+token, "GET", "/v1/shop/orders/7")).
				To(ContainSubstring("a valid keyway token from https://" + keyway.API))
		})

		It("loses a role that is taken away", func() {
			grant := []string{"--role", "member", "--user", "casey", "--project", "shop"}
			keyway.MustRun(append([]string{"directory", "grant"}, grant...)...)
			casey := lab.User("casey")
			Eventually(func() int { return envoy.Do(getOrder(casey)).Status }).Should(Equal(http.StatusOK))
			request := bearerOrder(casey, issue(casey, "casey", "scope", "project:shop"))
			Expect(envoy.Do(request)).To(beAllowedWith("X-User-Id", "casey"))
			keyway.MustRun(append([]string{"directory", "revoke"}, grant...)...)
			Eventually(envoy.Traced).WithArguments(request).Should(beDeniedFor(http.StatusUnauthorized, "no_roles"))
		})

		It("outlives a rotation of the key and a restart, and so does a revocation", func() {
			Expect(os.Stat(lab.Path("state/token-keys/1.pem"))).To(HaveField("Mode()", os.FileMode(0o600)))
			revoked := issue(alex, "alex")
			Expect(keyway.MustRun("token", "revoke", lab.Write("token.txt", revoked+"\r\n"))).To(HavePrefix("revoked the token "))
			Expect(keyway.Run("token", "revoke", "no-such-file")).To(And(HaveField("Code", 1), HaveField("Stderr", ContainSubstring("nothing was revoked"))))

			keyway.MustRun("token", "rotate-key")
			header, _, _ := strings.Cut(token, ".")
			Eventually(func() string { return issue(alex, "alex") }).ShouldNot(HavePrefix(header))
			Expect(keyway.Log()).NotTo(ContainSubstring(strings.Split(token, ".")[2]))
			keyway.Stop()
			keyway.Start()
			Expect(keyway.Ask(bearerOrder(alex, token))).To(HaveField("Status", http.StatusOK))
			Expect(keyway.Ask(bearerOrder(alex, revoked))).To(beDeniedFor(http.StatusUnauthorized, "token_revoked"))
		})

		It("appears in no log", func() {
			Expect(lab.Read("decisions.log")).To(And(ContainSubstring("token_binding_mismatch"), Not(ContainSubstring(strings.Split(token, ".")[2]))))
		})
	})

	Describe("on two servers and Redis", Ordered, ContinueOnFailure, func() {
		var (
			lab           *harness.Lab
			redis         *harness.Redis
			first, second *harness.Keyway
			envoy         *harness.Envoy
			alex          *devca.KeyPair
		)
		issue := func() string { return accessTokenIn(lab.Send(first.API, tokenRequest(alex, "alex"))) }

		BeforeAll(func() {
			lab = harness.New(GinkgoT())
			writeShop(lab)
			redis, alex = lab.Redis(), lab.User("alex")
			lab.WritePair("signing", lab.Issue(devca.Spec{}))
			config := redisStore(redis, "files: [directory.yaml]") + shopCertificates +
				strings.Replace(apiSection, "https://$api", "https://keyway.test", 1) + "  signing_key_files: [signing.key]\n" + shopServices
			first, second = lab.Keyway(config), lab.Keyway(config)
			envoy = lab.Edge(second)
		})

		It("is refused by the second within a second of being revoked on the first", func() {
			token := issue()
			Expect(envoy.Do(bearerOrder(alex, token))).To(beAllowedWith("X-User-Id", "alex"))
			Expect(lab.Send(first.API, subjectRequest(alex, http.MethodDelete, token, "X-Auth-Token: "+token)).Status).To(Equal(http.StatusNoContent))
			// Only a request sent after the deadline counts against it, so a slow client cannot fail this.
			deadline := time.Now().Add(time.Second)
			Eventually(func() bool {
				return time.Now().After(deadline) || envoy.Do(bearerOrder(alex, token)).Status != http.StatusOK
			}).Should(BeTrue())
			Expect(envoy.Traced(bearerOrder(alex, token))).To(beDeniedFor(http.StatusUnauthorized, "token_revoked"))
			Expect(filepath.Glob(lab.Path("state/token-keys/*"))).To(BeEmpty())
		})

		It("is accepted by a server that has only the public keys, which follows their file", func() {
			lab.Write("jwks.json", lab.Send(first.API, harness.Request{Path: "/.well-known/jwks.json"}).Body)
			checker := lab.Keyway(redisStore(redis, "") + shopCertificates + `api: {url: "https://keyway.test", jwks_file: jwks.json}` + shopServices)
			request := bearerOrder(alex, issue())
			Expect(checker.Ask(request)).To(beAllowedWith("X-User-Id", "alex"))
			lab.Write("jwks.json", `{"keys": []}`)
			Eventually(checker.Ask).WithArguments(request).Should(beDeniedFor(http.StatusUnauthorized, "invalid_token"))
			lab.Write("jwks.json", lab.Read("signing.pem"))
			Expect(checker.Run("validate")).To(HaveField("Stderr", ContainSubstring("save /.well-known/jwks.json")))
		})

		It("is not revived by a wipe of the store", func() {
			old := issue()
			Expect(redis.Client.FlushAll(context.Background()).Err()).To(Succeed())
			Eventually(second.Ask).WithArguments(bearerOrder(alex, old)).Should(beDeniedFor(http.StatusUnauthorized, "token_revoked"))
			Eventually(func(g Gomega) {
				response := lab.Send(first.API, tokenRequest(alex, "alex"))
				g.Expect(response.Status).To(Equal(http.StatusOK))
				g.Expect(envoy.Do(bearerOrder(alex, accessTokenIn(response)))).To(beAllowedWith("X-User-Id", "alex"))
			}).Should(Succeed())
			Expect(second.Ask(bearerOrder(alex, old))).To(beDeniedFor(http.StatusUnauthorized, "token_revoked"))
		})
	})
})
