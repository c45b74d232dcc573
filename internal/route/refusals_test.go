package route_test

import (
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
)

func posted(path, contentType, body string) *extauthz.Request {
	return &extauthz.Request{Method: "POST", Path: path, Body: []byte(body), Headers: []extauthz.Header{{Name: "content-type", Value: contentType}}}
}

var _ = Describe("what a route reads of a request", func() {
	const owner = `rule: r, target: {owner: "{body.owner}"}}`

	DescribeTable("is refused", func(written string, r *extauthz.Request, code *reason.Code, detail string) {
		m := match(table(written), r.Method, r.Path)
		_, _, scopeErr := m.Scope(r)
		_, checksErr := m.Checks(r)
		_, targetErr := m.Target(r, nil, acme())
		Expect([]error{scopeErr, checksErr, targetErr}).To(ContainElement(denial(code, detail)))
	},
		Entry("in a scope", `{path: /, rule: r, scope: {project_id: "{query.p}"}}`, posted("/?p=a&p=b", "", ""), reason.AmbiguousQuery, "is repeated"),
		Entry("in a look-up", `{path: /, rule: r, target: {d: "{project(query.p).domain_id}"}}`, posted("/?p=a&p=b", "", ""), reason.AmbiguousQuery, "is repeated"),
		Entry("if it is not UTF-8", `{path: /, rule: r, target: {p: "{query.p}"}}`, posted("/?p=%ff", "", ""), reason.AmbiguousQuery, "not UTF-8"),
		Entry("in an action that is not JSON", `{path: /, actions: {"*": r}}`, posted("/", "application/json", "{"), reason.UnreadableBody, "not valid JSON"),
		Entry("under a malformed type", `{path: /, `+owner, posted("/", "application/json; charset=utf-8; charset=utf-16", "{}"), reason.UnreadableBody, "is malformed"),
		Entry("as JSON on a gRPC route", `{grpc: shop.Orders/Put, `+owner, posted("/shop.Orders/Put", "application/json", `{"owner": "a"}`), reason.UnreadableBody, "a gRPC message"),
		Entry("as gRPC without descriptors", `{path: /*, `+owner, posted("/a", "application/grpc", "\x00\x00\x00\x00\x00"), reason.UnreadableBody, "a gRPC message"),
	)
})

var _ = DescribeTable("a path is 400", func(path string, routes ...string) {
	Expect(table(routes...).Match("GET", path, false)).Error().To(denial(reason.AmbiguousPath, ""))
},
	Entry("with DEL", "/a%7F", `{path: /*, rule: r}`),
	Entry("with a prefix in another case", "/V1", `{path: "/v{n}", rule: strict}`, `{path: /*, rule: r}`),
	Entry("if another reading has a value that this one lacks", "/A/b", `{path: "/a/{id}", rule: r}`, `{path: /*, rule: r}`),
)

var _ = DescribeTable("a variable's prefix", func(pattern, path string, matches bool) {
	_, err := table(`{path: "`+pattern+`", rule: r}`).Match("GET", path, false)
	Expect(err == nil).To(Equal(matches), "%v", err)
},
	Entry("is not matched in another case", "/é{n}", "/%C3%891", false),
	Entry("nor escaped without need", "/v{n}", "/%761", false),
	Entry("is matched escaped where a client must escape it", "/é{n}", "/%C3%A91", true),
	Entry("such as a sign beyond Latin-1", "/€{n}", "/%E2%82%AC1", true),
	Entry("or a semicolon", "/a%3B{n}", "/a%3B1", true),
	Entry("or a bar", "/a%7C{n}", "/a%7C1", true),
)

var _ = It("takes a path that only another route's fixed prefix could hide for its own route's", func() {
	Expect(match(table(`{path: "/v{n}", rule: strict}`, `{path: /*, rule: r}`), "GET", "/w1").Route.Config.Rule).To(ConsistOf("r"))
})

var _ = It("refuses a template with a brace on its own", func() {
	Expect(load(`{path: /, rule: r, target: {a: "b}"}}`)).Error().To(MatchError(ContainSubstring("on its own")))
})
