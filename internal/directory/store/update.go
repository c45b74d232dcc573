package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/keyway/keyway/internal/directory"
)

const (
	// commandTimeout bounds one exchange with the store.
	commandTimeout = 10 * time.Second
	// maxAttempts bounds the retries of a load or a write that other writes disturbed.
	maxAttempts = 8
	// revocationGrace keeps a revocation past its token's expiry, for clocks that differ.
	revocationGrace = time.Hour
	// expiredPerWrite bounds what a write spends on dropping old revocations.
	expiredPerWrite = 100
)

// Planner says what to change in a directory. It is run again if another write
// comes first, so it should do nothing else.
type Planner func(*directory.Snapshot) (directory.Changes, error)

// Update makes the planned changes atomically, to exactly the directory that
// they were planned on, and returns them. No changes make no write. With
// [ErrUnacknowledged] the changes were made, and are returned too.
func (s *Store) Update(ctx context.Context, plan Planner) (directory.Changes, error) {
	return s.confirmed(ctx, s.whole, plan)
}

// UpdateOnly is Update for a plan that reads no records but those named. It
// spares a command from loading the whole directory.
func (s *Store) UpdateOnly(ctx context.Context, needs []directory.Record, plan Planner) (directory.Changes, error) {
	if s.copy.Load() != nil {
		return s.Update(ctx, plan)
	}
	keys := make([]string, len(needs))
	for i, record := range needs {
		keys[i] = directory.Key(record)
	}
	return s.confirmed(ctx, func(ctx context.Context) (*localCopy, error) {
		builder := directory.Empty().Builder()
		at, err := s.backend.fetch(ctx, keys, into(builder))
		if err != nil {
			return nil, s.located(err)
		}
		return &localCopy{snapshot: builder.Snapshot(at.version()), head: at}, nil
	}, plan)
}

// Revoke refuses a token until it expires.
func (s *Store) Revoke(ctx context.Context, tokenID string, expiresAt time.Time) error {
	revocation := directory.Revocation{TokenID: tokenID, ExpiresAt: expiresAt.UTC()}
	edit := directory.Edit{Owner: directory.Operator}
	edit.Put(revocation)
	_, err := s.UpdateOnly(ctx, []directory.Record{revocation}, edit.Plan)
	return err
}

// reader returns what a plan needs, as the store has it now.
type reader func(context.Context) (*localCopy, error)

func (s *Store) whole(ctx context.Context) (*localCopy, error) { return s.sync(ctx, commandTimeout) }

// confirmed also waits for the replicas when there is nothing to write, since
// this may be the retry of a write that they did not acknowledge.
func (s *Store) confirmed(ctx context.Context, read reader, plan Planner) (directory.Changes, error) {
	changes, err := s.update(ctx, read, plan)
	if err == nil && len(changes) == 0 {
		if err := s.backend.confirm(ctx); err != nil {
			return nil, s.located(err)
		}
	}
	return changes, err
}

func (s *Store) update(ctx context.Context, read reader, plan Planner) (directory.Changes, error) {
	// All that can be is done outside the writers' turn, for which a revocation may be waiting.
	base, err := read(ctx)
	if err != nil {
		return nil, err
	}
	next, err := newDraft(base, plan)
	if next == nil {
		return nil, err
	}
	if err := s.writing.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.writing.Release(1)
	made, err := s.commitInTurn(ctx, next, read, plan)
	if made == nil {
		return nil, err
	}
	s.advance(ctx, made)
	return made.planned, err
}

// draft is a write with the changes that it holds.
type draft struct {
	write
	// cleanup goes first, in case the plan revokes one of those tokens anew.
	cleanup, planned directory.Changes
}

// newDraft returns nil if there is nothing to write.
func newDraft(base *localCopy, plan Planner) (*draft, error) {
	planned, err := plan(base.snapshot)
	if err != nil || len(planned) == 0 {
		return nil, err
	}
	cleanup := expired(base.snapshot)
	chunks, err := encodeChunks(cleanup, planned)
	if err != nil {
		return nil, err
	}
	return &draft{cleanup: cleanup, planned: planned, write: write{
		parent: base.head, head: head{cmp.Or(base.head.epoch, rand.Text()), base.head.revision + 1, rand.Text()},
		chunks: chunks, onlyDeletes: planned.Count(directory.Delete) == len(planned),
	}}, nil
}

// commitInTurn drafts the write again whenever the store has moved on. It
// returns the one that was made, if any.
func (s *Store) commitInTurn(ctx context.Context, next *draft, read reader, plan Planner) (*draft, error) {
	unlock, err := s.backend.lock(ctx)
	if err != nil {
		return nil, s.located(err)
	}
	defer unlock()
	for range maxAttempts {
		latest, err := read(ctx)
		if err != nil {
			return nil, err
		}
		if latest.head != next.parent {
			if next, err = newDraft(latest, plan); next == nil {
				return nil, err
			}
		}
		switch err := s.backend.commit(ctx, next.write); {
		case err == nil:
			return next, nil
		case errors.Is(err, ErrUnacknowledged):
			return next, s.located(err)
		case !errors.Is(err, errConflict):
			return nil, s.located(err)
		}
	}
	return nil, s.located(fmt.Errorf("%w %d times, and nothing was changed; try again", errConflict, maxAttempts))
}

func expired(snapshot *directory.Snapshot) (deletions directory.Changes) {
	for revocation := range snapshot.Expired(time.Now().Add(-revocationGrace)) {
		deletions = append(deletions, directory.Change{Action: directory.Delete, Entry: directory.Entry{Record: revocation}})
		if len(deletions) == expiredPerWrite {
			break
		}
	}
	return deletions
}

// advance puts a write into the copy, so that this process sees its own writes at once.
func (s *Store) advance(ctx context.Context, made *draft) {
	if s.syncing.Acquire(ctx, 1) != nil {
		return
	}
	defer s.syncing.Release(1)
	if current := s.copy.Load(); current != nil && current.head == made.parent {
		builder := current.snapshot.Builder()
		builder.Apply(made.cleanup...)
		builder.Apply(made.planned...)
		s.copy.Store(&localCopy{builder.Snapshot(made.head.version()), made.head, current.proven})
	}
}
