package server

import (
	"context"
	"errors"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

// fixedDirectory is a directory that was read once.
type fixedDirectory struct {
	snapshot *directory.Snapshot
	synced   *directory.SyncState
}

func (f fixedDirectory) Current() (*directory.Snapshot, error) { return f.snapshot, nil }

func (f fixedDirectory) SyncState() *directory.SyncState { return f.synced }

// Offline returns the engine that a server would run, over the stored directory
// with store.files laid on it. It writes nothing.
func Offline(ctx context.Context, settings *config.Config) (*decision.Engine, error) {
	dir, directoryErr := preview(ctx, settings)
	engine, err := decision.New(settings, dir)
	if err := errors.Join(err, directoryErr); err != nil {
		return nil, err
	}
	return engine, nil
}

func preview(ctx context.Context, settings *config.Config) (fixedDirectory, error) {
	opened, err := store.Open(ctx, settings.Store, string(settings.StateDir), nil)
	if err != nil {
		return fixedDirectory{}, err
	}
	defer opened.Close()
	snapshot, err := opened.Preview(ctx)
	return fixedDirectory{snapshot, opened.SyncState()}, err
}
