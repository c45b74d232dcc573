package route

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/keyway/keyway/internal/format/payload"
)

// affixes are the decoded literals before and after a variable in one segment.
type affixes struct{ before, after string }

func (a affixes) length() int { return len(a.before) + len(a.after) }

// partial is the branch of a node for variables with these affixes.
type partial struct {
	affixes
	next *node
}

// partialChild keeps the branches in their order of precedence, the longest affixes first.
func (n *node) partialChild(a affixes) *node {
	if i := slices.IndexFunc(n.partials, func(p partial) bool { return p.affixes == a }); i >= 0 {
		return n.partials[i].next
	}
	next := &node{}
	n.partials = append(n.partials, partial{a, next})
	slices.SortStableFunc(n.partials, func(a, b partial) int { return cmp.Compare(b.length(), a.length()) })
	return next
}

// match reports whether every service would find the affixes around a value in
// a segment as it was sent; or with lenient, whether some service might.
func (a affixes) match(sent string, lenient bool) bool {
	decoded := unescape(sent)
	if len(decoded) < a.length() {
		return false
	}
	before, after := decoded[:len(a.before)], decoded[len(decoded)-len(a.after):]
	if lenient {
		return strings.EqualFold(before, a.before) && strings.EqualFold(after, a.after) || a.matchFolded(decoded)
	}
	// Some routers decode before they match and some after, so %3A is a colon only to some.
	spelt := (strings.HasPrefix(sent, a.before) || needsEscapes(a.before)) && (strings.HasSuffix(sent, a.after) || needsEscapes(a.after))
	value := a.strip(decoded)
	return spelt && before == a.before && after == a.after && value != "" && !hasDotSegment(value)
}

// matchFolded is for a segment beyond ASCII, where letters such as ſ and s fold to one but differ in length.
func (a affixes) matchFolded(decoded string) bool {
	if utf8.RuneCountInString(decoded) == len(decoded) {
		return false
	}
	rest, begins := strings.CutPrefix(payload.FoldCase(decoded), payload.FoldCase(a.before))
	return begins && strings.HasSuffix(rest, payload.FoldCase(a.after))
}

// strip returns the value in a decoded segment that matches.
func (a affixes) strip(decoded string) string {
	return decoded[len(a.before) : len(decoded)-len(a.after)]
}

func needsEscapes(text string) bool {
	return strings.ContainsFunc(text, func(r rune) bool { return r > '~' || !ordinary[r] || strings.ContainsRune("?\"<>^`{|}", r) })
}

// overlap reports whether one segment could have both, to a service that ignores case.
func (a affixes) overlap(b affixes) bool {
	before, after := min(len(a.before), len(b.before)), min(len(a.after), len(b.after))
	return strings.EqualFold(a.before[:before], b.before[:before]) && strings.EqualFold(a.after[len(a.after)-after:], b.after[len(b.after)-after:])
}

// tiesWith reports whether some request matches both routes, and they part at a
// segment where neither has the longer affixes.
func (r *Route) tiesWith(other *Route) bool {
	for i := range min(len(r.segments), len(other.segments)) {
		a, b := r.segments[i], other.segments[i]
		if a.kind == b.kind && a.affixes == b.affixes && (a.kind != literal || a.text == b.text) {
			continue
		}
		return a.length() > 0 && a.length() == b.length() && pathsOverlap(r.segments[i:], other.segments[i:]) && r.sharesMethod(other)
	}
	return false
}

func pathsOverlap(a, b []segment) bool {
	switch {
	case len(a) > 0 && a[0].kind == wildcard, len(b) > 0 && b[0].kind == wildcard:
		return true
	case len(a) == 0 || len(b) == 0:
		return len(a) == len(b)
	}
	return a[0].overlaps(b[0]) && pathsOverlap(a[1:], b[1:])
}

func (s segment) overlaps(other segment) bool {
	switch {
	case s.kind == literal && other.kind == literal:
		return s.text == other.text
	case s.kind == literal:
		return len(s.text) > other.length() && strings.HasPrefix(s.text, other.before) && strings.HasSuffix(s.text, other.after)
	case other.kind == literal:
		return other.overlaps(s)
	}
	return s.overlap(other.affixes)
}

func (r *Route) sharesMethod(other *Route) bool {
	takes := func(r *Route, method string) bool {
		return slices.Contains(r.methods, method) || method == http.MethodHead && slices.Contains(r.methods, http.MethodGet)
	}
	return r.methods == nil || other.methods == nil ||
		slices.ContainsFunc(slices.Concat(r.methods, other.methods), func(method string) bool { return takes(r, method) && takes(other, method) })
}

// tie returns a route of the table that r ties with, if any.
func (t *Table) tie(r *Route) *Route {
	if slices.ContainsFunc(r.segments, func(s segment) bool { return s.length() > 0 }) {
		if i := slices.IndexFunc(t.routes, r.tiesWith); i >= 0 {
			return t.routes[i]
		}
	}
	return nil
}
