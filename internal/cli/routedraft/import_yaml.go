package routedraft

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// The files that an import writes.
const (
	RoutesFile = "routes.yaml"
	PolicyFile = "policy.yaml"
)

// RoutesYAML returns the text of a service's routes_file.
func (a *API) RoutesYAML() string {
	var text strings.Builder
	text.WriteString("# A route for each operation. Any other request is refused.\n")
	writeQuestions(&text, "", a.Skipped)
	text.WriteString("routes:\n")
	for _, r := range a.Routes {
		writeQuestions(&text, "  ", r.Decide)
		fmt.Fprintf(&text, "  - %s\n", r.YAML())
	}
	return text.String()
}

// YAML returns the route on one line.
func (r *APIRoute) YAML() string {
	method := r.Method
	if !isSafe(method) && !slices.Contains([]string{"POST", "PUT", "PATCH", "DELETE"}, method) {
		method = strconv.Quote(method) // YAML has its own meaning for such as * and NULL.
	}
	text := fmt.Sprintf("{method: %s, path: %q", method, r.Path)
	if r.GRPC != "" {
		text = fmt.Sprintf("{grpc: %q", r.GRPC)
	}
	if r.Public {
		return text + ", public: true}"
	}
	if text += ", rule: " + oneOrList(r.Rule); r.Scope != nil {
		text += fmt.Sprintf(", scope: {project_id: %q}", r.Scope["project_id"])
	}
	return text + "}"
}

// PolicyYAML returns the text of a service's policy.file.
func (a *API) PolicyYAML() string {
	var text strings.Builder
	text.WriteString("# A rule for each operation: reader to look, member to change. Tighten those that need more.\n")
	if a.Tenant == "" {
		text.WriteString("# A role in any project counts. Give the service a scope, and if it takes tokens add `and project_id:ID`.\n")
	}
	if rule := a.Policy[inTenant]; rule != "" {
		fmt.Fprintf(&text, "%q: %q\n", inTenant, rule)
	}
	if rule := a.Policy[acrossTenants]; rule != "" {
		fmt.Fprintf(&text, "# DECIDE: a path without {%s} may reach every tenant's data, so it needs a role on the system.\n%q: %q\n", a.Tenant, acrossTenants, rule)
	}
	for _, name := range slices.Sorted(maps.Keys(a.Policy)) {
		if name != inTenant && name != acrossTenants {
			fmt.Fprintf(&text, "%q: %q\n", name, a.Policy[name])
		}
	}
	return text.String()
}
