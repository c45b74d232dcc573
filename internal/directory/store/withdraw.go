package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/directory"
)

// A write that only takes access away does not wait for the writers' turn. It is
// first announced in a short list beside the records, which every reader lays over
// its copy, also while it loads a large write. It is then settled, as an ordinary
// write, by whoever next has the turn.
const (
	// keptWithdrawals is how many stay listed, for a slow write that must not undo them.
	keptWithdrawals = 10_000
	// The author of a withdrawal waits turnPatience for the turn, and tries to settle it for settlePatience in all.
	turnPatience, settlePatience = 200 * time.Millisecond, 750 * time.Millisecond
	// withdrawalPoll is how often a server that is busy loading reads the list.
	withdrawalPoll = 200 * time.Millisecond
)

// withdrawal is an entry of that list.
type withdrawal struct {
	Event storedEvent `json:"event"`
	// Records is a chunk.
	Records string `json:"records"`

	number  uint64
	changes directory.Changes
}

// announcement is a withdrawal on its way into the list.
type announcement struct {
	// base is the state that it was planned on.
	base   state
	text   string
	format int
	// evenIfFull is false for tokens, of which callers can have any number revoked.
	evenIfFull bool
}

func parseWithdrawal(number uint64, text string) (withdrawal, error) {
	w := withdrawal{number: number}
	if err := json.Unmarshal([]byte(text), &w); err != nil {
		return withdrawal{}, fmt.Errorf("withdrawal %d cannot be read: %w", number, err)
	}
	err := visitor(func(key, value string) error {
		change, err := directory.Decode(key, value)
		w.changes = append(w.changes, change)
		return err
	}).chunk(w.Records)
	return w, err
}

func changesOf(withdrawals []withdrawal) (changes directory.Changes) {
	for _, w := range withdrawals {
		changes = append(changes, w.changes...)
	}
	return changes
}

// withdraw makes a small write that only takes access away, and has it in effect on return.
func (s *Store) withdraw(ctx context.Context, read reader, plan Planner) (directory.Changes, error) {
	base, err := read(ctx)
	if err != nil {
		return nil, err
	}
	if base.head == (head{}) {
		return s.confirmed(ctx, read, plan)
	}
	before := base.view.At(time.Now())
	changes, err := plan(before)
	if err != nil {
		return nil, err
	}
	if len(changes) > 0 {
		if err := s.announce(ctx, base.state, before, changes); err != nil {
			return nil, err
		}
		_ = s.refreshWithdrawals(ctx) // If this fails, the next heartbeat finds it.
	}
	if len(changes) > 0 || len(base.pending) > 0 {
		if err := s.settleOwn(ctx, base.state); err != nil {
			return nil, s.located(fmt.Errorf("servers of an earlier release may not have the change; repeat it: %w", err))
		}
	}
	defer s.leaveCheckpoint(ctx)
	return changes, s.located(s.backend.confirm(ctx))
}

func (s *Store) announce(ctx context.Context, base state, before *directory.Snapshot, changes directory.Changes) error {
	format, err := base.formatFor(changes)
	if err != nil {
		return err
	}
	chunk, small, err := recordsOf(changes).within(chunkSize)
	if err != nil {
		return err
	}
	if !small || slices.ContainsFunc(changes, func(change directory.Change) bool { return !change.Withdraws() }) {
		return errors.New("the write is large, or does not only take access away")
	}
	w := withdrawal{Event: newEvent(ctx), Records: chunk}
	w.Event.describe(before, changes, nil)
	text, err := json.Marshal(w)
	if err != nil {
		return err
	}
	s.warnOfFormat(base.format, format)
	_, ofToken := changes[0].Record.(directory.Revocation)
	return s.located(s.backend.announce(ctx, announcement{base, string(text), format, !ofToken}))
}

