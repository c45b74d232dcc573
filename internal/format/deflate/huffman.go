package deflate

import (
	"math/bits"
	"slices"
)

// treeNode is a letter, or two nodes joined.
type treeNode struct {
	letter        int // -1 for a joined node
	count, height int
	parent        *treeNode
	length        int
}

// nodeHeap is a binary heap that breaks ties as zlib's does, which container/heap does not.
type nodeHeap []*treeNode

func (h nodeHeap) sink(at int) {
	first := func(a, b int) bool {
		return h[a].count < h[b].count || h[a].count == h[b].count && h[a].height <= h[b].height
	}
	for child := 2*at + 1; child < len(h); at, child = child, 2*child+1 {
		if child+1 < len(h) && first(child+1, child) {
			child++
		}
		if first(at, child) {
			return
		}
		h[at], h[child] = h[child], h[at]
	}
}

// codeLengths returns the length of each letter's Huffman code, up to the last
// letter that has one. Many codes are equally short; this is the one zlib picks.
func codeLengths(counts []int, limit int) []int {
	var heap nodeHeap
	last := -1
	for letter, count := range counts {
		if count > 0 {
			heap, last = append(heap, &treeNode{letter: letter, count: count}), letter
		}
	}
	// A code needs two letters, even if fewer are used.
	for len(heap) < 2 {
		spare := 0
		if last < 2 {
			last++
			spare = last
		}
		heap = append(heap, &treeNode{letter: spare, count: 1})
	}
	for at := len(heap)/2 - 1; at >= 0; at-- {
		heap.sink(at)
	}
	var rarestFirst []*treeNode
	for len(heap) > 1 {
		a := heap[0]
		heap[0], heap = heap[len(heap)-1], heap[:len(heap)-1]
		heap.sink(0)
		b := heap[0]
		heap[0] = &treeNode{letter: -1, count: a.count + b.count, height: max(a.height, b.height) + 1}
		a.parent, b.parent = heap[0], heap[0]
		heap.sink(0)
		rarestFirst = append(rarestFirst, a, b)
	}
	return limitedLengths(rarestFirst, last+1, limit)
}

// limitedLengths reads the lengths off the tree, and evens it out if it is deeper than limit.
func limitedLengths(rarestFirst []*treeNode, letters, limit int) []int {
	lengths, perLength, tooDeep := make([]int, letters), make([]int, limit+1), 0
	for _, node := range slices.Backward(rarestFirst) {
		if node.length = node.parent.length + 1; node.length > limit {
			node.length = limit
			tooDeep++
		}
		if node.letter >= 0 {
			lengths[node.letter] = node.length
			perLength[node.length]++
		}
	}
	if tooDeep == 0 {
		return lengths
	}
	// Each round moves a letter down a level, to make room beside it for one that was too deep.
	for ; tooDeep > 0; tooDeep -= 2 {
		length := limit - 1
		for perLength[length] == 0 {
			length--
		}
		perLength[length]--
		perLength[length+1] += 2
		perLength[limit]--
	}
	for _, node := range rarestFirst {
		if node.letter >= 0 {
			for perLength[limit] == 0 {
				limit--
			}
			lengths[node.letter] = limit
			perLength[limit]--
		}
	}
	return lengths
}

// canonicalCode assigns the codes of RFC 1951 section 3.2.2, each with its first bit lowest.
func canonicalCode(lengths []int) []field {
	code := make([]field, len(lengths))
	var next uint16
	for width := 1; width <= 15; width++ {
		next <<= 1
		for letter, length := range lengths {
			if length == width {
				code[letter] = field{int(bits.Reverse16(next) >> (16 - width)), width}
				next++
			}
		}
	}
	return code
}
