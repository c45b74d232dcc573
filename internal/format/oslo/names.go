package oslo

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
)

// namer hands out Rego names that collide with nothing.
type namer struct {
	taken    map[string]bool
	reserved map[string]bool
	last     map[string]int // the highest number tried after a name
}

func newNamer() *namer {
	reserved := map[string]bool{}
	for _, name := range slices.Concat(ast.KeywordsV1[:], strings.Fields("and or input data allow permits rule_names values_at keyway")) {
		reserved[name] = true
	}
	for _, builtin := range ast.Builtins {
		root, _, _ := strings.Cut(builtin.Name, ".")
		reserved[root] = true
	}
	// A rule would also capture a helper's variable of the same name.
	for _, helper := range helpers() {
		for _, name := range append([]string{helper.name}, helper.mentions...) {
			reserved[name] = true
		}
	}
	return &namer{taken: map[string]bool{}, reserved: reserved, last: map[string]int{}}
}

var notInName = regexp.MustCompile(`[^A-Za-z0-9_]+`)

// spell returns the Rego spelling of a name, whether or not that is free.
func (n *namer) spell(name string) string {
	spelt := strings.Trim(notInName.ReplaceAllString(name, "_"), "_")
	switch {
	// OPA runs what starts with test_ as a test.
	case spelt == "", spelt[0] <= '9', strings.HasPrefix(spelt, "test_"), strings.HasPrefix(spelt, "todo_test_"):
		return "rule_" + spelt
	case n.reserved[spelt]:
		return spelt + "_rule"
	}
	return spelt
}

func (n *namer) take(name string) string {
	spelt := n.spell(name)
	unique := spelt
	for n.taken[unique] {
		n.last[spelt]++
		unique = spelt + "_" + strconv.Itoa(n.last[spelt]+1)
	}
	n.taken[unique] = true
	return unique
}

// nameRules names every rule. Those that Rego can spell as they are go first,
// so that they keep their names whatever else the policy holds.
func (n *namer) nameRules(rules []*Rule) map[*Rule]string {
	names := make(map[*Rule]string, len(rules))
	for _, unchanged := range []bool{true, false} {
		for _, rule := range rules {
			if (n.spell(rule.Name) == rule.Name) == unchanged {
				names[rule] = n.take(rule.Name)
			}
		}
	}
	return names
}
