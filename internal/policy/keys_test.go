package policy_test

import (
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

func posting(contentType, body string) policy.Question {
	return policy.Question{Request: request("POST", "/", body, "content-type", contentType, "x-envoy-auth-partial-body", "false")}
}

var _ = Describe("a key that Rego reads", func() {
	DescribeTable("may not come in another case in the body", func(module string) {
		check := decision(settings("", module))
		Expect(verdict(check, posting("application/json", `{"items": [{"price": 1}], "Method": 1, "note": 1, "Note": 2}`))).To(Equal(rego.Allow))
		for _, body := range []string{`{"items": [{"price": 1, "Price": 999}]}`, `{"items": [{"price": 1}, {"PRICE": 999}]}`, `{"items": [{"price": 1}], "itemſ": []}`} {
			expectRefusal(check, posting("application/json", body), reason.PolicyInput, "the body has")
		}
	},
		Entry("by its path", `allow if input.request.body.items[0].price < 9`),
		Entry("in the plugin's input", `allow if input.parsed_body.items[_].price < 9`),
		Entry("through variables", `allow if { r := input.request; r.method == "POST"; b := r.body; some item in b.items; item.price < 9 }`),
		Entry("through every", `allow if every item in input.request.body.items { item.price < 9 }`),
		Entry("through a rule", "body := input.request.body\nallow if body.items[0].price < 9"),
		Entry("through an import", "import input.request.body as sent\nallow if sent.items[0].price < 9"),
		Entry("through functions", "first(all) := all.request.body.items[0]\ncheap(item) if item.price < 9\nallow if cheap(first(input))"),
		Entry("through else", "body := {} if input.target.none else := input.request.body\nallow if body.items[0].price < 9"),
		Entry("with object.get", `allow if object.get(object.get(input, ["request", "body", "items"], [])[0], "price", 0) < 9`),
		Entry("in a comprehension", `allow if sum([item.price | some item in input.request.body.items]) < 9`),
		Entry("through a set", "items contains item if some item in input.request.body.items\nallow if items[_].price < 9"),
		Entry("by a pattern", `allow if { {"price": price} = input.request.body.items[0]; price < 9 }`),
		Entry("after a built-in", `allow if object.filter(input.request.body, ["items"]).items[0].price < 9`),
		Entry("by a key chosen at run time", `allow if { some key in ["price"]; input.request.body.items[0][key] < 9 }`),
	)

	DescribeTable("is also one", func(module string) {
		check := decision(settings("r: not project_id:%(owner)s", module))
		Expect(verdict(check, posting("application/json", `{"owner": "bank", "Name": 1}`))).To(Equal(rego.Allow))
		expectRefusal(check, posting("application/json", `{"owner": "bank", "Owner": "shop"}`), reason.PolicyInput, `"Owner"`)
	},
		Entry("that every compares", `allow if every key, _ in input.request.body { key in {"owner", "Name"} }`),
		Entry("of a replaced input", "other if input.owner == \"bank\"\nallow if other with input as input.request.body"),
		Entry("that an oslo rule reads", `allow if data.oslo.allow.r with input.target as input.request.body`),
	)

	It("is also one that a data file names", func() {
		given := settings("", "allow if not forbidden\nforbidden if { some key in data.forbidden; input.request.body[key] }")
		given.Rego = append(given.Rego, write("data.json", `{"forbidden": ["admin"]}`))
		Expect(verdict(decision(given), posting("application/json", `{"Name": 1}`))).To(Equal(rego.Allow))
		expectRefusal(decision(given), posting("application/json", `{"Admin": true}`), reason.PolicyInput, `"Admin"`)
	})

	DescribeTable("has one meaning in a query or a form", func(expression string, takesLists bool) {
		inQuery := decision(settings("", "allow if "+strings.ReplaceAll(expression, "PAIRS", "input.request.query")))
		inForm := decision(settings("", "allow if "+strings.ReplaceAll(expression, "PAIRS", "input.parsed_body")))
		get := func(query string) policy.Question { return policy.Question{Request: request("GET", "/?"+query, "")} }
		Expect(verdict(inQuery, get("id=a&x=1&x=2&X[]=3"))).To(Equal(rego.Allow))
		ambiguous := []string{"id=a&ID=b", "id=a&id[]=b", "id=a&[id]=b", "id=a%00b", strings.Repeat("x&", 1000) + "id=a"}
		if takesLists {
			Expect(verdict(inQuery, get("id=a&id=b"))).To(Equal(rego.Deny))
		} else {
			ambiguous = append(ambiguous, "id=a&id=b")
		}
		for _, pairs := range ambiguous {
			expectRefusal(inQuery, get(pairs), reason.AmbiguousQuery, `"id"`)
			expectRefusal(inForm, posting("application/x-www-form-urlencoded", pairs), reason.PolicyInput, `"id"`)
		}
	},
		EntryDescription("%s, taking lists: %t"),
		Entry(nil, `PAIRS.id[0] == "a"`, false),
		Entry(nil, `"a" in PAIRS.id`, false),
		Entry(nil, `{ q := PAIRS; some id in q.id; id == "a" }`, false),
		Entry(nil, `object.filter(PAIRS, ["id"]).id[0] == "a"`, false),
		Entry(nil, `PAIRS.id == ["a"]`, true),
		Entry(nil, `every id in PAIRS.id { id == "a" }`, true),
	)

	It("comes once in a multipart form", func() {
		part := func(name string) string {
			return "--b\r\nContent-Disposition: form-data; name=" + name + "\r\n\r\na\r\n"
		}
		check := decision(settings("", `allow if input.request.body.id[0] == "a"`))
		Expect(verdict(check, posting("multipart/form-data; boundary=b", part("id")+"--b--\r\n"))).To(Equal(rego.Allow))
		for _, other := range []string{"id", "ID"} {
			expectRefusal(check, posting("multipart/form-data; boundary=b", part("id")+part(other)+"--b--\r\n"), reason.PolicyInput, `"id"`)
		}
	})
})

var _ = Describe("what a check does not show", func() {
	DescribeTable("does not matter to a policy that never looks", func(module string) {
		for _, sent := range []*extauthz.Request{
			request("POST", "/?a=%zz", "hello", "content-type", "text/plain"), request("POST", "/", "{", "content-type", "application/json"), request("POST", "/", ""),
		} {
			sent.HTTPMode = true
			Expect(verdict(decision(settings("", module)), policy.Question{Request: sent})).To(Equal(rego.Allow))
		}
	},
		Entry(nil, `allow if { r := input.request; r.method == "POST" }`),
		Entry(nil, "r := input.request\nallow if r.method == \"POST\""),
		Entry(nil, "posts(all) if all.attributes.request.http.method == \"POST\"\nallow if posts(input)"),
		Entry(nil, `allow if object.get(input.request, "method", "") == "POST"`),
	)

	DescribeTable("is not taken for an empty body", func(expression string) {
		check := decision(settings("", "allow if not "+expression))
		Expect(verdict(check, posting("application/json", `{"name": 1}`))).To(Equal(rego.Allow))
		atLimit := posting("application/json", `{"name": 1}`).Request
		atLimit.MaxBodyBytes = len(atLimit.Body)
		overHTTP := request("GET", "/", "", "content-type", "application/json")
		overHTTP.HTTPMode = true
		for _, sent := range []*extauthz.Request{
			atLimit, overHTTP, request("POST", "/", ""), request("DELETE", "/", "", "content-type", "application/json"),
			request("POST", "/", "{", "content-type", "application/json", "x-envoy-auth-partial-body", "true"),
		} {
			expectRefusal(check, policy.Question{Request: sent}, reason.PolicyInput, "the proxy sent")
		}
	},
		Entry(nil, "input.request.body.admin"), Entry(nil, "input.parsed_body.admin"), Entry(nil, `contains(input.attributes.request.http.body, "admin")`),
	)

	It("includes JSON under another type", func() {
		expectRefusal(decision(settings("", "allow if not input.parsed_body.admin")), posting("text/plain", ` {"admin": true}`), reason.PolicyInput, "looks like JSON")
		padded := posting("text/plain", "    ")
		padded.Request.MaxBodyBytes = 4
		expectRefusal(decision(settings("", "allow if not input.parsed_body.admin")), padded, reason.PolicyInput, "looks like JSON")
	})

	DescribeTable("is refused in HTTP mode", func(expression string) {
		check, sent := decision(settings("", "allow if not found\nfound if { "+expression+" }")), request("GET", "/", "")
		Expect(verdict(check, policy.Question{Request: sent})).To(Equal(rego.Allow))
		sent.HTTPMode = true
		expectRefusal(check, policy.Question{Request: sent}, reason.PolicyError, "HTTP mode")
	},
		Entry(nil, `net.cidr_contains("10.0.0.0/8", input.attributes.source.address.socketAddress.address)`),
		Entry(nil, `a := input.attributes; a.metadataContext.filterMetadata.blocked`),
		Entry(nil, `input.source_principal == "spiffe://a/b"`),
		Entry(nil, `input.request.headers["x-envoy-internal"]`),
		Entry(nil, `h := input.attributes.request.http.headers; to_number(h["content-length"]) > 9`),
	)

	It("makes a credential unknown, not false", func() {
		asked := policy.Question{Caller: withRoles("member")}
		for text, want := range map[string]rego.Verdict{
			"project_name:Shop and tenant_id:shop and user_name:alex and user_domain_name:Acme and project_domain_name:Acme": rego.Allow,
			"not project_name:Shop": rego.Deny, "not domain_name:Acme": rego.Allow, "not token.domain.id:acme": rego.Allow,
			"not is_advsvc:True": rego.Unknown, "trust_id:7": rego.Unknown, "not token.methods:password": rego.Unknown,
		} {
			Expect(verdict(rule("r: "+text), asked)).To(Equal(want), text)
		}
		nameless := policy.Question{Caller: memberWith(func(id *extauthz.Identity) { id.Project.Name = "" })}
		Expect(verdict(rule("r: not project_name:Shop"), nameless)).To(Equal(rego.Unknown))
		Expect(verdict(rule("{context_is_admin: not trust_id:7, r: is_admin:True}"), asked)).To(Equal(rego.Unknown))
	})
})

var _ = Describe("an evaluation that cannot be stopped", func() {
	It("is left behind, and only so many are", func(ctx SpecContext) {
		given := settings("", "allow if true")
		given.Timeout = config.Duration{Duration: 50 * time.Millisecond}
		stuck := make(chan struct{})
		run, slots := policy.RunnerOf(given, func() { <-stuck })
		for range slots {
			Expect(run(ctx)).To(Satisfy(reason.PolicyTimeout.Is))
		}
		Expect(run(ctx)).To(Satisfy(reason.Overloaded.Is))
		close(stuck)
		Eventually(run).WithArguments(ctx).WithTimeout(time.Minute).Should(Succeed())
	})
})
