// Package server puts the parts together into a running process: listeners,
// the store, reloads and a graceful stop.
package server

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory/store"
	"github.com/keyway/keyway/internal/server/telemetry"
)

// Process is what a server takes from the program that runs it.
type Process struct {
	Version        string
	Stdout, Stderr io.Writer
}

type server struct {
	// started is the configuration at start, which holds the keys that cannot be reloaded.
	started   *config.Config
	version   string
	startedAt time.Time
	log       *slog.Logger
	store     *store.Store
	recorder  *telemetry.Recorder
	reloader  *reloader

	current   atomic.Pointer[generation]
	admission admission
	stopping  atomic.Bool
	console   servedConsole
}

// endpoint is a server on one listener.
type endpoint interface {
	Serve(net.Listener) error
	Shutdown(context.Context) error
}

// Run serves until ctx ends, and then finishes the checks in progress.
func Run(ctx context.Context, settings *config.Config, process Process) (err error) {
	// Registered first, because an unheard SIGHUP ends the process. So would
	// SIGPIPE, should the reader of the decision log go away.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	signal.Ignore(syscall.SIGPIPE)

	s := &server{started: settings, version: process.Version, startedAt: time.Now(), log: telemetry.NewLogger(settings.Telemetry, process.Stderr)}
	slog.SetDefault(s.log)
	if s.store, err = store.Open(ctx, settings.Store, string(settings.StateDir), s.log); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.store.Close()) }()
	if s.reloader, err = newReloader(ctx, s); err != nil {
		return err
	}
	if s.recorder, err = telemetry.NewRecorder(ctx, settings.Telemetry, s.state, s.log, process.Stdout); err != nil {
		return err
	}
	defer func() {
		flushing, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTimeout)
		defer cancel()
		if err := s.recorder.Close(flushing); err != nil {
			s.log.Warn("telemetry was lost at the stop", "error", err)
		}
	}()
	return s.serve(ctx, hangups)
}

const flushTimeout = 3 * time.Second

func (s *server) serve(ctx context.Context, hangups <-chan os.Signal) error {
	checks := extauthz.NewServer(s, s.grpcOptions()...)
	checks.SetReady(false)
	served, err := s.listenAll(ctx, checks)
	if err != nil {
		return err
	}

	// The store and the rest outlive ctx, so that checks are answered rightly until the last is done.
	running, finish := context.WithCancel(context.WithoutCancel(ctx))
	defer finish()
	group, failed := errgroup.WithContext(running)
	group.Go(func() error { return s.store.Run(failed) })
	group.Go(func() error { s.reloader.run(failed, hangups); return nil })
	group.Go(func() error { s.announceReady(failed, checks); return nil })
	for _, one := range served {
		group.Go(func() error { return one.Serve(one.listener) })
	}

	select {
	case <-failed.Done():
	case <-ctx.Done():
		s.log.Info("stopping")
		s.stopping.Store(true)
		checks.SetReady(false)
		time.Sleep(s.current.Load().settings.Limits.ShutdownDelay.Duration)
	}
	s.shutdown(running, served)
	finish()
	if err := group.Wait(); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

type servedEndpoint struct {
	endpoint
	key      string
	address  config.Address
	listener net.Listener
}

// listenAll opens every listener or none.
func (s *server) listenAll(ctx context.Context, checks endpoint) ([]servedEndpoint, error) {
	addresses := s.started.Listen
	httpChecks := newHTTPServer(extauthz.NewHTTPHandler(s), s.log)
	if addresses.TLS != nil {
		httpChecks.TLSConfig = s.reloadingTLS(func(g *generation) *tls.Config { return g.checkTLS })
	}
	var served []servedEndpoint
	for _, one := range []servedEndpoint{
		{key: "grpc", address: addresses.GRPC, endpoint: checks},
		{key: "http", address: addresses.HTTP, endpoint: httpEndpoint{httpChecks}},
		{key: "api", address: addresses.API, endpoint: s.apiEndpoint()},
		{key: "admin", address: addresses.Admin, endpoint: httpEndpoint{newHTTPServer(s.adminHandler(), s.log)}},
	} {
		if one.address == "" {
			continue
		}
		var err error
		if one.listener, err = listen(ctx, one.key, one.address); err != nil {
			for _, opened := range served {
				_ = opened.listener.Close()
			}
			return nil, err
		}
		served = append(served, one)
	}
	for _, one := range served {
		s.log.Info("listening", "listener", one.key, "address", one.listener.Addr().String())
	}
	return served, nil
}

func (s *server) grpcOptions() []grpc.ServerOption {
	options := []grpc.ServerOption{grpc.InTapHandle(s.admission.noteArrival)}
	if s.started.Listen.TLS != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(s.reloadingTLS(func(g *generation) *tls.Config { return g.checkTLS }))))
	}
	return options
}

// reloadingTLS gives each new connection the certificates of the configuration then in force.
func (s *server) reloadingTLS(pick func(*generation) *tls.Config) *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		settings := pick(s.current.Load()).Clone()
		settings.NextProtos = []string{"h2", "http/1.1"}
		// A resumed session would skip the check of the client against a changed CA.
		settings.SessionTicketsDisabled = true
		return settings, nil
	}}
}

const readyPollInterval = 10 * time.Millisecond

// announceReady waits for the first load of the directory.
func (s *server) announceReady(ctx context.Context, checks *extauthz.Server) {
	ticker := time.NewTicker(readyPollInterval)
	defer ticker.Stop()
	for !s.ready() {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
	checks.SetReady(true)
	tuneCollector(0)
	s.log.Info("ready", "version", s.version, "revision", s.store.Status().Revision)
}

// ready stays true while the store is away: were every server to turn unready,
// a proxy set to fail open would allow everything.
func (s *server) ready() bool { return s.store.Status().Loaded && !s.stopping.Load() }

func (s *server) shutdown(ctx context.Context, served []servedEndpoint) {
	ctx, cancel := context.WithTimeout(ctx, s.current.Load().settings.Limits.ShutdownTimeout.Duration)
	defer cancel()
	var stopping sync.WaitGroup
	for _, one := range served {
		stopping.Go(func() {
			if err := one.Shutdown(ctx); err != nil {
				s.log.Warn("connections were still open at limits.shutdown_timeout, and were cut", "listener", one.key)
			}
		})
	}
	stopping.Wait()
}
