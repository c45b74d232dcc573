// Package route finds the route that a request falls under, and reads from the
// request what that route asks for: its scope, its rules and their target.
//
// Whatever a proxy and the service behind it could read differently is refused.
package route

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/grpcbody"
)

// otherActions is the key of Config.Actions that stands for every key not listed.
const otherActions = "*"

// Route is one compiled entry of a [Table].
type Route struct {
	// Index is the route's place in the list that the table was made from.
	Index  int
	Config config.Route

	name     string
	methods  []string // nil for any
	segments []segment
	target   []field
	scope    []scopeField
	actions  map[string][]string // each with Config.Rule in front

	descriptors *grpcbody.Descriptors
}

type segmentKind uint8

const (
	literal segmentKind = iota
	variable
	wildcard
)

// segment is one step of a path template. Its text is a decoded literal or a
// variable's name, which a wildcard may lack.
type segment struct {
	kind segmentKind
	text string
	// affixes are empty but for a variable with a literal beside it.
	affixes
}

type field struct {
	key   string
	value template
}

type scopeField struct {
	set   func(*Scope, string)
	value template
}

// String returns the methods and the path, such as "GET /v1/orders/{id}".
func (r *Route) String() string { return r.name }

// AllRules lists every oslo rule that the route can ask for, each once.
func (r *Route) AllRules() []string {
	rules := slices.Clone(r.Config.Rule)
	for _, more := range r.Config.Actions {
		rules = append(rules, more...)
	}
	slices.Sort(rules)
	return slices.Compact(rules)
}

// TargetKeys lists the keys that the route's target can have.
func (r *Route) TargetKeys() []string {
	keys := make([]string, len(r.target))
	for i, f := range r.target {
		keys[i] = f.key
	}
	return keys
}

// ReadsBody reports whether the route needs Envoy to send the request's body.
func (r *Route) ReadsBody() bool {
	return len(r.actions) > 0 || slices.ContainsFunc(r.target, func(f field) bool { return f.value.reads(fromBody) })
}

var grpcMethod = regexp.MustCompile(`^/?[A-Za-z_][\w.]*/(\*|[A-Za-z_]\w*)$`)

func compile(index int, settings config.Route) (*Route, error) {
	r := &Route{Index: index, Config: settings, methods: settings.Method}
	path := settings.Path
	if settings.GRPC != "" {
		if !grpcMethod.MatchString(settings.GRPC) {
			return nil, fmt.Errorf("grpc is %q; write package.Service/Method or package.Service/*", settings.GRPC)
		}
		r.methods, path = []string{"POST"}, "/"+strings.TrimPrefix(settings.GRPC, "/")
	}
	if slices.Contains(r.methods, "*") {
		r.methods = nil
	}
	for _, method := range r.methods {
		if !isMethod(method) || method == "ANY" || method == "ALL" {
			return nil, fmt.Errorf("%q is not an HTTP method; write several as a list, [GET, POST], or leave method out to match any", method)
		}
	}
	r.name = cmp.Or(strings.Join(r.methods, ","), "*") + " " + path

	var err error
	if r.segments, err = parsePath(path); err != nil {
		return nil, fmt.Errorf("the path %q %w", path, err)
	}
	if len(settings.Actions) > 0 {
		r.actions = map[string][]string{}
	}
	for action, rules := range settings.Actions {
		r.actions[action] = slices.Concat(settings.Rule, rules)
	}
	if err := cmp.Or(r.compileTarget(), r.compileScope()); err != nil {
		return nil, err
	}
	if settings.GRPC != "" && len(r.actions) > 0 {
		return nil, errors.New("a gRPC body is not JSON, so the route cannot have actions")
	}
	return r, nil
}

var variableSegment = regexp.MustCompile(`^([^{}*]*)\{([A-Za-z_][\w-]*)(\.\.\.)?\}([^{}*]*)$`)

