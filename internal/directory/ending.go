package directory

import (
	"errors"
	"iter"
	"sync"
	"sync/atomic"
	"time"
)

// EndOf returns when an assignment, a membership or a block stops counting. It
// is zero for one that does not, and for any other record.
func EndOf(record Record) time.Time {
	switch r := record.(type) {
	case Assignment:
		return r.ExpiresAt
	case Membership:
		return r.ExpiresAt
	case Block:
		return r.ExpiresAt
	}
	return time.Time{}
}

// outlasts compares two ends, of which zero is never.
func outlasts(a, b time.Time) bool { return !b.IsZero() && (a.IsZero() || a.After(b)) }

// Earlier returns the earlier of two ends, of which zero is never.
func Earlier(a, b time.Time) time.Time {
	if outlasts(a, b) {
		return b
	}
	return a
}

func hasEnded(record Record, now time.Time) bool {
	end := EndOf(record)
	return !end.IsZero() && !now.Before(end)
}

func until(end time.Time) string {
	if end.IsZero() {
		return ""
	}
	return " until " + endText(end)
}

// endText is an end as it is stored, and as a snapshot interns it.
func endText(end time.Time) string {
	if end.IsZero() {
		return ""
	}
	return end.UTC().Format(time.RFC3339Nano)
}

func endFromText(text string) (end time.Time) {
	if text != "" {
		end, _ = time.Parse(time.RFC3339Nano, text) // endText wrote it.
	}
	return end
}

func checkEnd(end time.Time) error {
	if year := end.UTC().Year(); year < 0 || year > 9999 {
		return errors.New("expires_at is out of range")
	}
	return nil
}

// ending orders the records that end.
type ending struct {
	at     time.Time
	key    string
	record Record
}

func endingLess(a, b ending) bool { return a.at.Before(b.at) || a.at.Equal(b.at) && a.key < b.key }

func (s *Snapshot) addEnding(record Record) { s.changeEndings(s.endings.Set, record) }

func (s *Snapshot) dropEnding(record Record) { s.changeEndings(s.endings.Delete, record) }

func (s *Snapshot) changeEndings(change func(ending) (ending, bool), record Record) {
	if end := EndOf(record); !end.IsZero() {
		change(ending{end, Key(record), record})
		first, _ := s.endings.first(ending{at: time.Date(-1, 1, 1, 0, 0, 0, 0, time.UTC)})
		s.nextEnd = first.at
	}
}

// Endings lists the assignments, memberships and blocks that end, soonest first.
func (s *Snapshot) Endings() iter.Seq[Record] {
	return func(yield func(Record) bool) {
		s.endings.Scan(func(e ending) bool { return yield(e.record) })
	}
}

// latestView remembers what At last made of a snapshot.
type latestView struct {
	making sync.Mutex
	view   atomic.Pointer[view]
}

// view is a snapshot without what had ended at a time.
type view struct {
	from     time.Time
	snapshot *Snapshot
}

func (s *Snapshot) standsAt(now time.Time) bool { return s.nextEnd.IsZero() || now.Before(s.nextEnd) }

// At returns the directory without what has ended by now. To a cache, an end is
// thus like a write: the result has another Serial and UserVersion. It is the
// same snapshot until the next end.
func (s *Snapshot) At(now time.Time) *Snapshot {
	if s.standsAt(now) {
		return s
	}
	if last := s.latest.view.Load(); last != nil && !now.Before(last.from) && last.snapshot.standsAt(now) {
		return last.snapshot
	}
	s.latest.making.Lock()
	defer s.latest.making.Unlock()
	next := view{snapshot: s}
	if last := s.latest.view.Load(); last != nil && !now.Before(last.from) {
		next = *last
	}
	var ended Changes
	for record := range next.snapshot.Endings() {
		if !hasEnded(record, now) {
			break
		}
		ended, next.from = append(ended, Change{Delete, Entry{Record: record}}), EndOf(record)
	}
	if len(ended) > 0 {
		next.snapshot = next.snapshot.After(ended)
		s.latest.view.Store(&next)
	}
	return next.snapshot
}

// RolesUntil returns the first end among the subject's memberships and the
// assignments that count in the scope, or zero if none of them ends.
func (s *Snapshot) RolesUntil(subject Subject, scope Scope) (end time.Time) {
	if s.nextEnd.IsZero() {
		return end
	}
	texts := s.symbols.all()
	for m := range s.membershipsOf(s.symbols.find(subject.UserID)) {
		end = Earlier(end, endFromText(texts[m.end]))
	}
	s.eachGrant(subject, scope, func(g grant) { end = Earlier(end, endFromText(texts[g.end])) })
	return end
}
