package reason

import "net/http"

// Refusals of a token.
var (
	AmbiguousToken = define("ambiguous_token", http.StatusBadRequest,
		"The request carries two different tokens.",
		"Send one token, in `Authorization: Bearer`, `X-Auth-Token` or both.")
	InvalidToken = define("invalid_token", http.StatusUnauthorized,
		"The token is malformed, has a wrong signature, audience or type, or its issuer says that it is not valid.",
		"Get a new token. `keyway explain` says which it was.")
	UnknownTokenIssuer = define("unknown_token_issuer", http.StatusUnauthorized,
		"No configured issuer makes tokens like this one, so it was sent to none.",
		"Add the issuer under `tokens`. If the header is the application's own, leave tokens out of the service's `authentication`.")
	TokenNotAccepted = define("token_not_accepted", http.StatusUnauthorized,
		"The service or route does not accept this kind of token.", "Add the kind to `authentication`.")
	TokenExpired = define("token_expired", http.StatusUnauthorized,
		"The token has expired.", "Get a new token.")
	TokenRevoked = define("token_revoked", http.StatusUnauthorized,
		"The token was revoked, or was issued before the store was wiped.", "Get a new token.")
	TokenNotBound = define("token_not_bound", http.StatusUnauthorized,
		"The service or route has `require_bound_tokens`, and the token is not bound to a certificate.",
		"Get the token over mutual TLS.")
	TokenBindingMismatch = define("token_binding_mismatch", http.StatusUnauthorized,
		"The token is bound to a certificate, and the request came with another or none.",
		"Present the certificate that the token was issued to. After renewing a certificate, get a new token.")
	TokenBindingUnverifiable = define("token_binding_unverifiable", http.StatusUnauthorized,
		"The token is bound to a certificate, and the proxy forwarded too little of the caller's to compare.",
		"Set `cert: true` in Envoy's `set_current_client_cert_details`. Keystone's thumbprint cannot be checked against `Hash`.")
	InvalidServiceToken = define("invalid_service_token", http.StatusUnauthorized,
		"The token in `X-Service-Token` is refused, has none of `tokens.service_roles`, or came without a user's token.",
		"Give the service's user the `service` role, and send both tokens.")
	AccessRuleDenied = define("access_rule_denied", http.StatusUnauthorized,
		"The token is of an application credential whose access rules do not allow the request.",
		"Set the service's `type`, or add an access rule for the method and path.")
	ClientMismatch = define("client_mismatch", http.StatusUnauthorized,
		"At the token endpoint, the certificate maps to an id, name, e-mail address or domain that is not that of the `client_id`.",
		"Send the id of the certificate's own user, or correct the user's record.")
	IssuerUnavailable = define("issuer_unavailable", http.StatusServiceUnavailable,
		"The token's issuer did not answer, or refused keyway's own login.",
		"See the log for the address and the error.")
	IssuerBusy = define("issuer_busy", http.StatusServiceUnavailable,
		"Too many tokens are waiting for their issuer. A caller that has sent many bad tokens meets this first.",
		"Find the caller in the decision log, or make the issuer faster.")
)
