package console

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/directory"
)

// scopeChoice is a scope as a visitor names it.
type scopeChoice struct{ kind, name string }

// chosenScope is the one of the query, or else the first project, or else the system.
func (v *visit) chosenScope() (chosen scopeChoice, scope directory.Scope, err error) {
	chosen = scopeChoice{cmp.Or(v.query.Get("scope"), "project"), v.query.Get("name")}
	switch {
	case chosen.kind == "system":
	case chosen.kind == "project" && chosen.name != "":
		scope.ProjectID, err = v.resolve(directory.Project{}, chosen.name)
		return chosen, scope, err
	case chosen.kind == "domain" && chosen.name != "":
		scope.DomainID, err = v.resolve(directory.Domain{}, chosen.name)
		return chosen, scope, err
	case chosen.kind == "project":
		for project := range v.dir.Projects() {
			if project.Enabled {
				return scopeChoice{"project", project.ID}, directory.Scope{ProjectID: project.ID}, nil
			}
		}
	case chosen.kind == "domain":
		for domain := range v.dir.Domains() {
			return scopeChoice{"domain", domain.ID}, directory.Scope{DomainID: domain.ID}, nil
		}
	default:
		return chosen, scope, fmt.Errorf("the scope is %q; choose project, domain or system", chosen.kind)
	}
	return scopeChoice{kind: "system"}, directory.Scope{System: true}, nil
}

func (v *visit) serviceNames() (names []string) {
	for _, service := range v.Engine.Services() {
		names = append(names, service.Name)
	}
	return names
}

func (v *visit) access() page {
	p := page{section: accessSection, title: "Access", lead: "What each role allows by itself. Open a cell that allows, or a route, to see who can call it and how."}
	services := v.serviceNames()
	if len(services) == 0 {
		p.body = empty(noServices)
		return p
	}
	service := cmp.Or(v.query.Get("service"), services[0])
	chosen, scope, err := v.chosenScope()
	form := card("", h.Form(h.Class("row"), h.Action("access"),
		field("Service", choice("service", service, services...), ""), field("Scope", choice("scope", chosen.kind, "project", "domain", "system"), ""),
		field("Name or id of the project or domain", input("name", chosen.name, h.List("projects")), ""), submit("Show"),
		suggestions("projects", v.dir.Projects(), func(p directory.Project) string { return p.Name }),
	))
	var matrix *access.Matrix
	if err == nil {
		matrix, err = v.survey().Matrix(v.ctx, service, scope)
	}
	if err != nil {
		p.status, p.body = http.StatusBadRequest, g.Group{form, problem(err)}
		return p
	}
	p.body = g.Group{form, card("", h.H2(text(service+" on "), v.place(scope, false)), v.matrix(matrix, chosen)), notices(matrix.Notes)}
	return p
}

func (v *visit) matrix(matrix *access.Matrix, chosen scopeChoice) g.Node {
	if len(matrix.Rows) == 0 {
		return empty("This service has no routes. Add some under its `routes` in the configuration.")
	}
	const anonymous = "No credentials"
	shown, links := paged(v, "page", slices.Values(matrix.Rows))
	row := func(r access.MatrixRow) g.Node {
		holders := func(roleID string) string {
			return address("holders", "service", r.Service, "scope", chosen.kind, "name", chosen.name, "method", r.Method, "path", r.Path, "role", roleID)
		}
		cells := g.Group{h.Td(h.Data("label", anonymous), verdictMark(r.Anyone))}
		for i, answer := range r.Cells {
			mark := verdictMark(answer)
			if answer.Verdict != access.Deny {
				mark = h.A(h.Href(holders(matrix.Roles[i].ID)), mark)
			}
			cells = append(cells, h.Td(h.Data("label", matrix.Roles[i].Name), mark))
		}
		return h.Tr(h.Th(h.Scope("row"), h.A(h.Href(holders("")), requestLine(r.Method, r.Path))), cells)
	}
	return g.Group{
		h.Div(h.Class("scroll"), h.Role("region"), h.Aria("label", "Routes by role"), h.TabIndex("0"), h.Table(h.Class("matrix"),
			h.THead(h.Tr(h.Th(h.Scope("col"), text("Route")), h.Th(h.Scope("col"), text(anonymous)),
				g.Map(matrix.Roles, func(role directory.Role) g.Node { return h.Th(h.Scope("col"), text(role.Name)) }))),
			h.TBody(g.Map(shown, row)))),
		links, g.If(len(matrix.Roles) == 0, empty("The directory has no roles. Add some with `keyway directory apply`.")),
	}
}

func requestLine(method, path string) g.Node {
	return h.Span(h.Class("request"), h.B(text(method)), text(" "), code(path))
}

func verdictMark(answer access.Answer) g.Node {
	switch answer.Verdict {
	case access.Allow:
		return badge(good, "Allow")
	case access.Unknown:
		return h.Span(h.Title(answer.Reason), badge(unsure, "Depends"))
	default:
		return h.Span(h.Class("badge"), bad.sign(), text("Deny"))
	}
}

// conditions words what an answer takes besides a role.
func conditions(answer access.Answer) g.Node {
	lines := g.Group{below(answer.Reason)}
	for _, name := range slices.Sorted(maps.Keys(answer.Where)) {
		lines = append(lines, below("where "+name+" is "+answer.Where[name]))
	}
	if len(answer.Actions) > 0 {
		lines = append(lines, below("only "+strings.Join(answer.Actions, ", ")))
	}
	return append(lines, g.If(answer.Authentication != "", below("by "+string(answer.Authentication))))
}
