package rego_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/open-policy-agent/opa/v1/util"

	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/rego"
)

func TestRego(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "rego")
}

func write(path, text string) string {
	GinkgoHelper()
	Expect(os.MkdirAll(filepath.Dir(path), 0o700)).To(Succeed())
	Expect(os.WriteFile(path, []byte(text), 0o600)).To(Succeed())
	return path
}

func file(text string) string { return write(filepath.Join(GinkgoT().TempDir(), "policy.yaml"), text) }

func load(files rego.Files) *rego.Policy {
	GinkgoHelper()
	policy, err := rego.Load(files)
	Expect(err).NotTo(HaveOccurred())
	return policy
}

// only loads a policy whose one rule is r.
func only(rule string) *rego.Policy {
	GinkgoHelper()
	return load(rego.Files{Policy: file(string(util.MustMarshalJSON(map[string]string{"r": rule})))})
}

// question takes the credentials as JSON, and the target's keys and values in turn.
func question(rule, credentials string, target ...string) rego.Question {
	GinkgoHelper()
	asked := rego.Question{Rule: rule}
	Expect(util.UnmarshalJSON([]byte(credentials), &asked.Credentials)).To(Succeed())
	for i := 0; i < len(target); i += 2 {
		asked.Target = append(asked.Target, rego.Field{Key: target[i], Value: target[i+1]})
	}
	return asked
}

func partial(asked rego.Question) rego.Question {
	asked.Partial = true
	return asked
}

func answer(policy *rego.Policy, asked rego.Question) rego.Verdict {
	GinkgoHelper()
	verdict, err := policy.Evaluate(GinkgoT().Context(), asked)
	Expect(err).NotTo(HaveOccurred())
	return verdict
}

func holding(roles ...string) string {
	return string(util.MustMarshalJSON(map[string][]string{"roles": append([]string{}, roles...)}))
}

// passing returns those of the roles that pass a rule on their own.
func passing(policy *rego.Policy, rule string, roles ...string) []string {
	GinkgoHelper()
	passed := []string{}
	for _, role := range roles {
		if answer(policy, question(rule, holding(role))) == rego.Allow {
			passed = append(passed, role)
		}
	}
	return passed
}

var _ = DescribeTable("a rule with a complete target",
	func(rule, credentials string, want rego.Verdict, target ...string) {
		Expect(answer(only(rule), question("r", credentials, target...))).To(Equal(want))
	},
	func(rule, credentials string, want rego.Verdict, target ...string) string {
		return fmt.Sprintf("%q for %s and %q is %s", rule, credentials, target, want)
	},
	// Launchpad 1523030: and binds tighter than or.
	Entry(nil, "role:a or role:b and role:c", holding("a"), rego.Allow),
	Entry(nil, "role:a or role:b and role:c", holding("b"), rego.Deny),
	Entry(nil, "(role:a or role:b) and role:c", holding("a"), rego.Deny),
	Entry(nil, "NOT role:a And role:b", holding("b"), rego.Allow),
	Entry(nil, "not (role:a and not role:b)", holding("a"), rego.Deny),
	Entry(nil, "role:a\u00a0or\x1frole:b", holding("b"), rego.Allow),
	Entry(nil, "", `{}`, rego.Allow),
	Entry(nil, "@ and not !", `{}`, rego.Allow),
	Entry(nil, "!", holding("admin"), rego.Deny),

	Entry(nil, "role:Admin", holding("aDMIN"), rego.Allow),
	Entry(nil, "roles:Admin", holding("admin"), rego.Deny),
	Entry(nil, "role:admin", holding("ADMİN"), rego.Deny),
	Entry(nil, "role:οδος", holding("ΟΔΟΣ"), rego.Allow),
	Entry(nil, "role:οδοσ", holding("ΟΔΟΣ"), rego.Deny),
	Entry(nil, "role:team-%(name)s", holding("team-x"), rego.Allow, "name", "X"),
	Entry(nil, "not role:a", `{}`, rego.Allow),

	Entry(nil, "is_admin:True", `{"is_admin": true}`, rego.Allow),
	Entry(nil, "is_admin:1", `{"is_admin": true}`, rego.Deny),
	Entry(nil, "n:1 and not m:1", `{"n": 1, "m": 1.0}`, rego.Allow),
	Entry(nil, "domain_id:%(k)s", `{"domain_id": null}`, rego.Allow, "k", "None"),
	Entry(nil, "v:%(k)s", `{"v": [["it's", null]]}`, rego.Allow, "k", `["it's", None]`),
	Entry(nil, "token.groups.id:g2", `{"token": {"groups": [{"id": "g1"}, {"id": "g2"}]}}`, rego.Allow),
	Entry(nil, "a.b:x", `{"a.b": "x"}`, rego.Deny),
	Entry(nil, "system:all", `{"system_scope": "all"}`, rego.Allow),
	Entry(nil, "v:%(a.b)s/%(c)s%%", `{"v": "1/2%"}`, rego.Allow, "a.b", "1", "c", "2"),
	Entry(nil, `'a\x20b':%(k)s and 0x10:16 and 1.50:1.5 and 1e16:1e+16`, `{}`, rego.Allow, "k", "a b"),
	Entry(nil, "v:a\"b\\`${c}\ufeff", `{"v": "a\"b\\`+"`"+`${c}\ufeff"}`, rego.Allow),

	Entry(nil, "v:%(k)s", `{"v": false}`, rego.Deny),
	Entry(nil, "not v:%(k)s", `{"v": "x"}`, rego.Allow),
	Entry(nil, "not rule:never_defined", `{}`, rego.Allow),

	Entry(nil, "https://example.com/check", `{}`, rego.Unknown),
	Entry(nil, "not http://example.com/%(k)s", `{}`, rego.Unknown),
	Entry(nil, "not field:networks:shared=True", `{}`, rego.Unknown),
	Entry(nil, "field:networks:shared=True or role:a", holding("a"), rego.Allow),
	Entry(nil, "not token.domain.id:d", `{"token": {"domain": null}}`, rego.Unknown),
	Entry(nil, "not role:a", `{"roles": null}`, rego.Unknown),
	Entry(nil, "role:a", `{"roles": ["a", 1]}`, rego.Unknown),
)

