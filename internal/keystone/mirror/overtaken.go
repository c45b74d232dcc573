package mirror

import (
	"reflect"
	"slices"

	"github.com/keyway/keyway/internal/directory"
)

// yieldToOthers leaves out the changes that another sync may know better: it may have read
// later, and this run would bring back what it saw revoked. Until the last attempt that is all
// that gives access; what takes access away waits only if the other wrote that very record.
func (r *run) yieldToOthers(changes directory.Changes, current *directory.Snapshot) directory.Changes {
	// What this process has rechecked since is no reason to read everything again.
	rechecked := r.follower.knownSince(r.began)
	changes = slices.DeleteFunc(changes, func(change directory.Change) bool { return rechecked[owningSubject(change.Record)] })
	if r.overtaken = false; len(changes) == 0 {
		return nil
	}
	written := map[string]bool{}
	for _, record := range writtenBetween(r.base, current) {
		if !rechecked[owningSubject(record)] {
			written[directory.Key(record)] = true
		}
	}
	if len(written) == 0 {
		return changes
	}
	var contested directory.Changes
	planned := len(changes)
	changes = slices.DeleteFunc(changes, func(change directory.Change) bool {
		if !written[directory.Key(change.Record)] {
			return false
		}
		contested = append(contested, change)
		return true
	})
	if r.isLast {
		return append(changes, takingAway(contested, current)...)
	}
	changes = takingAway(changes, current)
	r.overtaken = len(changes) < planned || changes.Count(directory.Update) > 0
	return changes
}

// writtenBetween returns the sync's records that differ between two snapshots.
func writtenBetween(before, after *directory.Snapshot) (records []directory.Record) {
	if before.Serial() == after.Serial() {
		return nil
	}
	for _, pair := range [][2]*directory.Snapshot{{before, after}, {after, before}} {
		for record := range copiedRecords(pair[0]) {
			if !isSame(record, copied(pair[1], record)) {
				records = append(records, record)
			}
		}
	}
	return records
}

func isSame(a, b directory.Record) bool {
	switch a.(type) {
	case directory.Role, directory.Provider, directory.Mapping:
		return reflect.DeepEqual(a, b)
	}
	return a == b
}
