package console

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/directory"
)

// holders is a cell of the matrix or, without a role, a whole row.
func (v *visit) holders() page {
	p := page{section: accessSection, title: "Who can call this route"}
	route := access.Route{Service: v.query.Get("service"), Method: v.query.Get("method"), Path: v.query.Get("path")}
	chosen, scope, scopeErr := v.chosenScope()
	roleID, roleErr := v.dir.Resolve(directory.Role{}, directory.Name{Text: v.query.Get("role")})
	callers, routeErr := v.survey().WhoReaches(route)
	back := button(address("access", "service", route.Service, "scope", chosen.kind, "name", chosen.name), "Back to the matrix")
	if err := cmp.Or(scopeErr, roleErr, routeErr); err != nil {
		p.status, p.body = http.StatusNotFound, g.Group{problem(err), actions(button("access", "Back to the matrix"))}
		return p
	}
	callers = callers.In(scope)
	shown, next := v.someCallers(callers, scope, roleID)
	none := empty("Nobody can call it here. The matrix shows which roles would allow it.")
	switch {
	case next != nil:
		none = empty("Nobody so far. Go to the next page to look further.")
	case roleID != "":
		none = empty("Nobody can call it here through this role. Look at every caller, or at another role.")
	}
	p.body = g.Group{
		card("", h.Dl(h.Class("facts"),
			fact("Route", requestLine(route.Method, route.Path)), fact("Service", text(route.Service)), fact("Scope", v.place(scope, false)),
			g.If(roleID != "", fact("Role", text(v.roleName(roleID))))),
			actions(back, g.If(roleID != "", button(v.with("role", "", "after_user", "", "after_group", ""), "Every caller")))),
		card("Callers", table([]string{"Caller", "Verdict", "Path to the role"}, rowsOf(shown, v.callerCells), none), next),
		notices(callers.Notes),
		g.If(roleID != "", card("Change it", v.command("Give this role to a user, in place of USER:", "directory grant",
			assignmentFlags(directory.Assignment{RoleID: roleID, UserID: "USER", Scope: scope})...))),
	}
	return p
}

// someCallers lists a page of those whose answer rests on a role, or on any if it is "". next is nil on the last page.
func (v *visit) someCallers(callers *access.Callers, scope directory.Scope, roleID string) (shown []access.Caller, next g.Node) {
	last := access.Caller{Holder: access.Holder{UserID: v.query.Get("after_user"), GroupID: v.query.Get("after_group")}}
	if last.Holder != (access.Holder{}) {
		last.Scope = access.Scope{ProjectID: scope.ProjectID, DomainID: scope.DomainID}
		if scope.System {
			last.SystemScope = "all"
		}
	}
	name, seen := v.roleName(roleID), 0
	for caller := range callers.After(v.ctx, last) {
		if seen++; len(shown) == pageSize || seen > pageSize && time.Since(v.now) > partTimeout {
			return shown, actions(button(v.with("after_user", last.UserID, "after_group", last.GroupID), "Next"))
		}
		last = caller
		if roleID == "" || caller.Anyone || slices.ContainsFunc(caller.Via, func(via access.Grant) bool { return via.RoleID == roleID || slices.Contains(via.Implies, name) }) {
			shown = append(shown, caller)
		}
	}
	return shown, nil
}

func (v *visit) callerCells(caller access.Caller) []g.Node {
	who := named("user", caller.UserID, caller.UserName)
	if caller.Anyone {
		who = text("Anyone")
	} else if caller.GroupID != "" {
		who = g.Group{muted("group "), named("group", caller.GroupID, caller.GroupName), below("whoever a mapping puts in it")}
	}
	paths := g.Map(caller.Via, func(via access.Grant) g.Node {
		scope := directory.Scope{ProjectID: via.ProjectID, DomainID: via.DomainID, System: via.SystemScope != ""}
		return h.Ol(h.Class("path"),
			g.If(caller.UserID != "", h.Li(muted("user "), text(caller.UserName))),
			g.If(via.GroupID != "", h.Li(muted("group "), named("group", via.GroupID, via.GroupName))),
			h.Li(h.Strong(text(via.RoleName)), muted(" on "), v.place(scope, via.Inherited),
				g.If(!via.ExpiresAt.IsZero(), muted(" until "+via.ExpiresAt.UTC().Format("2006-01-02 15:04 UTC")))),
			g.If(len(via.Implies) > 0, h.Li(muted("implies "), text(strings.Join(via.Implies, ", ")))))
	})
	return []g.Node{who, g.Group{verdictMark(caller.Answer), conditions(caller.Answer)}, g.Group{paths, g.If(len(paths) == 0, muted("No role is needed"))}}
}
