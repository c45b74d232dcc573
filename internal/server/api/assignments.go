package api

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/assignment"
	"github.com/keyway/keyway/rego"
)

const inheritedFilter = "scope.OS-INHERIT:inherited_to"

func (a *api) mountAssignments() {
	a.handle("/v3/role_assignments", methods{
		http.MethodGet: a.guarded("identity:list_role_assignments", (*call).listAssignments, func(request *http.Request) rego.Target {
			return targetFrom(request.URL.Query().Get, "user.id", "group.id", "role.id", "scope.project.id", "scope.domain.id")
		}),
	})
}

// isSwitchedOn reads a flag of a query, which counts as set even with no value.
func isSwitchedOn(query url.Values, name string) bool {
	value := strings.ToLower(query.Get(name))
	return query.Has(name) && value != "0" && value != "false"
}

// listAssignments writes the rows as they are found, since an effective listing can be far larger than the directory.
func (c *call) listAssignments() error {
	query, err := url.ParseQuery(c.request.URL.RawQuery)
	if err != nil {
		return failure(http.StatusBadRequest, "The query cannot be read: %v.", err)
	}
	filter := assignment.Filter{
		UserID: query.Get("user.id"), GroupID: query.Get("group.id"), RoleID: query.Get("role.id"),
		Scope:   directory.Scope{ProjectID: query.Get("scope.project.id"), DomainID: query.Get("scope.domain.id"), System: query.Get("scope.system") != ""},
		Subtree: isSwitchedOn(query, "include_subtree"), Effective: isSwitchedOn(query, "effective"),
	}
	if query.Has(inheritedFilter) {
		filter.Inherited = new(query.Get(inheritedFilter) == "projects")
	}
	rows, err := assignment.List(c.dir, filter)
	if err != nil {
		return failure(http.StatusBadRequest, "Invalid filters: %v.", err)
	}
	c.writer.Header().Set("Content-Type", "application/json")
	out := bufio.NewWriter(c.writer)
	encoder, withNames, separator := json.NewEncoder(out), isSwitchedOn(query, "include_names"), ""
	fmt.Fprint(out, `{"role_assignments":[`)
	for row := range rows {
		fmt.Fprint(out, separator)
		if separator = ","; encoder.Encode(c.viewAssignment(row, withNames)) != nil {
			break // The client has gone.
		}
	}
	fmt.Fprint(out, `],"links":`)
	_ = encoder.Encode(c.listLinks()) // Only a client that has gone fails it.
	fmt.Fprintln(out, "}")
	_ = out.Flush()
	return nil
}

// namedView is a record in an assignment. It has more than its id only with include_names.
type namedView struct {
	ID     string     `json:"id"`
	Name   string     `json:"name,omitempty"`
	Domain *namedView `json:"domain,omitempty"`
}

type assignmentView struct {
	Role  *namedView `json:"role"`
	User  *namedView `json:"user,omitempty"`
	Group *namedView `json:"group,omitempty"`
	Scope struct {
		Project     *namedView      `json:"project,omitempty"`
		Domain      *namedView      `json:"domain,omitempty"`
		System      map[string]bool `json:"system,omitempty"`
		InheritedTo string          `json:"OS-INHERIT:inherited_to,omitempty"`
	} `json:"scope"`
	Links links `json:"links"`
}

func (c *call) viewAssignment(row assignment.Row, withNames bool) assignmentView {
	var named func(id, name, domainID string) *namedView
	named = func(id, name, domainID string) *namedView {
		switch {
		case id == "":
			return nil
		case !withNames:
			return &namedView{ID: id}
		}
		domain, _ := c.dir.Domain(domainID)
		return &namedView{id, name, named(domainID, domain.Name, "")}
	}
	role, _ := c.dir.Role(row.RoleID)
	user, _ := c.dir.User(row.UserID)
	group, _ := c.dir.Group(row.GroupID)
	project, _ := c.dir.Project(row.ProjectID)
	domain, _ := c.dir.Domain(row.DomainID)
	view := assignmentView{
		Role: named(row.RoleID, role.Name, role.DomainID), User: named(row.UserID, user.Name, user.DomainID),
		Group: named(row.GroupID, group.Name, group.DomainID), Links: c.assignmentLinks(row),
	}
	view.Scope.Project, view.Scope.Domain = named(row.ProjectID, project.Name, project.DomainID), named(row.DomainID, domain.Name, "")
	if row.System {
		view.Scope.System = map[string]bool{"all": true}
	}
	if row.Inherited {
		view.Scope.InheritedTo = "projects"
	}
	return view
}

// assignmentLinks say, by Keystone's addresses, which grant a row comes from and how.
func (c *call) assignmentLinks(row assignment.Row) links {
	granted, escape := row.Granted, url.PathEscape
	scope, actor := "/system", "/users/"+escape(granted.UserID)
	if granted.ProjectID != "" {
		scope = "/projects/" + escape(granted.ProjectID)
	} else if granted.DomainID != "" {
		scope = "/domains/" + escape(granted.DomainID)
	}
	if granted.GroupID != "" {
		actor = "/groups/" + escape(granted.GroupID)
	}
	path := scope + actor + "/roles/" + escape(granted.RoleID)
	if granted.Inherited {
		path = "/OS-INHERIT" + path + "/inherited_to_projects"
	}
	found := links{"assignment": c.url + "/v3" + path}
	if granted.GroupID != row.GroupID {
		found["membership"] = c.url + "/v3" + actor + "/users/" + escape(row.UserID)
	}
	if row.PriorRoleID != "" {
		found["prior_role"] = c.url + "/v3/roles/" + escape(row.PriorRoleID) + "/implies/" + escape(row.RoleID)
	}
	return found
}
