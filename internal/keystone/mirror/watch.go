package mirror

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone/notification"
)

// Observer is told what a watch does, one call at a time.
type Observer interface {
	// Ran gives the outcome of a full run.
	Ran(Report, error)
	// Changed gives what was written between runs.
	Changed(directory.Changes)
	// Noted says that a part of the watch fails, or works again.
	Noted(message string)
}

// listen is replaced in tests.
var listen = notification.Listen

// watch is the state of one call of Watch.
type watch struct {
	*Mirror
	metrics *metrics
	// runWanted asks for a full run before the interval is over.
	runWanted chan struct{}

	telling  sync.Mutex
	observer Observer
	failing  map[string]string // the last error of each part that fails
}

// Watch runs again and again until ctx ends, and between the runs follows Keystone's notifications,
// if the settings have those. A failed run is tried again after the usual pause. AllowMassDelete
// holds only until a run has written, so that it cannot be left on by mistake.
func (m *Mirror) Watch(ctx context.Context, registry prometheus.Registerer, observer Observer) {
	w := &watch{Mirror: m, metrics: newMetrics(registry), runWanted: make(chan struct{}, 1), observer: observer, failing: map[string]string{}}
	var parts sync.WaitGroup
	defer parts.Wait()
	if settings := m.Settings.Notifications; settings != nil {
		m.follower = newFollower(w, registry)
		parts.Go(func() { m.follower.run(ctx) })
		parts.Go(func() { listen(ctx, settings, m.follower) })
	}
	for {
		select {
		case <-w.runWanted: // This run is the one.
		default:
		}
		began := time.Now()
		report, err := m.Run(ctx)
		if ctx.Err() != nil {
			return
		}
		w.metrics.record(report, err)
		w.tell(func() { observer.Ran(report, err) })
		m.AllowMassDelete = m.AllowMassDelete && err != nil && !errors.Is(err, ErrIncomplete)
		// However many runs are wanted, Keystone is left alone for half of the time.
		interval := m.Settings.Interval.Duration
		rest := min(interval, max(time.Since(began), minRest))
		if !sleep(ctx, rest) {
			return
		}
		if err != nil && m.follower != nil && report.ReadAt.IsZero() {
			interval = min(interval, retryRest) // A gap in the notifications may still be open.
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval - rest):
		case <-w.runWanted:
		}
	}
}

const (
	minRest   = 500 * time.Millisecond
	retryRest = 5 * time.Second
)

func (w *watch) wantRun() { signal(w.runWanted) }

func (w *watch) tell(call func()) {
	w.telling.Lock()
	defer w.telling.Unlock()
	call()
}

// note tells of a part's first failure, of one that says something else, and of its recovery.
func (w *watch) note(part string, err error) {
	w.tell(func() {
		earlier, failed := w.failing[part]
		switch {
		case err == nil && failed:
			delete(w.failing, part)
			w.observer.Noted(part + " works again")
		case err != nil && earlier != rootCause(err):
			w.failing[part] = rootCause(err)
			w.observer.Noted(part + " fails: " + err.Error())
		}
	})
}

// rootCause leaves out what differs between tries, such as a port or an id.
func rootCause(err error) string {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err.Error()
}

// signal wakes whoever waits on a channel with room for one, now or later.
func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, duration time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(duration):
		return true
	}
}
