package opa

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Reads is everything that a query's answer can depend on, besides the program.
type Reads struct {
	// Input lists the paths read under input, each cut at its first step that is
	// not a constant string. An empty path is the whole input.
	Input [][]string
	// Volatile is set if the clock, the network, files or chance are read.
	Volatile bool
	// Library lists the references to the package that Query.Reads was told not to enter.
	Library []Reference
	// Undefined lists the references to data that neither a rule nor a file defines.
	Undefined []Reference

	program *Program
	ref     ast.Ref
	rules   []*ast.Rule
}

// Reference is a use of a document under data.
type Reference struct {
	// Path is cut like those of Reads.Input. A call adds its first argument, if that is a constant string.
	Path     []string
	Position textfile.Position
}

// volatileBuiltins read the clock or follow URLs, though OPA does not mark them nondeterministic.
var volatileBuiltins = []*ast.Builtin{
	ast.CryptoX509ParseAndVerifyCertificates, ast.CryptoX509ParseAndVerifyCertificatesWithOptions,
	ast.JSONMatchSchema, ast.JSONSchemaVerify,
}

// Reads walks every rule that the query can reach outside data.LIBRARY. It may
// report too much but never too little, so it can key a cache. OPA's own
// dependencies package cannot: it skips else bodies.
func (q *Query) Reads(library string) Reads {
	w := &readsWalker{program: q.program, library: library, seen: map[*ast.Rule]bool{}}
	w.visitor = ast.NewGenericVisitor(w.visit)
	w.data(q.ref, nil)
	for len(w.pending) > 0 {
		rule := w.pending[0]
		w.pending = w.pending[1:]
		w.visitor.Walk(rule)
		w.reads.rules = append(w.reads.rules, rule)
	}
	w.reads.program, w.reads.ref = q.program, q.ref
	return w.reads
}

type readsWalker struct {
	program *Program
	library string
	visitor *ast.GenericVisitor
	seen    map[*ast.Rule]bool
	pending []*ast.Rule
	reads   Reads
}

// visit returns true where it has dealt with the node's children itself.
func (w *readsWalker) visit(node any) bool {
	switch node := node.(type) {
	case *ast.With:
		// The target is written, not read.
		w.visitor.Walk(node.Value)
		return true
	case *ast.Expr:
		if !node.IsCall() || !node.Operator().HasPrefix(DataRef(w.library)) {
			return false
		}
		w.data(node.Operator(), node.Operand(0))
		for _, operand := range node.Operands() {
			w.visitor.Walk(operand)
		}
		for _, with := range node.With {
			w.visitor.Walk(with)
		}
		return true
	case ast.Var:
		w.ref(ast.Ref{ast.NewTerm(node)})
	case ast.Ref:
		if _, startsWithName := node[0].Value.(ast.Var); !startsWithName {
			return false
		}
		w.ref(node)
		for _, step := range node[1:] {
			w.visitor.Walk(step)
		}
		return true
	}
	return false
}

func (w *readsWalker) ref(ref ast.Ref) {
	switch {
	case ref.HasPrefix(ast.InputRootRef):
		w.reads.Input = append(w.reads.Input, constantPath(ref))
	case ref.HasPrefix(ast.DefaultRootRef):
		w.data(ref, nil)
	default:
		if builtin := ast.BuiltinMap[ref.String()]; builtin != nil && (builtin.Nondeterministic || slices.Contains(volatileBuiltins, builtin)) {
			w.reads.Volatile = true
		}
	}
}

func (w *readsWalker) data(ref ast.Ref, argument *ast.Term) {
	reference := Reference{Path: constantPath(ref), Position: positionOf(ref[len(ref)-1].Location)}
	if len(reference.Path) == 0 || reference.Path[0] == w.library {
		if argument != nil {
			reference.Path = constantPath(ref.Append(argument))
		}
		if w.reads.Library = append(w.reads.Library, reference); len(reference.Path) > 0 {
			return
		}
	}
	rules := w.program.compiler.GetRulesDynamicWithOpts(ref, ast.RulesOptions{IncludeHiddenModules: true})
	if len(rules) == 0 && !holds(w.program.data, reference.Path) {
		w.reads.Undefined = append(w.reads.Undefined, reference)
	}
	for _, rule := range rules {
		if !w.seen[rule] && !rule.Module.Package.Path.HasPrefix(DataRef(w.library)) {
			w.seen[rule], w.pending = true, append(w.pending, rule)
		}
	}
}

func constantPath(ref ast.Ref) []string {
	var path []string
	for _, step := range ref[1:] {
		name, isText := step.Value.(ast.String)
		if !isText {
			break
		}
		path = append(path, string(name))
	}
	return path
}

func holds(data map[string]any, path []string) bool {
	for _, name := range path {
		value, found := data[name]
		if !found {
			return false
		}
		data, _ = value.(map[string]any)
	}
	return true
}
