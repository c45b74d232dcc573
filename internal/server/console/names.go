package console

import (
	"cmp"
	"iter"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyway/keyway/internal/directory"
)

// named links to a record's page. One that the directory lacks is shown by its id.
func named(kind, id, name string) g.Node {
	return h.A(h.Href(address(kind, "id", id)), g.El("bdi", text(cmp.Or(name, id))))
}

func (v *visit) userLink(id string) g.Node {
	user, _ := v.dir.User(id)
	return named("user", id, user.Name)
}

func (v *visit) groupLink(id string) g.Node {
	group, _ := v.dir.Group(id)
	return named("group", id, group.Name)
}

func (v *visit) holderLink(a directory.Assignment) g.Node {
	if a.GroupID != "" {
		return g.Group{muted("group "), v.groupLink(a.GroupID)}
	}
	return v.userLink(a.UserID)
}

func (v *visit) domainName(id string) string {
	domain, _ := v.dir.Domain(id)
	return cmp.Or(domain.Name, id)
}

func (v *visit) roleName(id string) string {
	role, _ := v.dir.Role(id)
	return cmp.Or(role.Name, id)
}

// place names a scope, or with inherited the projects below it.
func (v *visit) place(scope directory.Scope, inherited bool) g.Node {
	name := text("the system")
	if scope.DomainID != "" {
		name = g.Group{muted("domain "), text(v.domainName(scope.DomainID))}
	} else if project, _ := v.dir.Project(scope.ProjectID); !scope.System {
		name = g.Group{muted("project "), named("project", scope.ProjectID, project.Name)}
	}
	return g.Group{g.If(inherited, muted("every project below ")), name}
}

// describe words a record that can end.
func (v *visit) describe(record directory.Record) g.Node {
	switch r := record.(type) {
	case directory.Assignment:
		return g.Group{v.holderLink(r), text(" as " + v.roleName(r.RoleID) + " on "), v.place(r.Scope, r.Inherited)}
	case directory.Membership:
		return g.Group{v.userLink(r.UserID), text(" in group "), v.groupLink(r.GroupID)}
	case directory.Block:
		return g.Group{text("The block of "), v.blocked(r)}
	}
	return nil
}

func (v *visit) blocked(block directory.Block) g.Node {
	if block.UserID != "" {
		return v.userLink(block.UserID)
	}
	return text(block.Whom())
}

// suggestions offers the first names of a list to the inputs that refer to the id.
func suggestions[T any](id string, all iter.Seq[T], name func(T) string) g.Node {
	var options g.Group
	for item := range all {
		if options = append(options, h.Option(h.Value(name(item)))); len(options) == pageSize {
			break
		}
	}
	return h.DataList(h.ID(id), options)
}

// resolve returns the id of the record that a visitor named by id, name or NAME@DOMAIN.
func (v *visit) resolve(like directory.Record, name string) (string, error) {
	id, err := v.dir.ResolveQualified(like, directory.Name{Text: name})
	// A hint takes comparing the name with every other.
	const hintedRecords = 50_000
	if err != nil && v.dir.Len() < hintedRecords {
		err = v.dir.WithHint(err)
	}
	return id, err
}
