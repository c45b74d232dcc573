package directory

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
			if !exists || extends(change.Record, old.Record) {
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

// extends reports whether a block or a revocation refuses for longer than the
// one that it would replace, or for as long and knows more of the certificate.
func extends(record, old Record) bool {
	if revocation, ok := record.(Revocation); ok {
		kept, _ := old.(Revocation)
		return revocation.ExpiresAt.After(kept.ExpiresAt)
	}
	block, _ := record.(Block)
	kept, _ := old.(Block)
	return outlasts(block.ExpiresAt, kept.ExpiresAt) || block.ExpiresAt.Equal(kept.ExpiresAt) && block.Serial != "" && kept.Serial == ""
}

// Sparing returns the changes without those that would undo a withdrawal, and
// those. A user whom they would enable is changed in all else.
func (c Changes) Sparing(withdrawals Changes) (kept, undoing Changes) {
	if len(withdrawals) == 0 {
		return c, nil
	}
	withdrawn := Empty()
	for _, change := range withdrawals {
		withdrawn.put(change.Entry)
	}
	kept = make(Changes, 0, len(c))
	for _, change := range c {
		if _, concerned := withdrawn.Get(change.Record); concerned && (change.Action == Delete) == isRefusal(change.Record) {
			user, isUser := change.Record.(User)
			if !isUser || user.Enabled {
				undoing = append(undoing, change)
			}
			if !isUser {
				continue
			}
			user.Enabled = false
			change.Record = user
		}
		kept = append(kept, change)
	}
	return kept, undoing
}
