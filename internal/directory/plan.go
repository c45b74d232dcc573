package directory

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/format/textfile"
)

// maxProblems keeps an edit that is wrong throughout from burying its first mistake.
const maxProblems = 20

// ErrInvalid marks every error of Plan: the edit is at fault, not the store.
var ErrInvalid = errors.New("invalid edit")

// problems is the error of Plan.
type problems struct {
	first []error
	more  int
}

func (p *problems) add(at textfile.Position, format string, args ...any) {
	if p.full() {
		p.more++
		return
	}
	p.first = append(p.first, at.Errorf(format, args...))
}

func (p *problems) full() bool      { return len(p.first) == maxProblems }
func (p *problems) Unwrap() []error { return append([]error{ErrInvalid}, p.first...) }

func (p *problems) Error() string {
	text := errors.Join(p.first...).Error()
	if p.more > 0 {
		text += fmt.Sprintf("\nand %d more", p.more)
	}
	return text
}

type planner struct {
	Edit
	now           time.Time
	before, after *Snapshot
	// declared holds what the edit puts.
	declared *Snapshot
	changes  *compactChanges
	// changed says of each put whether it is among the changes.
	changed []bool
	problems
}

// Plan returns the differences between s and what an edit wants, or all that is
// wrong with the edit. The error is an [ErrInvalid], and holds an [*OwnerError]
// if the edit would change another owner's record.
func (s *Snapshot) Plan(edit Edit) (Changes, error) {
	changes, err := s.PlanList(edit)
	return Collect(changes), err
}

// PlanList is Plan for an edit that may be very large.
func (s *Snapshot) PlanList(edit Edit) (ChangeList, error) {
	if err := edit.Owner.Check(); err != nil {
		return nil, errors.Join(err, ErrInvalid)
	}
	symbols := edit.pool.symbols
	if symbols == nil {
		symbols = newSymbols()
	}
	p := &planner{
		Edit: edit, now: time.Now(), before: s, declared: emptyWith(symbols), changed: make([]bool, edit.puts.count),
		changes: &compactChanges{pool: pool{symbols: symbols}, before: s},
	}
	p.planPuts()
	p.planDeletes()
	p.declared = nil // It is large.
	if len(p.first) == 0 && p.changes.Len() > 0 {
		p.after = s.After(p.changes)
		p.checkOutcome()
	}
	if len(p.first) > 0 {
		return nil, &p.problems
	}
	p.changes.after = p.after
	return p.changes, nil
}

// planPuts takes a short cut for the usual assignment: one without an end, which is new or stays as it is.
func (p *planner) planPuts() {
	symbols := p.changes.symbols
	stored, ownOwner := translation{from: symbols, symbolOf: p.before.symbols.find}, symbols.intern(string(p.Owner))
	for i, put := range p.puts.all {
		if put.isGrant() && put.end == 0 {
			put.owner = cmp.Or(put.owner, ownOwner)
			wanted := stored.grant(put.grant)
			old, exists := p.before.grants.Get(wanted)
			if (!exists || old == wanted) && p.declareGrant(put.grant) {
				if p.changed[i] = !exists; !exists {
					p.changes.appendPooled(Create, put.pooled)
				}
				continue
			}
		}
		wanted := p.wanted(*p.puts.at(i))
		p.changed[i] = p.declare(wanted) && p.planPut(wanted)
	}
}

// declareGrant reports whether it is the first of its id in the edit.
func (p *planner) declareGrant(g grant) bool {
	earlier, repeated := p.declared.grants.Set(g)
	if repeated {
		p.declared.grants.Set(earlier)
	}
	return !repeated
}

// declare reports whether a record is sound, and the first of its id in the edit.
func (p *planner) declare(put wanted) bool {
	if err := put.Record.Check(); err != nil {
		p.add(put.at, "%s: %w", subjectOf(put.Record), err)
		return false
	}
	earlier, repeated := p.declared.Get(put.Record)
	switch {
	case !repeated:
		p.declared.put(Entry{Record: put.Record})
	case same(earlier.Record, put.Record):
	case put.idFromName:
		p.add(put.at, "%s is declared twice, since an id defaults to the name; give this one an id of its own", put.Record)
	default:
		p.add(put.at, "%s is declared twice, differently; keep one", put.Record)
	}
	return !repeated
}

