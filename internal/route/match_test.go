package route_test

import (
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/route"
)

type values = map[string]string

type request struct {
	body      string
	headers   values
	identity  *extauthz.Identity
	directory *directory.Snapshot
}

func (r request) sent() *extauthz.Request {
	req := &extauthz.Request{Body: []byte(r.body)}
	for name, value := range r.headers {
		req.Headers = append(req.Headers, extauthz.Header{Name: name, Value: value})
	}
	return req
}

func target(m *route.Match, r request) (values, error) {
	fields, err := m.Target(r.sent(), r.identity, r.directory)
	if err != nil {
		return nil, err
	}
	found := values{}
	for _, field := range fields {
		Expect(found).NotTo(HaveKey(field.Key))
		found[field.Key] = field.Value
	}
	return found, nil
}

var _ = Describe("a target", func() {
	It("holds the path's variables, decoded once", func() {
		t := table(`{path: "/v1/{project_id}/files/{name...}", rule: a}`)
		Expect(target(match(t, "GET", "/v1/a+b%2541/files/x/y%20z?project_id=other"), request{})).
			To(Equal(values{"project_id": "a+b%41", "name": "x/y z"}))
		Expect(target(match(t, "GET", "/v1/shop/files"), request{})).To(Equal(values{"project_id": "shop"}))
	})

	It("takes constants, the query, the body and the caller", func() {
		t := table(`{path: "/{id}", rule: a, target: {new: true, zone: 007, braces: "{{x}}", id: "order-{path.id}",
			owner: "{query.owner}", target.server.name: "{body.server.name}", size: "{body.size}", public: "{body.public}",
			project_id: "{scope.project_id}", user_id: "{caller.user_id}"}}`)
		Expect(target(match(t, "POST", "/1?tag=a&tag=b&%6Fwner=a+b%21&bad=%zz"), request{
			body:     `{"server": {"n\u0061me": "web"}, "size": 1.0, "public": false}`,
			headers:  values{"content-type": "application/json; charset=UTF-8", "x-envoy-auth-partial-body": "false"},
			identity: &extauthz.Identity{User: extauthz.Ref{ID: "alex"}, Project: extauthz.Ref{ID: "shop"}},
		})).To(Equal(values{
			"new": "True", "zone": "007", "braces": "{x}", "id": "order-1", "owner": "a b!",
			"target.server.name": "web", "size": "1.0", "public": "False", "project_id": "shop", "user_id": "alex",
		}))
	})

	It("takes the domain of a user, group or project from the directory", func() {
		t := table(`{path: "/{id}", rule: a, target: {user: "{user(id).domain_id}", group: "{group(id).domain_id}", project: "{project(id).domain_id}"}}`)
		known := request{directory: acme()}
		Expect(target(match(t, "GET", "/alex"), known)).To(Equal(values{"id": "alex", "user": "acme"}))
		Expect(target(match(t, "GET", "/ops"), known)).To(Equal(values{"id": "ops", "group": "acme"}))
		Expect(target(match(t, "GET", "/shop"), known)).To(Equal(values{"id": "shop", "project": "acme"}))
		Expect(target(match(t, "GET", "/shop"), request{})).To(Equal(values{"id": "shop"}))
	})

	DescribeTable("leaves out a value whose source is absent",
		func(template, path string, sent request) {
			t := table(`{path: /a, rule: a, target: {x: "` + template + `"}}`)
			Expect(target(match(t, "POST", path), sent)).To(BeEmpty())
		},
		Entry("no query", "{query.x}", "/a", request{}),
		Entry("an empty query value", "{query.x}", "/a?x=", request{}),
		Entry("one part of several", "p-{query.x}", "/a?y=1", request{}),
		Entry("no body", "{body.x}", "/a", request{headers: values{"content-length": "0"}}),
		Entry("null", "{body.x}", "/a", request{body: `{"x": null}`}),
		Entry("a list", "{body.x}", "/a", request{body: `{"x": ["a"]}`}),
		Entry("a way through a scalar", "{body.x.y}", "/a", request{body: `{"x": "a"}`}),
		Entry("an unscoped caller", "{scope.project_id}", "/a", request{identity: &extauthz.Identity{}}),
		Entry("no caller", "{caller.user_id}", "/a", request{}),
	)

	It("takes nothing from the body that the route does not name", func() {
		t := table(`{path: "/{project_id}", rule: a, target: {name: "{body.name}", target.user.id: fixed}}`)
		Expect(target(match(t, "POST", "/shop"), request{body: `{"name": "n", "project_id": "x", "target": {"user": {"id": "x"}}, "target.user.id": "x"}`})).
			To(Equal(values{"project_id": "shop", "name": "n", "target.user.id": "fixed"}))
	})

	DescribeTable("refuses an ambiguous query only where the route reads that key",
		func(query, problem string) {
			t := table(`{path: /reads, rule: a, target: {x: "{query.id}"}}`, `{path: /ignores, rule: a}`)
			Expect(target(match(t, "GET", "/reads?"+query), request{})).Error().To(denial(reason.AmbiguousQuery, problem))
			Expect(target(match(t, "GET", "/ignores?"+query), request{})).To(BeEmpty())
		},
		Entry(nil, "id=a&id=b", "repeated"),
		Entry(nil, "id&%69d=b", "repeated"),
		Entry(nil, "id=a&x=1;id=b", "repeated"),
		Entry(nil, "id=a&id[]=b", "repeated"),
		Entry(nil, "ID=a", "another way"),
		Entry(nil, "id=a;b", "; or #"),
		Entry(nil, "x#&id=a", "; or #"),
		Entry(nil, "id=%zz", "bad escape"),
		Entry(nil, "id=a%00b", "NUL"),
		Entry(nil, "id=a&%u0069d=b", "bad escape"),
	)

	It("refuses JSON without a Content-Type only if, read as a form, it has a key that the route reads", func() {
		t := table(`{path: /reads, rule: a, target: {x: "{body.a.b}"}}`, `{path: /acts, actions: {start: a, stop: b}}`)
		for _, text := range []string{"&a=2&", "&%61[b]=2", ";A=2", "&a[%zz]"} {
			body := `{"a": {"b": 1}, "c": "` + text + `"}`
			Expect(target(match(t, "POST", "/reads"), request{body: body})).Error().To(denial(reason.UnreadableBody, "Content-Type"))
			Expect(target(match(t, "POST", "/reads"), request{body: body, headers: values{"content-type": "application/json"}})).To(Equal(values{"x": "1"}))
		}
		Expect(target(match(t, "POST", "/reads"), request{body: `{"a": {"b": 1}, "c": "100%; https://x/?q=a&ab=2"}`})).To(Equal(values{"x": "1"}))
		Expect(match(t, "POST", "/acts").Checks(request{body: `{"start": "&stop=1&"}`}.sent())).Error().To(denial(reason.UnreadableBody, "Content-Type"))
		Expect(match(t, "POST", "/acts").Checks(request{body: `{"start": "a&b=1"}`}.sent())).To(ConsistOf("a"))
	})

	DescribeTable("refuses an unreadable body only where the route reads it",
		func(sent request, problem string) {
			t := table(`{path: /reads, rule: a, target: {x: "{body.a}"}}`, `{path: /ignores, rule: a}`)
			Expect(target(match(t, "POST", "/reads"), sent)).Error().To(denial(reason.UnreadableBody, problem))
			Expect(target(match(t, "POST", "/ignores"), sent)).To(BeEmpty())
			Expect(match(t, "POST", "/ignores").Checks(sent.sent())).To(ConsistOf("a"))
		},
		Entry("unfinished", request{body: `{"a"`}, "not valid JSON"),
		Entry("two documents", request{body: `{"a": 1} {"a": 2}`}, "not valid JSON"),
		Entry("not UTF-8", request{body: "{\"a\": \"\xff\"}"}, "not valid JSON"),
		Entry("nested without end", request{body: strings.Repeat("[", 20000) + strings.Repeat("]", 20000)}, "not valid JSON"),
		Entry("a list", request{body: `[{"a": 1}]`}, "not a JSON object"),
		Entry("a repeated key", request{body: `{"a": 1, "\u0061": 2}`}, `repeats the key "a"`),
		Entry("a repeated key deep down", request{body: `{"b": [{"c": 1, "c": 2}]}`}, `repeats the key "c"`),
		Entry("a key in another case", request{body: `{"a": 1, "A": 2}`}, `has "A"`),
		Entry("marked partial", request{body: `{"a": 1}`, headers: values{"x-envoy-auth-partial-body": "true"}}, "max_request_bytes"),
		Entry("cut at the limit", request{body: `{"a": 1}`, headers: values{"x-envoy-auth-partial-body": "false", "content-length": "20"}}, "8 bytes"),
		Entry("not forwarded", request{headers: values{"content-length": "8"}}, "with_request_body"),
		Entry("chunked and not forwarded", request{headers: values{"transfer-encoding": "chunked"}}, "with_request_body"),
		Entry("a form", request{body: `{"a": "&a=2"}`, headers: values{"content-type": "application/x-www-form-urlencoded"}}, "Content-Type"),
		Entry("another charset", request{body: `{"a": "+AGE-"}`, headers: values{"content-type": "application/json; charset=utf-7"}}, "Content-Type"),
		Entry("compressed", request{body: `{"a": 1}`, headers: values{"content-encoding": "br"}}, "Content-Encoding"),
	)
})

