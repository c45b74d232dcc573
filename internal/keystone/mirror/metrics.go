package mirror

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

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

type followerMetrics struct {
	subscribed, polling prometheus.Gauge
	received            prometheus.Counter
}

func newFollowerMetrics(registry prometheus.Registerer) followerMetrics {
	factory := promauto.With(registry)
	return followerMetrics{
		subscribed: factory.NewGauge(prometheus.GaugeOpts{
			Name: "keyway_keystone_notifications_connected", Help: "1 while the watcher has its queue on RabbitMQ.",
		}),
		polling: factory.NewGauge(prometheus.GaugeOpts{
			Name: "keyway_keystone_revocations_current", Help: "1 while the last poll of Keystone's revocation events succeeded.",
		}),
		received: factory.NewCounter(prometheus.CounterOpts{
			Name: "keyway_keystone_notifications_total", Help: "Notifications received from Keystone.",
		}),
	}
}
