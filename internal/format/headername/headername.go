// Package headername knows how backends and Envoy treat the names of HTTP headers.
package headername

// Same reports whether a backend could take one name for the other: WSGI,
// CGI and PHP fold case, and turn punctuation into one character.
func Same(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if fold(a[i]) != fold(b[i]) {
			return false
		}
	}
	return true
}

func fold(c byte) byte {
	switch {
	case c >= 'A' && c <= 'Z':
		return c - 'A' + 'a'
	case c >= 'a' && c <= 'z', c >= '0' && c <= '9':
		return c
	}
	return '-'
}

// Timeout is where a check in HTTP mode says how long Envoy waits for it.
const Timeout = "x-envoy-expected-rq-timeout-ms"

// HiddenInHTTPMode reports whether a check in HTTP mode cannot show the client's
// header of this lower-case name. Envoy writes its own call's over most of them.
func HiddenInHTTPMode(name string) bool {
	return name == "content-length" || name == "x-envoy-internal" || name == Timeout || name == ":scheme"
}
