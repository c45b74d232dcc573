package mirror

import (
	"maps"
	"slices"

	"github.com/keyway/keyway/internal/directory"
)

// Keystone makes assignments and inferences itself, so they have no extra attributes.
type reference struct {
	ID string `json:"id"`
}

type assignment struct {
	Role, User, Group reference
	Scope             struct {
		Project, Domain reference
		System          struct{ All bool }
		InheritedTo     string `json:"OS-INHERIT:inherited_to"`
	}
}

func (a assignment) record() directory.Assignment {
	return directory.Assignment{
		RoleID: a.Role.ID, UserID: a.User.ID, GroupID: a.Group.ID, Inherited: a.Scope.InheritedTo != "",
		Scope: directory.Scope{ProjectID: a.Scope.Project.ID, DomainID: a.Scope.Domain.ID, System: a.Scope.System.All},
	}
}

type inference struct {
	Prior   reference   `json:"prior_role"`
	Implies []reference `json:"implies"`
}

// entities holds records by kind and id.
type entities map[kind]map[string]entity

func newEntities() entities {
	all := entities{}
	for _, k := range kinds {
		all[k] = map[string]entity{}
	}
	return all
}

func (all entities) has(k kind, id string) bool {
	_, found := all[k][id]
	return found
}

// contents is what one run read from Keystone, and what it could not.
type contents struct {
	entities
	// members has the user ids of each group whose members are known.
	members     map[string][]string
	assignments []assignment
	inferences  []inference
	mappings    []directory.Mapping
	providers   []directory.Provider

	// unread has the domains of whose users, groups and roles some may be missing.
	unread           map[string]bool
	federationUnread bool
	warnings         []string
	// failures say why something was not read.
	failures []error
}

func newContents() contents {
	return contents{entities: newEntities(), members: map[string][]string{}, unread: map[string]bool{}}
}

// clone returns contents that can be added to without changing c.
func (c *contents) clone() *contents {
	copied := *c
	copied.entities, copied.members, copied.unread = entities{}, maps.Clone(c.members), maps.Clone(c.unread)
	for k, all := range c.entities {
		copied.entities[k] = maps.Clone(all)
	}
	copied.providers, copied.mappings = slices.Clone(c.providers), slices.Clone(c.mappings)
	return &copied
}

// keepUnread adds from the store whatever could not be read, so that it is not taken for deleted.
func (c *contents) keepUnread(stored *directory.Snapshot) {
	if len(c.unread) == 0 && !c.federationUnread {
		return
	}
	listed := maps.Clone(c.members)
	for record := range copiedRecords(stored) {
		switch r := record.(type) {
		case directory.User, directory.Group, directory.Role:
			if k, e := entityOf(r); c.unread[e.DomainID] && !c.has(k, e.ID) {
				e.kept = true
				c.entities[k][e.ID] = e
			}
		case directory.Membership:
			if _, known := listed[r.GroupID]; !known {
				c.members[r.GroupID] = append(c.members[r.GroupID], r.UserID)
			}
		case directory.Provider:
			if c.federationUnread {
				c.providers = append(c.providers, r)
			}
		case directory.Mapping:
			if c.federationUnread {
				c.mappings = append(c.mappings, r)
			}
		}
	}
}

// copiedRecords lists the records that the sync owns.
func copiedRecords(stored *directory.Snapshot) func(yield func(directory.Record) bool) {
	return func(yield func(directory.Record) bool) {
		for entry := range stored.Entries() {
			if entry.Owner == directory.Keystone && !yield(entry.Record) {
				return
			}
		}
	}
}

// copied returns the sync's record that like names, or nil.
func copied(stored *directory.Snapshot, like directory.Record) directory.Record {
	if entry, exists := stored.Get(like); exists && entry.Owner == directory.Keystone {
		return entry.Record
	}
	return nil
}
