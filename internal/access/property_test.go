package access_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
)

type dice struct{ *rand.Rand }

func (d dice) pick(choices ...string) string { return choices[d.IntN(len(choices))] }

func (d dice) seldom(text string) string {
	if d.IntN(8) == 0 {
		return text
	}
	return ""
}

var (
	holders = []access.Holder{{UserID: "u0"}, {UserID: "u1"}, {UserID: "u2"}, {UserID: "u3"}, {GroupID: "g0"}, {GroupID: "g1"}}
	scopes  = []access.Scope{{}, {SystemScope: "all"}, {DomainID: "d0"}, {DomainID: "d1"}, {ProjectID: "p0"}, {ProjectID: "p1"}, {ProjectID: "p2"}, {ProjectID: "p3"}}
	// values are all that a random rule can tell apart, and one that it cannot.
	values = []string{"u0", "u1", "u2", "u3", "p0", "p1", "p2", "p3", "d0", "d1", "a", "b", "c", "x", "other"}
)

func (d dice) directory() string {
	off := func() string { return d.seldom(", enabled: false") }
	end := func() string {
		return d.seldom(", expires_at: "+time.Now().Add(time.Duration(d.IntN(2)*2-1)*time.Hour).UTC().Format(time.RFC3339)) + "}\n"
	}
	text := fmt.Sprintf(`domains: [{id: d0, name: D0}, {id: d1, name: D1%s}]
projects: [{id: p0, name: P0, domain_id: d0}, {id: p1, name: P1, domain_id: d0, parent_id: p0%s}, {id: p2, name: P2, domain_id: d0, parent_id: p1}, {id: p3, name: P3, domain_id: d1%s}]
groups: [{id: g0, name: G0, domain_id: d0}, {id: g1, name: G1, domain_id: d1}]
roles: [{id: a, name: a, implies: [%s]}, {id: b, name: b, implies: [%s]}, {id: c, name: c}]
users:
`, off(), off(), off(), d.pick("b", ""), d.pick("c", ""))
	for n := range 4 {
		text += fmt.Sprintf("- {id: u%d, name: U%[1]d, domain_id: %s%s%s}\n", n, d.pick("d0", "d0", "d1"), d.pick("", ", default_project_id: p0"), off())
	}
	text += "memberships:\n"
	for _, n := range d.Perm(8)[:3] {
		text += fmt.Sprintf("- {user: u%d, group: g%d", n/2, n%2) + end()
	}
	text += "assignments:\n"
	for range 14 {
		line := fmt.Sprintf("- {role: %s, %s, %s, inherited: %s", d.pick("a", "b", "c"), d.pick("user: u0", "user: u1", "user: u2", "user: u3", "group: g0", "group: g1"),
			d.pick("project: p0", "project: p1", "project: p2", "project: p3", "domain: d0", "domain: d1", "system: all"), d.pick("false", "false", "true"))
		if !strings.Contains(text, line) && !strings.Contains(line, "all, inherited: true") {
			text += line + end()
		}
	}
	return text
}

func (d dice) rule(depth int) string {
	if depth == 0 {
		return d.pick("role:a", "role:b", "role:c", "role:b", "role:c", "project_id:%(v)s", "project_id:%(v)s", "user_id:%(v)s", "user_id:u1", "domain_id:%(v)s",
			"system_scope:all", "project_id:p1", "user_id:%(stored)s", "'x':%(v)s", "role:%(v)s", "is_admin:True", "project_domain_id:d0")
	}
	return d.pick("", "", "", "not ") + "(" + d.rule(d.IntN(depth)) + d.pick(" and ", " or ") + d.rule(d.IntN(depth)) + ")"
}

func (d dice) rego() string {
	condition := func() string {
		return d.pick(`"a" in input.identity.roles`, `"c" in input.identity.roles`, `not "b" in input.identity.roles`, `input.target.v == input.identity.project.id`,
			`input.identity.user.id == "u2"`, `input.request.headers["x-flag"] == "on"`, `not input.request.headers["x-flag"]`, `input.parsed_path[1] == "d1"`, `helper`, `not helper`)
	}
	return fmt.Sprintf("%s\nhelper if {input.request.headers[\"x-flag\"] == \"on\"; \"b\" in input.identity.roles}\nallow if {%s; %s}\nallow if {%s; %s}\n",
		d.pick("", "default allow := false", "default helper := false"), condition(), condition(), condition(), condition())
}

