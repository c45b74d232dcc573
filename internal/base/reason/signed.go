package reason

import "net/http"

// Refusals of a signed token or message.
var (
	InvalidSignature = define("invalid_signature", http.StatusUnauthorized,
		"The signed token or message is malformed, or was changed after it was signed.",
		"Have it signed again.")
	UntrustedSigner = define("untrusted_signer", http.StatusUnauthorized,
		"The signing certificate is unknown, is outside its dates, or was not issued by a CA of the `signed` section.",
		"Add the certificate to `signed.signer_files` and its direct issuer to `signed.ca_files`, or renew it.")
	WeakSignature = define("weak_signature", http.StatusUnauthorized,
		"The signature or a certificate behind it uses SHA-1, an RSA key under 2048 bits or a curve under 256.",
		"Sign with a modern key and SHA-256, or set `signed.allow_weak`.")
	SignerNotEntitled = define("signer_not_entitled", http.StatusUnauthorized,
		"The signature is good, but its signer may not sign for that scope, user or role.",
		"Grant the signer the `signer` role on the domain, or change the rule that `keyway explain` names.")
	SigningDataStale = define("signing_data_stale", http.StatusServiceUnavailable,
		"The revocation list or the signing certificates could not be read for longer than `signed.max_age`.",
		"See the log for the file or address and the error.")
)
