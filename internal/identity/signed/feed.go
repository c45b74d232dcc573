package signed

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/keyway/keyway/internal/base/reason"
)

const (
	// refetchInterval is the least time between two fetches that unknown signers cause.
	refetchInterval = 5 * time.Second
	// retryInterval is the pause after a read that failed.
	retryInterval = time.Second
	readTimeout   = 5 * time.Second
)

// feed is a value that is read again and again, and is worthless once it is too old.
type feed[T any] struct {
	name string
	// read may return previous, which is nil at first, if nothing has changed.
	// It is nil for a value that is fixed.
	read             func(ctx context.Context, previous *T) (*T, error)
	interval, maxAge time.Duration

	flights singleflight.Group
	latest  atomic.Pointer[reading[T]]
}

// reading is the last value that was read, and how the last try went.
type reading[T any] struct {
	value           *T
	readAt, triedAt time.Time
	err             error
}

func newFeed[T any](name string, interval, maxAge time.Duration, read func(context.Context, *T) (*T, error)) *feed[T] {
	f := &feed[T]{name: name, read: read, interval: interval, maxAge: maxAge}
	f.latest.Store(&reading[T]{})
	return f
}

func fixedFeed[T any](value *T) *feed[T] {
	f := &feed[T]{}
	f.latest.Store(&reading[T]{value: value})
	return f
}

// current returns the value, unless it is too old. It does no I/O.
func (f *feed[T]) current(now time.Time) (*T, error) {
	switch last := f.latest.Load(); {
	case f.read == nil || last.value != nil && now.Sub(last.readAt) <= f.maxAge:
		return last.value, nil
	case last.err == nil:
		return nil, reason.SigningDataStale.Deny("reading %s is taking too long", f.name)
	case last.value == nil:
		return nil, reason.SigningDataStale.Deny("%s could not be read: %v", f.name, last.err)
	default:
		return nil, reason.SigningDataStale.Deny("%s could not be read since %s: %v", f.name, stamp(last.readAt), last.err)
	}
}

// load waits for the first reading, which a command or a request just after a reload has to.
func (f *feed[T]) load(ctx context.Context, now time.Time) {
	if last := f.latest.Load(); last.value == nil && last.err == nil {
		_, _ = f.refresh(ctx, now, retryInterval) // current reports a failure.
	}
}

// refresh reads the value, unless that was tried less than pause ago. Callers
// at the same time share one read, which none of them can cancel.
func (f *feed[T]) refresh(ctx context.Context, now time.Time, pause time.Duration) (*T, error) {
	if f.read != nil {
		done := f.flights.DoChan("", func() (any, error) {
			next := *f.latest.Load()
			if pause > 0 && now.Sub(next.triedAt) < pause {
				return nil, nil
			}
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), readTimeout)
			defer cancel()
			value, err := f.read(ctx, next.value)
			if next.triedAt, next.err = now, err; err == nil {
				next.value, next.readAt = value, now
			}
			f.latest.Store(&next)
			return nil, nil
		})
		select {
		case <-done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	last := f.latest.Load()
	return last.value, last.err
}

// run keeps the value current until ctx ends, and logs when that starts or stops failing.
func (f *feed[T]) run(ctx context.Context, log *slog.Logger) {
	for failing := false; f.read != nil; {
		started, pause := time.Now(), f.interval
		_, err := f.refresh(ctx, started, 0)
		switch {
		case ctx.Err() != nil:
			return
		case err != nil && !failing:
			log.Warn("cannot read "+f.name, "error", err)
		case err == nil && failing:
			log.Info("can read " + f.name + " again")
		}
		if failing = err != nil; failing {
			pause = min(pause, retryInterval)
		}
		select {
		case <-time.After(pause - time.Since(started)):
		case <-ctx.Done():
			return
		}
	}
}
