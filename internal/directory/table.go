package directory

import (
	"cmp"
	"iter"
	"strings"
	"sync"

	"github.com/tidwall/btree"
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
	s.mu.Lock()
	defer s.mu.Unlock()
	known, ok := s.byText[text]
	if !ok {
		text = strings.Clone(text)   // It may be a slice of a whole file.
		known = symbol(len(s.texts)) //nolint:gosec // Memory runs out long before 2³² ids.
		s.byText[text] = known
		s.texts = append(s.texts, text)
	}
	return known
}

// all returns the text of each symbol so far.
func (s *symbols) all() []string {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.texts
}

// set is an ordered set whose copies share their nodes until they change.
type set[T any] struct{ *btree.BTreeG[T] }

func newSet[T any](less func(a, b T) bool) set[T] {
	return set[T]{btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})}
}

// fork returns a copy to change. Copy writes to its receiver, so it is called
// on a throwaway header: others may be reading or forking this one.
func (s set[T]) fork() set[T] {
	header := *s.BTreeG
	return set[T]{header.Copy()}
}

func forkMap[K cmp.Ordered, V any](header btree.Map[K, V]) btree.Map[K, V] { return *header.Copy() }

type row[T identified] struct {
	record T
	owner  Owner
}

// nameEntry orders the rows of a table. It includes the id because two records
// share a name for a moment when they swap names, or in an edit to be refused.
type nameEntry[T identified] struct {
	identity
	row *row[T]
}

// table holds the records of one kind, by id and by name.
type table[T identified] struct {
	symbols *symbols
	byID    btree.Map[symbol, *row[T]]
	byName  set[nameEntry[T]]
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
	return table[T]{symbols: symbols, byName: newSet(func(a, b nameEntry[T]) bool {
		if a.namespace != b.namespace {
			return a.namespace < b.namespace
		}
		if a.name != b.name {
			return a.name < b.name
		}
		return a.id < b.id
	})}
}

func (t *table[T]) fork() table[T] { return table[T]{t.symbols, forkMap(t.byID), t.byName.fork()} }

func (t *table[T]) size() int { return t.byID.Len() }

// at returns the record with that id, which must not be changed, or nil.
func (t *table[T]) at(id symbol) *T {
	if row, ok := t.byID.Get(id); ok {
		return &row.record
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
		return Entry{row.record, row.owner}, true
	}
	return Entry{}, false
}

func (t *table[T]) named(namespace, name string) (record T, ok bool) {
	t.byName.Ascend(nameEntry[T]{identity: identity{"", namespace, name}}, func(first nameEntry[T]) bool {
		if first.namespace == namespace && first.name == name {
			record, ok = first.row.record, true
		}
		return false
	})
	return record, ok
}

func (t *table[T]) idsNamed(namespace, name string) (ids []string) {
	t.byName.Ascend(nameEntry[T]{identity: identity{"", namespace, name}}, func(next nameEntry[T]) bool {
		same := next.namespace == namespace && next.name == name
		if same {
			ids = append(ids, next.id)
		}
		return same
	})
	return ids
}

func (t *table[T]) records(yield func(T) bool) {
	t.byName.Scan(func(next nameEntry[T]) bool { return yield(next.row.record) })
}

func (t *table[T]) identities(yield func(identity) bool) {
	t.byName.Scan(func(next nameEntry[T]) bool { return yield(next.identity) })
}

func (t *table[T]) entries() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		t.byName.Scan(func(next nameEntry[T]) bool { return yield(Entry{next.row.record, next.row.owner}) })
	}
}

func (t *table[T]) put(record Record, owner Owner) {
	added := &row[T]{record.(T), owner} //nolint:forcetypeassert,errcheck // tableOf chose the table by this type.
	identity := added.record.identity()
	if old, replaced := t.byID.Set(t.symbols.intern(identity.id), added); replaced {
		t.byName.Delete(nameEntry[T]{identity: old.record.identity()})
	}
	t.byName.Set(nameEntry[T]{identity, added})
}

func (t *table[T]) remove(id string) {
	if old, removed := t.byID.Delete(t.symbols.find(id)); removed {
		t.byName.Delete(nameEntry[T]{identity: old.record.identity()})
	}
}
