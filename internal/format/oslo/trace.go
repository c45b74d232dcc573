package oslo

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/base/suggest"
)

// Trace shows, as an indented tree, how each check of a rule comes out, and
// ends with the checks that decided.
func (p *Policy) Trace(name string, facts Facts) []string {
	t := newTracer(p, facts)
	if rule := p.byName[name]; rule != nil && !rule.admits(ScopeOf(facts)) {
		scopes := strings.ReplaceAll(strings.Trim(fmt.Sprint(rule.Scopes), "[]"), " ", " or ")
		return []string{fmt.Sprintf("decided by the scope types: %s needs %s scope, but the caller has %s scope", printable(name), scopes, ScopeOf(facts))}
	}
	root := &expr{op: reference, rule: name}
	t.show(root, "")
	return append(t.lines, "decided by "+strings.Join(t.deciders(root, nil), ", "))
}

type tracer struct {
	policy   *Policy
	facts    Facts
	outcomes map[*expr]Outcome
	// A rule that is referred to twice is shown and blamed once, or a trace could grow exponentially.
	shown, blamed map[*Rule]bool
	lines         []string
}

func newTracer(policy *Policy, facts Facts) *tracer {
	return &tracer{policy: policy, facts: facts, outcomes: map[*expr]Outcome{}, shown: map[*Rule]bool{}, blamed: map[*Rule]bool{}}
}

func (t *tracer) outcome(e *expr) Outcome {
	outcome, known := t.outcomes[e]
	if known {
		return outcome
	}
	switch e.op {
	case never:
	case always:
		outcome = True
	case test:
		outcome, _ = e.check.Observe(t.facts)
	case reference:
		if rule := t.policy.resolve(e.rule); rule != nil {
			outcome = t.outcome(rule.expr)
		}
	case not:
		outcome = True - t.outcome(e.operands[0])
	case and:
		outcome = True
		for _, operand := range e.operands {
			outcome = min(outcome, t.outcome(operand))
		}
	case or:
		for _, operand := range e.operands {
			outcome = max(outcome, t.outcome(operand))
		}
	}
	t.outcomes[e] = outcome
	return outcome
}

func (t *tracer) show(e *expr, indent string) {
	label, operands := map[operator]string{not: "not", and: "all of", or: "any of"}[e.op], e.operands
	if label == "" {
		label = printable(e.String())
	}
	if e.op == test {
		label += "  (" + t.evidence(e.check) + ")"
	} else if rule := t.policy.resolve(e.rule); e.op == reference {
		switch {
		case rule == nil:
			label += "  (not defined" + suggest.Hint(e.rule, t.policy.names()) + ")"
		case t.shown[rule]:
			label += "  (see above)"
		case rule.Name != e.rule:
			label, operands = label+"  (not defined, so the default rule applies)", []*expr{rule.expr}
		default:
			label, operands = label+"  ("+rule.Position.String()+")", []*expr{rule.expr}
		}
		t.shown[rule] = true
	}
	t.lines = append(t.lines, fmt.Sprintf("%-8s%s%s", t.outcome(e), indent, label))
	for _, operand := range operands {
		t.show(operand, indent+"  ")
	}
}

// evidence gives the values that a check compared.
func (t *tracer) evidence(check *Check) string {
	if check.kind == externalCheck {
		return "only the service can decide this"
	}
	var parts []string
	if check.kind == roleCheck {
		roles, found := t.facts.Credential("roles")
		if !found {
			roles = []any{}
		}
		parts = append(parts, "the roles are "+repr(roles))
	}
	if check.kind == credentialCheck {
		var values []string
		if check.values(t.facts, func(value any) { values = append(values, repr(value)) }) {
			values = append(values, "not known, or under a value that is not an object")
		} else if values == nil {
			values = []string{"absent"}
		}
		parts = append(parts, check.left+" is "+strings.Join(values, " or "))
	}
	for _, key := range check.right.keys {
		if value, found := t.facts.Target(key); found {
			parts = append(parts, "the target's "+printable(key)+" is "+repr(value))
		} else {
			parts = append(parts, "the target has no "+printable(key))
		}
	}
	if parts == nil {
		return "a constant"
	}
	return strings.Join(parts, "; ")
}

// deciders appends the checks that gave e its outcome: the first operand that
// settles a group, or else all those that share the group's outcome.
func (t *tracer) deciders(e *expr, found []string) []string {
	outcome := t.outcome(e)
	if rule := t.policy.resolve(e.rule); e.op == reference && rule != nil {
		if t.blamed[rule] {
			return found
		}
		t.blamed[rule] = true
		return t.deciders(rule.expr, found)
	}
	if len(e.operands) == 0 {
		if text := fmt.Sprintf("%s (%s)", printable(e.String()), outcome); !slices.Contains(found, text) {
			found = append(found, text)
		}
	}
	for _, operand := range e.operands {
		if e.op == not || t.outcome(operand) == outcome {
			if found = t.deciders(operand, found); e.op == and && outcome == False || e.op == or && outcome == True {
				break
			}
		}
	}
	return found
}

// printable quotes text that would break a line or move a terminal's cursor.
func printable(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}
