//go:build openstack

package integration_test

import (
	"fmt"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

const (
	// listLimit is where this Keystone ends a listing, and ldapLimit where its LDAP server refuses one.
	listLimit, ldapLimit = 5, 7

	limitedConf = `[DEFAULT]
list_limit = %[1]d
max_db_limit = %[1]d
[role]
caching = false
[identity]
caching = false
domain_specific_drivers_enabled = true
domain_configurations_from_database = true`
)

// ldapTree is the part of an LDAP server that holds one domain's users and groups.
type ldapTree struct {
	server *harness.LDAP
	name   string
}

func (t ldapTree) dn() string { return "ou=" + t.name + "," + harness.LDAPSuffix }

func (t ldapTree) entry(name string) string { return "cn=" + name + "," + t.dn() }

// fill adds user0, user1 and so on, and as many groups, each with the user of its number, but user0 is in none.
func (t ldapTree) fill(from, to int) {
	var ldif strings.Builder
	if from == 0 {
		fmt.Fprintf(&ldif, "dn: %s\nobjectClass: organizationalUnit\n\n", t.dn())
	}
	for i := from; i < to; i++ {
		user, member := t.entry(fmt.Sprint("user", i)), t.entry(fmt.Sprint("user", max(i, 1)))
		fmt.Fprintf(&ldif, "dn: %s\nobjectClass: inetOrgPerson\nsn: user%d\nuserPassword: %s\n\n", user, i, harness.KeystonePassword)
		fmt.Fprintf(&ldif, "dn: %s\nobjectClass: groupOfNames\nou: group%d\nmember: %s\n\n", t.entry(fmt.Sprint("group", i)), i, member)
	}
	t.server.Apply(ldif.String())
}

func (t ldapTree) change(name, change string) {
	t.server.Apply("dn: " + t.entry(name) + "\n" + change + "\n")
}

// config makes it a domain's driver. A user whose employeeType is not true is disabled.
func (t ldapTree) config() string {
	return fmt.Sprintf(`{"config": {"identity": {"driver": "ldap"}, "ldap": {"url": %q, "suffix": %q, "user_tree_dn": %[3]q, "group_tree_dn": %[3]q,
		"user_enabled_attribute": "employeeType", "use_pool": false, "use_auth_pool": false}}}`, t.server.URL, harness.LDAPSuffix, t.dn())
}

var _ = Describe("a sync from a real Keystone that limits its listings", Label("openstack"), Ordered, ContinueOnFailure, func() {
	var (
		keystone *harness.Keystone
		lab      *harness.Lab
		ldap     *harness.LDAP
		keyway   *harness.Keyway
		project  string
		unlisted []string
	)

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		keystone, ldap = lab.Keystone(fmt.Sprintf(limitedConf, listLimit)), lab.LDAP(ldapLimit)
		project = keystone.Project("shared")
		keystone.Grant("reader", "users/"+keystone.User("sync", project), "system")
		keyway = lab.NewKeyway("")
		keyway.Env = keystone.OpenRC("sync", "OS_SYSTEM_SCOPE=all")
	})

	sync := func() harness.Result {
		GinkgoHelper()
		result := keyway.Run("keystone", "sync")
		Expect(result.Code).To(BeZero(), result.Stderr)
		return result
	}
	// syncInPart lifts the bound on deletions, so that nothing but the listing's check keeps a record.
	syncInPart := func(message string) string {
		GinkgoHelper()
		result := keyway.Run("keystone", "sync", "--allow-mass-delete")
		Expect(result).To(And(HaveField("Code", 2), HaveField("Stderr", MatchRegexp(message))))
		return result.Stdout
	}
	list := func(path string) []struct{ ID string } {
		GinkgoHelper()
		answer := decodeJSON[struct{ Domains, Projects, Users, Groups []struct{ ID string } }](keystone.Admin("GET", path, ""))
		return slices.Concat(answer.Domains, answer.Projects, answer.Users, answer.Groups)
	}

	DescribeTable("follows by id an LDAP domain that grows",
		func(name string, size int, cause string) {
			tree, domain := ldapTree{ldap, name}, keystone.Create("domain", fmt.Sprintf(`"name": %q`, name))
			tree.fill(0, 2)
			keystone.Admin("PUT", "domains/"+domain+"/config", tree.config())
			id := func(kind string, number int) string {
				GinkgoHelper()
				found := list(fmt.Sprintf("%ss?domain_id=%s&name=%[1]s%[3]d", kind, domain, number))
				Expect(found).To(HaveLen(1))
				return found[0].ID
			}
			expectRoles := func(user string, want ...string) {
				GinkgoHelper()
				Expect(rolesInToken(keystone, user, harness.ProjectScope(project))).To(ConsistOf(want))
				Expect(rolesInKeyway(lab, keyway, user, onProject(project))).To(ConsistOf(want))
			}
			idle := id("user", 0)
			Expect(sync().Stderr).To(BeEmpty())
			Expect(keyway.MustRun("directory", "export")).To(And(ContainSubstring(idle), ContainSubstring(id("group", 0))))

			By("fetching those who hold a role, and deleting nobody for being absent from a listing")
			tree.fill(2, size)
			direct, leaver, member, joiner := id("user", 2), id("user", 3), id("user", 4), id("user", 5)
			keystone.Grant("member", "users/"+direct, "projects/"+project)
			keystone.Grant("reader", "users/"+leaver, "projects/"+project)
			keystone.Grant("reader", "groups/"+id("group", 4), "projects/"+project)
			grown := sync()
			Expect(grown.Stderr).To(And(
				MatchRegexp(`the users of domain %q cannot be listed.*%s`, name, cause), MatchRegexp(`the groups of domain %q cannot be listed`, name)))
			Expect(grown.Stdout).To(HaveSuffix("8 created, 0 updated, 0 deleted\n"), "three users, a group, its member and three grants")
			expectRoles(direct, "member", "reader")
			expectRoles(leaver, "reader")
			expectRoles(member, "reader")
			expectRoles(joiner)

			By("seeing in LDAP alone a user disabled, a user deleted and a group's members changed")
			tree.change("user2", "changetype: modify\nadd: employeeType\nemployeeType: false")
			tree.change("user3", "changetype: delete")
			tree.change("group4", "changetype: modify\nreplace: member\nmember: "+tree.entry("user5"))
			Expect(sync().Stdout).To(ContainSubstring("delete user %q", leaver))
			expectRoles(direct)
			expectRoles(leaver)
			expectRoles(member)
			expectRoles(joiner, "reader")

			By("not trying to list a domain in unlisted_domains")
			unlisted = append(unlisted, name)
			keyway.Configure(fmt.Sprintf("keystone: {unlisted_domains: [%s]}", strings.Join(unlisted, ", ")))
			logged := len(keystone.Server.Log())
			Expect(sync()).To(And(HaveField("Stdout", "nothing to change\n"), HaveField("Stderr", "")))
			Expect(keystone.Server.Log()[logged:]).To(And(ContainSubstring("GET /v3/users/"+idle), Not(ContainSubstring("users?domain_id="+domain))))
		},
		Entry("past Keystone's list_limit, which it cannot page", "branch", ldapLimit, "cut short"),
		Entry("past the LDAP server's size limit", "corp", ldapLimit+1, "LDAP exceeded size limit"),
	)

	var users []string
	var group string

	It("pages through domains, projects, users and groups, and takes every assignment", func() {
		var made []string
		for i := range listLimit + 1 {
			name := fmt.Sprint("paged", i)
			own := keystone.Project(name)
			users = append(users, keystone.User(name, own, "member"))
			group = keystone.Create("group", fmt.Sprintf(`"name": %q, "domain_id": "default"`, name))
			made = append(made, own, users[i], group, keystone.Create("domain", fmt.Sprintf(`"name": %q`, name)))
		}
		for _, path := range []string{"domains", "projects", "users?domain_id=default", "groups?domain_id=default"} {
			Expect(list(path)).To(HaveLen(listLimit), path)
		}
		Expect(sync().Stderr).To(BeEmpty())
		exported := keyway.MustRun("directory", "export")
		for _, id := range made {
			Expect(exported).To(MatchRegexp(`\{id: "?%s`, id))
		}
		for i, user := range users {
			Expect(rolesInKeyway(lab, keyway, user, onProject(made[4*i]))).To(ConsistOf("member", "reader"))
		}
	})

	It("deletes only those who left a group whose members are cut short", func() {
		for _, user := range users[2:] {
			keystone.Admin("PUT", "groups/"+group+"/users/"+user, "")
		}
		Expect(sync().Stdout).To(HaveSuffix("%d created, 0 updated, 0 deleted\n", listLimit-1))
		for _, user := range []string{users[0], users[1], keystone.User("late", project)} {
			keystone.Admin("PUT", "groups/"+group+"/users/"+user, "")
		}
		keystone.Admin("DELETE", "groups/"+group+"/users/"+users[2], "")
		DeferCleanup(keystone.Admin, "DELETE", "groups/"+group, "")
		Expect(syncInPart(`groups/\w+/users: .*cut short.*list_limit`)).To(And(
			ContainSubstring("delete membership of user %q", users[2]), HaveSuffix(" 1 deleted\n")))
	})

	It("deletes no role once the roles are cut short", func() {
		sync()
		DeferCleanup(keystone.Admin, "DELETE", "roles/"+keystone.Create("role", `"name": "one-more"`), "")
		Expect(syncInPart(`roles: .*cut short.*list_limit`)).To(Equal("nothing to change\n"))
	})

	It("follows the other domains while the LDAP server is down", func() {
		ldap.Kill()
		keystone.Admin("PATCH", "users/"+users[0], `{"user": {"enabled": false}}`)
		Expect(syncInPart(`domain "corp": .*Keystone answered 5\d\d`)).To(And(ContainSubstring("update user %q", users[0]), HaveSuffix("0 created, 1 updated, 0 deleted\n")))
	})
})
