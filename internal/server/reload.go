package server

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy/bundle"
	"github.com/keyway/keyway/internal/server/telemetry"
)

// retryInterval is how often a failed reload is tried again with the files
// unchanged, since its cause may lie elsewhere, such as in the store.
const retryInterval = 10 * time.Second

// reloader keeps a server in step with its files. The configuration and the
// directory files reload apart, so that a mistake in one does not hold back a
// revocation in the other.
type reloader struct {
	// installed says that a new generation is in force.
	installed chan struct{}

	server                   *server
	bundles                  *bundle.Follower
	configuration, directory source
}

// source is a set of files that are loaded together.
type source struct {
	name string
	// load puts the files in force. It may point the watcher at other files.
	load    func(ctx context.Context, forced bool) error
	watcher *watcher
	// accepted is the files as they were last put in force.
	accepted stamp
	triedAt  time.Time

	mu  sync.Mutex
	err error
}

// errChanging means that a load saw its files change, and waits for them to settle.
var errChanging = errors.New("the files changed while they were being read")

// newReloader loads the server's first generation.
func newReloader(ctx context.Context, s *server) (*reloader, error) {
	if err := ensureKeys(s.started); err != nil {
		return nil, err
	}
	r := &reloader{server: s, bundles: bundle.NewFollower(ctx, s.log), installed: make(chan struct{}, 1)}
	r.configuration = source{name: "configuration", load: r.loadConfiguration, watcher: newWatcher(configurationFiles(s.started))}
	r.directory = source{name: "store.files", load: r.loadDirectory, watcher: newWatcher(config.Strings(s.started.Store.Files))}
	r.configuration.accepted, r.directory.accepted = r.configuration.watcher.handled, r.directory.watcher.handled
	first, err := r.build(s.started)
	if err != nil {
		return nil, err
	}
	first.engine.Trust().Succeed(nil)
	r.install(first)
	<-r.installed
	return r, nil
}

// configurationFiles are all of a configuration's inputs but the directory files.
func configurationFiles(settings *config.Config) []string {
	return slices.DeleteFunc(settings.Inputs(), func(path string) bool { return slices.Contains(settings.Store.Files, config.Path(path)) })
}

func (r *reloader) run(ctx context.Context, hangups <-chan os.Signal) {
	var watching sync.WaitGroup
	defer watching.Wait()
	forceConfiguration, forceDirectory := make(chan struct{}, 1), make(chan struct{}, 1)
	watching.Go(func() { r.watch(ctx, &r.configuration, forceConfiguration) })
	watching.Go(func() { r.watch(ctx, &r.directory, forceDirectory) })
	watching.Go(func() { r.server.pollSigned(ctx, r.installed) })
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			r.server.recorder.Reopen()
			r.bundles.PollNow()
			for _, force := range []chan struct{}{forceConfiguration, forceDirectory} {
				select {
				case force <- struct{}{}:
				default:
				}
			}
		}
	}
}

func (r *reloader) watch(ctx context.Context, s *source, force <-chan struct{}) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		forced := false
		select {
		case <-ctx.Done():
			return
		case <-force:
			forced = true
		case <-ticker.C:
		}
		if s == &r.directory {
			s.watcher.paths = config.Strings(r.server.current.Load().settings.Store.Files)
		}
		now := time.Now()
		changed, settled := s.watcher.poll(now)
		if settled && s == &r.configuration && r.bundles.TakeArrival() {
			changed = true
		}
		retry := s.failure() != nil && now.Sub(s.triedAt) >= retryInterval
		if forced && len(s.watcher.paths) > 0 || settled && (changed || retry) {
			r.reload(ctx, s, forced, !forced && !changed)
		}
	}
}

// reload loads a source and reports how that went, unless a retry went as before.
func (r *reloader) reload(ctx context.Context, s *source, forced, retry bool) {
	s.watcher.handled, s.triedAt = s.watcher.seen, time.Now()
	err := s.load(ctx, forced)
	if errors.Is(err, errChanging) || ctx.Err() != nil || retry && err != nil && err.Error() == s.failure().Error() {
		return
	}
	s.mu.Lock()
	s.err = err
	s.mu.Unlock()
	r.server.recorder.Reloaded(err)
	if err != nil {
		r.server.log.Error("reload failed; what was loaded before stays in force", "of", s.name, "error", err)
		return
	}
	s.accepted = s.watcher.handled
	r.server.log.Info("reloaded", "of", s.name)
}

func (s *source) failure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

func (s *source) refuseEmptied(forced bool) error {
	if forced {
		return nil
	}
	return s.watcher.handled.emptied(s.accepted)
}

func (r *reloader) loadConfiguration(_ context.Context, forced bool) error {
	s, started := &r.configuration, r.server.started
	settings, err := config.Load(started.Position.File)
	if !s.watcher.unchanged() {
		return errChanging
	} else if err != nil {
		return err
	}
	s.watcher.follow(configurationFiles(settings))
	if err := s.refuseEmptied(forced); err != nil {
		return err
	}
	if (settings.Listen.TLS == nil) != (started.Listen.TLS == nil) {
		return settings.Listen.Position.Errorf("turning listen.tls on or off needs a restart")
	}
	if err := checkAPIReload(started, settings); err != nil {
		return err
	}
	// If the keys were deleted, the new one is a change that makes this load start over.
	if err := ensureKeys(settings); err != nil {
		return err
	}
	next, err := r.build(settings)
	if err != nil {
		return err
	}
	next.engine.Succeed(r.server.current.Load().engine)
	next.engine.Tokens().Succeed(r.server.current.Load().engine.Tokens().Verifier)
	next.engine.Trust().Succeed(r.server.current.Load().engine.Trust())
	r.install(next)
	return nil
}

func (r *reloader) install(next *generation) {
	r.server.current.Store(next)
	select {
	case r.installed <- struct{}{}:
	default:
	}
	for _, warning := range next.engine.Warnings() {
		r.server.log.Warn(warning)
	}
	if keys := restartFor(r.server.started, next.settings); keys != nil {
		r.server.log.Warn("some changes take effect only at a restart", "keys", keys)
	}
}

func (r *reloader) loadDirectory(ctx context.Context, forced bool) error {
	if err := r.directory.refuseEmptied(forced); err != nil {
		return err
	}
	return r.server.store.ApplyFiles(ctx, r.directory.watcher.paths)
}

func (r *reloader) state() telemetry.ReloadState {
	current := r.server.current.Load()
	state := telemetry.ReloadState{LoadedAt: current.loadedAt, RestartFor: restartFor(r.server.started, current.settings)}
	if err := errors.Join(r.configuration.failure(), r.directory.failure()); err != nil {
		state.Error = err.Error()
	}
	return state
}

// restartFor lists the keys that differ and that a reload cannot put in force.
func restartFor(started, latest *config.Config) []string {
	fixed := func(c config.Config) config.Config {
		c.Listen.TLS, c.Store.Files = nil, nil
		return c
	}
	a, b := fixed(*started), fixed(*latest)
	var keys []string
	for key, same := range map[string]bool{
		"listen": sameJSON(a.Listen, b.Listen), "state_dir": a.StateDir == b.StateDir,
		"store": sameJSON(a.Store, b.Store), "telemetry": sameJSON(a.Telemetry, b.Telemetry),
	} {
		if !same {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

// sameJSON compares two sections without the lines that they were read from.
func sameJSON[T any](a, b T) bool {
	first, firstErr := json.Marshal(a)
	second, secondErr := json.Marshal(b)
	return firstErr == nil && secondErr == nil && bytes.Equal(first, second)
}
