package access_test

import (
	"fmt"
	"slices"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/directory"
)

var _ = Describe("who", func() {
	inShop := directory.Scope{ProjectID: "shop"}

	It("gives the path from a user to the role, and leaves out grants that play no part", func() {
		end := time.Now().Add(time.Hour).UTC().Truncate(time.Second)
		f := shop.load().put(directory.Membership{GroupID: "ops", UserID: "blake", ExpiresAt: end})
		Expect(f.who("GET /v1/till/orders/1")).To(Equal([]string{"blake till allow", "casey till allow", "ops till allow"}))
		Expect(f.callers("GET /v1/till/orders/1")[0].Via).To(Equal([]access.Grant{{
			GroupID: "ops", GroupName: "Ops", RoleID: "member", RoleName: "member", Scope: access.Scope{ProjectID: "shop"}, Inherited: true, Implies: []string{"reader"}, ExpiresAt: end,
		}}))
		Expect(f.callers("PUT /v1/shop/orders/1")).To(HaveExactElements(HaveField("Via", HaveExactElements(HaveField("RoleID", "member")))))
	})

	It("says so where only a caller in several groups gets through", func() {
		s := shop.withRoutes(shopRoutes + `- {path: "/v1/{project_id}/audit", rule: both}`)
		s.rules += "both: 'role:member and role:auditor and project_id:%(project_id)s'"
		f := s.load().put(directory.Group{ID: "audit", Name: "Audit", DomainID: "acme"},
			directory.Assignment{RoleID: "auditor", GroupID: "audit", Scope: directory.Scope{ProjectID: "till"}})
		notes := func(line string) []string {
			callers := devca.Must(f.Who(request(line)))
			Expect(slices.Collect(callers.All(ctx))).NotTo(ContainElement(HaveField("GroupID", "audit")))
			return callers.Notes
		}
		Expect(notes("GET /v1/till/audit")).To(ConsistOf(And(ContainSubstring("several groups"), ContainSubstring("project till"))))
		Expect(notes("GET /v1/bank/audit")).To(BeEmpty())
		Expect(notes("PUT /v1/till/orders/1")).To(BeEmpty())

		By("saying it once, however often the callers are listed")
		callers := devca.Must(f.Who(request("GET /v1/till/audit")))
		Expect(slices.Collect(callers.All(ctx))).To(Equal(slices.Collect(callers.All(ctx))))
		Expect(callers.Notes).To(HaveLen(1))
	})

	It("says that it cannot tell whose certificates are blocked", func() {
		old, f := shop.load(), shop.load().put(directory.Block{SPIFFEID: "spiffe://acme/alex"})
		noted := ConsistOf(ContainSubstring("blocked certificates"))
		Expect(devca.Must(f.Who(request("GET /v1/shop/orders/1"))).Notes).To(noted)
		Expect(f.WhatUser("alex").Notes).To(noted)
		Expect(access.Compare(f.Survey, old.Survey).Notes()).To(noted)
		Expect(access.Compare(f.Survey, f.Survey).Notes()).To(BeEmpty())
		Expect(devca.Must(f.Who(request("GET /healthz"))).Notes).To(BeEmpty())
	})

	It("says anyone for a public route and one in shadow mode, and refuses a request without a route", func() {
		f := shop.withRoutes(shopRoutes + "- {path: /trial, rule: put, shadow: true, target: {project_id: shop}}").load()
		Expect(f.who("GET /healthz")).To(Equal([]string{"allow anyone: the route is public"}))
		Expect(f.who("GET /trial")).To(HaveExactElements(ContainSubstring("shadow"), "alex shop allow"))
		Expect(f.Who(request("GET /nowhere"))).Error().To(MatchError(ContainSubstring("no_route")))
	})

	DescribeTable("is unknown, with the reason, only for those whom it could let in", func(route, rego, want string) {
		s := shop.withRoutes("- {method: POST, path: /a, " + route + "}")
		s.rego = rego
		f := s.load()
		Expect(f.who("POST /a", "x-project-id: shop")).To(HaveExactElements(HavePrefix("alex shop unknown depends on " + want)))
		Expect(slices.Collect(f.WhatUser("alex").All(ctx))).To(HaveExactElements(HaveField("Reason", HavePrefix("depends on "+want))))
		Expect(slices.Collect(f.WhatUser("blake").All(ctx))).To(BeEmpty())
	},
		Entry("a stored owner", "rule: own", "", "the stored owner; keyway refuses it"),
		Entry("a key of the body", `rule: own, target: {owner: "{body.owner}"}`, "", "{body.owner}"),
		Entry("an action", "actions: {stop: member, drop: own}", "", "the action in the body"),
		Entry("a header", "decision: data.shop.allow", `allow if { input.request.headers["x-flag"] == "on"; "member" in input.identity.roles }`, "the header x-flag"),
		Entry("a header that denies", "decision: data.shop.allow", `allow if { not input.request.headers.x; "member" in input.identity.roles }`, "the header x"),
		Entry("the body", "decision: data.shop.allow", `allow if { input.parsed_body.total < 9; "member" in input.identity.roles }`, "the body"),
		Entry("the body, with a default", "decision: data.shop.allow",
			"default allow := false\n"+`allow if { input.request.body.total < 9; "member" in input.identity.roles }`, "the body"),
		Entry("a header by object.get", "decision: data.shop.allow", `allow if { object.get(input.request.headers, "x", "") != "no"; "member" in input.identity.roles }`, "the header x"),
		Entry("the certificate", "decision: data.shop.allow", `allow if { input.certificate.spiffe_id; "member" in input.identity.roles }`, "the certificate"),
		Entry("the clock", "decision: data.shop.allow", `allow if { time.now_ns() > 0; "member" in input.identity.roles }`, "the clock"),
		Entry("a result that is an object", "decision: data.shop.result",
			"default ok := false\n"+`ok if { input.request.headers.x; "member" in input.identity.roles }`+"\n"+`result := {"allowed": ok}`, "the header x"),
		Entry("an oslo rule that Rego calls", "decision: data.shop.allow", `allow if data.oslo.allow.own`, "an oslo rule"),
	)

	DescribeTable("takes a header that is given", func(rego string) {
		s := shop.withRoutes("- {path: /a, decision: data.shop.allow}")
		s.rego = rego + "\nis_member if \"member\" in input.identity.roles"
		f := s.load()
		Expect(f.who("GET /a", "x-project-id: shop", "x: yes")).To(Equal([]string{"alex shop allow"}))
		Expect(f.who("GET /a", "x-project-id: shop", "x: no")).To(BeEmpty())
		Expect(f.who("GET /a", "x-project-id: shop")).To(ContainElement("alex shop unknown depends on the header x"))
	},
		Entry("by name", `allow if { is_member; input.request.headers.x == "yes" }`),
		Entry("by object.get", `allow if { is_member; object.get(input.request.headers, "x", "") == "yes" }`),
		Entry("through a variable", `allow if { is_member; http := input.attributes.request.http; http.method == "GET"; http.headers.x == "yes" }`),
		Entry("in an else", `allow := false if not is_member else := true if input.request.headers.x == "yes"`),
	)

	It("takes a body that is given", func() {
		f, r := shop.withRoutes("- {path: /a, actions: {stop: member, look: reader}}").load(), request("POST /a")
		r.Body = []byte(`{"look": {}}`)
		Expect(slices.Collect(devca.Must(f.Who(r)).In(inShop).All(ctx))).To(And(HaveLen(2), HaveEach(HaveField("Verdict", access.Allow))))
		Expect(f.who("POST /a", "x-project-id: shop")).To(Equal([]string{"alex shop allow", "blake shop unknown depends on the action in the body"}))
	})

	It("finds those whom a token lets past a route's scope, and says what other issuers' tokens hide", func() {
		s := shop.withRoutes(`- {path: "/{project_id}", rule: member, scope: {project_id: "{project_id}"}}`)
		Expect(s.load().who("GET /bank")).To(BeEmpty())
		s.top = `tokens: {keystone: {url: "http://127.0.0.1:1/v3", user_id: keyway, password: unused}}`
		f := s.load()
		Expect(f.callers("GET /bank")).To(And(HaveLen(3), HaveEach(HaveField("Authentication", BeEquivalentTo("keystone_token")))))
		Expect(devca.Must(f.Who(request("GET /bank"))).Notes).To(ConsistOf(ContainSubstring("own user and roles")))
	})

	It("lists a large group only where its roles count, and pages", func() {
		var records []directory.Record
		for n := range 200 {
			id := fmt.Sprint("user", n)
			records = append(records, directory.User{ID: id, Name: id, DomainID: "acme", Enabled: true}, directory.Membership{GroupID: "ops", UserID: id})
		}
		f := shop.withRoutes(shopRoutes + "- {path: /all, rule: any}").load().put(records...)
		Expect(f.who("PUT /v1/till/orders/1")).To(HaveLen(202))
		Expect(f.who("PUT /v1/bank/orders/1")).To(BeEmpty())
		callers := devca.Must(f.Who(request("GET /all")))
		all := slices.Collect(callers.All(ctx))
		for _, at := range []int{0, 202, 203, 204, 300} {
			Expect(slices.Collect(callers.After(ctx, all[at]))).To(Equal(all[at+1:]))
		}
	})

	It("gives a matrix of routes by role, and who holds a row", func() {
		f := shop.load()
		matrix := devca.Must(f.Matrix(ctx, "shop", inShop))
		var cells []string
		for i, role := range matrix.Roles {
			cells = append(cells, fmt.Sprint(role.Name, " ", matrix.Rows[0].Cells[i].Verdict, " ", matrix.Rows[1].Cells[i].Verdict, " ", matrix.Rows[2].Cells[i].Verdict))
		}
		Expect(cells).To(Equal([]string{"auditor deny deny allow", "member allow allow allow", "reader allow deny allow"}))
		Expect(slices.Collect(devca.Must(f.WhoReaches(matrix.Rows[1].Route)).In(inShop).All(ctx))).To(HaveExactElements(HaveField("UserID", "alex")))
	})
})

