package directory

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Warnings points out, in the directory s that the edit's changes led to, the
// records that it put but another owner holds, what its deletions left dangling,
// the members that it left out in vain, the users whom it enabled, and the items of its mappings that match nothing.
func (e *Edit) Warnings(s *Snapshot, made ChangeList) (warnings []string) {
	if made.Count(Delete) > 0 {
		warnings = s.danglingWarnings()
	}
	var ended []string
	now := time.Now()
	for put := range e.unusual {
		if rules, ok := put.Record.(Mapping); ok {
			warnings = append(warnings, rules.warnings(put.at)...)
		}
		if hasEnded(put.Record, now) {
			ended = append(ended, put.at.Errorf("%s has ended, and counts for nothing; remove it", put.Record).Error())
		}
	}
	warnings = append(warnings, firstFew(ended)...)
	warnings = slices.Concat(warnings, e.stayingMembers(s), e.enabledUsers(s, made))
	if made.Len()-made.Count(Delete) == e.puts.count {
		return warnings
	}
	var first error
	count := 0
	for _, pooled := range e.puts.all {
		put := e.wanted(pooled)
		if held, exists := s.Get(put.Record); exists && !isRefusal(put.Record) && held.Owner != cmp.Or(put.Owner, e.Owner) {
			if count++; count == 1 {
				first = put.at.Errorf("%s stays with its owner, %s, and removing it here will not remove it", put.Record, held.Owner)
			}
		}
	}
	switch count {
	case 0:
		return warnings
	case 1:
		return append(warnings, first.Error())
	}
	return append(warnings, fmt.Sprintf("%v; the same goes for %d more", first, count-1))
}

// stayingMembers names the members whom a group's list leaves out, and another owner keeps in.
func (e *Edit) stayingMembers(s *Snapshot) (warnings []string) {
	var declared map[string]bool
	for held, at := range e.membersOfListedGroups(s) {
		if held.Owner == e.Owner {
			continue
		}
		if declared == nil {
			declared = map[string]bool{}
			for put := range e.unusual {
				if membership, ok := put.Record.(Membership); ok {
					declared[Key(membership)] = true
				}
			}
		}
		if !declared[Key(held.Record)] {
			warnings = append(warnings, at.Errorf("a member who is not listed stays in the group: %w", &OwnerError{held.Record, held.Owner}).Error())
		}
	}
	slices.Sort(warnings)
	return firstFew(warnings)
}

// enabledUsers names the disabled users whom the edit let in again, which leaving out `enabled` is enough for.
// A restore means to do that, and no command can have disabled a user of the files or the sync.
func (e *Edit) enabledUsers(s *Snapshot, made ChangeList) (warnings []string) {
	planned, ok := made.(*compactChanges)
	if !ok || planned.before == nil || made.Count(Update) == 0 || e.Restore || e.Owner.writesUnattended() {
		return nil
	}
	for put := range e.unusual {
		if user, ok := put.Record.(User); ok {
			was, existed := planned.before.User(user.ID)
			if is, _ := s.User(user.ID); existed && !was.Enabled && is.Enabled {
				warnings = append(warnings, put.at.Errorf("%s was disabled, and this enables it; if that is not meant, give it `enabled: false`", user).Error())
			}
		}
	}
	return firstFew(warnings)
}

func firstFew(warnings []string) []string {
	if more := len(warnings) - maxProblems; more > 0 {
		return append(warnings[:maxProblems], fmt.Sprintf("the same goes for %d more", more))
	}
	return warnings
}

// Warnings points out what in the directory is allowed, but is unlikely to be meant.
func (s *Snapshot) Warnings() []string {
	warnings := s.danglingWarnings()
	for rules := range s.Mappings() {
		warnings = append(warnings, rules.warnings(textfile.Position{})...)
	}
	return warnings
}

// danglingWarnings describes the first few records that name one which does not exist.
// They grant nothing, but would again if its id were reused.
func (s *Snapshot) danglingWarnings() []string {
	const shown = 5
	var warnings []string
	count := 0
	for entry, missing := range s.dangling {
		if count++; count <= shown {
			warnings = append(warnings, fmt.Sprintf("%s (owner %s) names %s, which does not exist; remove it, or it will apply to the next one with that id",
				entry.Record, entry.Owner, missing))
		}
	}
	if count > shown {
		warnings = append(warnings, fmt.Sprintf("%d more records name one that does not exist", count-shown))
	}
	return warnings
}

// warnings finds the listed items that are not text. As in Keystone, they are
// accepted and match nothing.
func (m Mapping) warnings(at textfile.Position) (warnings []string) {
	var rules []struct {
		Remote []struct {
			AnyOneOf  []json.RawMessage `json:"any_one_of"`
			Whitelist []json.RawMessage `json:"whitelist"`
		} `json:"remote"`
	}
	_ = json.Unmarshal(m.Rules, &rules) // Check reports rules of another shape.
	for number, rule := range rules {
		for _, remote := range rule.Remote {
			for _, item := range slices.Concat(remote.AnyOneOf, remote.Whitelist) {
				if item[0] != '"' {
					warnings = append(warnings, at.Errorf("%s: rules[%d] lists %s, which matches nothing; put it in quotes", m, number, item).Error())
				}
			}
		}
	}
	return warnings
}
