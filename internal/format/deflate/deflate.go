// Package deflate compresses text to the very bytes that the C library zlib
// gives at its default level.
//
// A revocation list may name a PKIZ token only by the hash of its compressed
// form. To recognise that token after someone has compressed it differently,
// keyway has to compress it again as Keystone did, and compress/flate makes
// other choices than zlib. The output is a valid stream (RFC 1950, RFC 1951) for
// any input, and equal to zlib's for ASCII, which zlib never stores uncompressed.
package deflate

import (
	"encoding/binary"
	"hash/adler32"
)

// The format's bounds, and zlib's settings for level 6.
const (
	minMatch, maxMatch = 3, 258
	maxDistance        = 32<<10 - (maxMatch + minMatch + 1)
	hashBits           = 15
	blockSymbols       = 16<<10 - 1

	maxChain   = 128  // how many earlier places are tried
	goodLength = 8    // with a match this long in hand, a quarter as many
	lazyLength = 16   // with one this long, none
	niceLength = 128  // one this long ends the search
	tooFar     = 4096 // the shortest match is not worth a longer distance
)

// Zlib returns text as a zlib stream.
func Zlib(text []byte) []byte {
	out := bitWriter{bytes: []byte{0x78, 0x9c}}
	symbols := findMatches(text)
	// zlib closes a full block before it knows that the input has ended, unless a literal ends it.
	for len(symbols) > blockSymbols || len(symbols) == blockSymbols && symbols[blockSymbols-1].distance > 0 {
		writeBlock(&out, symbols[:blockSymbols], false)
		symbols = symbols[blockSymbols:]
	}
	writeBlock(&out, symbols, true)
	return binary.BigEndian.AppendUint32(out.bytes, adler32.Checksum(text))
}

// symbol is a literal byte if distance is 0, and otherwise a match of that length.
type symbol struct{ value, distance int }

// matcher chains the places where each three bytes were seen. Place 0 ends a
// chain, so as in zlib the start of the text is never matched.
type matcher struct {
	text     []byte
	latest   [1 << hashBits]int32
	previous []int32
}

// findMatches is zlib's lazy matching: a match is taken only if the next byte starts no longer one.
func findMatches(text []byte) []symbol {
	m := matcher{text: text, previous: make([]int32, len(text))}
	symbols := make([]symbol, 0, len(text))
	var held symbol // what would be written for the byte before at
	holding := false
	for at := 0; at < len(text); {
		heldLength := minMatch - 1
		if holding && held.distance > 0 {
			heldLength = held.value
		}
		found := m.longer(at, m.remember(at), heldLength)
		if holding {
			if found.distance > 0 {
				held = symbol{value: int(text[at-1])}
			}
			symbols = append(symbols, held)
			if held.distance > 0 {
				end := at - 1 + held.value
				for at++; at < end; at++ {
					m.remember(at)
				}
				holding = false
				continue
			}
		}
		held, holding = found, true
		at++
	}
	if holding {
		symbols = append(symbols, held)
	}
	return symbols
}

// remember adds a place to its chain, and returns the place before it there.
func (m *matcher) remember(at int) int {
	if at+minMatch > len(m.text) {
		return 0
	}
	hash := (int(m.text[at])<<10 ^ int(m.text[at+1])<<5 ^ int(m.text[at+2])) & (1<<hashBits - 1)
	m.previous[at], m.latest[hash] = m.latest[hash], int32(at) // Tokens are far below 2 GB.
	return int(m.previous[at])
}

// longer returns a match at a place that is longer than length, or else the literal there.
func (m *matcher) longer(at, candidate, length int) symbol {
	best := symbol{value: int(m.text[at])}
	if candidate == 0 || length >= lazyLength || at-candidate > maxDistance {
		return best
	}
	tries := maxChain
	if length >= goodLength {
		tries /= 4
	}
	ahead := m.text[at:min(at+maxMatch, len(m.text))]
	for ; tries > 0; tries-- {
		same := 0
		for same < len(ahead) && ahead[same] == m.text[candidate+same] {
			same++
		}
		if same > length {
			length, best = same, symbol{same, at - candidate}
		}
		if candidate = int(m.previous[candidate]); length >= min(niceLength, len(ahead)) || candidate <= max(0, at-maxDistance) {
			break
		}
	}
	if length == minMatch && best.distance > tooFar {
		return symbol{value: int(m.text[at])}
	}
	return best
}
