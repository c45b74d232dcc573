package access

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/access/probe"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/policy"
)

// Caller is someone who is not denied, in one scope.
type Caller struct {
	Holder
	Scope
	Answer
}

// Callers is who can make a request. They are found as they are listed.
type Callers struct {
	Service, Route string
	// Notes say what the directory cannot know. They are complete once the callers have been listed.
	Notes []string

	survey   *Survey
	endpoint *decision.Endpoint
	// example is a request that is asked about, and reach asks for one caller.
	example *extauthz.Request
	reach   func(context.Context, *decision.Supposed) reached
	only    *directory.Scope
	// notedGroups says that Notes has the one about several groups.
	notedGroups bool
}

// Who finds who can make a request. Any header that it lacks is open, and so is
// its body or host if that is empty. It fails if the request falls under no route.
func (s *Survey) Who(request *extauthz.Request) (*Callers, error) {
	request = request.WithPath(request.Path) // A copy.
	request.Headers = slices.DeleteFunc(request.Headers, probe.IsMadeUp)
	e, err := s.inquirer.Find(request)
	if err != nil {
		denial := reason.Of(err)
		return nil, fmt.Errorf("the request is refused before any caller is looked at (%s): %s", denial.Code.Name, denial.Detail)
	}
	q := question{e, request, policy.NoHeaders | policy.NoConnection}
	if len(request.Body) == 0 {
		q.gaps |= policy.NoBody
	}
	if request.Host == "" {
		q.gaps |= policy.NoHost
	}
	return s.callers(e, request, func(ctx context.Context, caller *decision.Supposed) reached {
		return reached{Finding: s.ask(ctx, q, caller), question: q}
	}), nil
}

// WhoReaches finds who can make any request of a route.
func (s *Survey) WhoReaches(route Route) (*Callers, error) {
	for _, p := range s.patterns(route.Service) {
		if p.Route == route {
			return s.callers(p.endpoint, p.filled(nil), func(ctx context.Context, caller *decision.Supposed) reached { return s.reach(ctx, p, caller) }), nil
		}
	}
	return nil, fmt.Errorf("the service %q has no route %s %s", route.Service, route.Method, route.Path)
}

func (s *Survey) callers(e *decision.Endpoint, example *extauthz.Request, reach func(context.Context, *decision.Supposed) reached) *Callers {
	notes := notesOn(e)
	if !e.Public {
		notes = append(notes, s.noteOnBlocks()...)
	}
	return &Callers{Service: e.Service.Name, Route: e.String(), Notes: notes, survey: s, endpoint: e, example: example, reach: reach}
}

// In keeps only the callers in one scope, and anyone.
func (c Callers) In(scope directory.Scope) *Callers {
	c.only = &scope
	return &c
}

// All lists the callers: anyone first, then by scope, users before groups, by id.
// It ends early if ctx does.
func (c *Callers) All(ctx context.Context) iter.Seq[Caller] { return c.After(ctx, Caller{}) }

// After lists those that come after a caller, of which only the ids are read. That gives the next page.
func (c *Callers) After(ctx context.Context, last Caller) iter.Seq[Caller] {
	return func(yield func(Caller) bool) {
		if last.Holder == (Holder{}) {
			found := c.reach(ctx, nil)
			if answer := forAnyone(c.endpoint, found.answer()); answer.Verdict != Deny && !yield(Caller{Holder: Holder{Anyone: true}, Answer: answer}) {
				return
			}
		}
		if c.endpoint.Public {
			return
		}
		scopes := c.survey.scopes()
		if c.only != nil {
			scopes = []directory.Scope{*c.only}
		}
		for _, scope := range scopes {
			order := scope.Compare(last.inDirectory())
			if order < 0 {
				continue
			}
			for _, holder := range c.candidates(ctx, scope) {
				if order == 0 && !holder.follows(last.Holder) {
					continue
				}
				caller, ok := c.decide(ctx, holder, scope)
				if ctx.Err() != nil || ok && !yield(caller) {
					return
				}
			}
			if ctx.Err() != nil {
				return
			}
			c.noteSeveralGroups(ctx, scope)
		}
	}
}

