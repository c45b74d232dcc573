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

// Update makes the planned changes atomically, to exactly the directory that
// they were planned on, and returns them. It leaves out any that would undo a
// withdrawal made meanwhile. No changes make no write. With [ErrUnacknowledged]
// the changes were made, and are returned too.
func (s *Store) Update(ctx context.Context, plan Planner) (directory.Changes, error) {
	return s.confirmed(ctx, s.whole, plan)
}

// UpdateOnly is Update for a plan that reads no records but those named. It
// spares a command from loading the whole directory.
func (s *Store) UpdateOnly(ctx context.Context, needs []directory.Record, plan Planner) (directory.Changes, error) {
	if s.copy.Load() != nil {
		return s.Update(ctx, plan)
	}
	return s.confirmed(ctx, s.only(needs, s.backend.fetch), plan)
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
	return &localCopy{snapshot: builder.Snapshot(at.head.version()), state: at}, nil
}

// confirmed also waits for the replicas when there is nothing to write, since
// this may be the retry of a write that they did not acknowledge.
func (s *Store) confirmed(ctx context.Context, read reader, plan Planner) (directory.Changes, error) {
	changes, err := s.update(ctx, read, plan)
	if err == nil && len(changes) == 0 {
		return nil, s.located(s.backend.confirm(ctx))
	}
	return changes, err
}

// update with a nil plan only drops what has ended.
func (s *Store) update(ctx context.Context, read reader, plan Planner) (directory.Changes, error) {
	// All that can be is done outside the writers' turn.
	base, err := read(ctx)
	if err != nil {
		return nil, err
	}
	d := &draft{store: s, plan: plan, began: base.lastWithdrawal()}
	if began, marked := ctx.Value(beginKey{}).(uint64); marked {
		d.began = min(began, d.began)
	}
	if err = d.prepare(ctx, base); err == nil && !d.isEmpty() {
		err = s.located(s.inTurn(ctx, func() error { return d.commit(ctx, read) }))
	}
	if err != nil && !errors.Is(err, ErrUnacknowledged) {
		return nil, err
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
	unlock, err := s.backend.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	return work()
}

func retryConflicts(attempt func() error) error {
	for range maxAttempts {
		if err := attempt(); !errors.Is(err, errConflict) {
			return err
		}
	}
	return fmt.Errorf("%w %d times, and nothing was changed; try again", errConflict, maxAttempts)
}

// draft is a write with the changes that it holds.
type draft struct {
	write
	store *Store
	plan  Planner
	// began is the number of the last withdrawal from before the write was asked for.
	began uint64
	// cleanup goes first, in case the plan puts one of those records anew.
	cleanup, planned, spared directory.Changes
}

func (d *draft) isEmpty() bool { return len(d.cleanup)+len(d.planned) == 0 }

func (d *draft) prepare(ctx context.Context, base *localCopy) (err error) {
	now := time.Now()
	before := base.view.At(now)
	if d.plan == nil {
		d.cleanup = ended(base.snapshot, now, endedPerTidying)
	} else if err := d.planOn(ctx, base, before); err != nil {
		return err
	} else if d.cleanup = nil; len(d.planned) > 0 {
		d.cleanup = ended(base.snapshot, now, endedPerWrite)
	}
	if d.isEmpty() {
		return nil
	}
	event := newEvent(ctx)
	event.describe(before, d.planned, d.cleanup)
	if d.write, err = d.store.newWrite(base.state, event, d.cleanup, d.planned); err != nil {
		return err
	}
	d.evenIfFull = d.planned.Count(directory.Delete) == len(d.planned)
	d.format, err = base.formatFor(d.planned)
	return err
}

func (d *draft) planOn(ctx context.Context, base *localCopy, before *directory.Snapshot) (err error) {
	d.spared = nil
	if d.planned, err = d.plan(before); err != nil || base.lastWithdrawal() <= d.began {
		return err
	}
	since, err := d.store.backend.withdrawals(ctx, base.head.epoch, d.began)
	d.planned, d.spared = d.planned.Sparing(changesOf(since))
	return d.store.located(err)
}

// commit prepares the write again whenever the store has moved on. Withdrawals
// from before it began are settled first, and later ones after it. The caller has the turn.
func (d *draft) commit(ctx context.Context, read reader) error {
	s := d.store
	err := retryConflicts(func() error {
		latest, err := read(ctx)
		switch {
		case err != nil:
			return err
		case len(latest.pending) > 0 && latest.pending[0].number <= d.began:
			return cmp.Or(s.settle(ctx), errConflict)
		case latest.head != d.parent:
			if err := d.prepare(ctx, latest); err != nil || d.isEmpty() {
				return asIs(err)
			}
		}
		s.warnOfFormat(latest.format, d.format)
		return s.backend.commit(ctx, d.write)
	})
	if err == nil {
		_ = s.settle(ctx) // They are in effect as they are, and the next writer tries again.
	}
	return err
}

// newWrite returns the write that follows base, in its format.
func (s *Store) newWrite(base state, event storedEvent, lists ...directory.Changes) (write, error) {
	w := write{parent: base.head, state: base, at: event.Time, forgetBefore: time.Now().Add(-s.historyRetention)}
	w.head = head{cmp.Or(base.head.epoch, rand.Text()), base.head.revision + 1, rand.Text()}
	event.Revision = w.head.revision
	text, err := json.Marshal(event)
	if err != nil {
		return write{}, err
	}
	w.event = string(text)
	w.chunks, err = encodeChunks(lists...)
	return w, err
}

// advance puts a write into the copy, so that this process sees its own writes at once.
func (s *Store) advance(ctx context.Context, made *draft) {
	done, err := s.startSyncing(ctx)
	if err != nil {
		return
	}
	defer done()
	current := s.copy.Load()
	if current == nil || current.head != made.parent {
		return
	}
	builder := current.snapshot.Builder()
	builder.Apply(made.cleanup...)
	builder.Apply(made.planned...)
	next := &localCopy{snapshot: builder.Snapshot(made.head.version()), state: made.state, proven: current.proven}
	s.adopting.Lock()
	defer s.adopting.Unlock()
	next.overlay(s.copy.Load().pending)
	s.copy.Store(next)
}
