package telemetry

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// State is a running server at one moment. It is what /status serves and what the gauges show.
type State struct {
	Version        string         `json:"version"`
	StartedAt      time.Time      `json:"started_at"`
	Ready          bool           `json:"ready"`
	Directory      DirectoryState `json:"directory"`
	Keystone       *KeystoneState `json:"keystone,omitempty"`
	Services       []ServiceState `json:"services"`
	Reload         ReloadState    `json:"reload"`
	Expiries       []Expiry       `json:"expiries"`
	ChecksInFlight int64          `json:"checks_in_flight"`
}

// DirectoryState says how current a server's copy of the directory is.
type DirectoryState struct {
	Current             bool    `json:"current"`
	Revision            uint64  `json:"revision"`
	StalenessSeconds    float64 `json:"staleness_seconds"`
	MaxStalenessSeconds float64 `json:"max_staleness_seconds"`
	Error               string  `json:"error,omitempty"`
}

// ServiceState identifies the policy in force for a service.
type ServiceState struct {
	Name       string        `json:"name"`
	Routes     int           `json:"routes"`
	PolicyHash string        `json:"policy_hash"`
	Bundles    []BundleState `json:"bundles,omitempty"`
}

// ReloadState says when the configuration in force was loaded, and why a later one was not.
type ReloadState struct {
	LoadedAt time.Time `json:"loaded_at"`
	Error    string    `json:"error,omitempty"`
	// RestartFor lists the changed keys that only a restart puts in force.
	RestartFor []string `json:"restart_for,omitempty"`
}

// Expiry is when a configured certificate or CRL runs out.
type Expiry struct {
	Kind string    `json:"kind"`
	Name string    `json:"name"`
	At   time.Time `json:"at"`
}

// Metrics are a server's Prometheus metrics. No label takes a value that a caller chooses.
type Metrics struct {
	registry *prometheus.Registry
	checks   *prometheus.CounterVec
	duration prometheus.Histogram
	reloads  *prometheus.CounterVec
	dropped  prometheus.Counter
}

func newMetrics(state func() State) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), stateCollector(state))
	auto := promauto.With(registry)
	m := &Metrics{
		registry: registry,
		checks: auto.NewCounterVec(prometheus.CounterOpts{
			Name: "keyway_checks_total", Help: "Checks answered. The verdict is allow, deny, or shadow for a denial that was not enforced.",
		}, []string{"service", "verdict", "reason"}),
		duration: auto.NewHistogram(prometheus.HistogramOpts{
			Name: "keyway_check_duration_seconds", Help: "Time taken to decide, without the transport.",
			Buckets: []float64{5e-6, 25e-6, 100e-6, 500e-6, 0.0025, 0.01, 0.05, 0.2, 1, 5},
		}),
		reloads: auto.NewCounterVec(prometheus.CounterOpts{
			Name: "keyway_reloads_total", Help: "Reloads of the configuration. The result is success or failure.",
		}, []string{"result"}),
		dropped: auto.NewCounter(prometheus.CounterOpts{
			Name: "keyway_decision_log_dropped_total", Help: "Decision log lines lost because the output was too slow or failed.",
		}),
	}
	m.reloads.WithLabelValues("success")
	m.reloads.WithLabelValues("failure")
	return m
}

// Reloaded counts a reload, which failed if err is not nil.
func (m *Metrics) Reloaded(err error) {
	result := "success"
	if err != nil {
		result = "failure"
	}
	m.reloads.WithLabelValues(result).Inc()
}

// Handler serves /metrics.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

// stateCollector reads the gauges off the server when they are scraped.
type stateCollector func() State

func (c stateCollector) Describe(chan<- *prometheus.Desc) {}

func (c stateCollector) Collect(out chan<- prometheus.Metric) {
	state := c()
	gauge := func(name, help string, value float64, labels prometheus.Labels) {
		if metric, err := prometheus.NewConstMetric(prometheus.NewDesc(name, help, nil, labels), prometheus.GaugeValue, value); err == nil {
			out <- metric
		}
	}
	gauge("keyway_build_info", "Always 1; the label gives the version.", 1, prometheus.Labels{"version": state.Version})
	gauge("keyway_checks_in_flight", "Checks being decided.", float64(state.ChecksInFlight), nil)
	gauge("keyway_directory_current", "1 while the directory is loaded and within max_staleness; at 0 checks get 503.", oneIf(state.Directory.Current), nil)
	gauge("keyway_directory_revision", "The revision of the directory in memory.", float64(state.Directory.Revision), nil)
	gauge("keyway_directory_staleness_seconds", "Time since the directory was last proved current.", state.Directory.StalenessSeconds, nil)
	gauge("keyway_directory_max_staleness_seconds", "The configured store.max_staleness.", state.Directory.MaxStalenessSeconds, nil)
	gauge("keyway_last_reload_successful", "0 while the files on disk are refused and an earlier configuration is in force.", oneIf(state.Reload.Error == ""), nil)
	collectKeystone(state.Keystone, gauge)
	collectBundles(state.Services, gauge)

	// Two certificates can share a name while one replaces the other; a series needs one value.
	soonest := map[Expiry]time.Time{}
	for _, expiry := range state.Expiries {
		series := Expiry{Kind: expiry.Kind, Name: expiry.Name}
		if at, seen := soonest[series]; !seen || expiry.At.Before(at) {
			soonest[series] = expiry.At
		}
	}
	for series, at := range soonest {
		gauge("keyway_expiry_timestamp_seconds", "When a configured certificate or CRL runs out.", float64(at.Unix()),
			prometheus.Labels{"kind": series.Kind, "name": series.Name})
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
