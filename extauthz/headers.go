package extauthz

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"google.golang.org/grpc/mem"
)

// IdentityHeaders is an Identity, checked and encoded once so that any number
// of decisions can share it.
type IdentityHeaders struct {
	// Fragments of a CheckResponse; protobuf merges fragments that follow one another.
	allowWire, metadataWire mem.Buffer
	// count is how many headers allowWire sets.
	count int
	// layout is nil for the default one.
	layout *Layout

	// The lists are as large again, and a gRPC server never reads them.
	decoded sync.Once
	set     []Header
	remove  []string
}

// lists returns the headers that an allowed request gets, and those that it loses.
func (h *IdentityHeaders) lists() (set []Header, remove []string) {
	h.decoded.Do(func() { h.set, h.remove = decodeAllow(string(h.allowWire.ReadOnlyData())) })
	return h.set, h.remove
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
	var values [len(identityHeaderNames)]string
	identity.fill(values[:sharedHeaders])
	if identity.Service != nil {
		identity.Service.fill(values[sharedHeaders:])
	}
	adminProject, systemScope := "False", ""
	if identity.AdminProject {
		adminProject = "True"
	}
	if identity.System {
		systemScope = "all"
	}
	copy(values[2*sharedHeaders:], []string{
		values[rolesHeader], adminProject, systemScope, identity.Catalog,
		identity.User.Name, identity.Project.ID, identity.Project.Name, identity.Project.Name,
	})

	set, remove := make([]Header, 0, len(values)), make([]string, 0, len(values))
	for i, name := range identityHeaderNames {
		// auth_token sends the roles even when there are none.
		listsRoles := i == rolesHeader || i == 2*sharedHeaders || i == sharedHeaders+rolesHeader && identity.Service != nil
		switch {
		case values[i] == "" && !listsRoles:
			remove = append(remove, name)
		case isPlainText(values[i]):
			set = append(set, Header{name, values[i]})
		default:
			return nil, fmt.Errorf("%q cannot be written in the header %s", values[i], name)
		}
	}
	if !utf8.ValidString(identity.Method) {
		return nil, fmt.Errorf("the method %q is not UTF-8", identity.Method)
	}
	headers := &IdentityHeaders{allowWire: mem.SliceBuffer(encodeAllow(set, remove)), count: len(set)}
	headers.metadataWire = mem.SliceBuffer(encodeMetadata(
		Header{"user_id", identity.User.ID}, Header{"user_name", identity.User.Name},
		Header{"project_id", identity.Project.ID}, Header{"domain_id", identity.Domain.ID}, Header{"system_scope", systemScope},
		Header{"roles", values[rolesHeader]}, Header{"method", identity.Method},
	))
	return headers, nil
}

const (
	// sharedHeaders is how many headers a user and a service have alike.
	sharedHeaders = 12
	rolesHeader   = 1
)

// identityHeaderNames is in the order in which NewIdentityHeaders fills the values.
var identityHeaderNames = [...]string{
	"x-identity-status", "x-roles", "x-user-id", "x-user-name", "x-user-domain-id", "x-user-domain-name",
	"x-project-id", "x-project-name", "x-project-domain-id", "x-project-domain-name", "x-domain-id", "x-domain-name",

	"x-service-identity-status", "x-service-roles", "x-service-user-id", "x-service-user-name",
	"x-service-user-domain-id", "x-service-user-domain-name", "x-service-project-id", "x-service-project-name",
	"x-service-project-domain-id", "x-service-project-domain-name", "x-service-domain-id", "x-service-domain-name",

	"x-role", "x-is-admin-project", "openstack-system-scope", "x-service-catalog",
	"x-user", "x-tenant-id", "x-tenant-name", "x-tenant",
}

func (id *Identity) fill(values []string) {
	copy(values, []string{
		"Confirmed", strings.Join(id.Roles, ","), id.User.ID, id.User.Name, id.UserDomain.ID, id.UserDomain.Name,
		id.Project.ID, id.Project.Name, id.ProjectDomain.ID, id.ProjectDomain.Name, id.Domain.ID, id.Domain.Name,
	})
}

// What an allowed request without an identity gets.
var (
	nobody          = withoutIdentity(nil, identityHeaderNames[:])
	unauthenticated = withoutIdentity([]Header{{identityHeaderNames[0], "Invalid"}}, identityHeaderNames[1:])
)

func withoutIdentity(set []Header, remove []string) *IdentityHeaders {
	return &IdentityHeaders{allowWire: mem.SliceBuffer(encodeAllow(set, remove)), metadataWire: mem.SliceBuffer(nil), count: len(set)}
}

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

// sameHeader reports whether a backend could take one name for the other: WSGI,
// CGI and PHP fold case, and turn punctuation into one character.
func sameHeader(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if foldHeaderByte(a[i]) != foldHeaderByte(b[i]) {
			return false
		}
	}
	return true
}

func foldHeaderByte(c byte) byte {
	switch {
	case c >= 'A' && c <= 'Z':
		return c - 'A' + 'a'
	case c >= 'a' && c <= 'z', c >= '0' && c <= '9':
		return c
	}
	return '-'
}

func isIdentityHeader(name string) bool {
	return slices.ContainsFunc(identityHeaderNames[:], func(known string) bool { return sameHeader(name, known) })
}

// guards reports whether the backend believes a header, so that only h may set it.
func (h *IdentityHeaders) guards(name string) bool {
	return isIdentityHeader(name) || h.layout.owns(name)
}

// otherSpellings lists the request's headers that h guards, but spells otherwise.
func (h *IdentityHeaders) otherSpellings(request *Request) []string {
	var found []string
	for i := range request.Headers {
		name := request.Headers[i].Name
		if name != "" && (name[0] == 'x' || name[0] == 'o') && !hasUsualSpelling(name) && isIdentityHeader(name) || h.layout.isOtherSpelling(name) {
			found = append(found, name)
		}
	}
	return found
}

func hasUsualSpelling(name string) bool {
	for i := range len(name) {
		if c := name[i]; (c < 'a' || c > 'z') && (c < '0' || c > '9') && c != '-' {
			return false
		}
	}
	return true
}
