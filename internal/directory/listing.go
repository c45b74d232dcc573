package directory

import (
	"iter"
	"slices"
)

// AssignmentsTo lists what is granted to a user, who may be "", and to some groups.
func (s *Snapshot) AssignmentsTo(userID string, groupIDs ...string) iter.Seq[Assignment] {
	user, groups := s.symbols.find(userID), map[symbol]bool{}
	for _, id := range groupIDs {
		groups[s.symbols.find(id)] = true
	}
	return s.assignmentsWhere(func(g grant) bool {
		if g.form&toGroup != 0 {
			return groups[g.actor]
		}
		return g.actor == user
	})
}

// AssignmentsOn lists what is granted on a project or below it, and what it inherits while it is enabled.
func (s *Snapshot) AssignmentsOn(projectID string) iter.Seq[Assignment] {
	id := s.symbols.find(projectID)
	targets := append(s.targets(nil, Scope{ProjectID: projectID}), side{id, 0}, side{id, inherited})
	return s.assignmentsWhere(func(g grant) bool { return slices.Contains(targets, side{g.target, g.form &^ toGroup}) })
}

// assignmentsWhere goes through every grant, but only as symbols.
func (s *Snapshot) assignmentsWhere(wanted func(grant) bool) iter.Seq[Assignment] {
	return func(yield func(Assignment) bool) {
		texts := s.symbols.all()
		s.grants.Scan(func(g grant) bool { return !wanted(g) || yield(g.assignment(texts)) })
	}
}

// MembershipsOf lists a user's memberships.
func (s *Snapshot) MembershipsOf(userID string) iter.Seq[Membership] {
	return func(yield func(Membership) bool) {
		texts := s.symbols.all()
		s.membershipsOf(s.symbols.find(userID))(func(m member) bool { return yield(m.membership(texts)) })
	}
}

// MembersOf lists a group's memberships, by going through all.
func (s *Snapshot) MembersOf(groupID string) iter.Seq[Membership] {
	return func(yield func(Membership) bool) {
		group, texts := s.symbols.find(groupID), s.symbols.all()
		s.members.Scan(func(m member) bool { return m.group != group || yield(m.membership(texts)) })
	}
}