func parsePath(path string) ([]segment, error) {
	if strings.Contains(path, "?") {
		return nil, errors.New(`has a query, which plays no part in matching; read it in target, as "{query.name}"`)
	}
	if problem := pathProblem(path, true); problem != "" {
		return nil, errors.New(problem)
	}
	var segments []segment
	for path != "" {
		var text string
		text, path = nextSegment(path)
		next, err := parseSegment(text)
		switch {
		case err != nil:
			return nil, err
		case next.kind == wildcard && path != "":
			return nil, fmt.Errorf("has %s before its end; write {name} for one segment", text)
		case next.kind != literal && variableIndex(segments, next.text) >= 0:
			return nil, fmt.Errorf("has two variables named %q; rename one", next.text)
		}
		segments = append(segments, next)
	}
	return segments, nil
}

func parseSegment(text string) (segment, error) {
	switch parts := variableSegment.FindStringSubmatch(text); {
	case text == "*" || text == "**":
		return segment{kind: wildcard}, nil
	case parts != nil && parts[3] == "":
		return segment{variable, parts[2], affixes{unescape(parts[1]), unescape(parts[4])}}, nil
	case parts != nil && parts[1]+parts[4] == "":
		return segment{kind: wildcard, text: parts[2]}, nil
	case strings.ContainsAny(text, "{}*"):
		return segment{}, fmt.Errorf("has the segment %q; it may hold one {name}, of letters, digits, _ and -, while {name...} and * must each be a whole segment", text)
	case strings.HasPrefix(text, ":"):
		return segment{}, fmt.Errorf("has the segment %q; write {%s} for a variable, or %%3A for a leading colon", text, text[1:])
	}
	return segment{kind: literal, text: unescape(text)}, nil
}

func (s segment) isNamed() bool { return s.kind != literal && s.text != "" }

func variableIndex(segments []segment, name string) int {
	return slices.IndexFunc(segments, func(s segment) bool { return s.isNamed() && s.text == name })
}

func (r *Route) compileTarget() error {
	for _, s := range r.segments {
		if _, replaced := r.Config.Target[s.text]; s.isNamed() && !replaced {
			r.target = append(r.target, field{s.text, template{{from: fromPath, text: s.text}}})
		}
	}
	for _, key := range slices.Sorted(maps.Keys(r.Config.Target)) {
		value, err := parseTemplate(string(r.Config.Target[key]), r.segments)
		if err != nil {
			return fmt.Errorf("target %s: %w", key, err)
		}
		if value.reads(fromBody) && variableIndex(r.segments, key) >= 0 {
			return fmt.Errorf("target %s: the body may not replace the path variable of that name; rename one", key)
		}
		r.target = append(r.target, field{key, value})
	}
	return nil
}

func (r *Route) compileScope() error {
	scope := r.Config.Scope
	if scope == nil {
		return nil
	}
	for _, part := range []struct {
		text config.Template
		set  func(*Scope, string)
	}{
		{scope.ProjectID, func(s *Scope, value string) { s.ProjectID = value }},
		{scope.ProjectName, func(s *Scope, value string) { s.ProjectName = value }},
		{scope.ProjectDomainID, func(s *Scope, value string) { s.ProjectDomainID = value }},
		{scope.ProjectDomainName, func(s *Scope, value string) { s.ProjectDomainName = value }},
		{scope.DomainID, func(s *Scope, value string) { s.DomainID = value }},
		{scope.DomainName, func(s *Scope, value string) { s.DomainName = value }},
	} {
		if part.text == "" {
			continue
		}
		value, err := parseTemplate(string(part.text), r.segments)
		if err != nil {
			return fmt.Errorf("scope: %w", err)
		}
		if value.reads(fromBody) || value.reads(fromCaller) || value.reads(fromDirectory) {
			return fmt.Errorf("scope: %q may use only path variables and the query, since the scope is chosen before the caller is known", part.text)
		}
		r.scope = append(r.scope, scopeField{part.set, value})
	}
	return nil
}