func (d dice) setup() setup {
	s := setup{service: d.pick("", "on_unknown: defer", "default_scope: user_project"), directory: d.directory(), rego: d.rego()}
	s.rules = fmt.Sprintf("context_is_admin: %q\n", d.pick("role:a", "user_id:u3"))
	for n := range 4 {
		s.rules += fmt.Sprintf("r%d: %q\n", n, d.rule(3))
		s.routes += fmt.Sprintf("- {method: GET, path: '/r%d/{v}', rule: [r%[1]d%s]%s}\n", n, d.seldom(", r0"),
			d.pick("", "", "", ", scope: {project_id: '{v}'}", ", scope: {domain_id: '{v}'}", ", scope: {system: all}"))
	}
	s.routes += "- {method: GET, path: '/rego/{v}', decision: data.shop.allow}\n"
	return s
}

var routes = []string{"r0", "r1", "r2", "r3", "rego"}

type seat struct {
	access.Holder
	access.Scope
}

func seatOf(holder access.Holder, scope access.Scope) seat {
	return seat{access.Holder{UserID: holder.UserID, GroupID: holder.GroupID}, scope}
}

func eachSeat(visit func(seat)) {
	for _, holder := range holders {
		for _, scope := range scopes {
			visit(seat{holder, scope})
		}
	}
}

// verdict is what Decide says to a caller who ends up in that very scope.
func (f *fixture) verdict(s seat, route, value string, headers ...string) access.Verdict {
	outcome := f.decide(s.Holder, s.Scope, "GET /"+route+"/"+value, headers...)
	switch id := outcome.Caller; {
	case id == nil || id.Project.ID != s.ProjectID || id.Domain.ID != s.DomainID || id.System != (s.SystemScope != ""):
		return access.Deny
	case outcome.Code == reason.Deferred || outcome.Code == reason.PolicyUnknown:
		return access.Unknown
	case outcome.Allowed:
		return access.Allow
	}
	return access.Deny
}

func (d dice) fixture(s setup) *fixture {
	AddReportEntry("setup", s, ReportEntryVisibilityFailureOrVerbose)
	f := s.load()
	if d.IntN(3) == 0 {
		f.put(directory.Block{UserID: d.pick("u0", "u1")})
	}
	return f
}

func orDeny(verdict access.Verdict) access.Verdict {
	return cmp.Or(verdict, access.Deny)
}

