package payload

import (
	"net/http"
	"strconv"

	"github.com/keyway/keyway/extauthz"
)

// State says how a request's Body stands to the body that the backend will get.
type State uint8

// The states. Only the last two show what the backend will get.
const (
	// NotSent is a body that the proxy kept back, or may have.
	NotSent State = iota
	// Cut is one of which the proxy sent only the start, or may have.
	Cut
	// Absent means that the request has none.
	Absent
	// Whole means that Body is all of it.
	Whole
)

// partialBodyHeader is "true" or "false" in a check for which Envoy buffered a
// body, and absent in any other. Envoy hides the client's own.
const partialBodyHeader = "x-envoy-auth-partial-body"

// StateOf works out what the check shows of the body. Envoy drops
// Transfer-Encoding, and in HTTP mode Content-Length too, so a body that it does
// not buffer can only be told from none by the method and the Content-Type.
func StateOf(r *extauthz.Request) State {
	size, buffered, declared := len(r.Body), r.Header(partialBodyHeader), r.Header("content-length")
	length, err := strconv.Atoi(declared)
	short := declared != "" && (err != nil || length != size)
	switch {
	case size == 0 && buffered == "" && (short || declared == "" && suggestsBody(r)):
		return NotSent
	case buffered == "true", short:
		return Cut
	// Envoy calls a body whole whose sender paused exactly at the limit.
	case r.MaxBodyBytes > 0 && (size > r.MaxBodyBytes || size == r.MaxBodyBytes && declared == ""):
		return Cut
	case size == 0:
		return Absent
	}
	return Whole
}

func suggestsBody(r *extauthz.Request) bool {
	switch r.Method {
	case http.MethodPost, http.MethodPut, http.MethodPatch:
		return true
	case http.MethodGet, http.MethodHead:
		// Many clients put a Content-Type on every request. Over gRPC, one with a body would have its length too, unless streamed.
		if !r.HTTPMode {
			return r.Header("transfer-encoding") != ""
		}
	}
	return r.Header("content-type") != "" || r.Header("transfer-encoding") != ""
}
