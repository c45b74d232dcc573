package directory

import (
	"cmp"
	"errors"
	"fmt"
	"time"
)

// Request is one everyday change, in a person's words.
type Request struct {
	// Needs are the records that Plan reads if every name is an id.
	Needs []Record
	// Withdraws says that it only takes access away.
	Withdraws bool
	// Plan is given only those records unless whole is set, and may then answer [ErrNeedsWhole].
	Plan func(owner Owner, s *Snapshot, whole bool) (Changes, error)
}

// ErrNeedsWhole is the answer of a plan that was given only some records, and cannot do with those.
var ErrNeedsWhole = errors.New("the whole directory is needed")

// unresolved is the answer of a plan to a name that it did not find.
func (s *Snapshot) unresolved(err error, whole bool) (Changes, error) {
	if !whole {
		return nil, ErrNeedsWhole
	}
	return nil, s.WithHint(err)
}

// putting is the request to put an assignment or a membership.
func putting[T Record](asIDs T, resolve func(*Snapshot) (T, error)) Request {
	return Request{Needs: append(asIDs.references(), asIDs), Plan: func(owner Owner, s *Snapshot, whole bool) (Changes, error) {
		record, err := resolve(s)
		if err != nil {
			return s.unresolved(err, whole)
		}
		if hasEnded(record, time.Now()) {
			return nil, fmt.Errorf("the %s would have ended already; give a time in the future", record)
		}
		edit := Edit{Owner: owner}
		edit.Put(record)
		return s.Plan(edit)
	}}
}

// removing is the opposite. absent says whether it is a mistake that there is no such record.
func removing[T Record](asIDs T, resolve func(*Snapshot) (T, error), absent func(*Snapshot, T) error) Request {
	return Request{Needs: append(asIDs.references(), asIDs), Withdraws: true, Plan: func(owner Owner, s *Snapshot, whole bool) (Changes, error) {
		record, err := resolve(s)
		if err != nil {
			record = asIDs // It may have outlived what it names.
		}
		switch _, exists := s.Get(record); {
		case exists && (err == nil || whole):
			edit := Edit{Owner: owner}
			edit.Delete(record)
			return s.Plan(edit)
		case err != nil || !whole:
			return s.unresolved(err, whole)
		}
		return nil, absent(s, record)
	}}
}

// NamedMembership says who is in which group, in a person's words.
type NamedMembership struct {
	Group, User Name
	ExpiresAt   time.Time
}

// AsIDs takes both names for ids.
func (n NamedMembership) AsIDs() Membership {
	return Membership{n.Group.Text, n.User.Text, n.ExpiresAt}
}

func (n NamedMembership) resolve(s *Snapshot) (Membership, error) {
	groupID, groupErr := s.Resolve(Group{}, n.Group)
	userID, userErr := s.Resolve(User{}, n.User)
	return Membership{groupID, userID, n.ExpiresAt}, errors.Join(groupErr, userErr)
}

// Add is the request to put the user in the group.
func (n NamedMembership) Add() Request { return putting(n.AsIDs(), n.resolve) }

// Remove is the request to take the user out of the group.
func (n NamedMembership) Remove() Request {
	return removing(n.AsIDs(), n.resolve, func(*Snapshot, Membership) error { return nil })
}

// EnableUser is the request to enable or disable a user.
func EnableUser(name Name, enabled bool) Request {
	return Request{Needs: []Record{User{ID: name.Text}}, Withdraws: !enabled, Plan: func(owner Owner, s *Snapshot, whole bool) (Changes, error) {
		id, err := s.Resolve(User{}, name)
		if err != nil {
			return s.unresolved(err, whole)
		}
		user, _ := s.User(id)
		if user.Enabled == enabled && !whole {
			return nil, ErrNeedsWhole // A large write may be about to change that.
		}
		user.Enabled = enabled
		edit := Edit{Owner: owner, AllowDangling: true}
		edit.Put(user)
		changes, err := s.Plan(edit)
		if _, owned := errors.AsType[*OwnerError](err); owned && !enabled {
			err = fmt.Errorf("%w\nto refuse the user now, whoever owns the record, run `keyway block add --user %s`", err, id)
		}
		return changes, err
	}}
}

// NamedUser is a user in a person's words. The id and the name default to each other.
type NamedUser struct {
	ID, Name, Email, Description string
	// Domain may be left out where there is only one.
	Domain, DefaultProject Name
	Disabled               bool
}

// resolve returns the record, with the id of the user who has that name already if none is given.
func (n NamedUser) resolve(s *Snapshot) (User, error) {
	user := User{ID: n.ID, Name: cmp.Or(n.Name, n.ID), Email: n.Email, Description: n.Description, Enabled: !n.Disabled}
	var domainErr, projectErr error
	if user.DomainID, domainErr = s.Resolve(Domain{}, n.Domain); n.Domain.Text == "" {
		user.DomainID, domainErr = s.OnlyDomain()
	}
	user.DefaultProjectID, projectErr = s.resolveNear(Project{}, n.DefaultProject, user.DomainID)
	if user.ID == "" {
		namesake, _ := s.UserByName(user.DomainID, user.Name)
		user.ID = cmp.Or(namesake.ID, user.Name)
	}
	return user, errors.Join(domainErr, projectErr)
}

// OnlyDomain returns the id of the directory's domain, if it has just one.
func (s *Snapshot) OnlyDomain() (string, error) {
	for only := range s.Domains() {
		if s.domains.size() == 1 {
			return only.ID, nil
		}
	}
	return "", fmt.Errorf("the directory has %d domains, so give the user's", s.domains.size())
}

// resolveNear is Resolve, but prefers a record of one domain.
func (s *Snapshot) resolveNear(like Record, name Name, domainID string) (string, error) {
	id, err := s.Resolve(like, name)
	if err != nil && name.Domain == "" {
		if near, nearErr := s.Find(like, name.Text, domainID); nearErr == nil {
			return near, nil
		}
	}
	return id, err
}

// Add is the request to create the user. It never changes one that exists.
func (n NamedUser) Add() Request {
	return Request{Plan: func(owner Owner, s *Snapshot, whole bool) (Changes, error) {
		user, err := n.resolve(s)
		if err != nil || !whole {
			return s.unresolved(err, whole)
		}
		if old, exists := s.User(user.ID); exists && old != user {
			return nil, fmt.Errorf("%s exists, as %q in domain %q, and differs; give the new one another id, or change that one with `keyway directory apply`",
				old, old.Name, old.DomainID)
		}
		edit := Edit{Owner: owner}
		edit.Put(user)
		return s.Plan(edit)
	}}
}
