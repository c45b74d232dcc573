package mapping

import (
	"fmt"
	"slices"
	"time"

	"github.com/dlclark/regexp2/v2"
)

// operator is the key that a remote entry has beside its type, or "".
type operator string

const (
	anyOneOf  operator = "any_one_of"
	notAnyOf  operator = "not_any_of"
	whitelist operator = "whitelist"
	blacklist operator = "blacklist"
)

// captures reports whether an entry with this operator takes a slot.
func (o operator) captures() bool { return o != anyOneOf && o != notAnyOf }

// condition is one remote entry.
type condition struct {
	attribute string
	operator  operator
	// listed is the operator's list as written; it is compiled into set or patterns.
	listed   []string
	set      map[string]bool
	patterns []*regexp2.Regexp
	// unquoted holds the listed items that are not text, and so match nothing.
	unquoted []string
}

// stopwatch shares patternTimeLimit among the patterns of one evaluation.
type stopwatch struct{ deadline time.Time }

func (s *stopwatch) expired() bool {
	if s.deadline.IsZero() {
		s.deadline = time.Now().Add(patternTimeLimit)
		return false
	}
	return time.Now().After(s.deadline)
}

// apply reports whether the condition holds and, if it takes a slot, what goes in it.
func (c *condition) apply(values []string, clock *stopwatch) (captured []string, holds bool, err error) {
	if len(values) == 0 || c.operator == "" {
		return values, len(values) > 0, nil
	}
	for _, value := range values {
		listed, err := c.lists(value, clock)
		switch {
		case err != nil:
			return nil, false, err
		case !c.operator.captures() && listed:
			return nil, c.operator == anyOneOf, nil
		case c.operator.captures() && listed == (c.operator == whitelist):
			captured = append(captured, value)
		}
	}
	return withoutRepeats(captured), c.operator != anyOneOf, nil
}

func (c *condition) lists(value string, clock *stopwatch) (bool, error) {
	for i, pattern := range c.patterns {
		late := clock.expired()
		found, err := pattern.MatchString(value)
		if late || err != nil {
			return false, fmt.Errorf("matching %s against %q took more than %v; simplify the pattern", c.attribute, c.listed[i], patternTimeLimit)
		}
		if found {
			return true, nil
		}
	}
	return c.set[value], nil
}

// whyNot says why the condition does not hold for values.
func (c *condition) whyNot(values []string) string {
	if len(values) == 0 {
		return "there is no attribute " + c.attribute
	}
	is := fmt.Sprintf("%s is %q", c.attribute, values)
	if len(values) == 1 {
		is = fmt.Sprintf("%s is %q", c.attribute, values[0])
	}
	switch {
	case c.operator == notAnyOf:
		return fmt.Sprintf("%s, which not_any_of %q excludes", is, c.listed)
	case len(c.unquoted) > 0:
		return fmt.Sprintf("%s, which any_one_of %q does not include (%s must be in quotes to match)", is, c.listed, c.unquoted)
	}
	return fmt.Sprintf("%s, which any_one_of %q does not include", is, c.listed)
}

// withoutRepeats keeps the first of equal items, in place.
func withoutRepeats[T comparable](items []T) []T {
	if len(items) < 2 {
		return items
	}
	seen := make(map[T]bool, len(items))
	return slices.DeleteFunc(items, func(item T) bool {
		repeated := seen[item]
		seen[item] = true
		return repeated
	})
}
