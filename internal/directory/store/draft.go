package store

import (
	"cmp"
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyway/keyway/internal/directory"
)

// draft is a write with the changes that it holds.
type draft struct {
	write
	store *Store
	plan  listPlanner
	// began is the number of the last withdrawal from before the write was asked for.
	began  uint64
	spared directory.Changes
	// after is the directory that the write leaves, unless it was planned on a part.
	after *directory.Snapshot
}

func (d *draft) isEmpty() bool { return d.count() == 0 }

func (d *draft) prepare(ctx context.Context, base *localCopy) (err error) {
	progressOf(ctx)("planning the changes", 0, 0)
	now := time.Now()
	before := base.view.At(now)
	d.write, d.after = write{records: recordsOf(nil)}, nil
	if d.plan == nil {
		d.cleanup = ended(base.snapshot, now, endedPerTidying)
	} else if err := d.planOn(ctx, base, before); err != nil {
		return err
	} else if d.planned.Len() > 0 {
		d.cleanup = ended(base.snapshot, now, endedPerWrite)
	}
	if d.isEmpty() {
		return nil
	}
	format, err := base.formatFor(d.planned)
	if err != nil {
		return err
	}
	d.write = d.store.newWrite(base.state, d.records)
	d.format, d.evenIfFull = format, d.planned.Count(directory.Delete) == d.planned.Len()
	var foreseeing errgroup.Group
	if !base.partial {
		foreseeing.Go(func() error { return d.foresee(base.snapshot) })
	}
	event := newEvent(ctx)
	event.describe(before, d.planned, d.cleanup)
	return cmp.Or(foreseeing.Wait(), d.note(event))
}

func (d *draft) planOn(ctx context.Context, base *localCopy, before *directory.Snapshot) (err error) {
	d.spared = nil
	if d.planned, err = d.plan(before); err != nil || base.lastWithdrawal() <= d.began {
		return err
	}
	since, err := d.store.backend.withdrawals(ctx, base.head.epoch, d.began)
	d.planned, d.spared = directory.Sparing(d.planned, changesOf(since))
	return d.store.located(err)
}

// foresee works out what the write leaves, with a checkpoint if the feed will not keep the write.
func (d *draft) foresee(stored *directory.Snapshot) error {
	if len(d.cleanup) > 0 {
		stored = stored.After(d.cleanup)
	}
	d.after = stored.After(d.planned).Builder().Snapshot(d.head.version())
	_, small, err := d.within(chunkSize)
	if err == nil && !small && (d.after.Len() >= checkpointFrom || d.checkpoint != "") {
		d.packed, err = newCheckpoint(d.head, d.after)
		d.checkpoint = d.packed.label
	}
	return err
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
