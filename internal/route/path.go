package route

import (
	"net/url"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/keyway/keyway/internal/base/reason"
)

// ordinary marks the bytes that mean the same to every reader of a path.
var ordinary = func() (table [256]bool) {
	for c := byte('!'); c <= '~'; c++ {
		table[c] = strings.IndexByte(`%/\;#`, c) < 0
	}
	return table
}()

// CheckPath refuses a path that a proxy and a service could read differently.
// Any query is ignored. With encodedSlashes, %2F may be part of a segment.
func CheckPath(pathAndQuery string, encodedSlashes bool) error {
	path, _, _ := strings.Cut(pathAndQuery, "?")
	if problem := pathProblem(path, encodedSlashes); problem != "" {
		return reason.AmbiguousPath.Deny("the path %.200q %s", WithoutSecrets(path), problem)
	}
	return nil
}

func pathProblem(path string, encodedSlashes bool) string {
	if path == "" || path[0] != '/' {
		return "does not start with a slash"
	}
	start, plain := 1, true
	for i := 1; i <= len(path); i++ {
		if i < len(path) && path[i] != '/' {
			plain = plain && ordinary[path[i]]
			continue
		}
		switch segment := path[start:i]; {
		case segment == "" && i < len(path):
			return "has an empty segment, which some services drop"
		case !plain || strings.HasPrefix(segment, "."):
			if problem := segmentProblem(segment, encodedSlashes); problem != "" {
				return problem
			}
		}
		start, plain = i+1, true
	}
	return ""
}

func segmentProblem(segment string, encodedSlashes bool) string {
	decoded, err := url.PathUnescape(segment)
	switch {
	case err != nil:
		return "has a % that two hex digits do not follow"
	case strings.Contains(segment, ";"):
		return "has a semicolon, at which some services end the segment; write %3B, or for a last ;jsessionid=ID set the service's allow_jsessionid"
	case strings.ContainsAny(segment, "# "):
		return "has a space or # that is not escaped"
	case strings.Contains(decoded, `\`):
		return "has a backslash, which some services read as a slash"
	case !utf8.ValidString(decoded) || strings.ContainsFunc(decoded, isControl):
		return "has a control character or bytes that are not UTF-8"
	case !encodedSlashes && strings.Contains(decoded, "/"):
		return "has an encoded slash; set the service's allow_encoded_slashes if its API needs them"
	}
	if hasDotSegment(decoded) {
		return "has a dot segment"
	}
	return ""
}

func hasDotSegment(decoded string) bool {
	for piece := range strings.SplitSeq(decoded, "/") {
		if name, _, _ := strings.Cut(piece, ";"); name == "." || name == ".." {
			return true
		}
	}
	return false
}

var endsInSessionID = regexp.MustCompile(`^([^;?]*);(jsessionid=[\w.!+:~-]+)(\?.*)?$`)

// SessionIDReadings returns the two ways in which services read a path that ends in
// ;jsessionid=ID: a servlet container drops that, and others keep it in the last segment.
func SessionIDReadings(pathAndQuery string) (dropped, kept string, found bool) {
	if !strings.Contains(pathAndQuery, ";") {
		return "", "", false
	}
	parts := endsInSessionID.FindStringSubmatch(pathAndQuery)
	if parts == nil {
		return "", "", false
	}
	return parts[1] + parts[3], parts[1] + "%3B" + parts[2] + parts[3], true
}

func isControl(r rune) bool { return r < ' ' || r == 0x7f }

// nextSegment splits "/a/b" into "a" and "/b", and "/" into "" and "".
func nextSegment(path string) (segment, rest string) {
	if end := strings.IndexByte(path[1:], '/'); end >= 0 {
		return path[1 : end+1], path[end+1:]
	}
	return path[1:], ""
}

// unescape decodes part of a path that CheckPath has accepted.
func unescape(text string) string {
	if strings.IndexByte(text, '%') < 0 {
		return text
	}
	decoded, _ := url.PathUnescape(text) // CheckPath refuses bad escapes.
	return decoded
}

// isMethod accepts upper case only. Some frameworks fold the case, and would
// run "delete" as the DELETE that no route of ours matched.
func isMethod(method string) bool {
	for i := range len(method) {
		if c := method[i]; (c < 'A' || c > 'Z') && c != '-' && c != '_' {
			return false
		}
	}
	return method != ""
}

// WithoutSecrets returns the path to show of a request: without its query or a session id.
func WithoutSecrets(pathAndQuery string) string {
	path := pathAndQuery
	if end := strings.IndexAny(path, "?#"); end >= 0 {
		path = path[:end]
	}
	const marker = ";jsessionid="
	for i := 0; i+len(marker) <= len(path); i++ {
		if path[i] == ';' && strings.EqualFold(path[i:i+len(marker)], marker) {
			return path[:i+len(marker)] + "hidden"
		}
	}
	return path
}
