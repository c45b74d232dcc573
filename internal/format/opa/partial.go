package opa

import (
	"context"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/metrics"
	"github.com/open-policy-agent/opa/v1/topdown"
)

// Remainder is what a query still depends on when all that is known has been evaluated.
type Remainder struct {
	// Input lists the paths that it still reads, cut like those of [Reads].
	Input [][]string
	// Builtins are the calls left to make, which read the clock, the network or chance.
	Builtins []string
}

// supportPackage is where OPA puts the rules that it could only simplify.
const supportPackage = "partial"

// Remainder evaluates the query as far as it can without the unknown paths of the input.
func (q *Query) Remainder(ctx context.Context, input ast.Value, unknown [][]string, assumed *Assumptions) (Remainder, error) {
	bodies, support, err := q.partial(ctx, q.body, input, unknown, assumed, nil)
	var left Remainder
	note := func(ref ast.Ref) bool {
		switch builtin := ast.BuiltinMap[ref.String()]; {
		case ref.HasPrefix(ast.InputRootRef):
			left.Input = append(left.Input, constantPath(ref))
		case builtin != nil && builtin.Nondeterministic:
			left.Builtins = append(left.Builtins, builtin.Name)
		case ref.HasPrefix(ast.DefaultRootRef) && !ref.HasPrefix(DataRef(supportPackage)):
			// OPA leaves some rules as they are, such as those with an else.
			reads := (&Query{program: q.program, ref: ref}).Reads("")
			if left.Input = append(left.Input, reads.Input...); reads.Volatile {
				left.Builtins = append(left.Builtins, "")
			}
		}
		return false
	}
	for _, body := range bodies {
		ast.WalkRefs(body, note)
	}
	for _, module := range support {
		for _, rule := range module.Rules {
			ast.WalkRefs(rule, note)
		}
	}
	return left, err
}

// AlwaysTrue reports whether a rule makes the query true whatever the unknown paths of the input hold.
func (q *Query) AlwaysTrue(ctx context.Context, input ast.Value, unknown [][]string, assumed *Assumptions) (bool, error) {
	return anySure(q.partial(ctx, q.is(ast.Boolean(true)), input, unknown, assumed, nil))
}

// Always is AlwaysTrue for any value, and only by rules that nothing in those paths can bring into conflict.
func (q *Query) Always(ctx context.Context, value, input ast.Value, unknown [][]string, assumed *Assumptions) (bool, error) {
	found := &contested{values: map[string]*ast.Term{}}
	sure, err := anySure(q.partial(ctx, q.is(value), input, unknown, assumed, found))
	if !sure || len(found.rules) == 0 {
		return sure, err
	}
	return anySure(q.partial(ctx, q.is(value), input, unknown, assumed, found))
}

func anySure(bodies []ast.Body, support []*ast.Module, err error) (bool, error) {
	return slices.ContainsFunc(bodies, func(body ast.Body) bool { return isSure(body, support) }), err
}

// isSure reports whether a body asks only for values that the simplified rules always have.
func isSure(body ast.Body, support []*ast.Module) bool {
	for _, expr := range body {
		document, _ := expr.Terms.(*ast.Term)
		value := ast.BooleanTerm(true)
		if expr.IsEquality() {
			if document, value = expr.Operand(0), expr.Operand(1); ast.IsConstant(document.Value) {
				document, value = value, document
			}
		}
		if expr.Negated || len(expr.With) > 0 || document == nil || !ast.IsConstant(value.Value) || !document.Equal(value) && !isAlways(document, value, support) {
			return false
		}
	}
	return true
}

// isAlways reports whether one simplified rule is sure to give a document a value, and none gives it another.
func isAlways(document, value *ast.Term, support []*ast.Module) (sure bool) {
	for _, module := range support {
		for _, rule := range module.Rules {
			if rule.Default || !module.Package.Path.Extend(rule.Head.Ref()).Equal(document.Value) {
				continue
			} else if !value.Equal(rule.Head.Value) {
				return false
			}
			sure = sure || isSure(rule.Body, support)
		}
	}
	return sure
}

// Member returns the query for one key of this one's value. It is for evaluating in part only.
func (q *Query) Member(key string) *Query {
	member := &Query{program: q.program, ref: q.ref.Append(ast.StringTerm(key)), strict: q.strict}
	member.body = member.is(resultVar)
	return member
}

// Strict returns the query for which evaluating in part fails where a built-in function does.
func (q *Query) Strict() *Query {
	strict := *q
	strict.strict = true
	return &strict
}

func (q *Query) is(value ast.Value) ast.Body {
	return ast.NewBody(ast.Equality.Expr(ast.NewTerm(q.ref), ast.NewTerm(value)))
}

// partial keeps whole the rules that found, which may be nil, has so far, and adds to them.
func (q *Query) partial(ctx context.Context, body ast.Body, input ast.Value, unknown [][]string, assumed *Assumptions, found *contested) ([]ast.Body, []*ast.Module, error) {
	txn, err := q.program.store.NewTransaction(ctx)
	if err != nil {
		return nil, nil, err
	}
	defer q.program.store.Abort(ctx, txn)

	terms := make([]*ast.Term, len(unknown))
	for i, path := range unknown {
		ref := ast.InputRootRef.Copy()
		for _, step := range path {
			ref = ref.Append(ast.StringTerm(step))
		}
		terms[i] = ast.NewTerm(ref)
	}
	query := topdown.NewQuery(body.Copy()).WithCompiler(q.program.compiler).WithStore(q.program.store).WithTransaction(txn).
		WithInput(ast.NewTerm(input)).WithUnknowns(terms).WithPartialNamespace(supportPackage).
		WithMetrics(metrics.NoOp()).WithRuntime(q.program.runtime).WithCancel(&contextCancel{ctx: ctx}).WithStrictBuiltinErrors(q.strict)
	if found != nil {
		query = query.WithDisableInlining(found.rules).WithQueryTracer(found)
	}
	return assumed.attach(query).PartialRun(ctx)
}
