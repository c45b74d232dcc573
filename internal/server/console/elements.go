package console

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"
)

// text is how any text gets into a page. It spells out the characters that
// are invisible or reorder their neighbours, so that one name cannot pose as another.
func text(plain string) g.Node {
	var shown strings.Builder
	for _, r := range plain {
		if unicode.IsGraphic(r) {
			shown.WriteRune(r)
		} else {
			shown.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return g.Text(shown.String())
}

// prose is a paragraph of keyway's own words, with `code` in it.
func prose(markdown string) g.Node {
	var parts g.Group
	for i, part := range strings.Split(markdown, "`") {
		if i%2 == 1 {
			parts = append(parts, code(part))
		} else {
			parts = append(parts, text(part))
		}
	}
	return h.P(parts)
}

func code(plain string) g.Node { return h.Code(text(plain)) }

func muted(plain string) g.Node { return h.Span(h.Class("muted"), text(plain)) }

// below is a second, quieter line, if there is one.
func below(plain string) g.Node { return g.If(plain != "", h.Small(text(plain))) }

// address is that of a page, with pairs of parameter and value. It leaves out empty values.
func address(name string, pairs ...string) string {
	query := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			query.Set(pairs[i], pairs[i+1])
		}
	}
	return strings.TrimSuffix(name+"?"+query.Encode(), "?")
}

func link(to, label string) g.Node { return h.A(h.Href(to), text(label)) }

func button(to, label string) g.Node { return h.A(h.Class("button"), h.Href(to), text(label)) }

func actions(buttons ...g.Node) g.Node { return h.Div(h.Class("actions"), g.Group(buttons)) }

func card(title string, content ...g.Node) g.Node {
	return h.Section(h.Class("card"), g.If(title != "", h.H2(text(title))), g.Group(content))
}

func columns(cards ...g.Node) g.Node { return h.Div(h.Class("columns"), g.Group(cards)) }

// empty stands where there is nothing to list, and says what to do next.
func empty(advice string, next ...g.Node) g.Node {
	return h.Div(h.Class("empty"), prose(advice), g.Group(next))
}

func problem(err error) g.Node {
	return h.Div(h.Class("notice bad"), h.Role("alert"), g.Map(strings.Split(err.Error(), "\n"), func(line string) g.Node { return h.P(text(line)) }))
}

func notices(notes []string) g.Node {
	return g.Map(notes, func(note string) g.Node { return h.P(h.Class("notice"), text(note)) })
}

// tone is how good a result is. Each has a sign as well as a colour.
type tone string

const (
	good   tone = "good"
	bad    tone = "bad"
	unsure tone = "unsure"
)

func (t tone) sign() g.Node {
	switch t {
	case good:
		return icon("M5 13l4 4L19 7")
	case bad:
		return icon("M6 6l12 12M18 6L6 18")
	default:
		return icon("M8 8a4 4 0 1 1 6 3.5c-2 1-2 2-2 3.5M12 20v.1")
	}
}

func badge(t tone, label string) g.Node {
	return h.Span(h.Class("badge "+string(t)), t.sign(), text(label))
}

// table lists rows under headings, or is the other node if there are none.
// On a phone each row becomes a block, with the headings beside its cells.
func table(headings []string, rows [][]g.Node, otherwise g.Node) g.Node {
	if len(rows) == 0 {
		return otherwise
	}
	return h.Table(h.Class("list"),
		h.THead(h.Tr(g.Map(headings, func(heading string) g.Node { return h.Th(h.Scope("col"), text(heading)) }))),
		h.TBody(g.Map(rows, func(row []g.Node) g.Node {
			cells := make(g.Group, len(row))
			for i, cell := range row {
				cells[i] = h.Td(h.Data("label", headings[i]), h.Div(cell))
			}
			return h.Tr(cells)
		})),
	)
}

func fact(name string, value ...g.Node) g.Node {
	return h.Div(h.Dt(text(name)), h.Dd(value...))
}

func field(label string, control g.Node, hint string) g.Node {
	return h.Label(h.Span(text(label)), control, below(hint))
}

func input(name, value string, more ...g.Node) g.Node {
	return h.Input(h.Name(name), h.Value(value), h.AutoComplete("off"), h.AutoCapitalize("none"), h.SpellCheck("false"), g.Group(more))
}

func choice(name, chosen string, options ...string) g.Node {
	return h.Select(h.Name(name), g.Map(options, func(option string) g.Node {
		return h.Option(h.Value(option), g.If(option == chosen, h.Selected()), text(option))
	}))
}

func submit(label string) g.Node { return h.Button(h.Type("submit"), text(label)) }

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return number(n) + " " + noun
}

func number(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", number(n/1000), n%1000)
}

func span(d time.Duration) string {
	switch {
	case d < time.Minute:
		return count(int(d/time.Second), "second")
	case d < 2*time.Hour:
		return count(int(d.Round(time.Minute)/time.Minute), "minute")
	case d < 2*day:
		return count(int(d.Round(time.Hour)/time.Hour), "hour")
	}
	return count(int(d.Round(day)/day), "day")
}

const day = 24 * time.Hour

// when says how far off a time is, and below that the time itself.
func (v *visit) when(at time.Time) g.Node {
	if at.IsZero() {
		return muted("Never")
	}
	distance := "in " + span(at.Sub(v.now))
	if !at.After(v.now) {
		distance = span(v.now.Sub(at)) + " ago"
	}
	return h.Time(h.DateTime(at.UTC().Format(time.RFC3339)), text(distance), below(at.UTC().Format(time.DateTime)+" UTC"))
}
