package server

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/server/api"
	"github.com/keyway/keyway/internal/server/telemetry"
)

// generation is all that one reading of the files makes. A reload builds a
// whole new one beside the old and swaps a pointer, or changes nothing.
type generation struct {
	settings *config.Config
	loadedAt time.Time
	engine   *decision.Engine
	checkTLS *tls.Config  // nil without listen.tls
	api      http.Handler // nil without listen.api
	apiTLS   *tls.Config
	// consoleGuard is nil without api.console.
	consoleGuard *api.ConsoleGuard
}

func newGeneration(settings *config.Config, dir decision.Directory, writable api.Store, record api.Recorder) (*generation, error) {
	g := &generation{settings: settings, loadedAt: time.Now()}
	var engineErr, tlsErr error
	if g.engine, engineErr = decision.New(settings, dir); engineErr == nil {
		engineErr = g.loadAPI(writable, record)
	}
	if files := settings.Listen.TLS; files != nil {
		if g.checkTLS, tlsErr = files.Load(tls.RequireAndVerifyClientCert); tlsErr != nil {
			tlsErr = fmt.Errorf("listen.tls: %w", tlsErr)
		}
	}
	if err := errors.Join(engineErr, tlsErr); err != nil {
		return nil, err
	}
	return g, nil
}

func (g *generation) expiries() []telemetry.Expiry {
	var expiries []telemetry.Expiry
	for _, expiry := range g.engine.Trust().Expiries() {
		expiries = append(expiries, telemetry.Expiry(expiry))
	}
	for key, listener := range map[string]*tls.Config{"listen.tls": g.checkTLS, "api.tls": g.apiTLS} {
		if listener != nil {
			expiries = append(expiries, telemetry.Expiry{Kind: "certificate", Name: key, At: listener.Certificates[0].Leaf.NotAfter})
		}
	}
	return expiries
}