// subjectOf names a record that may lack the fields which identify it.
func subjectOf(record Record) string {
	if named, ok := record.(identified); ok && named.identity().id != "" && len(named.identity().id) <= maxText {
		return record.String()
	}
	return record.Kind()
}

// planPut reports whether the record is a change.
func (p *planner) planPut(put wanted) bool {
	if put.Owner == "" {
		put.Owner = p.Owner
	}
	old, exists := p.before.Get(put.Record)
	ends, ended := EndOf(put.Record), hasEnded(put.Record, p.now)
	switch {
	case isRefusal(put.Record):
		isMore := !exists
		if exists {
			put.Record, isMore = joined(put.Record, old.Record)
		}
		if ended || !isMore {
			return false
		}
		put.Owner, old.Owner = Operator, p.Owner
	case ended:
		// A file may go on declaring what has ended, which is declaring nothing.
		if exists && p.mayChange(old) {
			p.changes.append(Change{Delete, old})
		}
		return false
	case exists && !p.mayChange(old) && p.Owner.writesUnattended() && !ends.Equal(EndOf(old.Record)):
		// Somebody's grant for an hour must not hold up the files or the sync, so the longer one stands.
		if !outlasts(ends, EndOf(old.Record)) {
			return false
		}
		old.Owner = p.Owner
	}
	switch {
	case !exists:
		p.changes.append(Change{Create, put.Entry})
	case same(old.Record, put.Record) && (old.Owner == put.Owner || !p.mayChange(old)):
		return false
	case !p.mayChange(old):
		p.add(put.at, "%w", &OwnerError{old.Record, old.Owner})
	case put.idFromName && namespaceOf(old.Record) != namespaceOf(put.Record):
		p.add(put.at, "%s exists in domain %q, and an id defaults to the name; give this one an id: a new one to add it, or that one to move it",
			put.Record, namespaceOf(old.Record))
	default:
		p.changes.append(Change{Update, put.Entry})
	}
	return true
}

func (p *planner) mayChange(old Entry) bool { return p.Restore || old.Owner == p.Owner }

func namespaceOf(record Record) string {
	if named, ok := record.(identified); ok {
		return named.identity().namespace
	}
	return ""
}

// same compares two records with the same id.
func same(a, b Record) bool {
	switch a.(type) {
	case Assignment, Membership:
		return EndOf(a).Equal(EndOf(b))
	case Role, Mapping, Provider, Revocation, Block:
		return bytes.Equal(canonical(a), canonical(b))
	}
	return a == b
}

// canonical is a record as JSON, without the orders that mean nothing.
func canonical(record Record) []byte {
	if role, ok := record.(Role); ok {
		role.Implies = slices.Compact(slices.Sorted(slices.Values(role.Implies)))
		record = role
	}
	var value any
	text, _ := json.Marshal(record) // Check has passed, so it marshals.
	_ = json.Unmarshal(text, &value)
	text, _ = json.Marshal(value) // It came from JSON.
	return text
}

func (p *planner) planDeletes() {
	for _, like := range p.deletes {
		switch old, exists := p.before.Get(like); {
		case !exists:
		case !p.mayChange(old):
			p.add(textfile.Position{}, "%w", &OwnerError{old.Record, old.Owner})
		default:
			p.changes.append(Change{Delete, old})
		}
	}
	if p.Prune || p.Restore {
		for old := range p.before.Entries() {
			if !isRefusal(old.Record) {
				p.deleteUndeclared(old)
			}
		}
		return
	}
	for old := range p.membersOfListedGroups(p.before) {
		p.deleteUndeclared(old)
	}
}

func (p *planner) deleteUndeclared(old Entry) {
	if !p.mayChange(old) {
		return
	}
	if _, declared := p.declared.Get(old.Record); !declared {
		p.changes.append(Change{Delete, old})
	}
}
