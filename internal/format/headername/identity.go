package headername

import "slices"

// Identity lists the headers from which a backend learns its caller, in the order in which
// extauthz keeps their values. It ends with older names for values that come earlier.
var Identity = [...]string{
	"x-identity-status", "x-roles", "x-user-id", "x-user-name", "x-user-domain-id", "x-user-domain-name",
	"x-project-id", "x-project-name", "x-project-domain-id", "x-project-domain-name", "x-domain-id", "x-domain-name",

	"x-service-identity-status", "x-service-roles", "x-service-user-id", "x-service-user-name",
	"x-service-user-domain-id", "x-service-user-domain-name", "x-service-project-id", "x-service-project-name",
	"x-service-project-domain-id", "x-service-project-domain-name", "x-service-domain-id", "x-service-domain-name",

	"x-is-admin-project", "openstack-system-scope", "x-service-catalog",
	"x-role", "x-user", "x-tenant-id", "x-tenant-name", "x-tenant",
}

// IsIdentity reports whether a backend could take name for one of [Identity].
func IsIdentity(name string) bool {
	return slices.ContainsFunc(Identity[:], func(known string) bool { return Same(name, known) })
}
