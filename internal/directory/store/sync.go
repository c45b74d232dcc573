package store

import (
	"context"
	"errors"
	"time"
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
	if isOutOfStep(why) {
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
	if err = s.followSyncState(adoptCtx, next.syncVersion); err == nil {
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
