// Package mirror copies a Keystone's directory into the store.
//
// A run reads everything first and then writes the differences in one step, so
// one that fails changes nothing. It touches only the records that it owns.
package mirror

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
	"github.com/keyway/keyway/internal/keystone"
)

const (
	// fewDeletes of one kind are never a large share, however small the directory.
	fewDeletes = 5
	// runAttempts bounds how often a run starts over because another wrote first.
	runAttempts = 3
)

// ErrMassDelete stops a run that would delete a large share of the records.
var ErrMassDelete = errors.New("too much would be deleted")

var errOvertaken = errors.New("another sync kept writing while this one read; run it again")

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
}

// Report is the outcome of a run.
type Report struct {
	// Changes were made, or in a dry run would have been.
	Changes directory.Changes
	// Warnings tell of what was not copied as it is.
	Warnings []string
	// ReadAt is when the reading began. The copy is no older than that.
	ReadAt time.Time
}

// Run makes the store match Keystone. It reads the login afresh, so a rotated
// password or certificate needs no restart.
func (m *Mirror) Run(ctx context.Context) (report Report, err error) {
	client, err := keystone.Connect(m.Settings.KeystoneLogin)
	if err != nil {
		return Report{}, err
	}
	defer client.Close()
	if client.IsDomainScoped() {
		return Report{}, errors.New("the login is scoped to a domain, so Keystone would list only part of its directory; use the system scope")
	}
	for range runAttempts {
		if report, err = m.runOnce(ctx, client); !errors.Is(err, errOvertaken) {
			break
		}
	}
	return report, err
}

func (m *Mirror) runOnce(ctx context.Context, client *keystone.Client) (Report, error) {
	before, err := m.Store.Load(ctx)
	if err != nil {
		return Report{}, err
	}
	report := Report{ReadAt: time.Now()}
	source := &reader{client: client, settings: m.Settings, stored: before, progress: m.Progress}
	if source.progress == nil {
		source.progress = func(string, int) {}
	}
	read, err := source.read(ctx)
	if err != nil {
		return Report{}, err
	}
	plan := func(current *directory.Snapshot) (directory.Changes, error) {
		edit, warnings := convert(read, current)
		changes, err := current.Plan(edit)
		report.Changes, report.Warnings = changes, warnings
		switch {
		case err != nil || len(changes) == 0:
			return nil, err
		case wasSynced(before, current):
			// The other run may have read later, and this one would bring back what it saw revoked.
			return nil, errOvertaken
		case m.AllowMassDelete:
			return changes, nil
		}
		return changes, checkDeletes(current, changes, m.Settings.MaxDeletePercent)
	}
	if m.DryRun {
		_, err = plan(before)
	} else {
		_, err = m.Store.Update(ctx, plan)
	}
	if m.DryRun && errors.Is(err, ErrMassDelete) {
		report.Warnings = append(report.Warnings, fmt.Sprintf("a real run would stop: %v", err))
	} else if err != nil {
		return Report{}, err
	}
	return report, nil
}

// wasSynced reports whether the sync's records differ between two snapshots.
func wasSynced(before, after *directory.Snapshot) bool {
	if before.Serial() == after.Serial() {
		return false
	}
	undo := directory.Edit{Owner: directory.Keystone, Prune: true, AllowDangling: true}
	for entry := range before.Entries() {
		if entry.Owner == directory.Keystone {
			undo.Put(entry.Record)
		}
	}
	changes, err := after.Plan(undo)
	return err != nil || len(changes) > 0
}

// checkDeletes catches a Keystone that answers well but with little, as one
// does on an empty database, or when it is the wrong Keystone.
func checkDeletes(stored *directory.Snapshot, changes directory.Changes, maxPercent int) error {
	total := changes.Count(directory.Delete)
	if total == 0 || maxPercent == 100 {
		return nil
	}
	deleted, owned, all := map[string]int{}, map[string]int{}, 0
	for _, change := range changes {
		if change.Action == directory.Delete {
			deleted[change.Record.Kind()]++
		}
	}
	for entry := range stored.Entries() {
		if entry.Owner == directory.Keystone {
			owned[entry.Record.Kind()]++
			all++
		}
	}
	for _, kind := range slices.Sorted(maps.Keys(deleted)) {
		if deleted[kind] > fewDeletes && deleted[kind]*100 > owned[kind]*maxPercent {
			return fmt.Errorf("%w: %d of %d %ss, which is more than %d%%", ErrMassDelete, deleted[kind], owned[kind], kind, maxPercent)
		}
	}
	if total*100 > all*max(maxPercent, 50) {
		return fmt.Errorf("%w: %d of all %d records", ErrMassDelete, total, all)
	}
	return nil
}
