package config

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Route is one kind of request, and what it needs.
type Route struct {
	Position textfile.Position `json:"-"`
	// The HTTP method, or a list of them. `GET` covers `HEAD` unless that has a route of its own. Default: any.
	Method []string `json:"method"`
	// The path. `{name}` stands for one segment, or part of one as in `{id}:cancel`; a last segment of `*` or `{name...}` for all the rest.
	Path string `json:"path"`
	// A gRPC method, `package.Service/Method` or `package.Service/*`, in place of `method` and `path`.
	GRPC string `json:"grpc"`
	// Let anyone through, with no identity.
	Public bool `json:"public"`
	// Let any authenticated caller through.
	AuthenticateOnly bool `json:"authenticate_only"`
	// The oslo rule to check, or a list of rules that must all allow.
	Rule []string `json:"rule"`
	// Further rules, chosen by the one top-level key of the JSON body. The key `"*"` stands for every other; without it, those get 403.
	Actions map[string][]string `json:"actions" bind:"filled"`
	// A Rego decision that must allow, such as `data.orders.allow`.
	Decision string `json:"decision" bind:"filled"`
	// What the rules see of the resource, besides the path's variables. Each value is a template, such as `"{query.project_id}"`.
	Target map[string]Template `json:"target"`
	// The scope of a certificate caller. Default: the service's, else the one that the request's headers ask for.
	Scope *RouteScope `json:"scope"`
	// The ways to authenticate that this route accepts. Default: the service's.
	Authentication []Way `json:"authentication"`
	// Refuse tokens that are not bound to a certificate.
	RequireBoundTokens bool `json:"require_bound_tokens"`
	// Log and count each verdict, but let the request through.
	Shadow bool `json:"shadow"`
}

// RouteScope names one project, one domain or the system. Values are templates over the path and the query.
type RouteScope struct {
	// The project's id.
	ProjectID Template `json:"project_id"`
	// The project's name; it needs `project_domain_id` or `project_domain_name`.
	ProjectName Template `json:"project_name"`
	// The id of the domain that holds `project_name`.
	ProjectDomainID Template `json:"project_domain_id"`
	// The name of the domain that holds `project_name`.
	ProjectDomainName Template `json:"project_domain_name"`
	// The domain's id.
	DomainID Template `json:"domain_id"`
	// The domain's name.
	DomainName Template `json:"domain_name"`
	// `all`, for the system scope.
	System string `json:"system"`
}

// Template is text in which each {source} is replaced by a value from the request.
type Template string

// BindNode implements textfile.NodeBinder. A boolean is spelt as oslo.policy prints it.
func (t *Template) BindNode(name string, node *yaml.Node) error {
	switch {
	case node.Kind != yaml.ScalarNode:
		return textfile.Position{File: name, Line: node.Line}.Errorf(`a template is text; put it in quotes, as in "{project_id}"`)
	case node.ShortTag() != "!!bool":
		*t = Template(node.Value)
	case strings.EqualFold(node.Value, "true"):
		*t = "True"
	default:
		*t = "False"
	}
	return nil
}

// ReadRoutes reads a service's routes_file.
func ReadRoutes(path Path) ([]Route, error) {
	document, err := textfile.Single(string(path))
	if err != nil {
		return nil, err
	}
	var file struct {
		Routes []Route `json:"routes"`
	}
	if err := textfile.Bind(string(path), document, &file); err != nil {
		return nil, err
	}
	var errs []error
	for i := range file.Routes {
		errs = append(errs, file.Routes[i].complete())
	}
	return file.Routes, errors.Join(errs...)
}

func (r *Route) complete() error {
	var errs []error
	refuse := func(wrong bool, message string) {
		if wrong {
			errs = append(errs, r.Position.Errorf("%s", message))
		}
	}
	for i, method := range r.Method {
		r.Method[i] = strings.ToUpper(strings.TrimSpace(method))
	}
	hasRules := len(r.Rule) > 0 || len(r.Actions) > 0
	refuse(r.Path == "" && r.GRPC == "", "a route needs a path, or a grpc method")
	refuse(r.GRPC != "" && (r.Path != "" || r.Method != nil), "grpc stands in place of method and path; remove those")
	refuse(r.Method != nil && len(r.Method) == 0, "method is an empty list; name one, or leave the key out to match any")
	refuse(r.Authentication != nil && len(r.Authentication) == 0, "authentication is an empty list; name a way, or leave the key out")
	refuse(!hasRules && r.Decision == "" && !r.Public && !r.AuthenticateOnly,
		"the route does not say who may use it; give it rule, actions or decision, or set public or authenticate_only")
	refuse(r.Public && (hasRules || r.AuthenticateOnly || r.Scope != nil || r.Authentication != nil || r.RequireBoundTokens),
		"a public route has no caller, so rule, actions, scope, authenticate_only, authentication and require_bound_tokens would not apply; remove them, or public")
	refuse(r.AuthenticateOnly && (hasRules || r.Decision != ""), "authenticate_only checks no policy; remove it, or the route's rule, actions and decision")
	refuse(slices.Contains(r.Rule, ""), "rule has an empty name")
	for _, action := range slices.Sorted(maps.Keys(r.Actions)) {
		rules := r.Actions[action]
		refuse(len(rules) == 0 || slices.Contains(rules, ""), "the action "+action+" needs the name of a rule")
	}
	if r.Scope != nil {
		refuse(!r.Scope.isOne(), oneScope)
	}
	return errors.Join(errs...)
}

const oneScope = "scope takes exactly one of: project_id; project_name with project_domain_id or project_domain_name; domain_id; domain_name; system: all"

func (s *RouteScope) isOne() bool {
	count := func(values ...Template) int {
		return len(slices.DeleteFunc(values, func(value Template) bool { return value == "" }))
	}
	return count(s.ProjectID, s.ProjectName, s.DomainID, s.DomainName, Template(s.System)) == 1 &&
		count(s.ProjectDomainID, s.ProjectDomainName) == count(s.ProjectName) &&
		(s.System == "" || s.System == "all")
}
