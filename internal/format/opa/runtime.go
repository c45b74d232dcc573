package opa

import (
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/version"
)

// wholeEnvironment in Options.Env gives a policy every variable.
const wholeEnvironment = "*"

func (o Options) supplies(variable string) bool {
	return slices.Contains(o.Env, variable) || slices.Contains(o.Env, wholeEnvironment)
}

// unset returns the first variable that is listed by name and not set, of those that a
// read may be of, or "". A read whose variable is chosen at run time is given as "".
func (o Options) unset(read string) string {
	for _, name := range o.Env {
		if _, isSet := os.LookupEnv(name); !isSet && name != wholeEnvironment && (read == name || read == "") {
			return name
		}
	}
	return ""
}

// runtime is the value of opa.runtime().
func (o Options) runtime() *ast.Term {
	env := ast.NewObject()
	for _, setting := range os.Environ() {
		if name, value, _ := strings.Cut(setting, "="); o.supplies(name) {
			env.Insert(ast.StringTerm(name), ast.StringTerm(value))
		}
	}
	return ast.ObjectTerm(
		ast.Item(ast.StringTerm("env"), ast.NewTerm(env)),
		ast.Item(ast.StringTerm("version"), ast.StringTerm(version.Version)),
		ast.Item(ast.StringTerm("commit"), ast.StringTerm(version.Vcs)),
	)
}

// calls does not ask the compiler's list of required built-ins, which leaves out those within `every`.
func (s *Sources) calls(builtin *ast.Builtin) (found bool) {
	name := builtin.Ref()
	for _, module := range s.modules {
		ast.WalkRefs(module, func(ref ast.Ref) bool {
			found = found || ref.HasPrefix(name[:1])
			return found
		})
	}
	return found
}

// checkRuntime refuses a document that may read a part of opa.runtime() that is not
// supplied. The part would be undefined, and a block list kept there would block no one.
func (p *Program) checkRuntime(document ast.Ref) error {
	if !p.callsRuntime {
		return nil
	}
	r := &runtimeReader{options: p.options, rules: map[*ast.Rule][]string{}, compiler: p.compiler}
	for _, rule := range p.reachable(document, func(*ast.Expr) bool { return true }) {
		r.readRule(rule)
	}
	return errors.Join(r.errs...)
}

// reachable lists the rules that a document depends on through the expressions that
// follow accepts, each after those that it uses.
func (p *Program) reachable(document ast.Ref, follow func(*ast.Expr) bool) []*ast.Rule {
	var rules []*ast.Rule
	seen := map[*ast.Rule]bool{}
	var visitor *ast.GenericVisitor
	visitor = ast.NewGenericVisitor(func(node any) bool {
		switch node := node.(type) {
		case *ast.Expr:
			return !follow(node)
		case ast.Ref:
			for _, rule := range rulesAt(p.compiler, node) {
				if !seen[rule] {
					seen[rule] = true
					visitor.Walk(rule)
					rules = append(rules, rule)
				}
			}
		}
		return false
	})
	visitor.Walk(document)
	return rules
}

func rulesAt(compiler *ast.Compiler, ref ast.Ref) []*ast.Rule {
	if !ref.HasPrefix(ast.DefaultRootRef) {
		return nil
	}
	return compiler.GetRulesDynamicWithOpts(ref, ast.RulesOptions{IncludeHiddenModules: true})
}

// runtimeReader follows the value of opa.runtime(), and its env, through variables
// and rules to the places where they are read. Paths are within that value.
type runtimeReader struct {
	options   Options
	compiler  *ast.Compiler
	rules     map[*ast.Rule][]string
	variables map[ast.Var][]string // of the rule being read
	errs      []error
}

func holdsMore(path []string) bool { return len(path) == 0 || len(path) == 1 && path[0] == "env" }

func (r *runtimeReader) readRule(rule *ast.Rule) {
	for branch := rule; branch != nil; branch = branch.Else {
		r.variables = map[ast.Var][]string{}
		r.read(branch.Body)
		paths := r.paths(branch.Head.Value)
		_, taken := r.rules[rule]
		if len(paths) == 1 && holdsMore(paths[0]) && !taken && len(rule.Head.Args) == 0 && rule.Ref().IsGround() {
			r.rules[rule] = paths[0]
		} else {
			r.read(branch.Head)
		}
	}
}

