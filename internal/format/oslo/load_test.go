package oslo_test

import (
	"fmt"
	"path/filepath"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/format/oslo"
)

var _ = Describe("a policy file", func() {
	DescribeTable("is refused with file, line, rule and fix",
		func(value, fix string) {
			path := file("fine: role:a\nr: " + value + "\n")
			_, err := oslo.Load(oslo.Files{Policy: path})
			Expect(err).To(MatchError(And(HavePrefix(path+`:2: rule "r": `), ContainSubstring(fix))))
		},
		EntryDescription("for %.40s: %s"),
		Entry(nil, `false`, `"!" to allow no one`),
		Entry(nil, ``, `an empty value is not a rule`),
		Entry(nil, `0`, `0 is not a rule`),
		Entry(nil, `{}`, `a mapping is not a rule`),
		Entry(nil, `[[~]]`, `~ is not a rule`),
		Entry(nil, `[[["role:a"]]]`, `third level`),
		Entry(nil, `!`, `write "!" in quotes`),
		Entry(nil, `! role:guest`, `"not" to negate`),
		Entry(nil, `!role:guest`, `"not" to negate`),
		Entry(nil, `[role:é, ! role:guest]`, `"not" to negate`),
		Entry(nil, `! "role:guest"`, `"not" to negate`),
		Entry(nil, `" "`, `only white space`),
		Entry(nil, `not guest`, `"guest" is not a check`),
		Entry(nil, `role:a and`, `it ends after "and"`),
		Entry(nil, `role:a or or role:b`, `missing before "or"`),
		Entry(nil, `role:a role:b`, `join checks with "and" or "or"`),
		Entry(nil, `"role: a"`, `a space splits the check`),
		Entry(nil, `(role:a`, `never closed`),
		Entry(nil, `role:a)`, `closes nothing`),
		Entry(nil, `not(role:a)`, `put a space after "not"`),
		Entry(nil, `"'role:a'"`, `remove the quotes`),
		Entry(nil, `[["not role:a"]]`, `a list item is a single check`),
		Entry(nil, `"%(k)s:x"`, `right of the colon`),
		Entry(nil, `token.class:x`, `none of them a keyword`),
		Entry(nil, `007:x`, `neither a credential nor a Python literal`),
		Entry(nil, `v:%(k)d`, `write %(key)s`),
		Entry(nil, `v:100%`, `%% for a percent sign`),
		Entry(nil, `role:a or not rule:r`, `refers to itself (r → r)`),
		Entry(nil, strings.Repeat("(", oslo.MaxDepth+1)+"role:a"+strings.Repeat(")", oslo.MaxDepth+1), `limit of 200 levels`),
		Entry(nil, strings.Repeat("not ", 100_000)+"role:a", `limit of 200 levels`),
		Entry(nil, strings.Repeat("a.", 50)+"a:x", `limit of 40 parts`),
	)

	It("has all its mistakes reported at once", func() {
		_, err := oslo.Load(oslo.Files{Policy: file("a: false\nb: junk\na: '@'\nb: '@'\nc: rule:d\nd: rule:c\n")})
		Expect(err).To(HaveOccurred())
		Expect(strings.Split(err.Error(), "\n")).To(ConsistOf(
			ContainSubstring(`:1: rule "a": false`), ContainSubstring(`:2: rule "b": "junk"`),
			ContainSubstring(`:3: rule "a": it is already defined on line 1`), ContainSubstring(`:4: rule "b": it is already defined on line 2`),
			ContainSubstring(`:5: rule "c": it refers to itself (c → d → c)`),
		))
	})

	It("is refused for a cycle through the default rule", func() {
		Expect(oslo.Load(oslo.Files{Policy: file("default: rule:missing")})).Error().To(MatchError(ContainSubstring("default → default")))
	})

	DescribeTable("is refused past the limit on references, whichever way it is written", func(length, step int) {
		var text strings.Builder
		for i := range length {
			fmt.Fprintf(&text, "r%d: rule:r%d\n", i, i+step)
		}
		Expect(oslo.Load(oslo.Files{Policy: file(text.String())})).Error().To(MatchError(ContainSubstring("limit of 200 rule: references")))
	}, Entry(nil, oslo.MaxDepth+2, 1), Entry(nil, oslo.MaxDepth+2, -1), Entry(nil, 5000, 1))

	It("is refused if it is missing, a list, or two documents", func() {
		missing := filepath.Join(GinkgoT().TempDir(), "missing")
		Expect(oslo.Load(oslo.Files{Policy: missing})).Error().To(MatchError(ContainSubstring(missing)))
		Expect(oslo.Load(oslo.Files{Dirs: []string{missing}})).Error().To(MatchError(ContainSubstring(missing)))
		Expect(oslo.Load(oslo.Files{Policy: "testdata/horizon.yaml"})).Error().To(MatchError(ContainSubstring("belongs in defaults")))
		Expect(oslo.Load(oslo.Files{Policy: file("a: '@'\n---\nb: '@'")})).Error().To(MatchError(ContainSubstring("second YAML document")))
	})

	It("may have a byte-order mark, CRLF, anchors and explicit string tags", func() {
		policy := must(oslo.Load(oslo.Files{Policy: file("\ufeffa: &same role:a # hi!\r\nb: *same\r\nc: !!str role:c\r\n")}))
		Expect(policy.Rules()).To(HaveExactElements(HaveField("Text", "role:a"), HaveField("Text", "role:a"), HaveField("Text", "role:c")))
	})
})

