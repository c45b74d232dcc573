package access

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"maps"
	"reflect"
	"slices"
	"strconv"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/policy"
)

// Direction is which way a caller's access to a route changes.
type Direction string

// The directions. Unclear is a verdict that is unknown before and after, for different reasons or for a stale copy.
const (
	Gain    Direction = "gain"
	Unclear Direction = "unclear"
	Loss    Direction = "loss"
)

// Change says that some request of a route comes out differently for a caller.
// The conditions and grants are those of the side that gives more.
type Change struct {
	Change Direction `json:"change"`
	Route
	Holder
	Scope
	Old     Verdict           `json:"old"`
	New     Verdict           `json:"new"`
	Reason  string            `json:"reason,omitempty"`
	Where   map[string]string `json:"where,omitempty"`
	Actions []string          `json:"actions,omitempty"`
	Via     []Grant           `json:"via"`
}

// The two sides of a Diff.
const before, after = 0, 1

// Diff is who gains and loses between two surveys. It is not safe for concurrent use.
type Diff struct {
	// Counts is complete once All has been listed.
	Counts map[Direction]int

	sides  [2]*Survey
	routes []*routePair
	// constants are the texts that the plain routes and their rules name.
	constants map[string]bool
	// changedFor has the plain routes that change for callers of a likeness.
	changedFor map[string][]*routePair
	// undecided are the routes that are unknown to someone before and after, though the policy or the roles changed.
	undecided map[Route]bool
	// together has a change of each direction that only a caller in several groups meets, in words.
	together map[Direction]string
}

// Compare prepares to compare two surveys.
func Compare(old, next *Survey) *Diff {
	d := &Diff{Counts: map[Direction]int{}, sides: [2]*Survey{old, next}, changedFor: map[string][]*routePair{}, undecided: map[Route]bool{}, together: map[Direction]string{}}
	d.routes, d.constants = pairRoutes(d.sides)
	return d
}

// MayGain reports whether any change listed or noted so far is a gain, or may be.
func (d *Diff) MayGain() bool {
	return d.Counts[Gain]+d.Counts[Unclear] > 0 || d.together[Gain]+d.together[Unclear] != ""
}

// All lists the changes: those for anyone, and then by scope and caller. It ends early if ctx does.
func (d *Diff) All(ctx context.Context) iter.Seq[Change] {
	return func(yield func(Change) bool) {
		clear(d.Counts)
		emit := func(changes []Change, holder Holder, scope directory.Scope) bool {
			for _, change := range changes {
				change.Holder, change.Scope = holder, scopeOf(scope)
				if d.Counts[change.Change]++; !yield(change) {
					return false
				}
			}
			return ctx.Err() == nil
		}
		for _, pair := range d.routes {
			if !emit(d.compare(ctx, pair, [2]*decision.Supposed{}), Holder{Anyone: true}, directory.Scope{}) {
				return
			}
		}
		scopes := slices.Concat(d.sides[before].scopes(), d.sides[after].scopes())
		slices.SortFunc(scopes, directory.Scope.Compare)
		withGroups := mapsToGroups(d.sides[before].dir) || mapsToGroups(d.sides[after].dir)
		for _, scope := range slices.Compact(scopes) {
			ofGroups := map[string][]Change{}
			for _, holder := range d.holdersIn(scope, withGroups) {
				callers := [2]*decision.Supposed{d.sides[before].supposed(&holder, scope), d.sides[after].supposed(&holder, scope)}
				changes := d.changesFor(ctx, callers)
				if !emit(changes, holder, scope) {
					return
				} else if holder.GroupID != "" {
					ofGroups[holder.GroupID] = changes
				}
			}
			d.noteSeveralGroups(ctx, scope, ofGroups)
		}
	}
}

