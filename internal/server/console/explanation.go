package console

import (
	"strconv"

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
		return h.Li(h.Class(string(t)), t.sign(), h.H3(h.Span(h.Class("unseen"), text(word)), text(step.Stage)), h.Div(h.P(text(step.Result)), notesOf(step.Notes, !step.OK)))
	})))
}
