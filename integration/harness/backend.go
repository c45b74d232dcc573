package harness

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
)

// echoHeader marks a response as the Backend's.
const echoHeader = "X-Echo"

// Backend is a service that answers every request with what it received.
type Backend struct {
	Address string
	hits    atomic.Int64
}

type echo struct {
	Method  string      `json:"method"`
	Path    string      `json:"path"`
	Headers http.Header `json:"headers"`
	Body    string      `json:"body,omitempty"`
}

// Backend starts an echo service.
func (l *Lab) Backend() *Backend {
	b := &Backend{}
	server := httptest.NewServer(http.HandlerFunc(b.serve))
	l.Defer(server.Close)
	b.Address = server.Listener.Addr().String()
	return b
}

// Hits returns how many requests have reached the backend.
func (b *Backend) Hits() int64 { return b.hits.Load() }

func (b *Backend) serve(w http.ResponseWriter, r *http.Request) {
	b.hits.Add(1)
	body, err := io.ReadAll(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set(echoHeader, "1")
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(echo{Method: r.Method, Path: r.RequestURI, Headers: r.Header, Body: string(body)}) // the client has gone
}
