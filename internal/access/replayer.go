package access

import (
	"context"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/rego"
)

// replayer decides one goroutine's share of a Replay.
type replayer struct {
	callers                loggedCallers
	unchanged, notReplayed int
	changed                map[changeKey]*Changed
	lacking                map[lackKey]int
	// ownRoles is set once a line was decided with its logged roles.
	ownRoles bool
}

// replayable are the reasons for a denial that follow from what a line holds.
var replayable = map[string]bool{
	reason.PolicyDenied.Name: true, reason.PolicyUnknown.Name: true, reason.NoRoute.Name: true, reason.NoService.Name: true,
	reason.NoCredentials.Name: true, reason.NoRoles.Name: true, reason.UnknownScope.Name: true, reason.UserDisabled.Name: true, reason.Blocked.Name: true,
}

// redecided is what comes of a line now, or else what it lacks.
type redecided struct {
	Outcome
	lacks string
	// byDirectory is set where the directory alone refuses the caller.
	byDirectory bool
}

func (r *replayer) replay(ctx context.Context, line *Logged) {
	// With a route, no_route is about the action in the body.
	if line.askedBy != "" || line.reason == reason.Preflight.Name ||
		line.verdict != "allow" && (!replayable[line.reason] || line.reason == reason.NoRoute.Name && line.route != "") {
		r.notReplayed++
		return
	}
	q, err := r.callers.question(line)
	var now redecided
	switch {
	case line.Method == "" || line.Path == "" || len(line.Path) >= clippedAt:
		now.lacks = "the method or the whole path"
	case err != nil:
		now = denied(nil, reason.Of(err).Code)
		if r.callers.inShadow(line.service) {
			now.Verdict = "shadow"
		}
	default:
		now = r.decide(ctx, line, q)
	}
	if now.lacks == "" && now.Verdict == line.verdict {
		r.unchanged++
		return
	}
	service, route := line.service, line.route
	if q.endpoint != nil {
		service, route = q.endpoint.Service.Name, q.endpoint.String()
	}
	if now.lacks != "" {
		r.lacking[lackKey{service, route, now.lacks}]++
		return
	}
	r.record(changeKey{service, route, Outcome{line.verdict, line.reason}, now.Outcome, r.cause(ctx, line, q, now)}, line)
}

func denied(e *decision.Endpoint, code *reason.Code) redecided {
	if e != nil && e.Shadow {
		return redecided{Outcome: Outcome{"shadow", code.Name}}
	}
	return redecided{Outcome: Outcome{"deny", code.Name}}
}

func outcomeOf(e *decision.Endpoint, found decision.Finding) redecided {
	switch {
	case found.Verdict == rego.Deny || found.Refused:
		return denied(e, found.Code)
	case len(found.Open) > 0:
		return redecided{lacks: strings.Join(found.Open, ", ")}
	}
	return redecided{Outcome: Outcome{"allow", found.Code.Name}}
}

func (r *replayer) decide(ctx context.Context, line *Logged, q question) redecided {
	l, e := &r.callers, q.endpoint
	refused := func(code *reason.Code) redecided {
		now := denied(e, code)
		now.byDirectory = true
		return now
	}
	switch {
	case e.Public && len(e.Checks) == 0:
	case l.blocked(line):
		return refused(reason.Blocked)
	case l.serials[line.serial]:
		return redecided{lacks: "the issuer of a certificate with a blocked serial"}
	}
	if e.Public || line.UserID == "" {
		found := l.ask(ctx, q, nil)
		if found.NeededCaller && found.Verdict != rego.Allow && line.reason != reason.NoCredentials.Name && (line.reason != reason.NoRoute.Name || line.hasCertificate) {
			return redecided{lacks: "the caller"}
		}
		return outcomeOf(e, found)
	}
	caller, err := l.asNow(line)
	switch {
	case err != nil:
		return refused(reason.Of(err).Code)
	case line.reason == reason.Blocked.Name && line.hasCertificate && line.fingerprint == "":
		return redecided{lacks: "the certificate"}
	case !l.fromDirectory(line) && !line.hasRoles:
		return redecided{lacks: "the caller's roles"}
	}
	r.ownRoles = r.ownRoles || !l.fromDirectory(line)
	found := l.ask(ctx, q, caller)
	switch {
	case (found.OtherScope == nil || found.OtherScope.UserProject) && !line.hasRoles && line.Scope == Scope{}:
		return redecided{lacks: "the scope"}
	case found.OtherScope == nil:
	case !l.fromDirectory(line):
		return redecided{lacks: "the caller's roles in the route's scope"}
	default:
		if caller, err = l.inquirer.AskingFor(caller.Principal, *found.OtherScope); err != nil {
			return denied(e, reason.Of(err).Code)
		}
		found = l.ask(ctx, q, caller)
	}
	return outcomeOf(e, found)
}

func (l *loggedCallers) inShadow(service string) bool {
	return slices.ContainsFunc(l.inquirer.Endpoints(), func(e *decision.Endpoint) bool { return e.Service.Shadow && e.Service.Name == service })
}

// cause asks again with the roles that the caller had.
func (r *replayer) cause(ctx context.Context, line *Logged, q question, now redecided) Cause {
	switch {
	case q.endpoint == nil || line.verdict != "allow" && now.Verdict != "allow":
		return ByPolicy // The route is gone, or shadow mode was switched.
	case line.UserID == "" || q.endpoint.Public:
		if now.byDirectory || line.reason == reason.Blocked.Name {
			return ByDirectory
		}
		return ByPolicy
	case !line.hasRoles && line.route != "":
		return ByDirectory // It had refused the caller.
	}
	if then := outcomeOf(q.endpoint, r.callers.ask(ctx, q, r.callers.asLogged(line))); then.Verdict == line.verdict || then.lacks != "" {
		return ByDirectory
	}
	return ByPolicy
}

func (r *replayer) record(key changeKey, line *Logged) {
	groupOf(r.changed, key).add(1, line).users[line.UserID] = true
}
