package routedraft

import (
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/route"
)

// Difference is how a route table and a description of its API disagree.
type Difference struct {
	// WithoutRoute are the operations that have no route of their own, each as it would be drafted.
	WithoutRoute []*APIRoute `json:"operations_without_route"`
	// WithoutOperation are the routes, or methods of a route, that the description lacks.
	WithoutOperation []string `json:"routes_without_operation"`
}

// Compare holds routes against the API. A wildcard stands for the operations
// below it, but a variable not for one with a literal there, whose rule may differ.
func (a *API) Compare(routes []config.Route) (Difference, error) {
	table, err := route.NewTable(routes)
	if err != nil {
		return Difference{}, err
	}
	d := Difference{WithoutRoute: []*APIRoute{}, WithoutOperation: []string{}}
	used := map[*route.Route][]string{}
	for _, drafted := range a.Routes {
		match, err := table.Match(drafted.method(), drafted.sample(), true)
		if err == nil && covers(match.Route, drafted) {
			used[match.Route] = append(used[match.Route], drafted.method())
		} else {
			d.WithoutRoute = append(d.WithoutRoute, drafted)
		}
	}
	for _, r := range table.Routes() {
		methods, path, _ := strings.Cut(r.String(), " ")
		for method := range strings.SplitSeq(methods, ",") {
			if !slices.Contains(used[r], method) && (method != "*" || used[r] == nil) {
				d.WithoutOperation = append(d.WithoutOperation, method+" "+path)
			}
		}
	}
	return d, nil
}

func covers(r *route.Route, drafted *APIRoute) bool {
	_, path, _ := strings.Cut(r.String(), " ")
	have := shape("", path)
	return have == shape("", drafted.path()) || strings.HasSuffix(have, "*")
}
