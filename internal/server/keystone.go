package server

import (
	"maps"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/server/telemetry"
)

// keystoneState is nil if no sync has ever run and there is no keystone.max_age.
func (s *server) keystoneState(current *generation) *telemetry.KeystoneState {
	synced, limit, now := s.store.SyncState(), current.engine.Tokens().AgeLimit, time.Now()
	if limit == nil && synced.ConfirmedAt.IsZero() {
		return nil
	}
	confirmation := func(at time.Time) telemetry.Confirmation {
		c := telemetry.Confirmation{ConfirmedAt: at, Stale: limit.Exceeded(at, now)}
		if !at.IsZero() {
			c.AgeSeconds = now.Sub(at).Seconds()
		}
		return c
	}
	state := &telemetry.KeystoneState{Confirmation: confirmation(synced.ConfirmedAt)}
	if limit != nil {
		state.MaxAgeSeconds = current.settings.Keystone.MaxAge.Seconds()
	}
	dir, err := s.store.Current()
	if err != nil {
		dir = directory.Empty()
	}
	for _, id := range slices.Sorted(maps.Keys(synced.Behind)) {
		behind := confirmation(synced.Behind[id])
		domain, _ := dir.Domain(id)
		behind.DomainID, behind.DomainName = id, domain.Name
		state.Behind = append(state.Behind, behind)
	}
	return state
}