var _ = Describe("a partial target", func() {
	It("follows three-valued logic, directly and through references", func() {
		// In this order, "and" gives the least of its operands, "or" the greatest, and "not" the mirror image.
		checks, verdicts := []string{"role:lacked", "user_id:%(absent)s", "role:held"}, []rego.Verdict{rego.Deny, rego.Unknown, rego.Allow}
		rules, want := map[string]string{}, map[string]rego.Verdict{}
		for i, left := range checks {
			for j, right := range checks {
				for operator, result := range map[string]int{"and": min(i, j), "or": max(i, j)} {
					name, text := fmt.Sprintf("%d%s%d", i, operator, j), left+" "+operator+" "+right
					rules[name], want[name] = text, verdicts[result]
					rules["not-"+name], want["not-"+name] = "not ("+text+")", verdicts[2-result]
					rules["via-"+name], want["via-"+name] = "not rule:not-"+name, verdicts[result]
				}
			}
		}
		policy := load(rego.Files{Policy: file(string(util.MustMarshalJSON(rules)))})
		for name, verdict := range want {
			Expect(answer(policy, partial(question(name, `{"user_id": "u", "roles": ["held"]}`)))).To(Equal(verdict), rules[name])
		}
	})

	DescribeTable("never grants through a not", func(rule string) {
		Expect(answer(only(rule), partial(question("r", `{"user_id": "u", "roles": []}`, "given", "x")))).To(Equal(rego.Unknown))
	},
		Entry(nil, "not role:%(k)s"), Entry(nil, "not 'x':%(k)s"), Entry(nil, "not user_id:%(given)s-%(k)s"), Entry(nil, "not absent:%(k)s"),
	)
})

