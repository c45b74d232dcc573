//go:build openstack

package integration_test

import (
	"fmt"
	"net/http"
	"os/exec"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/devca"
)

var _ = Describe("the tokens of oidc-provider", Label("openstack"), Ordered, ContinueOnFailure, func() {
	var (
		lab      *harness.Lab
		address  string
		provider *harness.Process
		envoy    *harness.Envoy
		alex     *devca.KeyPair
	)
	issue := func(resource string) string {
		GinkgoHelper()
		request := tokenRequest(alex, "alex", "resource", resource, "scope", "orders")
		request.Path = "/token"
		return accessTokenIn(lab.Send(address, request))
	}

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		address, alex = lab.FreeAddress(), lab.User("alex")
		provider = lab.Start("oidc-provider", exec.Command("node", lab.Source("integration/testdata/oidc_provider.mjs"), lab.Tool("node/node_modules"), address))
		writeShop(lab)
		lab.Write("provider.yaml", fmt.Sprintf(`
mappings:
  - id: by-client
    rules:
      - local:  [{user: {id: "{0}", type: local}}]
        remote: [{type: client_id}, {type: scope, any_one_of: [orders]}]
identity_providers: [{issuer: "https://%s", protocols: {oauth2: by-client}}]
`, address))
		envoy = lab.Edge(lab.Keyway(fmt.Sprintf(`
store: {files: [directory.yaml, provider.yaml]}
tokens:
  oauth:
    - issuer: https://%[1]s
      audiences: [orders]
      jwks_url: https://%[1]s/jwks
      introspection_url: https://%[1]s/token/introspection
      client_id: keyway
      client_secret: "throw away+/"
      tls: {ca_file: ca.pem}
      cache_time: 1s
      timeout: 60s
`, address)+shopServices+"    require_bound_tokens: true\n"), harness.Patch(harness.Authz, "grpc_service: {timeout: 60s}"))
		provider.Await("listen", func() bool { return harness.Listening(address) })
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

	It("get 503 while it is down", func() {
		token := issue("urn:orders:opaque")
		provider.Kill()
		Expect(envoy.Traced(bearerOrder(alex, token))).To(beDeniedFor(http.StatusServiceUnavailable, "issuer_unavailable"))
	})
})
