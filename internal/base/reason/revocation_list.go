package reason

import "net/http"

// CRLUnavailable refuses a certificate whose revocation cannot be checked yet.
var CRLUnavailable = define("crl_unavailable", http.StatusServiceUnavailable,
	"An address in `crl_urls` has never given a revocation list, so any certificate could be on it.",
	"See the log for the address and the error.")
