package directory

import "cmp"

// Withdraws reports whether a change only takes access away: it blocks a caller,
// revokes a token, disables a user, or deletes an assignment or a membership.
func (c Change) Withdraws() bool {
	switch record := c.Record.(type) {
	case Block, Revocation:
		return c.Action != Delete
	case Assignment, Membership:
		return c.Action == Delete
	case User:
		return c.Action == Update && !record.Enabled
	}
	return false
}

// Replan returns what is left to do in s of withdrawals that were planned on
// another snapshot. It reads only the records that they name, and cannot fail.
func (s *Snapshot) Replan(withdrawals Changes) (left Changes) {
	for _, change := range withdrawals {
		old, exists := s.Get(change.Record)
		switch user, isUser := old.Record.(User); {
		case isRefusal(change.Record):
			isMore := !exists
			if exists {
				change.Record, isMore = joined(change.Record, old.Record)
			}
			if isMore {
				left = append(left, change)
			}
		case !exists:
		case !isUser:
			left = append(left, Change{Delete, old})
		case user.Enabled:
			user.Enabled = false
			left = append(left, Change{Update, Entry{user, old.Owner}})
		}
	}
	return left
}

// Withdrawn returns the directory that withdrawals would leave, at the same version.
func (s *Snapshot) Withdrawn(withdrawals Changes) *Snapshot {
	if left := s.Replan(withdrawals); len(left) > 0 {
		return s.After(left)
	}
	return s
}

// isRefusal reports whether a record is a block or a revocation. Anyone may add
// one, no edit may shorten one, and no prune or restore removes one.
func isRefusal(record Record) bool {
	switch record.(type) {
	case Block, Revocation:
		return true
	}
	return false
}

// joined returns the block or revocation that refuses all that a new one and the stored
// one do, for as long as either. It reports whether that is more than the stored one.
func joined(record, old Record) (_ Record, isMore bool) {
	if revocation, ok := record.(Revocation); ok {
		kept, _ := old.(Revocation)
		return record, revocation.ExpiresAt.After(kept.ExpiresAt)
	}
	block, _ := record.(Block)
	kept, _ := old.(Block)
	isMore = outlasts(block.ExpiresAt, kept.ExpiresAt) || block.Serial != "" && kept.Serial == ""
	if block.Serial == "" {
		block.Issuer, block.Serial = kept.Issuer, kept.Serial
	}
	if block.Subject = cmp.Or(block.Subject, kept.Subject); outlasts(kept.ExpiresAt, block.ExpiresAt) {
		block.ExpiresAt, block.Reason = kept.ExpiresAt, kept.Reason
	}
	return block, isMore
}

// Sparing returns the changes without those that would undo a withdrawal, and
// those. A user whom they would enable is changed in all else.
func Sparing(changes ChangeList, withdrawals Changes) (_ ChangeList, undoing Changes) {
	withdrawn := Empty()
	for _, change := range withdrawals {
		withdrawn.put(change.Entry)
	}
	// instead holds what takes the place of a change, which is nothing if it has no record.
	instead := map[int]Change{}
	for i := 0; len(withdrawals) > 0 && i < changes.Len(); i++ {
		change := changes.At(i)
		if _, concerned := withdrawn.Get(change.Record); !concerned || (change.Action == Delete) != isRefusal(change.Record) {
			continue
		}
		switch user, isUser := change.Record.(User); {
		case !isUser:
			undoing, instead[i] = append(undoing, change), Change{}
		case user.Enabled:
			user.Enabled = false
			undoing, instead[i] = append(undoing, change), Change{change.Action, Entry{user, change.Owner}}
		}
	}
	if len(undoing) == 0 {
		return changes, nil
	}
	kept := &compactChanges{pool: pool{symbols: newSymbols()}}
	if planned, ok := changes.(*compactChanges); ok {
		kept.before = planned.before
	}
	for i := range changes.Len() {
		if change, replaced := instead[i]; !replaced {
			kept.append(changes.At(i))
		} else if change.Record != nil {
			kept.append(change)
		}
	}
	return kept, undoing
}
