package directory

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxText bounds an id or a name, in bytes. Keystone allows 255 characters.
const maxText = 1024

// checkText refuses text that could not be written in a header as it is.
func checkText(field, text string) error {
	switch {
	case text == "":
		return fmt.Errorf("%s is missing", field)
	case len(text) > maxText:
		return fmt.Errorf("%s is longer than the limit of %d bytes", field, maxText)
	case isVisibleASCII(text):
	case !utf8.ValidString(text):
		return fmt.Errorf("%s %q is not valid UTF-8", field, text)
	case strings.ContainsFunc(text, unicode.IsControl):
		return fmt.Errorf("%s %q has a control character, which no header can carry; remove it", field, text)
	case strings.TrimSpace(text) != text:
		return fmt.Errorf("%s %q starts or ends with a space, which a header would lose; remove it", field, text)
	}
	return nil
}

func isVisibleASCII(text string) bool {
	for i := range len(text) {
		if text[i] <= ' ' || text[i] > '~' {
			return false
		}
	}
	return true
}

func checkOptional(field string, texts ...string) error {
	for _, text := range texts {
		if text == "" {
			continue
		}
		if err := checkText(field, text); err != nil {
			return err
		}
	}
	return nil
}

func checkNamed(id, name string) error { return cmp.Or(checkText("id", id), checkText("name", name)) }

// Check implements Record.
func (d Domain) Check() error { return checkNamed(d.ID, d.Name) }

// Check implements Record.
func (p Project) Check() error {
	return cmp.Or(checkNamed(p.ID, p.Name), checkText("domain_id", p.DomainID), checkOptional("parent_id", p.ParentID))
}

// Check implements Record.
func (u User) Check() error {
	return cmp.Or(checkNamed(u.ID, u.Name), checkText("domain_id", u.DomainID), checkOptional("default_project_id", u.DefaultProjectID))
}

// Check implements Record.
func (g Group) Check() error {
	return cmp.Or(checkNamed(g.ID, g.Name), checkText("domain_id", g.DomainID))
}

// Check implements Record.
func (m Membership) Check() error {
	return cmp.Or(checkText("group", m.GroupID), checkText("user", m.UserID), checkEnd(m.ExpiresAt))
}

// Check implements Record.
func (r Role) Check() error {
	if strings.Contains(r.Name, ",") {
		return fmt.Errorf("name %q has a comma, so X-Roles would show it as two roles; rename it", r.Name)
	}
	return cmp.Or(checkNamed(r.ID, r.Name), checkOptional("domain_id", r.DomainID), checkOptional("implies", r.Implies...))
}

func (s Scope) single() bool {
	if s.System {
		return s.ProjectID == "" && s.DomainID == ""
	}
	return (s.ProjectID == "") != (s.DomainID == "")
}

// Check reports a scope that is not exactly one of its three kinds.
func (s Scope) Check() error {
	if !s.single() {
		return errors.New("give exactly one of project, domain and system")
	}
	return cmp.Or(checkOptional("project", s.ProjectID), checkOptional("domain", s.DomainID))
}

// Check implements Record.
func (a Assignment) Check() error {
	switch {
	case (a.UserID == "") == (a.GroupID == ""):
		return errors.New("give exactly one of user and group")
	case a.System && a.Inherited:
		return errors.New("nothing inherits from the system; remove inherited, or grant on a domain")
	}
	return cmp.Or(checkText("role", a.RoleID), checkOptional("user", a.UserID), checkOptional("group", a.GroupID), a.Scope.Check(), checkEnd(a.ExpiresAt))
}

// Check implements Record.
func (m Mapping) Check() error {
	if len(m.Rules) == 0 {
		return errors.New("rules is missing")
	}
	_, err := m.compile()
	return cmp.Or(checkText("id", m.ID), err)
}

// Check implements Record.
func (p Provider) Check() error {
	err := cmp.Or(checkText("id", p.ID), checkOptional("domain_id", p.DomainID))
	for _, domain := range p.Domains {
		err = cmp.Or(err, checkText("a domain", domain))
	}
	for protocol, mappingID := range p.Protocols {
		err = cmp.Or(err, checkText("a protocol", protocol), checkText("the mapping of protocol "+protocol, mappingID))
	}
	return err
}

// Check implements Record.
func (r Revocation) Check() error {
	if year := r.ExpiresAt.UTC().Year(); r.ExpiresAt.IsZero() || year < 0 || year > 9999 {
		return errors.New("expires_at is missing or out of range")
	}
	return checkText("id", r.TokenID)
}

// given drops the references whose id is empty, as optional ones may be.
func given(references ...identified) []Record {
	kept := make([]Record, 0, len(references))
	for _, reference := range references {
		if reference.identity().id != "" {
			kept = append(kept, reference)
		}
	}
	return kept
}

func (Domain) references() []Record     { return nil }
func (Mapping) references() []Record    { return nil }
func (Revocation) references() []Record { return nil }
func (g Group) references() []Record    { return given(Domain{ID: g.DomainID}) }

func (p Project) references() []Record {
	return given(Domain{ID: p.DomainID}, Project{ID: p.ParentID})
}

func (u User) references() []Record {
	return given(Domain{ID: u.DomainID}, Project{ID: u.DefaultProjectID})
}

func (m Membership) references() []Record { return given(Group{ID: m.GroupID}, User{ID: m.UserID}) }

func (a Assignment) references() []Record { return given(Role{ID: a.RoleID}, a.actor(), a.record()) }

func (r Role) references() []Record {
	references := []identified{Domain{ID: r.DomainID}}
	for _, id := range r.Implies {
		references = append(references, Role{ID: id})
	}
	return given(references...)
}

func (p Provider) references() []Record {
	references := []identified{Domain{ID: p.DomainID}}
	for _, id := range p.Domains {
		references = append(references, Domain{ID: id})
	}
	for _, id := range slices.Sorted(maps.Values(p.Protocols)) {
		references = append(references, Mapping{ID: id})
	}
	return given(references...)
}
