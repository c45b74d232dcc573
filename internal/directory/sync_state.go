package directory

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// SyncState is what the Keystone sync tells the servers besides records: when it last confirmed
// them, and whose tokens to validate again. It changes far more often than they do, so it is no
// part of a snapshot, a revision or the history. A value never changes; the zero one knows nothing.
type SyncState struct {
	// ConfirmedAt is when the last run that read Keystone began.
	ConfirmedAt time.Time `json:"confirmed_at,omitzero"`
	// Behind has the earlier time of each domain, by id, that this run could not read.
	Behind map[string]time.Time `json:"behind,omitempty"`

	// Latest numbers the last report of changes. The numbers only grow.
	Latest int64 `json:"latest,omitempty"`
	// Changed has the number of the last report about an id, and AllChanged that of the last about everything.
	Changed    map[string]int64 `json:"changed,omitempty"`
	AllChanged int64            `json:"all_changed,omitempty"`
}

const (
	// Everything stands for every id in a report of changes.
	Everything = "*"
	// SystemID stands for the system scope in a report of changes.
	SystemID = "system"
	// MaxChanged bounds the ids that a SyncState remembers.
	MaxChanged = 1000
)

// DomainConfirmedAt returns when a domain's records were last confirmed, or zero for never.
func (s *SyncState) DomainConfirmedAt(domainID string) time.Time {
	if at, behind := s.Behind[domainID]; behind {
		return at
	}
	return s.ConfirmedAt
}

// Confirming returns the state after a run that began at readAt, and read all but some domains.
func (s SyncState) Confirming(readAt time.Time, unconfirmed map[string]bool, now time.Time) SyncState {
	// Another run may have begun later. A time yet to come is from a wrong clock, and must not stick.
	later := func(stored time.Time) time.Time {
		if stored.After(readAt) && !stored.After(now) {
			return stored
		}
		return readAt.UTC()
	}
	next := s
	next.ConfirmedAt, next.Behind = later(s.ConfirmedAt), map[string]time.Time{}
	for id, at := range s.Behind {
		next.Behind[id] = later(at)
	}
	for id := range unconfirmed {
		next.Behind[id] = s.DomainConfirmedAt(id)
	}
	maps.DeleteFunc(next.Behind, func(_ string, at time.Time) bool { return at.Equal(next.ConfirmedAt) })
	return next
}

// Reporting returns the state after a report that what has these ids may have changed.
func (s SyncState) Reporting(ids []string, now time.Time) SyncState {
	// The clock keeps a number from being used again after the store has lost writes.
	s.Latest = max(s.Latest+1, now.UnixMicro())
	if len(ids) > MaxChanged || slices.Contains(ids, Everything) {
		s.Changed, s.AllChanged = nil, s.Latest
		return s
	}
	earlier := s.Changed
	s.Changed = make(map[string]int64, len(earlier)+len(ids))
	maps.Copy(s.Changed, earlier)
	for _, id := range ids {
		s.Changed[id] = s.Latest
	}
	if excess := len(s.Changed) - MaxChanged; excess > 0 {
		s.AllChanged = slices.SortedFunc(maps.Values(s.Changed), cmp.Compare)[excess-1]
		maps.DeleteFunc(s.Changed, func(_ string, number int64) bool { return number <= s.AllChanged })
	}
	return s
}

// ChangedSince reports whether any of the ids may have changed after the state whose Latest is given.
func (s *SyncState) ChangedSince(latest int64, ids []string) bool {
	if s.Latest == latest {
		return false
	}
	return s.Latest < latest || s.AllChanged > latest || slices.ContainsFunc(ids, func(id string) bool { return s.Changed[id] > latest })
}
