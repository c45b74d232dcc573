package policy_test

import (
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

var _ = DescribeTable("a key in another case is refused, whatever else the policy reads,", func(module string) {
	check := decision(settings("", module))
	for _, body := range []string{`{"o": {"a": 1, "A": 2, "b": 1}}`, `{"o": {"a": 1, "b": 1, "B": 2}}`} {
		expectRefusal(check, posting("application/json", body), reason.PolicyInput, "the policy reads")
	}
},
	Entry("in text that it decodes", `allow if { body := json.unmarshal(input.attributes.request.http.body); body.o.a == 1; body.o.b == 1 }`),
	Entry("in a pointer", `allow if count(json.filter(input.parsed_body, ["o/a", "o/b"])) == to_number(lower("1"))`),
)

var _ = DescribeTable("a body that was cut is refused unless the policy asks whether it was", func(text string) {
	cut := policy.Question{Request: request("POST", "/", "SELECT", "x-envoy-auth-partial-body", "true")}
	module := "allow if not contains(" + text + `, "DROP")`
	expectRefusal(decision(settings("", module)), cut, reason.PolicyInput, "the policy reads the body")
	Expect(verdict(decision(settings("", module+"\nallow if not input.truncated_body")), cut)).To(Equal(rego.Allow))
},
	Entry(nil, "input.attributes.request.http.body"),
	Entry(nil, "base64.decode(input.attributes.request.http.rawBody)"),
)

var _ = DescribeTable("a query with any pair that cannot be parsed is refused", func(dialect config.Dialect, module string) {
	given := settings("", module)
	given.Dialect = dialect
	expectRefusal(decision(given), policy.Question{Request: request("GET", "/?a=1&b=%", "")}, reason.PolicyInput, "cannot be parsed")
},
	Entry("in keyway's dialect", config.Dialect(""), `allow if not input.parsed_query.debug`),
	Entry("in the plugin's, if some key may do", config.PluginDialect, "allow if not bad\nbad if input.parsed_query[_][0] == \"1\""),
	Entry("or every key must", config.PluginDialect, `allow if every values in input.parsed_query { values[0] == "1" }`),
)
