package reason

import "net/http"

// InvalidAssertion refuses a gateway's request at the check behind it.
var InvalidAssertion = define("invalid_assertion", http.StatusUnauthorized,
	"A gateway in `assertion.accept_from` sent no assertion, or one that is not valid for this service and route.",
	"Have keyway decide at that gateway too, with the same audience, routes and keys. A request on a TCP route has none, and is rightly refused.")
