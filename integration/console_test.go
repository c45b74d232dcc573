package integration_test

import (
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

const consoleConfig = `
listen: {grpc: "$grpc", admin: "$admin", api: "$api"}
api:
  url: https://$api/auth
  tls: {cert_file: server.pem, key_file: server.key, client_ca_file: ca.pem}
  console: true
store: {files: [directory.yaml]}
certificates: {trusted_issuers: ["CN=Acme CA,O=acme"]}
services:
  - name: orders
    hosts: [localhost]
    policy: {file: policy.yaml}
    routes:
      - {method: GET, path: /healthz, public: true}
      - {method: GET, path: "/v1/{project_id}/orders/{id}", scope: {project_id: "{project_id}"}, rule: "orders:get"}
      - {method: POST, path: "/v1/{project_id}/orders", scope: {project_id: "{project_id}"}, rule: "orders:create"}
      - {method: DELETE, path: "/v1/{project_id}/orders/{id}", scope: {project_id: "{project_id}"}, rule: "orders:delete"}
      - {method: POST, path: "/v1/{project_id}/refunds", scope: {project_id: "{project_id}"}, rule: "orders:refund"}
  - name: reports
    hosts: [reports.example.com]
    policy: {file: policy.yaml}
    routes:
      - {method: GET, path: "/v1/{project_id}/sales", scope: {project_id: "{project_id}"}, rule: "orders:get"}
`

const consolePolicy = `
"in_project": "project_id:%(project_id)s"
"orders:get": "role:reader and rule:in_project"
"orders:create": "role:member and rule:in_project"
"orders:delete": "role:admin and rule:in_project"
"orders:refund": "(role:admin or role:billing) and rule:in_project"
`

const consoleDirectory = `
domains: [{id: acme, name: acme}]
projects: [{id: shop, name: shop, domain_id: acme}, {id: bank, name: bank, domain_id: acme}]
users:
  - {id: alex, name: alex, domain_id: acme, email: alex@example.com, default_project_id: shop}
  - {id: blake, name: blake, domain_id: acme, email: blake@example.com}
  - {id: casey, name: casey, domain_id: acme}
  - {id: auditor, name: auditor, domain_id: acme}
groups: [{id: support, name: support, domain_id: acme, members: [blake]}]
roles:
  - {id: reader, name: reader}
  - {id: member, name: member, implies: [reader]}
  - {id: admin, name: admin, implies: [member]}
  - {id: billing, name: billing, implies: [reader]}
assignments:
  - {role: member, user: alex, project: shop}
  - {role: member, group: support, domain: acme, inherited: true}
  - {role: reader, user: auditor, system: all}
identity_providers: [{issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}}]
mappings:
  - id: by-name
    rules:
      - local: [{user: {name: "{0}", domain: {name: "{1}"}, type: local}}]
        remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O}]
`

func consoleServer(lab *harness.Lab) *harness.Keyway {
	lab.Write("policy.yaml", consolePolicy)
	lab.Write("directory.yaml", consoleDirectory)
	return lab.NewKeyway(consoleConfig)
}

// firstIn returns the first group of a pattern in a page, as text.
func firstIn(page, pattern string) string {
	GinkgoHelper()
	Expect(page).To(MatchRegexp(pattern))
	return html.UnescapeString(regexp.MustCompile(pattern).FindStringSubmatch(page)[1])
}

var _ = Describe("the console of a server", Ordered, ContinueOnFailure, func() {
	var lab *harness.Lab
	var keyway *harness.Keyway
	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		keyway = consoleServer(lab)
		keyway.Start()
	})
	visit := func(as *devca.KeyPair, path string, headers ...string) harness.Response {
		return lab.Send(keyway.API, harness.Request{As: as, Path: path, Headers: headers})
	}
	page := func(name string) string {
		GinkgoHelper()
		answer := visit(lab.User("auditor"), "/console/"+name)
		Expect(answer.Status).To(Equal(http.StatusOK), answer.Body)
		return answer.Body
	}
	latestDenial := func() string { return page(firstIn(page("denials"), `href="(explain\?denial=\w+)"`)) }

	It("admits a system reader, with or without the path of api.url, under a strict policy", func() {
		for _, path := range []string{"/console/", "/auth/console/"} {
			answer := visit(lab.User("auditor"), path, "X-Project-Id: shop")
			Expect(answer.Status).To(Equal(http.StatusOK))
			Expect(answer.Header.Get("Content-Security-Policy")).To(And(HavePrefix("default-src 'none'"), Not(ContainSubstring("unsafe"))))
		}
		Expect(visit(lab.User("auditor"), "/console").Header.Get("Location")).To(Equal("./console/"))
	})

	It("refuses everyone else, and tells only the log why", func() {
		keyway.MustRun("directory", "grant", "--role", "admin", "--user", "casey", "--project", "bank")
		for _, as := range []*devca.KeyPair{nil, lab.User("casey"), lab.User("nobody")} {
			answer := visit(as, "/console/directory", "X-Project-Id: bank", "X-Forwarded-Client-Cert: "+harness.XFCC(lab.User("auditor")))
			Expect(answer.Status).To(BeElementOf(http.StatusUnauthorized, http.StatusForbidden))
			Expect(answer.Body).NotTo(ContainSubstring("casey"))
		}
		Expect(keyway.Log()).To(ContainSubstring("unknown_user"))

		keyway.MustRun("directory", "apply", lab.Write("other.yaml", "roles: [{id: other, name: other}]\nassignments: [{role: other, user: casey, system: all}]"))
		Eventually(func() int { return visit(lab.User("casey"), "/console/").Status }).Should(Equal(http.StatusForbidden))
	})

	It("changes nothing", func() {
		Expect(lab.Send(keyway.API, harness.Request{As: lab.User("auditor"), Method: "DELETE", Path: "/console/user?id=alex"}).Status).To(Equal(http.StatusMethodNotAllowed))
	})

	It("keeps no token, query or body of a denial", func() {
		keyway.Ask(harness.Request{As: lab.User("alex"), Method: "POST", Path: "/v1/shop/orders?key=hunter2", Body: "hunter2", Headers: []string{"Authorization: Bearer hunter2"}})
		Expect(page("denials") + latestDenial()).To(And(ContainSubstring("/v1/shop/orders"), ContainSubstring("tokens are not kept"), Not(ContainSubstring("hunter2"))))
	})

	It("shows a command that mends a denial, whatever the user's id", func() {
		const odd = `-o'dd $(false) "x";*`
		keyway.MustRun("directory", "user", "add", "odd", "--id", odd)
		request := harness.Request{As: lab.User("odd"), Method: "POST", Path: "/v1/shop/orders"}
		Eventually(func() harness.Response { return keyway.Ask(request) }).Should(beDeniedFor(http.StatusUnauthorized, "no_roles"))
		line := firstIn(latestDenial(), `<pre><code>(.*?)</code>`)
		Expect(line).To(ContainSubstring("--role member"))

		shell := exec.Command("sh", "-c", `keyway() { "$KEYWAY" "$@"; }; `+line)
		shell.Env = append(os.Environ(), "KEYWAY="+lab.Binary())
		lab.Output(shell)
		Eventually(func() int { return keyway.Ask(request).Status }).Should(Equal(http.StatusOK))
		Expect(latestDenial()).To(And(ContainSubstring("Denied with 401"), ContainSubstring("comes out differently now")))
	})

	It("takes a body that starts with @ as text, not as a file", func() {
		Expect(page("explain?user=alex&service=orders&method=POST&target=/v1/shop/orders&body=@no-such-file")).To(ContainSubstring("Allowed"))
	})

	It("pages the holders of a role, each once", func() {
		file := "assignments:\n"
		users := "users:\n"
		for n := range 120 {
			id := "many-" + strconv.Itoa(n)
			users += "  - {id: " + id + ", name: " + id + ", domain_id: acme}\n"
			file += "  - {role: billing, user: " + id + ", project: bank}\n"
		}
		keyway.MustRun("directory", "apply", lab.Write("many.yaml", users+file))
		Eventually(func() string { return page("directory?q=MANY-119") }).Should(ContainSubstring("user?id=many-119"))
		for _, first := range []string{"holders?service=orders&name=bank&role=billing&method=POST&path=/v1/{project_id}/refunds", "directory?q=many", "project?id=bank"} {
			name, _, _ := strings.Cut(first, "?")
			seen, pages := map[string]int{}, 0
			for next := first; next != ""; pages++ {
				body := page(next)
				for _, found := range regexp.MustCompile(`user\?id=(many-\d+)`).FindAllStringSubmatch(body, -1) {
					seen[found[1]]++
				}
				if next = ""; strings.Contains(body, ">Next<") {
					next = name + firstIn(body, `href="([^"]*)">Next<`)
				}
			}
			Expect(seen).To(And(HaveLen(120), HaveEach(1)), first)
			Expect(pages).To(BeNumerically(">=", 3), first)
		}
	})

	It("is gone once it is not configured", func() {
		keyway.Configure(strings.Replace(consoleConfig, "console: true", "", 1))
		Eventually(func() int { return visit(lab.User("auditor"), "/console/").Status }).Should(Equal(http.StatusNotFound))
	})
})

