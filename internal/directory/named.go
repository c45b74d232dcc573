package directory

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// Name is an id or a name as a person gave it, with its domain if they gave one.
type Name struct{ Text, Domain string }

// Resolve returns the id that a name stands for, and "" for the zero Name. like
// is any record of the kind.
func (s *Snapshot) Resolve(like Record, name Name) (id string, err error) {
	if name.Text == "" {
		return "", nil
	}
	domainID, err := s.Resolve(Domain{}, Name{Text: name.Domain})
	if err != nil {
		return "", err
	}
	return s.Find(like, name.Text, domainID)
}

// ResolveOrID is Resolve for a record that need not exist, whose name is then taken for its id.
func (s *Snapshot) ResolveOrID(like Record, name Name) (string, error) {
	id, err := s.Resolve(like, name)
	if _, missing := errors.AsType[*NotFoundError](err); missing && name.Domain == "" {
		return name.Text, nil
	}
	return id, s.WithHint(err)
}

// ResolveQualified is Resolve for text that may also be NAME@DOMAIN. Names may
// hold an @ themselves, so it refuses text that can be read as two records.
func (s *Snapshot) ResolveQualified(like Record, name Name) (string, error) {
	id, err := s.Resolve(like, name)
	for at, letter := range name.Text {
		if letter != '@' || at == 0 || at == len(name.Text)-1 || name.Domain != "" {
			continue
		}
		domainID, domainErr := s.Resolve(Domain{}, Name{Text: name.Text[at+1:]})
		if named, ok := s.DomainByName(name.Text[at+1:]); ok {
			domainID, domainErr = named.ID, nil
		}
		table, _ := s.tableOf(like)
		switch ids := table.idsNamed(domainID, name.Text[:at]); {
		case domainErr != nil || len(ids) == 0:
		case err == nil && ids[0] != id:
			return "", fmt.Errorf("%q can mean the %s with the id %q or the one with %q; give the id, or the domain apart", name.Text, like.Kind(), id, ids[0])
		default:
			id, err = ids[0], nil
		}
	}
	return id, err
}

// WithHint adds what may have been meant to a [NotFoundError]. It reads every record of that kind.
func (s *Snapshot) WithHint(err error) error {
	if missing, ok := errors.AsType[*NotFoundError](err); ok {
		return s.NotFound(missing.Record)
	}
	return err
}

// NamedAssignment says who holds which role where, in a person's words.
type NamedAssignment struct {
	Role, User, Group, Project, Domain Name
	System, Inherited                  bool
	ExpiresAt                          time.Time
}

// AsIDs takes every name for an id.
func (n NamedAssignment) AsIDs() Assignment {
	return Assignment{
		RoleID: n.Role.Text, UserID: n.User.Text, GroupID: n.Group.Text, Inherited: n.Inherited, ExpiresAt: n.ExpiresAt,
		Scope: Scope{ProjectID: n.Project.Text, DomainID: n.Domain.Text, System: n.System},
	}
}

// Resolve finds the records that are named.
func (n NamedAssignment) Resolve(s *Snapshot) (Assignment, error) {
	found := n.AsIDs()
	var errs [5]error
	found.RoleID, errs[0] = s.Resolve(Role{}, n.Role)
	found.UserID, errs[1] = s.Resolve(User{}, n.User)
	found.GroupID, errs[2] = s.Resolve(Group{}, n.Group)
	found.ProjectID, errs[3] = s.Resolve(Project{}, n.Project)
	found.DomainID, errs[4] = s.Resolve(Domain{}, n.Domain)
	if err := errors.Join(errs[:]...); err != nil {
		return Assignment{}, err
	}
	return found, nil
}

// HeldRoles returns what the user or group holds on the scope. It ignores n.Role.
func (n NamedAssignment) HeldRoles(s *Snapshot) ([]Role, error) {
	if (n.User.Text == "") == (n.Group.Text == "") {
		return nil, errors.New("give exactly one of user and group")
	}
	if err := n.AsIDs().Scope.Check(); err != nil {
		return nil, err
	}
	asked, err := n.Resolve(s)
	if err != nil {
		return nil, err
	}
	return s.Roles(asked.holder(), asked.Scope), nil
}

func (a Assignment) holder() Subject {
	if a.GroupID != "" {
		return Subject{GroupIDs: []string{a.GroupID}}
	}
	return Subject{UserID: a.UserID}
}

// Grant is the request to give the role.
func (n NamedAssignment) Grant() Request { return putting(n.AsIDs(), n.Resolve) }

// Revoke is the request to take the role away. It fails if there is no such
// assignment and yet the role is held, since success would then mislead.
func (n NamedAssignment) Revoke() Request {
	return removing(n.AsIDs(), n.Resolve, func(s *Snapshot, assignment Assignment) error {
		held := s.Roles(assignment.holder(), assignment.Scope)
		if slices.ContainsFunc(held, func(role Role) bool { return role.ID == assignment.RoleID }) {
			return fmt.Errorf("there is no %s, and the role is still held: it comes from another assignment, by way of a group, "+
				"inheritance or a role that implies it; find that one with `keyway directory export`", assignment)
		}
		return nil
	})
}
