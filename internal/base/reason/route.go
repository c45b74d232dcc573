package reason

import "net/http"

// Refusals while finding the route and reading the request for it.
var (
	AmbiguousPath = define("ambiguous_path", http.StatusBadRequest,
		"The proxy and the service could read the method or path differently: it has a dot segment, `//`, `;`, `%2F`, a backslash, a control character or a bad escape, or only a trailing slash keeps it from a more specific route.",
		"Send the plain form. For an API that needs `%2F`, set the service's `allow_encoded_slashes`.")
	AmbiguousQuery = define("ambiguous_query", http.StatusBadRequest,
		"A query key that the route reads is repeated, in another case, badly escaped or next to a `;`.",
		"Send the key once.")
	UnreadableBody = define("unreadable_body", http.StatusBadRequest,
		"The route reads the body, but it is cut short, is not a JSON object, or repeats a key; or the route has `actions` and the body has not exactly one key.",
		"Send one JSON object. Set Envoy's `with_request_body`, with a `max_request_bytes` that holds it.")
	NoRoute = define("no_route", http.StatusForbidden,
		"No route of the service matches the method and path, or the action that the body names.",
		"Add a route. `keyway explain` shows the closest one.")
)
