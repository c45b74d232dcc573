package reason

import "net/http"

// Why a policy gave no answer.
var (
	PolicyInput = define("policy_input", http.StatusBadRequest,
		"A Rego decision reads the request's path, query or body, and that cannot be parsed, is compressed or cut short, or has a key twice or in another case.",
		"Correct the request, or let the proxy send the whole body.")
	PolicyError = define("policy_error", http.StatusServiceUnavailable,
		"A Rego decision failed, gave a result that is of the wrong type or that the proxy cannot carry out, read what HTTP mode does not tell, or would have allowed after a built-in function failed.",
		"Run `keyway explain` for the file and line. To carry on after a built-in fails, set `policy.ignore_builtin_errors`.")
	PolicyTimeout = define("policy_timeout", http.StatusServiceUnavailable,
		"A Rego decision ran longer than `policy.timeout`, or the proxy stopped waiting.",
		"Make the policy cheaper, or raise `policy.timeout` together with the proxy's own.")
)
