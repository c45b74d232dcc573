package server

import (
	"errors"
	"net/http"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/assertion"
	"github.com/keyway/keyway/internal/identity/token"
)

// ensureKeys makes the signing keys that the configuration needs and does not name.
func ensureKeys(settings *config.Config) error {
	return errors.Join(token.EnsureKey(settings), assertion.EnsureKey(settings.Assertions))
}

func (s *server) serveAssertionKeys(w http.ResponseWriter, _ *http.Request) {
	signer := s.current.Load().engine.Assertions()
	if signer == nil {
		http.Error(w, "no service has an assertion", http.StatusNotFound)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(signer.JWKS()) // It fails only if the client has gone.
}
