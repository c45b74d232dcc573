package reason

import "net/http"

// Refusals while finding the route and reading the request for it.
var (
	AmbiguousHost = define("ambiguous_host", http.StatusBadRequest,
		"The proxy could route the host differently: it is not a name or address with a valid port, or it selects a service only once its trailing dot is dropped.",
		"Send the plain form. To accept a trailing dot, set Envoy's `strip_trailing_host_dot`.")
	TooManyHeaders = define("too_many_headers", http.StatusRequestHeaderFieldsTooLarge,
		"With the headers that keyway adds, the request would have more, or larger ones, than the proxy accepts.",
		"Send fewer. If the proxy's limits are raised, raise `limits.max_request_headers` and `max_request_headers_kb` too.")
	AmbiguousPath = define("ambiguous_path", http.StatusBadRequest,
		"The proxy and the service could read the method or path differently: it has a dot segment, `//`, `;`, `%2F`, a backslash, a control character or a bad escape, only its case or a trailing slash keeps it from another route, or a header names another method or path.",
		"Send the plain form. For an API that needs `%2F`, set the service's `allow_encoded_slashes`.")
	AmbiguousQuery = define("ambiguous_query", http.StatusBadRequest,
		"A query key that the route or the policy reads is repeated, in another case, badly escaped or next to a `;`.",
		"Send the key once.")
	UnreadableBody = define("unreadable_body", http.StatusBadRequest,
		"The route reads the body, but it is cut short, is not a JSON object, or repeats a key; or the route has `actions` and the body has not exactly one key.",
		"Send one JSON object. Set Envoy's `with_request_body`, with a `max_request_bytes` that holds it.")
	NoRoute = define("no_route", http.StatusForbidden,
		"No route of the service matches the method and path, or the action that the body names.",
		"Add a route. `keyway explain` shows the closest one.")
)
