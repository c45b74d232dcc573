// Package mirror copies a Keystone's directory into the store.
//
// A run reads first and then writes the differences in one step. What it could
// not read stays as it was, and holds up nothing else. It touches only the
// records that it owns.
package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
	"github.com/keyway/keyway/internal/keystone"
)

// runAttempts bounds how often a run reads again because another wrote first.
const runAttempts = 3

// ErrIncomplete says that a run copied what it could read, which was not everything.
var ErrIncomplete = errors.New("not everything could be read")

// Mirror is one Keystone and the store that follows it.
type Mirror struct {
	Settings *config.Keystone
	Store    *store.Store
	// DryRun works out the changes and does not make them.
	DryRun bool
	// AllowMassDelete lifts the bound on deletions.
	AllowMassDelete bool
	// Progress, if set, is told what is being read and how many records have been so far.
	Progress func(stage string, records int)
	// TokenLogin, if set, is tried for the revocation events when Keystone refuses them to the sync's own login.
	TokenLogin *config.KeystoneLogin

	follower *follower // nil but in a watch with notifications
}

// Report is the outcome of a run.
type Report struct {
	// Changes were made, or in a dry run would have been.
	Changes directory.Changes
	// Warnings tell of what was not copied as it is.
	Warnings []string
	// ReadAt is when the reading began. What was read is no older than that. It is zero if the run broke off.
	ReadAt time.Time
}

// Run makes the store match Keystone. The report holds what was changed even if there is an
// error. It reads the login afresh, so a rotated password or certificate needs no restart.
func (m *Mirror) Run(ctx context.Context) (report Report, err error) {
	client, err := m.connect()
	if err != nil {
		return Report{}, err
	}
	defer client.Close()
	for attempt := 1; ; attempt++ {
		r := &run{Mirror: m, report: &report, isLast: attempt == runAttempts}
		if err = r.copy(ctx, client); !r.overtaken || r.isLast {
			return report, err
		}
	}
}

func (m *Mirror) connect() (*keystone.Client, error) {
	client, err := keystone.Connect(m.Settings.KeystoneLogin)
	if err == nil && client.IsDomainScoped() {
		return nil, errors.New("the login is scoped to a domain, so Keystone would list only part of its directory; use the system scope")
	}
	return client, err
}

// run is one reading of Keystone.
type run struct {
	*Mirror
	report *Report
	isLast bool
	// base is the directory as the run found it, with the run's own writes.
	base  *directory.Snapshot
	began time.Time

	// What the latest plan found.
	overtaken      bool
	outage, excess error
	lost           losses
	// unapplied has the domains of the changes that an outage held back. "" stands for all.
	unapplied map[string]bool
}

func (r *run) copy(ctx context.Context, client *keystone.Client) (err error) {
	if ctx, err = r.Store.Begin(ctx); err != nil {
		return err
	}
	if r.base, err = r.Store.Load(ctx); err != nil {
		return err
	}
	r.began = time.Now()
	source := newReader(client, r.Settings, r.base)
	if r.Progress != nil {
		source.progress = r.Progress
	}
	read, err := source.read(ctx, func(soFar *contents) {
		if !r.DryRun {
			_ = r.write(ctx, soFar, false) // The write at the end meets the same error, or makes up for it.
		}
	})
	if err != nil {
		r.overtaken = false
		return err
	}
	if err := r.write(ctx, read, true); err != nil {
		return err
	}
	if r.report.ReadAt = r.began; !r.DryRun && !r.overtaken {
		if err := r.confirm(ctx, read); err != nil {
			return err
		}
	}
	held := errors.Join(r.outage, r.excess)
	if r.DryRun && held != nil {
		r.report.Warnings, held = append(r.report.Warnings, fmt.Sprintf("a real run would stop short of these deletions: %v", held)), nil
	}
	if len(read.failures) > 0 {
		return errors.Join(fmt.Errorf("%w: %w", ErrIncomplete, errors.Join(read.failures...)), held)
	}
	return held
}

// confirm stores when each domain was last read. After an outage, only those count
// that are mostly there, and that no change was held back from.
func (r *run) confirm(ctx context.Context, read *contents) error {
	behind := read.unconfirmed(r.base)
	for domain := range r.base.Domains() {
		if r.outage != nil && (r.lost.byDomain[domain.ID].isNearlyAll() || len(r.lost.gone[roleKind]) > 0 || r.unapplied[""] || r.unapplied[domain.ID]) {
			behind[domain.ID] = true
		}
	}
	return r.Store.UpdateSyncState(ctx, func(state directory.SyncState) directory.SyncState {
		return state.Confirming(r.began, behind, time.Now())
	})
}

// announce has the servers validate again the tokens that the changes concern. If a recheck
// of one of their subjects came between the plan and the write, it has that taken again.
func (r *run) announce(ctx context.Context, changes directory.Changes) error {
	rechecked := r.follower.knownSince(r.began)
	for _, change := range changes {
		if s := owningSubject(change.Record); rechecked[s] {
			r.follower.hint(s, false)
		}
	}
	ids := concerned(changes, r.base)
	if len(ids) == 0 {
		return nil
	}
	return r.Store.UpdateSyncState(ctx, func(state directory.SyncState) directory.SyncState { return state.Reporting(ids, time.Now()) })
}

func (r *run) write(ctx context.Context, read *contents, isFinal bool) (err error) {
	plan := func(current *directory.Snapshot) (directory.Changes, error) { return r.plan(read, current, isFinal) }
	var changes directory.Changes
	if r.DryRun {
		changes, err = plan(r.base)
	} else {
		changes, err = r.Store.Update(ctx, plan)
		err = cmp.Or(err, r.announce(ctx, changes))
	}
	r.report.Changes = append(r.report.Changes, changes...)
	if !isFinal {
		builder := r.base.Builder()
		builder.Apply(changes...)
		r.base = builder.Snapshot(directory.Version{Epoch: r.base.Epoch(), Revision: r.base.Revision()})
	}
	return err
}

// plan returns the changes to make now. Until the final one, nothing is deleted that can be disabled.
func (r *run) plan(read *contents, current *directory.Snapshot, isFinal bool) (directory.Changes, error) {
	read = read.clone()
	read.keepUnread(current)
	lost := findLosses(read, r.base)
	r.outage, r.excess, r.lost = nil, nil, lost
	if !r.AllowMassDelete && r.Settings.MaxDeletePercent < 100 {
		if r.outage = lost.outage(); r.outage == nil {
			r.excess = lost.excess(r.Settings.MaxDeletePercent)
		}
	}
	if !r.DryRun && r.outage == nil && (r.excess != nil || !isFinal) {
		lost.suspend(read)
	}
	edit, warnings := convert(read, current)
	r.report.Warnings = warnings
	changes, err := current.Plan(edit)
	if err != nil {
		return nil, err
	}
	if !r.DryRun && r.outage != nil {
		r.unapplied = heldBack(changes, current)
		changes = lost.despiteOutage(changes, current)
	}
	return r.yieldToOthers(changes, current), nil
}
