package console

import (
	"regexp"
	"slices"
	"strings"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"
)

// check is a line of a rule's trace, with those that are indented under it.
type check struct {
	depth                    int
	outcome, label, evidence string
	// stopsAt is the expression that a Rego rule did not get past.
	stopsAt string
	below   []check
}

var outcomeTones = map[string]tone{"true": good, "false": bad, "unknown": unsure, "default": unsure}

// parseCheck reads a line as oslo.Policy.Trace and opa.Query.Trace write it.
func parseCheck(line string) (c check, isCheck bool) {
	const outcomeWidth = 8
	if len(line) <= outcomeWidth {
		return c, false
	}
	rest := strings.TrimLeft(line[outcomeWidth:], " ")
	c.outcome, c.depth = strings.TrimRight(line[:outcomeWidth], " "), (len(line)-outcomeWidth-len(rest))/2
	c.label, c.evidence, _ = strings.Cut(rest, "  (")
	c.evidence = strings.TrimSuffix(c.evidence, ")")
	if c.outcome == "false" {
		c.label, c.stopsAt, _ = strings.Cut(c.label, " stops at ")
	}
	_, isCheck = outcomeTones[c.outcome]
	return c, isCheck
}

func nested(lines []check) (top []check) {
	for len(lines) > 0 {
		c, end := lines[0], 1
		for end < len(lines) && lines[end].depth > c.depth {
			end++
		}
		c.below = nested(lines[1:end])
		top, lines = append(top, c), lines[end:]
	}
	return top
}

// notesOf draws the rules' traces among a stage's notes as trees, and leaves the rest as lines.
func notesOf(notes []string, failed bool) g.Node {
	// Only the last trace can be that of a denial.
	lastCheck := -1
	for i, note := range notes {
		if _, isCheck := parseCheck(note); isCheck {
			lastCheck = i
		}
	}
	var shown g.Group
	var lines []check
	for i, note := range notes {
		if c, isCheck := parseCheck(note); isCheck {
			lines = append(lines, c)
			continue
		}
		shown, lines = append(shown, tree(nested(lines), note, failed && i > lastCheck), h.P(h.Class("note"), text(note))), nil
	}
	return append(shown, tree(nested(lines), "", failed))
}

// tree marks the oslo checks that the trace's last line names as deciding. Of Rego rules
// that are blamed it marks where each stopped, or blames the rules that it asked there.
func tree(checks []check, decidedBy string, blamed bool) g.Node {
	return g.If(len(checks) > 0, h.Ul(h.Class("tree"), g.Map(checks, func(c check) g.Node { return c.item(decidedBy, blamed) })))
}

func (c check) item(decidedBy string, blamed bool) g.Node {
	if c.stopsAt == "" {
		decides := len(c.below) == 0 && strings.Contains(decidedBy, " "+c.label+" ("+c.outcome+")")
		// A Rego result can hold and yet deny, for want of a rule that it asks.
		return h.Li(c.row(decides), tree(c.below, decidedBy, blamed && c.depth == 0))
	}
	stop := check{outcome: c.outcome, label: c.stopsAt, evidence: c.evidence}
	c.evidence = ""
	var earlier, asked []check
	for _, rule := range c.below {
		if stop.mentions(rule.label) {
			asked = append(asked, rule)
		} else {
			earlier = append(earlier, rule)
		}
	}
	passedOn := !strings.HasPrefix(stop.label, "not ") && slices.ContainsFunc(asked, func(rule check) bool { return rule.stopsAt != "" }) &&
		!slices.ContainsFunc(asked, func(rule check) bool { return rule.outcome == "true" })
	return h.Li(c.row(false), h.Ul(h.Class("tree"),
		g.Map(earlier, func(rule check) g.Node { return rule.item("", false) }),
		h.Li(stop.row(blamed && !passedOn), tree(asked, "", blamed && passedOn))))
}

var regoName = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|\w+`)

// mentions reports whether an expression has the first name of a rule's head.
func (c check) mentions(head string) bool {
	return slices.Contains(regoName.FindAllString(c.label, -1), regoName.FindString(head))
}

func (c check) row(decides bool) g.Node {
	t := outcomeTones[c.outcome]
	return h.Div(g.If(decides, h.Class("decides "+string(t))), badge(t, c.outcome), h.Div(code(c.label), g.If(decides, h.Strong(text(" decides"))), below(c.evidence)))
}
