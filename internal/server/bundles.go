package server

import (
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/internal/server/telemetry"
)

// build makes the generation of a configuration, with the newest bundles that fit it.
// Nothing is built from files that are changing.
func (r *reloader) build(settings *config.Config) (next *generation, err error) {
	err = r.bundles.Load(settings, func() error {
		built, err := newGeneration(settings, r.server.store, r.server.store, r.server.record)
		if r.server.current.Load() != nil && !r.configuration.watcher.unchanged() {
			return errChanging
		} else if err == nil {
			next = built
		}
		return err
	})
	return next, err
}

func (r *reloader) bundleStates(bundles []policy.Bundle) []telemetry.BundleState {
	var states []telemetry.BundleState
	for _, bundle := range bundles {
		state := telemetry.BundleState{URL: bundle.Name(), Revision: bundle.Revision}
		if followed, isRemote := r.bundles.State(bundle.Bundle); isRemote {
			state.AgeSeconds = time.Since(followed.ConfirmedAt).Seconds()
			if followed.Err != nil {
				state.Error = followed.Err.Error()
			} else if followed.Waiting && r.configuration.failure() != nil {
				state.Error = "a later one has been fetched, and is not in force until the configuration loads again"
			}
		}
		states = append(states, state)
	}
	return states
}
