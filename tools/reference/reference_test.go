package main

import (
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/cli/starter"
	"github.com/keyway/keyway/internal/format/textfile"
)

const root = "../.."

func TestReference(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "reference")
}

func read(path string) string { return string(devca.Must(os.ReadFile(path))) }

var _ = Describe("compatibility", Label("compat"), func() {
	It("keeps everything that a release has promised", func() {
		promised := devca.Must(readBaseline(root))
		for _, kind := range []string{"go", "flag", "config", "directory", "metric", "reason", "route", "header", "chart", "input", "json", "log", "test-case"} {
			Expect(promised).To(ContainElement(HavePrefix(kind + " ")))
		}
		Expect(devca.Must(readSource(root)).broken(promised)).To(BeEmpty(), "these were released and must keep working")
	})

	It("records each method and path, also one that is put together or depends on a setting", func() {
		Expect(devca.Must(readSource(root)).surface()).To(ContainElements(
			"route api PATCH /v3/OS-FEDERATION/identity_providers/{idp_id}/protocols/{protocol_id}",
			"route api HEAD /v3/auth/tokens", "route api GET /", "route api POST /v3/messages/verify", "route admin GET /debug/pprof/",
			"chart istio.protect[].ports", "input identity.user.domain.id",
		))
		composed := devca.Must(parser.ParseFile(token.NewFileSet(), "", `package server; func f() { mux.HandleFunc("GET "+path, h) }`, 0))
		Expect(adminRoutes([]*ast.File{composed})).Error().To(MatchError(ContainSubstring("not a literal")))
	})

	DescribeTable("notices a change to the Go API only if it breaks a caller",
		func(before, after string, breaks bool) {
			version := func(code string) *source {
				file := devca.Must(parser.ParseFile(token.NewFileSet(), "", "package rego; "+code, 0))
				return &source{packages: map[string][]*ast.File{"rego": {file}}, configuration: &shape{}, directory: &shape{}, testCase: &shape{}}
			}
			noticed := len(version(after).broken(version(before).surface())) > 0
			Expect(noticed).To(Equal(breaks))
		},
		Entry("a renamed parameter", "func F(a, b int)", "func F(x int, y int)", false),
		Entry("a new field", "type T struct{ A int }", "type T struct{ A, B int }", false),
		Entry("a new result", "func F()", "func F() error", true),
		Entry("a removed method", "type T int; func (T) M()", "type T int; func (T) m()", true),
		Entry("a field's type", "type T struct{ A int }", "type T struct{ A int64 }", true),
		Entry("a new method of an interface", "type I interface{ A() }", "type I interface{ A(); B() }", true),
		Entry("a constant's value", "const (A = iota; B)", "const (A = iota; C; B)", true),
	)

	It("shows nothing of internal/ in the Go API", func() {
		s := devca.Must(readSource(root))
		for _, line := range s.surface() {
			for folder := range s.packages {
				if strings.HasPrefix(folder, "internal/") && strings.HasPrefix(line, "go ") {
					Expect(line).NotTo(MatchRegexp(`\b%s\.[A-Z]`, filepath.Base(folder)))
				}
			}
		}
	})

	It("has the derived files up to date", func() {
		for name, content := range devca.Must(generate(root)) {
			Expect(read(filepath.Join(root, name))).To(Equal(content), "%s is out of date; run `make generate`", name)
		}
	})
})

var _ = DescribeTable("a JSON Schema accepts the starter's file, and not a misspelt key",
	func(schemaFile, starterFile string) {
		compiled := devca.Must(jsonschema.NewCompiler().Compile(filepath.Join(root, "schemas", schemaFile)))
		validate := func(text string) error {
			asJSON := devca.Must(textfile.JSON(devca.Must(textfile.Parse(starterFile, []byte(text)))[0]))
			return compiled.Validate(devca.Must(jsonschema.UnmarshalJSON(strings.NewReader(string(asJSON)))))
		}
		text := string(devca.Must(starter.Shop())[starterFile])
		Expect(validate(text)).To(Succeed())
		Expect(validate(strings.Replace(text, "name:", "nmae:", 1))).To(MatchError(ContainSubstring("nmae")))
	},
	Entry(nil, "config.schema.json", "keyway.yaml"),
	Entry(nil, "directory.schema.json", "directory.yaml"),
)
