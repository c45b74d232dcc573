package opa_test

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/internal/format/opa"
)

func queryOf(rules string) *opa.Query {
	GinkgoHelper()
	return must(compiled(rules, opa.Options{}).Prepare(opa.DataRef("t", "x")))
}

// folderOf adds a folder with files, given as name and text in turn.
func folderOf(files ...string) (*opa.Sources, error) {
	folder := GinkgoT().TempDir()
	for i := 0; i < len(files); i += 2 {
		path := filepath.Join(folder, files[i])
		Expect(os.MkdirAll(filepath.Dir(path), 0o700)).To(Succeed())
		Expect(os.WriteFile(path, []byte(files[i+1]), 0o600)).To(Succeed())
	}
	sources := opa.NewSources()
	return sources, sources.Add(folder)
}

func joined(paths [][]string) (names []string) {
	for _, path := range paths {
		names = append(names, strings.Join(path, "."))
	}
	return names
}

var _ = Describe("a folder", func() {
	const module = "package t\nx := data.lists"

	It("places data by its folder, and leaves out hidden files, other files and tests", func() {
		sources := must(folderOf("t.rego", module, "lists/data.yaml", "a: 1", "lists/b/data.json", "[2]",
			"lists/other.json", `{"c": 3}`, "..data/t.rego", "not Rego", "t_test.rego", "package t\nx := 0"))
		Expect(answer(must(opa.Compile(sources, opa.Options{})), "{}")).To(Equal(`{"a": 1, "b": [2]}`))
	})

	It("has a digest that follows its rules and data, and not its tests", func() {
		digest := must(folderOf("t.rego", module, "data.json", `{"a": 1}`)).Digest()
		Expect(must(folderOf("t.rego", module, "data.json", `{"a": 1}`, "t_test.rego", "package t")).Digest()).To(Equal(digest))
		Expect(must(folderOf("t.rego", module, "data.json", `{"a": 2}`)).Digest()).NotTo(Equal(digest))
		Expect(must(folderOf("t.rego", module+".a", "data.json", `{"a": 1}`)).Digest()).NotTo(Equal(digest))
	})

	DescribeTable("is refused with", func(complaint string, files ...string) {
		sources, err := folderOf(files...)
		if err == nil {
			_, err = opa.Compile(sources, opa.Options{})
		}
		Expect(err).To(MatchError(ContainSubstring(complaint)))
	},
		Entry("no policy", "holds no .rego", "README", ""),
		Entry("bad syntax", "t.rego:2", "t.rego", "package t\nx := := 1"),
		Entry("a value set twice", "another file also sets data.a.b", "data.json", `{"a": {"b": 1}}`, "a/data.json", `{"b": 2}`),
		Entry("a list at the top", "must be an object", "data.json", "[]"),
		Entry("data where a rule is", "conflicting rule", "t.rego", "package t\nx := 1", "t/data.json", `{"x": 2}`),
		Entry("a call of the network", "policy.allow_network", "t.rego", "package t\nx := net.lookup_ip_addr(input.name)"),
	)

	It("has its tests run, with what a failing one printed", func(ctx SpecContext) {
		sources := must(folderOf("t.rego", "package t\nx := 1", "t_test.rego", "package t\ntest_good if x == 1\ntest_bad if { print(\"x is\", x); x == 2 }\ntodo_test_later if false"))
		Expect(opa.RunTests(ctx, sources, opa.Options{})).To(ConsistOf(
			And(HaveField("Name", "data.t.test_good"), HaveField("Failure", "")),
			And(HaveField("Name", "data.t.test_bad"), HaveField("Position.Line", 3), HaveField("Failure", ContainSubstring("x is 1")))))
	})
})

