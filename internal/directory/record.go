// Package directory holds who exists and which roles they have: Keystone's
// model of domains, projects, users, groups and roles, with the identity
// providers and mappings that lead to a user. It does no I/O but reading
// directory files; package store keeps it.
package directory

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/keyway/keyway/mapping"
)

// Record is one of the types below. Where a record only names another, as in
// [Snapshot.Get] and [Edit].Delete, just its identifying fields are read.
//
// The `json` tags are the stored format, and must not change. Slices and maps
// in a record that came from a Snapshot are shared: copy before changing them.
type Record interface {
	// Kind is the record's type in words, such as "identity provider".
	Kind() string
	// String names the record in a message.
	String() string
	// Check reports what is wrong with the record by itself.
	Check() error
	// references lists the records that this one names.
	references() []Record
}

// Domain is a tenant: the namespace of projects, users and groups.
type Domain struct {
	ID          string `json:"id"`
	Name        string `json:"name"`
	Description string `json:"description,omitempty"`
	Enabled     bool   `json:"enabled"`
}

// Project is what roles are usually held on. A top-level one has no ParentID.
type Project struct {
	ID          string `json:"id"`
	Name        string `json:"name"`
	DomainID    string `json:"domain_id"`
	ParentID    string `json:"parent_id,omitempty"`
	Description string `json:"description,omitempty"`
	Enabled     bool   `json:"enabled"`
}

// User is a person or a workload.
type User struct {
	ID               string `json:"id"`
	Name             string `json:"name"`
	DomainID         string `json:"domain_id"`
	Email            string `json:"email,omitempty"`
	DefaultProjectID string `json:"default_project_id,omitempty"`
	Description      string `json:"description,omitempty"`
	Enabled          bool   `json:"enabled"`
}

// Group is a set of users, each of whom is in it by a Membership.
type Group struct {
	ID          string `json:"id"`
	Name        string `json:"name"`
	DomainID    string `json:"domain_id"`
	Description string `json:"description,omitempty"`
}

// Membership puts a user in a group.
type Membership struct {
	GroupID, UserID string
	// ExpiresAt is when it stops counting, or zero. It does not identify the record.
	ExpiresAt time.Time
}

// Role is a name that policies test for. One with a DomainID is never shown to
// a policy; it stands for the global roles that it implies.
type Role struct {
	ID          string   `json:"id"`
	Name        string   `json:"name"`
	DomainID    string   `json:"domain_id,omitempty"`
	Implies     []string `json:"implies,omitempty"`
	Description string   `json:"description,omitempty"`
}

// Scope is where roles are held. Exactly one field is set.
type Scope struct {
	ProjectID, DomainID string
	System              bool
}

// Assignment grants a role to either a user or a group.
type Assignment struct {
	RoleID          string
	UserID, GroupID string
	Scope
	// Inherited grants the role on every project below the scope, and not on the scope itself.
	Inherited bool
	// ExpiresAt is when it stops counting, or zero. It does not identify the record.
	ExpiresAt time.Time
}

// Mapping is a set of Keystone mapping rules.
type Mapping struct {
	ID            string          `json:"id"`
	SchemaVersion string          `json:"schema_version,omitempty"`
	Rules         json.RawMessage `json:"rules"`

	compiled *mapping.Mapping
}

// Compiled returns the rules of a mapping that [Snapshot.Mapping] returned,
// ready to evaluate. Later snapshots give the same pointer until the mapping
// changes or the directory is reloaded.
func (m Mapping) Compiled() *mapping.Mapping { return m.compiled }

func (m Mapping) compile() (*mapping.Mapping, error) {
	text, err := json.Marshal(m)
	if err != nil {
		return nil, err
	}
	return mapping.Parse(text)
}

// Provider is an identity provider: an issuer whose subjects are mapped to users.
type Provider struct {
	ID string `json:"id"`
	// Issuer is what the id was derived from, if it was.
	Issuer string `json:"issuer,omitempty"`
	// Protocols gives the id of the mapping for each protocol.
	Protocols map[string]string `json:"protocols,omitempty"`
	// Domains, unless empty, are the ids of the only domains that the provider may speak for.
	Domains []string `json:"domains,omitempty"`
	// DomainID is the domain of ephemeral users whose mapping names none.
	DomainID         string   `json:"domain_id,omitempty"`
	RemoteIDs        []string `json:"remote_ids,omitempty"`
	AuthorizationTTL *int     `json:"authorization_ttl,omitempty"`
	Description      string   `json:"description,omitempty"`
	Enabled          bool     `json:"enabled"`
}

// Revocation refuses a token. It can be forgotten once the token has expired.
type Revocation struct {
	TokenID   string    `json:"id"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Kind implements Record.
func (Domain) Kind() string { return "domain" }

// Kind implements Record.
func (Project) Kind() string { return "project" }

// Kind implements Record.
func (User) Kind() string { return "user" }

// Kind implements Record.
func (Group) Kind() string { return "group" }

// Kind implements Record.
func (Membership) Kind() string { return "membership" }

// Kind implements Record.
func (Role) Kind() string { return "role" }

// Kind implements Record.
func (Assignment) Kind() string { return "assignment" }

// Kind implements Record.
func (Mapping) Kind() string { return "mapping" }

// Kind implements Record.
func (Provider) Kind() string { return "identity provider" }

// Kind implements Record.
func (Revocation) Kind() string { return "revoked token" }

// identified is a record with an id of its own.
type identified interface {
	Record
	identity() identity
}

// identity is how a record is looked up. A name is unique within its namespace.
// Records without names have their id for one.
type identity struct{ id, namespace, name string }

func (d Domain) identity() identity   { return identity{d.ID, "", d.Name} }
func (p Project) identity() identity  { return identity{p.ID, p.DomainID, p.Name} }
func (u User) identity() identity     { return identity{u.ID, u.DomainID, u.Name} }
func (g Group) identity() identity    { return identity{g.ID, g.DomainID, g.Name} }
func (r Role) identity() identity     { return identity{r.ID, r.DomainID, r.Name} }
func (m Mapping) identity() identity  { return identity{m.ID, "", m.ID} }
func (p Provider) identity() identity { return identity{p.ID, "", p.ID} }

func describe(r identified) string { return fmt.Sprintf("%s %q", r.Kind(), r.identity().id) }

func (d Domain) String() string     { return describe(d) }
func (p Project) String() string    { return describe(p) }
func (u User) String() string       { return describe(u) }
func (g Group) String() string      { return describe(g) }
func (r Role) String() string       { return describe(r) }
func (m Mapping) String() string    { return describe(m) }
func (p Provider) String() string   { return describe(p) }
func (r Revocation) String() string { return fmt.Sprintf("revoked token %q", r.TokenID) }

func (m Membership) String() string {
	return fmt.Sprintf("membership of user %q in group %q%s", m.UserID, m.GroupID, until(m.ExpiresAt))
}

func (a Assignment) String() string {
	where := "on"
	if a.Inherited {
		where = "below"
	}
	return fmt.Sprintf("assignment of role %q to %s %s %s%s", a.RoleID, a.actor(), where, a.Scope, until(a.ExpiresAt))
}

func (s Scope) String() string {
	if s.System {
		return "the system"
	}
	return s.record().String()
}

func (a Assignment) actor() identified {
	if a.GroupID != "" {
		return Group{ID: a.GroupID}
	}
	return User{ID: a.UserID}
}

// record names the project or domain of a scope that is not the system.
func (s Scope) record() identified {
	if s.DomainID != "" {
		return Domain{ID: s.DomainID}
	}
	return Project{ID: s.ProjectID}
}
