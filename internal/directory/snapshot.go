package directory

import (
	"iter"
	"time"
)

// Snapshot is the whole directory at one revision. It never changes, and is
// safe for concurrent use. Its iterators go by domain and then name, except
// those of assignments and memberships, which promise no order. It knows no
// clock: what has ended counts until [Snapshot.At] takes it out.
type Snapshot struct {
	version Version
	serial  uint64

	symbols     *symbols
	domains     table[Domain]
	projects    table[Project]
	users       table[User]
	groups      table[Group]
	roles       table[Role]
	mappings    table[Mapping]
	providers   table[Provider]
	members     set[member]
	grants      set[grant]
	revocations index[string, time.Time]
	byExpiry    set[Revocation]
	blocks      set[blockRow]
	blockCount  int
	endings     set[ending]
	// nextEnd is the first of the endings, or zero.
	nextEnd time.Time
	latest  latestView

	userVersions userVersions // last, so that the collector need not scan it
}

// Version is a snapshot's place in its store's history.
type Version struct {
	Epoch    string
	Revision uint64
}

// Entry is a record with its owner.
type Entry struct {
	Record Record
	Owner  Owner
}

// Revision counts the writes to the store. A restored backup or a failover can
// give a number a second meaning, so it is for people; caches use Serial.
func (s *Snapshot) Revision() uint64 { return s.version.Revision }

// Serial differs between any two snapshots in this process, and is never zero.
func (s *Snapshot) Serial() uint64 { return s.serial }

// Epoch is random text chosen by a store's first write, so it changes when the
// store is wiped. It is empty until then.
func (s *Snapshot) Epoch() string { return s.version.Epoch }

// Revoked reports whether the token with that id was revoked.
func (s *Snapshot) Revoked(tokenID string) bool {
	_, revoked := s.revocations.Get(tokenID)
	return revoked
}

// Domain finds a domain by id.
func (s *Snapshot) Domain(id string) (Domain, bool) { return s.domains.get(id) }

// DomainByName finds a domain by its exact name.
func (s *Snapshot) DomainByName(name string) (Domain, bool) { return s.domains.named("", name) }

// Domains lists the domains.
func (s *Snapshot) Domains() iter.Seq[Domain] { return s.domains.records }

// Project finds a project by id.
func (s *Snapshot) Project(id string) (Project, bool) { return s.projects.get(id) }

// ProjectByName finds a project by its exact name.
func (s *Snapshot) ProjectByName(domainID, name string) (Project, bool) {
	return s.projects.named(domainID, name)
}

// Projects lists the projects.
func (s *Snapshot) Projects() iter.Seq[Project] { return s.projects.records }

// User finds a user by id.
func (s *Snapshot) User(id string) (User, bool) { return s.users.get(id) }

// UserByName finds a user by its exact name.
func (s *Snapshot) UserByName(domainID, name string) (User, bool) {
	return s.users.named(domainID, name)
}

// Users lists the users.
func (s *Snapshot) Users() iter.Seq[User] { return s.users.records }

// Group finds a group by id.
func (s *Snapshot) Group(id string) (Group, bool) { return s.groups.get(id) }

// GroupByName finds a group by its exact name.
func (s *Snapshot) GroupByName(domainID, name string) (Group, bool) {
	return s.groups.named(domainID, name)
}

// Groups lists the groups.
func (s *Snapshot) Groups() iter.Seq[Group] { return s.groups.records }

// Role finds a role by id.
func (s *Snapshot) Role(id string) (Role, bool) { return s.roles.get(id) }

// RoleByName finds a role by its exact name; a global role has no domainID.
func (s *Snapshot) RoleByName(domainID, name string) (Role, bool) {
	return s.roles.named(domainID, name)
}

// AllRoles lists the roles that are defined.
func (s *Snapshot) AllRoles() iter.Seq[Role] { return s.roles.records }

// Mapping finds a mapping by id. One whose stored rules this version of keyway
// cannot compile is not found, so that it maps nobody.
func (s *Snapshot) Mapping(id string) (Mapping, bool) {
	found, _ := s.mappings.get(id)
	return found, found.compiled != nil
}

