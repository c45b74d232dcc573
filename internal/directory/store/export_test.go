package store

import (
	"context"

	"github.com/keyway/keyway/internal/directory"
)

// UpdateOnly is Update for a plan that reads no records but those named.
func (s *Store) UpdateOnly(ctx context.Context, needs []directory.Record, plan Planner) (directory.Changes, error) {
	if s.copy.Load() != nil {
		return s.Update(ctx, plan)
	}
	return s.confirmed(ctx, s.only(needs, s.backend.fetch), plan)
}