var _ = Describe("the files of a policy", func() {
	const defaults = `
- {name: default, check_str: "role:fallback", scope_types: [system]}
- {name: scoped, check_str: "role:a", scope_types: [system, domain]}
- {name: refers, check_str: "rule:scoped"}
- {name: new, check_str: "role:new", deprecated_rule: {name: old, check_str: "role:old or role:x"}}
`
	with := func(overrides string, legacy bool) *rego.Policy {
		GinkgoHelper()
		return load(rego.Files{Defaults: file(defaults), Policy: file(overrides), LegacyDefaults: legacy})
	}

	It("reads legacy lists", func() {
		policy := load(rego.Files{Policy: file(`{"r": [["role:a", "role:b"], [], "role:power user"], "all": [], "none": [[]]}`)})
		Expect(passing(policy, "r", "a", "b", "power user")).To(ConsistOf("power user"))
		Expect(answer(policy, question("r", holding("a", "b")))).To(Equal(rego.Allow))
		Expect(passing(policy, "all", "a")).To(ConsistOf("a"))
		Expect(passing(policy, "none", "a")).To(BeEmpty())
	})

	It("enforces scope types on the rule asked for alone, even when it is overridden", func() {
		policy := with(`scoped: "role:b"`, false)
		Expect(answer(policy, question("scoped", `{"roles": ["b"], "project_id": "p"}`))).To(Equal(rego.Deny))
		Expect(answer(policy, question("scoped", `{"roles": ["b"], "domain_id": "d"}`))).To(Equal(rego.Allow))
		Expect(answer(policy, question("scoped", `{"roles": ["b"], "system_scope": "all"}`))).To(Equal(rego.Allow))
		Expect(answer(policy, question("refers", `{"roles": ["b"], "project_id": "p"}`))).To(Equal(rego.Allow))
	})

	It("answers an undefined name with the default rule, and warns of a reference to one", func() {
		policy := with(`r: "rule:scopd"`, false)
		Expect(passing(policy, "r", "a", "fallback")).To(ConsistOf("fallback"))
		Expect(passing(policy, "never_defined", "a", "fallback")).To(ConsistOf("fallback"))
		Expect(passing(policy, "new", "fallback")).To(BeEmpty())
		Expect(policy.Warnings()).To(ConsistOf(MatchRegexp(`policy.yaml:1: rule "r": "rule:scopd" is not defined.*did you mean "scoped"`)))
	})

	DescribeTable("deprecated rules", func(overrides string, legacy bool, roles ...string) {
		Expect(passing(with(overrides, legacy), "new", "new", "old", "mine")).To(ConsistOf(roles))
	},
		Entry("are off by default", ``, false, "new"),
		Entry("join the new rule with legacy defaults", ``, true, "new", "old"),
		Entry("give way to an override", `new: "role:mine"`, true, "mine"),
		Entry("pass their override on", `old: "role:mine"`, false, "mine"),
		Entry("do not if the new name has one", `{old: "role:old", new: "role:mine"}`, false, "mine"),
		Entry("do not if it restates the old default", `old: "( role:old OR role:x )"`, false, "new"),
		Entry("do if it reorders the old default", `old: "role:x or role:old"`, false, "old"),
		Entry("do not if it points to the new name", `old: "rule:new"`, true, "new", "old"),
	)

	// Launchpad 1880959: overrides in policy.d were lost when the main file changed.
	It("lays policy.d over the policy file in code-point order, at every load", func() {
		dir := GinkgoT().TempDir()
		write(filepath.Join(dir, "10.yaml"), "a: role:ten\nb: role:ten")
		write(filepath.Join(dir, "2.disabled"), `{"a": "role:two"}`)
		write(filepath.Join(dir, "comments.yaml"), "# b: role:comment")
		write(filepath.Join(dir, ".swap"), "b: [[[")
		write(filepath.Join(dir, "sub", "z.yaml"), "b: role:nested")
		for _, main := range []string{"a: role:main", "a: role:main\nb: role:main"} {
			policy := load(rego.Files{Policy: file(main), Dirs: []string{dir}})
			Expect(passing(policy, "a", "main", "ten", "two")).To(ConsistOf("two"))
			Expect(passing(policy, "b", "main", "ten", "nested")).To(ConsistOf("ten"))
		}
	})

	It("lists the rules that a check beyond reach touches", func() {
		policy := load(rego.Files{Policy: file("shared: field:networks:shared=True\nget: rule:shared or role:a\nother: role:a")})
		Expect(policy.Warnings()).To(ConsistOf(HaveSuffix(`"field:networks:shared=True", so these rules can come out unknown: "shared", "get"`)))
	})

	It("denies everything when it has no rules", func() {
		Expect(answer(load(rego.Files{Policy: file("# nothing yet")}), rego.Question{Rule: "r"})).To(Equal(rego.Deny))
	})

	It("keeps rules apart whose names Rego would confuse", func() {
		names := []string{"a:b", "a-b", "a_b", "a_b_2", "not", "input", "roles", "has_role", "name", "count", "allow", "1st", "规则", "", "a\nb\"", "test_x", "not_a_b"}
		rules := map[string]string{"negates": "not rule:a_b"}
		for i, name := range names {
			rules[name] = fmt.Sprint("role:n", i)
		}
		policy := load(rego.Files{Policy: file(string(util.MustMarshalJSON(rules)))})
		for i, name := range names {
			Expect(passing(policy, name, fmt.Sprint("n", i), fmt.Sprint("n", (i+1)%len(names)))).To(ConsistOf(fmt.Sprint("n", i)), name)
		}
	})
})

