package opa

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/topdown"
)

// maxTraceLines keeps the trace of a large policy readable.
const maxTraceLines = 60

type withoutValuesKey struct{}

// WithoutValues makes the traces of a context show only the policy's text and its verdict. Its results,
// notes and errors can hold what it has read or signed for a backend, such as a credential.
func WithoutValues(ctx context.Context) context.Context {
	return context.WithValue(ctx, withoutValuesKey{}, true)
}

// Trace evaluates the query and lists the rules that held, the expressions at
// which the others stopped, and the notes of trace(). A rule is indented under the
// first that asked it. It leaves out one file.
func (q *Query) Trace(ctx context.Context, input ast.Value, skipFile string) []string {
	t := &tracer{skipFile: skipFile, rules: map[uint64]*attempt{}, parents: map[uint64]uint64{}, withoutValues: ctx.Value(withoutValuesKey{}) != nil}
	result, _ := q.eval(ctx, input, &Assumptions{}, t) // The caller learns of an error from Eval; the steps up to it still help.
	t.addAttempts(nil, "")
	if len(t.lines) > maxTraceLines {
		t.lines = append(t.lines[:maxTraceLines], "…")
	}
	if result.BuiltinError != nil && t.withoutValues {
		t.lines = append(t.lines, fmt.Sprintf("%-8sthe built-in call at %s failed", "error", Where(result.BuiltinError)))
	} else if result.BuiltinError != nil {
		t.lines = append(t.lines, fmt.Sprintf("%-8s%v", "error", result.BuiltinError))
	}
	if result.Value == nil {
		return append(t.lines, q.ref.String()+" is undefined")
	}
	if _, isVerdict := result.Value.(ast.Boolean); t.withoutValues && !isVerdict {
		return append(t.lines, q.ref.String()+" is of type "+ast.ValueName(result.Value)+"; `keyway explain` shows it")
	}
	return append(t.lines, q.ref.String()+" is "+result.Value.String())
}

func (t *tracer) addAttempts(askedBy *attempt, indent string) {
	for _, a := range t.attempts {
		if a.askedBy != askedBy || len(t.lines) > maxTraceLines {
			continue
		}
		switch name := a.rule.Head.Ref().String(); {
		case a.held && a.rule.Default:
			t.add("default", indent, a.rule.Location, name)
		case a.held:
			t.add("true", indent, a.rule.Location, name)
		case a.furthest != nil:
			t.add("false", indent, a.furthest.Location, name+" stops at "+string(a.furthest.Location.Text))
		default: // It has no line to stand under.
			t.addAttempts(a, indent)
			continue
		}
		t.addAttempts(a, indent+"  ")
	}
}

// attempt sums up the evaluations of one rule body.
type attempt struct {
	rule     *ast.Rule
	askedBy  *attempt
	held     bool
	furthest *ast.Expr // the last expression reached, in the body's order
}

type tracer struct {
	withoutValues bool
	skipFile      string
	attempts      []*attempt
	rules         map[uint64]*attempt // by the id of the body's query, while it runs
	parents       map[uint64]uint64   // of every query
	lines         []string
}

func (*tracer) Enabled() bool               { return true }
func (*tracer) Config() topdown.TraceConfig { return topdown.TraceConfig{} }

func (t *tracer) TraceEvent(event topdown.Event) {
	t.parents[event.QueryID] = event.ParentID
	if event.Location == nil || event.Location.File == t.skipFile {
		return
	}
	rule, isRule := event.Node.(*ast.Rule)
	expr, isExpr := event.Node.(*ast.Expr)
	switch current := t.rules[event.QueryID]; {
	case event.Op == topdown.NoteOp && t.withoutValues:
	case event.Op == topdown.NoteOp:
		t.add("note", "", event.Location, event.Message)
	case isRule && event.Op == topdown.EnterOp:
		at := slices.IndexFunc(t.attempts, func(a *attempt) bool { return a.rule == rule })
		if at < 0 {
			at, t.attempts = len(t.attempts), append(t.attempts, &attempt{rule: rule, askedBy: t.enclosing(event.ParentID)})
		}
		t.rules[event.QueryID] = t.attempts[at]
	case current == nil:
	case isRule && event.Op == topdown.ExitOp:
		current.held = true
	case isExpr && event.Op == topdown.FailOp && (current.furthest == nil || expr.Index > current.furthest.Index):
		current.furthest = expr
	}
}

// enclosing returns the rule that a query is the body of, or lies within, or nil.
func (t *tracer) enclosing(query uint64) *attempt {
	for t.rules[query] == nil && t.parents[query] < query {
		query = t.parents[query]
	}
	return t.rules[query]
}

func (t *tracer) add(outcome, indent string, at *ast.Location, text string) {
	if len(t.lines) <= maxTraceLines {
		t.lines = append(t.lines, fmt.Sprintf("%-8s%s%s  (%s)", outcome, indent, strings.Join(strings.Fields(text), " "), positionOf(at)))
	}
}
