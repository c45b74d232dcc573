package access

import (
	"cmp"
	"context"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/rego"
)

// Cause is why a logged request comes out differently now.
type Cause string

// The causes. It is the directory if the logged roles would still give the logged verdict.
const (
	ByPolicy    Cause = "policy"
	ByDirectory Cause = "directory"
)

// Outcome is a verdict as a decision log spells it, with its reason code.
type Outcome struct {
	Verdict string `json:"verdict"`
	Reason  string `json:"reason"`
}

func (o Outcome) String() string { return o.Verdict + " (" + o.Reason + ")" }

// Changed is the logged requests of one route whose verdict changes in one way.
type Changed struct {
	changeKey
	Count int `json:"count"`
	// Users counts the distinct users, of whom UserIDs has the first few.
	Users   int      `json:"users"`
	UserIDs []string `json:"user_ids"`
	Example Logged   `json:"example"`

	users map[string]bool
}

type changeKey struct {
	Service string  `json:"service"`
	Route   string  `json:"route"`
	Old     Outcome `json:"old"`
	New     Outcome `json:"new"`
	Cause   Cause   `json:"cause"`
}

// Lacking is the lines of one route that lack something that deciding them takes.
type Lacking struct {
	lackKey
	Count int `json:"count"`
}

type lackKey struct {
	Service string `json:"service"`
	Route   string `json:"route"`
	Lacks   string `json:"lacks"`
}

// Replayed is the totals of a Replay. Unchanged, Changed, Undecided and NotReplayed add up to Lines.
type Replayed struct {
	Log
	Unchanged int `json:"unchanged"`
	Changed   int `json:"changed"`
	// Undecided counts the lines of Lacking.
	Undecided int `json:"undecided"`
	// NotReplayed counts those refused for their credentials, their form or the server's state, which a log does not hold.
	NotReplayed int       `json:"not_replayed"`
	Lacking     []Lacking `json:"lacking"`
	Notes       []string  `json:"notes"`
}

// Replay decides logged requests again. It is not safe for concurrent use.
type Replay struct {
	callers loggedCallers
	totals  Replayed
	changed map[changeKey]*Changed
	lacking map[lackKey]int
	// ownRoles is set once a line was decided with its logged roles.
	ownRoles bool
}

// Replay starts one.
func (s *Survey) Replay(log Log) *Replay {
	return &Replay{callers: s.loggedCallers(), totals: Replayed{Log: log}, changed: map[changeKey]*Changed{}, lacking: map[lackKey]int{}}
}

// Read replays one file, whose name is for messages.
func (r *Replay) Read(ctx context.Context, name string, file io.Reader) error {
	return r.totals.read(ctx, name, file, func(line *Logged) { r.replay(ctx, line) })
}

// Result returns the changes, most frequent first, and the totals. It fails if there was no decision.
func (r *Replay) Result() ([]*Changed, Replayed, error) {
	totals := r.totals
	totals.Lacking, totals.Notes = []Lacking{}, totals.notes()
	for key, count := range r.lacking {
		totals.Lacking = append(totals.Lacking, Lacking{key, count})
	}
	slices.SortFunc(totals.Lacking, func(a, b Lacking) int {
		return cmp.Or(b.Count-a.Count, slices.Compare([]string{a.Service, a.Route, a.Lacks}, []string{b.Service, b.Route, b.Lacks}))
	})
	if r.ownRoles {
		totals.Notes = append(totals.Notes, "ephemeral users and other issuers' tokens were decided with their logged roles, since the directory cannot know those they have now")
	}
	order := func(c *Changed) []string {
		return []string{c.Service, c.Route, c.Old.String(), c.New.String(), string(c.Cause)}
	}
	return slices.SortedFunc(maps.Values(r.changed), func(a, b *Changed) int {
		return cmp.Or(b.Count-a.Count, slices.Compare(order(a), order(b)))
	}), totals, totals.check()
}

