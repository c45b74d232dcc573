package opa

import (
	"context"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/topdown"
	"github.com/open-policy-agent/opa/v1/types"
)

// Guess names a built-in function of no arguments that stands for a fact nobody
// knows. It is false, except in [Query.EvalGuessing].
const Guess = "keyway.guess"

var guessBuiltin = &ast.Builtin{Name: Guess, Decl: types.NewFunction(nil, types.B), Nondeterministic: true}

// Guesses is one way for the calls of [Guess] to come out. In the zero value all are false.
type Guesses struct {
	// Rest is the answer to the calls that no earlier evaluation reached.
	Rest bool

	answers []bool
	used    int
}

// Next moves on to a way that has not been tried, and reports whether there is
// one. Evaluating after each call, from the zero value on, tries them all.
func (g *Guesses) Next() bool {
	for i := g.used - 1; i >= 0; i-- {
		if g.answers[i] == g.Rest {
			g.answers, g.used = append(g.answers[:i], !g.Rest), 0
			return true
		}
	}
	return false
}

func (g *Guesses) answer(_ topdown.BuiltinContext, _ []*ast.Term, yield func(*ast.Term) error) error {
	if g.used == len(g.answers) {
		g.answers = append(g.answers, g.Rest)
	}
	g.used++
	return yield(ast.InternedTerm(g.answers[g.used-1]))
}

// EvalGuessing is Eval with the calls of [Guess] answered in turn by guesses.
func (q *Query) EvalGuessing(ctx context.Context, input ast.Value, guesses *Guesses) (Result, error) {
	return q.eval(ctx, input, guesses, nil)
}

func (g *Guesses) attach(query *topdown.Query) *topdown.Query {
	return query.WithBuiltins(map[string]*topdown.Builtin{Guess: {Decl: guessBuiltin, Func: g.answer}}).
		WithVirtualCache(guessCache{topdown.NewVirtualCache(), g})
}

// guessCache stops remembering the results of functions at the first guess: two
// calls with the same arguments may be about different unknown facts. A rule is
// still remembered, so it has one value for one input.
type guessCache struct {
	topdown.VirtualCache
	guesses *Guesses
}

func (c guessCache) Put(key ast.Ref, value *ast.Term) {
	if c.guesses.used == 0 || key.HasPrefix(ast.DefaultRootRef) {
		c.VirtualCache.Put(key, value)
	}
}
