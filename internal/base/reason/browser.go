package reason

import "net/http"

// Answers of a service with cors.
var (
	Preflight = define("preflight", http.StatusNoContent,
		"keyway answered a listed origin's CORS preflight itself. Nothing reached the backend.", "")
	CrossOrigin = define("cross_origin", http.StatusForbidden,
		"A page of an origin that is not in the service's `cors.origins` sent a preflight, an unsafe method or a WebSocket handshake.",
		"If the page is yours, add its origin to `cors.origins`.")
	NeedsGRPC = define("needs_grpc", http.StatusServiceUnavailable,
		"The service has `cors`, which a check in Envoy's HTTP mode cannot carry out.",
		"Have Envoy ask the gRPC listener.")
)
