package console

import (
	"iter"
	"strings"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyway/keyway/internal/directory"
)

// listed is a user, a group or a project, as a search finds it.
type listed struct {
	kind, id, name, domainID, email string
	enabled                         bool
}

func (v *visit) search() page {
	words, kind := strings.TrimSpace(v.query.Get("q")), v.query.Get("kind")
	shown, links := paged(v, "page", v.matching(strings.ToLower(words), kind))
	none := empty("Nothing has that in its name, id or email address. Try fewer letters, or another kind.")
	if words == "" {
		none = empty("There is nothing here yet. Load a file of users, projects and roles:", v.command("", "directory apply", "directory.yaml"))
	}
	return page{section: directorySection, title: "Directory", lead: "Users, groups and projects, with their grants and history.", body: g.Group{
		card("", h.Form(h.Class("row"), h.Action("directory"), h.Role("search"),
			field("Name, id or email address", input("q", words, h.Type("search")), ""),
			field("Kind", choice("kind", kind, "any", "user", "group", "project"), ""), submit("Search"), button("history", "History"))),
		card("", table([]string{"Name", "Kind", "Domain", "Id", "State"}, rowsOf(shown, func(r listed) []g.Node {
			return []g.Node{g.Group{named(r.kind, r.id, r.name), below(r.email)}, text(r.kind), text(v.domainName(r.domainID)), code(r.id), v.state(r)}
		}), none), links),
		g.Iff(words == "" && v.dir.HasBlocks(), v.blocks),
	}}
}

func (v *visit) matching(lowerWords, kind string) iter.Seq[listed] {
	has := func(text string) bool { return strings.Contains(strings.ToLower(text), lowerWords) }
	wanted := func(k string) bool { return kind == k || kind == "" || kind == "any" }
	return func(yield func(listed) bool) {
		offer := func(r listed) bool { return !has(r.name) && !has(r.id) && !has(r.email) || yield(r) }
		for u := range v.dir.Users() {
			if !wanted("user") {
				break
			} else if !offer(listed{"user", u.ID, u.Name, u.DomainID, u.Email, u.Enabled}) {
				return
			}
		}
		for group := range v.dir.Groups() {
			if wanted("group") && !offer(listed{"group", group.ID, group.Name, group.DomainID, "", true}) {
				return
			}
		}
		for p := range v.dir.Projects() {
			if wanted("project") && !offer(listed{"project", p.ID, p.Name, p.DomainID, "", p.Enabled}) {
				return
			}
		}
	}
}

func (v *visit) state(r listed) g.Node {
	if _, blocked := v.dir.UserBlock(r.id); blocked && r.kind == "user" {
		return badge(bad, "Blocked")
	}
	if domain, _ := v.dir.Domain(r.domainID); !r.enabled {
		return badge(bad, "Disabled")
	} else if !domain.Enabled {
		return badge(bad, "Domain disabled")
	}
	return badge(good, "Enabled")
}

func (v *visit) blocks() g.Node {
	shown, links := paged(v, "blocks", v.dir.Blocks())
	return card("Blocks", table([]string{"Blocked", "Reason", "Ends"}, rowsOf(shown, func(b directory.Block) []g.Node {
		return []g.Node{v.blocked(b), text(b.Reason), v.when(b.ExpiresAt)}
	}), nil), links)
}
