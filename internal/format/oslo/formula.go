package oslo

import "regexp"

// maxFormulaWork bounds the steps spent on comparing one rule.
const maxFormulaWork = 500_000

// term is one side of a comparison.
type term struct {
	source termSource
	name   string // a constant's text, a credential's path or a target's key
}

type termSource uint8

const (
	constantTerm termSource = iota
	credentialTerm
	targetTerm
)

func constant(text string) term { return term{constantTerm, text} }

// atom is a statement about a caller and a target that is true or false.
type atom struct {
	kind        atomKind
	left, right term
}

type atomKind uint8

const (
	equalAtom  atomKind = iota // left is right
	memberAtom                 // the list left holds right
	flagAtom                   // the boolean left is true
	opaqueAtom                 // the check with the text left passes
)

// formula is a node of a reduced, ordered binary decision diagram. Two ways of
// writing the same condition on atoms give the same node.
type formula int

const (
	unsatisfiable formula = iota
	valid
)

type branch struct {
	atom          int
	ifTrue, ifNot formula
}

// formulas builds the diagrams of one comparison.
type formulas struct {
	atoms    []atom
	indexes  map[atom]int
	branches []branch
	interned map[branch]formula
	chosen   map[[3]formula]formula
	work     int
}

func newFormulas() *formulas {
	return &formulas{indexes: map[atom]int{}, branches: make([]branch, 2), interned: map[branch]formula{}, chosen: map[[3]formula]formula{}}
}

// spend counts a step. Once it has returned false, every result is meaningless.
func (f *formulas) spend() bool {
	f.work++
	return f.work <= maxFormulaWork
}

func (f *formulas) intern(b branch) formula {
	if b.ifTrue == b.ifNot {
		return b.ifTrue
	}
	if _, known := f.interned[b]; !known {
		f.interned[b], f.branches = formula(len(f.branches)), append(f.branches, b)
	}
	return f.interned[b]
}

func (f *formulas) of(a atom) formula {
	if a.kind == equalAtom && (a.left == a.right || a.left.source == constantTerm && a.right.source == constantTerm) {
		if a.left == a.right {
			return valid
		}
		return unsatisfiable
	}
	if _, known := f.indexes[a]; !known {
		f.indexes[a], f.atoms = len(f.atoms), append(f.atoms, a)
	}
	return f.intern(branch{f.indexes[a], valid, unsatisfiable})
}

// choose is "if condition then yes else no". Later atoms lie nearer the root, so
// adding one check to a long rule takes one step.
func (f *formulas) choose(condition, yes, no formula) formula {
	key := [3]formula{condition, yes, no}
	switch result, known := f.chosen[key]; {
	case known:
		return result
	case condition == valid || yes == no:
		return yes
	case condition == unsatisfiable || !f.spend():
		return no
	case yes == valid && no == unsatisfiable:
		return condition
	}
	top := -1
	for _, operand := range key {
		if operand > valid {
			top = max(top, f.branches[operand].atom)
		}
	}
	ifTrue, ifNot := key, key
	for i, operand := range key {
		if b := f.branches[operand]; operand > valid && b.atom == top {
			ifTrue[i], ifNot[i] = b.ifTrue, b.ifNot
		}
	}
	f.chosen[key] = f.intern(branch{top, f.choose(ifTrue[0], ifTrue[1], ifTrue[2]), f.choose(ifNot[0], ifNot[1], ifNot[2])})
	return f.chosen[key]
}

// meaning turns the rules of one policy into formulas, for callers with one scope.
type meaning struct {
	*formulas
	policy *Policy
	scope  Scope
	// ofAdmin is set for context_is_admin, whose target is the credentials.
	ofAdmin bool
	rules   map[*Rule]formula
	admin   *meaning
}

func (f *formulas) meaning(policy *Policy, scope Scope) *meaning {
	admin := &meaning{formulas: f, policy: policy, scope: scope, ofAdmin: true, rules: map[*Rule]formula{}}
	return &meaning{formulas: f, policy: policy, scope: scope, rules: map[*Rule]formula{}, admin: admin}
}

// asked is the condition under which asking for the rule by name passes.
func (m *meaning) asked(name string) formula {
	if rule := m.policy.byName[name]; rule != nil && !rule.admits(m.scope) {
		return unsatisfiable
	}
	return m.expr(&expr{op: reference, rule: name})
}

func (m *meaning) expr(e *expr) formula {
	result := unsatisfiable
	switch e.op {
	case never:
	case always:
		result = valid
	case test:
		result = m.check(e.check)
	case reference:
		if rule := m.policy.resolve(e.rule); rule != nil {
			if _, known := m.rules[rule]; !known {
				m.rules[rule] = m.expr(rule.expr)
			}
			result = m.rules[rule]
		}
	case not:
		result = m.choose(m.expr(e.operands[0]), unsatisfiable, valid)
	case and:
		result = valid
		for _, operand := range e.operands {
			result = m.choose(m.expr(operand), result, unsatisfiable)
		}
	case or:
		for _, operand := range e.operands {
			result = m.choose(m.expr(operand), valid, result)
		}
	}
	return result
}

// singleValued matches the credentials known to hold one value. Any other might be a list.
var singleValued = regexp.MustCompile(`^(system_scope|(service_)?(user|project)(_domain)?_id|domain_id|token\.(user|project|domain)\..*)$`)

func (m *meaning) check(check *Check) formula {
	right, isTerm := m.term(check.right)
	left := term{credentialTerm, check.left}
	if check.left == "system" {
		left.name = "system_scope"
	}
	switch {
	case !isTerm:
		return m.of(atom{kind: opaqueAtom, left: constant(check.Text)})
	case check.kind == literalCheck:
		return m.of(atom{equalAtom, constant(check.left), right})
	case check.kind == roleCheck:
		if right.source == constantTerm {
			right.name = fold(right.name)
		}
		return m.of(atom{memberAtom, term{credentialTerm, "roles"}, right})
	case check.left == IsAdmin && m.ofAdmin:
		return unsatisfiable
	case isFlag(check.left):
		return m.choose(m.flag(left), m.of(atom{equalAtom, constant("True"), right}), m.of(atom{equalAtom, constant("False"), right}))
	case singleValued.MatchString(left.name):
		return m.of(atom{equalAtom, left, right})
	}
	return m.of(atom{memberAtom, left, right})
}

func isFlag(credential string) bool { return credential == IsAdmin || credential == "is_admin_project" }

// flag is a boolean credential. Services compute is_admin from a rule.
func (m *meaning) flag(credential term) formula {
	if credential.name == IsAdmin && m.policy.byName[AdminRule] != nil {
		return m.admin.asked(AdminRule)
	}
	return m.of(atom{kind: flagAtom, left: credential})
}

func (m *meaning) term(right template) (term, bool) {
	if text, isConstant := right.constant(); isConstant {
		return constant(text), true
	}
	key, isSole := right.soleKey()
	if m.ofAdmin {
		return term{credentialTerm, key}, isSole
	}
	return term{targetTerm, key}, isSole
}
