package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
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
	// sparedShown bounds the warnings about changes that were left out.
	sparedShown = 20
)

// Planner says what to change in a directory. It is run again if another write
// comes first, so it should do nothing else.
type Planner func(*directory.Snapshot) (directory.Changes, error)

// listPlanner is a Planner whose changes may be very many.
type listPlanner func(*directory.Snapshot) (directory.ChangeList, error)

func (plan Planner) list(s *directory.Snapshot) (directory.ChangeList, error) { return plan(s) }

// Update makes the planned changes atomically, to exactly the directory that
// they were planned on, and returns them. It leaves out any that would undo a
// withdrawal made meanwhile. No changes make no write. With [ErrUnacknowledged]
// the changes were made, and are returned too.
func (s *Store) Update(ctx context.Context, plan Planner) (directory.Changes, error) {
	return s.confirmed(ctx, s.whole, plan)
}

// Apply is Update for an edit that may be very large. The list is never nil.
func (s *Store) Apply(ctx context.Context, edit directory.Edit) (directory.ChangeList, error) {
	return s.confirmedList(ctx, s.whole, func(stored *directory.Snapshot) (directory.ChangeList, error) { return stored.PlanList(edit) })
}

// reader returns what a plan needs, as the store has it now.
type reader func(context.Context) (*localCopy, error)

func (s *Store) whole(ctx context.Context) (*localCopy, error) { return s.sync(ctx, commandTimeout) }

// fetcher is a backend's fetch or peek.
type fetcher func(ctx context.Context, keys []string, visit visitor) (state, error)

// only reads just the records that are named.
func (s *Store) only(needs []directory.Record, how fetcher) reader {
	return func(ctx context.Context) (*localCopy, error) {
		part, err := s.fetch(ctx, needs, how)
		if err != nil {
			return nil, s.located(err)
		}
		pending, err := s.backend.withdrawals(ctx, part.head.epoch, part.settled)
		if err != nil {
			return nil, s.located(err)
		}
		part.overlay(pending)
		return part, nil
	}
}

func (s *Store) fetch(ctx context.Context, needs []directory.Record, how fetcher) (*localCopy, error) {
	keys := make([]string, len(needs))
	for i, record := range needs {
		keys[i] = directory.Key(record)
	}
	builder := directory.Empty().Builder()
	at, err := how(ctx, keys, into(builder))
	if err != nil {
		return nil, err
	}
	return &localCopy{snapshot: builder.Snapshot(at.head.version()), state: at, partial: true}, nil
}

func (s *Store) confirmed(ctx context.Context, read reader, plan Planner) (directory.Changes, error) {
	changes, err := s.confirmedList(ctx, read, plan.list)
	return directory.Collect(changes), err
}

// confirmedList also waits for the replicas when there is nothing to write, since
// this may be the retry of a write that they did not acknowledge.
func (s *Store) confirmedList(ctx context.Context, read reader, plan listPlanner) (directory.ChangeList, error) {
	changes, err := s.update(ctx, read, plan)
	if err == nil && changes.Len() == 0 {
		changes, err = noChanges, s.located(s.backend.confirm(ctx))
	}
	if err == nil {
		s.leaveCheckpoint(ctx)
	}
	return changes, err
}

var noChanges directory.Changes

// update with a nil plan only drops what has ended.
func (s *Store) update(ctx context.Context, read reader, plan listPlanner) (directory.ChangeList, error) {
	defer progressOf(ctx)("", 0, 0)
	// All that can be is done outside the writers' turn.
	base, err := read(ctx)
	if err != nil {
		return noChanges, err
	}
	d := &draft{store: s, plan: plan, began: base.lastWithdrawal()}
	if began, marked := ctx.Value(beginKey{}).(uint64); marked {
		d.began = min(began, d.began)
	}
	if err = d.prepare(ctx, base); err == nil && !d.isEmpty() {
		err = s.located(s.inTurn(ctx, func() error { return d.commit(ctx, read) }))
	}
	if err != nil && !errors.Is(err, ErrUnacknowledged) {
		return noChanges, err
	}
	for _, change := range d.spared[:min(len(d.spared), sparedShown)] {
		s.Warn(fmt.Sprintf("the %s was withdrawn while this write was under way, and stays so", change.Record))
	}
	if !d.isEmpty() {
		s.advance(ctx, d)
	}
	return d.planned, err
}

// inTurn runs work while no other writer does.
func (s *Store) inTurn(ctx context.Context, work func() error) error {
	if err := s.writing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.writing.Release(1)
	defer progressOf(ctx)("", 0, 0)
	for {
		switch unlock, err := s.backend.tryLock(ctx, writersTurn); {
		case err != nil:
			return err
		case unlock != nil:
			defer unlock()
			return work()
		case !sleep(ctx, lockPoll):
			return fmt.Errorf("another writer is at work: %w", ctx.Err())
		}
		progressOf(ctx)("waiting for another write", 0, 0)
	}
}

func retryConflicts(attempt func() error) error {
	for range maxAttempts {
		if err := attempt(); !errors.Is(err, errConflict) {
			return err
		}
	}
	return fmt.Errorf("%w %d times, and nothing was changed; try again", errConflict, maxAttempts)
}

// newWrite returns the write that follows base, in its format.
func (s *Store) newWrite(base state, changes records) write {
	w := write{parent: base.head, state: base, records: changes, forgetBefore: time.Now().Add(-s.historyRetention)}
	w.head = head{cmp.Or(base.head.epoch, rand.Text()), base.head.revision + 1, rand.Text()}
	return w
}

// note gives a write its event in the history.
func (w *write) note(event storedEvent) error {
	event.Revision = w.head.revision
	text, err := json.Marshal(event)
	w.event, w.at = string(text), event.Time
	return err
}

// advance puts a write into the copy, so that this process sees its own writes at once.
func (s *Store) advance(ctx context.Context, made *draft) {
	done, err := s.startSyncing(ctx)
	if err != nil {
		return
	}
	defer done()
	current := s.copy.Load()
	if current == nil || current.head != made.parent || made.after == nil {
		return
	}
	next := &localCopy{snapshot: made.after, state: made.state, proven: current.proven}
	s.adopting.Lock()
	defer s.adopting.Unlock()
	next.overlay(s.copy.Load().pending)
	s.copy.Store(next)
}
