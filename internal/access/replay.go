package access

import (
	"cmp"
	"context"
	"io"
	"maps"
	"runtime"
	"slices"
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
	// NotReplayed counts those refused for their credentials, their form or the server's state, which a log does not hold,
	// and CORS preflights and the answers of the decision API, whose headers and properties it does not hold either.
	NotReplayed int       `json:"not_replayed"`
	Lacking     []Lacking `json:"lacking"`
	Notes       []string  `json:"notes"`
}

// Replay decides logged requests again, on every core. It is not safe for concurrent use.
type Replay struct {
	log       Log
	replayers []*replayer
}

// Replay starts one.
func (s *Survey) Replay(log Log) *Replay {
	r := &Replay{log: log}
	for range min(runtime.GOMAXPROCS(0), maxReplayers) {
		r.replayers = append(r.replayers, &replayer{callers: s.loggedCallers(), changed: map[changeKey]*Changed{}, lacking: map[lackKey]int{}})
	}
	return r
}

const (
	// maxReplayers is as many as the one goroutine that parses can keep busy.
	maxReplayers = 8
	// usersNamed bounds Changed.UserIDs.
	usersNamed = 10
)

// Read replays one file, whose name is for messages.
func (r *Replay) Read(ctx context.Context, name string, file io.Reader) error {
	var visitors []func(*Logged)
	for _, share := range r.replayers {
		visitors = append(visitors, func(line *Logged) { share.replay(ctx, line) })
	}
	return r.log.read(ctx, name, file, visitors...)
}

func groupOf(groups map[changeKey]*Changed, key changeKey) *Changed {
	if groups[key] == nil {
		groups[key] = &Changed{changeKey: key, users: map[string]bool{}}
	}
	return groups[key]
}

// add keeps the first line of the log as the example.
func (c *Changed) add(count int, example *Logged) *Changed {
	if c.Count == 0 || example.number < c.Example.number {
		c.Example = *example
	}
	c.Count += count
	return c
}

// Result returns the changes, most frequent first, and the totals. It fails if there was no decision.
func (r *Replay) Result() ([]*Changed, Replayed, error) {
	totals := Replayed{Log: r.log, Lacking: []Lacking{}, Notes: r.log.notes()}
	changed, lacking := map[changeKey]*Changed{}, map[lackKey]int{}
	for _, share := range r.replayers {
		totals.Unchanged += share.unchanged
		totals.NotReplayed += share.notReplayed
		for key, group := range share.changed {
			maps.Copy(groupOf(changed, key).add(group.Count, &group.Example).users, group.users)
		}
		for key, count := range share.lacking {
			lacking[key] += count
		}
	}
	for _, group := range changed {
		delete(group.users, "")
		totals.Changed, group.Users = totals.Changed+group.Count, len(group.users)
		group.UserIDs = append([]string{}, slices.Sorted(maps.Keys(group.users))[:min(group.Users, usersNamed)]...)
	}
	for key, count := range lacking {
		totals.Undecided, totals.Lacking = totals.Undecided+count, append(totals.Lacking, Lacking{key, count})
	}
	slices.SortFunc(totals.Lacking, func(a, b Lacking) int {
		return cmp.Or(b.Count-a.Count, slices.Compare([]string{a.Service, a.Route, a.Lacks}, []string{b.Service, b.Route, b.Lacks}))
	})
	if slices.ContainsFunc(r.replayers, func(share *replayer) bool { return share.ownRoles }) {
		totals.Notes = append(totals.Notes, "ephemeral users and other issuers' tokens were decided with their logged roles, since the directory cannot know those they have now")
	}
	order := func(c *Changed) []string {
		return []string{c.Service, c.Route, c.Old.String(), c.New.String(), string(c.Cause)}
	}
	return slices.SortedFunc(maps.Values(changed), func(a, b *Changed) int {
		return cmp.Or(b.Count-a.Count, slices.Compare(order(a), order(b)))
	}), totals, totals.check()
}
