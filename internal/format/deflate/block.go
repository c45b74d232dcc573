package deflate

import (
	"math/bits"
	"slices"
)

// The alphabets of RFC 1951 section 3.2.
const (
	endOfBlock    = 256
	literalCodes  = 286
	distanceCodes = 30
	headerCodes   = 19

	repeatPrevious, repeatZero, repeatManyZeros = 16, 17, 18
)

var (
	headerOrder = []int{16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15}

	fixedLiterals  = canonicalCode(slices.Concat(slices.Repeat([]int{8}, 144), slices.Repeat([]int{9}, 112), slices.Repeat([]int{7}, 24), slices.Repeat([]int{8}, 8)))
	fixedDistances = canonicalCode(slices.Repeat([]int{5}, distanceCodes))
)

// field is a number and the count of bits that it takes.
type field struct{ value, width int }

// letter is a letter of one of the alphabets, and the extra bits after it.
type letter struct {
	index int
	extra field
}

type bitWriter struct {
	bytes []byte
	// used is how many bits of the last byte are taken, or 0 if all are.
	used int
}

func (w *bitWriter) write(fields []field) {
	for _, f := range fields {
		for f.width > 0 {
			if w.used == 0 {
				w.bytes = append(w.bytes, 0)
			}
			w.bytes[len(w.bytes)-1] |= byte(f.value << w.used & 0xff)
			taken := min(f.width, 8-w.used)
			f, w.used = field{f.value >> taken, f.width - taken}, (w.used+taken)%8
		}
	}
}

// writeBlock uses a code of the block's own, unless the fixed one takes no more bytes.
func writeBlock(out *bitWriter, symbols []symbol, last bool) {
	literalCounts, distanceCounts := make([]int, literalCodes), make([]int, distanceCodes)
	literalCounts[endOfBlock]++
	for _, s := range symbols {
		literalCounts[s.literalLetter().index]++
		if s.distance > 0 {
			distanceCounts[s.distanceLetter().index]++
		}
	}
	literals, distances := codeLengths(literalCounts, 15), codeLengths(distanceCounts, 15)
	block := appendSymbols(dynamicHeader(literals, distances), symbols, canonicalCode(literals), canonicalCode(distances))
	if fixed := appendSymbols([]field{{1, 2}}, symbols, fixedLiterals, fixedDistances); sizeInBytes(fixed) <= sizeInBytes(block) {
		block = fixed
	}
	lastBit := field{0, 1}
	if last {
		lastBit.value = 1
	}
	out.write([]field{lastBit})
	out.write(block)
}

func sizeInBytes(block []field) int {
	width := 1
	for _, f := range block {
		width += f.width
	}
	return (width + 7) / 8
}

func appendSymbols(block []field, symbols []symbol, literals, distances []field) []field {
	block = slices.Grow(block, 2*len(symbols))
	for _, s := range symbols {
		first := s.literalLetter()
		block = append(block, literals[first.index])
		if s.distance > 0 {
			second := s.distanceLetter()
			block = append(block, first.extra, distances[second.index], second.extra)
		}
	}
	return append(block, literals[endOfBlock])
}

func (s symbol) literalLetter() letter {
	switch {
	case s.distance == 0:
		return letter{index: s.value}
	case s.value == maxMatch:
		return letter{index: literalCodes - 1}
	}
	length := bucket(s.value-minMatch, 2)
	length.index += endOfBlock + 1
	return length
}

func (s symbol) distanceLetter() letter { return bucket(s.distance-1, 1) }

// bucket computes the tables of RFC 1951 section 3.2.5, in which each count of
// extra bits has 2^precision letters.
func bucket(n, precision int) letter {
	width := max(0, bits.Len(uint(n))-precision-1) // n is not negative.
	return letter{width<<precision + n>>width, field{n & (1<<width - 1), width}}
}

// dynamicHeader describes a block's two codes (RFC 1951 section 3.2.7).
func dynamicHeader(literals, distances []int) []field {
	letters := append(runLengths(literals), runLengths(distances)...)
	counts := make([]int, headerCodes)
	for _, l := range letters {
		counts[l.index]++
	}
	code := canonicalCode(append(codeLengths(counts, 7), make([]int, headerCodes)...))
	order := headerOrder
	for len(order) > 4 && code[order[len(order)-1]].width == 0 {
		order = order[:len(order)-1]
	}
	header := []field{{2, 2}, {len(literals) - 257, 5}, {len(distances) - 1, 5}, {len(order) - 4, 4}}
	for _, index := range order {
		header = append(header, field{code[index].width, 3})
	}
	for _, l := range letters {
		header = append(header, code[l.index], l.extra)
	}
	return header
}

// runLengths spells code lengths in the header's alphabet, cutting runs where zlib does.
func runLengths(lengths []int) []letter {
	var letters []letter
	for previous := -1; len(lengths) > 0; {
		length := lengths[0]
		// A new length is written once before it can be repeated.
		lead, longest := 0, 138
		if length != 0 {
			if longest = 6; length != previous {
				lead = 1
			}
		}
		run := 1
		for run < lead+longest && run < len(lengths) && lengths[run] == length {
			run++
		}
		if run-lead < 3 {
			lead = run
		}
		letters = append(letters, slices.Repeat([]letter{{index: length}}, lead)...)
		switch repeats := run - lead; {
		case repeats == 0:
		case length != 0:
			letters = append(letters, letter{repeatPrevious, field{repeats - 3, 2}})
		case repeats <= 10:
			letters = append(letters, letter{repeatZero, field{repeats - 3, 3}})
		default:
			letters = append(letters, letter{repeatManyZeros, field{repeats - 11, 7}})
		}
		previous, lengths = length, lengths[run:]
	}
	return letters
}
