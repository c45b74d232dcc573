package policy_test

import (
	"fmt"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

func unscoped(id *extauthz.Identity) { id.Project, id.ProjectDomain = extauthz.Ref{}, extauthz.Ref{} }

var _ = Describe("an oslo rule", func() {
	DescribeTable("sees the credentials that a service would give it",
		func(text string, edit func(*extauthz.Identity)) {
			Expect(verdict(rule("r: "+text), policy.Question{Caller: memberWith(edit)})).To(Equal(rego.Allow))
		},
		// Launchpad 1811605: a certificate's identity never reached the policy.
		Entry("in a project", "role:member and user_id:u-alex and user_domain_id:acme and project_id:shop and project_domain_id:acme and "+
			"domain_id:None and system_scope:None and is_admin_project:True and is_admin:False and service_user_id:None and "+
			"token.user.name:alex and token.project.domain.id:acme and token.roles.name:reader and not token.domain.id:acme",
			func(*extauthz.Identity) {}),
		Entry("in a domain", "domain_id:acme and project_id:None and token.domain.id:acme and not token.project.domain.id:acme",
			func(id *extauthz.Identity) { unscoped(id); id.Domain = id.UserDomain }),
		Entry("on the system", "system_scope:all and system:all and token.system.all:True",
			func(id *extauthz.Identity) { unscoped(id); id.System = true }),
		Entry("with a service token", "service_roles:service and service_user_id:nova and service_project_id:shop and not role:service",
			func(id *extauthz.Identity) {
				id.Service = member()
				id.Service.User.ID, id.Service.Roles = "nova", []string{"service"}
			}),
	)

	It("takes nothing of the request as a credential", func() {
		asked := policy.Question{Request: request("GET", "/", "", "x-roles", "admin"), Target: target("roles", "admin", "is_admin", "True")}
		Expect(verdict(rule("{r: role:admin or is_admin:True or is_admin_project:True, context_is_admin: role:admin}"), asked)).To(Equal(rego.Deny))
	})

	It("is unknown where the target lacks a key, unless the rest decides", func() {
		check := rule("r: role:admin or role:reader and not user_id:%(owner)s")
		Expect(verdict(check, policy.Question{Caller: withRoles("reader")})).To(Equal(rego.Unknown))
		Expect(verdict(check, policy.Question{Caller: withRoles("admin")})).To(Equal(rego.Allow))
		Expect(verdict(check, policy.Question{Caller: withRoles()})).To(Equal(rego.Deny))
	})

	It("lends no answer to another target where Rego prints a credential in its own way", func() {
		check := rule("r: token.user.domain:%(domain)s")
		caller := memberWith(func(id *extauthz.Identity) { id.UserDomain.Name = "a\u00a0b" })
		// Python would escape the no-break space.
		Expect(verdict(check, policy.Question{Caller: caller, Target: target("domain", "{'id': 'acme', 'name': 'a\u00a0b'}")})).To(Equal(rego.Allow))
		Expect(verdict(check, policy.Question{Caller: caller, Target: target("domain", "other")})).To(Equal(rego.Deny))
	})

	Describe("is_admin", func() {
		It("comes from context_is_admin, whose target is the credentials", func() {
			check := rule("{r: is_admin:True, context_is_admin: is_admin:True or role:boss and project_id:%(project_id)s}")
			Expect(verdict(check, policy.Question{Caller: withRoles("boss"), Target: target("project_id", "bank")})).To(Equal(rego.Allow))
			Expect(verdict(check, policy.Question{Caller: withRoles("admin")})).To(Equal(rego.Deny))
		})

		It("does not fall to the default rule", func() {
			Expect(verdict(rule("{r: is_admin:True, default: '@'}"), policy.Question{Caller: withRoles("admin")})).To(Equal(rego.Deny))
		})

		It("is unknown if that rule is", func() {
			Expect(verdict(rule("{r: not is_admin:True, context_is_admin: 'http://example.com'}"), policy.Question{})).To(Equal(rego.Unknown))
		})

		It("follows the policy, though the Caller is kept across a reload", func() {
			asked := policy.Question{Caller: withRoles("boss")}
			Expect(verdict(rule("{r: is_admin:True, context_is_admin: role:boss}"), asked)).To(Equal(rego.Allow))
			Expect(verdict(rule("{r: is_admin:True, context_is_admin: role:admin}"), asked)).To(Equal(rego.Deny))
		})
	})

	DescribeTable("neither allows nor defers because a request spells None", func(text string, fields ...string) {
		asked := policy.Question{Caller: memberWith(unscoped), Target: target(fields...)}
		Expect(verdict(rule("r: "+text), asked)).To(Equal(rego.Deny))
		Expect(rule("r: "+text).Explain(GinkgoT().Context(), asked)).To(ContainElement(ContainSubstring("None must not match")))
		Expect(verdict(rule("r: role:member or "+text), asked)).To(Equal(rego.Allow))
	},
		Entry(nil, "project_id:%(k)s", "k", "None"),
		Entry(nil, "None:%(k)s", "k", "None"),
		Entry(nil, "not None:%(k)s", "k", "None"),
		Entry(nil, "project_id:%(a)s%(b)s", "a", "No", "b", "ne"),
	)

	It("must be defined, whatever the default rule", func() {
		set := must(policy.Load(settings("{orders:get: role:a, default: '@'}", "")))
		Expect(set.Rule("orders:got")).Error().To(MatchError(ContainSubstring(`did you mean "orders:get"`)))
		Expect(set.Decision("t/allow")).Error().To(MatchError(ContainSubstring("set policy.rego")))
		Expect(must(policy.Load(config.Policy{})).Rule("r")).Error().To(MatchError(ContainSubstring("set policy.file")))
	})

	It("is explained with the check that decided", func(ctx SpecContext) {
		lines := rule("{r: is_admin:True or role:auditor, context_is_admin: role:admin}").Explain(ctx, policy.Question{Caller: withRoles("reader")})
		Expect(lines[0]).To(Equal("is_admin comes from the rule context_is_admin, whose answer is deny"))
		Expect(lines[len(lines)-1]).To(Equal("decided by is_admin:True (false), role:auditor (false)"))
	})

	It("is remembered once for all the callers and targets that it cannot tell apart", func() {
		set := must(policy.Load(settings("r: role:reader and project_id:%(project_id)s", "")))
		for i := range 50 {
			project := fmt.Sprint("project-", i)
			caller := memberWith(func(id *extauthz.Identity) { id.Project.ID = project })
			Expect(verdict(must(set.Rule("r")), policy.Question{Caller: caller, Target: target("project_id", project, "id", project)})).To(Equal(rego.Allow))
			Expect(verdict(must(set.Rule("r")), policy.Question{Caller: caller, Target: target("project_id", "other")})).To(Equal(rego.Deny))
		}
		Expect(set.Remembered()).To(Equal(2))
	})
})

var _ = Describe("a Set", func() {
	It("warns of checks that it cannot decide, and of credentials that it does not supply", func() {
		set := must(policy.Load(settings("{a: 'https://example.com', b: not tenant:x and token.trust.id:y and token.domain.id:z and is_admin:True}", "")))
		Expect(set.Warnings()).To(ConsistOf(ContainSubstring(`unknown: "a"`), ContainSubstring(`credential "tenant"`), ContainSubstring(`credential "token.trust.id"`)))
	})

	It("lays the operator's rules over built-in defaults", func() {
		set := must(policy.LoadWithDefaults([]byte("{a: '!', b: '!'}"), settings("b: '@'", "")))
		Expect(verdict(must(set.Rule("a")), policy.Question{})).To(Equal(rego.Deny))
		Expect(verdict(must(set.Rule("b")), policy.Question{})).To(Equal(rego.Allow))
	})

	It("has a hash that follows what it says, not where", func() {
		hash := func(rules, module string) string { return must(policy.Load(settings(rules, module))).Hash() }
		Expect(hash("r: role:a", "allow := true")).To(And(
			Equal(hash("r: role:a", "allow := true")), Not(Equal(hash("r: role:b", "allow := true"))), Not(Equal(hash("r: role:a", "allow := false"))),
		))
	})
})
