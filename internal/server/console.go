package server

import (
	"context"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/server/console"
)

// servedConsole is a server's console. It is made on first use, and outlasts reloads.
type servedConsole struct {
	once     sync.Once
	pages    *console.Console
	activity *console.Activity
}

func (c *servedConsole) made() *servedConsole {
	c.once.Do(func() { c.pages, c.activity = console.New(), console.NewActivity() })
	return c
}

// report tells the telemetry, and the console if it is on, of a check that began at start.
func (s *server) report(ctx context.Context, request *extauthz.Request, outcome *decision.Outcome, start time.Time) {
	s.recorder.Check(ctx, request, outcome, start)
	if s.current.Load().consoleGuard != nil {
		s.console.made().activity.Record(request, outcome, start)
	}
}

// serveConsole answers a request to the API's listener, and reports true, if the console is on and the request is for it.
func (s *server) serveConsole(w http.ResponseWriter, r *http.Request, current *generation) bool {
	if current.consoleGuard == nil {
		return false
	}
	address, _ := url.Parse(current.settings.API.URL) // The configuration has checked it.
	name, found := console.PageName(r.URL.Path, address.Path)
	if !found {
		return false
	}
	switch visitor, status := current.consoleGuard.Admit(r); {
	case status >= http.StatusInternalServerError:
		console.Refuse(w, status, "The server cannot tell who you are at the moment. Try again, or ask an operator to run `keyway status`.")
	case status != http.StatusOK:
		console.Refuse(w, status, "The console needs a client certificate whose user is a `reader` on the system. "+
			"Add yours to the browser, or ask an operator for the role. The server's log says why you were refused.")
	default:
		served := s.console.made()
		served.pages.Serve(w, r, name, func(context.Context) (console.Subject, error) {
			return console.Subject{
				Settings: current.settings, Engine: current.engine, Store: s.store, Expiries: current.expiries(),
				Warnings: s.consoleWarnings(current), Activity: served.activity, Visitor: visitor,
			}, nil
		})
	}
	return true
}

func (s *server) consoleWarnings(current *generation) (warnings []string) {
	reload := s.reloader.state()
	if reload.Error != "" {
		warnings = append(warnings, "the last reload failed, so what was loaded before stays in force: "+reload.Error)
	}
	if len(reload.RestartFor) > 0 {
		warnings = append(warnings, "changes to these keys wait for a restart: "+strings.Join(reload.RestartFor, ", "))
	}
	if err := s.store.Status().Err; err != nil {
		warnings = append(warnings, "the store cannot be read: "+err.Error())
	}
	if dir, err := s.store.Current(); err == nil {
		warnings = append(warnings, current.identityWarnings(dir)...)
	}
	return warnings
}

// identityWarnings are those of [Validate] about certificates that would map to nobody.
func (g *generation) identityWarnings(dir *directory.Snapshot) []string {
	return append(providerWarnings(g.settings.Certificates, dir), mappingWarnings(g.settings, dir)...)
}
