package directory

import (
	"cmp"
	"maps"
	"slices"
)

// Grants lists the assignments from which [Snapshot.Roles] gives the subject's roles.
func (s *Snapshot) Grants(subject Subject, scope Scope) (found []Assignment) {
	texts := s.symbols.all()
	s.eachGrant(subject, scope, func(g grant) { found = append(found, g.assignment(texts)) })
	return found
}

// RoleNames returns the names of the roles of a subject that was granted just these, sorted.
func (s *Snapshot) RoleNames(roleIDs ...string) []string {
	var held []symbol
	for _, id := range roleIDs {
		held = addOnce(held, s.symbols.find(id))
	}
	return s.namesOf(held)
}

func (s *Snapshot) namesOf(held []symbol) (names []string) {
	for _, role := range s.withImplied(held) {
		names = append(names, role.Name)
	}
	return names
}

// Compare orders scopes: none, the system, domains and then projects, each by id.
func (s Scope) Compare(other Scope) int {
	system := func(s Scope) int {
		if s.System {
			return 1
		}
		return 0
	}
	return cmp.Or(cmp.Compare(s.ProjectID, other.ProjectID), cmp.Compare(s.DomainID, other.DomainID), system(s)-system(other))
}

// Scopes lists the system, the domains and the projects, in the order of [Scope.Compare].
func (s *Snapshot) Scopes() []Scope {
	scopes := []Scope{{System: true}}
	for domain := range s.Domains() {
		scopes = append(scopes, Scope{DomainID: domain.ID})
	}
	for project := range s.Projects() {
		scopes = append(scopes, Scope{ProjectID: project.ID})
	}
	slices.SortFunc(scopes, Scope.Compare)
	return scopes
}

// Holders finds who holds roles in a scope, which a snapshot is not ordered for.
// Making it reads every assignment. It is safe for concurrent use.
type Holders struct {
	dir     *Snapshot
	on      map[side][]holding
	members map[symbol][]symbol
}

type holding struct {
	actor side
	role  symbol
}

// GroupsIn lists the groups that hold any role in a scope, sorted.
func (h *Holders) GroupsIn(scope Scope) (ids []string) {
	texts := h.dir.symbols.all()
	for _, target := range h.dir.targets(nil, scope) {
		for _, held := range h.on[target] {
			if held.actor.form == toGroup {
				ids = append(ids, texts[held.actor.id])
			}
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

// Holders indexes the snapshot.
func (s *Snapshot) Holders() *Holders {
	h := &Holders{dir: s, on: map[side][]holding{}, members: map[symbol][]symbol{}}
	s.grants.Scan(func(g grant) bool {
		target := side{g.target, g.form &^ toGroup}
		h.on[target] = append(h.on[target], holding{side{g.actor, g.form & toGroup}, g.role})
		return true
	})
	s.members.Scan(func(m member) bool {
		h.members[m.group] = append(h.members[m.group], m.user)
		return true
	})
	return h
}

// roleSet has a bit for each role that is granted in one scope.
type roleSet uint64

// manyRoles is the bit of all roles after the first 63. Whoever has it is wanted unasked.
const manyRoles = 63

// In lists, each sorted by id, the users and groups that are granted roles in a
// scope and whose roles are wanted. It asks once about each list of names. The
// holders themselves may be disabled or missing.
func (h *Holders) In(scope Scope, wanted func(roleNames []string) bool) (userIDs, groupIDs []string) {
	var roles []symbol
	users, groups, members := map[symbol]roleSet{}, map[symbol]roleSet{}, 0
	for _, target := range h.dir.targets(nil, scope) {
		for _, held := range h.on[target] {
			roles = addOnce(roles, held.role)
			bit := roleSet(1) << min(slices.Index(roles, held.role), manyRoles)
			if held.actor.form == toGroup {
				groups[held.actor.id] |= bit
				members += len(h.members[held.actor.id])
			} else {
				users[held.actor.id] |= bit
			}
		}
	}
	answers := map[roleSet]bool{}
	isWanted := func(set roleSet) bool {
		answer, asked := answers[set]
		if !asked {
			answer = set>>manyRoles != 0 || wanted(h.dir.namesOf(set.of(roles)))
			answers[set] = answer
		}
		return answer
	}
	// A large group may hold a role on every project. Trying each set of roles is then cheaper than listing it.
	if len(roles) < 16 && 1<<len(roles) < members/16 {
		set := roleSet(1)<<len(roles) - 1
		for set > 0 && !isWanted(set) {
			set--
		}
		if set == 0 {
			return nil, nil
		}
	}
	for group, set := range groups {
		for _, user := range h.members[group] {
			users[user] |= set
		}
	}
	texts := h.dir.symbols.all()
	ids := func(holders map[symbol]roleSet) (ids []string) {
		maps.DeleteFunc(holders, func(_ symbol, set roleSet) bool { return !isWanted(set) })
		for id := range holders {
			ids = append(ids, texts[id])
		}
		slices.Sort(ids)
		return ids
	}
	return ids(users), ids(groups)
}

func (set roleSet) of(roles []symbol) (held []symbol) {
	for i, role := range roles {
		if set>>i&1 != 0 {
			held = append(held, role)
		}
	}
	return held
}
