package reason

import "net/http"

// Why a request was let through.
var (
	Allowed = define("allowed", http.StatusOK,
		"The route's policy allowed the caller.", "")
	Public = define("public", http.StatusOK,
		"The route is public.", "")
	Authenticated = define("authenticated", http.StatusOK,
		"The caller is authenticated, which is all that `authenticate_only` on the route or the service asks.", "")
	Deferred = define("deferred", http.StatusOK,
		"The policy's answer is unknown and the service has `on_unknown: defer`, so its own enforcer decides.", "")
)

// Refusals of the check as a whole, and by policy.
var (
	NotHTTP = define("not_http", http.StatusBadRequest,
		"The check describes a connection, not an HTTP request.",
		"Use Envoy's HTTP ext_authz filter, not the network filter. In Istio, limit the policy to HTTP ports.")
	MalformedCheck = define("malformed_check", http.StatusBadRequest,
		"The check is not a CheckRequest, or is past a limit on its size or number of headers.",
		"Send fewer or smaller headers, or lower Envoy's `max_request_bytes`.")
	NoService = define("no_service", http.StatusForbidden,
		"No service matches the request's host, destination or context extension.",
		"Add the host to a service's `hosts`, or correct `destinations` or the `service` context extension.")
	PolicyDenied = define("policy_denied", http.StatusForbidden,
		"The route's rule or Rego decision said no.",
		"Run `keyway explain` to see which check decided, then grant the role or change the rule.")
	PolicyUnknown = define("policy_unknown", http.StatusForbidden,
		"The rule depends on a target key that the route does not supply, or on a check that a proxy cannot decide.",
		"Supply the key in the route's `target`, or set `on_unknown: defer` if the service enforces the same policy itself.")
	UnsafeIdentity = define("unsafe_identity", http.StatusUnauthorized,
		"A name, id or role cannot be written in a header: it has a control character, invalid UTF-8 or space at an end, or a role has a comma.",
		"Rename it, or reissue the certificate that it came from.")
	Overloaded = define("overloaded", http.StatusServiceUnavailable,
		"More checks are in progress than `limits.max_concurrent_checks`, they come faster than the CPUs decide them, or too many evaluations of a Rego decision are still running.",
		"Add servers, and see whether a token issuer or a Rego policy is slow.")
	InternalError = define("internal_error", http.StatusServiceUnavailable,
		"keyway failed while deciding.",
		"The server's log has the error. Please report it.")
)