var _ = Describe("the rules of a request", func() {
	checks := func(path, body string) ([]string, error) {
		return match(table(
			`{path: /several, rule: [a, b]}`,
			`{path: /action, rule: show, actions: {os-start: start, rebuild: [rebuild, start]}}`,
			`{path: /open, actions: {delete: delete, "*": other}}`,
		), "POST", path).Checks(request{body: body}.sent())
	}

	It("are all that the route lists", func() {
		Expect(checks("/several", "")).To(Equal([]string{"a", "b"}))
	})

	It("include those of the body's action", func() {
		Expect(checks("/action", `{"os-start": null}`)).To(Equal([]string{"show", "start"}))
		Expect(checks("/action", `{"rebuild": {"os-start": 1}}`)).To(Equal([]string{"show", "rebuild", "start"}))
		Expect(checks("/open", `{"pause": null}`)).To(Equal([]string{"other"}))
	})

	It("do not exist for an action that is not listed", func() {
		Expect(checks("/action", `{"os-strat": null}`)).Error().To(denial(reason.NoRoute, `did you mean "os-start"`))
		Expect(checks("/open", `{"Delete": null}`)).Error().To(denial(reason.NoRoute, `"Delete"`))
	})

	It("cannot be chosen by a body with no key or two", func() {
		for _, body := range []string{``, `{}`, `{"os-start": null, "rebuild": {}}`, `{"os-start": 1, "os-start": 2}`} {
			Expect(checks("/action", body)).Error().To(denial(reason.UnreadableBody, "key"), body)
		}
	})

	It("are all known at load", func() {
		r := table(`{path: /a, rule: show, actions: {a: start, b: [rebuild, start]}}`).Routes()[0]
		Expect(r.AllRules()).To(Equal([]string{"rebuild", "show", "start"}))
		Expect(r.ReadsBody()).To(BeTrue())
	})
})

var _ = DescribeTable("a route's scope",
	func(scope, path string, want route.Scope) {
		got, given, err := match(table(`{path: "/{p}", rule: a, scope: `+scope+`}`), "GET", path).Scope(&extauthz.Request{})
		Expect(err).NotTo(HaveOccurred())
		Expect(got).To(Equal(want))
		Expect(given).To(Equal(want != route.Scope{}))
	},
	Entry("is not given by default", `null`, "/shop", route.Scope{}),
	Entry("from the path", `{project_id: "{p}"}`, "/shop", route.Scope{ProjectID: "shop"}),
	Entry("by name", `{project_name: "{p}", project_domain_name: acme}`, "/shop", route.Scope{ProjectName: "shop", ProjectDomainName: "acme"}),
	Entry("from the query", `{domain_id: "{query.d}"}`, "/a?d=acme", route.Scope{DomainID: "acme"}),
	Entry("is not given if the query lacks it", `{project_name: "{p}", project_domain_id: "{query.d}"}`, "/a", route.Scope{}),
	Entry("the system", `{system: all}`, "/a", route.Scope{System: true}),
)
