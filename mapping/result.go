package mapping

import "encoding/json"

// Result is what the matching rules say about a caller. It only names things:
// whether they exist is for a directory to say. As JSON it has Keystone's shape.
type Result struct {
	User User `json:"user"`
	// GroupIDs and GroupNames hold no repeats, and follow the order of the rules.
	GroupIDs   []string  `json:"group_ids"`
	GroupNames []Group   `json:"group_names"`
	Projects   []Project `json:"projects"`
}

// UserType says whether a mapped user is one of the directory's.
type UserType string

// The types of user.
const (
	// Ephemeral users exist only through their groups. This is the default.
	Ephemeral UserType = "ephemeral"
	// Local users must exist in the directory, which also decides their groups.
	Local UserType = "local"
)

// User is the mapped user. A field that no rule set is empty; a matching rule
// need not set any.
type User struct {
	ID, Name, Email string
	Type            UserType
	Domain          Domain
	blank           blanks
}

// Domain names a domain by id, by name or by both.
type Domain struct {
	ID, Name string
	blank    blanks
}

// Group names a group within a domain.
type Group struct {
	Name   string `json:"name"`
	Domain Domain `json:"domain"`
}

// Project is a project on which the rules want the user to hold roles.
type Project struct {
	Name   string `json:"name"`
	Roles  []Role `json:"roles"`
	Domain Domain `json:"domain,omitzero"`
}

// Role names a role.
type Role struct {
	Name string `json:"name"`
}

// blanks marks the fields that a rule did set, but to nothing. Keystone prints
// those and leaves out the ones that no rule set.
type blanks uint8

const (
	blankID blanks = 1 << iota
	blankName
	blankEmail
	blankDomain
)

func (b blanks) printed(field blanks, value string) *string {
	if value == "" && b&field == 0 {
		return nil
	}
	return &value
}

// MarshalJSON implements [json.Marshaler].
func (u User) MarshalJSON() ([]byte, error) {
	return json.Marshal(struct {
		ID     *string  `json:"id,omitempty"`
		Name   *string  `json:"name,omitempty"`
		Email  *string  `json:"email,omitempty"`
		Type   UserType `json:"type"`
		Domain Domain   `json:"domain,omitzero"`
	}{u.blank.printed(blankID, u.ID), u.blank.printed(blankName, u.Name), u.blank.printed(blankEmail, u.Email), u.Type, u.Domain})
}

// MarshalJSON implements [json.Marshaler].
func (d Domain) MarshalJSON() ([]byte, error) {
	return json.Marshal(struct {
		ID   *string `json:"id,omitempty"`
		Name *string `json:"name,omitempty"`
	}{d.blank.printed(blankID, d.ID), d.blank.printed(blankName, d.Name)})
}
