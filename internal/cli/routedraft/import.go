package routedraft

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/route"
)

// Options are the flags of `keyway routes import`.
type Options struct {
	// Tenant names the path variable that holds a project's id, or is "".
	Tenant string
	// Prefix, unless nil, replaces the description's own base path.
	Prefix *string
}

// API is the routes and first policy of a described API.
type API struct {
	Routes []*APIRoute `json:"routes"`
	// Policy holds the text of each rule.
	Policy map[string]string `json:"policy"`
	// Skipped tells of operations that could not be made into routes.
	Skipped []string `json:"skipped,omitempty"`

	// Tenant is the variable that routes take their scope from, or "".
	Tenant string `json:"-"`
}

// APIRoute is one route, with the keys of the configuration file.
type APIRoute struct {
	Method string            `json:"method,omitempty"`
	Path   string            `json:"path,omitempty"`
	GRPC   string            `json:"grpc,omitempty"`
	Public bool              `json:"public,omitempty"`
	Rule   []string          `json:"rule,omitempty"`
	Scope  map[string]string `json:"scope,omitempty"`
	// Decide holds the questions about this route.
	Decide []string `json:"decide,omitempty"`
}

// String names the route as the configuration's own are named.
func (r *APIRoute) String() string { return r.method() + " " + r.path() }

func (r *APIRoute) method() string { return cmp.Or(r.Method, "POST") }
func (r *APIRoute) path() string   { return cmp.Or(r.Path, "/"+r.GRPC) }

// sample is a path that the route takes. No literal of a route has the character that fills its variables.
func (r *APIRoute) sample() string { return variable.ReplaceAllString(r.path(), "%EF%BF%BF") }

func (r *APIRoute) settings() config.Route {
	if r.GRPC != "" {
		return config.Route{GRPC: r.GRPC}
	}
	return config.Route{Method: []string{r.Method}, Path: r.Path}
}

// The rules that the others share.
const inTenant, acrossTenants = "in_tenant", "across_tenants"

// Import reads an OpenAPI document or a protobuf descriptor set.
func Import(file string, options Options) (*API, error) {
	operations, err := readOperations(file, options.Tenant)
	if err != nil {
		return nil, err
	}
	if len(operations) == 0 {
		return nil, fmt.Errorf("%s describes no operation: it has no paths, or no service", file)
	}
	if prefix := options.Prefix; prefix != nil && !isRoute("GET", strings.TrimSuffix(*prefix, "/")+"/below") {
		return nil, fmt.Errorf("the prefix %q is not the start of a path, such as /api/v2", *prefix)
	}
	d := drafter{API: &API{Policy: map[string]string{}}, byShape: map[string]*APIRoute{}, variables: map[string]bool{}}
	if options.Tenant != "" {
		path, _ := routePath("{" + strings.Trim(options.Tenant, "{}") + "}")
		d.Tenant = strings.Trim(path, "{}")
	}
	for _, o := range operations {
		if options.Prefix != nil && o.grpc == "" {
			o.base = strings.TrimSuffix(*options.Prefix, "/")
		}
		d.add(o)
	}
	if err := d.closeOverUnrouted(); err != nil {
		return nil, err
	}
	if names := slices.Sorted(maps.Keys(d.variables)); d.Tenant != "" && !d.variables[d.Tenant] {
		return nil, fmt.Errorf("no path of %s has the variable {%s}%s", file, d.Tenant, cmp.Or(suggest.Hint(d.Tenant, names), fmt.Sprintf("; they have %.40q", names)))
	}
	if len(d.Routes) == 0 {
		return nil, fmt.Errorf("no operation of %s can be a route:\n%s", file, strings.Join(d.Skipped, "\n"))
	}
	return d.API, nil
}

// WithoutScopes returns the API for a service that sets the scope of all its routes.
func (a *API) WithoutScopes() *API {
	plain := *a
	plain.Routes = nil
	for _, r := range a.Routes {
		unscoped := *r
		unscoped.Scope, plain.Routes = nil, append(plain.Routes, &unscoped)
	}
	return &plain
}

// Example returns a request that a member of the project may make: one that only reads, if there is one.
func (a *API) Example(projectID string) (method, path string) {
	drawbacks := func(r *APIRoute) (n int) {
		for _, has := range []bool{r.Method != "GET", r.Public, a.Tenant != "" && r.Scope == nil} {
			if has {
				n += 100
			}
		}
		return n + strings.Count(r.Path, "{")
	}
	r := slices.MinFunc(a.Routes, func(a, b *APIRoute) int { return cmp.Compare(drawbacks(a), drawbacks(b)) })
	return r.method(), variable.ReplaceAllString(strings.ReplaceAll(r.path(), "{"+a.Tenant+"}", projectID), "1")
}

