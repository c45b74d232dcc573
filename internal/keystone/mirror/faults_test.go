package mirror_test

import (
	"fmt"
	"net/http"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone/mirror"
)

// addCorp adds a second domain, whose user kim reads the shop through the group ops.
func addCorp() {
	keystone.add("domains", `"id": "corp", "name": "Corp", "enabled": true`)
	keystone.add("users", `"id": "kim", "name": "kim", "domain_id": "corp"`)
	keystone.add("groups", `"id": "ops", "name": "ops", "domain_id": "corp"`)
	keystone.join("ops", "kim")
	keystone.grant("r", "group", "ops")
}

var _ = Describe("a sync that meets a fault", func() {
	BeforeEach(addCorp)

	DescribeTable("reads only a kind's own fields, by their exact names",
		func(path, id, name string, value any) {
			run()
			keystone.set(path, id, name, value)
			keystone.set("users", "alex", "enabled", false)
			Expect(fmt.Sprint(run().Changes)).To(Equal(`[update user "alex"]`))
			Expect(rolesOf("alex")).To(BeEmpty())
		},
		Entry(nil, "projects", "shop", "federated", "true"),
		Entry(nil, "projects", "shop", "Enabled", false),
		Entry(nil, "projects", "shop", "email", 7),
		Entry(nil, "domains", "corp", "domain_id", []int{1}),
		Entry(nil, "users", "kim", "parent_id", 42),
		Entry(nil, "users", "kim", "ID", 1001),
		Entry(nil, "users", "kim", "NAME", "alex"),
		Entry(nil, "users", "kim", "federated", "yes"),
		Entry(nil, "users", "kim", "description", fields{}),
		Entry(nil, "users", "alex", "ſ", true),
		Entry(nil, "groups", "ops", "enabled", "yes"),
		Entry(nil, "roles", "r", "parent_id", false),
	)

	It("reads the NaN and Infinity that Python writes", func() {
		keystone.answer("/projects?", 200, `{"projects": [{"a": NaN, "b": [-Infinity], "id": "shop", "name": "\"NaN", "domain_id": "default"}, 7]}`)
		run()
		Expect(stored().Projects()).To(ConsistOf(HaveField("Name", `"NaN`)))
	})

	DescribeTable("keeps what it cannot read, and copies the rest",
		func(breakIt func(), message string) {
			keystone.member("sam")
			keystone.add("OS-FEDERATION/identity_providers", `"id": "idp", "enabled": true`)
			run()
			keystone.set("users", "alex", "enabled", false)
			keystone.remove("role_assignments", "sam")
			breakIt()
			report, err := m.Run(ctx)
			Expect(err).To(And(MatchError(mirror.ErrIncomplete), MatchError(ContainSubstring(message))))
			Expect(fmt.Sprint(report.Changes)).To(Equal(`[update user "alex" delete assignment of role "m" to user "sam" on project "shop"]`))
			Expect(rolesOf("kim")).To(ConsistOf("reader"))
		},
		Entry("a domain's users", func() { keystone.answer("users?domain_id=corp", 500, "") }, `domain "Corp": GET /v3/users`),
		Entry("a domain's groups", func() { keystone.answer("groups?domain_id=corp", 200, `{"groups": [`) }, "unexpected end"),
		Entry("a domain's roles", func() { keystone.answer("roles?domain_id=corp", 200, `{"roles": [], "truncated": true}`) }, "list_limit"),
		Entry("a group's members", func() { keystone.answer("ops/users", 504, "") }, "504"),
		Entry("a group that is too large", func() { keystone.answer("ops/users", 200, `{"users": [], "truncated": true}`) }, "cut short"),
		Entry("the identity providers", func() { keystone.answer("OS-FEDERATION", 500, "") }, "500"),
		Entry("a project that a listing leaves out", func() { keystone.unlisted = []string{"shop"} }, "left out 1"),
		Entry("a role that a listing leaves out", func() { keystone.unlisted = []string{"r"} }, "left out 1"),
		Entry("projects that stop at 1,000 without a word", func() {
			addProjects(1001)
			keystone.ignoresPaging = true
		}, "cut short at 1000"),
	)

	It("sees who left a group that is too large to list", func() {
		run()
		keystone.answer("ops/users", 200, `{"users": [], "truncated": true}`)
		keystone.remove("users/kim/groups", "ops")
		Expect(failure()).To(MatchError(mirror.ErrIncomplete))
		Expect(rolesOf("kim")).To(BeEmpty())
	})

	It("removes the grants of a domain that it cannot read", func() {
		run()
		keystone.answer("users?domain_id=corp", 500, "")
		keystone.remove("role_assignments", "ops")
		Expect(failure()).To(MatchError(mirror.ErrIncomplete))
		Expect(rolesOf("kim")).To(BeEmpty())
	})

	It("writes the other domains while one does not answer", func() {
		run()
		answer, outcome := make(chan struct{}), make(chan error, 1)
		keystone.when(func(_ http.ResponseWriter, r *http.Request) bool {
			if strings.Contains(r.URL.RequestURI(), "users?domain_id=corp") {
				<-answer
			}
			return false
		})
		keystone.remove("users", "alex")
		go func() {
			_, err := m.Run(ctx)
			outcome <- err
		}()
		Eventually(rolesOf).WithArguments("alex").Should(BeEmpty())
		Expect(rolesOf("kim")).To(ConsistOf("reader"))
		close(answer)
		Eventually(outcome).Should(Receive(Succeed()))
		Expect(stored().Users()).To(HaveLen(1))
	})

	Describe("many deletions", func() {
		BeforeEach(func() {
			for i := range 30 {
				keystone.member(fmt.Sprintf("u%02d", i))
			}
			run()
		})

		It("disables what it does not delete, frees its names, and holds up nothing else", func() {
			keystone.remove("users", `"u1`)
			keystone.set("users", "kim", "enabled", false)
			keystone.add("users", `"id": "heir", "name": "u10", "domain_id": "default"`)
			keystone.grant("r", "user", "heir")
			m.DryRun = true
			Expect(run().Warnings).To(ConsistOf(ContainSubstring("would stop")))
			m.DryRun = false
			for range 2 {
				Expect(failure()).To(And(MatchError(mirror.ErrMassDelete), MatchError(MatchRegexp(`10 of 3\d users`))))
				Expect(stored().Users()).To(HaveLen(33))
				Expect([][]string{rolesOf("u10"), rolesOf("kim")}).To(HaveEach(BeEmpty()))
				heir, _ := stored().UserByName("default", "u10")
				Expect(rolesOf(heir.ID)).To(ConsistOf("reader"))
			}
			m.AllowMassDelete = true
			Expect(run().Changes.Count(directory.Delete)).To(Equal(20))
		})

		It("gives back what it disabled once Keystone has it again", func() {
			users := append([]fields{}, keystone.records["users"]...)
			keystone.remove("users", `"u1`)
			Expect(failure()).To(MatchError(mirror.ErrMassDelete))
			keystone.records["users"] = users
			run()
			Expect(rolesOf("u10")).NotTo(BeEmpty())
		})

		It("deletes a project however many grants it had", func() {
			keystone.remove("projects", "shop")
			keystone.remove("role_assignments", "shop")
			run()
			Expect(stored().Assignments()).To(BeEmpty())
		})

		It("only reports an answer with nearly everything gone", func() {
			keystone.records = map[string][]fields{}
			keystone.add("domains", `"id": "default", "name": "Default"`)
			keystone.add("users", `"id": "stranger", "name": "alex", "domain_id": "default"`)
			Expect(failure()).To(And(MatchError(mirror.ErrMassDelete), MatchError(ContainSubstring("outage"))))
			Expect(stored().Revision()).To(BeEquivalentTo(1))
		})

		It("lets no domain shield the others by looking like an outage", func() {
			for i := range 500 {
				keystone.add("projects", `"id": "many%d", "name": "many%[1]d", "domain_id": "corp"`, i)
			}
			run()
			keystone.remove("projects", "many")
			keystone.set("users", "kim", "enabled", false)
			keystone.remove("role_assignments", "u01")
			keystone.remove("users", "u02")
			Expect(failure()).To(MatchError(ContainSubstring("outage")))
			Expect([][]string{rolesOf("kim"), rolesOf("u01"), rolesOf("u02")}).To(HaveEach(BeEmpty()))
			Expect(stored().Projects()).To(And(HaveLen(501), HaveEach(HaveField("Enabled", true))))
		})
	})
})
