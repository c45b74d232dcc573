// Package suggest finds the word that someone probably meant.
package suggest

import (
	"fmt"
	"strings"

	"github.com/agnivade/levenshtein"
)

// longestWord bounds the quadratic comparison, since a word can come from a request.
const longestWord = 512

// Closest returns the candidate nearest to word, however far that is.
// It reports false only when there are no candidates.
func Closest(word string, candidates []string) (string, bool) {
	best, _ := nearest(word, candidates)
	return best, len(candidates) > 0
}

// Hint returns `; did you mean "x"?`, to end a message with, when a candidate
// is near enough to word to be a typo, and otherwise "".
func Hint(word string, candidates []string) string {
	best, distance := nearest(word, candidates)
	if best == "" {
		return ""
	}
	abbreviated := len(word) > 2 && (strings.Contains(best, word) || strings.HasPrefix(word, best))
	if distance > max(2, len(word)/3) && !abbreviated {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", best)
}

// Typo returns the candidate within two edits of word, if there is one.
func Typo(word string, candidates []string) (string, bool) {
	best, distance := nearest(word, candidates)
	return best, best != "" && distance <= 2
}

func nearest(word string, candidates []string) (best string, distance int) {
	word = strings.ToLower(word[:min(len(word), longestWord)])
	for i, candidate := range candidates {
		d := levenshtein.ComputeDistance(word, strings.ToLower(candidate))
		if i == 0 || d < distance || d == distance && candidate < best {
			best, distance = candidate, d
		}
	}
	return best, distance
}
