package server

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/pprof"
	"runtime"

	"github.com/keyway/keyway/internal/server/telemetry"
)

func (s *server) adminHandler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.serveReady)
	mux.HandleFunc("GET /assertion/jwks.json", s.serveAssertionKeys)
	mux.Handle("GET /metrics", s.recorder.Handler())
	mux.HandleFunc("GET /status", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(s.state()) // It fails only if the client has gone.
	})
	if s.started.Telemetry.Pprof {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	} else {
		runtime.MemProfileRate = 0 // Linking the profiler turns its sampling on.
	}
	return mux
}

func (s *server) serveReady(w http.ResponseWriter, r *http.Request) {
	_, stale := s.store.Current()
	switch {
	case s.stopping.Load():
		http.Error(w, "stopping", http.StatusServiceUnavailable)
	case stale != nil && (!s.ready() || r.URL.Query().Has("current")):
		http.Error(w, stale.Error(), http.StatusServiceUnavailable)
	default:
		fmt.Fprintln(w, "ok")
	}
}

func (s *server) state() telemetry.State {
	current, status := s.current.Load(), s.store.Status()
	_, stale := s.store.Current()
	state := telemetry.State{
		Version: s.version, StartedAt: s.startedAt, Ready: s.ready(), ChecksInFlight: s.admission.inFlight.Load(),
		Keystone: s.keystoneState(current), Reload: s.reloader.state(), Expiries: current.expiries(),
		Directory: telemetry.DirectoryState{
			Current: stale == nil, Revision: status.Revision, StalenessSeconds: status.Staleness.Seconds(),
			MaxStalenessSeconds: s.started.Store.MaxStaleness.Seconds(),
		},
	}
	if status.Err != nil {
		state.Directory.Error = status.Err.Error()
	}
	for _, service := range current.engine.Services() {
		state.Services = append(state.Services, telemetry.ServiceState{
			Name: service.Name, Routes: len(service.Routes), PolicyHash: service.PolicyHash,
			Bundles: s.reloader.bundleStates(current.engine.Bundles(service.Name)),
		})
	}
	return state
}
