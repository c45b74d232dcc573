package directory

import (
	"iter"
	"strings"
	"sync"
)

// symbol stands for an id or an owner. Assignments and memberships are made of
// symbols, so a million of them are small and hold no pointer for the collector
// to follow. The zero symbol stands for nothing.
type symbol uint32

// symbols is shared by a snapshot and those derived from it. It only grows, so
// what a symbol means never changes.
type symbols struct {
	mu     sync.RWMutex
	byText map[string]symbol
	texts  []string
}

func newSymbols() *symbols { return &symbols{byText: map[string]symbol{"": 0}, texts: []string{""}} }

// find returns zero for text that was never interned.
func (s *symbols) find(text string) symbol {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.byText[text]
}

func (s *symbols) intern(text string) symbol {
	if text == "" {
		return 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	known, ok := s.byText[text]
	if !ok {
		text = strings.Clone(text)   // It may be a slice of a whole file.
		known = symbol(len(s.texts)) // Memory runs out long before 2³² ids.
		s.byText[text] = known
		s.texts = append(s.texts, text)
	}
	return known
}

// share points ids at the one copy of their text. The collector's work, which
// every check pays a share of, goes by the number of objects.
func (s *symbols) share(ids ...*string) {
	for _, id := range ids {
		known := s.intern(*id)
		*id = s.all()[known]
	}
}

// all returns the text of each symbol so far.
func (s *symbols) all() []string {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.texts
}

type row[T identified] struct {
	record T
	owner  Owner
}

func (r *row[T]) entry() Entry       { return Entry{r.record, r.owner} }
func (r *row[T]) identity() identity { return r.record.identity() }

// anyRow is a row of whichever kind, so that all tables share one kind of tree.
type anyRow interface {
	entry() Entry
	identity() identity
}

// nameEntry orders the rows of a table. It includes the id because two records
// share a name for a moment when they swap names, or in an edit to be refused.
type nameEntry struct {
	identity
	row anyRow
}

// table holds the records of one kind, by id and by name.
type table[T identified] struct {
	symbols *symbols
	byID    index[symbol, anyRow]
	byName  set[nameEntry]
}

// anyTable is a table of whichever kind.
type anyTable interface {
	entry(id string) (Entry, bool)
	entries() iter.Seq[Entry]
	has(id string) bool
	identities(yield func(identity) bool)
	idsNamed(namespace, name string) []string
	put(record Record, owner Owner)
	remove(id string)
	size() int
}

func newTable[T identified](symbols *symbols) table[T] {
	return table[T]{symbols: symbols, byID: newIndex[symbol, anyRow](), byName: newSet(func(a, b nameEntry) bool {
		if a.namespace != b.namespace {
			return a.namespace < b.namespace
		}
		if a.name != b.name {
			return a.name < b.name
		}
		return a.id < b.id
	})}
}

func (t *table[T]) fork() table[T] { return table[T]{t.symbols, t.byID.fork(), t.byName.fork()} }

func (t *table[T]) size() int { return t.byID.Len() }

// at returns the record with that id, which must not be changed, or nil.
func (t *table[T]) at(id symbol) *T {
	if found, ok := t.byID.Get(id); ok {
		return &found.(*row[T]).record
	}
	return nil
}

func (t *table[T]) has(id string) bool { return t.at(t.symbols.find(id)) != nil }

func (t *table[T]) get(id string) (record T, ok bool) {
	if found := t.at(t.symbols.find(id)); found != nil {
		return *found, true
	}
	return record, false
}

func (t *table[T]) entry(id string) (Entry, bool) {
	if row, ok := t.byID.Get(t.symbols.find(id)); ok {
		return row.entry(), true
	}
	return Entry{}, false
}

func (t *table[T]) named(namespace, name string) (record T, ok bool) {
	if first, ok := t.byName.first(nameEntry{identity: identity{"", namespace, name}}); ok && first.namespace == namespace && first.name == name {
		return first.row.(*row[T]).record, true
	}
	return record, false
}

func (t *table[T]) idsNamed(namespace, name string) (ids []string) {
	for from := ""; ; {
		next, ok := t.byName.first(nameEntry{identity: identity{from, namespace, name}})
		if !ok || next.namespace != namespace || next.name != name {
			return ids
		}
		ids, from = append(ids, next.id), next.id+"\x00"
	}
}

func (t *table[T]) records(yield func(T) bool) {
	t.byName.Scan(func(next nameEntry) bool { return yield(next.row.(*row[T]).record) })
}

func (t *table[T]) identities(yield func(identity) bool) {
	t.byName.Scan(func(next nameEntry) bool { return yield(next.identity) })
}

func (t *table[T]) entries() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		t.byName.Scan(func(next nameEntry) bool { return yield(next.row.entry()) })
	}
}

func (t *table[T]) put(record Record, owner Owner) {
	added := &row[T]{record.(T), owner} // tableOf chose the table by this type.
	switch r := any(&added.record).(type) {
	case *User:
		t.symbols.share(&r.ID, &r.DomainID, &r.DefaultProjectID)
	case *Project:
		t.symbols.share(&r.ID, &r.DomainID, &r.ParentID)
	}
	identity := added.identity()
	if old, replaced := t.byID.Set(t.symbols.intern(identity.id), added); replaced {
		t.byName.Delete(nameEntry{identity: old.identity()})
	}
	t.byName.Set(nameEntry{identity, added})
}

func (t *table[T]) remove(id string) {
	if old, removed := t.byID.Delete(t.symbols.find(id)); removed {
		t.byName.Delete(nameEntry{identity: old.identity()})
	}
}
