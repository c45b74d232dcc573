// Package api serves keyway's token endpoint, its decision API and its part of Keystone's Identity API.
//
// Each area has a file with a mount method, which mountAll calls, and a file of
// default rules in policy/api_rules.
package api

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/identity/signed"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/internal/policy"
)

// Store is what the API needs of a store.Store.
type Store interface {
	Current() (*directory.Snapshot, error)
	Update(ctx context.Context, plan store.Planner) (directory.Changes, error)
	Revoke(ctx context.Context, tokenID string, expiresAt time.Time) error
}

// Parts are what the API is made of. All but the store and the log are of one configuration.
type Parts struct {
	// Settings must have an api section.
	Settings *config.Config
	Trust    *peer.Trust
	Tokens   *token.Verifier
	Signed   *signed.Verifier // nil without a signed section
	Rules    *policy.Set
	Store    Store
	Log      *slog.Logger
	// AuthZEN is nil without api.authzen. Record is told of its answers.
	AuthZEN *decision.AuthZEN
	Record  Recorder
}

type api struct {
	Parts
	// url is api.url: the API's address without /v3.
	url    string
	mux    *http.ServeMux
	routes []string // "METHOD PATH", as mounted
	errs   []error  // found while mounting
}

// New returns the API's handler. It fails if the policy lacks a rule that the API asks.
func New(parts Parts) (http.Handler, error) {
	a := &api{Parts: parts, url: parts.Settings.API.URL, mux: http.NewServeMux()}
	a.mountAll()
	a.mux.Handle("/", a.serve(keystoneErrors, func(*call) error { return failure(http.StatusNotFound, "The resource could not be found.") }))
	if err := errors.Join(a.errs...); err != nil {
		return nil, err
	}
	// A proxy may or may not take the path of api.url off a request.
	if prefix := a.pathPrefix(); prefix != "" {
		both := http.NewServeMux()
		both.Handle("/", a.mux)
		both.Handle(prefix+"/", http.StripPrefix(prefix, a.mux))
		return both, nil
	}
	return a.mux, nil
}

func (a *api) mountAll() {
	a.mountDiscovery()
	a.mountOAuth()
	a.mountAuthTokens()
	a.mountSigned()
	a.mountFederation()
	a.mountAssignments()
	a.mountAuthZEN()
}

func (a *api) pathPrefix() string {
	address, err := url.Parse(a.url)
	if err != nil {
		return ""
	}
	return address.EscapedPath()
}

// handler answers a call, or returns an error for the frame to answer: a
// *statusError, a *reason.Denial, or any other for a 503.
type handler func(c *call) error

// methods are the handlers of one path. GET's serves HEAD too, unless HEAD has its own.
type methods map[string]handler

// handle mounts a path, in the syntax of http.ServeMux, with Keystone's error bodies.
func (a *api) handle(path string, handlers methods) { a.mount(path, keystoneErrors, handlers) }

func (a *api) mount(path string, style errorStyle, handlers methods) {
	if handlers[http.MethodHead] == nil && handlers[http.MethodGet] != nil {
		handlers[http.MethodHead] = handlers[http.MethodGet]
	}
	for method := range handlers {
		a.routes = append(a.routes, method+" "+strings.TrimSuffix(path, "{$}"))
	}
	allowed := strings.Join(slices.Sorted(maps.Keys(handlers)), ", ")
	a.mux.Handle(path, a.serve(style, func(c *call) error {
		if h := handlers[c.request.Method]; h != nil {
			return h(c)
		}
		c.writer.Header().Set("Allow", allowed)
		return failure(http.StatusMethodNotAllowed, "The method is not allowed for the requested URL.")
	}))
}

// rule returns a rule of the API's policy, for call.authorize. Call it while mounting.
func (a *api) rule(name string) *policy.Check {
	check, err := a.Rules.Rule(name)
	if err != nil {
		a.errs = append(a.errs, a.Settings.API.Position.Errorf("api.policy: %w", err))
	}
	return check
}

func (a *api) serve(style errorStyle, h handler) http.Handler {
	return http.HandlerFunc(func(writer http.ResponseWriter, request *http.Request) {
		writer.Header().Set("Cache-Control", "no-store")
		writer.Header().Set("Pragma", "no-cache")
		c := &call{api: a, writer: writer, request: request, now: time.Now()}
		if err := h(c); err != nil {
			c.fail(style, err)
		}
	})
}
