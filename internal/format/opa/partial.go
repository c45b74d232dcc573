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
	bodies, support, err := q.partial(ctx, q.body, input, unknown, assumed)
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

// AlwaysTrue reports whether the query is true whatever the unknown paths of the input hold.
func (q *Query) AlwaysTrue(ctx context.Context, input ast.Value, unknown [][]string, assumed *Assumptions) (bool, error) {
	isTrue := ast.NewBody(ast.Equality.Expr(ast.NewTerm(q.ref), ast.BooleanTerm(true)))
	bodies, _, err := q.partial(ctx, isTrue, input, unknown, assumed)
	return slices.ContainsFunc(bodies, func(body ast.Body) bool { return len(body) == 0 }), err
}

func (q *Query) partial(ctx context.Context, body ast.Body, input ast.Value, unknown [][]string, assumed *Assumptions) ([]ast.Body, []*ast.Module, error) {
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
		WithMetrics(metrics.NoOp()).WithRuntime(q.program.runtime).WithCancel(&contextCancel{ctx: ctx})
	return assumed.attach(query).PartialRun(ctx)
}
