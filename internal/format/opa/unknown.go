package opa

import (
	"context"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/topdown"
	"github.com/open-policy-agent/opa/v1/types"
)

// UnknownFact names a built-in function of no arguments that stands for a fact nobody
// knows. It is false, except in [Query.EvalAssuming].
const UnknownFact = "keyway.unknown_fact"

var unknownFactBuiltin = &ast.Builtin{Name: UnknownFact, Decl: types.NewFunction(nil, types.B), Nondeterministic: true}

// Assumptions is one way for the calls of [UnknownFact] to come out. In the zero value all are false.
type Assumptions struct {
	// Rest is the answer to the calls that no earlier evaluation reached.
	Rest bool

	answers []bool
	used    int
}

// Next moves on to a way that has not been tried, and reports whether there is
// one. Evaluating after each call, from the zero value on, tries them all.
func (a *Assumptions) Next() bool {
	for i := a.used - 1; i >= 0; i-- {
		if a.answers[i] == a.Rest {
			a.answers, a.used = append(a.answers[:i], !a.Rest), 0
			return true
		}
	}
	return false
}

func (a *Assumptions) answer(_ topdown.BuiltinContext, _ []*ast.Term, yield func(*ast.Term) error) error {
	if a.used == len(a.answers) {
		a.answers = append(a.answers, a.Rest)
	}
	a.used++
	return yield(ast.InternedTerm(a.answers[a.used-1]))
}

// EvalAssuming is Eval with the calls of [UnknownFact] answered in turn by assumed.
func (q *Query) EvalAssuming(ctx context.Context, input ast.Value, assumed *Assumptions) (Result, error) {
	return q.eval(ctx, input, assumed, nil)
}

func (a *Assumptions) attach(query *topdown.Query) *topdown.Query {
	return query.WithBuiltins(map[string]*topdown.Builtin{UnknownFact: {Decl: unknownFactBuiltin, Func: a.answer}}).
		WithVirtualCache(assumingCache{topdown.NewVirtualCache(), a})
}

// assumingCache stops remembering the results of functions at the first assumption: two
// calls with the same arguments may be about different unknown facts. A rule is
// still remembered, so it has one value for one input.
type assumingCache struct {
	topdown.VirtualCache
	assumed *Assumptions
}

func (c assumingCache) Put(key ast.Ref, value *ast.Term) {
	if c.assumed.used == 0 || key.HasPrefix(ast.DefaultRootRef) {
		c.VirtualCache.Put(key, value)
	}
}
