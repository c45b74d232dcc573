package oslo

import (
	"slices"
	"strings"
)

// Facts is what a rule is asked about.
type Facts interface {
	// Credential returns a top-level credential, as a decoded JSON value.
	Credential(name string) (any, bool)
	// Target returns the text of a key of the target.
	Target(key string) (string, bool)
	// Partial reports whether a key that the target lacks is unknown, and not absent.
	Partial() bool
}

// PlainFacts are Facts that can give the usual credentials as they hold them, which spares decoded copies.
type PlainFacts interface {
	// TextCredential returns a credential that is text, or "" if Credential must be asked.
	TextCredential(name string) string
	// RoleNames returns the credential roles, or false if Credential must be asked.
	RoleNames() ([]string, bool)
}

// Outcome is how a check comes out. In this order, and is min and or is max.
type Outcome uint8

// The outcomes.
const (
	False Outcome = iota
	Unknown
	True
)

func (o Outcome) String() string { return [...]string{"false", "unknown", "true"}[o] }

func outcomeOf(holds bool) Outcome {
	if holds {
		return True
	}
	return False
}

// Scope is the kind of scope that a caller has.
type Scope string

// The scopes. To oslo.policy, an unscoped caller has project scope.
const (
	SystemScope  Scope = "system"
	DomainScope  Scope = "domain"
	ProjectScope Scope = "project"
)

// ScopeCredentials are the credentials that ScopeOf reads.
var ScopeCredentials = []string{"system", "system_scope", "domain_id"}

// ScopeOf returns the scope of the credentials.
func ScopeOf(facts Facts) Scope {
	if system, _ := credential(facts, "system"); truthy(system) {
		return SystemScope
	}
	if domain, _ := facts.Credential("domain_id"); truthy(domain) {
		return DomainScope
	}
	return ProjectScope
}

// credential is Facts.Credential, with system as another name for system_scope.
func credential(facts Facts, name string) (any, bool) {
	if name == "system" {
		if scope, _ := facts.Credential("system_scope"); truthy(scope) {
			return scope, true
		}
	}
	return facts.Credential(name)
}

// Wanted returns the right side of the check, filled in from the target. It
// reports false if a key is missing.
func (c *Check) Wanted(facts Facts) (string, bool) {
	if text, isConstant := c.right.constant(); isConstant {
		return text, true
	}
	if key, isSole := c.right.soleKey(); isSole {
		return facts.Target(key)
	}
	if c.kind == externalCheck {
		return "", false
	}
	var filled strings.Builder
	for i, key := range c.right.keys {
		value, found := facts.Target(key)
		if !found {
			return "", false
		}
		filled.WriteString(c.right.texts[i] + value)
	}
	return filled.String() + c.right.texts[len(c.right.keys)], true
}

// Observe tells how the check comes out, for a trace or as the key under which
// OPA's answer is remembered. It never decides a request.
//
// It is not exact where the credential is a number, a nested list or an object,
// which Rego could print differently.
func (c *Check) Observe(facts Facts) (outcome Outcome, exact bool) {
	wanted, filled := c.Wanted(facts)
	switch {
	case !filled && (c.kind == externalCheck || facts.Partial()):
		return Unknown, true
	case !filled:
		return False, true
	case c.kind == literalCheck:
		return outcomeOf(c.left == wanted), true
	case c.kind == roleCheck:
		return observeRole(facts, wanted), true
	}
	if plain, isPlain := facts.(PlainFacts); isPlain && len(c.path) == 1 {
		if text := plain.TextCredential(c.path[0]); text != "" {
			return outcomeOf(text == wanted), true
		}
	}
	outcome, exact = False, true
	blocked := c.values(facts, func(value any) {
		switch value.(type) {
		case nil, bool, string:
		default:
			exact = false
		}
		outcome = max(outcome, outcomeOf(Text(value) == wanted))
	})
	if blocked {
		outcome = max(outcome, Unknown)
	}
	return outcome, exact
}

func observeRole(facts Facts, wanted string) Outcome {
	if plain, isPlain := facts.(PlainFacts); isPlain {
		if names, given := plain.RoleNames(); given {
			return outcomeOf(slices.ContainsFunc(names, func(name string) bool { return sameRole(name, wanted) }))
		}
	}
	held, found := facts.Credential("roles")
	roles, isList := held.([]any)
	if found && !isList {
		return Unknown
	}
	outcome := False
	for _, role := range roles {
		name, isText := role.(string)
		if !isText {
			return Unknown
		}
		outcome = max(outcome, outcomeOf(sameRole(name, wanted)))
	}
	return outcome
}

// values visits what the check's path leads to. It reports whether the path ran
// into something other than an object, where oslo.policy raises an error.
func (c *Check) values(facts Facts, visit func(any)) (blocked bool) {
	value, found := credential(facts, c.path[0])
	return found && follow(value, c.path[1:], visit)
}

func follow(value any, path []string, visit func(any)) (blocked bool) {
	items, isList := value.([]any)
	if !isList {
		items = []any{value}
	}
	for _, item := range items {
		if _, undecided := item.(Undecided); undecided {
			blocked = true
		} else if len(path) == 0 {
			visit(item)
		} else if object, isObject := item.(map[string]any); !isObject {
			blocked = true
		} else if next, found := object[path[0]]; found && follow(next, path[1:], visit) {
			blocked = true
		}
	}
	return blocked
}
