package directory_test

import (
	"strconv"
	"sync"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/directorytest"
)

var _ = Describe("Effective roles", func() {
	scopes := map[string]directory.Scope{
		"top": project("top"), "middle": project("middle"), "bottom": project("bottom"), "away": project("away"),
		"acme": domain("acme"), "other": domain("other"), "system": system,
	}
	holdings := func(snapshot *directory.Snapshot, subject directory.Subject) map[string][]string {
		held := map[string][]string{}
		for name, scope := range scopes {
			if roles := roleNames(snapshot, subject, scope); len(roles) > 0 {
				held[name] = roles
			}
		}
		return held
	}
	type held = map[string][]string
	reader := []string{"reader"}

	DescribeTable("reach exactly as far as in Keystone",
		func(assignment string, holder directory.Subject, want held) {
			snapshot := applied(company, "assignments: ["+assignment+"]")
			Expect(holdings(snapshot, holder)).To(Equal(want))
			Expect(holdings(snapshot, directory.Subject{})).To(BeEmpty())
		},
		Entry("a project's, not below it", "{role: reader, user: alex, project: top}", user("alex"), held{"top": reader}),
		Entry("an inherited one, only below", "{role: reader, user: alex, project: top, inherited: true}", user("alex"), held{"middle": reader, "bottom": reader}),
		Entry("a domain's, not its projects", "{role: reader, user: alex, domain: acme}", user("alex"), held{"acme": reader}),
		Entry("a domain's inherited one, only its projects", "{role: reader, user: alex, domain: acme, inherited: true}", user("alex"), held{"top": reader, "middle": reader, "bottom": reader}),
		Entry("the system's, with what it implies", "{role: member, user: alex, system: all}", user("alex"), held{"system": {"member", "reader"}}),
		Entry("a group's, for a member from another domain", "{role: reader, group: ops, project: top}", user("blake"), held{"top": reader}),
		Entry("a group's, not for others", "{role: reader, group: ops, project: top}", user("alex"), held{}),
		Entry("a group's, for an ephemeral user", "{role: reader, group: ops, system: all}", directory.Subject{GroupIDs: []string{"gone", "ops"}}, held{"system": reader}),
		Entry("implied ones, once each and sorted", "{role: admin, user: blake, project: top}, {role: member, group: ops, project: top}", user("blake"), held{"top": {"admin", "member", "reader"}}),
		Entry("implications that loop", "{role: pong, user: alex, project: top}", user("alex"), held{"top": {"ping", "pong"}}),
		Entry("a domain-specific one, only as what it implies", "{role: acme-admin, user: alex, project: top}", user("alex"), held{"top": reader}),
	)

	It("keeps apart a user and a group, and a project and a domain, with the same id", func() {
		snapshot := applied(company, `
users: [{name: ops, domain_id: acme}]
projects: [{name: acme, domain_id: acme}]
assignments: [{role: reader, group: ops, domain: acme}, {role: ping, user: ops, project: acme}]`)
		Expect(roleNames(snapshot, user("ops"), domain("acme"))).To(BeEmpty())
		Expect(roleNames(snapshot, user("blake"), project("acme"))).To(BeEmpty())
		Expect(roleNames(snapshot, user("ops"), project("acme"))).To(ConsistOf("ping", "pong"))
	})

	granted := func() *directory.Snapshot {
		snapshot := applied(company, "assignments: [{role: reader, group: ops, project: bottom}]")
		Expect(roleNames(snapshot, user("blake"), project("bottom"))).To(Equal(reader))
		return snapshot
	}

	DescribeTable("are none when something is disabled",
		func(change string) {
			Expect(roleNames(with(granted(), parsed(change)), user("blake"), project("bottom"))).To(BeEmpty())
		},
		Entry("the user", "users: [{name: blake, domain_id: other, enabled: false}]"),
		Entry("the user's domain", "domains: [{name: other, enabled: false}]"),
		Entry("the project", "projects: [{name: bottom, domain_id: acme, parent_id: middle, enabled: false}]"),
		Entry("a project above", "projects: [{name: top, domain_id: acme, enabled: no}]"),
		Entry("the project's domain", "domains: [{name: acme, enabled: false}]"),
	)

	DescribeTable("are none when something is gone, and the leftovers are pointed out",
		func(gone directory.Record) {
			snapshot := without(granted(), gone)
			Expect(roleNames(snapshot, user("blake"), project("bottom"))).To(BeEmpty())
			Expect(snapshot.Warnings()).To(ContainElement(ContainSubstring("names " + gone.String() + ", which does not exist")))
		},
		Entry(nil, directory.User{ID: "blake"}), Entry(nil, directory.Group{ID: "ops"}), Entry(nil, directory.Role{ID: "reader"}),
		Entry(nil, directory.Project{ID: "bottom"}), Entry(nil, directory.Project{ID: "middle"}),
		Entry(nil, directory.Domain{ID: "acme"}), Entry(nil, directory.Domain{ID: "other"}),
	)

	It("are none for no scope, or for two", func() {
		snapshot := applied(company, "assignments: [{role: reader, user: alex, system: all}, {role: reader, user: alex, project: top}]")
		Expect(snapshot.Roles(user("alex"), directory.Scope{})).To(BeEmpty())
		Expect(snapshot.Roles(user("alex"), directory.Scope{ProjectID: "top", System: true})).To(BeEmpty())
		Expect(snapshot.Roles(user("alex"), directory.Scope{ProjectID: "top", DomainID: "acme"})).To(BeEmpty())
	})

	It("allocate only their result", func() {
		snapshot := granted()
		Expect(testing.AllocsPerRun(100, func() { snapshot.Roles(user("blake"), project("bottom")) })).To(BeNumerically("<=", 1))
	})
})