type drafter struct {
	*API
	byShape   map[string]*APIRoute
	variables map[string]bool
	// partial are the routes with text beside a variable. Only they can tie without sharing a shape.
	partial []config.Route
	// unrouted are the operations that are not public, and have no route.
	unrouted []operation
}

// shape is the same for two routes that differ only in the names of their variables.
func shape(method, path string) string {
	return method + " " + variable.ReplaceAllStringFunc(path, func(name string) string {
		if strings.HasSuffix(name, "...}") {
			return "*"
		}
		return "{}"
	})
}

func (d *drafter) add(o operation) {
	r, note := &APIRoute{Method: o.method, GRPC: o.grpc, Public: o.public}, ""
	if o.grpc == "" {
		r.Path, note = routePath(o.base + o.path)
	}
	key := shape(r.method(), r.path())
	if known := d.byShape[key]; known != nil {
		d.share(known, o, r)
		return
	}
	table := []config.Route{r.settings()}
	isPartial := strings.Count(key+"/", "/{}/") != strings.Count(key, "{}")
	if isPartial {
		table = append(table, d.partial...)
	}
	if _, err := route.NewTable(table); err != nil {
		d.Skipped = append(d.Skipped, fmt.Sprintf("%q has no route: %s", o, strings.TrimLeft(withoutPlaces.Replace(err.Error()), ": ")))
		if !o.public {
			d.unrouted = append(d.unrouted, o)
		}
		return
	}
	if isPartial {
		d.partial = table
	}
	for _, found := range variable.FindAllStringSubmatch(r.Path, -1) {
		d.variables[found[1]] = true
	}
	if !r.Public {
		d.protect(r, d.addRule(o, r))
	}
	r.Decide = slices.DeleteFunc([]string{note, o.note}, func(text string) bool { return text == "" })
	d.byShape[key], d.Routes = r, append(d.Routes, r)
}

// withoutPlaces puts a table's errors on one line. A drafted route is in no file.
var withoutPlaces = strings.NewReplacer("\n", "; ", " ()", "")

func (d *drafter) protect(r *APIRoute, rule string) {
	r.Public, r.Rule = false, appendOnce(r.Rule, rule)
	if d.namesTenant(r) {
		r.Scope = map[string]string{"project_id": "{" + d.Tenant + "}"}
	}
}

// share has a route stand for another operation too, whose own route would be r.
func (d *drafter) share(known *APIRoute, o operation, r *APIRoute) {
	known.Decide = appendOnce(known.Decide, fmt.Sprintf("%q takes the same requests, so its rule must allow too", o))
	if !o.public {
		d.protect(known, d.addRule(o, r))
	}
}

// closeOverUnrouted keeps a public route from taking the requests of a protected operation that has none.
func (d *drafter) closeOverUnrouted() error {
	if len(d.unrouted) == 0 {
		return nil
	}
	settings := make([]config.Route, len(d.Routes))
	for i, r := range d.Routes {
		settings[i] = r.settings()
	}
	table, err := route.NewTable(settings)
	if err != nil {
		return err
	}
	loads := func(routes ...config.Route) bool {
		_, err := route.NewTable(routes)
		return err == nil
	}
	for _, o := range d.unrouted {
		path, _, _ := strings.Cut(strings.ReplaceAll(o.base+o.path, "#", "?"), "?")
		r := &APIRoute{Method: o.method}
		r.Path, _ = routePath(path)
		match, err := table.Match(r.method(), r.sample(), true)
		for i, known := range d.Routes {
			if known.Public && (err == nil && match.Route.Index == i || loads(r.settings()) && !loads(r.settings(), settings[i])) {
				d.share(known, o, r)
			}
		}
	}
	return nil
}

func (d *drafter) namesTenant(r *APIRoute) bool {
	return d.Tenant != "" && strings.Contains(r.Path, "{"+d.Tenant+"}")
}

// addRule returns the name of an operation's rule.
func (d *drafter) addRule(o operation, r *APIRoute) string {
	text := "role:member"
	if o.safe {
		text = "role:reader"
	}
	if d.namesTenant(r) {
		text, d.Policy[inTenant] = text+" and rule:"+inTenant, "project_id:%("+d.Tenant+")s"
	} else if d.Tenant != "" {
		text, d.Policy[acrossTenants] = text+" and rule:"+acrossTenants, "system_scope:all"
	}
	// The prefix keeps an operation from naming a rule that means more, such as "default".
	base := "api:" + strings.Trim(notInName.ReplaceAllString(cmp.Or(o.id, strings.ToLower(o.method)+"/"+o.path), "_"), "_")
	name := base
	for n := 2; d.Policy[name] != "" && (d.Policy[name] != text || !strings.Contains(o.id, "/")); n++ {
		name = base + "_" + strconv.Itoa(n)
	}
	d.Policy[name] = text
	return name
}
