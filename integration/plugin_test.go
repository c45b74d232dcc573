package integration_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"syscall"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// migratedPolicy has a rule for each way in which opa-envoy-plugin is laxer than keyway.
const migratedPolicy = `package policy["com.example.ingress"]

import future.keywords.if
import future.keywords.in
import input.attributes.request.http

default allow := false

default passes := false

passes if io.jwt.decode(http.headers.authorization)[1].admin

passes if re_match("^/open", http.path)

passes if input.attributes.metadata_context.filter_metadata.login.ok

passes if [input.parsed_path, input.parsed_body] == [["untyped"], null]

passes if {
	input.parsed_path == ["lookup"]
	not net.lookup_ip_addr("localhost")
}

closed if input.parsed_path[1] in split(opa.runtime().env.CLOSED, ",")

allow := {"allowed": true, "headers": {"X-User-Id": "u7", "x-tier": "gold"}, "dynamic_metadata": {"user_id": "u7", "reason": "mine"}} if {
	passes
	not closed
}

allow := {"allowed": false, "http_status": 301, "headers": {"location": "/open"}} if http.path == "/moved"
`

var _ = Describe("a policy for opa-envoy-plugin", Ordered, func() {
	const config = `
telemetry: {decision_log: {}}
services:
  - name: app
    identity_headers: none
    policy: {rego: [plugin.rego], dialect: opa-envoy-plugin, env: [CLOSED], allow_network: [127.0.0.1], timeout: 1m}
    routes: [{path: "/*", public: true, decision: policy/com.example.ingress/allow}]
`
	var lab *harness.Lab
	var keyway *harness.Keyway
	var envoy *harness.Envoy

	start := func(config string) *harness.Keyway {
		started := lab.NewKeyway(config + "state_dir: " + strings.ReplaceAll(lab.FreeAddress(), ":", "-"))
		started.Env = []string{"CLOSED=admin,billing"}
		started.Start()
		return started
	}
	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		lab.Write("plugin.rego", migratedPolicy)
		keyway = start(config)
		envoy = lab.Edge(keyway, harness.Patch(harness.Authz, "{grpc_service: {timeout: 60s}, with_request_body: {max_request_bytes: 1024}}"),
			harness.Patch(harness.Manager, "{common_http_protocol_options: null, early_header_mutation_extensions: null}"))
	})

	It("loads with a warning of what the input never has", func() {
		Expect(keyway.Log()).To(ContainSubstring("plugin.rego:15: undefined ref: input.attributes.metadata_context"))
	})

	It("sets identity headers and metadata, and no client does", func() {
		forged := []string{"X-User-Id: root", "X_User_Id: root", "X-Roles: admin"}
		response, record := envoy.Trace(envoy, harness.Request{Path: "/open", Headers: forged})
		Expect(response).To(beAllowedWith("X-User-Id", "u7", "X-Tier", "gold"))
		Expect(response.Upstream).NotTo(Or(HaveKey("X-Roles"), HaveKey("X_user_id")))
		Expect(record.Keyway).To(And(HaveKeyWithValue("user_id", "u7"), HaveKeyWithValue("reason", "allowed")))
	})

	It("sets them in HTTP mode too, where there is no metadata", func() {
		lab.Write("plain.rego", `package plain
allow := {"allowed": true, "headers": {"x-user-id": "u7", "x-remote-user": "root"}}`)
		plain := start(`
listen: {grpc: "$grpc", http: "$http", admin: "$admin"}
services:
  - {name: app, identity_headers: none, headers: {X-Remote-User: "{caller.user_name}"}, policy: {rego: [plain.rego], dialect: opa-envoy-plugin, timeout: 1m},
     routes: [{path: "/*", public: true, decision: plain/allow}]}
`)
		answer, err := http.Get("http://" + plain.HTTP)
		Expect(err).NotTo(HaveOccurred())
		defer answer.Body.Close()
		Expect(answer).To(And(HaveField("StatusCode", 200), HaveField("Header", And(HaveKeyWithValue("X-User-Id", []string{"u7"}), Not(HaveKey("X-Remote-User"))))))
		Expect(strings.Split(answer.Header.Get("X-Envoy-Auth-Headers-To-Remove"), ",")).To(And(ContainElements("x-roles", "x-remote-user"), Not(ContainElement("x-user-id"))))
	})

	It("reads its block list from the environment", func() {
		Expect(envoy.Traced(harness.Request{Path: "/open/billing"})).To(And(HaveField("Status", 403), HaveField("Reason", "policy_denied")))
		Expect(lab.NewKeyway(strings.Replace(config, "env: [CLOSED],", "", 1)).Run("validate").Stderr).To(ContainSubstring(`add "CLOSED" to it`))
		Expect(lab.NewKeyway(config).Run("validate")).To(And(HaveField("Code", 2), HaveField("Stderr", ContainSubstring("CLOSED, which is not set"))))
	})

	It("takes a built-in that fails for undefined, unless keyway made it fail", func() {
		Expect(envoy.Do(harness.Request{Path: "/open", Headers: []string{"Authorization: junk"}})).To(beAllowedWith())
		Expect(envoy.Traced(harness.Request{Path: "/lookup"})).To(beDeniedFor(503, "policy_error"))
	})

	It("gets null for a body without a type", func() {
		Expect(envoy.Do(harness.Request{Method: "POST", Path: "/untyped", Body: `{"a": 1}`})).To(beAllowedWith())
	})

	It("denies without a body", func() {
		Expect(envoy.Do(harness.Request{Path: "/other"})).To(And(HaveField("Status", 403), HaveField("Body", "")))
		moved := keyway.Ask(harness.Request{Path: "/moved"})
		Expect(moved).To(And(HaveField("Status", 301), HaveField("Body", ""), HaveField("Header", Equal(http.Header{"Location": {"/open"}}))))
	})

	It("has a new decision_id for each check, in the metadata and the log, and is still spared ambiguous paths", func() {
		seen := map[string]bool{}
		for _, path := range []string{"/open", "/open", "/other", "/open/../admin"} {
			answer := devca.Must(keyway.Check(harness.Request{Path: path}.CheckRequest()))
			id := answer.GetDynamicMetadata().GetFields()["decision_id"].GetStringValue()
			Expect(id).To(MatchRegexp(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`))
			Eventually(keyway.Log).Should(ContainSubstring(`"decision_id":"` + id))
			seen[id] = true
		}
		Expect(seen).To(HaveLen(4))
		Expect(keyway.Ask(harness.Request{Path: "/open/../admin"})).To(beDenied(400))
	})

	It("is told what was dropped, by explain and once by the log, where identity headers are keyway's", func() {
		guarded := start(strings.Replace(config, "identity_headers: none", "", 1))
		for range 3 {
			Expect(guarded.Ask(harness.Request{Path: "/open"}).Upstream).To(Equal(http.Header{"X-Tier": {"gold"}}))
		}
		explained := guarded.MustRun("explain", "GET", "/open")
		for _, dropped := range []string{"the header X-User-Id", "the metadata key user_id", "the metadata key reason"} {
			Expect(explained).To(ContainSubstring("dropped " + dropped))
			Expect(strings.Count(guarded.Log(), dropped)).To(Equal(1))
		}
	})

	It("fetches its keys once, until the policy changes", func() {
		var fetches atomic.Int32
		provider := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { fetches.Add(1) }))
		DeferCleanup(provider.Close)
		module := fmt.Sprintf(`package keys
allow if http.send({"method": "GET", "url": %q, "force_cache": true, "force_cache_duration_seconds": 600}).status_code == 200
`, provider.URL)
		lab.Write("keys.rego", module)
		caching := start(`services: [{name: app, policy: {rego: [keys.rego], allow_network: [127.0.0.1], timeout: 1m}, routes: [{path: "/*", public: true, decision: keys/allow}]}]` + "\n")
		fetchesAfterReloads := func(count int) int32 {
			Eventually(func() float64 { return caching.Metric("keyway_reloads_total", `result="success"`) }).Should(BeNumerically(">=", count))
			for range 3 {
				Expect(caching.Ask(harness.Request{})).To(beAllowedWith())
			}
			return fetches.Load()
		}
		Expect(fetchesAfterReloads(0)).To(BeEquivalentTo(1))
		caching.Signal(syscall.SIGHUP)
		Expect(fetchesAfterReloads(1)).To(BeEquivalentTo(1))
		lab.Write("keys.rego", module+"other := 1\n")
		Expect(fetchesAfterReloads(2)).To(BeEquivalentTo(2))
	})
})
