package console

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

const (
	// soon is how far ahead the overview looks.
	soon       = 30 * day
	topReasons = 5
)

func (v *visit) overview() page {
	return page{section: overviewSection, title: "Overview", lead: "What is in force, and what needs attention.", body: g.Group{
		v.figures(), v.traffic(), columns(v.services(), v.expiring()), v.warnings(),
	}}
}

func (v *visit) figures() g.Node {
	changed := muted("Not yet")
	if events, err := v.Store.History(v.ctx, store.HistoryFilter{Limit: 1}); err != nil {
		changed = g.Group{muted("Unknown"), below(err.Error())}
	} else if len(events) > 0 {
		changed = v.when(events[0].Time)
	}
	freshness := "Read for this page"
	if v.Activity != nil {
		freshness = "Confirmed current " + v.Store.Status().Staleness.Round(time.Millisecond).String() + " ago"
	}
	services, routes := v.Engine.Services(), 0
	for _, service := range services {
		routes += len(service.Routes)
	}
	return h.Dl(h.Class("figures"),
		fact("Services", text(number(len(services))), below(count(routes, "route"))),
		fact("Directory", text(count(v.dir.Len(), "record")), h.Small(link("directory", "Search them"))),
		fact("Revision", text(strconv.FormatUint(v.dir.Revision(), 10)), below(freshness)),
		fact("Last change", changed),
	)
}

func (v *visit) traffic() g.Node {
	if v.Activity == nil {
		return nil
	}
	last := v.Activity.lastHour(v.now)
	if last.total() == 0 {
		return card("Verdicts in the last hour", empty("This server has answered no check in the last hour. Send a request through Envoy, or try one here.", button("explain", "Explain a request")))
	}
	codes := slices.SortedFunc(maps.Keys(last.reasons), func(a, b *reason.Code) int {
		return cmp.Or(last.reasons[b]-last.reasons[a], cmp.Compare(a.Name, b.Name))
	})
	reasons := empty("Nothing was denied in the last hour.")
	if len(codes) > 0 {
		reasons = h.Ol(h.Class("reasons"), g.Map(codes[:min(len(codes), topReasons)], func(c *reason.Code) g.Node {
			return h.Li(link(address("denials", "reason", c.Name), c.Name), h.Strong(text(number(last.reasons[c]))),
				h.Progress(h.Aria("hidden", "true"), h.Max(strconv.Itoa(last.denied)), h.Value(strconv.Itoa(last.reasons[c]))))
		}))
	}
	return columns(
		card("Verdicts in the last hour",
			actions(badge(good, number(last.allowed)+" allowed"), badge(bad, number(last.denied)+" denied"),
				g.If(last.shadow > 0, badge(unsure, number(last.shadow)+" let through in shadow mode"))),
			chart(&last), h.Div(h.Class("axis"), muted("An hour ago"), muted("Denials below the line"), muted("Now"))),
		card("Top reasons for denial", reasons),
	)
}

// chart has a bar for each minute: what was let through rises from a line, and what was denied hangs from it.
func chart(last *hour) g.Node {
	const step, height = 10, 120.0
	up, down := 1, 1
	for _, m := range last.minutes {
		up, down = max(up, m.allowed+m.shadow), max(down, m.denied)
	}
	scale := height / float64(up+down)
	line := float64(up) * scale
	bar := func(t tone, x int, y, length float64) g.Node {
		return g.El("path", h.Class(string(t)), g.Attr("d", fmt.Sprintf("M%d %.1fv%.1fh%dV%.1fz", x, y, length, step-2, y)))
	}
	bars := g.Group{g.El("path", h.Class("baseline"), g.Attr("d", fmt.Sprintf("M0 %.1fh%d", line, step*keptMinutes)))}
	for i, m := range last.minutes {
		if m.total() > 0 {
			allowed := float64(m.allowed) * scale
			bars = append(bars, g.El("g", h.TitleEl(text(fmt.Sprintf("%d allowed, %d denied, %d in shadow mode", m.allowed, m.denied, m.shadow))),
				bar(good, i*step, line-1, -allowed), bar(unsure, i*step, line-1-allowed, -float64(m.shadow)*scale), bar(bad, i*step, line+1, float64(m.denied)*scale)))
		}
	}
	return h.SVG(h.Class("chart"), h.Role("img"), h.Aria("label", "Verdicts by minute"),
		g.Attr("viewBox", fmt.Sprintf("0 -1 %d %.0f", step*keptMinutes, height+2)), g.Attr("preserveAspectRatio", "none"), bars)
}

const noServices = "No service is configured. Add one under `services` in the configuration."

func (v *visit) services() g.Node {
	shown, links := paged(v, "services", slices.Values(v.Engine.Services()))
	return card("Services", table([]string{"Service", "Routes", "Policy"}, rowsOf(shown, func(s decision.ServiceSummary) []g.Node {
		return []g.Node{link(address("access", "service", s.Name), s.Name), text(number(len(s.Routes))), code(s.PolicyHash[:min(len(s.PolicyHash), 12)])}
	}), empty(noServices)), links)
}

// expiring lists the configured certificates that end soon, and then the directory's records.
func (v *visit) expiring() g.Node {
	limit := v.now.Add(soon)
	type ending struct {
		at     time.Time
		name   string
		record directory.Record
	}
	var configured []ending
	for _, expiry := range v.Expiries {
		if expiry.At.Before(limit) {
			kind := cmp.Or(map[string]string{"ca": "The CA", "crl": "The revocation list of"}[expiry.Kind], "The "+expiry.Kind+" of")
			configured = append(configured, ending{at: expiry.At, name: kind + " " + expiry.Name})
		}
	}
	slices.SortFunc(configured, func(a, b ending) int { return cmp.Or(a.at.Compare(b.at), cmp.Compare(a.name, b.name)) })
	shown, links := paged(v, "expiring", func(yield func(ending) bool) {
		for _, e := range configured {
			if !yield(e) {
				return
			}
		}
		for record := range v.dir.Endings() {
			if end := directory.EndOf(record); !end.Before(limit) || !yield(ending{at: end, record: record}) {
				return
			}
		}
	})
	return card("Expiring within 30 days", table([]string{"What", "Ends"}, rowsOf(shown, func(e ending) []g.Node {
		return []g.Node{g.Group{text(e.name), v.describe(e.record)}, v.when(e.at)}
	}), empty("No CA, revocation list, grant, membership or block ends that soon.")), links)
}

func (v *visit) warnings() g.Node {
	ofDirectory, current := v.console.warnings.of(v.dir)
	all := slices.Concat(v.Warnings, v.Engine.Warnings(), v.Engine.RoleWarnings(v.dir), ofDirectory)
	shown, links := paged(v, "warnings", slices.Values(all))
	return card("Warnings", notices(shown), links,
		g.If(!current, empty("The directory is still being searched for mistakes. Load this page again to see them.")),
		g.If(current && len(all) == 0, h.P(badge(good, "None"), text(" Nothing in the configuration or the directory looks mistaken."))))
}
