package directory

import (
	"cmp"

	"github.com/tidwall/btree"
)

// The trees are used through interfaces because Go compiles every method of a
// generic type again in each package that can see it, which for these took
// most of the build.

// set is an ordered set whose forks share their nodes until they change.
type set[T any] interface {
	Get(like T) (T, bool)
	Set(item T) (T, bool)
	// Load is Set, and quicker for an item that comes after all others.
	Load(item T) (T, bool)
	Delete(like T) (T, bool)
	Len() int
	Scan(yield func(T) bool)
	// first returns the least item that is not below pivot.
	first(pivot T) (T, bool)
	// fork returns a copy to change.
	fork() set[T]
}

// index is a map whose forks share their nodes until they change.
type index[K cmp.Ordered, V any] interface {
	Get(key K) (V, bool)
	Set(key K, value V) (V, bool)
	Load(key K, value V) (V, bool)
	Delete(key K) (V, bool)
	Len() int
	fork() index[K, V]
}

type treeSet[T any] struct{ *btree.BTreeG[T] }

func newSet[T any](less func(a, b T) bool) set[T] {
	return treeSet[T]{btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})}
}

func (s treeSet[T]) first(pivot T) (found T, ok bool) {
	s.Ascend(pivot, func(item T) bool {
		found, ok = item, true
		return false
	})
	return found, ok
}

// Copy writes to its receiver, so it is called on a throwaway header: others
// may be reading or forking this one.
func (s treeSet[T]) fork() set[T] {
	header := *s.BTreeG
	return treeSet[T]{header.Copy()}
}

type treeIndex[K cmp.Ordered, V any] struct{ *btree.Map[K, V] }

func newIndex[K cmp.Ordered, V any]() index[K, V] { return treeIndex[K, V]{new(btree.Map[K, V])} }

func (i treeIndex[K, V]) fork() index[K, V] {
	header := *i.Map
	return treeIndex[K, V]{header.Copy()}
}
