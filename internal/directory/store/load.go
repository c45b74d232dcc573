package store

import (
	"context"
	"errors"
	"runtime/debug"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/directory"
)

// largeDirectory is the number of records from which a load leaves enough
// garbage to be worth handing back to the system.
const largeDirectory = 50_000

// reload reads the whole directory, because the feed could not bring old up to date.
func (s *Store) reload(ctx context.Context, old *localCopy, why error) (next *localCopy, err error) {
	if old != nil && old.head != (head{}) {
		s.log.Warn("reloading the directory", "cause", why, "revision", old.head.revision)
	}
	started, source := time.Now(), ""
	progressOf(ctx)("loading the directory", 0, 0)
	defer progressOf(ctx)("", 0, 0)
	for range maxAttempts {
		source = "checkpoint"
		if next, err = s.loadCheckpoint(ctx); errors.Is(err, errUselessCheckpoint) {
			source = "records"
			next, err = s.loadRecords(ctx)
		}
		if !isOutOfStep(err) && !errors.Is(err, errOvertaken) {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	s.log.Info("loaded the directory", "store", s.String(), "revision", next.head.revision,
		"records", next.snapshot.Len(), "from", source, "took", time.Since(started).Round(time.Millisecond).String())
	s.releaseMemory(next.snapshot.Len())
	return next, nil
}

// releasing waits a moment, so that it delays no start and serves several loads.
var releasing = sync.OnceValue(func() *time.Timer { return time.AfterFunc(time.Hour, debug.FreeOSMemory) })

func (s *Store) releaseMemory(records int) {
	if records >= largeDirectory && s.serving.Load() {
		releasing().Reset(time.Second)
	}
}

// loadCheckpoint tries again if the checkpoint was replaced while it was being read.
func (s *Store) loadCheckpoint(ctx context.Context) (*localCopy, error) {
	var tried label
	for range maxAttempts {
		asked := time.Now()
		now, err := s.backend.state(ctx)
		if err != nil {
			return nil, err
		} else if now.checkpoint == tried {
			break
		}
		builder, err := s.fromCheckpoint(ctx, now)
		if err == nil {
			return &localCopy{snapshot: builder.Snapshot(now.head.version()), state: now, proven: asked}, nil
		} else if !errors.Is(err, errUselessCheckpoint) {
			return nil, err
		}
		tried = now.checkpoint
	}
	s.useless.Store(&tried)
	return nil, errUselessCheckpoint
}

// loadRecords reads them one by one. If that is costly, a server does so in its turn, and leaves a checkpoint.
func (s *Store) loadRecords(ctx context.Context) (*localCopy, error) {
	var unlock func()
	if s.serving.Load() && s.backend.scanIsCostly(ctx) {
		var err error
		if unlock, err = s.awaitCheckpointTurn(ctx, *s.useless.Load()); err != nil {
			return nil, err
		} else if unlock != nil {
			defer unlock()
		}
	}
	builder, count, report := directory.Empty().Builder(), 0, progressOf(ctx)
	add := into(builder)
	first, err := s.backend.scan(ctx, func(key, value string) error {
		if count++; count%checkpointFrom == 0 {
			report("loading the directory", count, 0)
		}
		return add(key, value)
	})
	if err != nil {
		return nil, err
	}
	asked := time.Now()
	latest, err := s.backend.state(ctx)
	if err == nil && latest.head != first {
		err = s.backend.replay(ctx, first, latest.head, add)
	}
	if err != nil {
		return nil, err
	}
	loaded := &localCopy{snapshot: builder.Snapshot(latest.head.version()), state: latest, proven: asked}
	if unlock != nil && s.needsCheckpoint(loaded) {
		_ = s.storeCheckpoint(ctx, loaded) // Without one, the others read the records in turn.
	}
	return loaded, nil
}
