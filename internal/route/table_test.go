package route_test

import (
	"slices"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/route"
)

var _ = Describe("matching", func() {
	routes := []string{
		`{method: GET, path: /, rule: root}`,
		`{method: get, path: /orders, rule: list}`,
		`{path: /orders, rule: any}`,
		`{method: [PUT, PATCH], path: "/orders/{id}", rule: update}`,
		`{method: GET, path: "/orders/{id}", rule: show}`,
		`{method: HEAD, path: "/orders/{order}", rule: exists}`,
		`{method: GET, path: /orders/detail, rule: detail}`,
		`{method: GET, path: "/orders/{id}/lines", rule: lines}`,
		`{method: GET, path: "/{kind}/detail/notes", rule: notes}`,
		`{method: GET, path: "/{kind}/7/lines", rule: seventh}`,
		`{method: GET, path: /files/*, rule: files}`,
		`{method: GET, path: /files/private/**, rule: private}`,
		`{method: GET, path: /files/key, rule: key}`,
		`{method: GET, path: /files/index/, rule: index}`,
		`{method: GET, path: /café, rule: cafe}`,
		`{grpc: shop.v1.Orders/Get, rule: rpc}`,
		`{grpc: shop.v1.Orders/*, rule: rpcs}`,
	}

	DescribeTable("picks the most specific route, in whatever order they are written",
		func(method, path, rule string) {
			reversed := slices.Clone(routes)
			slices.Reverse(reversed)
			Expect(match(table(routes...), method, path).Route.Config.Rule).To(ConsistOf(rule))
			Expect(match(table(reversed...), method, path).Route.Config.Rule).To(ConsistOf(rule))
		},
		Entry("the root", "GET", "/", "root"),
		Entry("a method over any", "GET", "/orders", "list"),
		Entry("any method", "DELETE", "/orders", "any"),
		Entry("GET for HEAD, over any", "HEAD", "/orders", "list"),
		Entry("HEAD's own", "HEAD", "/orders/1", "exists"),
		Entry("one of several methods", "PATCH", "/orders/1", "update"),
		Entry("a literal over a variable", "GET", "/orders/detail", "detail"),
		Entry("a variable where the literal lacks the method", "PUT", "/orders/detail", "update"),
		Entry("a variable where the literal leads nowhere", "GET", "/orders/detail/lines", "lines"),
		Entry("an earlier variable, after going back", "GET", "/orders/detail/notes", "notes"),
		Entry("the leftmost literal", "GET", "/orders/7/lines", "lines"),
		Entry("a wildcard", "GET", "/files/a/b/", "files"),
		Entry("a wildcard for nothing", "GET", "/files/private", "private"),
		Entry("the longer wildcard", "GET", "/files/private/a", "private"),
		Entry("a literal over a wildcard", "GET", "/files/key", "key"),
		Entry("a literal that is escaped", "GET", "/files/%6Bey", "key"),
		Entry("a literal that is escaped twice", "GET", "/files/%256Bey", "files"),
		Entry("UTF-8", "GET", "/caf%C3%A9", "cafe"),
		Entry("a query with a line feed", "GET", "/orders?query=%0A", "list"),
		Entry("a query that looks like a bad path", "GET", "/orders?a=/../%zz;b", "list"),
		Entry("a gRPC method", "POST", "/shop.v1.Orders/Get", "rpc"),
		Entry("the rest of a gRPC service", "POST", "/shop.v1.Orders/Cancel", "rpcs"),
	)

	DescribeTable("finds no route",
		func(method, path string) {
			Expect(table(routes...).Match(method, path, false)).Error().To(denial(reason.NoRoute, path))
		},
		Entry("for another method", "POST", "/orders/1"),
		Entry("for another case", "GET", "/Orders"),
		Entry("for an empty variable", "GET", "/orders/"),
		Entry("for a longer path", "GET", "/orders/1/lines/2"),
		Entry("for a prefix of a segment", "GET", "/filesystem"),
		Entry("for gRPC by GET", "GET", "/shop.v1.Orders/Get"),
	)

	DescribeTable("refuses a path that could be read in two ways",
		func(path, problem string) {
			Expect(table(`{path: /*, public: true}`).Match("GET", path, false)).Error().To(denial(reason.AmbiguousPath, problem))
			Expect(route.CheckPath(path, false)).To(denial(reason.AmbiguousPath, problem))
		},
		Entry(nil, "", "start with a slash"),
		Entry(nil, "*", "start with a slash"),
		Entry(nil, "http://host/a", "start with a slash"),
		Entry(nil, "/a/../b", "dot segment"),
		Entry(nil, "/a/.", "dot segment"),
		Entry(nil, "/a/%2e%2E/b", "dot segment"),
		Entry(nil, "/a/.%2e?x", "dot segment"),
		Entry(nil, "/a/..%3Bx/b", "dot segment"),
		Entry(nil, "/v1/..;/internal", "semicolon"),
		Entry(nil, "/a;x=1/b", "semicolon"),
		Entry(nil, "//a", "empty segment"),
		Entry(nil, "/a//", "empty segment"),
		Entry(nil, "/a%2Fb", "allow_encoded_slashes"),
		Entry(nil, "/a%2fb", "allow_encoded_slashes"),
		Entry(nil, `/a\b`, "backslash"),
		Entry(nil, "/a%5cb", "backslash"),
		Entry(nil, "/a%00", "control character"),
		Entry(nil, "/a\x00", "control character"),
		Entry(nil, "/a%0A", "control character"),
		Entry(nil, "/%c0%ae%c0%ae/a", "not UTF-8"),
		Entry(nil, "/a%zz", "hex digits"),
		Entry(nil, "/a%2", "hex digits"),
		Entry(nil, "/a#b", "#"),
		Entry(nil, "/a b", "space"),
	)

	It("accepts what only looks dangerous", func() {
		for _, path := range []string{"/.well-known/x", "/a..b/...", "/a%20b", "/a%3Bb", "/100%25", "/a:b@c,d=e+f", "/a/"} {
			Expect(route.CheckPath(path, false)).To(Succeed(), path)
		}
	})

	It("refuses a method that a service might fold to one with a stricter route", func() {
		Expect(table(routes...).Match("get", "/orders", false)).Error().To(denial(reason.AmbiguousPath, `"get"`))
	})

	It("does not let another spelling of a route fall to a wildcard", func() {
		t := table(routes...)
		Expect(t.Match("GET", "/files/key/", false)).Error().To(denial(reason.AmbiguousPath, "GET /files/key"))
		Expect(t.Match("GET", "/files/index", false)).Error().To(denial(reason.AmbiguousPath, "GET /files/index/"))
		Expect(t.Match("GET", "/files/private%2Fa", true)).Error().To(denial(reason.AmbiguousPath, "/files/private/**"))
		Expect(table(`{path: /files, rule: list}`, `{path: /files/*, rule: read}`).Match("GET", "/files/", false)).Error().To(denial(reason.AmbiguousPath, "* /files"))
	})

	Describe("where a service may read a path otherwise", func() {
		t := func() *route.Table {
			return table(`{path: /*, public: true}`, `{path: /admin, rule: admin}`, `{path: /admin/users, rule: admin}`, `{path: /Reports, rule: admin}`,
				`{path: "/users/{name}", public: true}`, `{path: /users/root, rule: admin}`, `{path: "/users/{name}/keys", rule: admin}`,
				`{path: "/repos/{name}", rule: read}`, `{path: "/v1/{project}/*", rule: read}`, `{path: "/v1/{project}", rule: read}`,
				`{path: /docs, public: true}`, `{path: /docs/*, rule: read}`, `{path: "/proxy/{url...}", rule: read}`)
		}
		DescribeTable("refuses", func(path string) {
			Expect(t().Match("GET", path, true)).Error().To(denial(reason.AmbiguousPath, "may read"))
		},
			Entry(nil, "/%2Fadmin"), Entry(nil, "/admin%2F%2Fusers"), Entry(nil, "/admin/%2f/users"), Entry(nil, "/admin%2F%2F"), Entry(nil, "/admin/%2F"),
			Entry(nil, "/ADMIN"), Entry(nil, "/reports"), Entry(nil, "/Admin/"), Entry(nil, "/users/Root"), Entry(nil, "/users/a%2Fkeys"),
			Entry(nil, "/users/root%2F"), Entry(nil, "/v1/a%2Fb/c"), Entry(nil, "/repos/a%2F"), Entry(nil, "/adm%C4%B1n"), Entry(nil, "/report%C5%BF"),
		)
		DescribeTable("takes what no reading makes stricter", func(path, chosen string) {
			m, err := t().Match("GET", path, true)
			Expect(err).NotTo(HaveOccurred())
			Expect(m.Route.Config.Path).To(Equal(chosen))
		},
			Entry(nil, "/repos/a%2Fb", "/repos/{name}"), Entry(nil, "/users/Alex", "/users/{name}"), Entry(nil, "/docs/", "/docs/*"),
			Entry(nil, "/v1/shop/", "/v1/{project}/*"), Entry(nil, "/proxy/https%3A%2F%2Fa.test%2F", "/proxy/{url...}"), Entry(nil, "/Reports", "/Reports"),
		)
	})

	It("does not let another spelling of a route count as unmatched", func() {
		t := table(routes...)
		Expect(t.CheckSpelling("PUT", "/orders/1/?a", nil)).To(denial(reason.AmbiguousPath, "/orders/{id}"))
		Expect(t.CheckSpelling("PUT", "/invoices/1/", nil)).To(Succeed())
	})

	It("keeps an encoded slash inside its segment where the service allows them", func() {
		t := table(routes...)
		m, err := t.Match("GET", "/orders/a%2Fb", true)
		Expect(err).NotTo(HaveOccurred())
		Expect(target(&m, request{})).To(Equal(values{"id": "a/b"}))
		Expect(t.Match("GET", "/orders/..%2Fb", true)).Error().To(denial(reason.AmbiguousPath, "dot segment"))
	})

	It("does not let a public route's empty value hide a stricter route", func() {
		t := table(`{path: /*, public: true}`, `{path: "/static/{id}.css", public: true}`, `{path: "/static/{id}", rule: admin}`)
		for _, path := range []string{"/static%2F.css", "/static/.css/", "/STATIC/.css", "/static/a.CSS/"} {
			Expect(t.Match("GET", path, true)).Error().To(denial(reason.AmbiguousPath, "may read"), path)
		}
		Expect(t.Match("GET", "/static/a.css", true)).Error().NotTo(HaveOccurred())
	})

	It("lets a wildcard's route stand for one that ends before it and demands the same", func() {
		for _, wildcard := range []string{"*", "{rest...}"} {
			t := table(`{path: /files, rule: read}`, `{path: "/files/`+wildcard+`", rule: read}`)
			Expect(t.Match("GET", "/files/", false)).To(HaveField("Route.Config.Path", "/files/"+wildcard))
		}
	})

	It("gives the target nothing of a wildcard without a name", func() {
		m, err := table(`{path: /files/*, rule: read}`).Match("GET", "/files/a", false)
		Expect(err).NotTo(HaveOccurred())
		Expect(target(&m, request{})).To(BeEmpty())
	})

	It("tells a header's value that rests on the caller alone from one that changes with the request", func() {
		t := table(`{path: "/orders/{id}", rule: read}`)
		Expect(t.Value("user {caller.user_name}")).To(HaveField("OnlyCaller()", true))
		Expect(t.Value("{caller.user_name} {id}")).To(HaveField("OnlyCaller()", false))
	})

	It("shows no session id or query", func() {
		Expect(route.WithoutSecrets("/a;JSESSIONID=secret?key=secret")).To(Equal("/a;JSESSIONID=hidden"))
		Expect(route.CheckPath("/a;jsessionid=secret", false)).To(MatchError(Not(ContainSubstring("secret"))))
	})

	It("names the closest route to a request that has none", func() {
		t := table(routes...)
		Expect(t.Closest("GET", "/order/0123456789/lines?a").String()).To(Equal("GET /orders/{id}/lines"))
		Expect(t.Closest("PUT", "/order/1").String()).To(Equal("PUT,PATCH /orders/{id}"))
		Expect(new(route.Table).Closest("GET", "/")).To(BeNil())
	})
})

