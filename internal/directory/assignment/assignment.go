// Package assignment lists role assignments as Keystone's GET /v3/role_assignments does.
package assignment

import (
	"errors"
	"iter"
	"slices"

	"github.com/keyway/keyway/internal/directory"
)

// Filter narrows a listing. Its zero value lists every assignment as it was granted.
type Filter struct {
	UserID, GroupID, RoleID string
	directory.Scope
	// Subtree adds the projects below Scope's.
	Subtree bool
	// Inherited, if set, keeps only inherited assignments, or only the others.
	Inherited *bool
	// Effective lists what the grants come to: a row for each member of a group,
	// each project that inherits, and each global role that is implied. As in
	// Keystone, disabled records are listed, and the system only if it is asked for.
	Effective bool
}

// Row is one entry of a listing.
type Row struct {
	directory.Assignment
	// Granted is the assignment that the row follows from.
	Granted directory.Assignment
	// PriorRoleID is the role that implies the row's, if one does.
	PriorRoleID string
}

func (f Filter) check() error {
	switch {
	case f.UserID != "" && f.GroupID != "":
		return errors.New("specify a user or a group, not both")
	case f.ProjectID != "" && f.DomainID != "", f.System && (f.ProjectID != "" || f.DomainID != ""):
		return errors.New("specify only one of a project, a domain and the system")
	case f.Subtree && f.ProjectID == "":
		return errors.New("include_subtree needs scope.project.id")
	case f.Effective && f.GroupID != "":
		return errors.New("an effective listing has no groups, so with group.id it would always be empty")
	case f.Effective && f.DomainID != "" && f.Inherited != nil && *f.Inherited:
		return errors.New("a domain inherits nothing, so an effective listing of that would always be empty")
	}
	return nil
}

type lister struct {
	Filter
	dir *directory.Snapshot
	// members lists each group's users, or just the one that the filter names.
	members map[string][]string
	// children lists the projects directly below a project or a domain.
	children map[directory.Scope][]directory.Scope
	// wanted holds the scopes that the filter names; it is empty for all.
	wanted map[directory.Scope]bool
	// heirsOf remembers the wanted scopes below a scope.
	heirsOf map[directory.Scope][]directory.Scope
}

// List returns the rows that match, or an error if the filters contradict each other.
func List(dir *directory.Snapshot, filter Filter) (iter.Seq[Row], error) {
	if err := filter.check(); err != nil {
		return nil, err
	}
	l := newLister(dir, filter)
	return func(yield func(Row) bool) {
		for granted := range dir.Assignments() {
			switch {
			case l.Inherited != nil && *l.Inherited != granted.Inherited:
			case l.Effective:
				if !l.expand(granted, yield) {
					return
				}
			case matches(l.UserID, granted.UserID) && matches(l.GroupID, granted.GroupID) && matches(l.RoleID, granted.RoleID) && l.wants(granted.Scope):
				if !yield(Row{Assignment: granted, Granted: granted}) {
					return
				}
			}
		}
	}, nil
}

func newLister(dir *directory.Snapshot, filter Filter) *lister {
	l := &lister{
		Filter: filter, dir: dir, members: map[string][]string{}, wanted: map[directory.Scope]bool{},
		children: map[directory.Scope][]directory.Scope{}, heirsOf: map[directory.Scope][]directory.Scope{},
	}
	if filter.Effective {
		for membership := range dir.Memberships() {
			if matches(filter.UserID, membership.UserID) {
				l.members[membership.GroupID] = append(l.members[membership.GroupID], membership.UserID)
			}
		}
	}
	if filter.Effective || filter.Subtree {
		for project := range dir.Projects() {
			parent := directory.Scope{ProjectID: project.ParentID}
			if project.ParentID == "" {
				parent.DomainID = project.DomainID
			}
			l.children[parent] = append(l.children[parent], directory.Scope{ProjectID: project.ID})
		}
	}
	if filter.Scope != (directory.Scope{}) {
		l.wanted[filter.Scope] = true
	}
	if filter.Subtree {
		for _, scope := range l.below(filter.Scope) {
			l.wanted[scope] = true
		}
	}
	return l
}

func matches(filter, value string) bool { return filter == "" || filter == value }

func (l *lister) wants(scope directory.Scope) bool { return len(l.wanted) == 0 || l.wanted[scope] }

// below lists the projects under a scope, at any depth.
func (l *lister) below(top directory.Scope) []directory.Scope {
	found := slices.Clone(l.children[top])
	for i := 0; i < len(found); i++ {
		if found[i] != top { // Parents that were written apart could loop.
			found = append(found, l.children[found[i]]...)
		}
	}
	return found
}

// scopes lists the wanted scopes in which a grant takes effect.
func (l *lister) scopes(granted directory.Assignment) []directory.Scope {
	if !granted.Inherited {
		if !l.wants(granted.Scope) || granted.System && !l.System {
			return nil
		}
		return []directory.Scope{granted.Scope}
	}
	heirs, known := l.heirsOf[granted.Scope]
	if !known {
		heirs = slices.DeleteFunc(l.below(granted.Scope), func(scope directory.Scope) bool { return !l.wants(scope) })
		l.heirsOf[granted.Scope] = heirs
	}
	return heirs
}

type heldRole struct{ id, priorID string }

// roles lists the wanted global roles that a granted one comes to, each once.
func (l *lister) roles(grantedID string) []heldRole {
	var global []heldRole
	reached := []heldRole{{id: grantedID}}
	for i := 0; i < len(reached); i++ {
		role, exists := l.dir.Role(reached[i].id)
		if exists && role.DomainID == "" && matches(l.RoleID, role.ID) {
			global = append(global, reached[i])
		}
		for _, id := range role.Implies {
			if !slices.ContainsFunc(reached, func(held heldRole) bool { return held.id == id }) {
				reached = append(reached, heldRole{id, role.ID})
			}
		}
	}
	return global
}

// expand yields the effective rows of a grant, and reports whether to go on.
func (l *lister) expand(granted directory.Assignment, yield func(Row) bool) bool {
	users := l.members[granted.GroupID]
	if granted.UserID != "" && matches(l.UserID, granted.UserID) {
		users = []string{granted.UserID}
	}
	if len(users) == 0 {
		return true
	}
	scopes := l.scopes(granted)
	if len(scopes) == 0 {
		return true
	}
	for _, role := range l.roles(granted.RoleID) {
		for _, user := range users {
			for _, scope := range scopes {
				held := directory.Assignment{RoleID: role.id, UserID: user, Scope: scope, Inherited: granted.Inherited}
				if !yield(Row{held, granted, role.priorID}) {
					return false
				}
			}
		}
	}
	return true
}
