package console

import (
	"slices"
	"strconv"
	"strings"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
)

// result is a request, decided.
type result struct {
	outcome decision.Outcome
	steps   []decision.Step
	// grant is one that would have the request allowed, or nil.
	grant *directory.Assignment
}

func (v *visit) decide(request *extauthz.Request, assumed decision.Assumption) (r result) {
	r.outcome, r.steps = v.Engine.ExplainAs(v.ctx, request, v.now, assumed)
	r.grant = access.MissingGrant(v.ctx, v.Engine, v.Settings.AdminProject, request, &r.outcome, v.now)
	return r
}

func (v *visit) explanation(r result) g.Node {
	o := &r.outcome
	t, title := bad, "Denied with "+strconv.Itoa(o.Status)
	if o.Shadow {
		t, title = unsure, "Let through in shadow mode only"
	} else if o.Allowed {
		t, title = good, "Allowed"
	}
	return g.Group{verdict(t, title, o.Code, prose(o.Code.Cause)), v.advice(o.Code, o.UserID, r.grant), stages(r.steps)}
}

func verdict(t tone, title string, why *reason.Code, more ...g.Node) g.Node {
	return h.Section(h.Class("card verdict "+string(t)), h.H2(t.sign(), text(title), code(why.Name)), g.Group(more))
}

// advice is the manual's fix for a reason, and the command that makes it if there is one.
func (v *visit) advice(why *reason.Code, userID string, grant *directory.Assignment) g.Node {
	user, known := v.dir.User(userID)
	_, blocked := v.dir.UserBlock(userID)
	entry, _ := v.dir.Get(user)
	fix := prose(why.Fix)
	switch {
	case grant != nil:
		fix = v.command("If this should be allowed, the least role that does it is "+v.roleName(grant.RoleID)+":", "directory grant", assignmentFlags(*grant)...)
	case why == reason.Blocked && blocked:
		fix = v.command("If the user should be let in again, lift the block:", "block remove", "--user", userID)
	case why == reason.UserDisabled && known && !user.Enabled && entry.Owner == directory.Operator:
		fix = v.command("If the user should be let in again:", "directory user enable", "--user", userID)
	case why.Fix == "":
		return nil
	}
	return card("What to change", fix)
}

func stages(steps []decision.Step) g.Node {
	return card("Stages", h.Ol(h.Class("stages"), g.Map(steps, func(step decision.Step) g.Node {
		t, word := good, "Passed: "
		if !step.OK {
			t, word = bad, "Failed: "
		}
		return h.Li(h.Class(string(t)), t.sign(), h.H3(h.Span(h.Class("unseen"), text(word)), text(step.Stage)), h.Div(h.P(text(step.Result)), notesOf(step.Notes)))
	})))
}

// check is a line of a rule's trace.
type check struct {
	depth                    int
	outcome, label, evidence string
}

// parseCheck reads a line as oslo.Policy.Trace writes it.
func parseCheck(line string) (c check, isCheck bool) {
	const outcomeWidth = 8
	if len(line) <= outcomeWidth {
		return c, false
	}
	rest := strings.TrimLeft(line[outcomeWidth:], " ")
	c.outcome, c.depth = strings.TrimRight(line[:outcomeWidth], " "), (len(line)-outcomeWidth-len(rest))/2
	c.label, c.evidence, _ = strings.Cut(rest, "  (")
	c.evidence = strings.TrimSuffix(c.evidence, ")")
	return c, slices.Contains([]string{"true", "false", "unknown"}, c.outcome)
}

// notesOf draws the rules' traces among a stage's notes as trees, and leaves the rest as lines.
func notesOf(notes []string) g.Node {
	var shown g.Group
	var checks []check
	for _, note := range notes {
		if c, isCheck := parseCheck(note); isCheck {
			checks = append(checks, c)
			continue
		}
		shown, checks = append(shown, tree(checks, note), h.P(h.Class("note"), text(note))), nil
	}
	return append(shown, tree(checks, ""))
}

// tree marks the checks that the trace's last line names as deciding.
func tree(checks []check, decidedBy string) g.Node {
	var items g.Group
	for len(checks) > 0 {
		c, end := checks[0], 1
		for end < len(checks) && checks[end].depth > c.depth {
			end++
		}
		t := map[string]tone{"true": good, "false": bad, "unknown": unsure}[c.outcome]
		decides := end == 1 && strings.Contains(decidedBy, " "+c.label+" ("+c.outcome+")")
		items = append(items, h.Li(
			h.Div(g.If(decides, h.Class("decides "+string(t))), badge(t, c.outcome), h.Div(code(c.label), g.If(decides, h.Strong(text(" decides"))), below(c.evidence))),
			tree(checks[1:end], decidedBy)))
		checks = checks[end:]
	}
	return g.If(len(items) > 0, h.Ul(h.Class("tree"), items))
}
