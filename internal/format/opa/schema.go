package opa

import (
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/types"
)

// SchemaMistakes lists where the policy does not fit Options.InputSchema, in the packages
// that these queries reach. Any other package may be written for another input, as may a
// test, or a rule that is only asked `with input as`.
func (p *Program) SchemaMistakes(queries []*Query) []error {
	if len(p.misfits) == 0 {
		return nil
	}
	asked, reached, packages := map[*ast.Rule]bool{}, map[*ast.Rule]bool{}, map[string]bool{}
	for _, query := range queries {
		for _, rule := range p.reachable(query.ref, func(expr *ast.Expr) bool { return !slices.ContainsFunc(expr.With, replacesInput) }) {
			asked[rule], packages[rule.Module.Package.Path.String()] = true, true
		}
		for _, rule := range p.reachable(query.ref, func(*ast.Expr) bool { return true }) {
			reached[rule] = true
		}
	}
	var mistakes []error
	for _, misfit := range p.misfits {
		rule := p.ruleAt(misfit.Location)
		counts := rule == nil || asked[rule] ||
			packages[rule.Module.Package.Path.String()] && !reached[rule] && !strings.HasPrefix(rule.Head.Ref().String(), "test_")
		if counts && !p.isMeant(misfit) {
			mistakes = append(mistakes, describeErrors(ast.Errors{misfit}))
		}
	}
	return mistakes
}

func replacesInput(with *ast.With) bool {
	return with.Target.Equal(ast.InputRootDocument) || ast.InputRootRef.Equal(with.Target.Value)
}

func (p *Program) ruleAt(location *ast.Location) *ast.Rule {
	var found *ast.Rule
	if module := p.compiler.Modules[positionOf(location).File]; module != nil {
		for _, rule := range module.Rules {
			if rule.Location.Row <= location.Row {
				found = rule
			}
		}
	}
	return found
}

// isMeant reports whether what OPA's type checker objects to is sound all the same.
func (p *Program) isMeant(misfit *ast.Error) bool {
	switch details := misfit.Details.(type) {
	case *ast.RefErrInvalidDetail:
		return p.adds(details.Ref[:details.Pos+1]) || p.triesOtherSpelling(details)
	case *ast.UnificationErrDetail:
		// The checker takes every key of the schema to be present, and nothing to be null.
		_, leftIsObject := details.Left.(*types.Object)
		_, rightIsObject := details.Right.(*types.Object)
		return leftIsObject && rightIsObject || details.Left == types.Nl || details.Right == types.Nl
	}
	return false
}

// adds reports whether the policy itself puts this key in the input.
func (p *Program) adds(key ast.Ref) (found bool) {
	for _, module := range p.compiler.Modules {
		ast.WalkWiths(module, func(with *ast.With) bool {
			target, _ := with.Target.Value.(ast.Ref)
			found = found || target.HasPrefix(key)
			return false
		})
	}
	return found
}

// triesOtherSpelling reports whether an unknown key is a fallback for one that the
// policy also names, as metadata_context was for metadataContext in Envoy's v2 API.
func (p *Program) triesOtherSpelling(unknown *ast.RefErrInvalidDetail) (found bool) {
	plain := func(key ast.Value) string { return strings.ToLower(strings.ReplaceAll(key.String(), "_", "")) }
	known := slices.IndexFunc(unknown.OneOf, func(key ast.Value) bool { return plain(key) == plain(unknown.Ref[unknown.Pos].Value) })
	if known < 0 {
		return false
	}
	for _, module := range p.compiler.Modules {
		ast.WalkTerms(module, func(term *ast.Term) bool {
			found = found || ast.ValueEqual(term.Value, unknown.OneOf[known])
			return found
		})
	}
	return found
}
