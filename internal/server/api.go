package server

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/server/api"
)

// apiEndpoint serves the token endpoint and the Identity API of the configuration in force.
func (s *server) apiEndpoint() endpoint {
	server := newHTTPServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if current := s.current.Load(); !s.serveConsole(w, r, current) {
			current.api.ServeHTTP(w, r)
		}
	}), s.log)
	if hasAPITLS(s.started) {
		server.TLSConfig = s.reloadingTLS(func(g *generation) *tls.Config { return g.apiTLS })
	}
	return httpEndpoint{server}
}

// record is for the API, whose first generation is built before the recorder.
func (s *server) record(ctx context.Context, request *extauthz.Request, reply *decision.Reply, start time.Time) {
	s.recorder.Answer(ctx, request, reply, start)
}

func hasAPITLS(settings *config.Config) bool { return settings.API != nil && settings.API.TLS != nil }

// checkAPIReload refuses what a listener that is already open cannot follow.
func checkAPIReload(started, latest *config.Config) error {
	if started.Listen.API != "" && (latest.Listen.API == "" || hasAPITLS(started) != hasAPITLS(latest)) {
		return latest.Listen.Position.Errorf("removing listen.api, or turning api.tls on or off, needs a restart")
	}
	return nil
}

// loadAPI needs the engine. The store and record are nil when the files are only being validated.
func (g *generation) loadAPI(store api.Store, record api.Recorder) (err error) {
	if g.settings.Listen.API == "" {
		return nil
	}
	if files := g.settings.API.TLS; files != nil {
		if g.apiTLS, err = files.Load(tls.VerifyClientCertIfGiven); err != nil {
			return fmt.Errorf("api.tls: %w", err)
		}
	}
	authzen, err := g.engine.NewAuthZEN(g.settings.API.AuthZEN)
	if err != nil {
		return err
	}
	tokens := g.engine.Tokens()
	parts := api.Parts{
		Settings: g.settings, Trust: g.engine.Trust(), Tokens: tokens.Verifier, Signed: tokens.Signed, Rules: tokens.APIRules, Store: store, Log: slog.Default(),
		AuthZEN: authzen, Record: record,
	}
	if g.api, err = api.New(parts); err == nil && g.settings.API.Console {
		g.consoleGuard, err = api.NewConsoleGuard(parts)
	}
	return err
}
