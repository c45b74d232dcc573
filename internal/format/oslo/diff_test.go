package oslo_test

import (
	"context"
	"fmt"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/internal/format/oslo/oslotest"
	"github.com/keyway/keyway/rego"
)

// comparison is a diff, with both policies compiled so that OPA can confirm it.
type comparison struct {
	changes       []oslo.Change
	before, after *rego.Policy
}

func compare(before, after oslo.Files) comparison {
	GinkgoHelper()
	compile := func(files oslo.Files) *rego.Policy {
		return must(rego.Load(rego.Files{Defaults: files.Defaults, Policy: files.Policy, LegacyDefaults: files.LegacyDefaults}))
	}
	return comparison{oslo.Diff(must(oslo.Load(before)), must(oslo.Load(after)), nil), compile(before), compile(after)}
}

func (c comparison) answers(ctx context.Context, asked rego.Question) []rego.Verdict {
	GinkgoHelper()
	return []rego.Verdict{must(c.before.Evaluate(ctx, asked)), must(c.after.Evaluate(ctx, asked))}
}

// direction says how a rule changed, once OPA has confirmed the examples.
func (c comparison) direction(ctx context.Context, rule string) string {
	GinkgoHelper()
	at := slices.IndexFunc(c.changes, func(change oslo.Change) bool { return change.Name == rule })
	if at < 0 {
		return "same"
	}
	var directions []string
	confirm := func(direction string, example *oslo.Example, want ...rego.Verdict) {
		if example == nil {
			return
		}
		if directions = append(directions, direction); len(example.Assuming) == 0 {
			Expect(c.answers(ctx, question(rule, example.Credentials, example.Target, false))).To(Equal(want), "%s: %+v", rule, example)
		}
	}
	confirm("looser", c.changes[at].Gains, rego.Deny, rego.Allow)
	confirm("stricter", c.changes[at].Loses, rego.Allow, rego.Deny)
	return strings.Join(directions, " and ")
}

var _ = Describe("Diff", func() {
	DescribeTable("compares meanings",
		func(ctx SpecContext, before, after, want string) {
			Expect(compare(oslo.Files{Defaults: file(before)}, oslo.Files{Defaults: file(after)}).direction(ctx, "r")).To(Equal(want))
		},
		EntryDescription("%q to %q is %s"),
		Entry(nil, "r: role:a or role:b", "r: (role:B) OR role:a", "same"),
		Entry(nil, "r: not (role:a and role:b)", "r: not role:b or not role:a", "same"),
		Entry(nil, "r: role:a or (role:a and role:b)", "{r: rule:s, s: role:a}", "same"),
		Entry(nil, `r: "'a':%(k)s and not 'b':%(k)s"`, `r: '"a":%(k)s'`, "same"),
		Entry(nil, "r: system_scope:all and domain_id:d", "r: '!'", "same"),
		Entry(nil, "r: not is_admin:False", "r: is_admin:True", "same"),
		Entry(nil, "r: user_id:%(k)s and user_id:u", `r: "user_id:u and 'u':%(k)s"`, "same"),
		Entry(nil, "{r: is_admin:True, context_is_admin: role:a}", "{r: role:a, context_is_admin: role:a}", "same"),
		Entry(nil, "r: role:a", "r: role:a or user_id:%(k)s", "looser"),
		Entry(nil, "r: role:a", "r: role:a and token.project.id:%(k)s", "stricter"),
		Entry(nil, "r: '!'", "r: is_admin:True or is_admin:False", "looser"),
		Entry(nil, "r: is_admin_project:True or is_admin_project:False", "r: '!'", "stricter"),
		Entry(nil, "r: role:a", "r: role:b", "looser and stricter"),
		Entry(nil, "r: groups:a and groups:b", "r: '!'", "stricter"),
		Entry(nil, "r: '!'", "r: system_scope:all and domain_id:%(k)s", "looser"),
		Entry(nil, "{r: rule:s, s: role:a}", "{r: rule:s, s: '@'}", "looser"),
		Entry(nil, "{r: role:a, default: '@'}", "default: '@'", "looser"),
		Entry(nil, "{r: is_admin:True, context_is_admin: role:a}", "{r: is_admin:True, context_is_admin: role:a or role:b}", "looser"),
		Entry(nil, "r: role:a", "r: role:a or http://example.com", "looser"),
		Entry(nil, "r: role:a", "[{name: r, check_str: role:a, scope_types: [system]}]", "stricter"),
	)

	It("gives true examples for any policy, and misses no change that a random request finds", func(ctx SpecContext) {
		generate := oslotest.New(GinkgoRandomSeed())
		generated := generate.Policy(20)
		// Without context_is_admin, is_admin is whatever the caller's credentials say.
		defaults := file(strings.ReplaceAll(generated.Defaults, oslo.AdminRule, "plain"))
		overrides := file(strings.ReplaceAll(generated.Overrides, oslo.AdminRule, "plain"))
		c := compare(oslo.Files{Defaults: defaults, LegacyDefaults: true}, oslo.Files{Defaults: defaults, Policy: overrides})
		for _, rule := range slices.DeleteFunc(generated.Rules, func(name string) bool { return name == oslo.AdminRule }) {
			direction := c.direction(ctx, rule)
			for range 10 {
				credentials := generate.Credentials()
				if answers := c.answers(ctx, question(rule, credentials, generate.Target(), false)); answers[0] != answers[1] {
					Expect(direction).To(ContainSubstring(map[rego.Verdict]string{rego.Allow: "looser", rego.Deny: "stricter"}[answers[1]]), rule)
				}
			}
		}
	})

	It("considers only callers who have the roles that theirs imply", func() {
		diff := func(before, after string) []oslo.Change {
			return oslo.Diff(must(oslo.Load(oslo.Files{Policy: file(before)})), must(oslo.Load(oslo.Files{Policy: file(after)})),
				oslo.ImpliedRoles{"Admin": {"Member", "reader"}, "Member": {"reader"}})
		}
		Expect(diff("r: role:admin or role:reader", "r: role:reader")).To(BeEmpty())
		Expect(diff("r: role:member", "r: role:admin")).To(ConsistOf(And(
			HaveField("Gains", BeNil()), HaveField("Loses.Credentials", HaveKeyWithValue("roles", ConsistOf("member", "reader"))))))
	})

	It("says so when it gives up", func() {
		// With every a before every b, the diagram of a0 b0 or a1 b1 or … doubles with each pair.
		var first, pairs []string
		for i := range 30 {
			first, pairs = append(first, fmt.Sprint("role:a", i)), append(pairs, fmt.Sprintf("role:a%d and role:b%[1]d", i))
		}
		hard := must(oslo.Load(oslo.Files{Policy: file(fmt.Sprintf("r: (%s) and (%s)", strings.Join(first, " or "), strings.Join(pairs, " or ")))}))
		Expect(oslo.Diff(hard, must(oslo.Load(oslo.Files{})), nil)).To(ConsistOf(HaveField("TooComplex", true)))
	})
})
