package store

import (
	"context"
	"errors"
	"runtime/debug"
	"time"

	"github.com/keyway/keyway/internal/directory"
)

// sync brings the copy up to the store's head, for which it waits no longer than patience.
func (s *Store) sync(ctx context.Context, patience time.Duration) (*localCopy, error) {
	done, err := s.startSyncing(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	old := s.copy.Load()
	next, err := s.catchUp(ctx, old, patience)
	why := err
	if errors.Is(why, errGap) || errors.Is(why, errDiverged) {
		next, err = s.reload(ctx, old, why)
	}
	if err != nil {
		return nil, s.located(err)
	}
	if old == nil || next.snapshot != old.snapshot {
		patience = commandTimeout // What was loaded is worth a longer wait.
	}
	adoptCtx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err = s.followSyncState(adoptCtx, next.syncMark); err == nil {
		next, err = s.adopt(adoptCtx, next)
	}
	if err != nil {
		return nil, s.located(err)
	}
	if errors.Is(why, errDiverged) {
		s.files.historyChanged(old.snapshot)
	}
	return next, nil
}

func (s *Store) startSyncing(ctx context.Context) (done func(), err error) {
	if err := s.syncing.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	s.syncingSince.Store(new(time.Now()))
	return func() {
		s.syncingSince.Store(nil)
		s.syncing.Release(1)
	}, nil
}

func (s *Store) catchUp(ctx context.Context, old *localCopy, patience time.Duration) (*localCopy, error) {
	asked := time.Now()
	headCtx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	latest, err := s.backend.state(headCtx)
	switch {
	case err != nil:
		return nil, err
	case old != nil && latest.head == old.head:
		return &localCopy{snapshot: old.snapshot, state: latest, proven: asked}, nil
	case old == nil, old.head == head{}:
		return nil, errGap
	case latest.head.epoch != old.head.epoch, latest.head.revision <= old.head.revision:
		return nil, errDiverged
	}
	builder := old.snapshot.Builder()
	if err := s.backend.replay(ctx, old.head, latest.head, into(builder)); err != nil {
		return nil, err
	}
	return &localCopy{snapshot: builder.Snapshot(latest.head.version()), state: latest, proven: asked}, nil
}

// largeDirectory is the number of records from which a load leaves enough
// garbage to be worth handing back to the system.
const largeDirectory = 50_000

// reload reads the whole directory, because the feed could not bring old up to date.
func (s *Store) reload(ctx context.Context, old *localCopy, why error) (next *localCopy, err error) {
	if old != nil && old.head != (head{}) {
		s.log.Warn("reloading the directory", "cause", why, "revision", old.head.revision)
	}
	started := time.Now()
	for range maxAttempts {
		if next, err = s.loadAll(ctx); !errors.Is(err, errGap) && !errors.Is(err, errDiverged) {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	s.log.Info("loaded the directory", "store", s.String(), "revision", next.head.revision,
		"records", next.snapshot.Len(), "took", time.Since(started).Round(time.Millisecond).String())
	releaseMemory(next.snapshot.Len())
	return next, nil
}

func releaseMemory(records int) {
	if records >= largeDirectory {
		go debug.FreeOSMemory()
	}
}

func (s *Store) loadAll(ctx context.Context) (*localCopy, error) {
	builder := directory.Empty().Builder()
	first, err := s.backend.scan(ctx, into(builder))
	if err != nil {
		return nil, err
	}
	asked := time.Now()
	latest, err := s.backend.state(ctx)
	if err == nil && latest.head != first {
		err = s.backend.replay(ctx, first, latest.head, into(builder))
	}
	if err != nil {
		return nil, err
	}
	return &localCopy{snapshot: builder.Snapshot(latest.head.version()), state: latest, proven: asked}, nil
}
