package integration_test

import (
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"net/http"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// inHTTPMode turns a manifest to HTTP mode, as the manual says.
func inHTTPMode() []harness.Edit {
	return []harness.Edit{
		harness.Patch(harness.Authz, "grpc_service: null"),
		harness.Patch(harness.Authz, codeBlocks("docs/guides/envoy.md", "HTTP mode", "yaml")[0]),
		harness.Patch(harness.KeywayCluster, "typed_extension_protocol_options: null"),
	}
}

var _ = Describe("what Envoy and the backend read", Ordered, ContinueOnFailure, func() {
	const rego = `package p

echo := input.request.body

no_admin if not input.request.body.admin

unowned if not input.target.owner

internal if input.request.headers["x-envoy-internal"] == "true"

by_path if input.attributes.request.http.headers[":path"] == "/by-path"

cheap if sum(input.request.body.prices) <= 500

preflight := {"allowed": false, "http_status": to_number(input.target.status)}

silent := {"allowed": false, "body": ""}
`
	const services = `
listen: {grpc: "$grpc", http: "$http", admin: "$admin"}
telemetry: {decision_log: {}}
services:
  - {name: docs, hosts: [docs.test], routes: [{path: /*, public: true}]}
  - name: app
    hosts: [localhost, 127.0.0.1]
    policy: {rego: [p.rego], timeout: 60s}
    routes:
      - {path: /me, authenticate_only: true}
      - {method: GET, path: /open, public: true}
      - {path: /echo, public: true, decision: data.p.echo}
      - {path: /users, public: true, decision: data.p.no_admin}
      - {path: /things, public: true, decision: data.p.unowned, target: {owner: "{body.owner}"}}
      - {path: /internal, public: true, decision: data.p.internal}
      - {path: /by-path, public: true, decision: data.p.by_path}
      - {path: /cheap, public: true, decision: data.p.cheap}
      - {path: "/preflight/{status}", public: true, decision: data.p.preflight}
      - {path: /silent, public: true, decision: data.p.silent}
`
	var (
		lab                      *harness.Lab
		keyway                   *harness.Keyway
		edge, bodiless, overHTTP *harness.Envoy
	)
	failOpen := harness.Patch(harness.Authz, "failure_mode_allow: true")
	buffering := harness.Patch(harness.Authz, "with_request_body: {max_request_bytes: 65536, pack_as_bytes: true}")
	larger := harness.Patch(harness.Authz, "with_request_body: {max_request_bytes: 100000}")
	post := func(path, body string) harness.Request {
		return harness.Request{Method: http.MethodPost, Path: path, Body: body, Headers: []string{"Content-Type: application/json"}}
	}

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("p.rego", rego)
		keyway = lab.Keyway(shopStore + shopCertificates + services)
		edge = lab.Edge(keyway, failOpen, buffering, harness.Patch(harness.Authz, "grpc_service: {timeout: 60s}"))
		bodiless = lab.Edge(keyway, harness.Prepend(harness.Manager+"/route_config", "virtual_hosts",
			"{name: docs, domains: [docs.test], routes: [{match: {prefix: /}, direct_response: {status: 200, body: {inline_string: the docs}}}]}"))
		overHTTP = lab.Envoy(harness.EnvoyOptions{Keyway: keyway.HTTP, Edits: inHTTPMode()})
	})

	It("has a host lead to one service in both", func() {
		for _, host := range []string{"docs.test", "DOCS.test.", "docs.test:1", "docs.test.:8443"} {
			Expect(bodiless.Do(harness.Request{Host: host})).To(HaveField("Body", "the docs"), host)
		}
		for _, host := range []string{"[docs.test]", "docs.test.", "docs.test..", "docs.test:", "docs.test:0443", "docs.test:65536", "docs.test:1:2", "a@docs.test", "docs%2etest", "::1"} {
			Expect(keyway.Ask(harness.Request{Host: host})).To(beDeniedFor(400, "ambiguous_host"), host)
		}
		Expect(keyway.Run("validate")).To(HaveField("Stdout", ContainSubstring(`"app", "docs" are told apart by host alone`)))
	})

	DescribeTable("shows no Envoy route an identity header of the client's", func(manifest string) {
		identity := extauthz.Identity{User: extauthz.Ref{ID: "a", Name: "a"}, Catalog: "a"}
		identity.UserDomain, identity.Project, identity.ProjectDomain, identity.Domain = identity.User, identity.User, identity.User, identity.User
		identity.Service = new(identity)
		options := harness.EnvoyOptions{Manifest: manifest, Keyway: keyway.GRPC, Mesh: lab.Issue(devca.Spec{URIs: []string{harness.SidecarID}})}
		forged := harness.Request{As: lab.User("alex"), Host: "localhost", Path: "/open"}
		for _, header := range (extauthz.Decision{Allowed: true, Identity: devca.Must(extauthz.NewIdentityHeaders(&identity))}).Headers() {
			if !strings.HasPrefix(header.Name, "x-project-") && !strings.HasPrefix(header.Name, "x-domain-") {
				forged.Headers = append(forged.Headers, header.Name+": admin")
				options.Edits = append(options.Edits, harness.Prepend(harness.Manager+"/route_config/virtual_hosts/0", "routes",
					fmt.Sprintf("{match: {prefix: /, headers: [{name: %s}]}, direct_response: {status: 418}}", header.Name)))
			}
		}
		Expect(forged.Headers).To(HaveLen(25))
		Expect(lab.Envoy(options).Do(forged)).To(beAllowedWith())
	}, Entry(nil, "edge.yaml"), Entry(nil, "sidecar.yaml"))

	It("refuses a body that was not sent, to routes and Rego, on both listeners", func() {
		for _, envoy := range []*harness.Envoy{bodiless, overHTTP} {
			for _, sent := range []harness.Request{post("/things", `{"owner": "x"}`), post("/users", `{"admin": true}`)} {
				for _, sent.Method = range []string{http.MethodPost, http.MethodDelete} {
					for _, sent.Chunked = range []bool{false, true} {
						Expect(envoy.Do(sent)).To(beDenied(400), "%+v", sent)
					}
				}
			}
			Expect(envoy.Do(harness.Request{Path: "/users"})).To(beAllowedWith())
		}
	})

	It("refuses in HTTP mode what that cannot tell or do", func() {
		Expect(edge.Traced(harness.Request{Path: "/internal"})).To(beDeniedFor(403, "policy_denied"))
		Expect(overHTTP.Do(harness.Request{Path: "/internal"})).To(beDenied(403))
		Expect(overHTTP.Do(harness.Request{Path: "/by-path"})).To(beAllowedWith())
		Expect(keyway.Run("validate")).To(HaveField("Stdout", ContainSubstring("x-envoy-internal, so it refuses every check on listen.http")))

		withBodies := lab.Envoy(harness.EnvoyOptions{Keyway: keyway.HTTP, Edits: append(inHTTPMode(), buffering)})
		Expect(withBodies.Do(post("/echo", `{"allowed": true, "headers": {"x-tier": ["a", "b"]}}`))).To(beAllowedWith("X-Tier", "a,b"))
		for _, edit := range []string{`"query_parameters_to_remove": ["a"]`, `"query_parameters_to_set": {"a": "b"}`, `"response_headers_to_add": {"a": "b"}`, `"headers": {":path": "/a"}`} {
			Expect(edge.Do(post("/echo", `{"allowed": true, `+edit+`}`))).To(beAllowedWith(), edit)
			Expect(withBodies.Do(post("/echo", `{"allowed": true, `+edit+`}`))).To(beDenied(403), edit)
		}
	})

	DescribeTable("refuses a check that stands for another request", func(header string, status int) {
		request := devca.Must(http.NewRequest(http.MethodGet, "http://"+keyway.HTTP+"/open?a", nil))
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
		response := devca.Must(http.DefaultClient.Do(request))
		defer response.Body.Close()
		Expect(response).To(HaveHTTPStatus(status))
	},
		Entry(nil, "X-Forwarded-Method: DELETE", 400), Entry(nil, "X-Original-Method: DELETE", 400), Entry(nil, "X-HTTP-Method-Override: delete", 400),
		Entry(nil, "X-Forwarded-Uri: /me", 400), Entry(nil, "X-Original-URI: /open?b", 400), Entry(nil, "X-Original-URL: https://a.test/me", 400),
		Entry(nil, "X-Forwarded-Method: GET", 200), Entry(nil, "X-Original-URL: https://a.test/open?a", 200), Entry(nil, "X-HTTP-Method-Override: HEAD", 200),
	)

	It("sends no answer that Envoy cannot parse or apply", func() {
		nested := func(open, shut string, depth int) string {
			return `{"allowed": false, "dynamic_metadata": {"a": ` + strings.Repeat(open, depth) + "1" + strings.Repeat(shut, depth) + "}}"
		}
		Expect(edge.Traced(post("/echo", nested(`{"a":`, "}", 31)))).To(beDeniedFor(403, "policy_denied"))
		Expect(edge.Traced(post("/echo", nested("[", "]", 46)))).To(beDeniedFor(403, "policy_denied"))
		for _, result := range []string{
			nested(`{"a":`, "}", 32), nested("[", "]", 60), `{"allowed": true, "headers": {":authority": "a"}}`, `{"allowed": true, "headers": {"Host": "a"}}`,
			`{"allowed": true, "headers": {":path": "a b"}}`, `{"allowed": false, "headers": {":path": "/a"}}`, `{"allowed": true, "request_headers_to_remove": ["host"]}`,
		} {
			Expect(edge.Traced(post("/echo", result))).To(beDeniedFor(503, "policy_error"), result)
		}
	})

	It("edits the query that the backend will decode", func() {
		set := edge.Do(post("/echo?a=0&c=d", `{"allowed": true, "query_parameters_to_set": {"a": "1 2&admin=é~%", "b": "x%20y"}}`))
		Expect(set).To(And(beAllowedWith(), HaveField("UpstreamPath", "/echo?c=d&a=1%202%26admin%3D%C3%A9~%25&b=x%20y")))
		const removal = `{"allowed": true, "query_parameters_to_remove": ["debug"]}`
		Expect(edge.Do(post("/echo?debug=1&debug=2", removal))).To(HaveField("UpstreamPath", "/echo"))
		for _, query := range []string{"%64ebug=1", "Debug=1", "a=1;debug=1"} {
			Expect(edge.Traced(post("/echo?"+query, removal))).To(beDeniedFor(400, "ambiguous_query"), query)
		}
	})

	It("says so when its headers would pass Envoy's limits, and lets through all that fit", func() {
		unlimited := lab.Edge(lab.Keyway(shopStore + shopCertificates + "state_dir: unlimited\nlimits: {max_request_headers: 1000}\n" + services))
		statuses := map[[2]int]bool{}
		for count := 70; count < 90; count++ {
			sent := harness.Request{As: lab.User("alex"), Path: "/me", Headers: []string{"X-Project-Id: shop"}}
			for n := range count {
				sent.Headers = append(sent.Headers, fmt.Sprintf("X-%d: a", n))
			}
			statuses[[2]int{edge.Do(sent).Status, unlimited.Do(sent).Status}] = true
		}
		Expect(statuses).To(Equal(map[[2]int]bool{{200, 200}: true, {431, 500}: true}))
		Expect(keyway.Metric("keyway_checks_total", `reason="too_many_headers"`)).To(BeNumerically(">", 0))
	})

	It("counts a policy's query, and in HTTP mode the headers that a check does not show", func() {
		long := post("/echo", `{"allowed": true, "query_parameters_to_set": {"a": "`+strings.Repeat("é", 15_000)+`"}}`)
		Expect(lab.Edge(keyway, larger).Traced(long)).To(beDeniedFor(431, "too_many_headers"))
		for _, sent := range []harness.Request{{Path: "/me"}, post("/me", "{}")} {
			sent.As, sent.Headers = lab.User("alex"), append(sent.Headers, "X-Project-Id: shop")
			statuses := map[int]bool{}
			for n := range 90 {
				if sent.Headers = append(sent.Headers, fmt.Sprintf("X-%d: a", n)); n >= 65 && n < 85 {
					statuses[overHTTP.Do(sent).Status] = true
				}
			}
			Expect(statuses).To(Equal(map[int]bool{200: true, 431: true}), sent.Method)
		}
	})

	It("sends no denial in HTTP mode with more headers than Envoy reads, which would fail open", func() {
		open := lab.Envoy(harness.EnvoyOptions{Keyway: keyway.HTTP, Edits: append(inHTTPMode(), failOpen, larger)})
		redirect := func(location string) harness.Response {
			return open.Do(post("/echo", `{"allowed": false, "http_status": 307, "headers": {"x-to": `+location+`}}`))
		}
		Expect(redirect(`"` + strings.Repeat("a", 50_000) + `"`)).To(HaveField("Status", 307))
		Expect(redirect(`"` + strings.Repeat("a", 90_000) + `"`)).To(beDenied(403))
		Expect(redirect(`[` + strings.Repeat(`"a", `, 120) + `"a"]`)).To(beDenied(403))
	})

	It("answers before Envoy's time-out, which would fail open, for a policy stuck in a built-in", func() {
		own := lab.Keyway(shopStore + shopCertificates + "state_dir: stuck\n" + services)
		DeferCleanup(own.Kill)
		slow := post("/cheap", `{"prices": [`+strings.Repeat("1e24000,", 120_000)+`1]}`)
		roomy := harness.Patch(harness.Authz, "with_request_body: {max_request_bytes: 1000000}")
		Expect(lab.Edge(own, failOpen, roomy).Traced(slow)).To(beDeniedFor(503, "policy_timeout"))
		Expect(lab.Envoy(harness.EnvoyOptions{Keyway: own.HTTP, Edits: append(inHTTPMode(), failOpen, roomy)}).Do(slow)).To(beDenied(403))
	})

	It("sends no body with a denial that may have none, so that HTTP/2 clients read it", func() {
		client := http.Client{Transport: &http.Transport{TLSClientConfig: lab.TLS(nil), ForceAttemptHTTP2: true}}
		DeferCleanup(client.CloseIdleConnections)
		for path, status := range map[string]int{"/preflight/204": 204, "/preflight/304": 304, "/silent": 403} {
			Expect(keyway.Ask(harness.Request{Path: path})).To(And(HaveField("Status", status), HaveField("Body", "")))
			response := devca.Must(client.Get(edge.URL() + path))
			Expect(response).To(And(HaveField("ProtoMajor", 2), HaveHTTPStatus(status), HaveHTTPBody("")))
			Expect(response.Body.Close()).To(Succeed())
		}
	})

	It("has test give a policy what Envoy does, and an identity the scope that a certificate gets", func() {
		lab.Write("same.rego", `package same

http := input.attributes.request.http

shown := {"allowed": true, "headers": {"x-seen": json.marshal([
	http.headers[":path"], http.headers[":method"], http.headers[":authority"], http.headers["x-forwarded-proto"], http.scheme, http.protocol,
	http.headers["x-envoy-auth-partial-body"], object.get(http.headers, "x-envoy-internal", ""), input.attributes.source.principal,
	http.headers["x-envoy-external-address"] == input.attributes.source.address.socketAddress.address, count(split(http.headers["x-forwarded-for"], ",")),
	is_string(input.attributes.source.address.socketAddress.address), is_number(input.attributes.request.time.seconds),
])}}`)
		own := lab.Keyway(shopStore + shopCertificates + `state_dir: same
services:
  - name: app
    policy: {file: policy.yaml, rego: [same.rego], timeout: 60s}
    routes:
      - {path: /shown, public: true, decision: data.same.shown}
      - {path: "/{project_id}", rule: "orders:get", scope: {project_id: "{project_id}"}}
      - {path: "/asked/{project_id}", rule: "orders:get"}
`)
		sent := post("/shown?a", "{}")
		sent.As, sent.Host, sent.Headers = lab.User("zoë"), "app.test", append(sent.Headers, "X-Envoy-Internal: true", "X-Forwarded-For: 10.0.0.1")
		seen := lab.Edge(own, buffering).Do(sent).Upstream.Get("X-Seen")
		Expect(seen).To(ContainSubstring(`CN=zo\\C3\\AB`))
		lab.WritePair("zoe", sent.As)
		lab.Write("cases.yaml", fmt.Sprintf(`
- {request: "POST https://app.test/shown?a", body: {}, headers: {X-Envoy-Internal: "true", X-Forwarded-For: 10.0.0.1}, source_address: 127.0.0.1,
   cert: zoe.pem, expect: allow, expect_headers: {X-Seen: %q}}
- {request: GET /shop, headers: {X-Forwarded-Client-Cert: %q}, expect: 401}
- {request: GET /shop, identity: {user: alex}, expect: allow}
- {request: GET /shop, identity: {user: alex, project: bank}, expect: allow}
- {request: GET /bank, identity: {user: alex, project: shop}, expect: deny, expect_reason: no_roles}
- {request: GET /bank, identity: {roles: [reader], project: shop}, expect: deny, expect_reason: no_roles}
- {request: GET /new, identity: {roles: [reader]}, expect: allow}
- {request: GET /asked/shop, identity: {user: alex}, headers: {X-Project-Id: shop}, expect: allow}
- {request: GET /asked/shop, identity: {user: alex}, expect: deny}
`, seen, harness.XFCC(lab.User("alex"))))
		Expect(own.MustRun("test", "cases.yaml")).To(ContainSubstring("9 passed, 0 failed"))
	})

	It("has access who leave open the headers that tell of the connection", func() {
		for _, name := range []string{"x-forwarded-for", "x-envoy-external-address", "x-request-id"} {
			lab.Write("near.rego", fmt.Sprintf("package near\n\nallow if startswith(input.request.headers[%q], \"10.\")", name))
			lab.Write("near.yaml", `services: [{name: app, policy: {rego: [near.rego], timeout: 60s}, routes: [{path: /, public: true, decision: near/allow}]}]`)
			Expect(lab.Run("access", "who", "-c", "near.yaml", "GET", "/").Stdout).To(ContainSubstring("depends on the header " + name))
		}
	})

	It("names a known user who is denied, and the certificate, in the log and to Envoy", func() {
		spec := devca.Named("casey", "acme")
		spec.URIs = []string{"spiffe://acme.test/casey"}
		casey := lab.Issue(spec)
		for reason, sent := range map[string]harness.Request{
			"no_roles":        {Path: "/me", Headers: []string{"X-Project-Id: bank"}},
			"unknown_scope":   {Path: "/me", Headers: []string{"X-Project-Id: none"}},
			"ambiguous_scope": {Path: "/me", Headers: []string{"X-Project-Name: bank"}},
			"no_route":        {Path: "/none"},
		} {
			sent.As = casey
			_, record := edge.Trace(edge, sent)
			Expect(record.Keyway).To(And(HaveKeyWithValue("reason", reason), HaveKeyWithValue("user_id", "casey")))
			Eventually(keyway.Log).Should(MatchRegexp(`%s.*"certificate_fingerprint":"%x","certificate_serial":"0?%X","spiffe_id":"spiffe://acme.test/casey".*"user_id":"casey"`,
				record.RequestID, sha256.Sum256(casey.Cert.Raw), casey.Cert.SerialNumber))
		}
	})

	It("logs and counts a check from Envoy's network filter", func() {
		tcp := lab.Edge(keyway, harness.Prepend(harness.FilterChain, "filters", `{name: authz, typed_config: {stat_prefix: tcp, transport_api_version: V3,
			"@type": type.googleapis.com/envoy.extensions.filters.network.ext_authz.v3.ExtAuthz, grpc_service: {envoy_grpc: {cluster_name: keyway}, timeout: 60s}}}`))
		connection := devca.Must(tls.Dial("tcp", tcp.Address, lab.TLS(nil)))
		defer connection.Close()
		Expect(connection.Write([]byte("GET"))).To(Equal(3))
		Eventually(keyway.Log).Should(ContainSubstring(`"reason":"not_http"`))
		Expect(keyway.Metric("keyway_checks_total", `reason="not_http"`)).To(BeNumerically(">", 0))
	})
})
