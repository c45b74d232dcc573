package policy

import (
	"context"
	"errors"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/rego"
)

// Rule returns the Check for an oslo rule. The default rule does not stand in
// for one that is not defined, since it often allows everyone.
func (s *Set) Rule(name string) (*Check, error) {
	if !s.hasOsloFiles() {
		return nil, errors.New("the service has no oslo rules; set policy.file or policy.defaults")
	}
	rule, err := s.rules.Rule(name)
	if err != nil {
		return nil, err
	}
	return s.check("rule "+name, func(check *Check) error {
		query, err := s.program.Prepare(opa.DataRef(oslo.Package, "allow", name))
		if err != nil {
			return err
		}
		checks := s.rules.Checks(rule)
		paths := osloPaths(checks, len(rule.Scopes) > 0)
		check.name, check.kind = name, &ruleCheck{policy: s.rules, rule: rule, checks: checks, query: query, input: newInput(paths)}
		check.reaches(checks)
		check.targetKeys = targetKeys(paths)
		return nil
	})
}

// osloPaths lists the parts of the input that translated checks read.
func osloPaths(checks []*oslo.Check, scoped bool) [][]string {
	paths := [][]string{{"partial"}}
	var credentials []string
	for _, check := range checks {
		if name := check.Credential(); name != "" {
			credentials = append(credentials, name)
		}
		for _, key := range check.TargetKeys() {
			paths = append(paths, []string{"target", key})
		}
	}
	if scoped || slices.Contains(credentials, "system") {
		credentials = append(credentials, oslo.ScopeCredentials...)
	}
	for _, name := range credentials {
		paths = append(paths, []string{"credentials", name})
	}
	return paths
}

// ruleCheck asks a translated oslo rule.
type ruleCheck struct {
	policy *oslo.Policy
	rule   *oslo.Rule
	checks []*oslo.Check
	query  *opa.Query
	input  input
}

// appendKey keys the answer by how each check comes out, which is all that an
// oslo rule learns of its input. So callers and targets that the rule cannot
// tell apart share one entry, and no stream of new ids can crowd the memo.
func (r *ruleCheck) appendKey(e *evaluation) bool {
	if len(r.rule.Scopes) > 0 {
		e.key = append(e.key, oslo.ScopeOf(e)[0])
	}
	for _, check := range r.checks {
		outcome, exact := check.Observe(e)
		if !exact {
			return false
		}
		e.key = append(e.key, byte(outcome))
	}
	return true
}

// evaluate does what data.oslo.verdict does, but spares the second pass where
// no check is in doubt. A rule takes time in proportion to its size, so it
// needs no time limit.
func (r *ruleCheck) evaluate(ctx context.Context, e *evaluation) (Answer, error) {
	input, err := r.input.build(e)
	if err != nil {
		return Answer{}, err
	}
	ctx = context.WithoutCancel(ctx)
	if passes, err := r.passes(ctx, input); err != nil {
		return Answer{}, err
	} else if passes {
		return Answer{Verdict: rego.Allow}, nil
	}
	inDoubt := func(check *oslo.Check) bool {
		outcome, exact := check.Observe(e)
		return outcome == oslo.Unknown || !exact
	}
	if !slices.ContainsFunc(r.checks, inDoubt) {
		return Answer{}, nil
	}
	if mayPass, err := r.passes(ctx, optimistic(input)); err != nil || !mayPass {
		return Answer{}, err
	}
	return Answer{Verdict: rego.Unknown}, nil
}

func (r *ruleCheck) passes(ctx context.Context, input ast.Object) (bool, error) {
	result, err := r.query.Eval(ctx, input)
	if err = errors.Join(err, result.BuiltinError); err != nil {
		return false, reason.PolicyError.Deny("rule %q failed: %v", r.rule.Name, err)
	}
	return result.Value == ast.Boolean(true), nil
}

// optimistic returns a copy of input in which translated rules count checks in doubt as passing.
func optimistic(input ast.Object) ast.Object {
	hopeful := ast.NewObject(ast.Item(ast.InternedTerm("optimistic"), ast.InternedTerm(true)))
	input.Foreach(hopeful.Insert)
	return hopeful
}

func (r *ruleCheck) trace(_ context.Context, e *evaluation) []string {
	return r.policy.Trace(r.rule.Name, e)
}
