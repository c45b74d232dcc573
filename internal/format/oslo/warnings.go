package oslo

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/base/suggest"
)

// foreignPlaceholder matches {key}, as a route has it, and ${key}.
var foreignPlaceholder = regexp.MustCompile(`^\$?\{([\w.:-]+)\}$`)

// Warnings describes what loads but may surprise: references to rules that are
// not defined, placeholders in another syntax, and the rules that a check beyond keyway's reach touches.
func (p *Policy) Warnings() []string {
	var warnings []string
	var external []string
	touched := map[string][]string{}
	for _, rule := range p.rules {
		rule.expr.leaves(func(leaf *expr) {
			if leaf.op == test {
				text, _ := leaf.check.right.constant()
				if key := foreignPlaceholder.FindStringSubmatch(text); key != nil {
					warnings = append(warnings, rule.errorf("%q compares with the very text %s; for a key of the target, write %%(%s)s", leaf, text, key[1]).Error())
				}
			}
			if leaf.op != reference || p.byName[leaf.rule] != nil {
				return
			}
			effect := "is false"
			if p.byName[defaultRule] != nil {
				effect = "falls to the rule " + strconv.Quote(defaultRule)
			}
			warnings = append(warnings, rule.errorf("%q is not defined, so it %s%s", leaf, effect, suggest.Hint(leaf.rule, p.names())).Error())
		})
		for _, check := range p.Checks(rule) {
			if check.kind != externalCheck {
				continue
			}
			if touched[check.Text] == nil {
				external = append(external, check.Text)
			}
			touched[check.Text] = append(touched[check.Text], strconv.Quote(rule.Name))
		}
	}
	for _, text := range external {
		warnings = append(warnings, fmt.Sprintf("only the service can decide %q, so these rules can come out unknown: %s", text, strings.Join(touched[text], ", ")))
	}
	return slices.Compact(warnings)
}

// RoleWarnings names the roles that checks ask for, that do not exist, and that
// are a typo away from one that does. Defaults name many others that
// a directory need not have.
func (p *Policy) RoleWarnings(existing []string) []string {
	var warnings []string
	for _, rule := range p.rules {
		rule.expr.leaves(func(leaf *expr) {
			if leaf.op != test || leaf.check.kind != roleCheck {
				return
			}
			name, isConstant := leaf.check.right.constant()
			if !isConstant || slices.ContainsFunc(existing, func(role string) bool { return sameRole(role, name) }) {
				return
			}
			if meant, isTypo := suggest.Typo(name, existing); isTypo {
				warnings = append(warnings, rule.errorf("the directory has no role %q; did you mean %q?", name, meant).Error())
			}
		})
	}
	return slices.Compact(warnings)
}
