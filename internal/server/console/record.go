package console

import (
	"cmp"
	"iter"
	"net/http"
	"slices"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyway/keyway/internal/directory"
)

func (v *visit) user() page {
	id := v.query.Get("id")
	user, found := v.dir.User(id)
	if !found {
		return v.missing("user", directory.Concern{UserID: id}, v.userBlock(id))
	}
	memberships := slices.Collect(v.dir.MembershipsOf(id))
	groupIDs := make([]string, len(memberships))
	for i, m := range memberships {
		groupIDs[i] = m.GroupID
	}
	_, blocked := v.dir.UserBlock(id)
	return page{section: directorySection, title: user.Name, lead: cmp.Or(user.Description, "User"), body: g.Group{
		v.userBlock(id),
		card("", v.summary(user, listed{"user", id, user.Name, user.DomainID, user.Email, user.Enabled},
			g.If(user.DefaultProjectID != "", fact("Default scope", v.place(directory.Scope{ProjectID: user.DefaultProjectID}, false)))),
			actions(button(address("explain", "user", id), "Explain a request as this user"))),
		v.grants(v.dir.AssignmentsTo(id, groupIDs...), directory.Assignment{UserID: id, Scope: directory.Scope{ProjectID: cmp.Or(user.DefaultProjectID, "PROJECT")}}),
		v.memberships("Groups", "Group", slices.Values(memberships), func(m directory.Membership) g.Node { return v.groupLink(m.GroupID) },
			directory.Membership{GroupID: "GROUP", UserID: id}),
		v.recentHistory(directory.Concern{UserID: id}),
		g.If(!blocked, card("Shut this user out", v.command("A block refuses every certificate and token of the user:", "block add", "--user", id))),
	}}
}

func (v *visit) userBlock(id string) g.Node {
	block, blocked := v.dir.UserBlock(id)
	return g.If(blocked, h.Section(h.Class("card verdict bad"), h.H2(bad.sign(), text("Blocked")),
		h.Dl(h.Class("facts"), fact("Reason", text(cmp.Or(block.Reason, "None was given"))), fact("Ends", v.when(block.ExpiresAt))),
		v.command("To lift the block:", "block remove", "--user", id)))
}

func (v *visit) group() page {
	id := v.query.Get("id")
	group, found := v.dir.Group(id)
	if !found {
		return v.missing("group", directory.Concern{GroupID: id})
	}
	return page{section: directorySection, title: group.Name, lead: cmp.Or(group.Description, "Group"), body: g.Group{
		card("", v.summary(group, listed{"group", id, group.Name, group.DomainID, "", true})),
		v.grants(v.dir.AssignmentsTo("", id), directory.Assignment{GroupID: id, Scope: directory.Scope{ProjectID: "PROJECT"}}),
		v.memberships("Members", "User", v.dir.MembersOf(id), func(m directory.Membership) g.Node { return v.userLink(m.UserID) },
			directory.Membership{GroupID: id, UserID: "USER"}),
		v.recentHistory(directory.Concern{GroupID: id}),
	}}
}

func (v *visit) project() page {
	id := v.query.Get("id")
	project, found := v.dir.Project(id)
	if !found {
		return v.missing("project", directory.Concern{ProjectID: id})
	}
	scope := directory.Scope{ProjectID: id}
	return page{section: directorySection, title: project.Name, lead: cmp.Or(project.Description, "Project"), body: g.Group{
		card("", v.summary(project, listed{"project", id, project.Name, project.DomainID, "", project.Enabled},
			g.If(project.ParentID != "", fact("Parent", v.place(directory.Scope{ProjectID: project.ParentID}, false)))),
			actions(button(address("access", "scope", "project", "name", id), "See what each role allows here"))),
		v.grants(v.dir.AssignmentsOn(id), directory.Assignment{UserID: "USER", Scope: scope}),
		v.recentHistory(directory.Concern{ProjectID: id}),
	}}
}

// missing still shows the history, since the record may have been deleted.
func (v *visit) missing(kind string, concern directory.Concern, more ...g.Node) page {
	return page{section: directorySection, title: "No such " + kind, lead: "The directory has none with the id " + v.query.Get("id") + ".", status: http.StatusNotFound, body: g.Group{
		g.Group(more), actions(button("directory", "Search the directory")), g.Iff(concern != directory.Concern{}, func() g.Node { return v.recentHistory(concern) }),
	}}
}

func (v *visit) summary(record directory.Record, r listed, more ...g.Node) g.Node {
	entry, _ := v.dir.Get(record)
	return h.Dl(h.Class("facts"), fact("State", v.state(r)), fact("Id", code(r.id)), fact("Domain", text(v.domainName(r.domainID))),
		g.If(r.email != "", fact("Email", text(r.email))), g.Group(more), fact("Owner", text(string(entry.Owner))))
}

// grants lists assignments. example is one that could be added, less its role.
func (v *visit) grants(all iter.Seq[directory.Assignment], example directory.Assignment) g.Node {
	shown, links := paged(v, "grants", all)
	example.RoleID = "ROLE"
	return card("Grants", table([]string{"Role", "To", "On", "Ends", "Owner"}, rowsOf(shown, func(a directory.Assignment) []g.Node {
		entry, _ := v.dir.Get(a)
		owner := text(string(entry.Owner))
		if entry.Owner == directory.Operator { // The commands may not change what another owns.
			owner = g.Group{owner, h.Details(h.Summary(text("Revoke")), v.command("", "directory revoke", assignmentFlags(a)...))}
		}
		return []g.Node{h.Strong(text(v.roleName(a.RoleID))), v.holderLink(a), v.place(a.Scope, a.Inherited), v.when(a.ExpiresAt), owner}
	}), empty("No role is granted.")), links, v.command("To grant a role, fill in the words in capitals:", "directory grant", assignmentFlags(example)...))
}

func (v *visit) memberships(title, heading string, all iter.Seq[directory.Membership], other func(directory.Membership) g.Node, example directory.Membership) g.Node {
	shown, links := paged(v, "members", all)
	return card(title, table([]string{heading, "Ends"}, rowsOf(shown, func(m directory.Membership) []g.Node { return []g.Node{other(m), v.when(m.ExpiresAt)} }),
		v.command("There are none. To add one, fill in the word in capitals:", "directory member add", "--group", example.GroupID, "--user", example.UserID)), links)
}
