package mirror

import (
	"encoding/json"

	"github.com/keyway/keyway/internal/directory"
)

// entity is a domain, project, user, group or role as Keystone sends it.
type entity struct {
	ID               string    `json:"id"`
	Name             string    `json:"name"`
	DomainID         string    `json:"domain_id"`
	ParentID         string    `json:"parent_id"`
	DefaultProjectID string    `json:"default_project_id"`
	Email            extraText `json:"email"`
	Description      extraText `json:"description"`
	Disabled         disabled  `json:"enabled"`
	// Federated lists a user's identities at providers. Only a user fetched by id has it.
	Federated []struct{} `json:"federated"`
}

// disabled is read from the attribute enabled. As in Keystone, null disables,
// and an LDAP user whose directory has no such attribute is enabled.
type disabled bool

func (d *disabled) UnmarshalJSON(raw []byte) error {
	var enabled bool
	err := json.Unmarshal(raw, &enabled)
	*d = disabled(!enabled)
	return err
}

func (e entity) isEnabled() bool { return !bool(e.Disabled) }

func (e entity) isFederated() bool { return len(e.Federated) > 0 }

type qualifiedName struct{ domainID, name string }

func (e entity) qualifiedName() qualifiedName { return qualifiedName{e.DomainID, e.Name} }

func byName(all map[string]entity) map[qualifiedName][]entity {
	found := make(map[qualifiedName][]entity, len(all))
	for _, e := range all {
		found[e.qualifiedName()] = append(found[e.qualifiedName()], e)
	}
	return found
}

// extraText is an attribute that Keystone stores unchecked. Whatever is not text counts as none.
type extraText string

func (t *extraText) UnmarshalJSON(raw []byte) error {
	if raw[0] != '"' {
		return nil
	}
	return json.Unmarshal(raw, (*string)(t))
}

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

type inference struct {
	Prior   reference   `json:"prior_role"`
	Implies []reference `json:"implies"`
}

type protocol struct {
	ID        string `json:"id"`
	MappingID string `json:"mapping_id"`
}

// contents is all that one run read from Keystone.
type contents struct {
	domains, projects, users, groups, roles map[string]entity
	memberships                             []directory.Membership
	assignments                             []assignment
	inferences                              []inference
	mappings                                []directory.Mapping
	providers                               []directory.Provider
	warnings                                []string
}
