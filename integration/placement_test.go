//go:build openstack

package integration_test

import (
	"fmt"
	"net/http"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// listOperations prints what Placement's own router serves.
const listOperations = `python -c '
from placement.handler import ROUTE_DECLARATIONS
for path, methods in ROUTE_DECLARATIONS.items():
    for method in methods:
        if path: print(method, path)'`

const placementVersion = "OpenStack-API-Version: placement 1.39"

// placementTour has each of Placement's operations once. It makes the resources
// that it reads, and deletes them again, so every step can succeed every time.
var placementTour = []struct{ operation, query, body string }{
	{operation: "GET /"},
	{operation: "POST /resource_classes", body: `{"name": "{name}"}`},
	{operation: "PUT /resource_classes/{name}"},
	{operation: "GET /resource_classes/{name}"},
	{operation: "GET /resource_classes"},
	{operation: "PUT /traits/{name}"},
	{operation: "GET /traits/{name}"},
	{operation: "GET /traits", query: "?name=in:{name}"},

	{operation: "POST /resource_providers", body: `{"name": "rack", "uuid": "{uuid}"}`},
	{operation: "PUT /resource_providers/{uuid}", body: `{"name": "rack-1"}`},
	{operation: "GET /resource_providers/{uuid}"},
	{operation: "GET /resource_providers", query: "?name=rack-1"},
	{operation: "PUT /resource_providers/{uuid}/inventories", body: `{"resource_provider_generation": 0, "inventories": {"VCPU": {"total": 8}}}`},
	{operation: "POST /resource_providers/{uuid}/inventories", body: `{"resource_class": "{resource_class}", "total": 100}`},
	{operation: "PUT /resource_providers/{uuid}/inventories/{resource_class}", body: `{"resource_provider_generation": 2, "total": 200}`},
	{operation: "GET /resource_providers/{uuid}/inventories/{resource_class}"},
	{operation: "GET /resource_providers/{uuid}/inventories"},
	{operation: "PUT /resource_providers/{uuid}/aggregates", body: `{"resource_provider_generation": 3, "aggregates": ["{uuid}"]}`},
	{operation: "GET /resource_providers/{uuid}/aggregates"},
	{operation: "PUT /resource_providers/{uuid}/traits", body: `{"resource_provider_generation": 4, "traits": ["{name}"]}`},
	{operation: "GET /resource_providers/{uuid}/traits"},

	{operation: "GET /allocation_candidates", query: "?resources=VCPU:1"},
	{operation: "PUT /allocations/{consumer_uuid}", body: `{"consumer_generation": null, ` + oneCPU + `}`},
	{operation: "POST /allocations", body: `{"{consumer_uuid}": {"consumer_generation": 1, ` + oneCPU + `}}`},
	{operation: "POST /reshaper", body: `{"allocations": {}, "inventories": {"{uuid}": {"resource_provider_generation": 7,
		"inventories": {"VCPU": {"total": 16}, "{resource_class}": {"total": 200}}}}}`},
	{operation: "GET /allocations/{consumer_uuid}"},
	{operation: "GET /resource_providers/{uuid}/allocations"},
	{operation: "GET /resource_providers/{uuid}/usages"},
	{operation: "GET /usages", query: "?project_id={project_id}"},

	{operation: "DELETE /allocations/{consumer_uuid}"},
	{operation: "DELETE /resource_providers/{uuid}/traits"},
	{operation: "DELETE /resource_providers/{uuid}/inventories/{resource_class}"},
	{operation: "DELETE /resource_providers/{uuid}/inventories"},
	{operation: "DELETE /resource_providers/{uuid}"},
	{operation: "DELETE /traits/{name}"},
	{operation: "DELETE /resource_classes/{name}"},
}

const oneCPU = `"allocations": {"{uuid}": {"resources": {"VCPU": 1}}}, "project_id": "{project_id}", "user_id": "tenant", "consumer_type": "INSTANCE"`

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
		lab.Output(lab.Shell(codeBlocks("docs/openstack/migrating.md", "Put a service behind it", "sh")[0]))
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
		curl := strings.ReplaceAll(codeBlocks("docs/openstack/migrating.md", "Put a service behind it", "sh")[1], "8443", harness.Port(envoy.Address))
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
		var operations []string
		for _, step := range placementTour {
			operations = append(operations, step.operation)
		}
		Expect(operations).To(ConsistOf(strings.Split(strings.TrimSpace(lab.Output(lab.Shell(listOperations))), "\n")))

		fill := strings.NewReplacer("{uuid}", "11111111-2222-4333-8444-555555555555", "{consumer_uuid}", "66666666-7777-4888-8999-000000000000",
			"{name}", "CUSTOM_TOUR", "{resource_class}", "DISK_GB", "{project_id}", own).Replace
		asNova := "X-Auth-Token: " + keystone.Token("nova", harness.ProjectScope(service))
		// tour returns a caller's answers. Where it may not write, nova does, so that the next step has its resources.
		tour := func(send func(harness.Request) harness.Response, certificate *devca.KeyPair, header string) (answers []harness.Response) {
			for _, step := range placementTour {
				method, path, _ := strings.Cut(fill(step.operation+step.query), " ")
				request := harness.Request{
					As: certificate, Method: method, Path: path, Body: fill(step.body), Headers: []string{header, placementVersion, "Content-Type: application/json"},
				}
				answer := send(request)
				answers = append(answers, answer)
				if answer.Status == http.StatusForbidden && method != http.MethodGet {
					request.As, request.Headers[0] = nil, asNova
					answer = send(request)
					Expect(answer.Status).To(BeElementOf(200, 201, 204), "nova: %s: %s", step.operation, answer.Body)
				}
			}
			return answers
		}

		stock := lab.StockPlacement(keystone)
		allowed := map[string]int{}
		for _, persona := range []struct{ user, scope, header string }{
			{"placement-admin", harness.ProjectScope(service), "X-Project-Id: " + service},
			{"nova", harness.ProjectScope(service), "X-Project-Id: " + service},
			{"placement-reader", harness.ProjectScope(own), "X-Project-Id: " + own},
			{"placement-stranger", harness.ProjectScope(service), "X-Project-Id: " + service},
			{"placement-operator", harness.SystemScope, "OpenStack-System-Scope: all"},
		} {
			token := "X-Auth-Token: " + keystone.Token(persona.user, persona.scope)
			ways := map[string][]harness.Response{
				"token":       tour(envoy.Do, nil, token),
				"certificate": tour(envoy.Do, keystone.Certificate(lab.CA, persona.user), persona.header),
			}
			for i, want := range tour(stock.Do, nil, token) {
				Expect(want.Status).To(BeElementOf(200, 201, 204, 403), "%s: %s: %s", persona.user, operations[i], want.Body)
				same := beDenied(http.StatusForbidden) // By keyway itself.
				if want.Status != http.StatusForbidden {
					allowed[persona.user]++
					same = And(HaveField("Status", want.Status), HaveField("Body", Or(Equal(want.Body), MatchJSON(want.Body))))
				}
				for way, answers := range ways {
					Expect(answers[i]).To(same, "%s by %s: %s", persona.user, way, operations[i])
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
