package directory_test

import (
	"errors"
	"fmt"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/directory"
)

func planned(snapshot *directory.Snapshot, edit directory.Edit) []string {
	GinkgoHelper()
	changes, err := snapshot.Plan(edit)
	Expect(err).NotTo(HaveOccurred())
	lines := []string{}
	for _, change := range changes {
		lines = append(lines, change.String())
	}
	return lines
}

func pruning(edit directory.Edit) directory.Edit {
	edit.Prune = true
	return edit
}

var _ = Describe("Planning an edit", func() {
	It("finds only the differences", func() {
		snapshot := applied(company)
		Expect(planned(snapshot, pruning(parsed(company)))).To(BeEmpty())
		Expect(planned(snapshot, parsed(strings.Replace(company, "{name: alex,", "{email: a@example.com, name: alex,", 1)))).To(ConsistOf(`update user "alex"`))
	})

	It("takes no order of keys or of implied roles for a difference", func() {
		snapshot := applied(company, "roles: [{name: both, implies: [ping, reader]}]")
		Expect(planned(snapshot, parsed(`
roles: [{name: both, implies: [reader, ping]}]
mappings: [{id: by-name, rules: [{remote: [{type: SSL_CLIENT_S_DN_CN}], local: [{user: {name: "{0}"}}]}]}]`))).To(BeEmpty())
	})

	It("lets two records swap names", func() {
		snapshot := applied(company, "projects: [{id: top, name: away, domain_id: acme}, {id: x, name: top, domain_id: acme}]")
		found, _ := snapshot.ProjectByName("acme", "top")
		Expect(found.ID).To(Equal("x"))
	})

	It("replaces a group's members, but not those that another owner added", func() {
		snapshot := with(applied(company), by("helpdesk", "memberships: [{group: ops, user: alex}]"))
		Expect(planned(snapshot, parsed("groups: [{name: ops, domain_id: acme}]"))).To(ConsistOf(`delete membership of user "blake" in group "ops"`))
	})

	DescribeTable("refuses, with the line and the cause,",
		func(text, want string) {
			edit, err := directory.Parse("test.yaml", []byte("\n"+text))
			if err == nil {
				_, err = applied(company).Plan(edit)
				Expect(err).To(MatchError(directory.ErrInvalid))
			}
			Expect(err).To(MatchError(And(HavePrefix("test.yaml:2: "), ContainSubstring(want))))
		},
		Entry("a comma in a role's name", `roles: [{id: r, name: "reader,admin"}]`, "has a comma"),
		Entry("a line break in a name", `users: [{id: u, name: "a\r\nX-Roles: admin", domain_id: acme}]`, "control character"),
		Entry("a tab in an id", `domains: [{id: "a\tb", name: c}]`, "control character"),
		Entry("a space at the end", `roles: [{name: "admin "}]`, "ends with a space"),
		Entry("an endless name", "domains: [{name: "+strings.Repeat("x", 2000)+"}]", "limit of 1024 bytes"),
		Entry("no id and no name", "domains: [{enabled: true}]", "domain: id is missing"),
		Entry("no domain", "users: [{name: sam}]", "domain_id is missing"),
		Entry("a misspelt key", "users: [{name: sam, domain_id: acme, enabeld: false}]", `did you mean "enabled"`),
		Entry("a misspelt reference", "assignments: [{role: raeder, user: alex, project: top}]", `role "raeder" does not exist; did you mean "reader"`),
		Entry("an assignment to nobody", "assignments: [{role: reader, user: nobody, project: top}]", `user "nobody" does not exist`),
		Entry("a group for a user", "assignments: [{role: reader, user: ops, project: top}]", `user "ops" does not exist`),
		Entry("a user for a group", "assignments: [{role: reader, group: alex, project: top}]", `group "alex" does not exist`),
		Entry("a domain for a project", "assignments: [{role: reader, user: alex, project: acme}]", `project "acme" does not exist`),
		Entry("a project for a domain", "assignments: [{role: reader, user: alex, domain: top}]", `domain "top" does not exist`),
		Entry("a name for an id", "{users: [{id: u1, name: sam, domain_id: acme}], groups: [{name: g, domain_id: acme, members: [sam]}]}", `has the id "u1"`),
		Entry("an unknown implied role", "roles: [{name: r, implies: [nothing]}]", `role "nothing" does not exist`),
		Entry("an unknown default project", "users: [{name: sam, domain_id: acme, default_project_id: nothing}]", `project "nothing" does not exist`),
		Entry("an unknown mapping", "identity_providers: [{id: p, protocols: {x509: nothing}}]", `mapping "nothing" does not exist`),
		Entry("an empty confinement", `identity_providers: [{id: p, domains: [""]}]`, "a domain is missing"),
		Entry("a confinement to no domain", "identity_providers: [{id: p, domains: []}]", "domains is empty"),
		Entry("a confinement whose items are gone", "identity_providers: [{id: p, domains: }]", "domains is empty"),
		Entry("a user neither enabled nor disabled", "users: [{name: sam, domain_id: acme, enabled: null}]", "enabled is empty"),
		Entry("a user and a group", "assignments: [{role: reader, user: alex, group: ops, project: top}]", "exactly one of user and group"),
		Entry("two scopes", "assignments: [{role: reader, user: alex, project: top, system: all}]", "exactly one of project, domain and system"),
		Entry("no scope", "assignments: [{role: reader, user: alex}]", "exactly one of project, domain and system"),
		Entry("system: false", "assignments: [{role: reader, user: alex, system: false}]", "system must be all"),
		Entry("inheriting from the system", "assignments: [{role: reader, user: alex, system: all, inherited: true}]", "nothing inherits"),
		Entry("a domain's role elsewhere", "assignments: [{role: acme-admin, user: alex, project: away}]", "cannot be granted outside"),
		Entry("a domain's role on the system", "assignments: [{role: acme-admin, user: alex, system: all}]", "cannot be granted outside"),
		Entry("a global role that implies a domain's", "roles: [{name: r, implies: [acme-admin]}]", "cannot imply"),
		Entry("a name that is taken", "users: [{id: u, name: alex, domain_id: acme}]", `taken by user "alex"`),
		Entry("also where references may dangle", "{allow_dangling: true, users: [{id: u, name: alex, domain_id: acme}]}", `taken by user "alex"`),
		Entry("a loop of parents", "projects: [{name: top, domain_id: acme, parent_id: bottom}]", "its own ancestor"),
		Entry("a parent in another domain", "projects: [{name: p, domain_id: acme, parent_id: away}]", "in another domain"),
		Entry("one id twice", "domains: [{id: d, name: a}, {id: d, name: b}]", "declared twice"),
		Entry("one name in two domains with no ids", "users: [{name: sam, domain_id: acme}, {name: sam, domain_id: other}]", "an id of its own"),
		Entry("a namesake who would take over a user's roles", "users: [{name: alex, domain_id: other}]", `exists in domain "acme"`),
		Entry("a slot that a mapping does not fill", `mappings: [{id: m, rules: [{local: [{user: {name: "{1}"}}], remote: [{type: A}]}]}]`, "{1}"),
		Entry("a mapping without rules", "mappings: [{id: m}]", "rules is missing"),
		Entry("a provider without issuer or id", "identity_providers: [{description: x}]", "give its issuer"),
		Entry("an id that is not its issuer's", `identity_providers: [{id: abc, issuer: "CN=x"}]`, "leave out one"),
		Entry("an issuer that is no DN", `identity_providers: [{issuer: "CN=x,oops"}]`, "identity provider: "),
		Entry("an owner with a space", `domains: [{name: d, owner: "a b"}]`, "cannot name an owner"),
		Entry("a revocation without an end", "revoked_tokens: [{id: t}]", "expires_at"),
	)

	It("refuses invalid UTF-8, which no file can hold but an API might", func() {
		Expect(directory.Role{ID: "r", Name: "a\xff"}.Check()).To(MatchError(ContainSubstring("not valid UTF-8")))
	})

	It("refuses an owner that could not be stored", func() {
		Expect(applied(company).Plan(by("a b", "domains: [{name: d}]"))).Error().To(And(MatchError(directory.ErrInvalid), MatchError(ContainSubstring("cannot name an owner"))))
	})

	DescribeTable("needs the store format", func(text string, format int) {
		changes, err := applied(company).PlanList(parsed(text))
		Expect(err).NotTo(HaveOccurred())
		Expect(directory.FormatOf(changes)).To(Equal(format))
	},
		Entry("1 for a plain assignment", "assignments: [{role: reader, user: alex, project: top}]", 1),
		Entry("2 for one that ends", "assignments: [{role: reader, user: alex, project: top, expires_at: 2098-01-01T00:00:00Z}]", 2),
		Entry("2 for a block", "blocks: [{user: alex}]", 2),
	)

	It("refuses to prune what the same file still needs", func() {
		_, err := applied(company).Plan(pruning(parsed(strings.Replace(company, ", {name: blake, domain_id: other}", "", 1))))
		Expect(err).To(MatchError(ContainSubstring(`needs user "blake", which would be deleted`)))
	})

	DescribeTableSubtree("that leaves an unchanged record out of place",
		func(dependent, from, to, want string) {
			base := "domains: [{name: acme}, {name: other}]\nusers: [{name: alex, domain_id: acme}]\n" +
				"projects: [{id: p, domain_id: acme}]\nroles: [{id: local, domain_id: acme}, {id: global}]\n"
			moved := strings.Replace(base, from, to, 1)

			It("is refused if it declares that record too, as it would be on an empty store", func() {
				Expect(applied(base, dependent).Plan(parsed(moved + "---\n" + dependent))).Error().To(MatchError(And(HavePrefix("test.yaml:6: "), ContainSubstring(want))))
			})

			It("otherwise gives a directory whose export can be restored, and blocks no later edit", func() {
				snapshot := applied(base, dependent, moved)
				Expect(exported(applied(exported(snapshot)))).To(Equal(exported(snapshot)))
				Expect(planned(snapshot, parsed(dependent+"\n---\nroles: [{id: new}]"))).To(HaveLen(1))
			})
		},
		Entry("a project", "projects: [{id: child, domain_id: acme, parent_id: p}]", "p, domain_id: acme", "p, domain_id: other", "in another domain"),
		Entry("an assignment", "assignments: [{role: local, user: alex, project: p}]", "p, domain_id: acme", "p, domain_id: other", "cannot be granted outside"),
		Entry("a role", "roles: [{id: senior, implies: [global]}]", "{id: global}", "{id: global, domain_id: acme}", "cannot imply"),
	)

	It("warns of a number that a mapping lists without quotes", func() {
		edit := parsed(`mappings: [{id: m, rules: [{local: [], remote: [{type: A, any_one_of: [007, 1e3, no]}, {type: B, whitelist: [true]}]}]}]`)
		snapshot := with(directory.Empty(), edit)
		Expect(edit.Warnings(snapshot, directory.Changes{})).To(HaveExactElements(
			`test.yaml:1: mapping "m": rules[0] lists 1e3, which matches nothing; put it in quotes`, ContainSubstring("lists true")))
		Expect(snapshot.Warnings()).To(HaveExactElements(ContainSubstring("lists 1e3"), ContainSubstring("lists true")))
	})

	It("reports the first mistakes and counts the rest", func() {
		var text strings.Builder
		for n := range 30 {
			fmt.Fprintf(&text, "\n- {name: u%d, domain_id: nowhere}", n)
		}
		Expect(directory.Empty().Plan(parsed("users:" + text.String()))).Error().To(MatchError(HaveSuffix("\nand 10 more")))
	})

	Describe("among several owners", func() {
		const grant = "assignments: [{role: reader, user: alex, project: top}]"
		var snapshot *directory.Snapshot
		BeforeEach(func() { snapshot = with(with(directory.Empty(), by(directory.Files, company)), parsed(grant)) })

		It("refuses to change or delete another's record, naming the owner", func() {
			deletion := directory.Edit{Owner: directory.Keystone}
			deletion.Delete(directory.User{ID: "alex"})
			for _, edit := range []directory.Edit{
				deletion,
				parsed("users: [{name: alex, domain_id: acme, enabled: false}]"),
				parsed("users: [{name: alex, domain_id: acme, enabled: false, owner: store.files}]"),
			} {
				_, err := snapshot.Plan(edit)
				conflict, _ := errors.AsType[*directory.OwnerError](err)
				Expect(conflict).To(HaveField("Owner", directory.Files))
				Expect(err).To(MatchError(ContainSubstring(`user "alex" is owned by store.files`)))
			}
		})

		It("leaves an identical record to the owner that has it, with a warning", func() {
			edit, own := parsed(company), parsed(grant)
			Expect(planned(snapshot, edit)).To(BeEmpty())
			Expect(edit.Warnings(snapshot, directory.Changes{})).To(ConsistOf(HavePrefix(`test.yaml:2: domain "acme" stays with its owner, store.files`)))
			Expect(own.Warnings(snapshot, directory.Changes{})).To(BeEmpty())
		})

		It("prunes only the owner's records", func() {
			Expect(planned(snapshot, pruning(parsed("{}")))).To(ConsistOf(HavePrefix("delete assignment")))
			Expect(planned(snapshot, pruning(by("another", "{}")))).To(BeEmpty())
			Expect(with(snapshot, pruning(by(directory.Files, "{}"))).Len()).To(Equal(1))
		})

		It("is not blocked by what another owner removed", func() {
			snapshot = with(snapshot, pruning(by(directory.Files, "{}")))
			Expect(planned(snapshot, parsed(grant+"\ndomains: [{name: new}]"))).To(ConsistOf(`create domain "new"`))
		})

		It("lets an owner hand a record over", func() {
			snapshot = with(snapshot, parsed("assignments: [{role: reader, user: alex, project: top, owner: team}]"))
			Expect(snapshot.Owned("team")).To(Equal(1))
		})

		It("restores over everyone's records", func() {
			backup := exported(snapshot)
			damaged := with(with(snapshot, by(directory.Files, "users: [{name: alex, domain_id: acme, enabled: false}]")), by("intruder", "domains: [{name: extra}]"))
			restore := parsed(backup)
			restore.Restore = true
			Expect(exported(with(damaged, restore))).To(Equal(backup))
		})
	})

	It("never prunes or shortens a revocation", func() {
		snapshot := applied("revoked_tokens: [{id: t, expires_at: 2100-01-01T00:00:00Z}]")
		edit := directory.Edit{Owner: "anyone", Prune: true, Restore: true}
		Expect(with(snapshot, edit).Revoked("t")).To(BeTrue())
		edit.Put(directory.Revocation{TokenID: "t", ExpiresAt: time.Now()})
		Expect(planned(snapshot, edit)).To(BeEmpty())
		Expect(planned(snapshot, by("anyone", "revoked_tokens: [{id: t, expires_at: 2101-01-01T00:00:00Z}]"))).To(HaveLen(1))
	})
})
