package route

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
)

// Value is a template that serves all of a service's routes.
type Value struct{ parts template }

// Value compiles a template. It may name any route's variables; on another route it has no value.
func (t *Table) Value(text config.Template) (Value, error) {
	parts, err := parseTemplate(string(text), t.variables())
	return Value{parts}, err
}

// variables lists the variables of all routes.
func (t *Table) variables() []segment {
	var all []segment
	for _, r := range t.routes {
		for _, s := range r.segments {
			if s.isNamed() && variableIndex(all, s.text) < 0 {
				all = append(all, s)
			}
		}
	}
	return all
}

// OnlyCaller reports whether the value is the same for all requests of one identity.
func (v Value) OnlyCaller() bool {
	return !slices.ContainsFunc(v.parts, func(s source) bool { return s.from != fromText && s.from != fromCaller })
}

// FromRequest reports whether the client chooses a part of the value, by the path, the query or the body.
func (v Value) FromRequest() bool {
	return v.parts.reads(fromPath) || v.parts.reads(fromQuery) || v.parts.reads(fromBody)
}

// Expand returns a value, or "" if a source of it is absent or empty. The match may have no route.
func (m *Match) Expand(v Value, req *extauthz.Request, id *extauthz.Identity, dir *directory.Snapshot) (string, error) {
	if m.Route == nil {
		m = &Match{Route: &Route{}}
		_, m.query, _ = strings.Cut(req.Path, "?")
	}
	return m.expand(v.parts, facts{req, id, dir})
}

// joinNames makes a list that splits at its commas into exactly these names, by
// percent-encoding what a reader would split at, trim or unquote.
func joinNames(names []string) string {
	var list strings.Builder
	for n, name := range names {
		if n > 0 {
			list.WriteByte(',')
		}
		for i, r := range name {
			char := string(r)
			atEnd := i == 0 || i+len(char) == len(name)
			if !strings.ContainsRune(`,%"`, r) && !unicode.IsControl(r) && (!atEnd || !unicode.IsSpace(r)) {
				list.WriteString(char)
				continue
			}
			for _, b := range []byte(char) {
				fmt.Fprintf(&list, "%%%02X", b)
			}
		}
	}
	return list.String()
}
