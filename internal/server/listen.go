package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"syscall"
	"time"

	"github.com/keyway/keyway/internal/config"
)

// listen opens the address that the key listen.KEY names.
func listen(ctx context.Context, key string, address config.Address) (net.Listener, error) {
	network, where := address.Split()
	if network == "unix" {
		removeDeadSocket(ctx, where)
	}
	listener, err := new(net.ListenConfig).Listen(ctx, network, where)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("listen.%s: %s is already in use; stop what holds it, or choose another address", key, address)
	case err != nil:
		return nil, fmt.Errorf("listen.%s: %w", key, err)
	}
	return listener, nil
}

// removeDeadSocket removes what a killed server left behind: a socket that nothing listens on.
func removeDeadSocket(ctx context.Context, path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	if connection, err := new(net.Dialer).DialContext(ctx, "unix", path); err == nil {
		_ = connection.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // If this fails, listening reports the address as in use.
	}
}

// newHTTPServer returns a server that a slow or endless client cannot hold.
func newHTTPServer(handler http.Handler, log *slog.Logger) *http.Server {
	return &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      2 * time.Minute,
		// Longer than Envoy keeps an idle connection, so that it never sends on one we are closing.
		IdleTimeout:    65 * time.Minute,
		MaxHeaderBytes: 256 << 10,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		// The built-in answer to OPTIONS * is 200, which Envoy would take for an allow.
		DisableGeneralOptionsHandler: true,
	}
}

// httpEndpoint is an HTTP server as an endpoint.
type httpEndpoint struct{ *http.Server }

func (e httpEndpoint) Serve(listener net.Listener) error {
	var err error
	if e.TLSConfig != nil {
		err = e.ServeTLS(listener, "", "")
	} else {
		err = e.Server.Serve(listener)
	}
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}
