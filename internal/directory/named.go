package directory

import (
	"errors"
	"fmt"
	"slices"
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
}

// AsIDs takes every name for an id.
func (n NamedAssignment) AsIDs() Assignment {
	return Assignment{
		RoleID: n.Role.Text, UserID: n.User.Text, GroupID: n.Group.Text, Inherited: n.Inherited,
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

// ErrNeedsWhole is the answer of a plan that was given only some records, and cannot do with those.
var ErrNeedsWhole = errors.New("the whole directory is needed")

// PlanGrant plans giving the role. Unless whole is set, s holds only what AsIDs needs.
func (n NamedAssignment) PlanGrant(owner Owner, s *Snapshot, whole bool) (Changes, error) {
	assignment, err := n.Resolve(s)
	switch {
	case err != nil && !whole:
		return nil, ErrNeedsWhole
	case err != nil:
		return nil, s.WithHint(err)
	}
	edit := Edit{Owner: owner}
	edit.Put(assignment)
	return s.Plan(edit)
}

// PlanRevoke is the opposite of PlanGrant. It fails if there is no such
// assignment and yet the role is held, since success would then mislead.
func (n NamedAssignment) PlanRevoke(owner Owner, s *Snapshot, whole bool) (Changes, error) {
	assignment, err := n.Resolve(s)
	if err != nil {
		assignment = n.AsIDs() // It may have outlived its user, project or role.
	}
	_, granted := s.Get(assignment)
	switch {
	case granted && (err == nil || whole):
		edit := Edit{Owner: owner}
		edit.Delete(assignment)
		return s.Plan(edit)
	case !whole:
		return nil, ErrNeedsWhole
	case err != nil:
		return nil, s.WithHint(err)
	}
	held := s.Roles(assignment.holder(), assignment.Scope)
	if slices.ContainsFunc(held, func(role Role) bool { return role.ID == assignment.RoleID }) {
		return nil, fmt.Errorf("there is no %s, and the role is still held: it comes from another assignment, by way of a group, "+
			"inheritance or a role that implies it; find that one with `keyway directory export`", assignment)
	}
	return nil, nil
}
