package mirror

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/keyway/keyway/internal/directory"
)

const (
	// fewDeletes of one kind are never a large share, however small the directory.
	fewDeletes = 5
	// outagePercent of the records gone is nearly everything.
	outagePercent = 90
)

// ErrMassDelete says that a run held back deletions, because there are so many.
var ErrMassDelete = errors.New("too much would be deleted")

// share counts copied records, and those of them that Keystone no longer shows.
type share struct{ gone, all int }

func (s share) plus(other share) share { return share{s.gone + other.gone, s.all + other.all} }

func (s share) isNearlyAll() bool { return s.gone*100 >= s.all*outagePercent }

// losses is what the store has and Keystone no longer shows.
type losses struct {
	gone   entities
	byKind map[kind]share
	// byDomain counts users and projects.
	byDomain map[string]share
}

func findLosses(read *contents, stored *directory.Snapshot) losses {
	l := losses{gone: newEntities(), byKind: map[kind]share{}, byDomain: map[string]share{}}
	for record := range copiedRecords(stored) {
		k, e := entityOf(record)
		if k == "" {
			continue
		}
		one := share{all: 1}
		if !read.has(k, e.ID) {
			l.gone[k][e.ID], one.gone = e, 1
		}
		l.byKind[k] = l.byKind[k].plus(one)
		if k == userKind || k == projectKind {
			l.byDomain[e.DomainID] = l.byDomain[e.DomainID].plus(one)
		}
	}
	return l
}

// outage catches a Keystone that answers well but with next to nothing, as one does on an
// empty database, or when it is the wrong Keystone. Grants do not count: one project can hold most.
func (l losses) outage() error {
	var total share
	for _, part := range l.byKind {
		total = total.plus(part)
	}
	users, projects := l.byKind[userKind], l.byKind[projectKind]
	if users.gone+projects.gone == 0 || !total.isNearlyAll() && (!users.isNearlyAll() || !projects.isNearlyAll()) {
		return nil
	}
	return fmt.Errorf("%w: %d of %d users and %d of %d projects are gone, which looks like an outage, so they keep their access",
		ErrMassDelete, users.gone, users.all, projects.gone, projects.all)
}

// suspendable are the kinds whose deletion can wait, because disabling them takes away as much.
var suspendable = []kind{domainKind, projectKind, userKind}

// excess reports a kind of which more is gone than may be deleted unasked.
func (l losses) excess(maxPercent int) error {
	for _, k := range suspendable {
		if part := l.byKind[k]; part.gone > fewDeletes && part.gone*100 > part.all*maxPercent {
			return fmt.Errorf("%w: %d of %d %s, which is more than %d%%, so they are disabled instead", ErrMassDelete, part.gone, part.all, k.path(), maxPercent)
		}
	}
	return nil
}

// suspend puts what is gone back into the contents, disabled.
func (l losses) suspend(read *contents) {
	for _, k := range suspendable {
		for id, e := range l.gone[k] {
			e.Disabled, e.kept = true, true
			read.entities[k][id] = e
		}
	}
}

// despiteOutage returns the part of the changes that an outage does not explain: what Keystone shows
// as disabled, the grants removed between records that it still shows, and losses in domains that are mostly there.
func (l losses) despiteOutage(changes directory.Changes, stored *directory.Snapshot) directory.Changes {
	var believed directory.Changes
	for _, change := range takingAway(changes, stored) {
		k, e := entityOf(change.Record)
		switch named := subjectsOf(change.Record); {
		case change.Action != directory.Delete:
		case k == userKind || k == projectKind:
			if e.Disabled || l.byDomain[e.DomainID].isNearlyAll() {
				continue
			}
			change.Action, change.Record = directory.Update, disabled(change.Record)
		case k == groupKind && !l.byDomain[e.DomainID].isNearlyAll():
		case k != "", len(named) == 0, slices.ContainsFunc(named, func(s subject) bool { return l.gone.has(s.kind, s.id) }):
			continue
		}
		believed = append(believed, change)
	}
	return believed
}

// heldBack returns the domains of the changes that despiteOutage leaves out, and that may take access
// away without being a loss. It gives "" for a role, mapping or provider, which concern every domain.
func heldBack(changes directory.Changes, stored *directory.Snapshot) map[string]bool {
	domains := map[string]bool{}
	for _, change := range changes {
		k, e := entityOf(change.Record)
		switch old := copied(stored, change.Record); {
		case change.Action == directory.Create, len(subjectsOf(change.Record)) > 1:
		case change.Action == directory.Update && !isEnabled(change.Record):
		case k == "" || k == roleKind:
			domains[""] = true
		case change.Action == directory.Update && isEnabled(old):
			domains[cmp.Or(e.DomainID, e.ID)] = true
		}
	}
	return domains
}

// takingAway returns the deletions among changes, and the disables without whatever else changed with them.
func takingAway(changes directory.Changes, stored *directory.Snapshot) (kept directory.Changes) {
	for _, change := range changes {
		if change.Action == directory.Update {
			old := copied(stored, change.Record)
			if !isEnabled(old) || isEnabled(change.Record) {
				continue
			}
			change.Record = disabled(old)
		}
		if change.Action != directory.Create {
			kept = append(kept, change)
		}
	}
	return kept
}

// isEnabled is true of a record that cannot be disabled.
func isEnabled(record directory.Record) bool {
	if provider, ok := record.(directory.Provider); ok {
		return provider.Enabled
	}
	_, e := entityOf(record)
	return !e.Disabled
}

func disabled(record directory.Record) directory.Record {
	if provider, ok := record.(directory.Provider); ok {
		provider.Enabled = false
		return provider
	}
	k, e := entityOf(record)
	e.Disabled = true
	return k.record(e)
}

// subject names an entity.
type subject struct {
	kind kind
	id   string
}

// subjectsOf returns the entity that a record is, or those that it joins.
func subjectsOf(record directory.Record) []subject {
	var named []subject
	switch r := record.(type) {
	case directory.Membership:
		named = []subject{{userKind, r.UserID}, {groupKind, r.GroupID}}
	case directory.Assignment:
		named = []subject{{userKind, r.UserID}, {groupKind, r.GroupID}, {projectKind, r.ProjectID}, {domainKind, r.DomainID}, {roleKind, r.RoleID}}
	default:
		k, e := entityOf(record)
		named = []subject{{k, e.ID}}
	}
	return slices.DeleteFunc(named, func(s subject) bool { return s.id == "" })
}
