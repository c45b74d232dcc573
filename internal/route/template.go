package route

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/directory"
)

// template is a value of a target, a scope or a header: its parts, joined.
type template []source

type origin uint8

const (
	fromText origin = iota
	fromPath
	fromQuery
	fromBody
	fromCaller
	fromDirectory
)

// source is one part of a template. Which fields are set depends on from.
type source struct {
	from   origin
	text   string   // the constant, the path variable's name or the query's key
	keys   []string // the way down the body
	caller func(*extauthz.Identity) string
	lookup func(dir *directory.Snapshot, id string) string
	id     *source // of the record to look up
}

var callerValues = map[string]func(*extauthz.Identity) string{
	"scope.project_id":        func(id *extauthz.Identity) string { return id.Project.ID },
	"scope.project_name":      func(id *extauthz.Identity) string { return id.Project.Name },
	"scope.project_domain_id": func(id *extauthz.Identity) string { return id.ProjectDomain.ID },
	"scope.domain_id":         func(id *extauthz.Identity) string { return id.Domain.ID },
	"scope.domain_name":       func(id *extauthz.Identity) string { return id.Domain.Name },
	"caller.user_id":          func(id *extauthz.Identity) string { return id.User.ID },
	"caller.user_name":        func(id *extauthz.Identity) string { return id.User.Name },
	"caller.user_domain_id":   func(id *extauthz.Identity) string { return id.UserDomain.ID },
	"caller.user_domain_name": func(id *extauthz.Identity) string { return id.UserDomain.Name },
	"caller.email":            func(id *extauthz.Identity) string { return id.Email },
	"caller.roles":            func(id *extauthz.Identity) string { return joinNames(id.Roles) },
	"caller.groups":           func(id *extauthz.Identity) string { return joinNames(id.Groups) },
}

// lookups give "" for a record that does not exist.
var lookups = map[string]func(*directory.Snapshot, string) string{
	"user(…).domain_id": func(dir *directory.Snapshot, id string) string {
		user, _ := dir.User(id)
		return user.DomainID
	},
	"group(…).domain_id": func(dir *directory.Snapshot, id string) string {
		group, _ := dir.Group(id)
		return group.DomainID
	},
	"project(…).domain_id": func(dir *directory.Snapshot, id string) string {
		project, _ := dir.Project(id)
		return project.DomainID
	},
}

var (
	templatePart = regexp.MustCompile(`\{\{|\}\}|\{[^{}]*\}|[^{}]+|.`)
	lookupCall   = regexp.MustCompile(`^(\w+)\((.+)\)(\.\w+)$`)
)

func parseTemplate(text string, segments []segment) (template, error) {
	if text == "" {
		return nil, errors.New("the value is empty; leave the key out")
	}
	var parts template
	for _, part := range templatePart.FindAllString(text, -1) {
		switch {
		case part == "{" || part == "}":
			return nil, fmt.Errorf("%q has a %s on its own; write %[2]s%[2]s for the character", text, part)
		case part == "{{" || part == "}}":
			parts = append(parts, source{text: part[:1]})
		case part[0] == '{':
			parsed, err := parseSource(strings.TrimSpace(part[1:len(part)-1]), segments)
			if err != nil {
				return nil, err
			}
			parts = append(parts, parsed)
		default:
			parts = append(parts, source{text: part})
		}
	}
	return parts, nil
}

func parseSource(name string, segments []segment) (source, error) {
	if variable := strings.TrimPrefix(name, "path."); variableIndex(segments, variable) >= 0 {
		return source{from: fromPath, text: variable}, nil
	}
	if read := callerValues[name]; read != nil {
		return source{from: fromCaller, caller: read}, nil
	}
	if key, ok := strings.CutPrefix(name, "query."); ok && key != "" {
		return source{from: fromQuery, text: key}, nil
	}
	if keys := strings.Split(name, "."); keys[0] == "body" && len(keys) > 1 && !slices.Contains(keys, "") {
		return source{from: fromBody, keys: keys[1:]}, nil
	}
	if call := lookupCall.FindStringSubmatch(name); call != nil {
		lookup := lookups[call[1]+"(…)"+call[3]]
		if lookup == nil {
			return source{}, fmt.Errorf("{%s} is not in the directory, which offers %s", name, strings.Join(slices.Sorted(maps.Keys(lookups)), ", "))
		}
		id, err := parseSource(call[2], segments)
		return source{from: fromDirectory, lookup: lookup, id: &id}, err
	}
	known := slices.Collect(maps.Keys(callerValues))
	for _, s := range segments {
		if s.isNamed() {
			known = append(known, s.text)
		}
	}
	return source{}, fmt.Errorf("{%s} is not a variable of the path, query.KEY, body.KEY, scope.…, caller.… or a directory look-up%s", name, suggest.Hint(name, known))
}

func (t template) reads(from origin) bool {
	return slices.ContainsFunc(t, func(s source) bool { return s.from == from || s.id != nil && template{*s.id}.reads(from) })
}
