// Package cache is the one bounded cache. It keeps what is used most, so a
// flood of keys seen once does not push out the regular ones. Nothing in it
// expires: a value must carry what it depends on, and be checked when used.
package cache

import (
	"hash/maphash"

	"github.com/maypok86/otter/v2"
)

// Cache maps keys to values, and is safe for concurrent use.
type Cache[K comparable, V any] struct {
	seed  maphash.Seed
	slots slots
}

// New returns a cache for size entries of weight 1.
func New[K comparable, V any](size int) *Cache[K, V] {
	return &Cache[K, V]{seed: maphash.MakeSeed(), slots: newSlots(size)}
}

// Get returns the value of a key, if it is still there.
func (c *Cache[K, V]) Get(key K) (value V, ok bool) {
	held, _ := c.slots.GetIfPresent(maphash.Comparable(c.seed, key))
	if found, ok := held.(*entry[K, V]); ok && found.key == key {
		return found.value, true
	}
	return value, false
}

// Set keeps a value, for as long as there is room.
func (c *Cache[K, V]) Set(key K, value V) { c.SetWeighted(key, value, 1) }

// SetWeighted is Set for an entry that takes the room of several.
func (c *Cache[K, V]) SetWeighted(key K, value V, weight int) {
	c.slots.Set(maphash.Comparable(c.seed, key), &entry[K, V]{key, value, uint32(weight)})
}

// GetOrSet returns the value of a key, which becomes fallback if it has none.
func (c *Cache[K, V]) GetOrSet(key K, fallback V) V {
	held, _ := c.slots.SetIfAbsent(maphash.Comparable(c.seed, key), &entry[K, V]{key, fallback, 1})
	if found, ok := held.(*entry[K, V]); ok && found.key == key {
		return found.value
	}
	return fallback
}

// Delete forgets a key.
func (c *Cache[K, V]) Delete(key K) { c.slots.Invalidate(maphash.Comparable(c.seed, key)) }

type entry[K comparable, V any] struct {
	key   K
	value V
	room  uint32
}

func (e *entry[K, V]) weight() uint32 { return e.room }

type weighted interface{ weight() uint32 }

// slots holds entries by the hash of their key. It is an interface, of one
// instantiation, because Go compiles every method of a generic type again in
// each package that can see it, and otter's take many seconds.
type slots interface {
	GetIfPresent(hash uint64) (weighted, bool)
	Set(hash uint64, value weighted) (weighted, bool)
	SetIfAbsent(hash uint64, value weighted) (weighted, bool)
	Invalidate(hash uint64) (weighted, bool)
}

//go:noinline
func newSlots(size int) slots {
	return otter.Must(&otter.Options[uint64, weighted]{
		MaximumWeight: uint64(size),
		Weigher:       func(_ uint64, value weighted) uint32 { return value.weight() },
		// A goroutine for each round of upkeep would cost more than the upkeep.
		Executor: func(upkeep func()) { upkeep() },
	})
}
