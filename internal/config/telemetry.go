package config

import (
	"cmp"
	"errors"
	"log/slog"
	"net/url"
	"time"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Telemetry is what a server tells its operator.
type Telemetry struct {
	Position textfile.Position `json:"-"`
	// The least level of the server's log, on standard error: `debug`, `info`, `warn` or `error`. Default: `info`.
	LogLevel slog.Level `json:"log_level"`
	// The form of the server's log: `text` or `json`. Default: `text`.
	LogFormat LogFormat `json:"log_format"`
	// A line of JSON for each check. Off unless set; `{}` turns it on.
	DecisionLog *DecisionLog `json:"decision_log"`
	// OpenTelemetry spans that join Envoy's traces. Off unless set.
	Traces *Traces `json:"traces"`
	// Serve Go's profiler under `/debug/pprof/` on the admin listener.
	Pprof bool `json:"pprof"`
}

// LogFormat is the form of the server's log.
type LogFormat string

// The values of LogFormat.
const (
	TextLog LogFormat = "text"
	JSONLog LogFormat = "json"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (f *LogFormat) UnmarshalText(text []byte) error { return oneOf(f, text, TextLog, JSONLog) }

// DecisionLog is the log of checks.
type DecisionLog struct {
	// The file to append to; it is reopened on SIGHUP. Default: standard output.
	File OutputPath `json:"file"`
	// The share of allowed checks to log, from 0 to 1. Default: 1.
	SampleAllowed *float64 `json:"sample_allowed"`
	// The share of denied checks to log, from 0 to 1. Default: 1.
	SampleDenied *float64 `json:"sample_denied"`
}

// Traces says where spans go.
type Traces struct {
	// The collector's OTLP gRPC address: `http://HOST:4317`, or `https://` for TLS.
	URL string `json:"url"`
	// TLS towards the collector.
	TLS ClientTLS `json:"tls"`
}

func (t *Telemetry) complete() error {
	var errs []error
	if log := t.DecisionLog; log != nil {
		log.SampleAllowed = cmp.Or(log.SampleAllowed, new(1.0))
		log.SampleDenied = cmp.Or(log.SampleDenied, new(1.0))
		if isShare := func(n *float64) bool { return *n >= 0 && *n <= 1 }; !isShare(log.SampleAllowed) || !isShare(log.SampleDenied) {
			errs = append(errs, t.Position.Errorf("sample_allowed and sample_denied are shares from 0 to 1; for one in ten write 0.1"))
		}
	}
	if t.Traces != nil {
		if u, err := url.Parse(t.Traces.URL); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
			errs = append(errs, t.Position.Errorf("telemetry.traces.url must be the collector's address, such as http://127.0.0.1:4317"))
		}
	}
	return errors.Join(errs...)
}

// Limits bounds a server's work and memory.
type Limits struct {
	Position textfile.Position `json:"-"`
	// How many checks may be in progress at once; further ones get 503. Default: 4096.
	MaxConcurrentChecks int `json:"max_concurrent_checks"`
	// How many callers' certificates and identities are remembered. Default: 10000.
	CachedCallers int `json:"cached_callers"`
	// How many valid tokens are remembered. Default: 10000.
	CachedTokens int `json:"cached_tokens"`
	// The proxy's `max_headers_count`. A request that would pass it once it has keyway's headers gets 431. Default: 100, as in Envoy.
	MaxRequestHeaders int `json:"max_request_headers"`
	// The same for the proxy's `max_request_headers_kb`. Default: 60.
	MaxRequestHeadersKB int `json:"max_request_headers_kb"`
	// How long a stopping server waits for checks in progress. Default: `20s`.
	ShutdownTimeout Duration `json:"shutdown_timeout"`
	// How long a server goes on serving after SIGTERM while it reports unready, so that proxies can move away. Default: no wait.
	ShutdownDelay Duration `json:"shutdown_delay"`
}

func (l *Limits) complete() error {
	l.MaxConcurrentChecks = cmp.Or(l.MaxConcurrentChecks, 4096)
	l.CachedCallers = cmp.Or(l.CachedCallers, 10000)
	l.CachedTokens = cmp.Or(l.CachedTokens, 10000)
	l.MaxRequestHeaders, l.MaxRequestHeadersKB = cmp.Or(l.MaxRequestHeaders, 100), cmp.Or(l.MaxRequestHeadersKB, 60)
	l.ShutdownTimeout.setDefault(20 * time.Second)
	if min(l.MaxConcurrentChecks, l.CachedCallers, l.CachedTokens, l.MaxRequestHeaders, l.MaxRequestHeadersKB) < 0 {
		return l.Position.Errorf("max_concurrent_checks, cached_callers, cached_tokens and the limits on headers must be above zero")
	}
	return nil
}
