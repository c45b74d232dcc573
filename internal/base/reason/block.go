package reason

import "net/http"

// Blocked is the refusal of a caller by name.
var Blocked = define("blocked", http.StatusUnauthorized,
	"The user, the certificate or its SPIFFE ID is blocked, or a proxy or signer that the request rests on is.",
	"See `keyway block list` for the reason. Issue a new certificate, or lift the block with `keyway block remove`.")
