package server

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/server/api"
)

// apiEndpoint serves the token endpoint and the Identity API of the configuration in force.
func (s *server) apiEndpoint() endpoint {
	server := newHTTPServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.current.Load().api.ServeHTTP(w, r) }), s.log)
	if hasAPITLS(s.started) {
		server.TLSConfig = s.reloadingTLS(func(g *generation) *tls.Config { return g.apiTLS })
	}
	return httpEndpoint{server}
}

func hasAPITLS(settings *config.Config) bool { return settings.API != nil && settings.API.TLS != nil }

// checkAPIReload refuses what a listener that is already open cannot follow.
func checkAPIReload(started, latest *config.Config) error {
	if started.Listen.API != "" && (latest.Listen.API == "" || hasAPITLS(started) != hasAPITLS(latest)) {
		return latest.Listen.Position.Errorf("removing listen.api, or turning api.tls on or off, needs a restart")
	}
	return nil
}

// loadAPI needs the engine. The store is nil when the files are only being validated.
func (g *generation) loadAPI(store api.Store) (err error) {
	if g.settings.Listen.API == "" {
		return nil
	}
	if files := g.settings.API.TLS; files != nil {
		if g.apiTLS, err = files.Load(tls.VerifyClientCertIfGiven); err != nil {
			return fmt.Errorf("api.tls: %w", err)
		}
	}
	tokens := g.engine.Tokens()
	g.api, err = api.New(api.Parts{
		Settings: g.settings, Trust: g.engine.Trust(), Tokens: tokens.Verifier, Signed: tokens.Signed, Rules: tokens.APIRules, Store: store, Log: slog.Default(),
	})
	return err
}