// testdata/sample.yaml is what oslo.policy's generator writes for the rules in testdata/horizon.yaml.
var _ = Describe("defaults", func() {
	It("mean the same in the generator's format as in Horizon's", func() {
		// The deprecated name is wrapped in the middle of a word, and a deprecated rule after a hyphen.
		overrides := file(`"orders_api:a_very_long_name_without_any_hyphen_that_cannot_fit_on_one_line:show": "role:mine"`)
		for _, files := range []oslo.Files{{}, {LegacyDefaults: true}, {Policy: overrides}} {
			files.Defaults = "testdata/horizon.yaml"
			horizon := must(oslo.Load(files))
			files.Defaults = "testdata/sample.yaml"
			Expect(must(oslo.Load(files)).Translate().Source).To(Equal(horizon.Translate().Source))
		}
	})

	DescribeTable("keep their operations and description", func(path string) {
		rule := must(must(oslo.Load(oslo.Files{Defaults: path})).Rule("orders:get"))
		Expect(rule.Description).To(Equal("Show an order."))
		Expect(rule.Operations).To(Equal([]oslo.Operation{
			{Methods: []string{"HEAD", "GET"}, Path: "/v1/orders/{id}"}, {Methods: []string{"POST"}, Path: "/v1/orders/{id}/action (show)"},
		}))
	}, Entry(nil, "testdata/horizon.yaml"), Entry(nil, "testdata/sample.yaml"))

	It("take the edited line of a sample", func() {
		policy := must(oslo.Load(oslo.Files{Defaults: file("# Intended scope(s): system\n#\"r\": \"@\"\n\"r\": \"role:a\"\n\n#\"s\": \"!\"\n")}))
		Expect(policy.Rule("r")).To(And(HaveField("Text", "role:a"), HaveField("Scopes", ConsistOf(oslo.SystemScope))))
	})

	It("may be a plain policy file", func() {
		Expect(must(oslo.Load(oslo.Files{Defaults: file("r: [[role:a b]]")})).Rule("r")).To(HaveField("Text", "role:a b"))
	})

	DescribeTable("are refused", func(text, message string) {
		Expect(oslo.Load(oslo.Files{Defaults: file(text)})).Error().To(MatchError(ContainSubstring(message)))
	},
		Entry("when empty", "# nothing", "holds no rules"),
		Entry("without check_str, which would allow everyone", "- {name: r}", `:1: rule "r": a check_str is missing`),
		Entry("with a misspelt key, which would drop the scope types", `- {name: r, check_str: "@", scope_type: [system]}`, `did you mean "scope_types"`),
		Entry("with a misspelt scope", `- {name: r, check_str: "@", scope_types: [sytem]}`, `did you mean "system"`),
		Entry("with a name used twice", "- {name: r, check_str: '@'}\n- {name: r, check_str: '!'}", "already defined on line 1"),
		Entry("when a sample is cut short", `#"r": "role:a or`, "closing quote is missing"),
		Entry("when a sample has a line of another kind", "#\"r\": \"@\"\nr: role:a", ":2: oslopolicy-sample-generator did not write this line"),
	)

	It("need to parse only where they take effect", func() {
		defaults := file(`[{name: r, check_str: "role:a and"}, {name: s, check_str: "@", deprecated_rule: {name: s, check_str: junk}}]`)
		Expect(oslo.Load(oslo.Files{Defaults: defaults})).Error().To(MatchError(ContainSubstring("or override the rule")))
		cure := file("r: role:a")
		Expect(oslo.Load(oslo.Files{Defaults: defaults, Policy: cure})).Error().NotTo(HaveOccurred())
		Expect(oslo.Load(oslo.Files{Defaults: defaults, Policy: cure, LegacyDefaults: true})).Error().To(MatchError(ContainSubstring(`"junk"`)))
	})
})
