package integration_test

import (
	"fmt"
	"net/http"
	"os/exec"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/format/textfile"
)

// startStarter runs the keyway.yaml and envoy.yaml that init wrote into the Lab's folder app, on free ports.
func startStarter(lab *harness.Lab, options harness.EnvoyOptions) *harness.Envoy {
	GinkgoHelper()
	keyway := lab.NewKeyway("")
	keyway.ConfigFile = lab.Write("app/keyway.yaml", strings.NewReplacer("127.0.0.1:9191", keyway.GRPC, "127.0.0.1:9193", keyway.Admin).Replace(lab.Read("app/keyway.yaml")))
	keyway.Start()
	lab.CA = starterPair(lab, "ca")
	options.Keyway = keyway.GRPC
	return lab.EnvoyIn(lab.Path("app"), lab.Path("app/envoy.yaml"), options)
}

func starterPair(lab *harness.Lab, name string) *devca.KeyPair {
	return &devca.KeyPair{Cert: devca.Must(textfile.Certificates(lab.Path("app/" + name + ".pem")))[0], Key: devca.Must(textfile.PrivateKey(lab.Path("app/" + name + ".key")))}
}

var _ = Describe("an application's own headers", func() {
	const service = `
services:
  - name: wiki
    identity_headers: minimal
    scope: {project_id: shop}
    headers: {X-Remote-User: "{caller.user_name}", Remote-Groups: "{caller.groups}"}
    assertion: {}
    policy: {file: policy.yaml, rego: [wiki.rego]}
    routes:
      - {path: /public, public: true}
      - {path: /public/rego, public: true, decision: data.wiki.edits}
      - {path: /me, authenticate_only: true}
      - {path: /rego, decision: data.wiki.edits}
      - {path: /editors, decision: data.wiki.editors}
      - {path: /shadow, shadow: true, decision: data.wiki.editors}
listen: {grpc: "$grpc", http: "$http", admin: "$admin"}
`
	const policy = `package wiki

edits := {"allowed": true, "headers": {"x-remote-user": "root", "remote_groups": "root"}}

editors if "editors" in input.identity.groups
`
	DescribeTable("cannot be forged on any route", func(httpMode bool) {
		lab := harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("directory.yaml", shopDirectory+"groups: [{id: editors, domain_id: acme, members: [alex]}, {id: 'a,b', domain_id: acme, members: [alex]}]\n")
		lab.Write("wiki.rego", policy)
		keyway := lab.Keyway(shopStore + shopCertificates + service)
		options := harness.EnvoyOptions{Keyway: keyway.GRPC, Edits: []harness.Edit{harness.Patch(harness.Manager, "{common_http_protocol_options: null, early_header_mutation_extensions: null}")}}
		if httpMode {
			options.Keyway, options.Edits = keyway.HTTP, append(options.Edits, inHTTPMode()...)
			options.Edits = append(options.Edits, harness.Patch(harness.Authz, `http_service: {authorization_response: {allowed_upstream_headers: {patterns: [{prefix: x-}, {exact: remote-groups}]}}}`))
		}
		envoy, alex, blake := lab.Envoy(options), lab.User("alex"), lab.User("blake")
		var forged []string
		for _, name := range []string{"X-Remote-User", "x_remote_user", "X.Remote.User", "REMOTE-GROUPS", "Remote_Groups", "X-Keyway-Assertion", "x_keyway_assertion", "X-User-Name", "X-Roles"} {
			forged = append(forged, name+": root")
		}
		for _, path := range []string{"/public", "/public/rego", "/me", "/rego", "/editors", "/shadow"} {
			for name, as := range map[string]*devca.KeyPair{"alex": alex, "blake": blake, "nobody": nil} {
				response := envoy.Do(harness.Request{As: as, Path: path, Headers: forged})
				Expect(fmt.Sprint(response.Upstream.Clone())).NotTo(MatchRegexp(`[\[ ,]root[\], ]`), "%s as %s", path, name)
				switch public := strings.HasPrefix(path, "/public"); {
				case public, as == nil && path == "/shadow":
					Expect(response).To(And(beAllowedWith(), HaveField("Upstream", Not(HaveKey("X-Remote-User")))))
				case as == nil:
					Expect(response).To(beDenied(http.StatusUnauthorized))
				case as == blake && path == "/editors":
					Expect(response).To(beDenied(http.StatusForbidden))
				default:
					Expect(response).To(beAllowedWith("X-Remote-User", name, "X-User-Id", name, "X-Project-Id", "shop"))
					Expect(response.Upstream).To(And(HaveKey("X-Keyway-Assertion"), Not(HaveKey("X-User-Name"))))
				}
			}
		}
		Expect(envoy.Do(harness.Request{As: alex, Path: "/me"})).To(beAllowedWith("Remote-Groups", "a%2Cb,editors"))
	}, Entry("over gRPC", false), Entry("in HTTP mode", true))
})

