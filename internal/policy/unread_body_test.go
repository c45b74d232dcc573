package policy_test

import (
	"fmt"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

var _ = DescribeTableSubtree("an allow of a body that was not sent", func(dialect config.Dialect, body string) {
	respell := strings.NewReplacer()
	if body == "request.body" {
		respell = strings.NewReplacer(`["parsed_body", "bad"]`, `["request", "body", "bad"]`, `"parsed_body"`, `"body"`, `"parsed_query"`, `"query"`,
			"input[key]", "input.request[key]", "parsed_body", body)
	}
	inDialect := func(module string) *policy.Check {
		GinkgoHelper()
		given := settings("remote: https://policy.example.com/check", respell.Replace(module))
		given.Dialect = dialect
		return decision(given)
	}
	unsent := policy.Question{Request: request("POST", "/", "", "content-type", "application/json", "content-length", "12")}

	DescribeTable("is refused if some body would get another answer", func(module string) {
		check := inDialect(module)
		ofBad, err := check.Evaluate(GinkgoT().Context(), posting("application/json", `{"bad": true}`))
		ofGood := must(check.Evaluate(GinkgoT().Context(), posting("application/json", `{}`)))
		Expect(ofGood.Verdict).To(Equal(rego.Allow))
		if err == nil {
			Expect(ofBad).NotTo(Equal(ofGood))
		}
		expectRefusal(check, unsent, reason.PolicyInput, "the policy reads the body")
	},
		Entry("by name", `allow if not input.parsed_body.bad`),
		Entry("by a key in a variable", `allow if { key := "parsed_body"; not input[key].bad }`),
		Entry("by a key from a list", "allow if not bad\nbad if { some key in [\"parsed_query\", \"parsed_body\"]; input[key].bad }"),
		Entry("by a function's argument", "allow if not bad(\"parsed_body\")\nbad(key) if input[key].bad"),
		Entry("by a rule's value", "key := \"parsed_body\"\nallow if not bad\nbad if input[key].bad"),
		Entry("by every key", "allow if not bad\nbad if { input[key].bad; key == \"parsed_body\" }"),
		Entry("by another name for the input", `allow if { all := input; not all.parsed_body.bad }`),
		Entry("by object.get", `allow if not object.get(input, ["parsed_body", "bad"], false)`),
		Entry("in a comprehension", `allow if count([1 | input.parsed_body.bad]) == 0`),
		Entry("in a comprehension, by a key in a variable", `allow if { key := "parsed_body"; count([1 | input[key].bad]) == 0 }`),
		Entry("in every", `allow if every key in ["bad"] { not input.parsed_body[key] }`),
		Entry("in a set of denials", "allow if count(deny) == 0\ndeny contains 1 if input.parsed_body.bad"),
		Entry("before an else", `allow := false if { input.parsed_body.bad } else := true`),
		Entry("in a function with an else", "allow if fine(1)\nfine(_) := false if { input.parsed_body.bad } else := true"),
		Entry("in a function with a default", "allow if fine(1)\ndefault fine(_) := true\nfine(_) := false if input.parsed_body.bad"),
		Entry("against a default", "default allow := true\nallow := false if input.parsed_body.bad"),
		Entry("against a helper's default", "allow if fine\ndefault fine := true\nfine := false if input.parsed_body.bad"),
		Entry("under a with", "allow if { not bad with input.x as 1 }\nbad if input.parsed_body.bad"),
		Entry("passed by a with", "allow if { not bad with input as input.parsed_body }\nbad if input.bad"),
		Entry("in a conflict", "allow := true\nallow := false if input.parsed_body.bad"),
		Entry("in a conflict of edits", "allow := {\"allowed\": true}\nallow := {\"allowed\": true, \"headers\": {\"x-bad\": \"1\"}} if input.parsed_body.bad"),
		Entry("in a conflict, by a helper with a default", "allow := true\nallow := false if fine == false\ndefault fine := false\nfine if not input.parsed_body.bad"),
		Entry("in a conflict with a helper's default", "allow := true\nallow := fine\ndefault fine := false\nfine if not input.parsed_body.bad"),
		Entry("in a helper's conflict", "allow if fine\nfine := true\nfine := false if input.parsed_body.bad"),
		Entry("in that of a helper's helper", "allow if low\nlow if level < 2\nlevel := 1\nlevel := 9 if input.parsed_body.bad"),
		Entry("in that of a helper with a default", "allow if fine\ndefault fine := false\nfine := true\nfine := false if input.parsed_body.bad"),
		Entry("in that of a helper that takes the body's value", "allow if fine\nfine := true\nfine := input.parsed_body.bad == false"),
		Entry("in a function's conflict", "allow if level(1) < 2\nlevel(_) := 1\nlevel(_) := 9 if input.parsed_body.bad"),
		Entry("in a key's conflict", "allow if checks.body\nchecks[\"body\"] := true\nchecks[\"body\"] := false if input.parsed_body.bad"),
		Entry("in a conflict over a key that the body names",
			"allow if { some key; checks[key] }\nchecks[key] := true if some key in [\"bad\"]\nchecks[key] := false if input.parsed_body[key]"),
		Entry("in one rule's conflict with itself", "allow if level == 1\nlevel := n if some n in levels\nlevels contains 1\nlevels contains 9 if input.parsed_body.bad"),
		Entry("by an unknown oslo rule that only some bodies reach", "allow if not bad\nbad if { input.parsed_body.bad; data.oslo.remote }"),
		Entry("by one that denies when it fails", "allow if not bad\nbad if { input.parsed_body.bad; not data.oslo.remote }"),
		Entry("by a denial in only the first way tried", "allow if not bad\nbad if { input.parsed_body.bad; not keyway.unknown_fact() }"),
		Entry("in an edit that such a rule makes", "allow.allowed := true\nallow.headers := {\"x-bad\": \"1\"} if { input.parsed_body.bad; data.oslo.remote }"),
		Entry("in an edit that cannot be evaluated",
			"allow.allowed := true\nallow.headers := {\"x-tier\": tiers[0]} if input.parsed_body.bad\ntiers := [t | t := tier]\ntier := t if some t in [\"a\", \"b\"]"),
		Entry("in an edit", "allow.allowed := true\nallow.headers := {\"x-bad\": \"1\"} if input.parsed_body.bad"),
		Entry("in one header", "allow.allowed := true\nallow.headers[\"x-bad\"] := \"1\" if input.parsed_body.bad"),
		Entry("in an edit, by a key in a variable", "allow.allowed := true\nallow.headers := {\"x-bad\": \"1\"} if { key := \"parsed_body\"; input[key].bad }"),
	)

	DescribeTable("is refused if only the null in its place gets it", func(rule string) {
		check := inDialect("allow if input.parsed_body == null\n" + rule)
		Expect(verdict(check, posting("application/json", `{}`))).To(Equal(rego.Deny))
		expectRefusal(check, unsent, reason.PolicyInput, "the policy reads the body")
	},
		Entry("beside a key that equals itself", "allow if input.parsed_body.a = input.parsed_body.a"),
		Entry("beside a rule that a with replaces", "allow if fine with data.t.fine as input.parsed_body.a\ndefault fine := false\nfine := true"),
	)

	It("is refused, and not left to the service, if it is unknown", func() {
		expectRefusal(inDialect("allow if data.oslo.remote\nallow if input.parsed_body.good"), unsent, reason.PolicyInput, "the policy reads the body")
	})

	It("is refused if there are too many unknown oslo checks to try each way", func() {
		asking := func(checks int) *policy.Check {
			rules, module := "", "allow := true\n"
			for n := range checks {
				rules += fmt.Sprintf("r%d: https://policy.example.com/%[1]d\n", n)
				module += fmt.Sprintf("allow if { input.parsed_body.good; data.oslo.r%d }\n", n)
			}
			given := settings(rules, respell.Replace(module))
			given.Dialect = dialect
			return decision(given)
		}
		Expect(verdict(asking(2), unsent)).To(Equal(rego.Allow))
		expectRefusal(asking(6), unsent, reason.PolicyInput, "the policy reads the body")
	})

	DescribeTable("stands if every body would get it", func(module string) {
		Expect(verdict(inDialect(module), unsent)).To(Equal(rego.Allow))
	},
		Entry("by another rule", "allow if input.parsed_body.good\nallow if input.attributes.request.http.method == \"POST\""),
		Entry("with a default", "default allow := false\nallow if input.parsed_body.good\nallow if input.attributes.request.http.method == \"POST\""),
		Entry("as one of two equal objects", "default allow := {\"allowed\": false}\nyes := {\"allowed\": true, \"headers\": {\"x-a\": \"1\"}}\n"+
			"allow := yes if input.parsed_body.good\nallow := yes if input.attributes.request.http.method == \"POST\""),
		Entry("by a helper with a default", "allow.allowed := fine\ndefault fine := false\nfine if input.parsed_body.good\nfine if input.attributes.request.http.method == \"POST\""),
		Entry("whatever an unknown oslo rule says", "allow if data.oslo.remote\nallow if input.parsed_body.good\nallow if input.attributes.request.http.method == \"POST\""),
		Entry("beside a helper of several values that it does not need",
			"allow if kind == \"a\"\nkind := \"a\" if input.parsed_body.a\nkind := \"b\" if input.parsed_body.b\nallow if input.attributes.request.http.method == \"POST\""),
		Entry("by a helper whose other value is for other requests",
			"allow if level < 2\nlevel := 1\nlevel := 9 if { input.attributes.request.http.method == \"PUT\"; input.parsed_body.bad }"),
		Entry("by a function that has another value for other arguments",
			"allow if level(\"a\") < level(\"b\")\nallow if level(input.parsed_body.name) == 1\nlevel(n) := 1 if n == \"a\"\nlevel(n) := 2 if n == \"b\""),
		Entry("by a helper that works its value out", "allow if input.parsed_body.good\nallow if level < 2\nlevel := count([0])"),
		Entry("by a key beside others", "allow if levels.a < levels.b\nlevels[\"a\"] := 1\nlevels[\"b\"] := 2\nlevels[\"c\"] := input.parsed_body.level"),
		Entry("with edits", "allow.allowed := true\nallow.headers := {\"x-a\": \"1\"}\nallow.body := input.parsed_body.text"),
	)
},
	Entry("in the plugin's dialect", config.PluginDialect, "parsed_body"),
	Entry("in keyway's", config.Dialect(""), "parsed_body"),
	Entry("in keyway's own input", config.Dialect(""), "request.body"),
)

var _ = Describe("a policy that reads the body of other requests only", func() {
	const module = "allow if input.request.method != \"POST\"\nallow if not BODY.admin"
	reading := func(body string) *policy.Check {
		return decision(settings("", strings.ReplaceAll(module, "BODY", body)))
	}

	DescribeTable("lets through a client that puts a Content-Type on every request", func(body string) {
		overHTTP := request("GET", "/", "", "content-type", "application/json")
		overHTTP.HTTPMode = true
		Expect(verdict(reading(body), policy.Question{Request: overHTTP})).To(Equal(rego.Allow))
		Expect(verdict(reading(body), policy.Question{Request: request("DELETE", "/", "", "content-type", "application/json")})).To(Equal(rego.Allow))
	}, Entry(nil, "input.parsed_body"), Entry(nil, "input.request.body"))

	DescribeTable("lets through what parsed_body cannot hold", func(contentType, body, cut string) {
		check := reading("input.parsed_body")
		sent := func(method string) policy.Question {
			return policy.Question{Request: request(method, "/", body, "content-type", contentType, "x-envoy-auth-partial-body", cut)}
		}
		Expect(verdict(check, sent("PUT"))).To(Equal(rego.Allow))
		expectRefusal(check, sent("POST"), reason.PolicyInput, "the policy reads the body")
	},
		Entry(nil, "application/json", `{"a":`, "true"), Entry(nil, "text/plain", `{"a": 1}`, "false"), Entry(nil, "application/grpc", "\x00\x00\x00\x00\x00", "false"),
	)
})

var _ = DescribeTable("an unsent body is refused if some body would reach a built-in call that fails", func(allow string) {
	check := decision(settings("", allow+"\nlarge if { input.parsed_body.bulk; to_number(input.request.method) > 9 }"))
	Expect(verdict(check, posting("application/json", `{}`))).To(Equal(rego.Allow))
	expectRefusal(check, posting("application/json", `{"bulk": true}`), reason.PolicyError, "built-in")
	expectRefusal(check, policy.Question{Request: request("POST", "/", "")}, reason.PolicyInput, "the policy reads the body")
},
	Entry(nil, "allow if not large"),
	Entry(nil, "allow.allowed := true\nallow.headers := {\"x-large\": \"1\"} if large"),
)
