package oslo

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
)

// Package is the name of the Rego package that holds translated rules.
const Package = "oslo"

const preamble = `# Translated from oslo.policy by keyway.
#
# data.oslo.decision answers "allow", "deny" or "unknown" for the input
# {"rule": NAME, "credentials": {...}, "target": {...}, "partial": false}.
# allow[NAME] is a rule together with its scope types.
package ` + Package

// Module is a policy in Rego.
type Module struct {
	// Source is formatted as opa fmt would.
	Source string
	// Owners maps the name of each Rego rule to the oslo rule that it is, or is part of.
	Owners map[string]*Rule
}

// Translate writes the policy in Rego.
//
// Every not is pushed down onto the checks. A rule can then only gain from a
// check that passes, so evaluating it with the undecided checks failing and
// again with them passing gives the three answers.
func (p *Policy) Translate() Module {
	t := &translator{
		policy: p, namer: newNamer(), negations: map[*Rule]string{}, owners: map[string]*Rule{},
		used: map[string]bool{"decision": true}, pathLengths: map[int]bool{}, paragraphs: []string{preamble},
	}
	t.names = t.namer.nameRules(p.rules)
	for _, rule := range p.rules {
		heading := fmt.Sprintf("# %q: %q\n", rule.Name, rule.Text)
		if rule.note != "" {
			heading += "# " + rule.note + "\n"
		}
		t.define(definition{owner: rule, name: t.names[rule], heading: heading, expr: rule.expr})
		t.entryPoint(rule)
		for len(t.pending) > 0 {
			next := t.pending[0]
			t.pending = t.pending[1:]
			t.define(next)
		}
	}
	t.appendHelpers()
	return Module{Source: strings.Join(t.paragraphs, "\n\n") + "\n", Owners: t.owners}
}

type translator struct {
	policy      *Policy
	namer       *namer
	names       map[*Rule]string
	negations   map[*Rule]string
	owners      map[string]*Rule
	used        map[string]bool // the helpers called
	pathLengths map[int]bool
	pending     []definition
	paragraphs  []string
}

// definition is a Rego rule to write: an oslo rule, a part of one, or the negation of either.
type definition struct {
	owner         *Rule
	name, heading string
	expr          *expr
	negated       bool
}

// define writes one Rego rule, with a body for each alternative.
func (t *translator) define(d definition) {
	t.owners[d.name] = d.owner
	var bodies []string
	for _, alternative := range flatten(or, signed{d.expr, d.negated}) {
		var conditions []string
		for _, term := range flatten(and, alternative) {
			if condition := t.condition(d, term); condition != "true" {
				conditions = append(conditions, condition)
			}
		}
		if !slices.Contains(conditions, "false") {
			bodies = append(bodies, regoRule(d.name, conditions...))
		}
	}
	if len(bodies) == 0 {
		bodies = []string{d.name + " := false"}
	}
	bodies[0] = d.heading + bodies[0]
	t.paragraphs = append(t.paragraphs, bodies...)
}

func regoRule(head string, conditions ...string) string {
	switch len(conditions) {
	case 0:
		return head + " := true"
	case 1:
		return head + " if " + conditions[0]
	}
	return head + " if {\n\t" + strings.Join(conditions, "\n\t") + "\n}"
}

// signed is an expression or its negation.
type signed struct {
	*expr
	negated bool
}

// flatten lists the operands of e taken as a run of op, applying De Morgan's laws.
func flatten(op operator, e signed) []signed {
	for e.op == not {
		e = signed{e.operands[0], !e.negated}
	}
	if isGroup := e.op == and || e.op == or; !isGroup || (e.op == op) == e.negated {
		return []signed{e}
	}
	var operands []signed
	for _, operand := range e.operands {
		operands = append(operands, flatten(op, signed{operand, e.negated})...)
	}
	return operands
}

// condition writes one line of a body.
func (t *translator) condition(within definition, term signed) string {
	switch term.op {
	case always, never:
		return strconv.FormatBool((term.op == always) != term.negated)
	case test:
		return t.check(term.check, term.negated)
	case reference:
		return t.reference(t.policy.resolve(term.rule), term.negated)
	default:
		// Rego has no or within a body, so the group becomes a rule of its own.
		text := term.abridged(2)
		if term.negated {
			text = "not (" + text + ")"
		}
		name := t.namer.take(t.names[within.owner] + "_part")
		heading := fmt.Sprintf("# Part of %q: %q\n", within.owner.Name, text)
		t.pending = append(t.pending, definition{within.owner, name, heading, term.expr, term.negated})
		return name
	}
}