var _ = Describe("A snapshot", func() {
	It("stays as it is while others are derived from it at once", func() {
		base := with(directory.Empty(), directorytest.Large(200))
		before := exported(base)
		var deriving sync.WaitGroup
		for n := range 8 {
			deriving.Go(func() {
				defer GinkgoRecover()
				gone := directory.User{ID: directorytest.ID("user", n)}
				next := with(without(base, gone), parsed("domains: [{name: new-"+strconv.Itoa(n)+"}]"))
				Expect(next.Len()).To(Equal(base.Len()))
				Expect(next.Serial()).NotTo(Equal(base.Serial()))
				Expect(next.Roles(user(gone.ID), project(directorytest.ID("project", n)))).To(BeEmpty())
				Expect(base.Roles(user(gone.ID), project(directorytest.ID("project", n)))).NotTo(BeEmpty())
			})
		}
		deriving.Wait()
		Expect(exported(base)).To(Equal(before))
	})

	It("follows a rename, and keeps a compiled mapping across unrelated changes", func() {
		before := applied(company)
		after := with(before, parsed("users: [{id: alex, name: alexis, domain_id: acme}]"))
		_, oldName := after.UserByName("acme", "alex")
		renamed, _ := after.UserByName("acme", "alexis")
		Expect(oldName).To(BeFalse())
		Expect(renamed.ID).To(Equal("alex"))
		first, _ := before.Mapping("by-name")
		second, _ := after.Mapping("by-name")
		Expect(second.Compiled()).To(And(Not(BeNil()), BeIdenticalTo(first.Compiled())))
	})

	It("does not find a stored mapping that it cannot compile", func() {
		change, err := directory.Decode("mapping/odd", `operator {"id":"odd","rules":[{"novel":true}]}`)
		Expect(err).NotTo(HaveOccurred())
		builder := directory.Empty().Builder()
		builder.Apply(change)
		_, found := builder.Snapshot(directory.Version{}).Mapping("odd")
		Expect(found).To(BeFalse())
	})

	It("is the same after it has dropped the ids of very many deleted records", func() {
		snapshot := applied(company, "assignments: [{role: member, group: ops, project: top}]")
		builder := snapshot.Builder()
		for n := range 11_000 {
			passing := directory.Entry{Record: directory.Domain{ID: strconv.Itoa(n)}, Owner: directory.Operator}
			builder.Apply(directory.Change{Action: directory.Create, Entry: passing})
			builder.Apply(directory.Change{Action: directory.Delete, Entry: passing})
		}
		after := builder.Snapshot(directory.Version{})
		Expect(exported(after)).To(Equal(exported(snapshot)))
		Expect(roleNames(after, user("blake"), project("top"))).To(ConsistOf("member", "reader"))
	})

	It("keeps the last owner of an assignment that a load meets twice", func() {
		assignment := directory.Assignment{RoleID: "r", UserID: "u", Scope: system}
		builder := directory.Empty().Builder()
		for n := range 50 {
			builder.Apply(directory.Change{Entry: directory.Entry{Record: assignment, Owner: directory.Owner(strconv.Itoa(n))}})
		}
		snapshot := builder.Snapshot(directory.Version{})
		Expect(snapshot.Len()).To(Equal(1))
		Expect(snapshot.Owned("49")).To(Equal(1))
	})

	It("finds by id, then by a name that only one record has", func() {
		snapshot := applied(company, "users: [{id: u1, name: sam, domain_id: acme}, {id: u2, name: sam, domain_id: other}, {id: u3, name: kim, domain_id: other}]")
		Expect(snapshot.Find(directory.User{}, "kim", "")).To(Equal("u3"))
		Expect(snapshot.Find(directory.User{}, "sam", "other")).To(Equal("u2"))
		Expect(snapshot.Find(directory.Role{}, "admin", "")).To(Equal("admin"))
		Expect(snapshot.Find(directory.Role{}, "admin", "acme")).To(Equal("acme-admin"))
		Expect(snapshot.Find(directory.User{}, "sam", "")).Error().To(MatchError(ContainSubstring("u1, u2")))
		Expect(snapshot.Find(directory.User{}, "alex", "other")).Error().To(MatchError(`user "alex" does not exist`))
	})
})

func eachSize(b *testing.B, run func(b *testing.B, snapshot *directory.Snapshot, users int)) {
	b.Helper()
	for _, users := range []int{1000, 100_000} {
		b.Run(strconv.Itoa(users)+"-users", func(b *testing.B) {
			snapshot, err := directory.Empty().With(directorytest.Large(users))
			if err != nil {
				b.Fatal(err)
			}
			run(b, snapshot, users)
		})
	}
}

func BenchmarkRoles(b *testing.B) {
	eachSize(b, func(b *testing.B, snapshot *directory.Snapshot, users int) {
		var subjects [1000]directory.Subject
		var scopes [len(subjects)]directory.Scope
		for n := range subjects {
			subjects[n], scopes[n] = user(directorytest.ID("user", n)), project(directorytest.ID("project", n%(users/10)))
		}
		for n := 0; b.Loop(); n = (n + 1) % len(subjects) {
			if len(snapshot.Roles(subjects[n], scopes[n])) == 0 {
				b.Fatalf("user %d has no roles", n)
			}
		}
	})
}

func BenchmarkGrant(b *testing.B) {
	eachSize(b, func(b *testing.B, snapshot *directory.Snapshot, _ int) {
		edit := directory.Edit{Owner: directory.Operator}
		edit.Put(directory.Assignment{RoleID: directorytest.ID("role", 0), UserID: directorytest.ID("user", 0), Scope: system})
		for b.Loop() {
			if _, err := snapshot.With(edit); err != nil {
				b.Fatal(err)
			}
		}
	})
}
