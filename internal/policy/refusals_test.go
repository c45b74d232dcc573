package policy_test

import (
	"fmt"
	"strconv"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

var _ = Describe("a body that a policy reads", func() {
	const form, multipart, grpc = "application/x-www-form-urlencoded", "multipart/form-data; boundary=b", "application/grpc"

	DescribeTable("is refused, and not taken for none,", func(contentType, body, detail string) {
		expectRefusal(decision(settings("", "allow if not input.request.body.admin")), posting(contentType, body), reason.PolicyInput, detail)
	},
		Entry("under a type that is not parsed", "application/xml", "<admin/>", "not that of JSON or a form"),
		Entry("as JSON under a form's type", form, `{"admin": true}`, "looks like JSON"),
		Entry("as a gRPC message without descriptors", grpc, "\x00\x00\x00\x00\x00", "set policy.proto_descriptor"),
		Entry("with a boundary that only some parsers find", "multipart/form-data; boundary*=utf-8''b", "--b--\r\n", "one plain boundary"),
		Entry("with a part that is bad JSON", multipart, "--b\r\nContent-Disposition: form-data; name=a\r\nContent-Type: application/json\r\n\r\n{\r\n--b--\r\n", "not valid JSON"),
	)

	DescribeTable("of gRPC is truncated", func(body string, want rego.Verdict) {
		Expect(verdict(decision(settings("", "allow if not input.truncated_body")), posting(grpc, body))).To(Equal(want))
	},
		Entry("if it ends within its message", "\x00\x00\x00\x00\x02a", rego.Deny),
		Entry("and not if it is whole", "\x00\x00\x00\x00\x01a", rego.Allow),
		Entry("or empty", "", rego.Allow),
	)

	It("is refused with a repeated key, saying how to accept a list", func() {
		expectRefusal(decision(settings("", `allow if input.request.body.id[0] == "a"`)), posting(form, "id=a&id=b"), reason.PolicyInput, "to accept a list")
	})
})

var _ = DescribeTable("an edit that depends on an unknown rule refuses", func(field, edit string) {
	check := decision(settings("owner: user_id:%(owner)s", fmt.Sprintf("allow := {\"allowed\": true, %q: %s} if data.oslo.owner\nelse := true", field, edit)))
	expectRefusal(check, policy.Question{Caller: withRoles()}, reason.PolicyUnknown, "depend on an oslo rule that is unknown")
},
	Entry(nil, "request_headers_to_remove", `["a"]`),
	Entry(nil, "response_headers_to_add", `{"a": "b"}`),
	Entry(nil, "query_parameters_to_set", `{"a": "b"}`),
	Entry(nil, "query_parameters_to_remove", `["a"]`),
	Entry(nil, "dynamic_metadata", `{"a": 1}`),
)

var _ = Describe("a policy that cannot answer", func() {
	It("does not allow in the plugin's dialect for want of a host, even where built-ins may fail", func() {
		given := settings("", `allow if not closed
closed if http.send({"method": "GET", "url": "http://127.0.0.1:0"}).status_code == 200`)
		given.AllowNetwork, given.IgnoreBuiltinErrors = []string{"localhost"}, true
		Expect(verdict(decision(given), policy.Question{})).To(Equal(rego.Allow))
		given.Dialect = config.PluginDialect
		expectRefusal(decision(given), policy.Question{}, reason.PolicyError, "policy.allow_network lacks")
	})

	It("gives an error for a panic", func(ctx SpecContext) {
		run, _ := policy.RunnerOf(settings("", "allow if true"), func() { panic("a bug") })
		Expect(run(ctx)).To(MatchError(ContainSubstring("panicked: a bug")))
	})

	It("is told that data.oslo is taken, beside what is wrong with its oslo rules", func() {
		given := settings("r: rule:r", "")
		given.Rego = []config.Path{write("own.rego", "package oslo\nr := true")}
		Expect(policy.Load(given)).Error().To(MatchError(And(ContainSubstring("policy.yaml"), ContainSubstring("holds the translated oslo rules"))))
	})

	It("has no decision under a name that is no reference", func() {
		Expect(must(policy.Load(settings("", "allow if true"))).Decision("data.t[")).Error().To(MatchError(ContainSubstring("data.t[")))
	})

	It("has no rule that is not defined, whatever the default rule says", func() {
		Expect(must(policy.Load(settings(`default: "@"`, ""))).Rule("r")).Error().To(MatchError(ContainSubstring(`"r"`)))
		Expect(must(policy.Load(settings("", "allow if true"))).Rule("r")).Error().To(MatchError(ContainSubstring("has no oslo rules")))
	})

	DescribeTable("gives no list to search", func(rules, detail string) {
		listing := must(must(policy.Load(settings("", "allow := true\n"+rules))).AccessDecision("t/allow")).Actions
		asked := &policy.AccessRequest{Context: policy.Properties{"word": "many"}}
		Expect(listing.Entities(GinkgoT().Context(), policy.Question{Access: asked})).Error().To(MatchError(ContainSubstring(detail)))
	},
		Entry("if its rules conflict", "actions := [\"a\"] if input.context.word\nactions := [\"b\"] if input.context.word", "failed"),
		Entry("if a built-in fails", "actions contains \"a\" if to_number(input.context.word)", "may be incomplete"),
		Entry("with an item that is no name", "actions := [1]", "is unusable"),
	)

	It("gives no list either for a question that Rego cannot hold", func(ctx SpecContext) {
		listing := must(must(policy.Load(settings("", "allow := true\nactions contains \"a\" if not input.context.word"))).AccessDecision("t/allow")).Actions
		asked := &policy.AccessRequest{Context: policy.Properties{"word": make(chan int)}}
		Expect(listing.Entities(ctx, policy.Question{Access: asked})).Error().To(MatchError(ContainSubstring("unsupported type")))
	})
})

var _ = It("finds nothing at a path that Envoy's attributes do not have", func() {
	given := settings("", `allow if input.attributes.absent == null
allow if input.attributes.contextExtensions.absent == null`)
	asked := policy.Question{Request: request("GET", "/", "")}
	asked.Request.ContextExtensions = map[string]string{"service": "orders"}
	Expect(verdict(decision(given), asked)).To(Equal(rego.Deny))
})

var _ = DescribeTable("a resource gives no target", func(properties func(policy.Properties), detail string) {
	resource := policy.Entity{ID: "1", Properties: policy.Properties{}}
	properties(resource.Properties)
	Expect(resource.Target()).Error().To(And(MatchError(reason.BadQuestion.Is, "a bad question"), MatchError(ContainSubstring(detail))))
},
	Entry("with a key both nested and dotted", func(p policy.Properties) { p["a"], p["a.b"] = policy.Properties{"b": "1"}, "2" }, "twice"),
	Entry("with a long key inside another", func(p policy.Properties) { p["a"] = policy.Properties{strings.Repeat("k", 254): "1"} }, "over 255 bytes"),
	Entry("with too many members", func(p policy.Properties) {
		for i := range 1001 {
			p[strconv.Itoa(i)] = true
		}
	}, "over 1000 members"),
)

var _ = DescribeTable("in the plugin's dialect, an allow for a body that was cut", func(rules string, stands bool) {
	given := settings("owner: user_id:%(owner)s", "hostile if input.parsed_body.admin\n"+rules)
	given.Dialect = config.PluginDialect
	asked := policy.Question{Caller: withRoles(), Request: request("POST", "/", `{"a":`, "content-type", "application/json", "x-envoy-auth-partial-body", "true")}
	if stands {
		Expect(verdict(decision(given), asked)).To(Equal(rego.Allow))
	} else {
		expectRefusal(decision(given), asked, reason.PolicyInput, "the policy reads the body")
	}
},
	Entry("stands if any body would get it", "allow if hostile\nallow if input.attributes.request.http.method == \"POST\"", true),
	Entry("also with a rule for each key", `allow["allowed"] := true
allow["body"] := "no" if hostile`, true),
	Entry("falls if it rests on what the body lacks", "allow if not hostile", false),
	Entry("also with a rule for each key", `allow["allowed"] if not hostile`, false),
	Entry("or if some body makes it false", "allow := true\nallow := false if hostile", false),
	Entry("or changes its headers", `allow["allowed"] := true
allow["headers"] := {"x-review": "1"} if hostile`, false),
	Entry("or one that reads all of it does", `allow["allowed"] := true
allow["headers"] := {"x-review": "1"} if is_object(input.parsed_body)`, false),
	Entry("or one that finds it in the whole input", `allow["allowed"] := true
allow["headers"] := {"x-review": "1"} if object.get(input, ["parsed_body", "admin"], false)`, false),
	Entry("or if it rests on an unknown rule too", "allow if not data.oslo.owner\nallow if { data.oslo.owner; not hostile }", false),
)
