//go:build neighbours

package integration_test

import (
	"fmt"
	"net/http"
	"os/exec"
	"regexp"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

func startListening(lab *harness.Lab, name, address string, command *exec.Cmd) {
	lab.Start(name, command).Await("listen", func() bool { return harness.Listening(address) })
}

var _ = Describe("real applications", Label("neighbours"), func() {
	var lab *harness.Lab
	BeforeEach(func() { lab = harness.New(GinkgoT()) })
	status := func(code int) OmegaMatcher { return HaveField("Status", code) }

	It("gives each of two tenants its Alertmanager, from under 25 lines written by hand", func() {
		addresses := map[string]string{"shop": lab.FreeAddress(), "bank": lab.FreeAddress()}
		for tenant, address := range addresses {
			command := exec.Command(lab.Tool("alertmanager/alertmanager"), "--web.listen-address", address, "--cluster.listen-address=", "--storage.path", lab.Path(tenant),
				"--config.file", lab.Write(tenant+".yaml", "{route: {receiver: none}, receivers: [{name: none}]}"))
			command.Dir = lab.Tool("alertmanager")
			startListening(lab, "alertmanager", address, command)
		}
		lab.Output(exec.Command(lab.Binary(), "init", "app", "--openapi", lab.Tool("openapi/alertmanager.yaml"), "--backend", addresses["shop"]))

		// All that is written by hand: a reader for the shop, and the bank with its member and its Alertmanager.
		const people = `---
projects: [{id: bank, domain_id: acme}]
users: [{id: blake, domain_id: acme}, {id: casey, domain_id: acme}]
assignments:
  - {role: reader, user: blake, project: shop}
  - {role: member, user: casey, project: bank}
`
		const service = `  - name: bank
    hosts: [bank.example.com]
    routes_file: routes.yaml
    policy: {file: policy.yaml}
    scope: {project_id: bank}
`
		const virtualHost = `name: bank
domains: [bank.example.com]
routes: [{match: {prefix: /}, route: {cluster: bank}}]
`
		cluster := `name: bank
load_assignment:
  cluster_name: bank
  endpoints:
    - lb_endpoints:
        - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: ` + harness.Port(addresses["bank"]) + "}}}\n"
		Expect(strings.Count(people+service+virtualHost+cluster, "\n")).To(BeNumerically("<", 25))
		lab.Write("app/directory.yaml", lab.Read("app/directory.yaml")+people)
		lab.Write("app/keyway.yaml", lab.Read("app/keyway.yaml")+service)
		envoy := startStarter(lab, harness.EnvoyOptions{Upstream: addresses["shop"], Edits: []harness.Edit{
			harness.Prepend(harness.Manager+"/route_config", "virtual_hosts", virtualHost), harness.Prepend("static_resources", "clusters", cluster),
		}})

		alex, blake, casey := starterPair(lab, "alex"), lab.User("blake"), lab.User("casey")
		ask := func(as *devca.KeyPair, host, method, path, body string, headers ...string) harness.Response {
			return envoy.Do(harness.Request{As: as, Host: host, Method: method, Path: path, Body: body, Headers: append(headers, "Content-Type: application/json")})
		}
		const shop, bank = "shop.example.com", "bank.example.com"
		silence := fmt.Sprintf(`{"matchers": [{"name": "a", "value": "b", "isRegex": false}], "startsAt": %q, "endsAt": %q, "createdBy": "x", "comment": "x"}`,
			time.Now().Format(time.RFC3339), time.Now().Add(time.Hour).Format(time.RFC3339))
		created := ask(alex, shop, "POST", "/api/v2/silences", silence)
		Expect(created).To(status(http.StatusOK))
		id := decodeJSON[struct{ SilenceID string }](created.Body).SilenceID

		Expect(ask(blake, shop, "GET", "/api/v2/silence/"+id, "")).To(And(status(http.StatusOK), HaveField("Body", ContainSubstring(id))))
		Expect(ask(blake, shop, "DELETE", "/api/v2/silence/"+id, "", "X-Roles: member")).To(beDenied(http.StatusForbidden))
		Expect(ask(casey, shop, "GET", "/api/v2/silences", "", "X-Project-Id: bank")).To(beDenied(http.StatusUnauthorized))
		Expect(ask(alex, bank, "GET", "/api/v2/silences", "", "X-Project-Id: shop")).To(beDenied(http.StatusUnauthorized))
		for _, host := range []string{bank, bank + ":8443", "BANK.example.com"} {
			Expect(ask(casey, host, "GET", "/api/v2/silences", "").Body).To(MatchJSON("[]"), host)
		}
		Expect(ask(nil, shop, "GET", "/api/v2/status", "")).To(beDenied(http.StatusUnauthorized))
		Expect(ask(alex, shop, "POST", "/-/reload", "")).To(beDenied(http.StatusForbidden))
		Expect(ask(alex, shop, "DELETE", "/api/v2/silence/"+id, "")).To(status(http.StatusOK))
	})

	It("logs each caller of two tenants in to Radicale as itself, whatever it claims", func() {
		address := lab.FreeAddress()
		startListening(lab, "radicale", address, exec.Command(lab.Tool("radicale/bin/python"), "-m", "radicale", "--config", lab.Write("radicale.ini",
			fmt.Sprintf("[server]\nhosts = %s\n[auth]\ntype = http_x_remote_user\ndelay = 0\n[storage]\nfilesystem_folder = %s\n", address, lab.Path("calendars")))))
		lab.Write("directory.yaml", strings.Replace(shopDirectory, "assignments:\n", "assignments:\n  - {role: member, user: casey, project: bank}\n", 1))
		lab.Write("policy.yaml", `{read: "role:reader", write: "role:member"}`)
		keyway := lab.Keyway(shopStore + shopCertificates + `
services:
  - name: calendars
    identity_headers: none
    headers: {X-Remote-User: "{caller.user_name}"}
    policy: {file: policy.yaml}
    routes:
      - {method: [GET, PROPFIND, REPORT], path: /*, rule: read}
      - {method: [PUT, DELETE, MKCALENDAR], path: /*, rule: write}
      - {method: PROPFIND, path: /alex/public/*, public: true}
      - {method: PROPFIND, path: /alex/shadow/*, rule: write, shadow: true}
`)
		envoy := lab.Envoy(harness.EnvoyOptions{Keyway: keyway.GRPC, Upstream: address, Edits: []harness.Edit{harness.Patch(harness.Manager, "{common_http_protocol_options: null, early_header_mutation_extensions: null}")}})
		alex, blake, casey := lab.User("alex"), lab.User("blake"), lab.User("casey")
		ask := func(as *devca.KeyPair, project, method, path string) harness.Response {
			return envoy.Do(harness.Request{As: as, Method: method, Path: path, Headers: []string{"X-Project-Id: " + project, "X-Remote-User: alex", "X_Remote_User: alex"}})
		}
		Expect(ask(casey, "bank", "MKCALENDAR", "/casey/work/")).To(status(http.StatusCreated))
		Expect(ask(blake, "shop", "MKCALENDAR", "/blake/work/")).To(beDenied(http.StatusForbidden))
		Expect(ask(blake, "shop", "PROPFIND", "/blake/")).To(status(http.StatusMultiStatus))
		Expect(ask(casey, "shop", "PROPFIND", "/casey/")).To(beDenied(http.StatusUnauthorized))
		for _, calendar := range []string{"/alex/work/", "/alex/public/", "/alex/shadow/"} {
			Expect(ask(alex, "shop", "MKCALENDAR", calendar)).To(status(http.StatusCreated))
			Expect(lab.Output(exec.Command("curl", "-s", "-X", "PROPFIND", "-H", "X-Remote-User: alex", "http://"+address+calendar))).
				To(ContainSubstring("multistatus"), "Radicale itself believes the header")
			for _, response := range []harness.Response{ask(blake, "shop", "PROPFIND", calendar), ask(casey, "bank", "PROPFIND", calendar), ask(nil, "shop", "PROPFIND", calendar)} {
				Expect(response.Status).To(BeElementOf(http.StatusUnauthorized, http.StatusForbidden), calendar)
			}
		}
	})

	It("imports every operation of Kubernetes, and keeps namespaces apart", func() {
		document := lab.Tool("openapi/kubernetes.json")
		result := lab.Run("init", "app", "--openapi", document, "--tenant", "namespace", "--backend", "127.0.0.1:8001")
		Expect(result).To(And(HaveField("Code", 0), HaveField("Stderr", "")))
		operations := len(regexp.MustCompile(`"operationId":`).FindAllString(lab.Read(document), -1))
		Expect(operations).To(BeNumerically(">", 500))
		Expect(strings.Count(lab.Read("app/routes.yaml"), "\n  - {")).To(Equal(operations))
		Expect(lab.Run("routes", "import", document, "-c", "app/keyway.yaml").Code).To(BeZero())
		for path, code := range map[string]int{"/api/v1/namespaces/shop/pods/a": 0, "/api/v1/namespaces/bank/pods/a": 1, "/api/v1/secrets": 1} {
			Expect(lab.Run("explain", "-c", "app/keyway.yaml", "--cert", "app/alex.pem", "-H", "X-Project-Id: shop", "GET", path).Code).To(Equal(code), path)
		}
	})
})

var _ = Describe("the manual's ways to verify an assertion", Label("neighbours"), Ordered, func() {
	const page = "docs/guides/assertions.md"
	var (
		lab              *harness.Lab
		keyway           *harness.Keyway
		good, forAnother string
	)
	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		_, example, _ := strings.Cut(lab.Read(lab.Source(page)), "```yaml\n")
		example, _, _ = strings.Cut(example, "```")
		keyway = lab.Keyway(shopStore + shopCertificates + example + "  - {name: bank, hosts: [bank], authenticate_only: true, assertion: {}}\n")
		lab.Write("jwks.json", keyway.MustRun("assertion", "keys"))
		envoy, alex := lab.Edge(keyway), lab.User("alex")
		good, forAnother = envoy.Do(getOrder(alex)).Upstream.Get("X-Keyway-Assertion"), envoy.Do(harness.Request{As: alex, Host: "bank"}).Upstream.Get("X-Keyway-Assertion")
		Expect(forAnother).NotTo(BeEmpty())
	})
	// holds takes a function that returns the user of an assertion, or "".
	holds := func(user func(string) string) {
		GinkgoHelper()
		Expect(user(good)).To(Equal("alex"))
		Expect(user(forAnother)).To(BeEmpty())
		Expect(user(good[:strings.LastIndex(good, ".")] + forAnother[strings.LastIndex(forAnother, "."):])).To(BeEmpty())
	}

	It("hold in Python", func() {
		code := strings.Replace(codeBlocks(page, "Verifying", "python")[0], "127.0.0.1:9193", keyway.Admin, 1)
		script := lab.Write("verify.py", code+"import sys\nprint(caller(sys.argv[1])['sub'], end='')\n")
		holds(func(text string) string {
			return lab.Exec(exec.Command(lab.Tool("radicale/bin/python"), script, text)).Stdout
		})
	})

	It("hold in Go", func() {
		source := lab.Write("verify.go", `package main
import ("encoding/json"; "fmt"; "os"; "time"; "github.com/go-jose/go-jose/v4"; "github.com/go-jose/go-jose/v4/jwt")
func main() {
	var keys jose.JSONWebKeySet
	text, _ := os.ReadFile("jwks.json")
	json.Unmarshal(text, &keys)
	if claims, err := caller(os.Args[1], keys); err == nil { fmt.Print(claims.Subject) }
}
`+codeBlocks(page, "Verifying", "go")[0])
		lab.Output(exec.Command("go", "-C", lab.Source("."), "build", "-o", lab.Path("verify"), source))
		holds(func(text string) string { return lab.Output(exec.Command(lab.Path("verify"), text)) })
	})

	It("hold in Envoy", func() {
		filter := strings.Replace(codeBlocks(page, "Verifying", "yaml")[0], "jwks.json", lab.Path("jwks.json"), 1)
		envoy := lab.Edge(keyway, harness.WithoutAuthz(), harness.Prepend(harness.Manager, "http_filters", filter))
		holds(func(text string) string {
			return envoy.Do(harness.Request{Headers: []string{"X-Keyway-Assertion: " + text}}).Upstream.Get("X-Asserted-User")
		})
	})
})
