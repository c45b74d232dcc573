package opa

import (
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
)

// Steps of a [Use] that are no key. A key cannot clash with them, since Rego's text is UTF-8.
const (
	// SomeKey is a key or index that is chosen at run time.
	SomeKey = "\xffsome"
	// EveryKey is each member in turn, all of which must pass.
	EveryKey = "\xffevery"
	// Decoded leads from a text to the JSON that it holds.
	Decoded = "\xffjson"
)

// Extent is how much a policy does with a value of the input.
type Extent uint8

// The extents.
const (
	// Named means that the value must exist. What is read within it has uses of its own.
	Named Extent = iota
	// Compared means that it is compared or counted as a whole.
	Compared
	// Passed means that it goes where it is not followed, so anything within it may be read.
	Passed
)

// Use is a place in the input that a policy comes to.
type Use struct {
	Path   []string
	Extent Extent
}

// Uses is how a query reads its input. Unlike [Reads], it follows values through
// variables, rules, functions and object.get.
type Uses struct {
	Places []Use
	// Words are the texts of the rules and their data that might be used as a key of a value that is not followed.
	Words []string
}

// maxPath bounds the search where a function's result is passed to it again.
const maxPath = 24

// Uses analyses the rules that [Query.Reads] found.
func (r Reads) Uses() Uses {
	a := &usesAnalysis{program: r.program, holds: map[variable][][]string{}, bound: map[variable]*ast.Expr{}}
	// What a variable holds only grows, so this ends; the last round sees it all.
	for a.grew = true; a.grew; {
		a.grew, a.uses, a.data = false, Uses{}, nil
		for _, rule := range r.rules {
			a.rule(rule)
		}
	}
	for _, path := range a.data {
		a.addWords(lookUp(r.program.data, path))
	}
	for i := 0; a.replacesInput && i < len(a.uses.Places); i++ {
		a.uses.Words = append(a.uses.Words, a.uses.Places[i].Path...)
	}
	for _, text := range a.uses.Words {
		if a.readsKeysInTexts {
			a.uses.Words = append(a.uses.Words, strings.FieldsFunc(text, func(r rune) bool { return r == '/' || r == '"' })...)
		}
	}
	slices.Sort(a.uses.Words)
	a.uses.Words = slices.Compact(a.uses.Words)
	for _, rule := range r.program.compiler.GetRules(r.ref) {
		for ; rule != nil; rule = rule.Else {
			a.record(a.holds[variable{rule, resultVar}], Passed)
		}
	}
	return a.uses
}

// variable is one of a rule. The rule's value is under resultVar.
type variable struct {
	rule *ast.Rule
	name ast.Var
}

type usesAnalysis struct {
	program *Program
	current *ast.Rule
	// holds has the paths of the input that a variable may stand for, and bound the expression that first said so.
	holds map[variable][][]string
	bound map[variable]*ast.Expr
	grew  bool
	// replacesInput says that a step under input may lead into something else.
	replacesInput bool
	// readsKeysInTexts says that a text may hold several keys, as a JSON pointer or a schema does.
	readsKeysInTexts bool
	uses             Uses
	data             [][]string
}

func (a *usesAnalysis) rule(rule *ast.Rule) {
	for a.current = rule; a.current != nil; a.current = a.current.Else {
		head := a.current.Head
		a.body(a.current.Body)
		for _, term := range slices.Concat([]*ast.Term(head.Ref()[1:]), []*ast.Term{head.Key}) {
			a.use(term, Passed)
		}
		for _, parameter := range head.Args {
			if _, isName := parameter.Value.(ast.Var); !isName {
				a.use(parameter, Passed)
			}
		}
		if head.Value != nil && head.Ref().IsGround() {
			a.hold(variable{a.current, resultVar}, a.follow(head.Value))
		} else {
			a.use(head.Value, Passed)
		}
	}
}

func (a *usesAnalysis) body(body ast.Body) {
	for _, expr := range body {
		for _, with := range expr.With {
			a.replacesInput = a.replacesInput || refOf(with.Target).HasPrefix(ast.InputRootRef)
			if a.use(with.Value, Passed); len(a.program.compiler.GetRulesExact(refOf(with.Target))) > 0 {
				a.record([][]string{{}}, Passed) // A function that stands in for another is not followed.
			}
		}
		switch terms := expr.Terms.(type) {
		case *ast.Term:
			a.use(terms, Compared)
		case *ast.Every:
			members := extend(a.follow(terms.Domain), EveryKey)
			a.record(members, Named)
			a.bind(expr, terms.Value, members)
			a.body(terms.Body)
		case []*ast.Term:
			a.call(expr)
		default:
			a.within(terms)
		}
	}
}

