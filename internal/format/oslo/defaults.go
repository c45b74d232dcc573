package oslo

import (
	"errors"
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/format/textfile"
)

// registered is a rule as a service registers it, with the keys that Horizon's
// dump_default_policies writes.
type registered struct {
	Position    textfile.Position `json:"-"`
	Name        string            `json:"name"`
	Check       *string           `json:"check_str"`
	Description string            `json:"description"`
	Operations  []Operation       `json:"operations"`
	Scopes      []Scope           `json:"scope_types"`
	Deprecated  *deprecated       `json:"deprecated_rule"`

	// These only inform.
	ForRemoval bool   `json:"deprecated_for_removal"`
	Reason     string `json:"deprecated_reason"`
	Since      string `json:"deprecated_since"`

	parsed *expr // of Check, where it was written in a policy file's format
}

// deprecated is the rule that a registered one replaces.
type deprecated struct {
	Name   string  `json:"name"`
	Check  *string `json:"check_str"`
	Reason string  `json:"deprecated_reason"`
	Since  string  `json:"deprecated_since"`
}

// IsDefaults reports whether a file is in one of the formats that only defaults have.
func IsDefaults(path string) bool {
	text, err := textfile.Read(path)
	if err != nil {
		return false
	}
	file, _ := parseDocument(path, text)
	if file.root == nil {
		return isSample(file.lines)
	}
	return file.root.Kind == yaml.SequenceNode
}

func readDefaults(files Files) ([]registered, error) {
	name, text := "built-in defaults", files.BuiltIn
	var err error
	if packed := files.PackedDefaults; packed != nil {
		name = packed.Name
		if text, err = textfile.Decode(name, packed.Content); err != nil {
			return nil, err
		}
	} else if files.Defaults != "" {
		name = files.Defaults
		if text, err = textfile.Read(name); err != nil {
			return nil, err
		}
	} else if text == nil {
		return nil, nil
	}
	defaults, err := parseDefaults(name, text)
	if err != nil {
		return nil, err
	}
	if len(defaults) == 0 {
		return nil, fmt.Errorf("%s: the file holds no rules; defaults come from oslopolicy-sample-generator or Horizon's dump_default_policies", name)
	}
	var errs []error
	var sound []registered
	firstLine := map[string]int{}
	for _, entry := range defaults {
		if first, repeated := firstLine[entry.Name]; repeated {
			errs = append(errs, entry.Position.Errorf("rule %q: it is already defined on line %d; keep one", entry.Name, first))
		} else if err := entry.validate(); err != nil {
			errs = append(errs, err)
		} else {
			sound, firstLine[entry.Name] = append(sound, entry), entry.Position.Line
		}
	}
	return sound, errors.Join(errs...)
}

func parseDefaults(name string, text []byte) ([]registered, error) {
	var defaults []registered
	file, err := parseDocument(name, text)
	switch {
	case file.root != nil && file.root.Kind == yaml.SequenceNode:
		err = textfile.Bind(name, file.root, &defaults)
		return defaults, err
	case isSample(file.lines):
		return parseSample(name, file.lines)
	case err != nil || file.root == nil:
		return nil, err
	}
	rules, err := file.rules()
	for _, rule := range rules {
		defaults = append(defaults, registered{Position: rule.Position, Name: rule.Name, Check: &rule.Text, parsed: rule.expr})
	}
	return defaults, err
}

func (r *registered) validate() error {
	switch {
	case r.Name == "":
		return r.Position.Errorf("a default needs a name")
	case r.Check == nil, r.Deprecated != nil && r.Deprecated.Check == nil:
		return r.Position.Errorf(`rule %q: a check_str is missing; write "@" to allow everyone or "!" to allow no one`, r.Name)
	}
	for _, scope := range r.Scopes {
		if scope != SystemScope && scope != DomainScope && scope != ProjectScope {
			known := []string{string(SystemScope), string(DomainScope), string(ProjectScope)}
			return r.Position.Errorf("rule %q: the scope type %q is not one of %s%s", r.Name, scope, strings.Join(known, ", "), suggest.Hint(string(scope), known))
		}
	}
	return nil
}

// apply returns the rule that a default becomes, given the operator's rules.
// Only text that takes effect must parse, so an override cures a broken default.
// The rule is "!" beside an error.
func (r *registered) apply(overrides map[string]*Rule, legacy bool) (*Rule, error) {
	rule := &Rule{Name: r.Name, Text: *r.Check, Position: r.Position, Scopes: r.Scopes, Description: r.Description, Operations: r.Operations, expr: r.parsed}
	override := overrides[r.Name]
	if override == nil && r.Deprecated != nil && r.inherits(overrides[r.Deprecated.Name]) {
		override = overrides[r.Deprecated.Name]
		rule.note = fmt.Sprintf("Taken from the override of its deprecated name, %q.", override.Name)
	}
	if override != nil {
		rule.Text, rule.Position, rule.expr = override.Text, override.Position, override.expr
		return rule, nil
	}
	var err error
	if rule.expr == nil {
		rule.expr, err = parseText(rule.Text)
	}
	if err == nil && legacy && r.Deprecated != nil && *r.Deprecated.Check != *r.Check {
		var old *expr
		if old, err = parseText(*r.Deprecated.Check); err == nil {
			rule.expr = join(or, []*expr{rule.expr, old})
			rule.Text = rule.expr.String()
			rule.note = fmt.Sprintf("With legacy defaults, %q is joined by the deprecated %q.", *r.Check, *r.Deprecated.Check)
		}
	}
	if err != nil {
		rule.expr = &expr{op: never}
		return rule, rule.errorf("%w (or override the rule in the policy file)", err)
	}
	return rule, nil
}

// inherits reports whether an override of the deprecated name applies to the
// new name too: it must neither restate the old default nor point to the new name.
func (r *registered) inherits(override *Rule) bool {
	if override == nil || override.expr.op == reference && override.expr.rule == r.Name {
		return false
	}
	old, err := parseText(*r.Deprecated.Check)
	if err != nil {
		old = &expr{op: never}
	}
	return !override.expr.equal(old)
}
