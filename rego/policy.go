package rego

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/util"

	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/oslo"
)

// Files says where an oslo policy is written. Later fields override earlier
// ones, and any may be left out.
type Files struct {
	// Defaults holds the rules that a service registers, as written by
	// oslopolicy-sample-generator or by Horizon's dump_default_policies.
	Defaults string
	// Policy is the operator's policy.yaml or policy.json.
	Policy string
	// Dirs are folders like policy.d.
	Dirs []string
	// LegacyDefaults is oslo.policy's enforce_new_defaults = false.
	LegacyDefaults bool
}

// Policy is an oslo policy, translated and compiled. It is safe for concurrent use.
type Policy struct {
	rules  *oslo.Policy
	source string
	query  *opa.Query
}

// Load reads a policy. Its error lists every mistake, with file, line and rule.
func Load(files Files) (*Policy, error) {
	rules, err := oslo.Load(oslo.Files{Defaults: files.Defaults, Policy: files.Policy, Dirs: files.Dirs, LegacyDefaults: files.LegacyDefaults})
	if err != nil {
		return nil, err
	}
	policy, sources := &Policy{rules: rules, source: rules.Translate().Source}, opa.NewSources()
	if err := sources.AddModule("oslo.rego", policy.source); err != nil {
		return nil, err
	}
	program, err := opa.Compile(sources, opa.Options{Acyclic: true})
	if err != nil {
		return nil, err
	}
	if policy.query, err = program.Prepare(opa.DataRef(oslo.Package, "decision")); err != nil {
		return nil, err
	}
	return policy, nil
}

// Source returns the Rego that the policy runs. It needs nothing but stock OPA.
func (p *Policy) Source() string { return p.source }

// Warnings describes what loaded but may surprise, such as a reference to a
// rule that is not defined.
func (p *Policy) Warnings() []string { return p.rules.Warnings() }

// Question holds the arguments of oslo.policy's enforce.
type Question struct {
	// Rule names the rule. The rule "default" answers for one that is not defined.
	Rule string
	// Credentials describe the caller, such as {"roles": ["reader"]}. They are
	// taken as JSON; use json.Number for a number whose spelling matters.
	Credentials map[string]any
	// Target is taken as it is. As in oslo.policy, the value "None" equals a nil
	// credential, so refuse that text where it comes from a request.
	Target Target
	// Partial makes a check on a key that Target lacks unknown. Without it the
	// check is false, as in oslo.policy.
	Partial bool
}

// Evaluate answers a question. The verdict beside an error is Deny.
func (p *Policy) Evaluate(ctx context.Context, question Question) (Verdict, error) {
	target := make(map[string]any, len(question.Target))
	for _, field := range slices.Backward(question.Target) {
		target[field.Key] = field.Value
	}
	input, err := ast.InterfaceToValue(map[string]any{
		"rule": question.Rule, "credentials": question.Credentials, "target": target, "partial": question.Partial,
	})
	if err != nil {
		return Deny, fmt.Errorf("rego: the credentials are not JSON: %w", err)
	}
	result, err := p.query.Eval(ctx, input)
	if err = errors.Join(err, result.BuiltinError); err != nil {
		return Deny, fmt.Errorf("rego: %w", err)
	}
	for _, verdict := range []Verdict{Allow, Unknown} {
		if result.Value == ast.String(verdict.String()) {
			return verdict, nil
		}
	}
	return Deny, nil
}

// Explain shows people how each check of the rule comes out, and which decided.
func (p *Policy) Explain(question Question) []string {
	var credentials any = question.Credentials
	if err := util.RoundTrip(&credentials); err != nil {
		return []string{"the credentials are not JSON: " + err.Error()}
	}
	question.Credentials, _ = credentials.(map[string]any)
	return p.rules.Trace(question.Rule, facts{question})
}

// facts is a Question as oslo.Facts.
type facts struct{ question Question }

func (f facts) Target(key string) (string, bool) { return f.question.Target.Get(key) }
func (f facts) Partial() bool                    { return f.question.Partial }

func (f facts) Credential(name string) (any, bool) {
	value, found := f.question.Credentials[name]
	return value, found
}