func (a *usesAnalysis) call(expr *ast.Expr) {
	operands := expr.Operands()
	switch name := expr.Operator().String(); {
	case name == ast.Equality.Name && !expr.Negated && isVariable(operands[0]):
		a.bind(expr, operands[0], a.follow(operands[1]))
	case name == ast.Equality.Name && !expr.Negated && isVariable(operands[1]):
		a.bind(expr, operands[1], a.follow(operands[0]))
	case name == ast.ObjectGet.Name && len(operands) == 4:
		a.bind(expr, operands[3], slices.Concat(extend(a.follow(operands[0]), a.steps(operands[1])...), a.follow(operands[2])))
	case name == ast.Equality.Name, name == ast.Equal.Name, name == ast.NotEqual.Name, name == ast.Count.Name:
		a.compare(operands, name != ast.Equality.Name || operands[0].IsGround() || operands[1].IsGround())
	case name == ast.Member.Name:
		a.compare(operands, false)
	case expr.Operator().HasPrefix(ast.DefaultRootRef):
		a.callFunction(expr)
	case (name == ast.JSONUnmarshal.Name || name == ast.Base64Decode.Name) && len(operands) == 2:
		paths := a.follow(operands[0])
		if a.record(paths, Passed); name == ast.JSONUnmarshal.Name {
			paths = extend(paths, Decoded)
		}
		a.bind(expr, operands[1], paths)
	default:
		a.readsKeysInTexts = a.readsKeysInTexts || slices.Contains([]string{ast.JSONFilter.Name, ast.JSONRemove.Name, ast.JSONPatch.Name, ast.JSONMatchSchema.Name}, name)
		for _, operand := range operands {
			a.use(operand, Passed)
		}
	}
}

// compare leaves out of Words a text that is only compared with a value of the input.
func (a *usesAnalysis) compare(operands []*ast.Term, entirely bool) {
	var texts []*ast.Term
	found := false
	for _, operand := range operands {
		if _, isText := operand.Value.(ast.String); isText {
			texts = append(texts, operand)
			continue
		}
		paths, extent := a.follow(operand), Passed
		if found = found || len(paths) > 0; entirely {
			extent = Compared
		}
		a.record(paths, extent)
	}
	for i := 0; !found && i < len(texts); i++ {
		a.use(texts[i], Passed)
	}
}

func (a *usesAnalysis) callFunction(expr *ast.Expr) {
	var results [][]string
	rules := a.program.compiler.GetRulesExact(expr.Operator())
	for i, operand := range expr.Operands() {
		if len(rules) > 0 && i == len(rules[0].Head.Args) {
			for _, rule := range rules {
				results = append(results, a.valuesOf(rule)...)
			}
			a.bind(expr, operand, results)
			return
		}
		paths := a.follow(operand)
		for _, rule := range rules {
			for ; rule != nil; rule = rule.Else {
				name, isName := rule.Head.Args[i].Value.(ast.Var)
				if repeated := slices.ContainsFunc(rule.Head.Args[:i], rule.Head.Args[i].Equal); isName && !repeated {
					a.hold(variable{rule, name}, paths)
				} else {
					a.record(paths, Passed)
					a.record(a.holds[variable{rule, name}], Passed)
				}
			}
		}
	}
}

func (a *usesAnalysis) valuesOf(rule *ast.Rule) (paths [][]string) {
	for ; rule != nil; rule = rule.Else {
		paths = append(paths, a.holds[variable{rule, resultVar}]...)
	}
	return paths
}

// bind notes that a term is unified with paths. If it is a variable that has a value already, that compares the two.
func (a *usesAnalysis) bind(expr *ast.Expr, term *ast.Term, paths [][]string) {
	name, isName := term.Value.(ast.Var)
	if !isName || name == ast.InputRootDocument.Value {
		a.use(term, Passed)
		a.record(paths, Passed)
		return
	}
	v := variable{a.current, name}
	if a.bound[v] == nil {
		a.bound[v] = expr
	}
	if a.hold(v, paths); a.bound[v] != expr || a.current.Head.Args.Vars().Contains(name) {
		a.record(a.holds[v], Passed)
	}
}

func (a *usesAnalysis) hold(v variable, paths [][]string) {
	for _, path := range paths {
		if len(path) > maxPath || len(a.holds[v]) > maxPath*maxPath {
			a.record([][]string{path}, Passed)
		} else if !slices.ContainsFunc(a.holds[v], func(held []string) bool { return slices.Equal(held, path) }) {
			a.holds[v], a.grew = append(a.holds[v], path), true
		}
	}
}

func (a *usesAnalysis) use(term *ast.Term, extent Extent) {
	if term != nil {
		a.record(a.follow(term), extent)
	}
}

func (a *usesAnalysis) record(paths [][]string, extent Extent) {
	for _, path := range paths {
		a.uses.Places = append(a.uses.Places, Use{path, extent})
	}
}
