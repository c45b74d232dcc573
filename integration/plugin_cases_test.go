package integration_test

import (
	"encoding/json"
	"fmt"
	"strings"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/protobuf/proto"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// pluginCases has a rule for each host. The request's x-result header is what "told" answers.
const pluginCases = `package cases

import input.attributes.request.http

told := json.unmarshal(http.headers["x-result"])

shown := {"allowed": false, "body": json.marshal({
	"path": input.parsed_path, "query": input.parsed_query, "body": input.parsed_body, "cut": input.truncated_body, "version": input.version,
})}

default whole := false

whole if not input.truncated_body

default either := false

either if input.parsed_body.service == "shop"

either if http.headers["x-staff"]

keyed["allowed"] := either

keyed["headers"] := {"x-tier": "gold"}

default objects := {"allowed": false, "http_status": 401}

objects := {"allowed": true, "headers": {"x-tier": "gold"}} if either

unless if not input.parsed_body.service == "bank"

default overruled := true

overruled := false if input.parsed_body.service == "bank"

conflicting := true

conflicting := false if input.parsed_body.service == "bank"

default conflicting_default := false

conflicting_default := true

conflicting_default := false if input.parsed_body.service == "bank"

otherwise := false if input.parsed_body.service == "bank" else := true

bodiless if input.parsed_body == null

flagged["allowed"] := true

flagged["headers"] := {"x-review": "yes"} if input.parsed_body.service == "bank"

listed["allowed"] := true

listed["request_headers_to_remove"] := ["x-trusted" | input.parsed_body.service == "bank"]
`

// These follow the behaviours that opa-envoy-plugin's own tests pin.
var _ = Describe("opa-envoy-plugin's dialect", Ordered, ContinueOnFailure, func() {
	const method, jsonType, formType = "/grpc.health.v1.Health/Check", "application/json", "application/x-www-form-urlencoded"
	var keyway *harness.Keyway

	BeforeAll(func() {
		lab := harness.New(GinkgoT())
		lab.Write("cases.rego", pluginCases)
		lab.Write("api.pb", descriptorSet(healthv1.File_grpc_health_v1_health_proto))
		config := "telemetry: {decision_log: {}}\nservices:\n"
		service := func(host, decision, more string) {
			config += fmt.Sprintf(`  - {name: %s, hosts: [%[1]s], identity_headers: none, %s routes: [{path: "/*", public: true, decision: %q}],
     policy: {rego: [cases.rego], dialect: opa-envoy-plugin, proto_descriptor: api.pb, timeout: 1m}}
`, strings.ReplaceAll(host, "_", "-"), more, decision)
		}
		for _, rule := range strings.Fields("told shown whole either keyed objects unless overruled conflicting conflicting_default otherwise bodiless flagged listed") {
			service(rule, "/cases/"+rule+"/", "")
		}
		service("dry-run", "data.cases.told", "shadow: true,")
		keyway = lab.Keyway(config)
	})

	check := func(host string, request harness.Request) *authv3.CheckResponse {
		request.Host = host
		sent := request.CheckRequest()
		if http := sent.GetAttributes().GetRequest().GetHttp(); strings.HasPrefix(http.GetHeaders()["content-type"], "application/grpc") {
			http.RawBody, http.Body = []byte(request.Body), ""
		}
		return devca.Must(keyway.Check(sent))
	}
	status := func(answer *authv3.CheckResponse) int {
		if answer.GetStatus().GetCode() == 0 {
			return 200
		}
		return int(answer.GetDeniedResponse().GetStatus().GetCode())
	}
	post := func(path, contentType, body string, headers ...string) harness.Request {
		return harness.Request{Method: "POST", Path: path, Body: body, Headers: append(headers, "Content-Type: "+contentType)}
	}
	shown := func(request harness.Request, key string) string {
		var input map[string]json.RawMessage
		body := check("shown", request).GetDeniedResponse().GetBody()
		Expect(json.Unmarshal([]byte(body), &input)).To(Succeed())
		Expect(input).To(HaveKey(key), body)
		return string(input[key])
	}
	shop := devca.Must(proto.Marshal(&healthv1.HealthCheckRequest{Service: "shop"}))
	undecodable := post(method, "application/grpc", grpcFrame(1, shop), "Grpc-Encoding: snappy")

	DescribeTable("parses the path and the query", func(target, path, query string) {
		Expect(shown(harness.Request{Path: target}, "path")).To(MatchJSON(path))
		Expect(shown(harness.Request{Path: target}, "query")).To(MatchJSON(query))
	},
		Entry(nil, "/", `[""]`, `{}`),
		Entry(nil, "/pets/7/", `["pets", "7", ""]`, `{}`),
		Entry(nil, "/pets/a%20b?k=1&m=2", `["pets", "a b"]`, `{"k": ["1"], "m": ["2"]}`),
		Entry(nil, "/pets?k=1&k=two%0Alines", `["pets"]`, `{"k": ["1", "two\nlines"]}`),
	)

	It("says which version of Envoy's API it speaks", func() {
		Expect(shown(harness.Request{}, "version")).To(MatchJSON(`{"ext_authz": "v3", "encoding": "protojson"}`))
	})

	const parts = "--b\nContent-Disposition: form-data; name=\"note\"\nContent-Type: text/plain\n\nhi\n" +
		"--b\nContent-Disposition: form-data; name=\"pet\"\nContent-Type: application/json;\n\n{\"legs\": 4}\n--b--\n"
	DescribeTable("parses the body", func(request harness.Request, want string, cut bool) {
		Expect(shown(request, "body")).To(MatchJSON(want))
		Expect(shown(request, "cut")).To(Equal(fmt.Sprint(cut)))
	},
		Entry("that is absent", harness.Request{Headers: []string{"Content-Length: 0"}}, "null", false),
		Entry("that is absent and has a type", harness.Request{Headers: []string{"Content-Type: " + jsonType}}, "null", false),
		Entry("that is an empty form", post("/", formType, "", "Content-Length: 0"), "null", false),
		Entry("that is longer than it says, and has no type", harness.Request{Body: `{"k": 1}`, Headers: []string{"Content-Length: 0"}}, "null", false),
		Entry("of another type", post("/", "text/html", "<p>"), "null", false),
		Entry("of another type that was not sent", post("/", "text/html", ""), "null", false),
		Entry("that is a JSON string", post("/", jsonType, `"hi"`), `"hi"`, false),
		Entry("that is a JSON boolean", post("/", jsonType, "false"), "false", false),
		Entry("that is a JSON number", post("/", jsonType, "12345678901234567890"), "12345678901234567890", false),
		Entry("that is JSON's null", post("/", jsonType, "null"), "null", false),
		Entry("that is a JSON object", post("/", jsonType, `{"k": {"m": 1}}`, "Content-Length: 15"), `{"k": {"m": 1}}`, false),
		Entry("that is a JSON list with escapes", post("/", jsonType, `["\"\\\/\b\f\n\r\t", "\u0042"]`), `["\"\\/\b\f\n\r\t", "B"]`, false),
		Entry("that is JSON cut short", post("/", jsonType, "true", "Content-Length: 900"), "null", true),
		Entry("that Envoy marks as cut", post("/", jsonType, "true", "X-Envoy-Auth-Partial-Body: true"), "null", true),
		Entry("that is a form", post("/", formType, "k=1&m=2&m=3"), `{"k": ["1"], "m": ["2", "3"]}`, false),
		Entry("that is a form cut short", post("/", formType, "k=1", "Content-Length: 900"), "null", true),
		Entry("that has parts", post("/", "multipart/form-data; boundary=b", parts), `{"note": ["hi"], "pet": [{"legs": 4}]}`, false),
		Entry("that is a gRPC message", post(method, "application/grpc", grpcFrame(0, shop)), `{"service": "shop"}`, false),
		Entry("that is an empty gRPC message", post(method, "application/grpc", grpcFrame(0, nil)), "{}", false),
		Entry("that is a gRPC message cut short", post(method, "application/grpc", grpcFrame(0, shop)[:8]), "null", true),
		Entry("that is a gRPC message that was not sent", post(method, "application/grpc", ""), "null", false),
		Entry("that is for an unknown gRPC service", post("/other.Health/Check", "application/grpc", grpcFrame(0, shop)), "null", false),
		Entry("that is for an unknown gRPC method", post(method+"Again", "application/grpc", grpcFrame(0, shop)), "null", false),
		Entry("that is a compressed gRPC message", undecodable, "null", false),
	)

	It("refuses bad JSON only to a policy that reads it", func() {
		Expect(status(check("shown", post("/", jsonType, `["k": 1}`)))).To(Equal(400))
		Expect(status(check("whole", post("/", jsonType, `["k": 1}`)))).To(Equal(200))
		Expect(status(check("whole", post("/", jsonType, "{}", "Content-Length: 900")))).To(Equal(403))
	})

	DescribeTable("lets a body that it could not read pass only where any body would", func(host string, ofStaff, ofOthers int) {
		for _, request := range []harness.Request{undecodable, post("/", jsonType, ""), post("/", jsonType, "{", "Content-Length: 900")} {
			Expect(status(check(host, request))).To(Equal(ofOthers))
			request.Headers = append([]string{"X-Staff: yes"}, request.Headers...)
			Expect(status(check(host, request))).To(Equal(ofStaff))
		}
	},
		EntryDescription("%s: %d for staff, %d for others"),
		Entry(nil, "either", 200, 403), Entry(nil, "keyed", 200, 403), Entry(nil, "objects", 200, 401),
		Entry(nil, "unless", 400, 400), Entry(nil, "overruled", 400, 400), Entry(nil, "otherwise", 400, 400), Entry(nil, "bodiless", 400, 400),
		Entry(nil, "conflicting", 400, 400), Entry(nil, "conflicting-default", 400, 400), Entry(nil, "flagged", 400, 400), Entry(nil, "listed", 400, 400),
	)

	It("logs why a policy that denied had no body", func() {
		Expect(status(check("either", undecodable))).To(Equal(403))
		Eventually(keyway.Log).Should(MatchRegexp(`"policy_denied".*parsed_body was null, because .*compressed with something other than gzip`))
	})

	told := func(host, result string) *authv3.CheckResponse {
		return check(host, harness.Request{Path: "/?old=1", Headers: []string{"X-Result: " + result}})
	}
	pairs := func(options []*corev3.HeaderValueOption) (found []string) {
		for _, option := range options {
			found = append(found, strings.ToLower(option.GetHeader().GetKey())+"="+option.GetHeader().GetValue())
		}
		return found
	}

	DescribeTable("gives a result the status", func(result string, want int) { Expect(status(told("told", result))).To(Equal(want)) },
		EntryDescription("%s: %d"),
		Entry(nil, "true", 200), Entry(nil, "false", 403), Entry(nil, `{"allowed": true}`, 200), Entry(nil, `{"allowed": false}`, 403),
		Entry(nil, `{"allowed": false, "http_status": 400}`, 400), Entry(nil, `{"allowed": true, "http_status": 400, "body": 5}`, 200),
		// Where the plugin fails the call, which failure_mode_allow would let through.
		Entry(nil, "undefined", 403), Entry(nil, "7", 503), Entry(nil, `"yes"`, 503), Entry(nil, "{}", 503), Entry(nil, `{"allowed": 1}`, 503),
		Entry(nil, `{"allowed": false, "http_status": true}`, 503), Entry(nil, `{"allowed": false, "http_status": 2}`, 503),
		Entry(nil, `{"allowed": false, "http_status": 7000}`, 503), Entry(nil, `{"allowed": false, "body": 5}`, 503),
	)

	DescribeTable("refuses an edit of the wrong type", func(key string, values ...string) {
		for _, value := range values {
			Expect(status(told("told", fmt.Sprintf(`{"allowed": true, %q: %s}`, key, value)))).To(Equal(503), value)
		}
	},
		Entry(nil, "headers", `"k"`, `{"k": 1}`, `["k"]`, `{"k": [1]}`, "null"),
		Entry(nil, "response_headers_to_add", `"k"`, `{"k": 1}`),
		Entry(nil, "request_headers_to_remove", `"k"`, "1", "[1]"),
		Entry(nil, "query_parameters_to_remove", `"k"`, "[1]"),
		Entry(nil, "query_parameters_to_set", `"k"`, `{"k": 1}`, `{"k": [1]}`, `[{"k": "1"}]`),
		Entry(nil, "dynamic_metadata", "1", `"k"`),
	)

	DescribeTable("reads headers", func(headers string, want ...string) {
		allowed := told("told", fmt.Sprintf(`{"allowed": true, "headers": %s, "response_headers_to_add": %[1]s}`, headers)).GetOkResponse()
		Expect(pairs(allowed.GetHeaders())).To(Equal(want))
		Expect(pairs(allowed.GetResponseHeadersToAdd())).To(Equal(want))
		Expect(pairs(told("told", fmt.Sprintf(`{"allowed": false, "headers": %s}`, headers)).GetDeniedResponse().GetHeaders())).To(Equal(want))
	},
		Entry("as an object", `{"k": "1", "m": "2"}`, "k=1", "m=2"),
		Entry("as a list of objects", `[{"k": "1"}, {"k": "2"}]`, "k=1", "k=2"),
		Entry("with lists of values", `{"k": ["1", "2"]}`, "k=1", "k=2"),
	)

	It("removes headers, and edits the query", func() {
		allowed := told("told", `{"allowed": true, "request_headers_to_remove": ["k", "m"], "query_parameters_to_remove": ["old", "older"], `+
			`"query_parameters_to_set": {"k": "1", "m": ["2", "3"]}}`).GetOkResponse()
		Expect(allowed.GetHeadersToRemove()).To(ContainElements("k", "m"))
		Expect(allowed.GetQueryParametersToRemove()).To(Equal([]string{"old", "older"}))
		var set []string
		for _, parameter := range allowed.GetQueryParametersToSet() {
			set = append(set, parameter.GetKey()+"="+parameter.GetValue())
		}
		Expect(set).To(Equal([]string{"k=1", "m=2", "m=3"}))
	})

	It("denies with the policy's status and body", func() {
		denied := told("told", `{"allowed": false, "http_status": 301, "body": "Moved"}`)
		Expect(denied.GetStatus().GetCode()).To(BeEquivalentTo(7), "PERMISSION_DENIED")
		Expect(denied.GetDeniedResponse()).To(And(HaveField("Status.Code", BeEquivalentTo(301)), HaveField("Body", "Moved")))
	})

	DescribeTable("passes on metadata, beside the decision_id", func(host string, allowed bool, want int, headers ...string) {
		answer := told(host, fmt.Sprintf(`{"allowed": %t, "headers": {"k": "1"}, "dynamic_metadata": {"pet": {"legs": 4}}}`, allowed))
		Expect(status(answer)).To(Equal(want))
		Expect(pairs(answer.GetOkResponse().GetHeaders())).To(ConsistOf(headers))
		Expect(answer.GetDynamicMetadata().AsMap()).To(And(HaveKeyWithValue("pet", map[string]any{"legs": 4.0}), HaveKey("decision_id")))
	},
		Entry("of an allow", "told", true, 200, "k=1"),
		Entry("of a denial", "told", false, 403),
		Entry("of an allow in a dry run", "dry-run", true, 200, "k=1"),
		Entry("of a denial in a dry run", "dry-run", false, 200),
	)
})
