package route

import (
	"slices"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
)

// ForService is NewTable for a service's routes. Its scope goes to each that
// has none of its own and has the variables that it names.
func ForService(settings *config.Service) (*Table, error) {
	t, err := NewTable(settings.Routes)
	if err != nil || settings.Scope == nil {
		return t, err
	}
	shared := &Route{Config: config.Route{Scope: settings.Scope}, segments: t.variables()}
	if err := shared.compileScope(); err != nil {
		return nil, settings.Position.Errorf("service %q: %w", settings.Name, err)
	}
	fits := func(segments []segment) bool {
		return !slices.ContainsFunc(shared.scope, func(f scopeField) bool {
			return slices.ContainsFunc(f.value, func(s source) bool { return s.from == fromPath && variableIndex(segments, s.text) < 0 })
		})
	}
	for _, r := range t.routes {
		if r.Config.Scope == nil && !r.Config.Public && fits(r.segments) {
			r.Config.Scope, r.scope = settings.Scope, shared.scope
		}
	}
	if fits(nil) {
		t.unrouted = shared
	}
	return t, nil
}

// Scope is [Match.Scope] for a match that may have no route.
func (t *Table) Scope(m *Match, req *extauthz.Request) (Scope, bool, error) {
	switch {
	case m.Route != nil:
		return m.Scope(req)
	case t.unrouted == nil:
		return Scope{}, false, nil
	}
	unrouted := Match{Route: t.unrouted}
	_, unrouted.query, _ = strings.Cut(req.Path, "?")
	return unrouted.Scope(req)
}