var _ = Describe("what", func() {
	what := func(f *fixture, user string) (lines []string) {
		for r := range f.WhatUser(user).All(ctx) {
			lines = append(lines, fmt.Sprint(r.Method, " ", r.Path, " ", r.ProjectID, " ", r.Verdict, " ", r.Where))
		}
		return lines
	}

	It("gives the values that a route's variables need", func() {
		s := shop.withRoutes(shopRoutes + `- {path: "/t/{name}", rule: reader, scope: {project_name: "S{name}", project_domain_id: acme}}
- {method: [GET, POST], path: "/rego/{id}", decision: data.shop.allow}`)
		s.rego = `allow if { input.request.method == "GET"; input.target.id == input.identity.project.id }`
		Expect(what(s.load(), "blake")).To(Equal([]string{
			"GET /v1/{project_id}/orders/{id} shop allow map[project_id:shop]", "* /healthz  allow map[]",
			"* /t/{name} shop allow map[name:hop]", "GET /rego/{id} shop allow map[id:shop]",
		}))
	})

	It("follows a service's scope, and a variable within a segment", func() {
		s := shop.withRoutes(`- {method: POST, path: "/jobs/{project_id}:cancel", rule: reader}`)
		s.service = `scope: {project_id: "{project_id}"}`
		f := s.load()
		Expect(what(f, "blake")).To(Equal([]string{"POST /jobs/{project_id}:cancel shop allow map[project_id:shop]"}))
		Expect(f.who("POST /jobs/till:cancel")).To(Equal([]string{"casey till allow", "ops till allow"}))
	})

	It("lists what an authenticate_only service has no route for", func() {
		s := shop
		s.service = "authenticate_only: true"
		Expect(what(s.load(), "blake")).To(ContainElements("* /*  allow map[]", "* /* shop allow map[]"))
	})

	It("leaves a blocked user the public routes, and says why", func() {
		f := shop.load().put(directory.Block{UserID: "alex"})
		Expect(what(f, "alex")).To(Equal([]string{"* /healthz  allow map[]"}))
		Expect(f.WhatUser("alex").Notes).To(ConsistOf(ContainSubstring("blocked")))
	})
})