func (t *translator) reference(rule *Rule, negated bool) string {
	switch {
	case rule == nil:
		return strconv.FormatBool(negated)
	case !negated:
		return t.names[rule]
	case t.negations[rule] == "":
		t.negations[rule] = t.namer.take("not_" + t.names[rule])
		heading := fmt.Sprintf("# %q. Rego's own not would turn unknown into true.\n", "not rule:"+rule.Name)
		t.pending = append(t.pending, definition{rule, t.negations[rule], heading, rule.expr, true})
	}
	return t.negations[rule]
}

func (t *translator) check(check *Check, negated bool) string {
	either := func(plain, negation string) string {
		if negated {
			return negation
		}
		return plain
	}
	switch check.kind {
	case roleCheck:
		if name, isConstant := check.right.constant(); isConstant {
			t.used["fold"] = t.used["fold"] || strings.ContainsAny(name, "Σσς")
			return t.call(either("has_role", "lacks_role"), regoString(fold(name)))
		}
		return t.call(either("has_role", "lacks_role"), t.call("fold", t.template(check.right)))
	case credentialCheck:
		t.pathLengths[len(check.path)] = true
		return t.call(either("credential_is", "credential_is_not"), regoString(check.left), t.template(check.right))
	case literalCheck:
		return t.call(either("same", "differs"), regoString(check.left), t.template(check.right))
	default:
		return t.call("undecidable", regoString(either("", "not ")+check.Text))
	}
}

func (t *translator) template(right template) string {
	var parts []string
	for i, text := range right.texts {
		if text != "" || len(right.keys) == 0 {
			parts = append(parts, regoString(text))
		}
		if i < len(right.keys) {
			parts = append(parts, t.call("target", regoString(right.keys[i])))
		}
	}
	if len(parts) == 1 {
		return parts[0]
	}
	return t.call("joined", "["+strings.Join(parts, ", ")+"]")
}

func (t *translator) call(helper string, arguments ...string) string {
	t.used[helper] = true
	return helper + "(" + strings.Join(arguments, ", ") + ")"
}

// entryPoint writes allow[NAME]. Scope types apply there and not to references.
func (t *translator) entryPoint(rule *Rule) {
	conditions := []string{t.names[rule]}
	if len(rule.Scopes) > 0 {
		scopes := make([]string, len(rule.Scopes))
		for i, scope := range rule.Scopes {
			scopes[i] = regoString(string(scope))
		}
		t.used["scope"] = true
		conditions = slices.Insert(conditions, 0, "scope in {"+strings.Join(scopes, ", ")+"}")
	}
	t.paragraphs = append(t.paragraphs, regoRule("allow["+regoString(rule.Name)+"]", conditions...))
}

func (t *translator) appendHelpers() {
	t.paragraphs = append(t.paragraphs, "# What follows gives the checks the meaning that they have in oslo.policy.")
	if len(t.policy.rules) == 0 {
		t.paragraphs = append(t.paragraphs, "allow := {name: true | some name in []}")
	}
	t.paragraphs = append(t.paragraphs, "permits(name) if allow[name]")
	if fallback := t.policy.byName[defaultRule]; fallback != nil {
		names := t.policy.names()
		for i, name := range names {
			names[i] = "\t" + regoString(name) + ",\n"
		}
		t.paragraphs = append(t.paragraphs,
			"# The default rule answers for any other name.\n"+regoRule("permits(name)", "not name in rule_names", t.names[fallback]),
			"rule_names := {\n"+strings.Join(names, "")+"}")
	}
	var lookups []string
	for _, length := range slices.Sorted(maps.Keys(t.pathLengths)) {
		steps := "[credentials]"
		for i := range length {
			steps = t.call("step", steps, fmt.Sprintf("path[%d]", i))
		}
		lookups = append(lookups, fmt.Sprintf("values_at(path) := %s if count(path) == %d", steps, length))
	}
	t.paragraphs = slices.Concat(t.paragraphs, helpersFor(t.used), lookups)
}

// regoString quotes text, escaping whatever a reader could not see.
func regoString(text string) string {
	var quoted strings.Builder
	for _, r := range text {
		if strconv.IsPrint(r) || strings.ContainsRune("\b\f\n\r\t", r) {
			escaped := strconv.Quote(string(r))
			quoted.WriteString(escaped[1 : len(escaped)-1])
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&quoted, `\u%04x`, unit)
		}
	}
	return `"` + quoted.String() + `"`
}
