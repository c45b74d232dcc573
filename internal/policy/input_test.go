package policy_test

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/mapping"
	"github.com/keyway/keyway/rego"
)

// showing is a decision that denies with the JSON of an expression as its body.
func showing(expression string) *policy.Check {
	GinkgoHelper()
	return decision(settings("", `allow := {"allowed": false, "body": json.marshal(`+expression+`)}`))
}

func shown(expression string, question policy.Question) string {
	GinkgoHelper()
	answer := must(showing(expression).Evaluate(GinkgoT().Context(), question))
	if answer.Edits == nil {
		return `"undefined"`
	}
	return answer.Edits.Body
}

func fullQuestion() policy.Question {
	identity := member()
	identity.Service = member()
	identity.Domain, identity.System = identity.UserDomain, true
	sent := request("POST", "/v1/a%2Fb/x?tag=1&tag=2", `{"n": 1}`, "content-type", "application/json", "x-empty", "", "x-twice", "1", "x-twice", "2")
	sent.SourcePrincipal, sent.DestinationPrincipal = "spiffe://a/b", "spiffe://a/c"
	attributes := sent.Proto().GetAttributes()
	attributes.Request.Time = &timestamppb.Timestamp{Seconds: 5, Nanos: 6}
	attributes.Request.Http.RawBody = []byte("hi")
	attributes.Source.Address = &corev3.Address{Address: &corev3.Address_SocketAddress{SocketAddress: &corev3.SocketAddress{
		Address: "192.0.2.1", Protocol: corev3.SocketAddress_UDP, PortSpecifier: &corev3.SocketAddress_PortValue{PortValue: 80},
	}}}
	attributes.MetadataContext = &corev3.Metadata{FilterMetadata: map[string]*structpb.Struct{"jwt": must(structpb.NewStruct(map[string]any{"sub": "alex"}))}}
	certificate := map[string][]string{"SSL_CLIENT_S_DN": {"CN=alex"}, "SSL_CLIENT_I_DN": {"CN=CA"}, "SPIFFE_ID": {"spiffe://a/b"}}
	return policy.Question{Caller: policy.NewCaller(identity, func() mapping.Attributes { return certificate }), Target: target("id", "7"), Request: sent}
}