var _ = Describe("keyway console", func() {
	get := func(client *http.Client, address, host string) (int, string) {
		GinkgoHelper()
		request := devca.Must(http.NewRequest(http.MethodGet, address, nil))
		request.Host = host
		answer, err := client.Do(request)
		Expect(err).NotTo(HaveOccurred())
		defer answer.Body.Close()
		return answer.StatusCode, string(devca.Must(io.ReadAll(answer.Body)))
	}

	It("needs its secret and its own host name, and shows the secret nowhere", func() {
		lab := harness.New(GinkgoT())
		address := consoleServer(lab).Console()
		base, secret, _ := strings.Cut(address, "?secret=")
		status := func(address, host string) int {
			status, body := get(http.DefaultClient, address, host)
			Expect(body).NotTo(ContainSubstring(secret))
			return status
		}
		Expect(status(address, "")).To(Equal(http.StatusOK))
		Expect(status(base+"directory?page=2&secret="+secret, "")).To(Equal(http.StatusOK))
		Expect(status(base, "")).To(Equal(http.StatusUnauthorized))
		Expect(status(address+"x", "")).To(Equal(http.StatusUnauthorized))
		Expect(status(address, "other.example")).To(Equal(http.StatusForbidden))
	})

	DescribeTable("follows the store and the files, and writes nothing", func(onRedis bool) {
		lab := harness.New(GinkgoT())
		keyway := consoleServer(lab)
		if onRedis {
			keyway.Configure(strings.Replace(consoleConfig, "store: {", "store: {url: '"+lab.Redis().URL+"', ", 1))
		}
		address, client := keyway.Console(), &http.Client{Jar: devca.Must(cookiejar.New(nil))}
		base, _, _ := strings.Cut(address, "?")
		get(client, address, "")
		deletion := func() string {
			_, body := get(client, base+"explain?user=alex&service=orders&method=DELETE&target="+url.QueryEscape("/v1/shop/orders/7"), "")
			return body
		}
		Expect(deletion()).To(ContainSubstring("Denied with 403"))
		Expect(keyway.MustRun("directory", "history")).To(BeEmpty())

		keyway.MustRun("directory", "grant", "--role", "admin", "--user", "alex", "--project", "shop")
		Expect(deletion()).To(ContainSubstring("Allowed"))
		lab.Write("policy.yaml", "{")
		Expect(deletion()).To(And(ContainSubstring("cannot be shown"), ContainSubstring("policy.yaml")))
		lab.Write("policy.yaml", strings.Replace(consolePolicy, "role:admin and", "role:billing and", 1))
		Expect(deletion()).To(ContainSubstring("--role billing"))
	}, Entry("embedded", false), Entry("on Redis", true))

	It("serves only on loopback", func() {
		lab := harness.New(GinkgoT())
		Expect(consoleServer(lab).Run("console", "--listen", ":0")).To(And(HaveField("Code", 2), HaveField("Stderr", ContainSubstring("api.console"))))
	})
})
