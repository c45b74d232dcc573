// Package routedraft drafts a route table from the operations that a service's
// policy defaults document.
//
// Operations are prose, so a draft is a start. Where they leave a choice, it
// takes the stricter one and asks a question.
package routedraft

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/internal/route"
)

// Draft is a route table, and what a person must decide about it.
type Draft struct {
	Routes []*Route `json:"routes"`
	// Decide tells of operations that could not be made into routes.
	Decide []string `json:"decide,omitempty"`
}

// Route is one drafted route, with the keys of the configuration file.
type Route struct {
	Method  string              `json:"method"`
	Path    string              `json:"path"`
	Rule    []string            `json:"rule,omitempty"`
	Actions map[string][]string `json:"actions,omitempty"`
	Target  map[string]string   `json:"target,omitempty"`
	// Decide holds the questions about this route.
	Decide []string `json:"decide,omitempty"`

	rules []*oslo.Rule
}

var (
	// operationPath is a path, a query and an action in brackets, as in "/servers/{id}/action (pause)".
	operationPath = regexp.MustCompile(`^\s*([^\s?(]+)(?:\?(\S*))?\s*(?:\(\s*([^()\s]+)\s*\))?\s*$`)
	variable      = regexp.MustCompile(`\{([^{}]*)\}`)
)

// New drafts the routes of a policy, each path under prefix.
func New(policy *oslo.Policy, prefix string) (*Draft, error) {
	if prefix = strings.TrimSuffix(prefix, "/"); prefix != "" && !isRoute("GET", prefix+"/below") {
		return nil, fmt.Errorf("the prefix %q is not the start of a path, such as /v2.1 or /v3/{project_id}", prefix)
	}
	draft, byShape := &Draft{}, map[string]*Route{}
	for _, rule := range policy.Rules() {
		for _, operation := range rule.Operations {
			for _, method := range operation.Methods {
				draft.add(byShape, rule, strings.ToUpper(strings.TrimSpace(method)), prefix, operation.Path)
			}
		}
	}
	if len(byShape) == 0 && len(draft.Decide) == 0 {
		return nil, errors.New("no rule lists its operations; give the service's defaults with --defaults, from oslopolicy-sample-generator or Horizon")
	}
	draft.Routes = slices.SortedFunc(maps.Values(byShape), func(a, b *Route) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Method, b.Method))
	})
	for _, r := range draft.Routes {
		r.askAboutRules()
		r.fillTarget(policy)
	}
	return draft, nil
}

func isRoute(method, path string) bool {
	_, err := route.NewTable([]config.Route{{Method: []string{method}, Path: path}})
	return err == nil && !strings.Contains(method+path, "*")
}

func (d *Draft) add(byShape map[string]*Route, rule *oslo.Rule, method, prefix, written string) {
	var path, query, action string
	if parts := operationPath.FindStringSubmatch(written); parts != nil {
		path, query, action = prefix+"/"+strings.Trim(parts[1], "/"), parts[2], parts[3]
	}
	if path != "/" {
		path = strings.TrimSuffix(path, "/")
	}
	if !isRoute(method, path) {
		d.Decide = append(d.Decide, fmt.Sprintf("%q guards %q, which is no method and path; write its route yourself", rule.Name, method+" "+written))
		return
	}
	shape := method + " " + variable.ReplaceAllString(path, "{}")
	r := byShape[shape]
	if r == nil {
		r = &Route{Method: method, Path: path, Actions: map[string][]string{}, Target: map[string]string{}}
		byShape[shape] = r
	}
	r.rules = append(r.rules, rule)
	if action == "" {
		r.Rule = appendOnce(r.Rule, rule.Name)
	} else {
		r.Actions[action] = appendOnce(r.Actions[action], rule.Name)
	}
	if query != "" {
		r.ask("the service checks %q only with the query %q, but the route always does", rule.Name, query)
	}
}

func appendOnce(list []string, item string) []string {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

func (r *Route) ask(format string, args ...any) {
	r.Decide = appendOnce(r.Decide, fmt.Sprintf(format, args...))
}

func (r *Route) askAboutRules() {
	const advice = "and all must allow here; remove those that the service checks only for some requests or fields"
	if len(r.Rule) > 1 || len(r.Rule) > 0 && len(r.Actions) > 0 {
		r.ask("several rules name this operation, %s", advice)
	}
	for _, action := range slices.Sorted(maps.Keys(r.Actions)) {
		if len(r.Actions[action]) > 1 {
			r.ask("several rules name the action %s, %s", action, advice)
		}
	}
}

// derived are the keys of Keystone's targets that follow from a path variable, whoever calls.
var derived = map[string]struct{ variable, template string }{
	"target.user.id":           {"user_id", "{user_id}"},
	"target.user.domain_id":    {"user_id", "{user(user_id).domain_id}"},
	"target.group.id":          {"group_id", "{group_id}"},
	"target.group.domain_id":   {"group_id", "{group(group_id).domain_id}"},
	"target.project.id":        {"project_id", "{project_id}"},
	"target.project.domain_id": {"project_id", "{project(project_id).domain_id}"},
	"target.domain.id":         {"domain_id", "{domain_id}"},
}

// fillTarget supplies what the path itself says, and asks about the rest. It
// never fills a key from the caller's scope: that would make every resource the caller's own.
func (r *Route) fillTarget(policy *oslo.Policy) {
	var keys, variables, missing []string
	for _, check := range policy.Checks(r.rules...) {
		keys = append(keys, check.TargetKeys()...)
	}
	slices.Sort(keys)
	keys = slices.Compact(keys)
	for _, found := range variable.FindAllStringSubmatch(r.Path, -1) {
		variables = append(variables, found[1])
	}
	// The caller writes the project into such a path, and it need not be the resource's.
	if i := slices.Index(variables, "project_id"); i >= 0 && i < len(variables)-1 && slices.Contains(keys, "project_id") {
		r.Path, variables[i] = strings.Replace(r.Path, "{project_id}", "{url_project_id}", 1), "url_project_id"
		r.ask("rename {url_project_id} to {project_id} only if the service refuses a {%s} of another project", variables[len(variables)-1])
	}
	for _, key := range keys {
		if source := derived[key]; slices.Contains(variables, source.variable) {
			r.Target[key] = source.template
		} else if !slices.Contains(variables, key) {
			missing = append(missing, key)
		}
	}
	if len(missing) > 0 {
		r.ask("the rules read %s of the resource; supply what the request itself tells in target, or set on_unknown: defer", strings.Join(missing, ", "))
	}
}
