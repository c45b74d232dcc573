package decision

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/policy"
)

// Sought is the part of a question that a search leaves open.
type Sought string

// The parts that can be sought.
const (
	Subjects  Sought = "subject"
	Resources Sought = "resource"
	Actions   Sought = "action"
)

// ErrNothingListed says that the policy does not supply what a search would range over.
var ErrNothingListed = errors.New("the policy lists nothing to search among")

// Candidates lists what a search ranges over, in the order of their keys. A result
// is a candidate with which Evaluate allows the question, so the two cannot disagree.
func (a *AuthZEN) Candidates(ctx context.Context, dir *directory.Snapshot, q *Question, sought Sought) (found []policy.Entity, err error) {
	switch {
	case sought == Subjects:
		if q.Subject.Type == userType {
			for user := range dir.Users() {
				found = append(found, policy.Entity{Type: userType, ID: user.ID})
			}
		}
	case sought == Resources && a.decision != nil && a.decision.Resources != nil:
		found, err = a.list(ctx, dir, q, a.decision.Resources)
		found = slices.DeleteFunc(found, func(e policy.Entity) bool { return e.Type != q.Resource.Type })
	case sought == Actions && a.decision != nil && a.decision.Actions != nil:
		found, err = a.list(ctx, dir, q, a.decision.Actions)
	default:
		rules := a.service.policy.RuleNames()
		if sought == Resources || len(rules) == 0 {
			return nil, ErrNothingListed
		}
		for _, name := range rules {
			found = append(found, policy.Entity{Name: name})
		}
	}
	slices.SortFunc(found, func(a, b policy.Entity) int { return strings.Compare(a.Key(), b.Key()) })
	return slices.CompactFunc(found, func(a, b policy.Entity) bool { return a.Key() == b.Key() }), err
}

func (a *AuthZEN) list(ctx context.Context, dir *directory.Snapshot, q *Question, listing *policy.Listing) ([]policy.Entity, error) {
	target, err := q.Resource.Target()
	if err != nil {
		return nil, err
	}
	identity := a.identityForListing(dir, q)
	if identity == nil {
		return nil, nil
	}
	return listing.Entities(ctx, policy.Question{Caller: policy.NewCaller(identity, nil), Target: target, Access: &q.AccessRequest})
}

// identityForListing is nil for a subject whom Evaluate would allow nothing in any scope.
func (a *AuthZEN) identityForListing(dir *directory.Snapshot, q *Question) *extauthz.Identity {
	subject, err := q.subject(dir)
	if err != nil {
		return nil
	}
	identity, err := a.inScope(dir, q, subject)
	if err != nil {
		// A resource may name another project, in which the subject does hold roles.
		identity, _ = a.authorize(dir, subject, authn.ScopeRequest{})
	}
	return identity
}

// With returns the question about one candidate, whose own properties outweigh the question's.
func (q *Question) With(sought Sought, candidate policy.Entity) *Question {
	filled := *q
	open := &filled.Action
	switch sought {
	case Subjects:
		open = &filled.Subject
	case Resources:
		open = &filled.Resource
	case Actions:
	}
	open.ID, open.Name = candidate.ID, candidate.Name
	if len(candidate.Properties) > 0 {
		merged := policy.Properties{}
		maps.Copy(merged, open.Properties)
		maps.Copy(merged, candidate.Properties)
		open.Properties = merged
	}
	return &filled
}
