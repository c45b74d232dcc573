package mirror

import (
	"encoding/json"
	"slices"

	"github.com/keyway/keyway/internal/directory"
)

// kind is a type of record that has an id and a name, as Keystone's API spells it.
type kind string

const (
	domainKind  kind = "domain"
	projectKind kind = "project"
	userKind    kind = "user"
	groupKind   kind = "group"
	roleKind    kind = "role"
)

var kinds = []kind{domainKind, projectKind, userKind, groupKind, roleKind}

// path is where the kind is listed.
func (k kind) path() string { return string(k) + "s" }

// attributes is one record as Keystone sends it. Keystone stores any extra
// attribute unchecked, so it is not decoded into a struct, which would also
// take "ID" for "id", and would fail on a value of another type.
type attributes map[string]json.RawMessage

// UnmarshalJSON takes whatever is not an object for an empty one.
func (a *attributes) UnmarshalJSON(raw []byte) error {
	if raw[0] != '{' {
		return nil
	}
	return json.Unmarshal(raw, (*map[string]json.RawMessage)(a))
}

// attribute returns the zero value for one that is absent or of another type.
func attribute[T string | bool | *int | []string | attributes | []attributes](a attributes, name string) (value T) {
	var decoded T
	if json.Unmarshal(a[name], &decoded) != nil {
		return value
	}
	return decoded
}

func (a attributes) text(name string) string { return attribute[string](a, name) }

// disabled follows Keystone: null disables, and an LDAP user whose directory has no such attribute is enabled.
func (a attributes) disabled() bool { return a["enabled"] != nil && !attribute[bool](a, "enabled") }

// entity is a domain, project, user, group or role.
type entity struct {
	ID, Name, DomainID, Description string
	ParentID                        string // of a project
	DefaultProjectID, Email         string // of a user
	Disabled                        bool
	// byID says that it was fetched alone. Only then is federated known.
	byID, federated bool
	// kept says that it comes from the store, not from Keystone.
	kept bool
}

// entity reads the fields that a kind has, and no others.
func (k kind) entity(a attributes) entity {
	e := entity{ID: a.text("id"), Name: a.text("name"), Description: a.text("description")}
	if k != domainKind {
		e.DomainID = a.text("domain_id")
	}
	switch k {
	case domainKind:
		e.Disabled = a.disabled()
	case projectKind:
		e.Disabled, e.ParentID = a.disabled(), a.text("parent_id")
	case userKind:
		e.Disabled, e.DefaultProjectID, e.Email = a.disabled(), a.text("default_project_id"), a.text("email")
	case groupKind, roleKind:
	}
	return e
}

func (k kind) entities(list []attributes) []entity {
	all := make([]entity, len(list))
	for i, a := range list {
		all[i] = k.entity(a)
	}
	return slices.DeleteFunc(all, func(e entity) bool { return e.ID == "" })
}

// record is the entity as the directory holds it, but for what a role implies.
func (k kind) record(e entity) directory.Record {
	switch k {
	case domainKind:
		return directory.Domain{ID: e.ID, Name: e.Name, Description: e.Description, Enabled: !e.Disabled}
	case projectKind:
		if e.ParentID == e.DomainID {
			e.ParentID = ""
		}
		return directory.Project{ID: e.ID, Name: e.Name, DomainID: e.DomainID, ParentID: e.ParentID, Description: e.Description, Enabled: !e.Disabled}
	case userKind:
		return directory.User{
			ID: e.ID, Name: e.Name, DomainID: e.DomainID, Email: e.Email, DefaultProjectID: e.DefaultProjectID, Description: e.Description, Enabled: !e.Disabled,
		}
	case groupKind:
		return directory.Group{ID: e.ID, Name: e.Name, DomainID: e.DomainID, Description: e.Description}
	case roleKind:
	}
	return directory.Role{ID: e.ID, Name: e.Name, DomainID: e.DomainID, Description: e.Description}
}

// entityOf is the reverse of record. The kind is empty for a record that is no entity.
func entityOf(record directory.Record) (kind, entity) {
	switch r := record.(type) {
	case directory.Domain:
		return domainKind, entity{ID: r.ID, Name: r.Name, Description: r.Description, Disabled: !r.Enabled}
	case directory.Project:
		return projectKind, entity{ID: r.ID, Name: r.Name, DomainID: r.DomainID, ParentID: r.ParentID, Description: r.Description, Disabled: !r.Enabled}
	case directory.User:
		return userKind, entity{
			ID: r.ID, Name: r.Name, DomainID: r.DomainID, Email: r.Email, DefaultProjectID: r.DefaultProjectID, Description: r.Description, Disabled: !r.Enabled,
		}
	case directory.Group:
		return groupKind, entity{ID: r.ID, Name: r.Name, DomainID: r.DomainID, Description: r.Description}
	case directory.Role:
		return roleKind, entity{ID: r.ID, Name: r.Name, DomainID: r.DomainID, Description: r.Description}
	}
	return "", entity{}
}

// nameHolder returns the stored record that has an entity's name, and its id, which is empty if there is none.
func (k kind) nameHolder(stored *directory.Snapshot, e entity) (held directory.Record, id string) {
	switch k {
	case domainKind:
		held, _ = stored.DomainByName(e.Name)
	case projectKind:
		held, _ = stored.ProjectByName(e.DomainID, e.Name)
	case userKind:
		held, _ = stored.UserByName(e.DomainID, e.Name)
	case groupKind:
		held, _ = stored.GroupByName(e.DomainID, e.Name)
	case roleKind:
		held, _ = stored.RoleByName(e.DomainID, e.Name)
	}
	_, holder := entityOf(held)
	return held, holder.ID
}

type qualifiedName struct{ domainID, name string }

func (e entity) qualifiedName() qualifiedName { return qualifiedName{e.DomainID, e.Name} }

func byName(all map[string]entity) map[qualifiedName][]entity {
	found := make(map[qualifiedName][]entity, len(all))
	for _, e := range all {
		found[e.qualifiedName()] = append(found[e.qualifiedName()], e)
	}
	return found
}

func providerOf(a attributes) directory.Provider {
	return directory.Provider{
		ID: a.text("id"), DomainID: a.text("domain_id"), RemoteIDs: attribute[[]string](a, "remote_ids"), Protocols: map[string]string{},
		AuthorizationTTL: attribute[*int](a, "authorization_ttl"), Description: a.text("description"), Enabled: attribute[bool](a, "enabled"),
	}
}

func mappingOf(a attributes) directory.Mapping {
	return directory.Mapping{ID: a.text("id"), SchemaVersion: a.text("schema_version"), Rules: a["rules"]}
}
