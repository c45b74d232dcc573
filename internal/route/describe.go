package route

import (
	"cmp"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/config"
)

// Pattern is a route read backwards: from values to the request that has them.
type Pattern struct {
	// Path is as it was written, and Methods is nil for any.
	Path    string
	Methods []string
	// Variables are the path's, in order. A wildcard without a name is "*".
	Variables []string
	Target    []TargetSource

	texts []string // around the variables
	scope []scopePattern
}

// TargetSource says where a key of the target comes from.
type TargetSource struct {
	Key, Template string
	// Variables are the places in Pattern.Variables of those that it reads.
	Variables []int
	// Plain is set if the value is one source as it stands, with nothing joined or looked up.
	Plain bool
	// These say what else it reads.
	Query, Body, Caller, Scope, Directory bool
}

// scopePattern finds the values of variables that make a template come to a text.
type scopePattern struct {
	text      func(*Scope) string
	matcher   *regexp.Regexp
	variables []int
}

var pathVariable = regexp.MustCompile(`\{[^{}]*\}|\*+`)

// Pattern describes the route.
func (r *Route) Pattern() *Pattern {
	_, path, _ := strings.Cut(r.name, " ")
	p := &Pattern{Path: path, Methods: r.methods, texts: pathVariable.Split(path, -1)}
	for _, written := range pathVariable.FindAllString(path, -1) {
		p.Variables = append(p.Variables, cmp.Or(strings.Trim(written, "{.}*"), "*"))
	}
	for _, f := range r.target {
		text := string(cmp.Or(r.Config.Target[f.key], config.Template("{"+f.key+"}")))
		source := TargetSource{
			Key: f.key, Template: text, Plain: len(f.value) == 1 && !f.value.reads(fromDirectory), Directory: f.value.reads(fromDirectory),
			Query: f.value.reads(fromQuery), Body: f.value.reads(fromBody),
			Caller: f.value.reads(fromCaller) && strings.Contains(text, "caller."), Scope: f.value.reads(fromCaller) && strings.Contains(text, "scope."),
		}
		for _, part := range templatePart.FindAllString(text, -1) {
			if at := p.variableIn(part); at >= 0 {
				source.Variables = append(source.Variables, at)
			}
		}
		p.Target = append(p.Target, source)
	}
	if scope := r.Config.Scope; scope != nil {
		p.addScope(scope.ProjectID, func(s *Scope) string { return s.ProjectID })
		p.addScope(scope.ProjectName, func(s *Scope) string { return s.ProjectName })
		p.addScope(scope.ProjectDomainID, func(s *Scope) string { return s.ProjectDomainID })
		p.addScope(scope.ProjectDomainName, func(s *Scope) string { return s.ProjectDomainName })
		p.addScope(scope.DomainID, func(s *Scope) string { return s.DomainID })
		p.addScope(scope.DomainName, func(s *Scope) string { return s.DomainName })
	}
	return p
}

// variableIn returns the place of the variable that one part of a template reads, or -1.
func (p *Pattern) variableIn(part string) int {
	if part[0] != '{' {
		return -1
	}
	name := strings.TrimSpace(strings.Trim(part, "{}"))
	for call := lookupCall.FindStringSubmatch(name); call != nil; call = lookupCall.FindStringSubmatch(name) {
		name = call[2]
	}
	return slices.Index(p.Variables, strings.TrimPrefix(name, "path."))
}

func (p *Pattern) addScope(template config.Template, text func(*Scope) string) {
	found, expression := scopePattern{text: text}, ""
	for _, part := range templatePart.FindAllString(string(template), -1) {
		switch at := p.variableIn(part); {
		case at >= 0:
			expression, found.variables = expression+"(.+)", append(found.variables, at)
		case part == "{{" || part == "}}":
			expression += regexp.QuoteMeta(part[:1])
		case part[0] == '{':
			expression += ".+"
		default:
			expression += regexp.QuoteMeta(part)
		}
	}
	if len(found.variables) == 0 {
		return
	}
	if expression != "(.+)" {
		found.matcher = regexp.MustCompile("^" + expression + "$")
	}
	p.scope = append(p.scope, found)
}

// Naming returns, by variable, the values with which the route names a scope. The others are "".
func (p *Pattern) Naming(scope Scope) []string {
	values := make([]string, len(p.Variables))
	for _, part := range p.scope {
		if part.matcher == nil {
			values[part.variables[0]] = part.text(&scope)
		} else if found := part.matcher.FindStringSubmatch(part.text(&scope)); found != nil {
			for i, at := range part.variables {
				values[at] = found[i+1]
			}
		}
	}
	return values
}

// NamesScope reports whether the route's scope reads a variable.
func (p *Pattern) NamesScope(variable int) bool {
	return slices.ContainsFunc(p.scope, func(part scopePattern) bool { return slices.Contains(part.variables, variable) })
}

// Fill returns the path with a value for each variable.
func (p *Pattern) Fill(values []string) string {
	var path strings.Builder
	for i, value := range values {
		path.WriteString(p.texts[i])
		path.WriteString(url.PathEscape(value))
	}
	path.WriteString(p.texts[len(values)])
	return path.String()
}
