//go:build openstack

package integration_test

import (
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("the tokens of oidc-provider", Label("openstack"), Ordered, ContinueOnFailure, func() {
	var (
		lab      *harness.Lab
		address  string
		provider *harness.Process
		keyway   *harness.Keyway
		envoy    *harness.Envoy
		alex     *devca.KeyPair
	)
	issue := func(resource string) string {
		GinkgoHelper()
		request := tokenRequest(alex, "alex", "resource", resource, "scope", "orders")
		request.Path = "/token"
		return accessTokenIn(lab.Send(address, request))
	}

	restartProvider := func(keyFiles ...string) {
		if provider != nil {
			provider.Kill()
		}
		arguments := []string{lab.Source("integration/testdata/oidc_provider.mjs"), lab.Tool("node/node_modules"), address}
		provider = lab.Start("oidc-provider", exec.Command("node", append(arguments, keyFiles...)...))
		provider.Await("listen", func() bool { return harness.Listening(address) })
	}
	configWith := func(fields string) string {
		return fmt.Sprintf(`
store: {files: [directory.yaml, provider.yaml]}
tokens: {oauth: [{issuer: "https://%s", audiences: [orders], timeout: 60s, %s}]}
`, address, strings.ReplaceAll(fields, "$issuer", "https://"+address)) + shopServices + "    require_bound_tokens: true\n"
	}
	asRemote := func() remoteIssuer {
		return remoteIssuer{lab, keyway, envoy, provider, "asked /token/introspection", func() harness.Request { return bearerOrder(alex, issue("urn:orders:opaque")) }}
	}

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		address, alex = lab.FreeAddress(), lab.User("alex")
		for _, name := range []string{"first", "second", "keyway"} {
			lab.WritePair(name, lab.User(name))
		}
		restartProvider("first.key")
		writeShop(lab)
		lab.Write("provider.yaml", fmt.Sprintf(`
mappings:
  - id: by-client
    rules:
      - local:  [{user: {id: "{0}", type: local}}]
        remote: [{type: client_id}, {type: scope, any_one_of: [orders]}]
identity_providers: [{issuer: "https://%s", protocols: {oauth2: by-client}}]
`, address))
		keyway = lab.Keyway(configWith(`jwks_url: "$issuer/jwks", introspection_url: "$issuer/token/introspection",
  client_id: keyway, client_secret: "throw away+/", tls: {ca_file: ca.pem}, cache_time: 1s`))
		envoy = lab.Edge(keyway, harness.Patch(harness.Authz, "grpc_service: {timeout: 60s}"))
	})

	DescribeTable("pass with their certificate and with no other",
		func(format, shape string) {
			token := issue("urn:orders:" + format)
			Expect(token).To(MatchRegexp(shape))
			Expect(envoy.Do(bearerOrder(alex, token))).To(beAllowedWith("X-User-Id", "alex", "X-Project-Id", "shop", "X-Roles", "member,reader"))
			Expect(envoy.Traced(bearerOrder(lab.User("alex"), token))).To(beRefusedAsStolen())
			Expect(envoy.Traced(bearerOrder(nil, token))).To(beRefusedAsStolen())
			Expect(envoy.Traced(bearerOrder(alex, issue("urn:billing:"+format)))).To(beDeniedFor(http.StatusUnauthorized, "invalid_token"))
		},
		Entry("as JWTs", "jwt", `^ey.*\..*\.`), Entry("when opaque", "opaque", `^[^.]+$`),
	)

	It("are refused once revoked there", func() {
		token := issue("urn:orders:opaque")
		Expect(envoy.Do(bearerOrder(alex, token))).To(beAllowedWith())
		Expect(lab.Send(address, postForm(alex, "/token/revocation", "client_id", "alex", "token", token)).Status).To(Equal(http.StatusOK))
		Eventually(envoy.Traced).WithArguments(bearerOrder(alex, token)).Should(beDeniedFor(http.StatusUnauthorized, "invalid_token"))
	})

	It("are introspected by a keyway that has a client certificate in place of a secret", func() {
		const login = `introspection_url: "$issuer/token/introspection", client_id: keyway-mtls, tls: {ca_file: ca.pem, cert_file: %[1]s.pem, key_file: %[1]s.key}`
		request := bearerOrder(alex, issue("urn:orders:opaque"))
		Expect(lab.Keyway(configWith(fmt.Sprintf(login, "keyway")) + "state_dir: mtls\n").Ask(request)).To(beAllowedWith("X-User-Id", "alex"))
		Expect(lab.Keyway(configWith(fmt.Sprintf(login, "first")) + "state_dir: stranger\n").Ask(request)).To(beDeniedFor(http.StatusServiceUnavailable, "issuer_unavailable"))
	})

	itSparesTheIssuer(asRemote)

	It("are all asked about again after its settings change, and the rush is not taken for a flood", func() {
		issuer := asRemote()
		requests := make([]harness.Request, 150) // More than one caller may have pending and waiting.
		for i := range requests {
			requests[i] = issuer.goodRequest()
			Expect(keyway.Ask(requests[i])).To(beAllowedWith())
		}
		keyway.Configure(strings.Replace(lab.Read(keyway.ConfigFile), "timeout: 60s", "timeout: 61s", 1))
		Eventually(keyway.Log).Should(ContainSubstring("msg=reloaded of=configuration"))
		before := issuer.calls()
		Expect(issuer.allAtOnce(requests)).To(HaveEach(beAllowedWith()))
		Expect(issuer.calls()).To(Equal(before + len(requests)))
	})

	It("follow a rotation of its keys, which are found by discovery and fetched seldom", func() {
		remembering := lab.Keyway(configWith("tls: {ca_file: ca.pem}, cache_time: 1h") + "state_dir: discovery\n")
		old := bearerOrder(alex, issue("urn:orders:jwt"))
		Expect(remembering.Ask(old)).To(beAllowedWith())

		restartProvider("second.key", "first.key")
		rotated := bearerOrder(alex, issue("urn:orders:jwt"))
		Eventually(remembering.Ask).WithArguments(rotated).Should(beAllowedWith(), "an unknown key id fetches the keys")
		Expect(strings.Count(provider.Log(), "asked /jwks")).To(Equal(1))
		Expect(envoy.Do(old)).To(beAllowedWith())

		restartProvider("second.key")
		Eventually(envoy.Traced).WithArguments(old).Should(beDeniedFor(http.StatusUnauthorized, "invalid_token"))
		before, began := strings.Count(provider.Log(), "asked /jwks"), time.Now()
		for range 200 {
			Expect(keyway.Ask(old)).To(beDeniedFor(http.StatusUnauthorized, "invalid_token"))
		}
		Expect(strings.Count(provider.Log(), "asked /jwks") - before).To(BeNumerically("<=", 1+time.Since(began)/(5*time.Second)))
		Expect(envoy.Do(rotated)).To(beAllowedWith())
	})

	It("get 503 while it is down", func() {
		token := issue("urn:orders:opaque")
		provider.Kill()
		Expect(envoy.Traced(bearerOrder(alex, token))).To(beDeniedFor(http.StatusServiceUnavailable, "issuer_unavailable"))
	})
})