func (d *Diff) holdersIn(scope directory.Scope, withGroups bool) []Holder {
	var userIDs, groupIDs []string
	for _, side := range d.sides {
		users, groups := side.holdersIn(scope, func([]string) bool { return true })
		if userIDs = append(userIDs, users...); withGroups {
			groupIDs = append(groupIDs, groups...)
		}
	}
	slices.Sort(userIDs)
	slices.Sort(groupIDs)
	return asHolders(slices.Compact(userIDs), slices.Compact(groupIDs))
}

// changesFor compares every route for one caller, who is nil on a side that refuses it.
func (d *Diff) changesFor(ctx context.Context, callers [2]*decision.Supposed) (changes []Change) {
	if callers == [2]*decision.Supposed{} {
		return nil
	}
	same := callers[before] != nil && callers[after] != nil && callers[before].DefaultProjectID == callers[after].DefaultProjectID &&
		reflect.DeepEqual(&callers[before].Identity, &callers[after].Identity)
	// A caller for whom nothing differs skips routes that another of that likeness cannot.
	key := strconv.FormatBool(same) + likeness(callers, d.constants)
	routes, known := d.changedFor[key]
	if !known {
		routes = d.routes
	}
	var toCompare []*routePair
	for _, pair := range routes {
		if same && pair.same {
			continue
		}
		found := d.compare(ctx, pair, callers)
		if changes = append(changes, found...); !known && (len(found) > 0 || !pair.plain) {
			toCompare = append(toCompare, pair)
		}
	}
	if !known {
		d.changedFor[key] = toCompare
	}
	return changes
}

// compare puts the same requests to both sides, and returns at most one change in each direction.
// Without callers it is for anyone.
func (d *Diff) compare(ctx context.Context, pair *routePair, callers [2]*decision.Supposed) (changes []Change) {
	forAnyone, c := callers == [2]*decision.Supposed{}, pair.choicesFor(callers)
	try := func(values []string, gaps policy.Gaps) {
		var found [2]reached
		var open [2]bool
		for side, s := range d.sides {
			q := question{request: pair.shown.filled(values), gaps: pair.shown.gaps | gaps}
			q.endpoint, _ = s.inquirer.Find(q.request)
			if own := pair.patterns[side]; own != nil && own.endpoint != q.endpoint {
				return // These values lead to another route.
			} else if q.endpoint != nil {
				found[side], open[side] = reached{s.ask(ctx, q, callers[side]), q, values}, q.endpoint.Public || q.endpoint.Shadow
			}
		}
		// Where a side lets everyone through, the change for anyone says it all.
		if !forAnyone && (open[before] != open[after] || !found[before].NeededCaller && !found[after].NeededCaller) {
			return
		}
		for _, change := range d.changesIn(ctx, pair, found, callers) {
			if !slices.ContainsFunc(changes, func(other Change) bool { return other.Change == change.Change }) {
				changes = append(changes, change)
			}
		}
	}
	for values := range c.samples() {
		try(values, 0)
	}
	if !c.complete && pair.patterns[before] != nil && pair.patterns[after] != nil {
		try(c.naming, policy.NoPath)
	}
	return changes
}

func (d *Diff) changesIn(ctx context.Context, pair *routePair, found [2]reached, callers [2]*decision.Supposed) (changes []Change) {
	var answers [2]Answer
	for side := range found {
		e := found[side].question.endpoint
		if answers[side] = answerOf(&found[side].Finding); found[side].Refused {
			answers[side].Verdict = Deny
		}
		if e != nil && callers == [2]*decision.Supposed{} {
			answers[side] = forAnyone(e, answers[side])
		}
	}
	add := func(direction Direction, side int) {
		change := Change{
			Change: direction, Route: pair.shown.Route, Old: answers[before].Verdict, New: answers[after].Verdict,
			Reason: answers[side].Reason, Where: where(pair.shown.endpoint, found[side].values), Actions: answers[side].Actions, Via: []Grant{},
		}
		if s := d.sides[side]; callers[side] != nil {
			change.Via = s.via(s.holdingOf(callers[side]), s.asFar(ctx, &found[side]))
		}
		changes = append(changes, change)
	}
	if givesMore(answers[after], answers[before]) {
		add(Gain, after)
	}
	if givesMore(answers[before], answers[after]) {
		add(Loss, before)
	}
	if changes == nil && answers[after].Verdict == Unknown {
		differs := !pair.same || callers[before] != nil && callers[after] != nil && !slices.Equal(callers[before].Identity.Roles, callers[after].Identity.Roles)
		// A stale copy keeps the policy from being asked at all.
		if answers[before].Reason != answers[after].Reason || differs && found[after].Code == reason.KeystoneCopyStale {
			add(Unclear, after)
		} else if differs {
			d.undecided[pair.shown.Route] = true
		}
	}
	return changes
}

