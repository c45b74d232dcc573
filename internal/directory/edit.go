package directory

import (
	"iter"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Edit is what one owner wants of the directory.
type Edit struct {
	Owner Owner
	// Prune deletes the owner's records that the edit does not put. Blocks and revocations stay.
	Prune bool
	// Restore makes the directory exactly what the edit puts, whoever owns what
	// is there. Blocks and revocations stay.
	Restore bool
	// AllowDangling accepts records that name others which do not exist, and grant
	// nothing until those do. It also accepts those that do not fit the ones they name.
	AllowDangling bool

	pool    pool
	puts    pages[pooledPut]
	deletes []Record
}

// wanted is a record to put. Its owner, if it has one, is the one to create it under.
type wanted struct {
	Entry
	at textfile.Position
	declaration
}

// declaration is what the way in which a file declares a record adds to it.
type declaration struct {
	// idFromName is set where a file gave no id.
	idFromName bool
	// listsMembers is set on a group whose owner's memberships are all in the edit.
	listsMembers bool
}

// pooledPut is a wanted in the edit's pool.
type pooledPut struct {
	pooled
	file symbol
	line uint32
	declaration
}

func (e *Edit) put(put wanted) *declaration {
	if e.pool.symbols == nil {
		e.pool.symbols = newSymbols()
	}
	return &e.puts.add(pooledPut{pooled: e.pool.add(put.Entry), file: e.pool.symbols.intern(put.at.File), line: uint32(put.at.Line)}).declaration
}

func (e *Edit) wanted(put pooledPut) wanted {
	return wanted{e.pool.entry(put.pooled), textfile.Position{File: e.pool.symbols.all()[put.file], Line: int(put.line)}, put.declaration}
}

// unusual lists what the edit puts, but for the assignments that have no end.
func (e *Edit) unusual(yield func(wanted) bool) {
	for _, put := range e.puts.all {
		if (!put.isGrant() || put.end != 0) && !yield(e.wanted(put)) {
			return
		}
	}
}

// Put adds records to create or replace. One that another owner already holds
// in the same form is left to that owner.
func (e *Edit) Put(records ...Record) {
	for _, record := range records {
		e.PutAt(textfile.Position{}, record)
	}
}

// PutAt is Put for a record whose mistakes are to be blamed on a place.
func (e *Edit) PutAt(at textfile.Position, record Record) {
	e.put(wanted{Entry: Entry{Record: record}, at: at})
}

// Delete adds records to remove, if they exist.
func (e *Edit) Delete(records ...Record) { e.deletes = append(e.deletes, records...) }

// membersOfListedGroups lists the memberships in s of the groups whose members the edit lists.
func (e *Edit) membersOfListedGroups(s *Snapshot) iter.Seq2[Entry, textfile.Position] {
	return func(yield func(Entry, textfile.Position) bool) {
		listed := map[string]textfile.Position{}
		for put := range e.unusual {
			if group, ok := put.Record.(Group); ok && put.listsMembers {
				listed[group.ID] = put.at
			}
		}
		if len(listed) == 0 {
			return
		}
		for membership := range s.Memberships() {
			if at, ok := listed[membership.GroupID]; ok {
				if entry, _ := s.Get(membership); !yield(entry, at) {
					return
				}
			}
		}
	}
}

// Len counts the records that the edit puts.
func (e *Edit) Len() int { return e.puts.count }

// Plan is [Snapshot.Plan], in the form that a store takes.
func (e *Edit) Plan(s *Snapshot) (Changes, error) { return s.Plan(*e) }