// settleOwn leaves the settling to a writer that keeps the turn, unless there may
// be servers that do not read the list.
func (s *Store) settleOwn(ctx context.Context, base state) error {
	err := s.settleSoon(ctx)
	if err == nil || !base.mayHaveOldServers() {
		return nil
	}
	s.Warn("the change is in effect on servers of this release, and now waits for another write, after which earlier releases have it too")
	return s.inTurn(ctx, func() error { return s.settle(ctx) })
}

func (s *Store) settleSoon(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, settlePatience)
	defer cancel()
	waiting, stopWaiting := context.WithTimeout(ctx, turnPatience)
	defer stopWaiting()
	return s.inTurn(waiting, func() error { return s.settle(ctx) })
}

// settle makes a write of each withdrawal that is pending. The caller has the turn.
func (s *Store) settle(ctx context.Context) error {
	return retryConflicts(func() error {
		now, err := s.backend.state(ctx)
		if err != nil {
			return err
		}
		pending, err := s.backend.withdrawals(ctx, now.head.epoch, now.settled)
		for i := 0; err == nil && i < len(pending); i++ {
			err = s.settleOne(ctx, now.head.epoch, pending[i])
		}
		return err
	})
}

func (s *Store) settleOne(ctx context.Context, epoch string, w withdrawal) error {
	named := make([]directory.Record, len(w.changes))
	for i, change := range w.changes {
		named[i] = change.Record
	}
	base, err := s.fetch(ctx, named, s.backend.fetch)
	if err != nil {
		return err
	} else if base.head.epoch != epoch || base.settled >= w.number {
		return errConflict
	}
	next := s.newWrite(base.state, recordsOf(base.snapshot.Replan(w.changes)))
	if err := next.note(w.Event); err != nil {
		return err
	}
	next.format, next.settled = max(base.format, directory.FormatOf(w.changes)), w.number
	next.evenIfFull, next.unconfirmed = true, true
	return s.backend.commit(ctx, next)
}

// adopt makes next the copy, with the withdrawals that are pending laid over it.
// With a nil next it brings only those up to date.
func (s *Store) adopt(ctx context.Context, next *localCopy) (*localCopy, error) {
	s.adopting.Lock()
	defer s.adopting.Unlock()
	old := s.copy.Load()
	if next == nil {
		if next = old; old == nil {
			return nil, nil
		}
	}
	pending, err := s.backend.withdrawals(ctx, next.head.epoch, next.settled)
	if err != nil {
		return nil, err
	}
	adopted := *next
	same := func(a, b withdrawal) bool { return a.Records == b.Records }
	if old != nil && old.snapshot == next.snapshot && slices.EqualFunc(old.pending, pending, same) {
		adopted.pending, adopted.view = pending, old.view
	} else {
		adopted.overlay(pending)
	}
	s.copy.Store(&adopted)
	return &adopted, nil
}

func (c *localCopy) overlay(pending []withdrawal) {
	c.pending, c.view = pending, c.snapshot.Withdrawn(changesOf(pending))
}

// lastWithdrawal is the number of the latest that the copy knows of.
func (c *localCopy) lastWithdrawal() uint64 {
	if len(c.pending) > 0 {
		return c.pending[len(c.pending)-1].number
	}
	return c.settled
}

func (s *Store) refreshWithdrawals(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, s.patience())
	defer cancel()
	_, err := s.adopt(ctx, nil)
	return err
}

// followWithdrawals keeps them coming while the copy is held up by a large write.
func (s *Store) followWithdrawals(ctx context.Context) {
	for sleep(ctx, withdrawalPoll) {
		if since := s.syncingSince.Load(); since != nil && time.Since(*since) > withdrawalPoll {
			_ = s.refreshWithdrawals(ctx) // The heartbeat reports a store that cannot be read.
		}
	}
}

type beginKey struct{}

// Begin marks the start of a write that takes long to prepare. Made with the
// context returned, it undoes no withdrawal that comes after this call.
func (s *Store) Begin(ctx context.Context) (context.Context, error) {
	now, err := s.only(nil, s.backend.peek)(ctx)
	if err != nil {
		return nil, err
	}
	return context.WithValue(ctx, beginKey{}, now.lastWithdrawal()), nil
}