// replayable are the reasons for a denial that follow from what a line holds.
var replayable = map[string]bool{
	reason.PolicyDenied.Name: true, reason.PolicyUnknown.Name: true, reason.NoRoute.Name: true, reason.NoService.Name: true,
	reason.NoCredentials.Name: true, reason.NoRoles.Name: true, reason.UnknownScope.Name: true, reason.UserDisabled.Name: true, reason.Blocked.Name: true,
}

// again is what comes of a line now, or else what it lacks.
type again struct {
	Outcome
	lacks string
	// byDirectory is set where the directory alone refuses the caller.
	byDirectory bool
}

func (r *Replay) replay(ctx context.Context, line *Logged) {
	// With a route, no_route is about the action in the body.
	if line.verdict != "allow" && (!replayable[line.reason] || line.reason == reason.NoRoute.Name && line.route != "") {
		r.totals.NotReplayed++
		return
	}
	q, err := r.callers.question(line)
	var now again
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
		r.totals.Unchanged++
		return
	}
	service, route := line.service, line.route
	if q.endpoint != nil {
		service, route = q.endpoint.Service.Name, q.endpoint.String()
	}
	if now.lacks != "" {
		r.totals.Undecided++
		r.lacking[lackKey{service, route, now.lacks}]++
		return
	}
	r.record(changeKey{service, route, Outcome{line.verdict, line.reason}, now.Outcome, r.cause(ctx, line, q, now)}, line)
}

func denied(e *decision.Endpoint, code *reason.Code) again {
	if e != nil && e.Shadow {
		return again{Outcome: Outcome{"shadow", code.Name}}
	}
	return again{Outcome: Outcome{"deny", code.Name}}
}

func outcomeOf(e *decision.Endpoint, found decision.Finding) again {
	switch {
	case found.Verdict == rego.Deny || found.Refused:
		return denied(e, found.Code)
	case len(found.Open) > 0:
		return again{lacks: strings.Join(found.Open, ", ")}
	}
	return again{Outcome: Outcome{"allow", found.Code.Name}}
}

func (r *Replay) decide(ctx context.Context, line *Logged, q question) again {
	l, e := &r.callers, q.endpoint
	refused := func(code *reason.Code) again {
		now := denied(e, code)
		now.byDirectory = true
		return now
	}
	if (!e.Public || len(e.Checks) > 0) && l.blocked(line) {
		return refused(reason.Blocked)
	}
	if e.Public || line.UserID == "" {
		found := l.ask(ctx, q, nil)
		if found.NeededCaller && line.reason != reason.NoCredentials.Name && (line.reason != reason.NoRoute.Name || line.hasCertificate) {
			return again{lacks: "the caller"}
		}
		return outcomeOf(e, found)
	}
	caller, err := l.asNow(line)
	switch {
	case err != nil:
		return refused(reason.Of(err).Code)
	case line.reason == reason.Blocked.Name && line.hasCertificate && line.fingerprint == "":
		return again{lacks: "the certificate"}
	case !l.fromDirectory(line) && !line.hasRoles:
		return again{lacks: "the caller's roles"}
	}
	r.ownRoles = r.ownRoles || !l.fromDirectory(line)
	found := l.ask(ctx, q, caller)
	switch {
	case found.OtherScope == nil && !line.hasRoles && line.Scope == Scope{}:
		return again{lacks: "the scope"}
	case found.OtherScope == nil:
	case !l.fromDirectory(line):
		return again{lacks: "the caller's roles in the route's scope"}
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
func (r *Replay) cause(ctx context.Context, line *Logged, q question, now again) Cause {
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

// usersNamed bounds Changed.UserIDs.
const usersNamed = 10

func (r *Replay) record(key changeKey, line *Logged) {
	r.totals.Changed++
	group := r.changed[key]
	if group == nil {
		group = &Changed{changeKey: key, Example: *line, UserIDs: []string{}, users: map[string]bool{"": true}}
		r.changed[key] = group
	}
	if group.Count++; !group.users[line.UserID] {
		group.users[line.UserID] = true
		if group.Users++; group.Users <= usersNamed {
			group.UserIDs = append(group.UserIDs, line.UserID)
		}
	}
}