// Were any of these exponential, it would not end. (Launchpad 1637419 took such sharing for a cycle.)
var _ = Describe("a policy at the limit of depth", func() {
	It("loads, answers and explains rules that each refer to the one before twice", func() {
		rules := map[string]string{"r0": "user_id:%(k)s"}
		for i := 1; i <= oslo.MaxDepth; i++ {
			rules[fmt.Sprint("r", i)] = fmt.Sprintf("(not rule:r%d and role:a) or (not rule:r%[1]d and role:b)", i-1)
		}
		policy, last := load(rego.Files{Policy: file(string(util.MustMarshalJSON(rules)))}), fmt.Sprint("r", oslo.MaxDepth)
		const caller = `{"user_id": "u", "roles": ["a", "b"]}`
		Expect(answer(policy, question(last, caller, "k", "u"))).To(Equal(rego.Allow))
		Expect(answer(policy, question(last, caller, "k", "v"))).To(Equal(rego.Deny))
		Expect(answer(policy, partial(question(last, caller)))).To(Equal(rego.Unknown))
		Expect(len(policy.Explain(question(last, caller)))).To(BeNumerically("<", 12*oslo.MaxDepth))
	})

	It("translates nested groups to Rego in proportion to their size", func() {
		nested := func(depth int) *rego.Policy {
			rule := "role:core"
			for i := range depth {
				rule = fmt.Sprintf("(role:x%d or role:a and %s)", i, rule)
			}
			return only(rule)
		}
		deep := nested(oslo.MaxDepth)
		Expect(answer(deep, question("r", holding("a", "core")))).To(Equal(rego.Allow))
		Expect(answer(deep, question("r", holding("a")))).To(Equal(rego.Deny))
		Expect(len(deep.Source())).To(BeNumerically("<", 11*len(nested(oslo.MaxDepth/10).Source())))
	})
})

var _ = Describe("Explain", func() {
	It("shows each check with what it compared, and which decided", func() {
		path := file("owner: project_id:%(project_id)s\nr: role:admin or (role:reader and rule:owner)")
		lines := load(rego.Files{Policy: path}).Explain(question("r", `{"roles": ["reader"], "project_id": "shop"}`, "project_id", "bank\n"))
		Expect(lines).To(Equal([]string{
			"false   rule:r  (" + path + ":2)",
			"false     any of",
			"false       role:admin  (the roles are ['reader'])",
			"false       all of",
			"true          role:reader  (the roles are ['reader'])",
			"false         rule:owner  (" + path + ":1)",
			`false           project_id:%(project_id)s  (project_id is 'shop'; the target's project_id is 'bank\n')`,
			"decided by role:admin (false), project_id:%(project_id)s (false)",
		}))
	})

	It("names the scope types when they decided", func() {
		policy := load(rego.Files{Defaults: file(`[{name: r, check_str: "@", scope_types: [system, domain]}]`)})
		Expect(policy.Explain(rego.Question{Rule: "r"})).To(ConsistOf(HaveSuffix("r needs system or domain scope, but the caller has project scope")))
	})
})

var _ = It("denies credentials that are not JSON", func() {
	verdict, err := only("@").Evaluate(GinkgoT().Context(), rego.Question{Rule: "r", Credentials: map[string]any{"c": make(chan json.Number)}})
	Expect(err).To(MatchError(ContainSubstring("not JSON")))
	Expect(verdict).To(Equal(rego.Deny))
})
