package extauthz

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/keyway/keyway/internal/format/headername"
)

// IdentityHeaders is an Identity, checked once so that any number of decisions can share it.
type IdentityHeaders struct {
	// packed is the identityValues up to the method, a line each. A server keeps one
	// for each caller, and encoding costs less than fetching an encoded form from memory.
	packed string
	// layout is nil for the default one; own has a value for each of its own headers.
	layout *Layout
	own    []string
	// count and size are the number and the bytes of the headers that it sets.
	count, size int
}

// identityValues has a value for each of headername.Identity, and then the method.
type identityValues [len(headername.Identity) + 1]string

// Places in identityValues.
const (
	statusValue, rolesValue, userIDValue, userNameValue = 0, 1, 2, 3
	projectIDValue, projectNameValue, domainIDValue     = 6, 7, 10
	// sharedValues is how many a user and a service have alike.
	sharedValues                                 = 12
	adminProjectValue, systemValue, catalogValue = 24, 25, 26
	oldRolesValue, methodValue                   = 27, len(headername.Identity)
)

const confirmed = "Confirmed"

// unpack fills values, which must be empty.
func (h *IdentityHeaders) unpack(values *identityValues) {
	rest := h.packed
	for i := range oldRolesValue {
		if strings.HasPrefix(rest, "\n") { // Half of them are empty.
			rest = rest[1:]
		} else {
			values[i], rest, _ = strings.Cut(rest, "\n")
		}
	}
	copy(values[oldRolesValue:], []string{
		values[rolesValue], values[userNameValue], values[projectIDValue], values[projectNameValue], values[projectNameValue], rest,
	})
}

func (h *IdentityHeaders) hasCaller() bool { return strings.HasPrefix(h.packed, confirmed) }

// has reports whether a header has a value. auth_token sends the roles even when there are none.
func (v *identityValues) has(i int) bool {
	switch i {
	case rolesValue, oldRolesValue:
		return v[statusValue] == confirmed
	case sharedValues + rolesValue:
		return v[sharedValues+statusValue] == confirmed
	}
	return v[i] != ""
}

// lists returns the headers that an allowed request gets, and those that it loses.
func (h *IdentityHeaders) lists() (set []Header, remove []string) {
	var values identityValues
	h.unpack(&values)
	set, remove = make([]Header, 0, h.count), make([]string, 0, len(values))
	h.each(&values, func(header Header) { set = append(set, header) }, func(name string) { remove = append(remove, name) })
	return set, remove
}

// each visits every header that h guards, once: Envoy removes after it sets.
func (h *IdentityHeaders) each(values *identityValues, set func(Header), remove func(name string)) {
	for i, name := range &headername.Identity {
		switch l := h.layout; {
		case l != nil && l.replaces[i]:
		case values.has(i) && (l == nil || l.sends[i]):
			set(Header{name, values[i]})
		default:
			remove(name)
		}
	}
	for i, value := range h.own {
		if value != "" {
			set(Header{h.layout.own[i], value})
		} else {
			remove(h.layout.own[i])
		}
	}
}

// measured returns h with its count and size.
func (h *IdentityHeaders) measured() *IdentityHeaders {
	var values identityValues
	h.unpack(&values)
	h.each(&values, func(header Header) { h.count, h.size = h.count+1, h.size+len(header.Name)+len(header.Value) }, func(string) {})
	return h
}

// NewIdentityHeaders prepares the headers that auth_token gives a service. It
// refuses text that could break out of a header or be read as another role.
func NewIdentityHeaders(identity *Identity) (*IdentityHeaders, error) {
	for id := identity; id != nil; id = id.Service {
		for _, role := range id.Roles {
			if role == "" || strings.Contains(role, ",") || !isPlainText(role) {
				return nil, fmt.Errorf("the role %q cannot be written in X-Roles", role)
			}
		}
	}
	var values identityValues
	identity.fill(values[:sharedValues])
	if identity.Service != nil {
		identity.Service.fill(values[sharedValues:])
	}
	values[adminProjectValue], values[catalogValue] = "False", identity.Catalog
	if identity.AdminProject {
		values[adminProjectValue] = "True"
	}
	if identity.System {
		values[systemValue] = "all"
	}
	for i, value := range values[:oldRolesValue] {
		if !isPlainText(value) {
			return nil, fmt.Errorf("%q cannot be written in the header %s", value, headername.Identity[i])
		}
	}
	if !utf8.ValidString(identity.Method) {
		return nil, fmt.Errorf("the method %q is not UTF-8", identity.Method)
	}
	values[oldRolesValue] = identity.Method
	return (&IdentityHeaders{packed: strings.Join(values[:oldRolesValue+1], "\n")}).measured(), nil
}

func (id *Identity) fill(values []string) {
	copy(values, []string{
		confirmed, strings.Join(id.Roles, ","), id.User.ID, id.User.Name, id.UserDomain.ID, id.UserDomain.Name,
		id.Project.ID, id.Project.Name, id.ProjectDomain.ID, id.ProjectDomain.Name, id.Domain.ID, id.Domain.Name,
	})
}

// What an allowed request without an identity gets.
var (
	nobody          = (&IdentityHeaders{packed: "\n"}).measured()
	unauthenticated = (&IdentityHeaders{packed: "Invalid"}).measured()
)

// isPlainText reports whether a service reads text back from a header exactly.
// Space at an end would be trimmed, making " admin" into "admin".
func isPlainText(text string) bool {
	for i := range len(text) {
		if text[i] < ' ' || text[i] > '~' {
			return utf8.ValidString(text) && !strings.ContainsFunc(text, unicode.IsControl) && strings.TrimSpace(text) == text
		}
	}
	return strings.TrimSpace(text) == text
}
