package extauthz

import "time"

// Ref names a user, project or domain. The zero value names none.
type Ref struct {
	ID   string `json:"id"`
	Name string `json:"name"`
}

// Identity is an authenticated caller in one scope: a project, a domain, the
// system, or none. Do not change one that a Decision refers to.
type Identity struct {
	User       Ref
	UserDomain Ref

	Project       Ref
	ProjectDomain Ref
	Domain        Ref
	System        bool

	// Roles are the names of the roles held in the scope.
	Roles []string
	// RolesUntil is when the first assignment or membership that Roles or Groups rest
	// on ends, or zero if none does. Nothing that repeats them may outlive it.
	RolesUntil time.Time
	// Groups are the names of the user's groups, sorted. It is nil where they are
	// not known, as for a user whom only a token describes.
	Groups []string
	// Email is the user's address, or "".
	Email string
	// AdminProject is the value of X-Is-Admin-Project.
	AdminProject bool
	// Catalog is the value of X-Service-Catalog, or "" for none.
	Catalog string
	// Method says how the caller authenticated, such as "certificate".
	Method string
	// Service is the service that sent the request on the user's behalf, if any.
	Service *Identity
}