var _ = Describe("on random directories and policies", func() {
	for round := range 9 {
		newDice := func(stream uint64) dice {
			return dice{rand.New(rand.NewPCG(uint64(GinkgoRandomSeed()), stream<<8+uint64(round)))}
		}

		It(fmt.Sprint("who agrees with Decide about every caller and scope, round ", round), func() {
			d := newDice(0)
			f := d.fixture(d.setup())
			for _, route := range routes {
				for _, value := range values {
					listed := map[seat]access.Verdict{}
					for _, caller := range f.callers("GET /" + route + "/" + value) {
						Expect(listed).NotTo(HaveKey(seatOf(caller.Holder, caller.Scope)))
						listed[seatOf(caller.Holder, caller.Scope)] = caller.Verdict
						direct := len(caller.Via) == 0
						Expect(direct).To(Equal(caller.Scope == access.Scope{}))
					}
					eachSeat(func(s seat) {
						if route != "rego" {
							Expect(orDeny(listed[s])).To(Equal(f.verdict(s, route, value)), "%v on /%s/%s", s, route, value)
						} else if listed[s] != access.Unknown {
							Expect([]access.Verdict{f.verdict(s, route, value), f.verdict(s, route, value, "x-flag: on")}).To(HaveEach(orDeny(listed[s])), "%v on %s", s, value)
						}
					})
				}
			}
			// With the header given, nothing is left open about a user.
			listed := map[seat]access.Verdict{}
			for _, caller := range f.callers("GET /rego/p0", "x-flag: on") {
				listed[seatOf(caller.Holder, caller.Scope)] = caller.Verdict
			}
			eachSeat(func(s seat) {
				if s.UserID != "" {
					Expect(orDeny(listed[s])).To(Equal(f.verdict(s, "rego", "p0", "x-flag: on")), "%v", s)
				}
			})
		})

		It(fmt.Sprint("what agrees with Decide about every route and scope, round ", round), func() {
			d := newDice(1)
			f := d.fixture(d.setup())
			for _, holder := range holders[:4] {
				byID := slices.Collect(f.WhatUser(holder.UserID).All(ctx))
				byCertificate := request("GET /")
				byCertificate.Headers = append(byCertificate.Headers, certificateOf(holder))
				Expect(slices.Collect(f.WhatCertificate(ctx, byCertificate).All(ctx))).To(Equal(byID))
				for _, route := range routes {
					for _, scope := range scopes {
						s, found := seat{holder, scope}, access.Reach{}
						if at := slices.IndexFunc(byID, func(r access.Reach) bool { return r.Path == "/"+route+"/{v}" && r.Scope == scope }); at >= 0 {
							found = byID[at]
						}
						var decided []access.Verdict
						for _, value := range values {
							if decided = append(decided, f.verdict(s, route, value)); route == "rego" {
								decided = append(decided, f.verdict(s, route, value, "x-flag: on"))
							}
						}
						switch best := slices.Min(decided); {
						case found.Verdict == access.Allow:
							Expect(f.verdict(s, route, cmp.Or(found.Where["v"], "other"))).To(Equal(access.Allow), "%v on %s", s, route)
						case best == access.Allow:
							Expect(route+" "+string(found.Verdict)).To(Equal("rego unknown"), "%v", s)
						case route != "rego":
							Expect(orDeny(found.Verdict)).To(Equal(slices.Max(decided)), "%v on %s", s, route)
						}
					}
				}
			}
		})

		It(fmt.Sprint("diff agrees with Decide about who gains and loses, round ", round), func() {
			d := newDice(2)
			first, second := d.setup(), d.setup()
			switch first.service, second.service = "on_unknown: deny", "on_unknown: deny"; round % 3 {
			case 0:
				second.directory = first.directory
			case 1:
				second.routes, second.rules = first.routes, first.rules
			}
			old, next := d.fixture(first), d.fixture(second)
			var listed, decided []string
			for change := range access.Compare(old.Survey, next.Survey).All(ctx) {
				if !strings.HasPrefix(change.Path, "/rego") {
					listed = append(listed, fmt.Sprint(change.Change, seatOf(change.Holder, change.Scope), change.Path))
				}
			}
			visitorID := old.decide(holders[4], access.Scope{}, "GET /nowhere").Caller.User.ID
			eachSeat(func(s seat) {
				for _, route := range routes[:4] {
					for _, value := range append(values, visitorID) {
						was, is := old.verdict(s, route, value) == access.Allow, next.verdict(s, route, value) == access.Allow
						if was != is {
							decided = append(decided, fmt.Sprint(map[bool]access.Direction{true: access.Gain, false: access.Loss}[is], s, "/"+route+"/{v}"))
						}
					}
				}
			})
			slices.Sort(decided)
			Expect(listed).To(ConsistOf(slices.Compact(decided)))
		})

		It(fmt.Sprint("a log replays unchanged, and still does without its unused grants, round ", round), func() {
			d := newDice(3)
			s := d.setup()
			// A role that lets in only in company, and keeps out in other company, can be missed.
			s.rules = strings.ReplaceAll(s.rules, "not ", "")
			f := d.fixture(s)
			var log strings.Builder
			var allowed []func() bool
			for range 150 {
				holder, scope, line := holders[d.IntN(len(holders))], scopes[d.IntN(len(scopes))], "GET /"+d.pick(routes[:4]...)+"/"+d.pick(values...)
				outcome := f.decide(holder, scope, line)
				if log.WriteString(logLine(line, outcome)); outcome.Allowed {
					allowed = append(allowed, func() bool { return f.decide(holder, scope, line).Allowed })
				}
			}
			changes, totals := f.replay(log.String())
			Expect(changes).To(BeEmpty())
			Expect(totals.Unchanged).To(BeNumerically(">=", len(allowed)))

			edit := directory.Edit{Owner: directory.Operator}
			for _, g := range f.unused(log.String()) {
				edit.Delete(directory.Assignment{
					RoleID: g.RoleID, UserID: g.UserID, GroupID: g.GroupID, Inherited: g.Inherited,
					Scope: directory.Scope{ProjectID: g.ProjectID, DomainID: g.DomainID, System: g.SystemScope != ""},
				})
			}
			f.over(devca.Must(f.dir.With(edit)))
			for _, isAllowed := range allowed {
				Expect(isAllowed()).To(BeTrue())
			}
			Expect(f.unused(log.String())).To(BeEmpty())
		})
	}
})
