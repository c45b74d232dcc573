package access

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
)

// Reach is a route that a caller is not denied, in one scope.
type Reach struct {
	Route
	// Anyone is set if it takes no credentials.
	Anyone bool `json:"anyone,omitempty"`
	Scope
	Answer
}

// Reaches is what a caller can reach. The routes are found as they are listed.
type Reaches struct {
	Holder
	// Notes say why the caller is refused, if so, and what the directory cannot know. They are complete once the routes have been listed.
	Notes []string

	survey *Survey
	// who is nil for a caller who is refused.
	who     *decision.Principal
	service string
	only    *directory.Scope
	// notedGroups says that Notes has the one about several groups.
	notedGroups bool
}

// WhatUser finds what a user of the directory can reach.
func (s *Survey) WhatUser(id string) *Reaches {
	user, _ := s.dir.User(id)
	who, err := s.inquirer.User(id)
	return s.reaches(Holder{UserID: id, UserName: user.Name}, who, err, s.noteOnBlocks()...)
}

// WhatGroup finds what a caller can reach whom a mapping puts in one group.
func (s *Survey) WhatGroup(id string) *Reaches {
	group, _ := s.dir.Group(id)
	return s.reaches(Holder{GroupID: id, GroupName: group.Name}, decision.Stranger(id), nil, s.noteOnBlocks()...)
}

// WhatCertificate finds what the holder of a request's certificate can reach.
func (s *Survey) WhatCertificate(ctx context.Context, request *extauthz.Request) *Reaches {
	who, err := s.inquirer.Holder(ctx, request)
	return s.reaches(Holder{UserID: who.User.ID, UserName: who.User.Name}, who, err)
}

func (s *Survey) reaches(holder Holder, who decision.Principal, err error, notes ...string) *Reaches {
	r := &Reaches{Holder: holder, Notes: append(notesOn(s.inquirer.Endpoints()...), notes...), survey: s, who: &who}
	if err == nil {
		_, err = s.inquirer.InScope(who, directory.Scope{})
	}
	if err != nil {
		denial := reason.Of(err)
		r.who, r.Notes = nil, slices.Insert(r.Notes, 0, fmt.Sprintf("this caller is refused (%s): %s", denial.Code.Name, denial.Detail))
	}
	return r
}

// In keeps only what is reached in one scope, or by anyone.
func (r Reaches) In(scope directory.Scope) *Reaches {
	r.only = &scope
	return &r
}

// Of keeps only one service's routes.
func (r Reaches) Of(service string) (*Reaches, error) {
	r.service = service
	return &r, r.survey.checkService(service)
}

// Services lists the names of the services that have routes.
func (s *Survey) Services() (names []string) {
	for _, e := range s.inquirer.Endpoints() {
		names = append(names, e.Service.Name)
	}
	return slices.Compact(names)
}

func (s *Survey) checkService(name string) error {
	if s.inquirer.ForService(name) == nil {
		return fmt.Errorf("there is no service %q%s", name, suggest.Hint(name, s.Services()))
	}
	return nil
}

// All lists the routes by service and as they are written, each in every scope
// in which some request of it is not denied. It ends early if ctx does.
func (r *Reaches) All(ctx context.Context) iter.Seq[Reach] {
	return func(yield func(Reach) bool) {
		s, holdings := r.survey, r.holdings()
		for _, p := range s.patterns(r.service) {
			if p.endpoint.Public || p.endpoint.Shadow {
				var caller *decision.Supposed
				if p.endpoint.Public && r.who != nil {
					caller = s.inquirer.Stated(*r.who, extauthz.Identity{}) // A public route's decision can read the certificate.
				}
				found := s.reach(ctx, p, caller)
				if answer := forAnyone(p.endpoint, found.answer()); answer.Verdict != Deny && !yield(Reach{Route: p.Route, Anyone: true, Answer: answer}) {
					return
				}
			}
			for i := 0; i < len(holdings) && !p.endpoint.Public; i++ {
				h := holdings[i]
				found := s.reach(ctx, p, h.Supposed)
				if ctx.Err() != nil || found.Rank() > 0 && !yield(Reach{Route: p.Route, Scope: scopeOf(h.Scope()), Answer: s.explained(ctx, &found, h)}) {
					return
				}
			}
		}
		if r.GroupID != "" {
			r.noteSeveralGroups(ctx, holdings)
		}
	}
}

// noteSeveralGroups tells of the first route that a group reaches only together with others.
func (r *Reaches) noteSeveralGroups(ctx context.Context, holdings []*holding) {
	s, patterns := r.survey, r.survey.patterns(r.service)
	for _, h := range holdings {
		groups := s.groupsToCombine(h.Scope(), r.GroupID)
		for i := 0; i < len(patterns) && groups != nil && !r.notedGroups && ctx.Err() == nil; i++ {
			found := s.onlyTogether(groups, h.Scope(), func(caller *decision.Supposed) reached { return s.reach(ctx, patterns[i], caller) })
			if at := slices.IndexFunc(found, func(h combination) bool { return slices.Contains(h.ids, r.GroupID) }); at >= 0 {
				r.notedGroups = true
				r.Notes = append(slices.Clip(r.Notes), fmt.Sprintf("%s (such as %s in %s, for %s)", severalGroups, found[at], scopeOf(h.Scope()), patterns[i].Route))
			}
		}
	}
}

// holdings lists the caller in each scope that it can have.
func (r *Reaches) holdings() (holdings []*holding) {
	if r.who == nil {
		return nil
	}
	s := r.survey
	for _, scope := range s.scopes() {
		// Looking for a grant first spares the wording of a refusal for every other scope.
		if r.only != nil && scope != *r.only || scope != (directory.Scope{}) && len(s.dir.Grants(subjectOf(r.who), scope)) == 0 {
			continue
		}
		if caller, err := s.inquirer.InScope(*r.who, scope); err == nil {
			holdings = append(holdings, s.holdingOf(caller))
		}
	}
	return holdings
}

func subjectOf(who *decision.Principal) directory.Subject {
	if who.Ephemeral {
		return directory.Subject{GroupIDs: who.GroupIDs}
	}
	return directory.Subject{UserID: who.User.ID}
}
