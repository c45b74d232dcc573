package policy

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/rego"
)

// RuleNames lists the oslo rules.
func (s *Set) RuleNames() []string {
	var names []string
	for _, rule := range s.rules.Rules() {
		names = append(names, rule.Name)
	}
	return names
}

// MissingKeys lists, sorted, the keys that the oslo checks within reach read and a target lacks.
func (c *Check) MissingKeys(target rego.Target) []string {
	var missing []string
	for _, check := range c.substituted {
		for _, key := range check.TargetKeys() {
			if _, found := target.Get(key); !found {
				missing = append(missing, key)
			}
		}
	}
	slices.Sort(missing)
	return slices.Compact(missing)
}

// AccessDecision is a Rego decision that answers an AccessRequest.
type AccessDecision struct {
	*Check
	// Resources and Actions are the rules of those names beside the decision, or nil.
	Resources, Actions *Listing
}

// accessInput is all of the input that an AccessRequest fills.
var accessInput = []string{"subject", "action", "resource", "context", "identity", "credentials", "target", "partial"}

// AccessDecision is Decision for an AccessRequest. It refuses a policy that would
// take the request at the proxy, which it cannot see, for an empty one.
func (s *Set) AccessDecision(name string) (*AccessDecision, error) {
	check, err := s.accessCheck(name)
	if err != nil {
		return nil, err
	}
	ref, err := ast.ParseRef(check.name)
	if err != nil {
		return nil, err
	}
	asked := []ast.Ref{ref}
	beside := func(name string, read func(ast.Value) (Entity, error)) (*Listing, error) {
		sibling := ref[:len(ref)-1].Copy().Append(ast.StringTerm(name))
		if !s.program.Defines(sibling) {
			return nil, nil
		}
		asked = append(asked, sibling)
		check, err := s.accessCheck(sibling.String())
		return &Listing{check, read}, err
	}
	resources, resourcesErr := beside("resources", readResource)
	actions, actionsErr := beside("actions", readAction)
	if err = errors.Join(resourcesErr, actionsErr); err == nil && s.settings.Dialect != config.PluginDialect {
		err = s.checkAccessInput(asked)
	}
	if err != nil {
		return nil, err
	}
	return &AccessDecision{check, resources, actions}, nil
}

func (s *Set) accessCheck(name string) (*Check, error) {
	check, err := s.Decision(name)
	if err != nil {
		return nil, err
	}
	for _, path := range check.kind.(*decisionCheck).query.Reads(oslo.Package).Input {
		if len(path) > 0 && !slices.Contains(accessInput, path[0]) {
			return nil, fmt.Errorf("%s reads input.%s, which a question to the decision API does not have; "+
				"read input.subject, action, resource, context, identity or target", check, path[0])
		}
	}
	return check, nil
}

// Listing is a Rego rule whose value is the set or array that a search ranges over.
type Listing struct {
	check *Check
	read  func(ast.Value) (Entity, error)
}

// Entities evaluates the rule, within the time limit of a decision. An error is a *reason.Denial.
func (l *Listing) Entities(ctx context.Context, question Question) ([]Entity, error) {
	e := newEvaluation(question)
	defer e.release()
	rule := l.check.kind.(*decisionCheck)
	var listed []ast.Value
	_, err := l.check.answer(ctx, e, func(asked *Check, ctx context.Context, e *evaluation) (Answer, error) {
		if asked != l.check {
			return asked.recall(ctx, e)
		}
		return rule.runner.run(ctx, e, func(ctx context.Context, e *evaluation) (Answer, error) {
			values, err := rule.list(ctx, e)
			listed = append(listed, values...)
			return Answer{}, err
		})
	})
	if err != nil {
		return nil, err
	}
	entities := make([]Entity, len(listed))
	for i, value := range listed {
		if entities[i], err = l.read(value); err != nil {
			return nil, reason.PolicyError.Deny("an item of %s is unusable: %v", l.check, err)
		}
	}
	return entities, nil
}

func (d *decisionCheck) list(ctx context.Context, e *evaluation) ([]ast.Value, error) {
	input, err := d.input.build(e)
	if err != nil {
		return nil, err
	}
	// A listing grants nothing, so a check in doubt should not keep an item from being asked about.
	result, err := d.query.EvalAssuming(ctx, input, &opa.Assumptions{Rest: true})
	switch {
	case err != nil:
		return nil, reason.PolicyError.Deny("%s failed: %v", d.name, err)
	case result.BuiltinError != nil && !d.set.settings.IgnoreBuiltinErrors:
		return nil, reason.PolicyError.Deny("%s may be incomplete, since the built-in call at %s failed; guard the call, or set policy.ignore_builtin_errors",
			d.name, opa.Where(result.BuiltinError))
	}
	return items(result.Value), nil
}

func readResource(value ast.Value) (Entity, error) {
	plain, err := ast.JSON(value)
	members, _ := plain.(object)
	kind, _ := members["type"].(string)
	id, _ := ScalarText(members["id"])
	properties, isObject := members["properties"].(object)
	if err != nil || kind == "" || id == "" || !isObject && members["properties"] != nil {
		return Entity{}, errors.New(`give a set or array of objects with "type", "id" and perhaps "properties"`)
	}
	return Entity{Type: kind, ID: id, Properties: properties}, nil
}

func readAction(value ast.Value) (Entity, error) {
	name, _ := value.(ast.String)
	if name == "" {
		return Entity{}, errors.New("give a set or array of names")
	}
	return Entity{Name: string(name)}, nil
}
