package payload

import (
	"errors"
	"net/url"
	"strings"
	"unicode/utf8"
)

// maxPairs is how much of a query or form Node.js and PHP read.
const maxPairs = 1000

// KeyStem returns what PHP, Rails or Express may take a decoded key for: they read key[] and [key] as key.
func KeyStem(sent string) string {
	stem := strings.TrimLeft(sent, "[] ")
	if end := strings.IndexAny(stem, "[]"); end >= 0 {
		stem = stem[:end]
	}
	return stem
}

// MayHaveKey reports whether a service that reads any text as a form may find a key in it.
func MayHaveKey(text, key string) bool {
	for pair := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '&' || r == ';' }) {
		name, _, _ := strings.Cut(pair, "=")
		if unescaped, err := url.QueryUnescape(name); err == nil {
			name = unescaped
		}
		if strings.EqualFold(name, key) || strings.EqualFold(KeyStem(name), key) {
			return true
		}
	}
	return false
}

// ErrRepeated is for a key of which only one value is looked at. Services
// differ in whether they take the first, the last or all.
var ErrRepeated = errors.New("is repeated")

// QueryValue returns the value of a key in a query or form, or "". It refuses
// whatever could give a service another value for that key, and ignores the other
// pairs. Its errors complete "… the key, which".
func QueryValue(query, key string, mayRepeat bool) (string, error) {
	value, found, pairs := "", false, 0
	for pair := range strings.SplitSeq(query, "&") {
		// WebOb and older Python also split at a semicolon; others do not.
		for piece := range strings.SplitSeq(pair, ";") {
			escapedName, escapedValue, _ := strings.Cut(piece, "=")
			name, err := url.QueryUnescape(escapedName)
			if pairs++; err != nil {
				return "", errors.New("may be hidden in a key with a bad escape")
			} else if !strings.EqualFold(name, key) && !strings.EqualFold(KeyStem(name), key) { // ASP.NET ignores case.
				continue
			}
			value, err = url.QueryUnescape(escapedValue)
			switch {
			case found && !mayRepeat:
				return "", ErrRepeated
			case name != key:
				return "", errors.New("is spelt in another way")
			case piece != pair || strings.Contains(query, "#"):
				return "", errors.New("is near a ; or # that is not escaped")
			case err != nil || !utf8.ValidString(value) || strings.Contains(value, "\x00"):
				return "", errors.New("has a bad escape, a NUL or bytes that are not UTF-8")
			case pairs > maxPairs:
				return "", errors.New("comes after more pairs than some services read")
			}
			found = true
		}
	}
	return value, nil
}
