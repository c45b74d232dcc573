package oslo

import (
	"fmt"
	"slices"
)

// Change is a rule whose meaning differs between two policies.
type Change struct {
	Name string
	// Before and After are nil where the policy does not define the rule.
	Before, After *Rule
	// Gains is a request that only the new policy allows, or nil if there is none.
	Gains *Example
	// Loses is a request that only the old policy allows, or nil if there is none.
	Loses *Example
	// TooComplex is set if the comparison was given up, so that the rule may have changed in any way.
	TooComplex bool
}

// Diff lists the rules that answer some caller and target differently. It
// compares meanings, through references, scope types and the default rule.
// Callers who have a role in implied also have all that it lists.
func Diff(before, after *Policy, implied ImpliedRoles) []Change {
	implied = implied.folded()
	names := after.names()
	for _, name := range before.names() {
		if after.byName[name] == nil {
			names = append(names, name)
		}
	}
	var changes []Change
	for _, name := range names {
		change := Change{Name: name, Before: before.byName[name], After: after.byName[name]}
		f := &comparison{newFormulas(), implied}
		change.Gains, change.Loses = f.onlyIn(after, before, name), f.onlyIn(before, after, name)
		if !f.spend() {
			change.Gains, change.Loses, change.TooComplex = nil, nil, true
		}
		for _, example := range []*Example{change.Gains, change.Loses} {
			if example != nil {
				example.addFlags(slices.Concat(before.Checks(before.resolve(name)), after.Checks(after.resolve(name))))
				example.addIsAdmin(before, after)
			}
		}
		if change.Gains != nil || change.Loses != nil || change.TooComplex {
			changes = append(changes, change)
		}
	}
	return changes
}

// ImpliedRoles lists, by name, all the roles that each role implies, directly or not.
type ImpliedRoles map[string][]string

func (r ImpliedRoles) folded() ImpliedRoles {
	folded := ImpliedRoles{}
	for name, implied := range r {
		for _, other := range implied {
			folded[fold(name)] = append(folded[fold(name)], fold(other))
		}
	}
	return folded
}

// comparison is the state of comparing one rule.
type comparison struct {
	*formulas
	implied ImpliedRoles
}

// onlyIn finds a request that the rule allows in one policy and not in the other.
// It takes one that relies on null equalling null only if there is no other.
func (f *comparison) onlyIn(allowing, denying *Policy, name string) *Example {
	for _, nulls := range []bool{false, true} {
		for _, scope := range []Scope{ProjectScope, DomainScope, SystemScope} {
			difference := f.choose(f.meaning(denying, scope).asked(name), unsatisfiable, f.meaning(allowing, scope).asked(name))
			if example := f.search(difference, callerWith(scope, nulls), nulls); example != nil {
				return example
			}
		}
	}
	return nil
}

// claim says that an atom is true, or that it is false.
type claim struct {
	atom
	holds bool
}

// callerWith is what is so of any caller with a scope.
func callerWith(scope Scope, unscoped bool) []claim {
	is := func(credential, text string, holds bool) claim {
		return claim{atom{equalAtom, term{credentialTerm, credential}, constant(text)}, holds}
	}
	claims := []claim{
		is("user_id", None, false), is("user_domain_id", None, false),
		is("system_scope", "all", scope == SystemScope), is("system_scope", None, scope != SystemScope),
		is("domain_id", None, scope != DomainScope),
	}
	if scope != ProjectScope || !unscoped {
		claims = append(claims, is("project_id", None, scope != ProjectScope), is("project_domain_id", None, scope != ProjectScope))
	}
	return claims
}

// search looks for a way through the diagram whose claims can all be true at
// once. The diagram alone does not know that one value cannot be both a and b.
func (f *comparison) search(node formula, claims []claim, nulls bool) *Example {
	if node == unsatisfiable || !f.spend() {
		return nil
	}
	f.work += len(claims) / 8
	solved, possible := solve(claims, nulls, f.implied)
	if !possible {
		return nil
	} else if node == valid {
		return solved.example()
	}
	b := f.branches[node]
	if example := f.search(b.ifNot, append(claims, claim{f.atoms[b.atom], false}), nulls); example != nil {
		return example
	}
	return f.search(b.ifTrue, append(claims, claim{f.atoms[b.atom], true}), nulls)
}

// addFlags adds the booleans that the checks read and no claim fixed. Either
// value will do, but with none, x:True and x:False would both fail.
func (e *Example) addFlags(checks []*Check) {
	for _, check := range checks {
		if _, fixed := e.Credentials[check.left]; check.kind == credentialCheck && isFlag(check.left) && !fixed {
			e.Credentials[check.left] = false
		}
	}
}

// addIsAdmin adds the credential that services compute, if both policies agree on it.
func (e *Example) addIsAdmin(before, after *Policy) {
	var values []bool
	for _, policy := range []*Policy{before, after} {
		value, isFree := e.Credentials[IsAdmin].(bool)
		if rule := policy.byName[AdminRule]; rule != nil {
			facts := adminFacts(e.Credentials)
			value = rule.admits(ScopeOf(facts)) && newTracer(policy, facts).outcome(rule.expr) == True
		} else if !isFree {
			continue
		}
		values = append(values, value)
	}
	if values = slices.Compact(values); len(values) == 1 {
		e.Credentials[IsAdmin] = values[0]
	} else if len(values) == 2 {
		delete(e.Credentials, IsAdmin)
		e.Assuming = append(e.Assuming, fmt.Sprintf("is_admin, which comes from %s, was %t and is now %t", AdminRule, values[0], values[1]))
	}
}

// adminFacts is what context_is_admin is asked about.
type adminFacts map[string]any

func (adminFacts) Partial() bool { return false }

func (a adminFacts) Credential(name string) (any, bool) {
	value, found := a[name]
	return value, found && name != IsAdmin
}

func (a adminFacts) Target(key string) (string, bool) {
	value, found := a.Credential(key)
	return Text(value), found
}
