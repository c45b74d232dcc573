package opa

import (
	"slices"
	"strconv"

	"github.com/open-policy-agent/opa/v1/ast"
)

// follow returns the paths of the input that a term may stand for.
func (a *usesAnalysis) follow(term *ast.Term) (paths [][]string) {
	switch value := term.Value.(type) {
	case ast.Var:
		if value == ast.InputRootDocument.Value {
			return [][]string{{}}
		}
		return a.holds[variable{a.current, value}]
	case ast.Ref:
		if value.HasPrefix(ast.DefaultRootRef) {
			paths = a.followData(value)
		} else {
			paths = extend(a.follow(value[0]), a.refSteps(value[1:], !value.HasPrefix(ast.InputRootRef))...)
		}
		a.record(paths, Named)
	case ast.String:
		a.uses.Words = append(a.uses.Words, string(value))
	default:
		a.within(value)
	}
	return paths
}

func (a *usesAnalysis) followData(ref ast.Ref) (paths [][]string) {
	a.data = append(a.data, constantPath(ref))
	steps := a.refSteps(ref[1:], false)
	for _, rule := range a.program.compiler.GetRulesDynamicWithOpts(ref, ast.RulesOptions{IncludeHiddenModules: true}) {
		name := rule.Ref().GroundPrefix()
		if len(name) > len(ref) {
			a.record(a.valuesOf(rule), Passed)
			continue
		}
		a.refSteps(ref[len(name):], true)
		paths = append(paths, extend(a.valuesOf(rule), steps[len(name)-1:]...)...)
	}
	return paths
}

// within treats all that a collection or comprehension holds as passed on.
func (a *usesAnalysis) within(node any) {
	ast.NewGenericVisitor(func(inner any) bool {
		switch inner := inner.(type) {
		case *ast.Term:
			a.use(inner, Passed)
		case ast.Body:
			a.body(inner)
		default:
			return false
		}
		return true
	}).Walk(node)
}

// refSteps converts the steps of a reference. Those under a variable may be keys of anything, so they are words too.
func (a *usesAnalysis) refSteps(terms []*ast.Term, areWords bool) []string {
	steps := make([]string, len(terms))
	for i, term := range terms {
		switch value := term.Value.(type) {
		case ast.String:
			if steps[i] = string(value); areWords {
				a.use(term, Passed)
			}
		case ast.Number:
			index, _ := value.Int()
			steps[i] = strconv.Itoa(index)
		default:
			steps[i] = SomeKey
			a.use(term, Passed)
		}
	}
	return steps
}

// steps converts the key of object.get, which may be a path.
func (a *usesAnalysis) steps(key *ast.Term) []string {
	terms := []*ast.Term{key}
	if path, isPath := key.Value.(*ast.Array); isPath {
		terms = nil
		path.Foreach(func(step *ast.Term) { terms = append(terms, step) })
	}
	return a.refSteps(terms, true)
}

func (a *usesAnalysis) addWords(data any) {
	switch data := data.(type) {
	case string:
		a.uses.Words = append(a.uses.Words, data)
	case []any:
		for _, item := range data {
			a.addWords(item)
		}
	case map[string]any:
		for key, member := range data {
			a.uses.Words = append(a.uses.Words, key)
			a.addWords(member)
		}
	}
}

func lookUp(data any, path []string) any {
	for _, name := range path {
		members, _ := data.(map[string]any)
		data = members[name]
	}
	return data
}

func refOf(term *ast.Term) ast.Ref {
	if ref, isRef := term.Value.(ast.Ref); isRef {
		return ref
	}
	return ast.Ref{term}
}

func isVariable(term *ast.Term) bool {
	_, is := term.Value.(ast.Var)
	return is
}

func extend(paths [][]string, steps ...string) [][]string {
	extended := make([][]string, len(paths))
	for i, path := range paths {
		extended[i] = slices.Concat(path, steps)
	}
	return extended
}