// Mappings lists the mappings.
func (s *Snapshot) Mappings() iter.Seq[Mapping] { return s.mappings.records }

// Provider finds an identity provider by id.
func (s *Snapshot) Provider(id string) (Provider, bool) { return s.providers.get(id) }

// Providers lists the identity providers.
func (s *Snapshot) Providers() iter.Seq[Provider] { return s.providers.records }

// Assignments lists the assignments as they were granted.
func (s *Snapshot) Assignments() iter.Seq[Assignment] {
	return func(yield func(Assignment) bool) {
		texts := s.symbols.all()
		s.grants.Scan(func(g grant) bool { return yield(g.assignment(texts)) })
	}
}

// Memberships lists who is in which group.
func (s *Snapshot) Memberships() iter.Seq[Membership] {
	return func(yield func(Membership) bool) {
		texts := s.symbols.all()
		s.members.Scan(func(m member) bool { return yield(m.membership(texts)) })
	}
}

// Expired lists the revocations of tokens that expired before a time, oldest first.
func (s *Snapshot) Expired(before time.Time) iter.Seq[Revocation] {
	return func(yield func(Revocation) bool) {
		s.byExpiry.Scan(func(r Revocation) bool { return r.ExpiresAt.Before(before) && yield(r) })
	}
}

// Get finds the record that like names, with its owner.
func (s *Snapshot) Get(like Record) (Entry, bool) {
	switch like := like.(type) {
	case Assignment:
		found, ok := s.grants.Get(like.grant(s.symbols.find))
		like.ExpiresAt = endFromText(s.symbols.all()[found.end])
		return Entry{like, Owner(s.symbols.all()[found.owner])}, ok
	case Membership:
		found, ok := s.members.Get(like.member(s.symbols.find))
		like.ExpiresAt = endFromText(s.symbols.all()[found.end])
		return Entry{like, Owner(s.symbols.all()[found.owner])}, ok
	case Block:
		found, ok := s.blockWith(trait{byKey, Key(like)})
		return Entry{found, Operator}, ok
	case Revocation:
		expiry, ok := s.revocations.Get(like.TokenID)
		return Entry{Revocation{like.TokenID, expiry}, Operator}, ok
	}
	table, id := s.tableOf(like)
	return table.entry(id)
}

// Entries lists every record with its owner, kind by kind.
func (s *Snapshot) Entries() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for _, table := range s.tables() {
			for entry := range table.entries() {
				if !yield(entry) {
					return
				}
			}
		}
		more, texts := true, s.symbols.all()
		emit := func(record Record, owner Owner) bool {
			more = more && yield(Entry{record, owner})
			return more
		}
		s.members.Scan(func(m member) bool { return emit(m.membership(texts), Owner(texts[m.owner])) })
		s.grants.Scan(func(g grant) bool { return emit(g.assignment(texts), Owner(texts[g.owner])) })
		s.byExpiry.Scan(func(r Revocation) bool { return emit(r, Operator) })
		s.Blocks()(func(b Block) bool { return emit(b, Operator) })
	}
}

// Len counts the records.
func (s *Snapshot) Len() int {
	count := s.members.Len() + s.grants.Len() + s.revocations.Len() + s.blockCount
	for _, table := range s.tables() {
		count += table.size()
	}
	return count
}

// Owned counts one owner's records, by going through all of them.
func (s *Snapshot) Owned(owner Owner) int {
	count := 0
	for entry := range s.Entries() {
		if entry.Owner == owner {
			count++
		}
	}
	return count
}

func (s *Snapshot) tables() []anyTable {
	return []anyTable{&s.domains, &s.projects, &s.users, &s.groups, &s.roles, &s.mappings, &s.providers}
}

// tableOf returns the table and the id of a record that is identified.
func (s *Snapshot) tableOf(record Record) (anyTable, string) {
	switch r := record.(type) {
	case Domain:
		return &s.domains, r.ID
	case Project:
		return &s.projects, r.ID
	case User:
		return &s.users, r.ID
	case Group:
		return &s.groups, r.ID
	case Role:
		return &s.roles, r.ID
	case Mapping:
		return &s.mappings, r.ID
	case Provider:
		return &s.providers, r.ID
	}
	panic("directory: no table holds a " + record.Kind())
}
