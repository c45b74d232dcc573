package mapping

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// ErrNoMatch is what [Mapping.Evaluate] wraps when no rule applies. The text of
// the returned error says which condition of each rule failed.
var ErrNoMatch = errors.New("no rule matches")

// Mapping is a parsed list of rules. It is safe for concurrent use.
type Mapping struct {
	rules []rule
	// honoursDomain is set from schema 2.0 on, where the domain of a local
	// entry is also the default for users and projects.
	honoursDomain bool
}

type rule struct {
	remote []condition
	local  []entry
}

// Evaluate applies every rule that matches. The first user wins, groups add up,
// and the last list of projects replaces the others.
//
// Besides [ErrNoMatch], it fails when a name needs one value and its slot holds
// none or several, when an attribute that should hold JSON does not, and when
// patterns run out of time. Each is a reason to refuse the caller.
func (m *Mapping) Evaluate(attributes Attributes) (Result, error) {
	var (
		clock   stopwatch
		matches []match
		misses  []*condition
	)
	for number := range m.rules {
		slots, missed, err := m.rules[number].capture(attributes, &clock)
		if err != nil {
			return Result{}, fmt.Errorf("rules[%d]: %w", number, err)
		}
		if missed == nil {
			fill := &filler{rule: number, slots: slots}
			for i := range m.rules[number].local {
				matches = append(matches, match{&m.rules[number].local[i], fill})
			}
		}
		if matches == nil {
			misses = append(misses, missed)
		}
	}
	if matches == nil {
		return Result{}, &noMatchError{misses, attributes}
	}
	result := m.combine(matches)
	for _, matched := range matches {
		if matched.fill.err != nil {
			return Result{}, matched.fill.err
		}
	}
	return result, nil
}

// capture returns the rule's slots, or the first condition that does not hold.
func (r *rule) capture(attributes Attributes, clock *stopwatch) (slots []slot, missed *condition, err error) {
	for i := range r.remote {
		remote := &r.remote[i]
		values, holds, err := remote.apply(attributes[remote.attribute], clock)
		if err != nil || !holds {
			return nil, remote, err
		}
		if remote.operator.captures() {
			slots = append(slots, slot{remote.attribute, values})
		}
	}
	return slots, nil, nil
}

// match is a local entry of a matching rule, with that rule's slots.
type match struct {
	*entry
	fill *filler
}

// combine fills in only the user and the projects that end up in the result, so
// that a slot which one of the others could not use refuses nobody.
func (m *Mapping) combine(matches []match) Result {
	result := Result{User: User{Type: Ephemeral}, GroupIDs: []string{}, GroupNames: []Group{}, Projects: []Project{}}
	hasUser := false
	var setsProjects match
	var sentProjects []projectTemplate
	for _, matched := range matches {
		if matched.user != nil && !hasUser {
			result.User, hasUser = matched.fill.user(matched.user), true
		}
		matched.addGroups(&result)
		if matched.projects != nil || matched.projectsJSON != nil {
			setsProjects, sentProjects = matched, matched.fill.sentProjects(matched.projectsJSON)
		}
	}
	if setsProjects.entry != nil {
		for _, project := range slices.Concat(setsProjects.projects, sentProjects) {
			if m.honoursDomain && project.domain.isEmpty() {
				project.domain = setsProjects.domain
			}
			result.Projects = append(result.Projects, setsProjects.fill.project(project))
		}
	}
	// Keystone takes the user's default from the last entry of all, not from the user's own.
	if last := matches[len(matches)-1]; m.honoursDomain && (result.User.Domain == Domain{} || result.User.Domain == Domain{blank: blankDomain}) {
		result.User.Domain = last.fill.domain(last.domain)
	}
	result.GroupIDs, result.GroupNames = withoutRepeats(result.GroupIDs), withoutRepeats(result.GroupNames)
	return result
}

// noMatchError puts off writing its text, which most refusals never need.
type noMatchError struct {
	// misses has the failed condition of each rule; nil for a rule with no local entries.
	misses     []*condition
	attributes Attributes
}

func (*noMatchError) Unwrap() error { return ErrNoMatch }

func (e *noMatchError) Error() string {
	reasons := make([]string, len(e.misses))
	for number, missed := range e.misses {
		why := "its local list is empty"
		if missed != nil {
			why = missed.whyNot(e.attributes[missed.attribute]) + misspelling(missed.attribute, e.attributes)
		}
		reasons[number] = fmt.Sprintf("rules[%d]: %s", number, why)
	}
	return ErrNoMatch.Error() + ": " + strings.Join(reasons, "; ")
}

// misspelling points out an attribute that differs from the wanted one only in
// case. Nearness is no guide here: SSL_CLIENT_S_DN_O and _OU are both right.
func misspelling(wanted string, present Attributes) string {
	for name := range present {
		if name != wanted && strings.EqualFold(name, wanted) {
			return fmt.Sprintf(" (but there is %s)", name)
		}
	}
	return ""
}
