package directory

import (
	"encoding/json"
	"time"

	"github.com/keyway/keyway/internal/format/textfile"
)

// File is one document of a directory file.
type File struct {
	// Accept records that name others which do not exist, or are in the wrong domain. `directory export` sets it where needed.
	AllowDangling bool `json:"allow_dangling,omitempty"`
	// The tenants.
	Domains []domainItem `json:"domains,omitempty"`
	// What roles are usually held on.
	Projects []projectItem `json:"projects,omitempty"`
	// People and workloads.
	Users []userItem `json:"users,omitempty"`
	// Sets of users.
	Groups []groupItem `json:"groups,omitempty"`
	// Members of groups that are declared elsewhere.
	Memberships []membershipItem `json:"memberships,omitempty"`
	// The names that policies test for.
	Roles []roleItem `json:"roles,omitempty"`
	// Who holds which role where.
	Assignments []assignmentItem `json:"assignments,omitempty"`
	// Rules that turn a certificate's attributes into a user.
	Mappings []mappingItem `json:"mappings,omitempty"`
	// Which mapping applies to which issuer.
	Providers []providerItem `json:"identity_providers,omitempty"`
	// Tokens that are refused. `directory export` writes them.
	Revocations []revocationItem `json:"revoked_tokens,omitempty"`
	// Callers that are refused. `directory export` writes them, and only `block remove` lifts one.
	Blocks []blockItem `json:"blocks,omitempty"`
}

type origin struct {
	At textfile.Position `json:"-"`
	// The owner to create the record under. Default: whoever applies the file.
	Owner Owner `json:"owner,omitempty"`
}

type naming struct {
	// What other records refer to. Default: the name.
	ID string `json:"id"`
	// What mappings, headers and policies see. Default: the id.
	Name string `json:"name"`
	// Free text.
	Description string `json:"description,omitempty"`
}

type enabling struct {
	// Set to false to refuse everything that depends on the record. Default: `true`.
	Enabled *bool `json:"enabled,omitempty" bind:"filled"`
}

type expiring struct {
	// When it stops counting, in RFC 3339 form. Default: never.
	ExpiresAt string `json:"expires_at,omitempty" bind:"filled"`
}

type domainItem struct {
	naming
	enabling
	origin
}

type projectItem struct {
	naming
	// The project's domain.
	DomainID string `json:"domain_id"`
	// The project above this one, in the same domain.
	ParentID string `json:"parent_id,omitempty"`
	enabling
	origin
}

type userItem struct {
	naming
	// The user's domain.
	DomainID string `json:"domain_id"`
	// An address that a mapping can be made to match.
	Email string `json:"email,omitempty"`
	// The scope of the user's tokens, and of services with `default_scope: user_project`.
	DefaultProjectID string `json:"default_project_id,omitempty"`
	enabling
	origin
}

type groupItem struct {
	naming
	// The group's domain.
	DomainID string `json:"domain_id"`
	// The ids of the users in the group, from any domain.
	Members []string `json:"members,omitempty"`
	origin
}

type membershipItem struct {
	// The group's id.
	Group string `json:"group"`
	// The user's id.
	User string `json:"user"`
	expiring
	origin
}

type roleItem struct {
	naming
	// Makes the role specific to a domain: policies then see only the global roles that it implies.
	DomainID string `json:"domain_id,omitempty"`
	// The ids of the roles that come with this one.
	Implies []string `json:"implies,omitempty"`
	origin
}

type assignmentItem struct {
	// The role's id.
	Role string `json:"role"`
	// The id of the user who holds it.
	User string `json:"user,omitempty"`
	// The id of the group that holds it.
	Group string `json:"group,omitempty"`
	// The id of the project that it is held on.
	Project string `json:"project,omitempty"`
	// The id of the domain that it is held on.
	Domain string `json:"domain,omitempty"`
	// `all`, for a role on the system.
	System string `json:"system,omitempty"`
	// Hold the role on every project below the project or domain, and not on that itself.
	Inherited bool `json:"inherited,omitempty"`
	expiring
	origin
}

type mappingItem struct {
	// What identity providers refer to.
	ID string `json:"id"`
	// The version of Keystone's rule language. Default: `1.0`.
	SchemaVersion string `json:"schema_version,omitempty"`
	// The rules, as in Keystone.
	Rules json.RawMessage `json:"rules"`
	origin
}

type providerItem struct {
	// The provider's id. Default: the hex SHA-256 of the issuer.
	ID string `json:"id"`
	// The issuer's DN, a SPIFFE trust domain such as `spiffe://cluster.local`, or a token issuer's URL.
	Issuer string `json:"issuer,omitempty"`
	// The field of a certificate that is the user, in place of a mapping: `CN`, `UID`, `emailAddress`, `serialNumber`, `san_email`, `san_dns`, `san_uri`, `san_upn`, `spiffe_id` or an attribute. It is the user's id, or with `domain_id` the user's name there.
	UserFrom string `json:"user_from,omitempty"`
	// The id of the mapping for each protocol, such as `x509`.
	Protocols map[string]string `json:"protocols,omitempty"`
	// The ids of the only domains that the provider may speak for. Default: all.
	Domains []string `json:"domains,omitempty" bind:"filled"`
	// The domain of the users that `user_from` names, and of ephemeral users whose mapping names none.
	DomainID string `json:"domain_id,omitempty"`
	// Kept for the federation API.
	RemoteIDs []string `json:"remote_ids,omitempty"`
	// Kept for the federation API.
	AuthorizationTTL *int `json:"authorization_ttl,omitempty"`
	// Free text.
	Description string `json:"description,omitempty"`
	enabling
	origin
}

type blockItem struct {
	// The id of the user who is refused.
	User string `json:"user,omitempty"`
	// The SPIFFE ID that is refused.
	SPIFFEID string `json:"spiffe_id,omitempty"`
	// The SHA-256 or SHA-1 of the certificate that is refused.
	Fingerprint string `json:"fingerprint,omitempty"`
	// The DN of that certificate's issuer.
	Issuer string `json:"issuer,omitempty"`
	// Its serial number, in hex.
	Serial string `json:"serial,omitempty"`
	// Its subject, which is refused where the proxy forwards not even a hash.
	Subject string `json:"subject,omitempty"`
	// Free text.
	Reason string `json:"reason,omitempty"`
	expiring
	origin
}

type revocationItem struct {
	// The token's id.
	ID string `json:"id"`
	// When the token expires, in RFC 3339 form.
	ExpiresAt time.Time `json:"expires_at"`
	origin
}
