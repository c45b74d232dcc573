package route

import (
	"maps"
	"slices"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/rego"
)

// Match is one request under its route. The query and the body are read only
// if the route asks for them. The strings it returns share the request's
// memory, and its errors are denials.
type Match struct {
	Route *Route

	path, query string
	body        object // nil until parsed
}

// Scope is the project, domain or system that a route names for its caller.
type Scope struct {
	ProjectID, ProjectName             string
	ProjectDomainID, ProjectDomainName string
	DomainID, DomainName               string
	System                             bool
}

// facts is what templates draw on besides the path. Any of it may be nil
// unless the route reads the body.
type facts struct {
	request   *extauthz.Request
	identity  *extauthz.Identity
	directory *directory.Snapshot
}

// Scope returns the route's scope. It reports false if the route has none, or
// takes it from a query key that the request lacks.
func (m *Match) Scope(req *extauthz.Request) (Scope, bool, error) {
	if m.Route.Config.Scope == nil {
		return Scope{}, false, nil
	}
	scope := Scope{System: m.Route.Config.Scope.System != ""}
	for _, part := range m.Route.scope {
		value, err := m.expand(part.value, facts{request: req})
		if err != nil || value == "" {
			return Scope{}, false, err
		}
		part.set(&scope, value)
	}
	return scope, true, nil
}

// Checks returns the oslo rules that must all allow the request. Do not change the list.
func (m *Match) Checks(req *extauthz.Request) ([]string, error) {
	actions := m.Route.actions
	if actions == nil {
		return m.Route.Config.Rule, nil
	}
	body, err := m.parsedBody(req)
	if err != nil {
		return nil, err
	}
	if len(body) != 1 {
		return nil, reason.UnreadableBody.Deny("%s takes a JSON body with one key, the action, but this has %d", m.Route, len(body))
	}
	action, listed := slices.Collect(maps.Keys(body))[0], slices.Collect(maps.Keys(actions))
	if err := checkNotForm(req, listed...); err != nil {
		return nil, err
	}
	if rules, isListed := actions[action]; isListed {
		return rules, nil
	}
	// A service that folds case would run a listed action under the rule for the others.
	if rules, open := actions[otherActions]; open && !slices.ContainsFunc(listed, func(name string) bool { return strings.EqualFold(name, action) }) {
		return rules, nil
	}
	return nil, reason.NoRoute.Deny("%s has no action %.80q%s", m.Route, action, suggest.Hint(action[:min(len(action), 80)], listed))
}

// Target returns what the request tells of its resource. A value is left out if
// a source of it is absent or empty. The identity is nil on a public route.
func (m *Match) Target(req *extauthz.Request, id *extauthz.Identity, dir *directory.Snapshot) (rego.Target, error) {
	if len(m.Route.target) == 0 {
		return nil, nil
	}
	target := make(rego.Target, 0, len(m.Route.target))
	for _, f := range m.Route.target {
		value, err := m.expand(f.value, facts{req, id, dir})
		if err != nil {
			return nil, err
		}
		if value != "" {
			target = append(target, rego.Field{Key: f.key, Value: value})
		}
	}
	return target, nil
}

// expand returns "" if any part is absent. It reads every part even so, since
// an ambiguous one must be refused whatever the others are.
func (m *Match) expand(t template, known facts) (string, error) {
	joined, complete := "", true
	for i := range t {
		value, err := m.read(&t[i], known)
		if err != nil {
			return "", err
		}
		joined, complete = joined+value, complete && value != ""
	}
	if !complete {
		return "", nil
	}
	return joined, nil
}

func (m *Match) read(s *source, known facts) (string, error) {
	switch s.from {
	case fromText:
		return s.text, nil
	case fromPath:
		if i := variableIndex(m.Route.segments, s.text); i >= 0 {
			return m.variable(i), nil
		}
	case fromQuery:
		return queryValue(m.query, s.text)
	case fromBody:
		body, err := m.parsedBody(known.request)
		if err == nil {
			err = checkNotForm(known.request, s.keys[0])
		}
		if err != nil {
			return "", err
		}
		return bodyValue(body, s.keys)
	case fromCaller:
		if known.identity != nil {
			return s.caller(known.identity), nil
		}
	case fromDirectory:
		id, err := m.read(s.id, known)
		if err != nil || known.directory == nil {
			return "", err
		}
		return s.lookup(known.directory, id), nil
	}
	return "", nil
}

func (m *Match) variable(index int) string {
	rest := m.path
	for range index {
		_, rest = nextSegment(rest)
	}
	if m.Route.segments[index].kind == wildcard {
		return unescape(strings.TrimPrefix(rest, "/"))
	}
	segment, _ := nextSegment(rest)
	return m.Route.segments[index].strip(unescape(segment))
}

func (m *Match) parsedBody(req *extauthz.Request) (object, error) {
	var err error
	if m.body == nil {
		m.body, err = m.Route.parseBody(req)
	}
	return m.body, err
}
