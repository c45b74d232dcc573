package console

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"time"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

const (
	recentEvents = 5
	pagedEvents  = 20
	// shownChanges is how many of an event's changes are listed.
	shownChanges = 8
)

func historyAddress(c directory.Concern) string {
	return address("history", "user", c.UserID, "group", c.GroupID, "project", c.ProjectID)
}

// recentHistory gives up early, since the last change of a record may be far back in a long history.
func (v *visit) recentHistory(concern directory.Concern) g.Node {
	ctx, cancel := context.WithTimeout(v.ctx, partTimeout)
	defer cancel()
	events, err := v.Store.History(ctx, store.HistoryFilter{Concern: concern, Limit: recentEvents})
	all := button(historyAddress(concern), "The whole history")
	switch {
	case err != nil && ctx.Err() != nil:
		return card("History", empty("The history takes a moment to search.", all))
	case err != nil:
		return card("History", problem(err))
	}
	return card("History", v.events(events), g.If(len(events) == recentEvents, actions(all)))
}

func (v *visit) history() page {
	p := page{section: directorySection, title: "History", lead: "Who changed what, newest first."}
	concern := directory.Concern{UserID: v.query.Get("user"), GroupID: v.query.Get("group"), ProjectID: v.query.Get("project")}
	until, err := directory.ParsePast(v.query.Get("until"), v.now)
	if err != nil {
		p.status, p.body = http.StatusBadRequest, problem(err)
		return p
	}
	events, err := v.Store.History(v.ctx, store.HistoryFilter{Concern: concern, Until: until, Limit: pagedEvents + 1})
	if err != nil {
		p.status, p.body = http.StatusServiceUnavailable, problem(err)
		return p
	}
	var older g.Node
	if len(events) > pagedEvents {
		events = events[1:]
		older = button(v.with("until", events[0].Time.Format(time.RFC3339Nano)), "Older")
	}
	p.body = card("",
		g.If(concern != directory.Concern{}, h.Dl(h.Class("facts"),
			g.If(concern.UserID != "", fact("User", v.userLink(concern.UserID))), g.If(concern.GroupID != "", fact("Group", v.groupLink(concern.GroupID))),
			g.If(concern.ProjectID != "", fact("Scope", v.place(directory.Scope{ProjectID: concern.ProjectID}, false))))),
		v.events(events), actions(g.If(!until.IsZero(), button(historyAddress(concern), "Newest")), older),
		v.command("To export every write in full:", "directory history", "--json"))
	return p
}

func (v *visit) events(oldestFirst []store.Event) g.Node {
	slices.Reverse(oldestFirst)
	return table([]string{"When", "Revision", "By", "Changes"}, rowsOf(oldestFirst, func(e store.Event) []g.Node {
		shown, revision := e.Changes[:min(len(e.Changes), shownChanges)], strconv.FormatUint(e.Revision, 10)
		if e.Revision == 0 {
			revision = "None yet"
		}
		more := len(e.Changes) - len(shown) + e.Omitted
		return []g.Node{v.when(e.Time), text(revision), g.Group{text(e.Actor), g.If(e.Claimed, muted(" (claimed)")), below(e.Reason)}, g.Group{
			g.Map(shown, func(change directory.Summary) g.Node { return h.Div(text(change.Text)) }),
			g.If(more > 0, below(count(more, "change")+" of this write not shown")),
		}}
	}), empty("The history has no such write. Changes appear here once they are stored."))
}