var _ = Describe("loading", func() {
	It("refuses two routes that tie, with both lines", func() {
		Expect(load(`{method: [GET, PUT], path: "/a/{x}", rule: a}`, `{method: PUT, path: "/%61/{y}", rule: b}`)).Error().
			To(MatchError(MatchRegexp(`keyway.yaml:5: .* as GET,PUT /a/\{x\} on line 4`)))
		Expect(load(`{path: /a/*, rule: a}`, `{method: "*", path: "/a/{rest...}", rule: b}`)).Error().To(MatchError(ContainSubstring("same requests")))
		Expect(load(`{grpc: a.B/C, rule: a}`, `{method: POST, path: /a.B/C, rule: b}`)).Error().To(MatchError(ContainSubstring("same requests")))
	})

	It("reports every bad route at once", func() {
		Expect(load(`{path: a, rule: a}`, `{path: /a/../b, rule: a}`)).Error().To(MatchError(MatchRegexp(`(?s)yaml:4: .*yaml:5: `)))
	})

	DescribeTable("says what is wrong with a route",
		func(text, message string) {
			Expect(load(text)).Error().To(MatchError(And(ContainSubstring("keyway.yaml:4: "), ContainSubstring(message))))
		},
		Entry(nil, `{rule: a}`, "needs a path"),
		Entry(nil, `{path: /a}`, "does not say who may use it"),
		Entry(nil, `{path: /a, rule: []}`, "does not say who may use it"),
		Entry(nil, `{path: /a, rule: ""}`, "empty name"),
		Entry(nil, `{path: /a, public: true, rule: a}`, "a public route has no caller"),
		Entry(nil, `{path: /a, authenticate_only: true, rule: a}`, "checks no policy"),
		Entry(nil, `{path: /a, rule: a, method: []}`, "empty list"),
		Entry(nil, `{path: /a, rule: a, authentication: []}`, "empty list"),
		Entry(nil, `{path: /a, rule: a, method: "GET, POST"}`, "[GET, POST]"),
		Entry(nil, `{path: /a, rule: a, method: ANY}`, "leave method out"),
		Entry(nil, `{path: /a, actions: {start: }}`, "start needs the name of a rule"),
		Entry(nil, `{path: "/a?b=c", rule: a}`, "{query.name}"),
		Entry(nil, `{path: /a/*/b, rule: a}`, "before its end"),
		Entry(nil, `{path: /a*, rule: a}`, "whole segment"),
		Entry(nil, `{path: "/{id...}.json", rule: a}`, "whole segment"),
		Entry(nil, `{path: "/{id}.{type}", rule: a}`, "one {name}"),
		Entry(nil, `{path: "/a/:id", rule: a}`, "write {id}"),
		Entry(nil, `{path: "/{id}/{id}", rule: a}`, "two variables"),
		Entry(nil, `{grpc: Orders, rule: a}`, "package.Service/Method"),
		Entry(nil, `{grpc: a.B/C, path: /a, rule: a}`, "in place of"),
		Entry(nil, `{grpc: a.B/C, actions: {stop: a}}`, "not JSON"),
		Entry(nil, `{path: "/{id}", rule: a, target: {x: {id}}}`, "put it in quotes"),
		Entry(nil, `{path: /a, rule: a, target: {x: }}`, "leave the key out"),
		Entry(nil, `{path: /a, rule: a, target: {x: "{a"}}`, "write {{"),
		Entry(nil, `{path: /a, rule: a, target: {x: "{scope.projectid}"}}`, `did you mean "scope.project_id"`),
		Entry(nil, `{path: "/{id}", rule: a, target: {x: "{user(id).email}"}}`, "user(…).domain_id"),
		Entry(nil, `{path: "/{id}", rule: a, target: {id: "{body.id}"}}`, "the body may not replace"),
		Entry(nil, `{path: "/{id}", rule: a, target: {id: "{user(body.id).domain_id}"}}`, "the body may not replace"),
		Entry(nil, `{path: /a, rule: a, scope: {}}`, "exactly one"),
		Entry(nil, `{path: /a, rule: a, scope: {project_id: a, domain_id: b}}`, "exactly one"),
		Entry(nil, `{path: /a, rule: a, scope: {project_name: a}}`, "exactly one"),
		Entry(nil, `{path: /a, rule: a, scope: {system: false}}`, "system: all"),
		Entry(nil, `{path: /a, rule: a, scope: {project_id: "{body.id}"}}`, "only path variables and the query"),
	)
})
