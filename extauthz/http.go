package extauthz

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/headername"
)

// NewHTTPHandler returns a handler for Envoy's HTTP mode that asks decider.
//
// Envoy takes a 5xx for an error, which can fail open, and a 200 for an allow,
// so a denial with either is sent as 403. Give the handler every path
// unchanged: no ServeMux, and http.Server's DisableGeneralOptionsHandler set.
func NewHTTPHandler(decider Decider) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		if patience, err := strconv.ParseInt(r.Header.Get(headername.Timeout), 10, 32); err == nil && patience > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, time.Duration(patience)*time.Millisecond)
			defer cancel()
		}
		request, denial := readHTTPRequest(w, r)
		if denial != nil {
			writeDenial(w, refuse(ctx, decider, request, denial))
		} else if decision := decide(ctx, decider, request); decision.Allowed {
			writeAllow(w, decision, request)
		} else {
			writeDenial(w, decision)
		}
	})
}

func writeAllow(w http.ResponseWriter, decision Decision, request *Request) {
	for _, header := range decision.Headers() {
		// Of a repeated header, Envoy would keep only the last.
		w.Header().Set(header.Name, strings.Join(append(w.Header().Values(header.Name), header.Value), ","))
	}
	_, remove := decision.identity().lists()
	remove = slices.Concat(decision.withoutEdited(remove), decision.removals(request))
	w.Header().Set("X-Envoy-Auth-Headers-To-Remove", strings.Join(remove, ","))
	w.WriteHeader(http.StatusOK)
}

func writeDenial(w http.ResponseWriter, decision Decision) {
	for _, header := range decision.Headers() {
		w.Header().Add(header.Name, header.Value)
	}
	// One of a policy's that is wrong would make the answer an error to Envoy.
	w.Header().Del("Content-Length")
	w.Header().Del("Transfer-Encoding")
	if status := decision.status(); status == http.StatusOK || status >= http.StatusInternalServerError {
		decision.Status, decision.Message = http.StatusForbidden, cmp.Or(decision.Message, messages[status])
	}
	w.WriteHeader(decision.status())
	_, _ = io.WriteString(w, decision.body()) // The status is sent, and it alone decides.
}

func readHTTPRequest(w http.ResponseWriter, r *http.Request) (*Request, *reason.Denial) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxCheckSize))
	request := &Request{Method: r.Method, Host: r.Host, Path: r.RequestURI, Body: body, HTTPMode: true}
	request.Headers = []Header{{":authority", request.Host}, {":method", request.Method}, {":path", request.Path}}
	for name, values := range r.Header {
		if name = strings.ToLower(name); !headername.HiddenInHTTPMode(name) {
			for _, value := range values {
				request.Headers = append(request.Headers, Header{name, value})
			}
		}
	}
	if err != nil || len(request.Headers) > maxHeaders {
		return request, errMalformedCheck
	}
	return request, checkOriginal(request)
}

// checkOriginal refuses a check that stands for another request than itself.
// nginx, Caddy and Traefik ask with GET and put the real one in headers, which
// behind Envoy a client could write; so they are compared, and never believed.
func checkOriginal(request *Request) *reason.Denial {
	for _, header := range request.Headers {
		var own string
		switch header.Name {
		case "x-forwarded-method", "x-original-method":
			own = request.Method
		case "x-forwarded-uri", "x-original-uri", "x-forwarded-url", "x-original-url":
			own = request.Path
			if _, rest, absolute := strings.Cut(header.Value, "://"); absolute && !strings.HasPrefix(header.Value, "/") {
				header.Value = "/" + strings.TrimPrefix(rest[strings.IndexAny(rest+"/", "/?"):], "/")
			}
		default:
			continue
		}
		if header.Value != own {
			return reason.AmbiguousPath.Deny("%s disagrees with the check's own method or path; the proxy must ask with those of the client's request, as Envoy does", header.Name)
		}
	}
	return nil
}
