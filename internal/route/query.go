package route

import (
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/keyway/keyway/internal/base/reason"
)

// queryValue returns the one value of key, or "". It refuses whatever could
// give a service another value for that key, and ignores the other pairs.
func queryValue(query, key string) (string, error) {
	value, found := "", false
	for pair := range strings.SplitSeq(query, "&") {
		// WebOb and older Python also split at a semicolon; others do not.
		for piece := range strings.SplitSeq(pair, ";") {
			escapedName, escapedValue, _ := strings.Cut(piece, "=")
			name, err := url.QueryUnescape(escapedName)
			if err != nil {
				return "", ambiguousQuery(key, "may be hidden in a key with a bad escape")
			}
			// PHP, Rails and Express read key[] as the key, and ASP.NET ignores case.
			if stem, _, _ := strings.Cut(name, "["); !strings.EqualFold(name, key) && !strings.EqualFold(stem, key) {
				continue
			}
			value, err = url.QueryUnescape(escapedValue)
			switch {
			case found:
				return "", ambiguousQuery(key, "is repeated")
			case name != key:
				return "", ambiguousQuery(key, "is spelt in another way")
			case piece != pair || strings.Contains(query, "#"):
				return "", ambiguousQuery(key, "is near a ; or # that is not escaped")
			case err != nil || !utf8.ValidString(value) || strings.Contains(value, "\x00"):
				return "", ambiguousQuery(key, "has a bad escape, a NUL or bytes that are not UTF-8")
			}
			found = true
		}
	}
	return value, nil
}

func ambiguousQuery(key, problem string) error {
	return reason.AmbiguousQuery.Deny("the route reads the query key %q, which %s", key, problem)
}
