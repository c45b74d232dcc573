//go:build openstack

package integration_test

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

// listOperations prints what Placement's own router serves.
const listOperations = `python -c '
from placement.handler import ROUTE_DECLARATIONS
for path, methods in ROUTE_DECLARATIONS.items():
    for method in methods:
        if path: print(method, path)'`

const placementVersion = "OpenStack-API-Version: placement 1.39"

var _ = Describe("Placement behind Envoy and keyway", Label("openstack"), Ordered, func() {
	var (
		keystone     *harness.Keystone
		lab          *harness.Lab
		keyway       *harness.Keyway
		envoy        *harness.Envoy
		manifest     string
		service, own string // projects
		novaID       string
	)

	BeforeAll(func() {
		keystone, lab = sharedKeystone()
		service, own = keystone.Project("service"), keystone.Project("placement-tenant")
		novaID = keystone.User("nova", service, "service")
		keystone.User("placement-admin", service, "admin")
		keystone.User("placement-reader", own, "reader")
		keystone.User("placement-stranger", service, "member")
		keystone.Grant("admin", "users/"+keystone.User("placement-operator", service), "system")
		keystone.Grant("reader", "users/"+keystone.User("placement-keyway", service), "system")
		lab.WritePair("nova", keystone.Certificate(lab.CA, "nova"))
		lab.Write("clouds.yaml", fmt.Sprintf(
			"clouds: {keyway: {cacert: ca.pem, auth: {auth_url: %q, username: placement-keyway, user_domain_id: default, password: %s, system_scope: all}}}",
			keystone.URL, harness.KeystonePassword))

		keyway = lab.NewKeyway("")
		envoy = lab.Envoy(harness.EnvoyOptions{Keyway: keyway.GRPC, Upstream: lab.Placement().Address})
		manifest = strings.NewReplacer(
			"127.0.0.1:9191", keyway.GRPC, "127.0.0.1:9193", keyway.Admin, ":5000", ":"+harness.Port(keyway.API), ":8443", ":"+harness.Port(envoy.Address),
		).Replace(lab.Read(lab.Source("manifests/openstack/keyway.yaml")))
		keyway.Configure(manifest)
		lab.Output(lab.Shell(codeBlocks("docs/openstack.md", "Put a service behind it", "sh")[0]))
		keyway.Start()
	})

	byCertificate := func(user, scopeHeader, method, path, body string) harness.Response {
		return envoy.Do(harness.Request{
			As: keystone.Certificate(lab.CA, user), Method: method, Path: path, Body: body,
			Headers: []string{scopeHeader, placementVersion, "Content-Type: application/json"},
		})
	}

	It("lets a certificate caller list and create providers as its roles permit, with Keystone stopped", func() {
		keystone.Stop()
		DeferCleanup(keystone.Start)
		created := byCertificate("nova", "X-Project-Id: "+service, "POST", "/resource_providers", `{"name": "compute-1"}`)
		Expect(created.Status).To(Equal(http.StatusOK), created.Body)
		curl := strings.ReplaceAll(codeBlocks("docs/openstack.md", "Put a service behind it", "sh")[1], "8443", harness.Port(envoy.Address))
		Expect(lab.Output(lab.Shell(curl))).To(ContainSubstring("compute-1"))

		Expect(byCertificate("placement-reader", "X-Project-Id: "+own, "POST", "/resource_providers", `{"name": "x"}`)).To(beDenied(http.StatusForbidden))
		Expect(byCertificate("nova", "X-Project-Id: "+own, "GET", "/resource_providers", "")).To(beDenied(http.StatusUnauthorized))
		Expect(envoy.Do(harness.Request{Path: "/resource_providers", Headers: []string{"X-User-Id: a", "X-Project-Id: b", "X-Roles: admin"}})).
			To(beDenied(http.StatusUnauthorized))
	})

	It("serves `openstack resource provider list` with a Keystone token, and with a keyway token", func() {
		placement := keystone.Create("service", `"type": "placement", "name": "placement"`)
		DeferCleanup(keystone.Admin, "DELETE", "services/"+placement, "")
		keystone.Create("endpoint", fmt.Sprintf(`"service_id": %q, "interface": "public", "url": %q`, placement, envoy.URL()))
		api := "https://localhost:" + harness.Port(keyway.API) + "/v3"
		for _, login := range [][]string{
			keystone.OpenRC("nova", "OS_PROJECT_ID="+service),
			{
				"OS_AUTH_TYPE=v3oauth2mtlsclientcredential", "OS_AUTH_URL=" + api, "OS_OAUTH2_ENDPOINT=" + api + "/OS-OAUTH2/token",
				"OS_OAUTH2_CLIENT_ID=" + novaID, "OS_CACERT=ca.pem", "OS_CERT=nova.pem", "OS_KEY=nova.key",
			},
		} {
			listed := lab.OpenStack(login, "resource", "provider", "list")
			Expect(listed.Stdout).To(ContainSubstring("compute-1"), "%v: %s", login, listed.Stderr)
		}
	})

	It("answers every operation for five personas as Placement behind auth_token does", func() {
		stock := lab.StockPlacement(keystone)
		operations := strings.Split(strings.TrimSpace(lab.Output(lab.Shell(listOperations))), "\n")
		Expect(len(operations)).To(BeNumerically(">=", 36))
		allowed := map[string]int{}
		for _, persona := range []struct{ user, scope, header string }{
			{"placement-admin", harness.ProjectScope(service), "X-Project-Id: " + service},
			{"nova", harness.ProjectScope(service), "X-Project-Id: " + service},
			{"placement-reader", harness.ProjectScope(own), "X-Project-Id: " + own},
			{"placement-stranger", harness.ProjectScope(service), "X-Project-Id: " + service},
			{"placement-operator", harness.SystemScope, "OpenStack-System-Scope: all"},
		} {
			token := keystone.Token(persona.user, persona.scope)
			for _, operation := range operations {
				// Placement checks its policy first, so a 400 or 404 for these made-up resources means that it allowed.
				method, path, _ := strings.Cut(regexp.MustCompile(`\{\w+\}`).ReplaceAllString(operation, "11111111-2222-4333-8444-555555555555"), " ")
				request := harness.Request{Method: method, Path: path, Headers: []string{"X-Auth-Token: " + token, placementVersion, "Content-Type: application/json"}}
				if path == "/usages" {
					request.Path += "?project_id=" + own
				}
				if method == http.MethodPost || method == http.MethodPut {
					request.Body = "{}"
				}
				want := stock.Do(request).Status
				Expect(want).To(BeElementOf(200, 400, 403, 404), "%s: %s", persona.user, operation)
				for way, got := range map[string]harness.Response{
					"token":       envoy.Do(request),
					"certificate": byCertificate(persona.user, persona.header, method, request.Path, request.Body),
				} {
					Expect(got.Status).To(Equal(want), "%s by %s: %s: %s", persona.user, way, operation, got.Body)
					if want == http.StatusForbidden {
						Expect(got).To(beDenied(want), "keyway itself should refuse %s: %s", persona.user, operation)
					}
				}
				if want != http.StatusForbidden {
					allowed[persona.user]++
				}
			}
		}
		// Everyone may read the root, only a service may reshape, and a reader sees its project's usages.
		Expect(allowed).To(Equal(map[string]int{
			"placement-admin": len(operations) - 1, "nova": len(operations), "placement-reader": 2, "placement-stranger": 1, "placement-operator": 1,
		}))
	})

	It("leaves Placement's own policy in force", func() {
		lab.Write("lenient.yaml", `"placement:resource_providers:list": "@"`)
		keyway.Configure(strings.Replace(manifest, "# file: /etc/placement/policy.yaml", "file: lenient.yaml", 1))
		Eventually(byCertificate).WithArguments("placement-reader", "X-Project-Id: "+own, "GET", "/resource_providers", "").
			Should(And(HaveField("Status", http.StatusForbidden), HaveField("Body", ContainSubstring("Policy does not allow"))))
	})
})
