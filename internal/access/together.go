package access

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
)

// combination is one or more groups or roles, and the names of all the roles that come with them. Both are sorted.
type combination struct {
	ids, roles []string
	// rank is how far the best of them gets alone.
	rank int
}

func (h combination) String() string { return strings.Join(h.ids, " and ") }

func (h combination) and(other combination) combination {
	union := func(a, b []string) []string {
		both := slices.Concat(a, b)
		slices.Sort(both)
		return slices.Compact(both)
	}
	return combination{union(h.ids, other.ids), union(h.roles, other.roles), max(h.rank, other.rank)}
}

func addDistinct(list []combination, h combination) []combination {
	if slices.ContainsFunc(list, func(other combination) bool { return slices.Equal(other.roles, h.roles) }) {
		return list
	}
	return append(list, h)
}

// maxCombinations is enough for every combination of four. Past it only that of all is added.
const maxCombinations = 11

// combinations lists those that give more roles than their parts, so there are none where each role implies the next.
func combinations(alone []combination) (found []combination) {
	extend := func(h combination) {
		for _, other := range alone {
			if len(found) == maxCombinations {
				return
			} else if both := h.and(other); len(both.roles) > max(len(h.roles), len(other.roles)) {
				found = addDistinct(found, both)
			}
		}
	}
	var all combination
	for _, h := range alone {
		extend(h)
		all = all.and(h)
	}
	for i := 0; i < len(found); i++ {
		extend(found[i])
	}
	if len(found) == maxCombinations {
		found = addDistinct(found, all)
	}
	return found
}

func (s *Survey) groupIn(id string, scope directory.Scope) combination {
	group := combination{ids: []string{id}}
	for _, role := range s.dir.Roles(directory.Subject{GroupIDs: group.ids}, scope) {
		group.roles = append(group.roles, role.Name)
	}
	slices.Sort(group.roles)
	return group
}

// groupsToCombine has one group for each set of roles in a scope, starting with first. It is nil if they have no combination.
func (s *Survey) groupsToCombine(scope directory.Scope, first ...string) (groups []combination) {
	for _, id := range append(first, s.holders().GroupsIn(scope)...) {
		groups = addDistinct(groups, s.groupIn(id, scope))
	}
	if combinations(groups) == nil {
		return nil
	}
	return groups
}

// onlyTogether lists the combinations of those who are refused alone that get further together.
func (s *Survey) onlyTogether(alone []combination, scope directory.Scope, reach func(*decision.Supposed) reached) []combination {
	rankOf := func(h combination) int {
		caller, err := s.inquirer.WithRoles(decision.Stranger(), scope, h.roles)
		if err != nil {
			return 0
		}
		return new(reach(s.inquirer.Stated(caller.Principal, caller.Identity))).Rank()
	}
	var refused []combination
	for _, h := range alone {
		if h.rank = rankOf(h); h.rank < 2 {
			refused = append(refused, h)
		}
	}
	return slices.DeleteFunc(combinations(refused), func(h combination) bool { return rankOf(h) <= h.rank })
}

const severalGroups = "a caller whom a mapping puts in several groups may get through where each of them alone is denied, and has no row"

// noteSeveralGroups finds the changes that groups have together, given those that each has alone.
func (d *Diff) noteSeveralGroups(ctx context.Context, scope directory.Scope, ofGroups map[string][]Change) {
	var groups []combination
	for _, id := range slices.Sorted(maps.Keys(ofGroups)) {
		// Groups are alike only if they are on both sides. No role's name has a comma.
		group := d.sides[before].groupIn(id, scope)
		for _, name := range d.sides[after].groupIn(id, scope).roles {
			group.roles = append(group.roles, ","+name)
		}
		slices.Sort(group.roles)
		groups = addDistinct(groups, group)
	}
	for _, h := range combinations(groups) {
		var callers [2]*decision.Supposed
		for side, s := range d.sides {
			callers[side], _ = s.inquirer.InScope(decision.Stranger(h.ids...), scope) // It is nil on a side that refuses it.
		}
		for _, change := range d.changesFor(ctx, callers) {
			isListed := slices.ContainsFunc(h.ids, func(id string) bool {
				return slices.ContainsFunc(ofGroups[id], func(own Change) bool { return own.Route == change.Route && own.Change == change.Change })
			})
			if !isListed && d.together[change.Change] == "" {
				d.together[change.Change] = fmt.Sprintf("%s in %s, for %s", h, scopeOf(scope), change.Route)
			}
		}
	}
}
