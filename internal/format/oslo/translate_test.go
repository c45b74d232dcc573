package oslo_test

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/format"

	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/internal/format/oslo/oslotest"
	"github.com/keyway/keyway/rego"
)

// expectTidy holds a translation to opa fmt and opa check --strict.
func expectTidy(g Gomega, source string) {
	formatted, err := format.SourceWithOpts("oslo.rego", []byte(source), format.Opts{RegoVersion: ast.RegoV1})
	g.Expect(err).NotTo(HaveOccurred())
	g.Expect(string(formatted)).To(BeComparableTo(source))
	compiler := ast.NewCompiler().WithStrict(true)
	compiler.Compile(map[string]*ast.Module{"oslo.rego": ast.MustParseModule(source)})
	g.Expect(compiler.Errors).To(BeEmpty())
}

// expectSameTrace holds the trace, and so the checks' outcomes that key the server's memo, to OPA's answer.
func expectSameTrace(ctx context.Context, g Gomega, policy *rego.Policy, asked rego.Question) rego.Verdict {
	verdict, err := policy.Evaluate(ctx, asked)
	g.Expect(err).NotTo(HaveOccurred())
	starts := map[rego.Verdict]string{rego.Allow: "^true ", rego.Unknown: "^unknown ", rego.Deny: "^(false |decided by the scope)"}
	g.Expect(strings.Join(policy.Explain(asked), "\n")).To(MatchRegexp(starts[verdict]), "%+v", asked)
	return verdict
}

var _ = Describe("a translation", func() {
	It("has a named rule for each oslo rule, under the original", func() {
		source := must(oslo.Load(oslo.Files{Policy: file(`"orders:get": "role:Admin or not role:guest and (project_id:%(project_id)s or 'public':%(visibility)s)"`)})).Translate().Source
		Expect(source).To(ContainSubstring(`
# "orders:get": "role:Admin or not role:guest and (project_id:%(project_id)s or 'public':%(visibility)s)"
orders_get if has_role("admin")

orders_get if {
	lacks_role("guest")
	orders_get_part
}

allow["orders:get"] if orders_get

# Part of "orders:get": "project_id:%(project_id)s or 'public':%(visibility)s"
orders_get_part if credential_is("project_id", target("project_id"))

orders_get_part if same("public", target("visibility"))
`))
	})

	It("has only the helpers that it needs", func() {
		source := must(oslo.Load(oslo.Files{Policy: file("r: role:a")})).Translate().Source
		Expect(source).To(ContainSubstring("has_role(name) if"))
		Expect(source).NotTo(MatchRegexp(`credential_is|fold|target\(`))
		expectTidy(Default, source)
		expectTidy(Default, must(oslo.Load(oslo.Files{})).Translate().Source)
	})

	It("of any policy is tidy, agrees with its trace, and is never wrong about a partial target", func(ctx SpecContext) {
		generate := oslotest.New(GinkgoRandomSeed())
		generated := generate.Policy(30)
		policy := must(rego.Load(rego.Files{Defaults: file(generated.Defaults), Policy: file(generated.Overrides), LegacyDefaults: true}))
		expectTidy(Default, policy.Source())
		for range 200 {
			rule, credentials, target := oslotest.Pick(generate, generated.Rules...), generate.Credentials(), generate.Target()
			truth := expectSameTrace(ctx, Default, policy, question(rule, credentials, target, false))
			Expect(truth).NotTo(Equal(rego.Unknown))
			delete(target, oslotest.Pick(generate, oslotest.TargetKeys...))
			Expect(expectSameTrace(ctx, Default, policy, question(rule, credentials, target, true))).To(BeElementOf(truth, rego.Unknown))
		}
	})
})

// FuzzRule checks that any rule is either refused or becomes tidy Rego that
// answers as the trace does, so that no text can break out into the Rego.
func FuzzRule(f *testing.F) {
	for _, rule := range []string{
		"role:a or not (project_id:%(k)s and 'x':%(k)s)", `v:a"b\n#{`, "[1,'\\x41']:%(k)s", "not t.a.b:%%%(k)s", "role:ΟΔΟΣ", "http://x\x00 or rule:s", "((",
	} {
		f.Add(rule, "ΟΔΟΣ\u200b\x00")
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, rule, value string) {
		if !utf8.ValidString(value) {
			return
		}
		// opa fmt itself breaks a rule's name that Go would quote with an escape that JSON lacks.
		other := "x" + strings.Map(func(r rune) rune {
			if strings.ContainsAny(strconv.QuoteRune(r)[2:3], "xavU") {
				return -1
			}
			return r
		}, value)
		g, path := NewWithT(t), filepath.Join(dir, "policy.json")
		text, err := json.Marshal(map[string]string{"r": rule, "s": "role:a", other: "not rule:r"})
		g.Expect(err).NotTo(HaveOccurred())
		g.Expect(os.WriteFile(path, text, 0o600)).To(Succeed())
		if _, err := oslo.Load(oslo.Files{Policy: path}); err != nil {
			g.Expect(err).To(MatchError(HavePrefix(path)))
			return
		}
		policy, err := rego.Load(rego.Files{Policy: path})
		g.Expect(err).NotTo(HaveOccurred())
		expectTidy(g, policy.Source())
		credentials := map[string]any{"roles": []any{value}, "project_id": value, "v": []any{value, nil, true}, "t": map[string]any{"a": nil}}
		for _, name := range []string{"r", other} {
			expectSameTrace(t.Context(), g, policy, question(name, credentials, map[string]any{"k": value}, true))
		}
	})
}
