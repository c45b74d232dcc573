package directory

import (
	"iter"
	"slices"
	"strings"
)

// maxDepth bounds the nesting of projects. Keystone's default is 5.
const maxDepth = 64

// Subject is whose roles are wanted: a stored user, whose groups are looked
// up, or just the groups that a mapping gave an ephemeral one.
type Subject struct {
	UserID   string
	GroupIDs []string
}

// Roles returns the roles that Keystone would put in a token, sorted by name:
// those granted to the subject and its groups on the scope or inherited from
// above, and all that they imply, less the domain-specific ones.
//
// There are none if the user, the scope, a project above it or the domain of
// any of those is missing or disabled.
func (s *Snapshot) Roles(subject Subject, scope Scope) []Role {
	// Room for the usual case, so that only the result is allocated.
	held := make([]symbol, 0, 16)
	s.eachGrant(subject, scope, func(g grant) { held = addOnce(held, g.role) })
	return s.withImplied(held)
}

// eachGrant visits the grants that count for a subject in a scope.
func (s *Snapshot) eachGrant(subject Subject, scope Scope, visit func(grant)) {
	actors, targets := s.actors(make([]side, 0, 16), subject), s.targets(make([]side, 0, 8), scope)
	for _, actor := range actors {
		for _, target := range targets {
			for from := (grant{form: actor.form | target.form, actor: actor.id, target: target.id}); ; {
				g, ok := s.grants.first(from)
				if !ok || g.form != from.form || g.actor != from.actor || g.target != from.target {
					break
				}
				visit(g)
				from.role = g.role + 1
			}
		}
	}
}

func (s *Snapshot) membershipsOf(user symbol) iter.Seq[member] {
	return func(yield func(member) bool) {
		m, ok := s.members.first(member{user: user})
		for ok && m.user == user && yield(m) {
			m, ok = s.members.first(member{user: user, group: m.group + 1})
		}
	}
}

// side is the actor or the target of a grant.
type side struct {
	id   symbol
	form form
}

func addOnce(list []symbol, id symbol) []symbol {
	if slices.Contains(list, id) {
		return list
	}
	return append(list, id)
}

func (s *Snapshot) domainEnabled(id symbol) bool {
	domain := s.domains.at(id)
	return domain != nil && domain.Enabled
}

func (s *Snapshot) actors(actors []side, subject Subject) []side {
	addGroup := func(id symbol) {
		if s.groups.at(id) != nil {
			actors = append(actors, side{id, toGroup})
		}
	}
	if subject.UserID != "" {
		id := s.symbols.find(subject.UserID)
		user := s.users.at(id)
		if user == nil || !user.Enabled || !s.domainEnabled(s.symbols.find(user.DomainID)) {
			return nil
		}
		actors = append(actors, side{id: id})
		for m := range s.membershipsOf(id) {
			addGroup(m.group)
		}
	}
	for _, id := range subject.GroupIDs {
		addGroup(s.symbols.find(id))
	}
	return actors
}

func (s *Snapshot) targets(targets []side, scope Scope) []side {
	switch {
	case !scope.single():
		return nil
	case scope.System:
		return append(targets, side{form: onSystem})
	case scope.DomainID != "":
		if id := s.symbols.find(scope.DomainID); s.domainEnabled(id) {
			return append(targets, side{id, onDomain})
		}
		return nil
	}
	var domainID string
	for next, how := scope.ProjectID, form(0); next != ""; how = inherited {
		id := s.symbols.find(next)
		project := s.projects.at(id)
		if project == nil || !project.Enabled || len(targets) == maxDepth || how == inherited && project.DomainID != domainID {
			return nil
		}
		targets = append(targets, side{id, how})
		next, domainID = project.ParentID, project.DomainID
	}
	if id := s.symbols.find(domainID); s.domainEnabled(id) {
		return append(targets, side{id, onDomain | inherited})
	}
	return nil
}

// impliedBy returns the roles of a subject that was granted just this one.
func (s *Snapshot) impliedBy(roleID string) []Role {
	return s.withImplied([]symbol{s.symbols.find(roleID)})
}

// withImplied follows implications, which may loop, and keeps the global roles.
func (s *Snapshot) withImplied(held []symbol) []Role {
	global := make([]*Role, 0, 16)
	for i := 0; i < len(held); i++ {
		role := s.roles.at(held[i])
		if role == nil {
			continue
		}
		for _, id := range role.Implies {
			held = addOnce(held, s.symbols.find(id))
		}
		if role.DomainID == "" {
			global = append(global, role)
		}
	}
	slices.SortFunc(global, func(a, b *Role) int { return strings.Compare(a.Name, b.Name) })
	roles := make([]Role, len(global))
	for i, role := range global {
		roles[i] = *role
	}
	return roles
}

// ImpliedNames lists, by name, all that each global role implies. No caller is
// seen to have a domain's own role, so those are left out.
func (s *Snapshot) ImpliedNames() map[string][]string {
	implied := map[string][]string{}
	for role := range s.AllRoles() {
		if role.DomainID == "" {
			for _, other := range s.impliedBy(role.ID) {
				implied[role.Name] = append(implied[role.Name], other.Name)
			}
		}
	}
	return implied
}
