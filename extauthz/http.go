package extauthz

import (
	"cmp"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/base/reason"
)

// NewHTTPHandler returns a handler for Envoy's HTTP mode that asks decider.
//
// Envoy takes a 5xx for an error, which can fail open, and a 200 for an allow,
// so a denial with either is sent as 403. Give the handler every path
// unchanged: no ServeMux, and http.Server's DisableGeneralOptionsHandler set.
func NewHTTPHandler(decider Decider) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		request, ok := readHTTPRequest(w, r)
		decision := refusal(reason.MalformedCheck)
		if ok {
			decision = decide(r.Context(), decider, request)
		}
		for _, header := range decision.Headers() {
			w.Header().Add(header.Name, header.Value)
		}
		if decision.Allowed {
			_, remove := decision.identity().lists()
			remove = slices.Concat(remove, otherSpellings(request), decision.Edits.removals())
			w.Header().Set("X-Envoy-Auth-Headers-To-Remove", strings.Join(remove, ","))
			w.WriteHeader(http.StatusOK)
			return
		}
		if status := decision.status(); status == http.StatusOK || status >= http.StatusInternalServerError {
			decision.Status, decision.Message = http.StatusForbidden, cmp.Or(decision.Message, messages[status])
		}
		w.WriteHeader(decision.status())
		_, _ = io.WriteString(w, decision.body()) // The status is sent, and it alone decides.
	})
}

func readHTTPRequest(w http.ResponseWriter, r *http.Request) (*Request, bool) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxCheckSize))
	request := &Request{Method: r.Method, Host: r.Host, Path: r.RequestURI, Body: body}
	for name, values := range r.Header {
		for _, value := range values {
			request.Headers = append(request.Headers, Header{strings.ToLower(name), value})
		}
	}
	return request, err == nil && len(request.Headers) <= maxHeaders
}