var _ = Describe("an application described in OpenAPI", func() {
	const document = `
openapi: 3.1.0
servers: [{url: "https://jobs.example.com/v1"}]
paths:
  /health: {get: {security: []}}
  /jobs: {get: {operationId: listAll}}
  /{team}/jobs: {get: {operationId: list}}
  /{team}/jobs/{id}:cancel: {post: {operationId: cancel}}
`
	It("is protected by what init writes", func() {
		lab := harness.New(GinkgoT())
		backend := lab.Backend()
		steps := lab.Output(exec.Command(lab.Binary(), "init", "app", "--openapi", lab.Write("api.yaml", document), "--tenant", "team", "--backend", "localhost:"+harness.Port(backend.Address)))
		Expect(steps).To(ContainSubstring("--cert alex.pem GET /v1/shop/jobs\n"))
		Expect(lab.Run("validate", "-c", "app/keyway.yaml")).To(And(HaveField("Code", 0), HaveField("Stderr", "")))
		envoy, alex := startStarter(lab, harness.EnvoyOptions{Upstream: backend.Address}), starterPair(lab, "alex")
		Eventually(envoy.Do).WithArguments(harness.Request{Path: "/v1/health"}).Should(beAllowedWith())
		Expect(envoy.Do(harness.Request{As: alex, Method: "POST", Path: "/v1/shop/jobs/7:cancel"})).To(beAllowedWith("X-User-Id", "alex", "X-Project-Id", "shop"))
		Expect(envoy.Do(harness.Request{As: alex, Path: "/v1/bank/jobs", Headers: []string{"X-Project-Id: shop"}})).To(beDenied(http.StatusUnauthorized))
		Expect(envoy.Do(harness.Request{As: alex, Path: "/v1/jobs", Headers: []string{"X-Project-Id: shop"}})).To(beDenied(http.StatusForbidden))
		Expect(envoy.Do(harness.Request{As: alex, Method: "DELETE", Path: "/v1/shop/jobs"})).To(beDenied(http.StatusForbidden))
	})

	It("is held against its routes when imported again, and loses no edit", func() {
		lab := harness.New(GinkgoT())
		Expect(lab.Run("routes", "import", lab.Write("api.yaml", document)).Stdout).To(HavePrefix("Wrote 4 routes, 1 of them public."))
		keyway := lab.NewKeyway("services: [{name: jobs, routes_file: routes.yaml, policy: {file: policy.yaml}}]")
		keyway.MustRun("validate")
		edited := lab.Read(lab.Write("policy.yaml", lab.Read("policy.yaml")+"# mine\n"))
		Expect(lab.Run("routes", "import", "api.yaml").Code).To(BeZero())
		lab.Write("api.yaml", strings.Replace(document, "/health", "/ready", 1))
		for _, result := range []harness.Result{lab.Run("routes", "import", "api.yaml"), keyway.Run("routes", "import", "api.yaml")} {
			Expect(result.Code).To(Equal(1))
			Expect(result.Stdout).To(And(ContainSubstring("operation without a route: GET /v1/ready\n"), ContainSubstring("route without an operation: GET /v1/health\n")))
		}
		Expect(lab.Read("policy.yaml")).To(Equal(edited))
	})

	It("costs no other command a JSON Schema validator's start-up", func() {
		lab := harness.New(GinkgoT())
		Expect(lab.Output(exec.Command("go", "version", "-m", lab.Binary()))).To(And(ContainSubstring("kin-openapi"), Not(ContainSubstring("santhosh-tekuri/jsonschema"))))
	})
})

var _ = Describe("assertions", func() {
	const service = "services: [{name: wiki, authenticate_only: true, assertion: {}}]\n"

	It("are signed with a key that is published and rotates, and are no tokens", func() {
		lab := harness.New(GinkgoT())
		writeShop(lab)
		keyway := lab.NewKeyway(shopStore + shopCertificates + service +
			`tokens: {oauth: [{issuer: "https://$admin", audiences: [wiki], jwks_url: "http://$admin/assertion/jwks.json", types: [keyway-assertion+jwt]}]}` + "\n" +
			`assertions: {issuer: "https://$admin"}`)
		keys := keyway.MustRun("assertion", "keys")
		keyway.Start()
		Expect(keyway.Get("/assertion/jwks.json").Body).To(MatchJSON(keys))
		alex := lab.User("alex")
		current := func() string { return keyway.Ask(getOrder(alex)).Upstream.Get("X-Keyway-Assertion") }
		first := current()
		Expect(keyway.Ask(getOrder(alex, "Authorization: Bearer "+first))).To(beDeniedFor(http.StatusUnauthorized, "invalid_token"))

		keyway.MustRun("assertion", "rotate-key")
		header, _, _ := strings.Cut(first, ".")
		Eventually(current).Should(And(HavePrefix("ey"), Not(HavePrefix(header))))
		type keySet struct{ Keys []map[string]string }
		Expect(decodeJSON[keySet](keyway.Get("/assertion/jwks.json").Body).Keys).To(And(HaveLen(2), ContainElement(decodeJSON[keySet](keys).Keys[0])))
	})
})