var _ = Describe("diff", func() {
	diff := func(old, next setup) (lines []string) {
		for c := range access.Compare(old.load().Survey, next.load().Survey).All(ctx) {
			lines = append(lines, fmt.Sprint(c.Change, " ", c.Method, " ", c.Holder, " ", c.ProjectID))
		}
		return lines
	}
	put := func(rest string) setup {
		return shop.withRoutes(`- {method: PUT, path: "/{project_id}", ` + rest + "}")
	}
	members := func(change string) []string {
		return []string{change + " PUT user Alex (alex) shop", change + " PUT user Casey (casey) till", change + " PUT group Ops (ops) till"}
	}

	It("sees no change in a variable's name", func() {
		Expect(diff(put("rule: member"), shop.withRoutes(`- {method: PUT, path: "/{tenant}", rule: member}`))).To(BeEmpty())
	})

	It("sees a gain where a rule stops looking at the project", func() {
		Expect(diff(put("rule: put"), put("rule: member"))).To(Equal(members("gain")))
	})

	It("follows requests to the route that now takes them", func() {
		wide := "- {path: '/*', rule: reader}\n"
		Expect(diff(shop.withRoutes(wide+put("rule: member").routes), shop.withRoutes(wide))).To(Equal([]string{"gain PUT user Blake (blake) shop"}))
	})

	It("sees a route made public, shadow mode, and what is unknown being deferred", func() {
		Expect(diff(put("rule: put"), put("public: true"))).To(Equal([]string{"gain PUT anyone "}))
		Expect(diff(put("rule: put, shadow: true"), put("rule: put"))).To(Equal([]string{"loss PUT anyone "}))
		deferring := put("rule: own")
		deferring.service = "on_unknown: defer"
		Expect(diff(put("rule: own"), deferring)).To(Equal(members("gain")))
		other := deferring
		other.rules = strings.Replace(shopRules, "%(owner)s", "%(author)s", 1)
		Expect(diff(deferring, other)).To(Equal(members("unclear")))
	})

	It("sees a gain by a group's name, after a like caller for whom nothing changes", func() {
		old := put("decision: data.shop.allow")
		old.rego = `allow if "Ops" in input.identity.groups`
		old.directory = strings.Replace(shopDirectory, "assignments:", "assignments:\n  - {role: auditor, user: alex, project: bank}\n  - {role: auditor, user: blake, project: bank}", 1)
		next := old
		next.directory = strings.Replace(old.directory, "[casey]", "[casey, blake]", 1)
		Expect(diff(old, next)).To(ContainElement("gain PUT user Blake (blake) bank"))
	})

	It("is not silent about a new role where the verdict stays unknown", func() {
		promote := func(s setup) *access.Diff {
			f, copied := s.load(), directory.Edit{Owner: directory.Keystone}
			copied.Put(directory.User{ID: "kim", Name: "Kim", DomainID: "acme", Enabled: true},
				directory.Assignment{RoleID: "reader", UserID: "kim", Scope: directory.Scope{ProjectID: "bank"}})
			old := f.over(devca.Must(f.dir.With(copied))).Survey
			diff := access.Compare(old, f.put(directory.Assignment{RoleID: "member", UserID: "kim", Scope: directory.Scope{ProjectID: "bank"}}).Survey)
			_ = slices.Collect(diff.All(ctx))
			return diff
		}
		byHeader, stale := put("decision: data.shop.allow"), put("rule: member")
		byHeader.rego, stale.top = `allow if input.request.headers.x in input.identity.roles`, "keystone: {max_age: 1h}"
		Expect(promote(byHeader).Notes()).To(ConsistOf(ContainSubstring("may be hidden")))
		Expect(promote(stale).MayGain()).To(BeTrue(), "a stale copy makes every verdict unknown")
	})

	It("sees a further action", func() {
		Expect(diff(put("actions: {a: reader, b: member, c: member}"), put("actions: {a: reader, b: reader, c: member}"))).To(Equal([]string{"gain PUT user Blake (blake) shop"}))
	})
})
