package opa

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/metrics"
	"github.com/open-policy-agent/opa/v1/topdown"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/format/textfile"
)

// Query evaluates one document of a Program.
type Query struct {
	program  *Program
	ref      ast.Ref
	body     ast.Body
	compiler ast.QueryCompiler
	strict   bool // see Strict
}

const resultVar = ast.Var("result")

// Defines reports whether a rule defines the document, or a part of it.
func (p *Program) Defines(ref ast.Ref) bool { return len(p.compiler.GetRules(ref)) > 0 }

// Prepare returns the query for a document that some rule defines.
func (p *Program) Prepare(ref ast.Ref) (*Query, error) {
	if !p.Defines(ref) {
		return nil, fmt.Errorf("no Rego rule defines %s%s", ref, suggest.Hint(ref.String(), p.ruleNames()))
	}
	if err := p.checkRuntime(ref); err != nil {
		return nil, err
	}
	query := &Query{program: p, ref: ref, compiler: p.compiler.QueryCompiler()}
	var err error
	query.body, err = query.compiler.Compile(ast.NewBody(ast.Equality.Expr(ast.NewTerm(ref), ast.NewTerm(resultVar))))
	if err != nil {
		return nil, fmt.Errorf("%s cannot be asked: %w", ref, describeErrors(err))
	}
	return query, nil
}

func (p *Program) ruleNames() []string {
	var names []string
	for _, module := range p.compiler.Modules {
		for _, rule := range module.Rules {
			names = append(names, module.Package.Path.Extend(rule.Head.Ref().GroundPrefix()).String())
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Result is what a query came to.
type Result struct {
	// Value is nil if the document is undefined.
	Value ast.Value
	// BuiltinError is the first error of a built-in function. OPA treats the call
	// as undefined and goes on, so a not around it may have granted.
	BuiltinError error
	// HostRefused is the first such error that is for want of a host in Options.Hosts.
	HostRefused error
}

// Where returns the place in the policy of an error from Eval or in a Result.
func Where(err error) textfile.Position {
	if failure, found := errors.AsType[*topdown.Error](err); found {
		return positionOf(failure.Location)
	}
	return textfile.Position{}
}

// Eval evaluates the query, and stops with the context's error when that ends.
func (q *Query) Eval(ctx context.Context, input ast.Value) (Result, error) {
	return q.eval(ctx, input, &Assumptions{}, nil)
}

func (q *Query) eval(ctx context.Context, input ast.Value, assumed *Assumptions, tracer topdown.QueryTracer) (Result, error) {
	txn, err := q.program.store.NewTransaction(ctx)
	if err != nil {
		return Result{}, err
	}
	defer q.program.store.Abort(ctx, txn)

	var builtinErrors []topdown.Error
	query := topdown.NewQuery(q.body).WithQueryCompiler(q.compiler).WithCompiler(q.program.compiler).
		WithStore(q.program.store).WithTransaction(txn).WithInput(ast.NewTerm(input)).
		WithMetrics(metrics.NoOp()).WithBuiltinErrorList(&builtinErrors).WithIndexing(true).WithEarlyExit(true).
		WithRuntime(q.program.runtime).WithInterQueryBuiltinCache(q.program.caches.responses).WithInterQueryBuiltinValueCache(q.program.caches.values)
	if q.program.callsUnknown {
		query = assumed.attach(query)
	}
	if tracer != nil {
		// The index would skip the very bodies whose failure a trace should show.
		query = query.WithQueryTracer(tracer).WithIndexing(false)
	}
	if ctx.Done() != nil {
		query = query.WithCancel(&contextCancel{ctx: ctx})
	}
	var result Result
	err = query.Iter(ctx, func(bindings topdown.QueryResult) error {
		result.Value = bindings[resultVar].Value
		return nil
	})
	switch {
	case ctx.Err() != nil:
		// A built-in that was cut short may have left a result behind.
		return Result{}, ctx.Err()
	case err != nil:
		return Result{}, err
	case len(builtinErrors) > 0:
		result.BuiltinError = &builtinErrors[0]
		if at := slices.IndexFunc(builtinErrors, func(e topdown.Error) bool { return strings.Contains(e.Message, "disallowed host: ") }); at >= 0 {
			result.HostRefused = &builtinErrors[at]
		}
	}
	return result, nil
}

// contextCancel stops an evaluation when its context ends.
type contextCancel struct {
	ctx       context.Context
	cancelled atomic.Bool
}

func (c *contextCancel) Cancel()         { c.cancelled.Store(true) }
func (c *contextCancel) Cancelled() bool { return c.cancelled.Load() || c.ctx.Err() != nil }