var _ = Describe("a query", func() {
	nothing := ast.NewObject()

	It("is refused for a rule that does not exist, naming the nearest", func() {
		Expect(compiled("allow := true", opa.Options{}).Prepare(opa.DataRef("t", "alow"))).Error().To(MatchError(ContainSubstring("data.t.allow")))
	})

	It("reports a built-in's error even where a not has turned it into true", func(ctx SpecContext) {
		result := must(queryOf("x if not blocked\nblocked if to_number(input.n) > 1").Eval(ctx, ast.MustParseTerm(`{"n": "many"}`).Value))
		Expect(result.Value.String()).To(Equal("true"))
		Expect(opa.Where(result.BuiltinError)).To(And(HaveField("File", "t.rego"), HaveField("Line", 3)))
	})

	It("fails where two rules disagree", func(ctx SpecContext) {
		Expect(queryOf("x := true if not input.a\nx := false if not input.b").Eval(ctx, nothing)).Error().To(MatchError(ContainSubstring("eval_conflict_error")))
	})

	It("stops when its context ends, and gives no value", func(ctx SpecContext) {
		query := queryOf("x if not slow\nslow if { some a in numbers.range(1, 1e4); some b in numbers.range(1, 1e4); some c in numbers.range(1, 1e4); a + b + c < 0 }")
		short, cancel := context.WithTimeout(ctx, 10*time.Millisecond)
		defer cancel()
		Expect(query.Eval(short, nothing)).Error().To(MatchError(context.DeadlineExceeded))
	})

	It("is tried with every way that the unknown facts it reaches can come out", func(ctx SpecContext) {
		query := queryOf("fact(_) := keyway.unknown_fact()\nx := \"first\" if fact(1)\nelse := \"second\" if fact(1)\nelse := \"neither\"")
		var seen []string
		for assumed, more := (&opa.Assumptions{}), true; more; more = assumed.Next() {
			seen = append(seen, must(query.EvalAssuming(ctx, nothing, assumed)).Value.String())
		}
		Expect(seen).To(ConsistOf(`"first"`, `"second"`, `"neither"`))
	})

	It("is traced to the expression at which a rule stopped", func(ctx SpecContext) {
		Expect(queryOf("default x := false\nx if {\ninput.a == 1\ninput.b == 2\n}").Trace(ctx, ast.MustParseTerm(`{"a": 1, "b": 3}`).Value, "")).To(
			ContainElements(ContainSubstring("x stops at input.b == 2  (t.rego:5)"), "data.t.x is false"))
	})

	DescribeTable("with part of its input unknown", func(known string, always bool, left ...string) {
		query, input, unknown := queryOf("x if input.admin\nx if { input.member; input.owner == 1 }"), ast.MustParseTerm(known).Value, [][]string{{"owner"}}
		Expect(query.AlwaysTrue(GinkgoT().Context(), input, unknown, &opa.Assumptions{})).To(Equal(always))
		Expect(joined(must(query.Remainder(GinkgoT().Context(), input, unknown, &opa.Assumptions{})).Input)).To(ConsistOf(left))
	},
		Entry("holds whatever that is", `{"admin": true}`, true),
		Entry("depends on it", `{"member": true}`, false, "owner"),
		Entry("fails whatever that is", `{}`, false),
	)

	DescribeTable("is not sure to be true", func(ctx SpecContext, rules string) {
		const helper = "\ndefault sure := false\nsure if true\nsure if input.open.b"
		Expect(queryOf(rules+helper).AlwaysTrue(ctx, nothing, [][]string{{"open"}}, &opa.Assumptions{})).To(BeFalse())
	},
		Entry("by the negation of what is sure", "x if not sure"),
		Entry("by comparing with itself what may be absent", "x if input.open.a = input.open.a"),
		Entry("under a with that takes what may be absent", "x if sure with input.other as input.open.a"),
	)
})

// An answer is remembered by what Reads gives, so a path that it misses could allow wrongly.
var _ = Describe("what a query reads", func() {
	DescribeTable("includes", func(rules string, paths ...string) {
		reads := queryOf(rules + "\nunreached := [input.unreached, time.now_ns()]").Reads("lib")
		Expect(joined(reads.Input)).To(And(ContainElements(paths), Not(ContainElement("unreached"))))
		Expect(reads.Volatile).To(BeFalse())
	},
		Entry("other rules and functions", "x if f(y)\ny := input.a.b\nf(v) if v == input.c", "a.b", "c"),
		Entry("else bodies", "x := 1 if input.a\nelse := input.b if input.c", "a", "b", "c"),
		Entry("comprehensions and every", "x if { count([v | some v in input.a]) > 0; every v in input.b { v == input.c } }", "a", "b", "c"),
		Entry("a key chosen at run time", "x if input.a[input.b].c", "a", "b"),
		Entry("the value of a with", "x if y with input.a as input.b\ny if input.a", "a", "b"),
		Entry("an import", "import input.a as short\nx if short.b", "a.b"),
		Entry("the whole input", `x if object.get(input, "a", false)`, ""),
		Entry("a rule's key", "x[input.a] := input.b", "a", "b"),
	)

	DescribeTable("is volatile with", func(call string) {
		Expect(queryOf("x if y\ny := " + call).Reads("lib").Volatile).To(BeTrue())
	},
		Entry(nil, "time.now_ns()"),
		Entry(nil, `rand.intn("a", 2)`),
		Entry(nil, "io.jwt.decode_verify(input.token, {})"),
		Entry(nil, "crypto.x509.parse_and_verify_certificates(input.chain)"),
	)

	It("names data that nothing defines", func() {
		Expect(queryOf("x if not data.closed[input.a]").Reads("lib").Undefined).To(ConsistOf(HaveField("Path", ConsistOf("closed"))))
	})

	It("is followed through variables, functions and object.get", func() {
		uses := queryOf("x if { body := input.body; owner(body) == 1 }\nowner(v) := object.get(v, \"owner\", 0)").Reads("lib").Uses()
		Expect(uses.Places).To(ContainElement(HaveField("Path", []string{"body", "owner"})))
	})
})

var _ = It("holds to the input's schema only the packages that are asked", func() {
	schema := map[string]any{"type": "object", "additionalProperties": false, "properties": map[string]any{"method": map[string]any{"type": "string"}}}
	sources := must(folderOf("t.rego", "package t\nx if not input.metod", "u.rego", "package u\nx if input.other"))
	program := must(opa.Compile(sources, opa.Options{InputSchema: schema}))
	Expect(program.SchemaMistakes([]*opa.Query{must(program.Prepare(opa.DataRef("t", "x")))})).To(
		ConsistOf(MatchError(And(ContainSubstring("t.rego:2"), ContainSubstring(`"method"`)))))
})
