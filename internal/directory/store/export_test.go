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

// LateSettler reads the first withdrawal that is pending, and returns what a writer that then lost its turn would go on to do.
func (s *Store) LateSettler(ctx context.Context) (settle func() error, err error) {
	now, err := s.backend.state(ctx)
	if err != nil {
		return nil, err
	}
	pending, err := s.backend.withdrawals(ctx, now.head.epoch, now.settled)
	return func() error { return s.settleOne(ctx, now.head.epoch, pending[0]) }, err
}

// LatePacker returns what a server would go on to do that has begun a checkpoint of its copy.
func (s *Store) LatePacker(ctx context.Context) (finish func() error) {
	of := s.copy.Load()
	return func() error { return s.storeCheckpoint(ctx, of) }
}

// ErrConflict makes a writer begin again.
var ErrConflict = errConflict
