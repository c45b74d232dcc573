package importer

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/format/table"
)

// field is what a column holds. Its value is the heading that the manual gives.
type field string

const (
	id            field = "id"
	name          field = "name"
	email         field = "email"
	description   field = "description"
	enabled       field = "enabled"
	role          field = "role"
	roleDomain    field = "role_domain"
	user          field = "user"
	userDomain    field = "user_domain"
	group         field = "group"
	groupDomain   field = "group_domain"
	project       field = "project"
	projectDomain field = "project_domain"
	domain        field = "domain"
	system        field = "system"
	inherited     field = "inherited"
	expiresAt     field = "expires_at"
)

// kind is what a table lists. It has the field of each heading, by the heading's letters.
type kind struct {
	name   string
	fields map[string]field
}

var (
	users = &kind{"users", map[string]field{
		"id": id, "userid": id, "name": name, "username": name, "user": name, "login": name,
		"domain": domain, "domainid": domain, "domainname": domain, "userdomain": domain,
		"email": email, "emailaddress": email, "mail": email, "description": description, "enabled": enabled, "active": enabled,
		"project": project, "defaultproject": project, "defaultprojectid": project,
	}}
	memberships = &kind{"memberships", withReferences(map[string]field{}, user, group)}
	assignments = &kind{"assignments", withReferences(map[string]field{
		"domain": domain, "domainid": domain, "domainname": domain, "system": system, "inherited": inherited,
	}, role, user, group, project)}
)

// withReferences adds the headings of an end, and of records that are named by id or by name.
func withReferences(fields map[string]field, references ...field) map[string]field {
	for _, reference := range references {
		for _, suffix := range []string{"", "id", "name"} {
			fields[string(reference)+suffix], fields[string(reference)+"domain"+suffix] = reference, reference+"_domain"
		}
	}
	for _, heading := range []string{"expiresat", "expires", "expiry", "until"} {
		fields[heading] = expiresAt
	}
	return fields
}

func lettersOf(heading string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, heading)
}

func isHeading(text string) bool {
	// A whole row that was split at the wrong separator is none.
	letters := lettersOf(text)
	return !strings.ContainsAny(text, ",;\t|") && (users.fields[letters] != "" || assignments.fields[letters] != "")
}

const headingsHelp = "users need the heading name or id; assignments role, user or group, and project, domain or system; memberships group and user"

// sheet is a table whose columns are understood.
type sheet struct {
	table.Table
	kind    *kind
	columns map[field]int
}

// restricting matches a heading that may limit access, which it would be unsafe to ignore.
var restricting = regexp.MustCompile(`expir|until|valid|^end|ends?$|duration|status|state$|activ|abled|lock|inherit|scope|role|action|remove|delete`)

func kindOf(headings []string) *kind {
	has := func(wanted field) bool {
		return slices.ContainsFunc(headings, func(heading string) bool { return assignments.fields[lettersOf(heading)] == wanted })
	}
	switch {
	case has(role):
		return assignments
	case has(group):
		return memberships
	}
	return users
}

func newSheet(t table.Table) (s sheet, warnings []string, err error) {
	s = sheet{t, kindOf(t.Headings), map[field]int{}}
	var errs []error
	for i, heading := range t.Headings {
		letters := lettersOf(heading)
		holds, known := s.kind.fields[letters]
		earlier, repeated := s.columns[holds]
		switch hint := suggest.Hint(letters, slices.Sorted(maps.Keys(s.kind.fields))); {
		case repeated:
			errs = append(errs, fmt.Errorf("%s: %s and %s both give the %s; keep one", t.Name, t.Column(earlier), t.Column(i), holds))
		case known:
			s.columns[holds] = i
		case heading == "":
		case hint != "" || restricting.MatchString(letters) || isHeading(heading) && s.kind != assignments:
			errs = append(errs, fmt.Errorf("%s: %s is not one that a table of %s has, and is not safe to ignore; rename or remove it%s", t.Name, t.Column(i), s.kind.name, hint))
		default:
			warnings = append(warnings, fmt.Sprintf("%s: %s is ignored", t.Name, t.Column(i)))
		}
	}
	complete := map[*kind]bool{users: s.has(id, name), memberships: s.has(user), assignments: s.has(user, group) && s.has(project, domain, system)}
	if !complete[s.kind] {
		errs = append(errs, fmt.Errorf("%s: a column is missing among %q: %s", t.Name, t.Headings, headingsHelp))
	}
	return s, warnings, errors.Join(errs...)
}

// has reports whether the sheet has any of the fields.
func (s sheet) has(fields ...field) bool {
	return slices.ContainsFunc(fields, func(f field) bool {
		_, found := s.columns[f]
		return found
	})
}
