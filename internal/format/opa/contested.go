package opa

import (
	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/topdown"
)

// contested follows a partial evaluation, and notes each rule that may get two values.
// That is a conflict, which OPA overlooks when it inlines each definition apart.
type contested struct {
	values map[string]*ast.Term
	rules  []ast.Ref
}

func (*contested) Enabled() bool               { return true }
func (*contested) Config() topdown.TraceConfig { return topdown.TraceConfig{} }

func (c *contested) TraceEvent(event topdown.Event) {
	rule, isRule := event.Node.(*ast.Rule)
	if !isRule || event.Op != topdown.ExitOp || rule.Head.Value == nil {
		return
	}
	document, value := event.Plug(ast.NewTerm(rule.Ref())), event.Plug(rule.Head.Value)
	name := document.String() + event.Plug(ast.ArrayTerm(rule.Head.Args...)).String()
	// A key that is unknown may be that of any other definition.
	if earlier, found := c.values[name]; found && !earlier.Equal(value) || !document.IsGround() {
		c.rules = append(c.rules, rule.Ref().GroundPrefix())
	}
	c.values[name] = value
}