// read checks every use within a node, except those that only give the value another name.
func (r *runtimeReader) read(node any) {
	ast.NewGenericVisitor(func(node any) bool {
		switch node := node.(type) {
		case *ast.Expr:
			return r.names(node)
		case *ast.Term:
			paths := r.paths(node)
			for _, path := range paths {
				r.check(path, node.Location)
			}
			if ref, isRef := node.Value.(ast.Ref); isRef && len(paths) > 0 {
				r.read(ast.Args(ref[1:]))
				return true
			}
		}
		return false
	}).Walk(node)
}

// names deals with an expression that puts a part of the value in a variable, and reports whether it was one.
func (r *runtimeReader) names(expr *ast.Expr) bool {
	if !expr.IsCall() || len(expr.With) > 0 {
		return false
	}
	name := func(term *ast.Term, paths [][]string) bool {
		variable, isVariable := term.Value.(ast.Var)
		if _, taken := r.variables[variable]; !isVariable || taken || len(paths) != 1 || !holdsMore(paths[0]) {
			return false
		}
		r.variables[variable] = paths[0]
		return true
	}
	switch operator, operands := expr.Operator().String(), expr.Operands(); {
	case operator == ast.OPARuntime.Name && len(operands) == 1:
		return name(operands[0], [][]string{{}})
	case expr.IsEquality():
		return name(operands[0], r.paths(operands[1])) || name(operands[1], r.paths(operands[0]))
	case operator == ast.ObjectGet.Name && len(operands) >= 3:
		paths, steps := r.paths(operands[0]), ast.Ref{operands[1]}
		if len(paths) != 1 {
			return false
		}
		if array, isArray := operands[1].Value.(*ast.Array); isArray {
			steps = nil
			array.Foreach(func(step *ast.Term) { steps = append(steps, step) })
		}
		if path := withSteps(paths[0], steps); len(operands) == 3 || !steps.IsGround() || !name(operands[3], [][]string{path}) {
			r.check(path, expr.Location)
		}
		r.read(operands[2])
		return true
	}
	return false
}

// paths lists the parts of the value that a term may stand for. A key that is chosen
// at run time is left as "".
func (r *runtimeReader) paths(term *ast.Term) [][]string {
	if term == nil {
		return nil
	}
	ref, isRef := term.Value.(ast.Ref)
	if !isRef {
		ref = ast.Ref{term}
	}
	variable, _ := ref[0].Value.(ast.Var)
	if path, found := r.variables[variable]; found {
		return [][]string{withSteps(path, ref[1:])}
	} else if ref.Equal(ast.OPARuntime.Ref()) {
		return [][]string{{""}}
	}
	var paths [][]string
	for _, rule := range rulesAt(r.compiler, ref) {
		if path, found := r.rules[rule]; found && len(ref) >= len(rule.Ref()) {
			paths = append(paths, withSteps(path, ref[len(rule.Ref()):]))
		} else if found {
			paths = append(paths, append(slices.Clone(path), ""))
		}
	}
	return paths
}

func withSteps(path []string, steps ast.Ref) []string {
	path = slices.Clone(path)
	for _, step := range steps {
		name, _ := step.Value.(ast.String)
		path = append(path, string(name))
	}
	return path
}

func (r *runtimeReader) check(path []string, location *ast.Location) {
	path = append(slices.Clone(path), "", "")
	var err error
	switch at, part, variable := positionOf(location), path[0], path[1]; {
	case part == "version", part == "commit":
	case part == "env" && r.options.supplies(variable):
		if name := r.options.unset(variable); name != "" {
			err = at.Errorf("policy.env lists %s, which is not set, and a block list read from it would block no one; set it, if only to the empty string", name)
		}
	case part == "env" && variable != "":
		err = at.Errorf("opa.runtime().env has only the variables that policy.env lists; add %q to it", variable)
	case part == "env":
		err = at.Errorf(`which variables of opa.runtime().env this reads is not known at load; name each, as in opa.runtime().env.NAME, or set policy.env to ["*"]`)
	default:
		err = at.Errorf("keyway supplies only env, version and commit of opa.runtime(); read one of them by name, and move other settings to a data file")
	}
	if err != nil && !slices.ContainsFunc(r.errs, func(earlier error) bool { return earlier.Error() == err.Error() }) {
		r.errs = append(r.errs, err)
	}
}
