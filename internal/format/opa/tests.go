package opa

import (
	"context"
	"maps"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/rego"
	"github.com/open-policy-agent/opa/v1/tester"

	"github.com/keyway/keyway/internal/format/textfile"
)

// TestResult is the outcome of one test_ rule.
type TestResult struct {
	Name     string
	Position textfile.Position
	// Failure says why the test failed, with what it printed, or is "" if it passed.
	Failure string
}

// RunTests runs the test_ rules of the sources as opa test does. The input has
// no schema there, since a test makes up its own.
func RunTests(ctx context.Context, sources *Sources, options Options) ([]TestResult, error) {
	modules := map[string]*ast.Module{}
	maps.Copy(modules, sources.modules)
	maps.Copy(modules, sources.tests)
	for name, module := range modules {
		modules[name] = module.Copy() // The runner renames tests that share a name.
	}
	compiler := ast.NewCompiler().WithCapabilities(options.capabilities()).WithEnablePrintStatements(true).WithRewriteTestRules(true)
	unknown := &tester.Builtin{Decl: unknownFactBuiltin, Func: rego.FunctionDyn(&rego.Function{Name: UnknownFact, Decl: unknownFactBuiltin.Decl},
		func(rego.BuiltinContext, []*ast.Term) (*ast.Term, error) { return ast.InternedTerm(false), nil })}
	finished, err := tester.NewRunner().SetCompiler(compiler).SetStore(sources.newStore()).SetModules(modules).SetRuntime(options.runtime()).
		AddCustomBuiltins([]*tester.Builtin{unknown}).CapturePrintOutput(true).SetParallel(1).RunTests(ctx, nil)
	if err != nil {
		return nil, describeErrors(err)
	}
	var results []TestResult
	for test := range finished {
		result := TestResult{Name: test.Package + "." + test.Name, Position: positionOf(test.Location)}
		switch {
		case test.Skip:
			continue
		case test.Error != nil:
			result.Failure = test.Error.Error()
		case test.Fail:
			result.Failure = strings.TrimSpace("the test is false or undefined\n" + string(test.Output))
		}
		results = append(results, result)
	}
	return results, ctx.Err()
}
