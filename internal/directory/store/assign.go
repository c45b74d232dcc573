package store

import (
	"context"
	"errors"

	"github.com/keyway/keyway/internal/directory"
)

// GrantRole gives a role, as owner.
func (s *Store) GrantRole(ctx context.Context, owner directory.Owner, named directory.NamedAssignment) (directory.Changes, error) {
	return s.updateNamed(ctx, owner, named, named.PlanGrant)
}

// RevokeRole takes a role away, as owner.
func (s *Store) RevokeRole(ctx context.Context, owner directory.Owner, named directory.NamedAssignment) (directory.Changes, error) {
	return s.updateNamed(ctx, owner, named, named.PlanRevoke)
}

type namedPlanner func(owner directory.Owner, snapshot *directory.Snapshot, whole bool) (directory.Changes, error)

// updateNamed loads the whole directory only if the names are not all ids.
func (s *Store) updateNamed(ctx context.Context, owner directory.Owner, named directory.NamedAssignment, plan namedPlanner) (directory.Changes, error) {
	planner := func(whole bool) Planner {
		return func(snapshot *directory.Snapshot) (directory.Changes, error) { return plan(owner, snapshot, whole) }
	}
	changes, err := s.UpdateOnly(ctx, named.AsIDs().Needs(), planner(false))
	if errors.Is(err, directory.ErrNeedsWhole) {
		return s.Update(ctx, planner(true))
	}
	return changes, err
}