var _ = Describe("the input", func() {
	DescribeTable("has", func(expression, want string) { Expect(shown(expression, fullQuestion())).To(MatchJSON(want)) },
		EntryDescription("%s: %s"),
		Entry(nil, `input.identity.project`, `{"id": "shop", "name": "Shop", "domain": {"id": "acme", "name": "Acme"}}`),
		Entry(nil, `[input.identity.method, input.identity.service.roles]`, `["certificate", ["member", "reader"]]`),
		Entry(nil, `[input.certificate.subject, input.certificate.attributes.SPIFFE_ID]`, `["CN=alex", ["spiffe://a/b"]]`),
		Entry(nil, `input.target`, `{"id": "7"}`),
		Entry(nil, `input.request`, `{"method": "POST", "host": "orders.example.com", "path": "/v1/a%2Fb/x", "query": {"tag": ["1", "2"]},
			"headers": {"content-type": "application/json", "x-empty": "", "x-twice": "1,2"}, "body": {"n": 1}}`),
		Entry(nil, `input.request.headers["x-empty"]`, `""`),
		Entry(nil, `input.request.headers["x-absent"]`, `"undefined"`),
		Entry(nil, `[input.parsed_path, input.parsed_query, input.parsed_body, input.truncated_body]`, `[["v1", "a", "b", "x"], {"tag": ["1", "2"]}, {"n": 1}, false]`),
		Entry(nil, `[input.source_principal, input.version]`, `["spiffe://a/b", {"ext_authz": "v3", "encoding": "protojson"}]`),
		Entry(nil, `input.attributes.source`, `{"principal": "spiffe://a/b", "address": {"socketAddress": {"address": "192.0.2.1", "portValue": 80, "protocol": 1}}}`),
		Entry(nil, `[input.attributes.request.time, input.attributes.request.http.size, input.attributes.request.http.rawBody]`, `[{"seconds": 5, "nanos": 6}, 8, "aGk="]`),
		Entry(nil, `input.attributes.request.http.path`, `"/v1/a%2Fb/x?tag=1&tag=2"`),
		Entry(nil, `input.attributes.metadataContext.filterMetadata.jwt.sub`, `"alex"`),
		Entry(nil, `input.attributes.tlsSession`, `"undefined"`),
	)

	It("has no identity or certificate on a public route", func() {
		Expect(shown(`object.keys(input) & {"identity", "certificate"}`, policy.Question{})).To(MatchJSON(`[]`))
	})

	It("gives a policy that reads one part of the identity what the whole has there", func() {
		inDomain := &extauthz.Identity{User: extauthz.Ref{ID: "u"}, Domain: extauthz.Ref{ID: "d", Name: "acme"}}
		for _, path := range []string{"user.id", "user.name", "user.domain.id", "project.id", "project.name", "domain.id", "domain.name", "roles"} {
			ofWhole := `object.get(input, split("identity.` + path + `", "."), "undefined")`
			for _, identity := range []*extauthz.Identity{nil, {}, member(), inDomain} {
				question := policy.Question{Caller: policy.NewCaller(identity, nil)}
				Expect(shown("input.identity."+path, question)).To(MatchJSON(shown(ofWhole, question)), "%s of %+v", path, identity)
			}
		}
	})

	It("fits its schema", func() {
		Expect(shown(`json.match_schema(input, `+string(policy.InputSchema)+`)`, fullQuestion())).To(MatchJSON(`[true, []]`))
	})

	It("has a schema that names every field of Envoy's attributes", func() {
		type schema struct {
			Ref                     string `json:"$ref"`
			Properties, Definitions map[string]schema
		}
		var root schema
		Expect(json.Unmarshal(policy.InputSchema, &root)).To(Succeed())
		var compare func(schema, protoreflect.MessageDescriptor)
		compare = func(described schema, message protoreflect.MessageDescriptor) {
			if described.Ref != "" {
				described = root.Definitions[strings.TrimPrefix(described.Ref, "#/definitions/")]
			}
			if described.Properties == nil {
				return
			}
			var names []string
			for i := range message.Fields().Len() {
				field := message.Fields().Get(i)
				if names = append(names, field.JSONName()); field.Message() != nil {
					compare(described.Properties[field.JSONName()], field.Message())
				}
			}
			Expect(slices.Collect(maps.Keys(described.Properties))).To(ConsistOf(names))
		}
		compare(root.Properties["attributes"], (&authv3.AttributeContext{}).ProtoReflect().Descriptor())
	})

	It("is built only as far as the decision reads it", func() {
		check := decision(settings("{r: role:a and user_id:%(owner)s, other: project_id:%(project_id)s}", `
			import input.attributes.request.http
			unused if input.parsed_body
			allow if http.headers["x-a"] else := data.oslo.r`))
		Expect(check.InputPaths()).To(ConsistOf(
			[]string{"attributes", "request", "http", "headers", "x-a"}, []string{"target", "owner"}, []string{"partial"},
			[]string{"credentials", "roles"}, []string{"credentials", "user_id"}, []string{"credentials", "system_scope"}, []string{"credentials", "domain_id"},
		))
	})

	// CVE-2026-26205: a URL parser took the first segment for a host.
	It("keeps the first segment of a path that starts with two slashes", func() {
		Expect(shown(`input.parsed_path`, policy.Question{Request: request("GET", "//admin/users", "")})).To(MatchJSON(`["admin", "users"]`))
	})

	// open-policy-agent/opa#3004
	It("takes an encoded line feed in the query", func() {
		Expect(shown(`input.parsed_query`, policy.Question{Request: request("GET", "/?query=%0A", "")})).To(MatchJSON(`{"query": ["\n"]}`))
	})

	const form = "--b\r\nContent-Disposition: form-data; name=a\r\n\r\n1\r\n" +
		"--b\r\nContent-Disposition: form-data; name=a\r\nContent-Type: application/json\r\n\r\n{\"n\": 2}\r\n--b--\r\n"
	DescribeTable("parses a body", func(body, want string, headers ...string) {
		asked := policy.Question{Request: request("POST", "/", body, append([]string{"content-type"}, headers...)...)}
		Expect(shown(`[input.parsed_body, input.truncated_body]`, asked)).To(MatchJSON(want))
		Expect(shown(`[object.get(input, "parsed_body", 0), object.get(input, "truncated_body", 0)]`, asked)).To(MatchJSON(want))
	},
		Entry("of JSON", `[{"a": []}]`, `[[{"a": []}], false]`, "Application/JSON; charset=utf-8"),
		Entry("of a JSON subtype", `1`, `[1, false]`, "application/merge-patch+json"),
		Entry("of a form", `a=1&a=%20`, `[{"a": ["1", " "]}, false]`, "application/x-www-form-urlencoded"),
		Entry("of several parts", form, `[{"a": ["1", {"n": 2}]}, false]`, "multipart/form-data; boundary=b"),
		Entry("of another type as null", `{}`, `[null, false]`, "text/plain"),
		Entry("that Envoy cut short as null", `{}`, `[null, true]`, "application/json", "x-envoy-auth-partial-body", "true"),
		Entry("that is shorter than declared as null", `{"a"`, `[null, true]`, "application/json", "content-length", "9"),
	)

	It("has a null body for a request that surely has none", func() {
		for _, sent := range []*extauthz.Request{
			request("GET", "/", "", "content-type", "application/json"), request("POST", "/", "", "content-length", "0"), request("POST", "/", "", "x-envoy-auth-partial-body", "false"),
		} {
			Expect(shown(`input.request.body`, policy.Question{Request: sent})).To(Equal("null"))
		}
	})

	// open-policy-agent/opa-envoy-plugin#646: bad JSON gave a bare 403.
	DescribeTable("refuses with 400, but only where it is read,", func(expression string, sent *extauthz.Request, detail string) {
		expectRefusal(showing(expression), policy.Question{Request: sent}, reason.PolicyInput, detail)
		Expect(verdict(decision(settings("", `allow if input.request.method == "POST"`)), policy.Question{Request: sent})).To(Equal(rego.Allow))
	},
		Entry("bad JSON", "input.parsed_body", request("POST", "/", `{"a"`, "content-type", "application/json"), "not valid JSON"),
		Entry("a repeated key", "input.request.body", request("POST", "/", `[{"a": 1, "\u0061": 2}]`, "content-type", "application/json"), `repeats the key "a"`),
		Entry("a number beyond Rego", "input.parsed_body", request("POST", "/", `1e999999`, "content-type", "application/json"), "cannot hold"),
		Entry("deep JSON", "input.parsed_body", request("POST", "/", strings.Repeat("[", 101)+strings.Repeat("]", 101), "content-type", "application/json"), "limit of 100"),
		Entry("half a multipart form", "input.parsed_body", request("POST", "/", form[:60], "content-type", "multipart/form-data; boundary=b"), "body"),
		Entry("a body cut short", "input.request.body", request("POST", "/", `{}`, "content-type", "application/json", "content-length", "9"), "only 2 bytes"),
		Entry("a body not sent", "[input, input.request]", request("POST", "/", "", "transfer-encoding", "chunked"), "with_request_body"),
		Entry("a body of another type", "input.request.body.admin", request("POST", "/", `{"admin": 1}`, "content-type", "text/plain; x=application/json"), "Content-Type"),
		Entry("a streamed body that the proxy did not buffer", "input.request.body", request("POST", "/", ""), "neither it nor its length"),
		Entry("a compressed body", "input.request.body", request("POST", "/", "a=1", "content-type", "application/x-www-form-urlencoded", "content-encoding", "br"), "Content-Encoding"),
		Entry("a body in another charset", "input.request.body", request("POST", "/", `{"+AGE-": 1}`, "content-type", "application/json; charset=utf-7"), "charset"),
		Entry("a body cut short, read with object.get", `object.get(input, ["request", "body", "admin"], false)`, request("POST", "/", "", "content-length", "9"), "only 0 bytes"),
		Entry("a body cut short, read under another name", `[all.request.body | some all in [input]]`, request("POST", "/", "", "content-length", "9"), "only 0 bytes"),
		Entry("a bad query", "input.parsed_query", request("POST", "/?a=%zz", ""), "query"),
		Entry("a bad path", "input.parsed_path", request("POST", "/%zz", ""), "path"),
	)
})
