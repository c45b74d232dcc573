package mirror

import (
	"context"
	"errors"
	"math"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Watch runs again and again until ctx ends, and hands each outcome to done. A
// failed run is tried again after the usual pause. AllowMassDelete holds only
// until a run has written, so that it cannot be left on by mistake.
func (m *Mirror) Watch(ctx context.Context, registry prometheus.Registerer, done func(Report, error)) {
	metrics := newMetrics(registry)
	for {
		report, err := m.Run(ctx)
		if ctx.Err() != nil {
			return
		}
		metrics.record(report, err)
		done(report, err)
		m.AllowMassDelete = m.AllowMassDelete && err != nil && !errors.Is(err, ErrIncomplete)
		select {
		case <-ctx.Done():
			return
		case <-time.After(m.Settings.Interval.Duration):
		}
	}
}

type metrics struct {
	readAt              atomic.Pointer[time.Time] // of the last run that succeeded
	successes, failures prometheus.Counter
	warnings            prometheus.Gauge
}

func newMetrics(registry prometheus.Registerer) *metrics {
	factory := promauto.With(registry)
	runs := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "keyway_keystone_sync_runs_total", Help: "Runs of the Keystone sync, by result.",
	}, []string{"result"})
	m := &metrics{
		successes: runs.WithLabelValues("success"), failures: runs.WithLabelValues("failure"),
		warnings: factory.NewGauge(prometheus.GaugeOpts{
			Name: "keyway_keystone_sync_warnings", Help: "Warnings of the last successful run about what was not copied as it is.",
		}),
	}
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "keyway_keystone_sync_age_seconds", Help: "Time since the last successful run began reading; +Inf before there is one.",
	}, m.age)
	return m
}

func (m *metrics) age() float64 {
	if readAt := m.readAt.Load(); readAt != nil {
		return time.Since(*readAt).Seconds()
	}
	return math.Inf(1)
}

func (m *metrics) record(report Report, err error) {
	if err != nil {
		m.failures.Inc()
		return
	}
	m.readAt.Store(&report.ReadAt)
	m.warnings.Set(float64(len(report.Warnings)))
	m.successes.Inc()
}
