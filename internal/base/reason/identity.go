package reason

import "net/http"

// Refusals while finding the user and the scope.
var (
	NoCredentials = define("no_credentials", http.StatusUnauthorized,
		"The request has no credential of a kind that the service accepts.",
		"Send a client certificate or a token. If one was sent, set `forward_client_cert_details` in Envoy so that it reaches keyway.")
	UntrustedMetadata = define("untrusted_metadata", http.StatusUnauthorized,
		"The identity in Envoy's metadata has no issuer in the source's `trusted_issuers`, or lacks the certificate binding that it or the route demands.",
		"Correct `issuer_attribute` or `trusted_issuers`, or send the certificate that the token is bound to.")
	UnknownProvider = define("unknown_provider", http.StatusUnauthorized,
		"The directory has no identity provider for the issuer, or none with a mapping for the protocol.",
		"Add the issuer to `identity_providers`, with a mapping under `protocols`.")
	ProviderDisabled = define("provider_disabled", http.StatusUnauthorized,
		"The issuer's identity provider is disabled.", "Enable it.")
	NoMappingMatch = define("no_mapping_match", http.StatusUnauthorized,
		"No rule of the mapping matches the caller's attributes.",
		"Compare `keyway cert show` with the rules' `remote` entries.")
	MappingFailed = define("mapping_failed", http.StatusUnauthorized,
		"A mapping rule matched but does not name one user.",
		"Make the rule give a user id, or a name and a domain, from attributes that hold one value each.")
	UnknownUser = define("unknown_user", http.StatusUnauthorized,
		"The mapped user is not in the directory.", "Add the user, or correct the mapping.")
	UserDisabled = define("user_disabled", http.StatusUnauthorized,
		"The user, or the user's domain, is disabled.", "Enable it.")
	NoGroups = define("no_groups", http.StatusUnauthorized,
		"The mapping gives an ephemeral user, and none of its groups is in the directory.",
		"Add a group that the mapping names, or give the user `type: local`.")
	OutsideProviderDomains = define("outside_provider_domains", http.StatusUnauthorized,
		"The user, a group or the scope is in a domain that the identity provider's `domains` do not list.",
		"Add the domain to the provider's `domains`, if that issuer may speak for it.")
	AmbiguousScope = define("ambiguous_scope", http.StatusBadRequest,
		"The scope headers ask for two kinds of scope, or for a project name without its domain.",
		"Send the headers of one scope.")
	UnknownScope = define("unknown_scope", http.StatusUnauthorized,
		"The project or domain asked for is not in the directory, or is disabled.",
		"Correct the scope, or add or enable the project or domain.")
	NoRoles = define("no_roles", http.StatusUnauthorized,
		"The user holds no role in the scope asked for.", "Grant one with `keyway directory grant`.")
)
