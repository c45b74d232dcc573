package payload

import (
	"strings"
	"unicode/utf8"
)

// FoldCase gives one spelling to all that a service may take for the same name. It also joins ſ with s,
// ı with i and K with k, as Java, Python and Go's JSON decoder do. It allocates nothing for ASCII in lower case.
func FoldCase(text string) string {
	for i := range len(text) {
		if text[i] >= utf8.RuneSelf {
			return strings.ToLower(strings.ToUpper(text))
		}
	}
	return strings.ToLower(text)
}
