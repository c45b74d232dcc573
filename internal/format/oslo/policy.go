package oslo

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/format/textfile"
)

const (
	// defaultRule stands in for any rule that is not defined.
	defaultRule = "default"
	// IsAdmin is the credential that services compute from AdminRule.
	IsAdmin = "is_admin"
	// AdminRule says who counts as an administrator.
	AdminRule = "context_is_admin"
)

// Files says where a policy is written. Later ones override earlier ones, and
// any may be left out.
type Files struct {
	// BuiltIn holds defaults that are part of the program. Defaults replaces it.
	BuiltIn  []byte
	Defaults string
	Policy   string
	Dirs     []string
	// Packed come from an archive and override Dirs, and PackedDefaults replaces Defaults.
	Packed         []File
	PackedDefaults *File
	// LegacyDefaults is oslo.policy's enforce_new_defaults = false.
	LegacyDefaults bool
}

// File is a file that has been read already.
type File struct {
	Name    string
	Content []byte
}

// Rule is a named rule as it applies, after overrides.
type Rule struct {
	Name string
	// Text is the rule in oslo.policy's language.
	Text     string
	Position textfile.Position
	// Scopes are those in which the rule can pass when asked directly. None means all.
	Scopes      []Scope
	Description string
	Operations  []Operation

	expr *expr
	note string // how a deprecated rule changed it
}

// Operation is a request that a service's defaults say a rule guards. It is
// documentation, so Path may hold anything, such as a body action in brackets.
type Operation struct {
	Methods []string `json:"method"`
	Path    string   `json:"path"`
}

// admits reports whether the rule can pass for a caller with this scope.
func (r *Rule) admits(scope Scope) bool {
	return len(r.Scopes) == 0 || slices.Contains(r.Scopes, scope)
}

// Policy is a set of rules in which no rule refers to itself.
type Policy struct {
	rules  []*Rule
	byName map[string]*Rule
}

// Load reads and merges the files, and reports all their mistakes at once.
func Load(files Files) (*Policy, error) {
	defaults, defaultsErr := readDefaults(files)
	overrides, overridesErr := readOverrides(files)
	errs := []error{defaultsErr, overridesErr}

	overridden := map[string]*Rule{}
	for _, rule := range overrides {
		overridden[rule.Name] = rule
	}
	policy := &Policy{byName: map[string]*Rule{}}
	for _, entry := range defaults {
		rule, err := entry.apply(overridden, files.LegacyDefaults)
		errs = append(errs, err)
		policy.add(rule)
	}
	for _, rule := range overrides {
		policy.add(overridden[rule.Name])
	}
	if err := errors.Join(append(errs, policy.checkReferences(len(defaults) > 0))...); err != nil {
		return nil, err
	}
	return policy, nil
}

func (p *Policy) add(rule *Rule) {
	if p.byName[rule.Name] == nil {
		p.rules, p.byName[rule.Name] = append(p.rules, rule), rule
	}
}

// Rules lists the rules: the defaults in their order, then those that only overrides define.
func (p *Policy) Rules() []*Rule { return p.rules }

// Rule returns the rule with this name. The default rule does not stand in.
func (p *Policy) Rule(name string) (*Rule, error) {
	if rule := p.byName[name]; rule != nil {
		return rule, nil
	}
	return nil, fmt.Errorf("the policy has no rule %q%s", name,
		cmp.Or(suggest.Hint(name, p.names()), `; a rule is defined in the policy file, as in "orders:get": "role:reader", and asked by its name`))
}

func (p *Policy) names() []string {
	names := make([]string, len(p.rules))
	for i, rule := range p.rules {
		names[i] = rule.Name
	}
	return names
}

// resolve returns the rule that answers for a name, or nil if none does.
func (p *Policy) resolve(name string) *Rule {
	if rule := p.byName[name]; rule != nil {
		return rule
	}
	return p.byName[defaultRule]
}

// Checks lists the checks that the rules reach, each once.
func (p *Policy) Checks(rules ...*Rule) []*Check {
	var checks []*Check
	seenRules, seenChecks := map[*Rule]bool{nil: true}, map[string]bool{}
	var visit func(*Rule)
	visit = func(rule *Rule) {
		if seenRules[rule] {
			return
		}
		seenRules[rule] = true
		rule.expr.leaves(func(leaf *expr) {
			if leaf.op == reference {
				visit(p.resolve(leaf.rule))
			} else if leaf.op == test && !seenChecks[leaf.check.Text] {
				checks, seenChecks[leaf.check.Text] = append(checks, leaf.check), true
			}
		})
	}
	for _, rule := range rules {
		visit(rule)
	}
	return checks
}

// checkReferences refuses cycles, and chains of references longer than MaxDepth.
func (p *Policy) checkReferences(hasDefaults bool) error {
	const visiting = -1
	var errs []error
	var chain []string
	heights := map[*Rule]int{}
	tooLong := false
	var visit func(*Rule) int
	visit = func(rule *Rule) int {
		if height, seen := heights[rule]; height == visiting {
			cycle := append(slices.Clone(chain[slices.Index(chain, rule.Name):]), rule.Name)
			errs = append(errs, rule.errorf("it refers to itself (%s); %s", strings.Join(cycle, " → "), p.cycleAdvice(cycle, hasDefaults)))
			return 0
		} else if seen {
			return height
		}
		heights[rule], chain = visiting, append(chain, rule.Name)
		height := 0
		rule.expr.leaves(func(leaf *expr) {
			next := p.resolve(leaf.rule)
			if leaf.op != reference || next == nil {
				return
			}
			if tooLong = tooLong || len(chain)+max(heights[next], 0) > MaxDepth; !tooLong {
				height = max(height, visit(next)+1)
			}
		})
		heights[rule], chain = height, chain[:len(chain)-1]
		return height
	}
	for _, rule := range p.rules {
		if visit(rule); tooLong {
			return errors.Join(append(errs, rule.errorf("it starts a chain of more than the limit of %d rule: references; shorten the chain", MaxDepth))...)
		}
	}
	return errors.Join(errs...)
}

// cycleAdvice tells a cycle that is written from one that an undefined rule closes, by falling to the default rule.
func (p *Policy) cycleAdvice(cycle []string, hasDefaults bool) string {
	for i, name := range cycle[:len(cycle)-1] {
		undefined, written := "", false
		p.byName[name].expr.leaves(func(leaf *expr) {
			if written = written || leaf.op == reference && leaf.rule == cycle[i+1]; leaf.op == reference && p.byName[leaf.rule] == nil {
				undefined = leaf.rule
			}
		})
		if written {
			continue
		}
		advice := fmt.Sprintf("the rule %q is not defined, so it falls to %q; define it", undefined, defaultRule)
		if !hasDefaults {
			advice += ", or give the service's registered rules with --defaults, or as policy.defaults in a configuration"
		}
		return advice
	}
	return "remove one of these references"
}

func (r *Rule) errorf(format string, args ...any) error {
	return r.Position.Errorf("rule %q: %w", r.Name, fmt.Errorf(format, args...))
}