// noteSeveralGroups tells of the first scope in which groups that are each denied get through together.
func (c *Callers) noteSeveralGroups(ctx context.Context, scope directory.Scope) {
	if c.notedGroups {
		return
	}
	found := c.survey.onlyTogether(c.survey.groupsToCombine(scope), scope, func(caller *decision.Supposed) reached { return c.reach(ctx, caller) })
	if c.notedGroups = len(found) > 0; c.notedGroups {
		c.Notes = append(slices.Clip(c.Notes), fmt.Sprintf("%s (such as %s in %s)", severalGroups, found[0], scopeOf(scope)))
	}
}

func (h Holder) follows(other Holder) bool {
	return h.GroupID > other.GroupID || h.GroupID == other.GroupID && h.UserID > other.UserID
}

// candidates leaves out those whose roles are denied to any user that the rules do not name.
func (c *Callers) candidates(ctx context.Context, scope directory.Scope) []Holder {
	s := c.survey
	stranger, err := s.inquirer.WithRoles(decision.Stranger(), scope, nil)
	if err != nil {
		return nil
	}
	named, listed := s.inquirer.NamedUsers(c.example, stranger)
	userIDs, groupIDs := s.holdersIn(scope, func(roleNames []string) bool {
		identity := stranger.Identity
		identity.Roles = roleNames
		found := c.reach(ctx, s.inquirer.Stated(stranger.Principal, identity))
		return !listed || found.Rank() > 0
	})
	userIDs = append(userIDs, named...)
	slices.Sort(userIDs)
	return asHolders(slices.Compact(userIDs), groupIDs)
}

// holdersIn is directory.Holders.In, and everyone can call without a scope.
func (s *Survey) holdersIn(scope directory.Scope, wanted func(roleNames []string) bool) (userIDs, groupIDs []string) {
	if scope != (directory.Scope{}) {
		return s.holders().In(scope, wanted)
	}
	if !wanted(nil) {
		return nil, nil
	}
	for user := range s.dir.Users() {
		userIDs = append(userIDs, user.ID)
	}
	for group := range s.dir.Groups() {
		groupIDs = append(groupIDs, group.ID)
	}
	slices.Sort(userIDs)
	slices.Sort(groupIDs)
	return userIDs, groupIDs
}

func asHolders(userIDs, groupIDs []string) []Holder {
	holders := make([]Holder, 0, len(userIDs)+len(groupIDs))
	for _, id := range userIDs {
		holders = append(holders, Holder{UserID: id})
	}
	for _, id := range groupIDs {
		holders = append(holders, Holder{GroupID: id})
	}
	return holders
}

// supposed returns a user or a group in a scope, or nil if that is refused. It fills in the holder's name.
func (s *Survey) supposed(holder *Holder, scope directory.Scope) *decision.Supposed {
	var who decision.Principal
	if holder.GroupID != "" {
		group, found := s.dir.Group(holder.GroupID)
		if !found {
			return nil
		}
		who, holder.GroupName = decision.Stranger(group.ID), group.Name
	} else {
		var err error
		if who, err = s.inquirer.User(holder.UserID); err != nil {
			return nil
		}
		holder.UserName = who.User.Name
	}
	caller, _ := s.inquirer.InScope(who, scope)
	return caller
}

func (c *Callers) decide(ctx context.Context, holder Holder, scope directory.Scope) (Caller, bool) {
	s := c.survey
	caller := s.supposed(&holder, scope)
	if caller == nil {
		return Caller{}, false
	}
	found := c.reach(ctx, caller)
	if found.Rank() == 0 {
		return Caller{}, false
	}
	return Caller{holder, scopeOf(scope), s.explained(ctx, &found, s.holdingOf(caller))}, true
}