func givesMore(a, b Answer) bool {
	if a.Verdict != Unknown || b.Verdict != Unknown {
		return a.Verdict != b.Verdict && (a.Verdict == Allow || b.Verdict == Deny)
	}
	return b.Actions != nil && (a.Actions == nil || slices.ContainsFunc(a.Actions, func(action string) bool { return !slices.Contains(b.Actions, action) }))
}

// Notes say what the comparison cannot see. They are complete once All has been listed.
func (d *Diff) Notes() []string {
	old, next := d.sides[before], d.sides[after]
	notes := notesOn(slices.Concat(old.inquirer.Endpoints(), next.inquirer.Endpoints())...)
	if len(d.undecided) > 0 {
		first := slices.MinFunc(slices.Collect(maps.Keys(d.undecided)), func(a, b Route) int { return cmp.Compare(a.String(), b.String()) })
		notes = append(notes, fmt.Sprintf(
			"the policy, the route or a caller's roles changed where a verdict is unknown before and after, so a change may be hidden there (routes: %d, such as %s)", len(d.undecided), first))
	}
	for _, direction := range slices.Sorted(maps.Keys(d.together)) {
		notes = append(notes, fmt.Sprintf(
			"for a caller whom a mapping puts in several groups there is a change (%s) that none of them has alone, and it has no row (such as %s)", direction, d.together[direction]))
	}
	if !sameLogins(old.dir, next.dir) {
		notes = append(notes, "the mappings or identity providers differ, which changes who can authenticate as whom; that is not compared")
	}
	if !slices.Equal(certificateBlocks(old.dir), certificateBlocks(next.dir)) {
		notes = append(notes, "the blocked certificates or SPIFFE IDs differ; that is not compared")
	}
	for _, pair := range d.routes {
		if a, b := pair.patterns[before], pair.patterns[after]; a != nil && b != nil {
			if a, b := a.endpoint.Service, b.endpoint.Service; !slices.Equal(a.Hosts, b.Hosts) || !slices.Equal(a.Destinations, b.Destinations) {
				notes = append(notes, fmt.Sprintf("the hosts or destinations of service %q differ; services are compared by name", a.Name))
			}
		}
	}
	return slices.Compact(notes)
}

// RouteChanges is the changes of one route in one direction.
type RouteChanges struct {
	Change Direction
	Route
	// Count is how many there are, and First the first of them.
	Count int
	First []Change
}

// ByRoute groups the changes, gains first, and keeps up to limit of each group.
func (d *Diff) ByRoute(ctx context.Context, limit int) []*RouteChanges {
	groups := map[Direction]map[Route]*RouteChanges{Gain: {}, Unclear: {}, Loss: {}}
	for change := range d.All(ctx) {
		group := groups[change.Change][change.Route]
		if group == nil {
			group = &RouteChanges{Change: change.Change, Route: change.Route}
			groups[change.Change][change.Route] = group
		}
		if group.Count++; group.Count <= limit {
			group.First = append(group.First, change)
		}
	}
	var ordered []*RouteChanges
	for _, direction := range []Direction{Gain, Unclear, Loss} {
		for _, pair := range d.routes {
			if group := groups[direction][pair.shown.Route]; group != nil {
				ordered = append(ordered, group)
			}
		}
	}
	return ordered
}
