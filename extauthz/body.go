package extauthz

import (
	"net/http"
	"strconv"
)

// BodyState says how [Request.Body] stands to the body that the backend will get.
type BodyState uint8

// The states. Only the last two show what the backend will get.
const (
	// BodyNotSent is a body that the proxy kept back, or may have.
	BodyNotSent BodyState = iota
	// BodyCut is one of which the proxy sent only the start, or may have.
	BodyCut
	// BodyAbsent means that the request has none.
	BodyAbsent
	// BodyWhole means that Body is all of it.
	BodyWhole
)

// partialBodyHeader is "true" or "false" in a check for which Envoy buffered a
// body, and absent in any other. Envoy hides the client's own.
const partialBodyHeader = "x-envoy-auth-partial-body"

// BodyState works out what the check shows of the body. Envoy drops
// Transfer-Encoding, and in HTTP mode Content-Length too, so a body that it does
// not buffer can only be told from none by the method and the Content-Type.
func (r *Request) BodyState() BodyState {
	size, buffered, declared := len(r.Body), r.Header(partialBodyHeader), r.Header("content-length")
	length, err := strconv.Atoi(declared)
	short := declared != "" && (err != nil || length != size)
	switch {
	case size == 0 && buffered == "" && (short || declared == "" && r.suggestsBody()):
		return BodyNotSent
	case buffered == "true", short:
		return BodyCut
	// Envoy calls a body whole whose sender paused exactly at the limit.
	case r.MaxBodyBytes > 0 && (size > r.MaxBodyBytes || size == r.MaxBodyBytes && declared == ""):
		return BodyCut
	case size == 0:
		return BodyAbsent
	}
	return BodyWhole
}

// BodyIsText reports whether Envoy sent the body as a string, as it does without
// pack_as_bytes. It then puts ! in the place of bytes that are not UTF-8.
func (r *Request) BodyIsText() bool {
	return r.wire != "" && r.Proto().GetAttributes().GetRequest().GetHttp().GetBody() != ""
}

func (r *Request) suggestsBody() bool {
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
