package policy_test

import (
	"net/url"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

var _ = DescribeTable("a policy has headerMap where Envoy lacks encode_raw_headers", func(headers string) {
	check := decision(settings("", "allow if not debugs\n"+`debugs if {"key": "x-debug", "rawValue": base64.encode("on")} in `+headers))
	for value, want := range map[string]rego.Verdict{"off": rego.Allow, "on": rego.Deny} {
		Expect(verdict(check, policy.Question{Request: request("GET", "/", "", "x-debug", value)})).To(Equal(want), value)
	}
},
	Entry(nil, `input.attributes.request.http.headerMap.headers`),
	Entry(nil, `object.get(input.attributes.request.http, ["headerMap", "headers"], [])`),
)

var _ = Describe("the body's text", func() {
	DescribeTable("reaches a policy whether or not Envoy has pack_as_bytes", func(module string) {
		check := decision(settings("", "allow if not drops\n"+module))
		for _, asBytes := range []bool{false, true} {
			for body, want := range map[string]rego.Verdict{"SELECT": rego.Allow, "DROP": rego.Deny} {
				question := posting("text/plain", body)
				if sent := question.Request.Proto().GetAttributes().GetRequest().GetHttp(); asBytes {
					sent.Body, sent.RawBody = "", []byte(body)
				}
				Expect(verdict(check, question)).To(Equal(want), "%s, as bytes: %t", body, asBytes)
			}
		}
	},
		Entry(nil, `drops if input.attributes.request.http.body == "DROP"`),
		Entry(nil, `drops if { sent := input.attributes.request.http; sent.body == "DROP" }`),
		Entry(nil, `drops if object.get(input, ["attributes", "request", "http", "body"], "") == "DROP"`),
		Entry(nil, `drops if base64.decode(input.attributes.request.http.rawBody) == "DROP"`),
	)

	DescribeTable("has its keys checked if the policy decodes it", func(expression string) {
		check := decision(settings("", "allow if { order := "+expression+"; order.total <= 500 }"))
		Expect(verdict(check, posting("application/json", `{"total": 1, "note": {"total": 1, "Total": 2}}`))).To(Equal(rego.Allow))
		Expect(verdict(check, posting("text/plain", "no JSON"))).To(Equal(rego.Deny))
		expectRefusal(check, posting("application/json", `{"total": 1, "Total": 9999}`), reason.PolicyInput, `"Total"`)
		expectRefusal(check, posting("text/plain", `{"total": 9999, "total": 1}`), reason.PolicyInput, "repeats")
	},
		Entry(nil, `json.unmarshal(input.attributes.request.http.body)`),
		Entry(nil, `json.unmarshal(base64.decode(input.attributes.request.http.rawBody))`),
	)

	It("has no keys if the policy only hashes it", func() {
		check := decision(settings("", `allow if crypto.sha256(input.attributes.request.http.body) != "total"`))
		Expect(verdict(check, posting("application/json", `{"total": 1, "total": 2, "Total": 3}`))).To(Equal(rego.Allow))
	})
})

var _ = Describe("a key that Rego reads", func() {
	It("may lie in JSON within a form", func() {
		check := decision(settings("", `allow if json.unmarshal(input.parsed_body.payload[0]).total <= 500`))
		form := func(text string) policy.Question {
			return posting("application/x-www-form-urlencoded", "payload="+url.QueryEscape(text))
		}
		Expect(verdict(check, form(`{"total": 1}`))).To(Equal(rego.Allow))
		expectRefusal(check, form(`{"total": 1, "Total": 9999}`), reason.PolicyInput, `"Total"`)
	})

	DescribeTable("may be named within a longer text", func(expression string) {
		check := decision(settings("", "allow if "+expression))
		Expect(verdict(check, posting("application/json", `{"order": {"total": 1, "note": 1, "Note": 2}}`))).To(Equal(rego.Allow))
		expectRefusal(check, posting("application/json", `{"order": {"total": 1, "Total": 9999}}`), reason.PolicyInput, `"Total"`)
	},
		Entry(nil, `json.patch(input.parsed_body, [{"op": "test", "path": "/order/total", "value": 1}])`),
		Entry(nil, `count(json.filter(input.parsed_body, ["order/total"])) == 1`),
		Entry(nil, "json.match_schema(input.parsed_body, `{\"properties\": {\"order\": {\"properties\": {\"total\": {\"maximum\": 500}}}}}`)[0]"),
	)
})

var _ = Describe("a body in a charset that extends ASCII", func() {
	const form = "application/x-www-form-urlencoded"
	const upload = "--b\r\nContent-Disposition: form-data; name=f; filename=f\r\n\r\n\xff\r\n--b--\r\n"
	check := func() *policy.Check { return decision(settings("", "allow if not input.parsed_body.admin")) }

	DescribeTable("is read if that makes no difference", func(contentType, body string) {
		Expect(verdict(check(), posting(contentType, body))).To(Equal(rego.Allow))
	},
		Entry(nil, "application/json; charset=ISO-8859-1", `{"a": "\u00e9 100%ad"}`),
		Entry(nil, "application/json; charset=us-ascii", `{"a": 1}`),
		Entry(nil, form+"; charset=ISO-8859-1", "a=b%2Fc"),
		Entry("with a file", "multipart/form-data; boundary=b; charset=ISO-8859-1", upload),
	)

	DescribeTable("is refused otherwise", func(contentType, body string) {
		expectRefusal(check(), posting(contentType, body), reason.PolicyInput, "charset")
	},
		Entry(nil, "application/json; charset=ISO-8859-1", `{"a": "é"}`),
		Entry(nil, form+"; charset=windows-1252", "a=%C3%a9"),
		Entry(nil, "application/json; charset=utf-16", `{"a": 1}`),
	)

	It("may have the encoding identity in any case", func() {
		sent := request("POST", "/", "{}", "content-type", "application/json", "content-encoding", "Identity")
		Expect(verdict(check(), policy.Question{Request: sent})).To(Equal(rego.Allow))
	})
})

var _ = Describe("a query with a pair that cannot be parsed, in opa-envoy-plugin's dialect", func() {
	inDialect := func(module string) *policy.Check {
		given := settings("", module)
		given.Dialect = config.PluginDialect
		return decision(given)
	}
	get := func(query string) policy.Question { return policy.Question{Request: request("GET", "/?"+query, "")} }

	It("is refused only if that pair may be one that the policy reads", func() {
		named := inDialect(`allow if not input.parsed_query.debug`)
		Expect(verdict(named, get("fields=a;b&off=10%"))).To(Equal(rego.Allow))
		Expect(verdict(named, get("fields=a;b&debug=1"))).To(Equal(rego.Deny))
		for _, query := range []string{"a=1;debug=1", "debug=1;a", "debug=1%", "%=1"} {
			expectRefusal(named, get(query), reason.AmbiguousQuery, `"debug"`)
		}
		for _, module := range []string{`allow if count(input.parsed_query) == 0`, `allow if not contains(json.marshal(input), "debug")`} {
			expectRefusal(inDialect(module), get("a=1;b"), reason.PolicyInput, "cannot be parsed")
		}
	})
})
