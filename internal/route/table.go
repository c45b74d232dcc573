package route

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/payload"
)

// Table is one service's routes. It is immutable.
type Table struct {
	root   node
	routes []*Route
	// unrouted, unless nil, holds the scope of a request that no route matches.
	unrouted *Route
}

// node is a place in the tree of path segments.
type node struct {
	literals map[string]*node
	// folded has the literals by their spelling without case.
	folded   map[string][]*node
	partials []partial
	variable *node
	here     byMethod // the routes whose path ends here
	below    byMethod // the routes with a wildcard next
}

// byMethod holds the routes of one path shape.
type byMethod []methodRoute

type methodRoute struct {
	method string // "" for any
	route  *Route
}

func (b byMethod) exactly(method string) *Route {
	for i := range b {
		if b[i].method == method {
			return b[i].route
		}
	}
	return nil
}

// pick prefers the method itself, then GET for HEAD, which services answer
// with the same handler, then a route for any method.
func (b byMethod) pick(method string) *Route {
	if r := b.exactly(method); r != nil {
		return r
	}
	if method == http.MethodHead {
		return b.pick(http.MethodGet)
	}
	return b.exactly("")
}

// NewTable compiles routes and reports all of their mistakes at once, among
// them any two that would match the same requests.
func NewTable(routes []config.Route) (*Table, error) {
	t := &Table{}
	var errs []error
	for i := range routes {
		r, err := compile(i, routes[i])
		if err != nil {
			errs = append(errs, routes[i].Position.Errorf("%w", err))
			continue
		}
		if rival := t.add(r); rival != nil {
			errs = append(errs, r.Config.Position.Errorf(
				"the route %s matches the same requests as %s on line %d; merge them, listing both rules if both must allow",
				r, rival, rival.Config.Position.Line))
		}
		if rival := t.tie(r); rival != nil {
			errs = append(errs, r.Config.Position.Errorf(
				"some requests match both %s and %s (%s), and neither has more text beside its variable; change one", r, rival, rival.Config.Position))
		}
		t.routes = append(t.routes, r)
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	return t, nil
}

// add puts r in the tree and returns a route that it ties with, if any.
func (t *Table) add(r *Route) *Route {
	at := &t.root
	var slot *byMethod
	for _, s := range r.segments {
		if s.kind == wildcard {
			slot = &at.below
			break
		}
		at = at.child(s)
		slot = &at.here
	}
	methods := r.methods
	if len(methods) == 0 {
		methods = []string{""}
	}
	for _, method := range methods {
		if rival := slot.exactly(method); rival != nil && rival != r {
			return rival
		}
		*slot = append(*slot, methodRoute{method, r})
	}
	return nil
}

func (n *node) child(s segment) *node {
	if s.length() > 0 {
		return n.partialChild(s.affixes)
	}
	if s.kind == variable {
		if n.variable == nil {
			n.variable = &node{}
		}
		return n.variable
	}
	if n.literals == nil {
		n.literals, n.folded = map[string]*node{}, map[string][]*node{}
	}
	if n.literals[s.text] == nil {
		n.literals[s.text] = &node{}
		n.folded[payload.FoldCase(s.text)] = append(n.folded[payload.FoldCase(s.text)], n.literals[s.text])
	}
	return n.literals[s.text]
}

// find returns the most specific route for the rest of a checked path: from
// the left, a literal beats a variable with affixes, then a plain one, then a wildcard.
// With anyCase, literals and affixes also match as the most lenient service reads them.
func (n *node) find(method, path string, anyCase bool) *Route {
	if path == "" {
		if r := n.here.pick(method); r != nil {
			return r
		}
		return n.below.pick(method)
	}
	segment, rest := nextSegment(path)
	if n.literals != nil {
		if next := n.literals[unescape(segment)]; next != nil {
			if r := next.find(method, rest, anyCase); r != nil {
				return r
			}
		}
	}
	if anyCase && n.folded != nil {
		for _, next := range n.folded[payload.FoldCase(unescape(segment))] {
			if next == n.literals[unescape(segment)] {
				continue
			}
			if r := next.find(method, rest, true); r != nil {
				return r
			}
		}
	}
	for i := range n.partials {
		if n.partials[i].match(segment, anyCase) {
			if r := n.partials[i].next.find(method, rest, anyCase); r != nil {
				return r
			}
		}
	}
	if n.variable != nil && segment != "" {
		if r := n.variable.find(method, rest, anyCase); r != nil {
			return r
		}
	}
	return n.below.pick(method)
}

// Routes lists the routes in the order they were given. Do not change it.
func (t *Table) Routes() []*Route { return t.routes }

// Match finds the route of a request. Its errors are denials: AmbiguousPath,
// or NoRoute for a sound path that nothing matches.
func (t *Table) Match(method, pathAndQuery string, encodedSlashes bool) (Match, error) {
	if !isMethod(method) {
		return Match{}, reason.AmbiguousPath.Deny("the method %.40q is not an upper-case word", method)
	}
	path, query, _ := strings.Cut(pathAndQuery, "?")
	if err := CheckPath(path, encodedSlashes); err != nil {
		return Match{}, err
	}
	r := t.root.find(method, path, false)
	if r == nil {
		return Match{}, reason.NoRoute.Deny("no route matches %s %.200q", method, path)
	}
	if err := t.CheckSpelling(method, path, r); err != nil {
		return Match{}, err
	}
	return Match{Route: r, path: path, query: query}, nil
}

// Closest returns the route that an unmatched request most likely meant, or
// nil if the table is empty. It reads every route, so it is for people only.
func (t *Table) Closest(method, pathAndQuery string) *Route {
	path, _, _ := strings.Cut(pathAndQuery, "?")
	sent := strings.Split(strings.TrimPrefix(path, "/"), "/")
	byExample := map[string]*Route{}
	var examples []string
	for _, r := range t.routes {
		example := r.example(sent)
		if len(r.methods) > 0 && !slices.Contains(r.methods, method) {
			example += " " // Another method counts as one typo.
		}
		if byExample[example] == nil {
			byExample[example], examples = r, append(examples, example)
		}
	}
	closest, _ := suggest.Closest(path, examples)
	return byExample[closest]
}

// example is the route's path with its variables filled from the segments sent.
func (r *Route) example(sent []string) string {
	var path strings.Builder
	for i, s := range r.segments {
		path.WriteByte('/')
		switch {
		case s.kind == literal || i >= len(sent):
			path.WriteString(s.text)
		case s.kind == variable:
			path.WriteString(s.before + strings.TrimSuffix(strings.TrimPrefix(sent[i], s.before), s.after) + s.after)
		default:
			path.WriteString(strings.Join(sent[i:], "/"))
		}
	}
	return path.String()
}
