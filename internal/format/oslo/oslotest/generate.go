// Package oslotest makes up oslo policies and questions from a seed, for tests
// that compare two ways of answering them.
package oslotest

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
)

// Generator draws from small pools of names and values, so that checks often match.
type Generator struct{ *rand.Rand }

// New returns a generator that gives the same things for the same seed.
func New(seed int64) Generator {
	return Generator{rand.New(rand.NewPCG(uint64(seed), 0))}
}

// Pick returns one of the choices.
func Pick[T any](g Generator, choices ...T) T { return choices[g.IntN(len(choices))] }

// Some returns each of the choices with an even chance.
func Some[T any](g Generator, choices ...T) []T {
	chosen := []T{}
	for _, choice := range choices {
		if g.IntN(2) == 0 {
			chosen = append(chosen, choice)
		}
	}
	return chosen
}

// TargetKeys are the keys that generated rules read.
var TargetKeys = []string{"project_id", "target.user.id", "net:owner", "flag"}

// Roles are the roles of generated callers. Some differ in case from those in rules.
var Roles = []string{"admin", "Member", "reader", "ÉDITEUR", "ΟΔΟΣ", "ADMİN"}

// Check returns one check, which may refer to one of the rules.
func (g Generator) Check(rules []string) string {
	key := "%(" + Pick(g, TargetKeys...) + ")s"
	switch kind := g.IntN(12); {
	case kind < 3:
		return "role:" + Pick(g, "admin", "member", "READER", "éditeur", "οδος", "οδοσ", key)
	case kind < 5 && len(rules) > 0:
		return "rule:" + Pick(g, rules...)
	case kind < 9:
		return Pick(g, "project_id", "user_id", "domain_id", "roles", "token.project.id", "token.roles.name", "token.user", "extra") +
			":" + Pick(g, key, key, key, "p1", "None", "p"+key, "admin")
	case kind < 10:
		return Pick(g, "is_admin:True", "is_admin:False", "is_admin:1", "system_scope:all", "system:all", "is_admin_project:True")
	case kind < 11:
		return Pick(g, "'p1'", `"u1"`, "True", "None", "1", "1.0", "0x1") + ":" + key
	}
	return Pick(g, "@", "!")
}

// Expression returns the text of a rule that nests at most depth groups.
func (g Generator) Expression(depth int, rules []string) string {
	var words []string
	for i := range 1 + g.IntN(3) {
		if i > 0 {
			words = append(words, Pick(g, "and", "or", "AND", "Or"))
		}
		for g.IntN(5) == 0 {
			words = append(words, "not")
		}
		if depth > 0 && g.IntN(3) == 0 {
			words = append(words, "("+g.Expression(depth-1, rules)+")")
		} else {
			words = append(words, g.Check(rules))
		}
	}
	return strings.Join(words, Pick(g, " ", " ", "  ", "\n"))
}

// Policy is a defaults file and a policy file, both JSON.
type Policy struct {
	Defaults, Overrides string
	// Rules are the names that the defaults define.
	Rules []string
}

// Policy returns count rules, with scope types, deprecated rules and overrides
// of old and new names. A rule refers only to earlier ones, or to none that exists.
func (g Generator) Policy(count int) Policy {
	var defaults []map[string]any
	var names, referable []string
	overrides := map[string]any{}
	for i := range count {
		name := fmt.Sprintf("api:rule-%d", i)
		if i < 2 {
			name = []string{"default", "context_is_admin"}[i]
		}
		entry := map[string]any{"name": name, "check_str": g.Expression(2, referable), "scope_types": Some(g, "system", "domain", "project")}
		if g.IntN(3) == 0 {
			oldName, oldRule := Pick(g, name, "old:"+name), g.Expression(1, referable)
			entry["deprecated_rule"] = map[string]any{"name": oldName, "check_str": oldRule}
			if oldName != name && g.IntN(3) > 0 {
				overrides[oldName] = Pick(g, oldRule, "("+oldRule+")", "rule:"+name, g.Expression(1, referable))
			}
		}
		if g.IntN(6) == 0 {
			overrides[name] = Pick[any](g, g.Expression(2, referable), [][]string{{g.Check(referable), g.Check(referable)}, {g.Check(referable)}})
		}
		defaults, names = append(defaults, entry), append(names, name)
		referable = append([]string{"never_defined"}, names...)
	}
	return Policy{Defaults: encode(defaults), Overrides: encode(overrides), Rules: names}
}

func encode(value any) string {
	encoded, err := json.MarshalIndent(value, "", " ")
	if err != nil {
		panic(err)
	}
	return string(encoded)
}

func (g Generator) value() any {
	return Pick[any](g, "p1", "p1", "p2", "u1", "admin", "1", "None", nil, true, json.Number("1"), json.Number("1.0"), []any{"p1", nil}, map[string]any{"id": "u1"})
}

// Credentials returns a caller, as decoded JSON. No path in it leads through null.
func (g Generator) Credentials() map[string]any {
	roles, tokenRoles := []any{}, []any{}
	for _, role := range Some(g, Roles...) {
		roles, tokenRoles = append(roles, role), append(tokenRoles, map[string]any{"name": role})
	}
	token := map[string]any{"user": map[string]any{"id": "u1"}, "roles": tokenRoles}
	credentials := map[string]any{
		"user_id": "u1", "roles": roles, "token": token, "is_admin": g.IntN(2) == 0, "is_admin_project": g.IntN(2) == 0,
		"project_id": nil, "domain_id": nil, "system_scope": nil,
	}
	switch g.IntN(5) {
	case 0:
		credentials["system_scope"] = "all"
	case 1:
		credentials["domain_id"] = "p1"
	default:
		credentials["project_id"] = Pick(g, "p1", "p2")
		token["project"] = map[string]any{"id": credentials["project_id"]}
	}
	if g.IntN(2) == 0 {
		credentials["extra"] = g.value()
	}
	return credentials
}

// Target returns most of TargetKeys, with values of every JSON type.
func (g Generator) Target() map[string]any {
	target := map[string]any{}
	for _, key := range TargetKeys {
		if g.IntN(5) > 0 {
			target[key] = g.value()
		}
	}
	return target
}
