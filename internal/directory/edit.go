package directory

import "github.com/keyway/keyway/internal/format/textfile"

// Edit is what one owner wants of the directory.
type Edit struct {
	Owner Owner
	// Prune deletes the owner's records that the edit does not put. Revocations stay.
	Prune bool
	// Restore makes the directory exactly what the edit puts, whoever owns what
	// is there. Revocations stay.
	Restore bool
	// AllowDangling accepts records that name others which do not exist, and grant
	// nothing until those do. It also accepts those that do not fit the ones they name.
	AllowDangling bool

	puts    []wanted
	deletes []Record
}

// wanted is a record to put. Its owner, if it has one, is the one to create it under.
type wanted struct {
	Entry
	at textfile.Position
	// idFromName is set where a file gave no id.
	idFromName bool
	// listsMembers is set on a group whose owner's memberships are all in the edit.
	listsMembers bool
}

// Put adds records to create or replace. One that another owner already holds
// in the same form is left to that owner.
func (e *Edit) Put(records ...Record) {
	for _, record := range records {
		e.puts = append(e.puts, wanted{Entry: Entry{Record: record}})
	}
}

// Delete adds records to remove, if they exist.
func (e *Edit) Delete(records ...Record) { e.deletes = append(e.deletes, records...) }

// Len counts the records that the edit puts.
func (e *Edit) Len() int { return len(e.puts) }

// Plan is [Snapshot.Plan], in the form that a store takes.
func (e *Edit) Plan(s *Snapshot) (Changes, error) { return s.Plan(*e) }
