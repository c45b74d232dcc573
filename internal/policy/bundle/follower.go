package bundle

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyway/keyway/internal/config"
)

// maxBackOff is how often the wait between polls may double.
const maxBackOff = 3

// Follower keeps a server's remote bundles current. It only fetches: a new archive
// comes into force through [Follower.Load], like any other change.
type Follower struct {
	ctx     context.Context
	log     *slog.Logger
	arrived atomic.Bool

	mutex   sync.Mutex // also guards the sources' fields
	sources map[config.OutputPath]*source
}

// source is one bundle of one service.
type source struct {
	settings config.Bundle
	// good is the archive in force, or at a start the one that was kept.
	good []byte
	// confirmedAt is when good was last known to be the latest.
	confirmedAt time.Time
	latest      download
	fetchedAt   time.Time
	// fetchErr is that of the last fetch, and refusal says why latest is not in force.
	fetchErr, refusal error
	wake              chan struct{}
	stop              context.CancelFunc
}

func (s *source) hasNews() bool {
	return s.latest.archive != nil && !bytes.Equal(s.latest.archive, s.good)
}

// NewFollower returns a Follower that polls until ctx ends.
func NewFollower(ctx context.Context, log *slog.Logger) *Follower {
	return &Follower{ctx: ctx, log: log}
}

// TakeArrival reports whether a new archive has come since it was last asked.
func (f *Follower) TakeArrival() bool { return f.arrived.Swap(false) }

// PollNow asks every source without waiting for its interval, or for its answer.
func (f *Follower) PollNow() {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	for _, s := range f.sources {
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
}

// offer is one bundle during a load.
type offer struct {
	*source
	// wanted is the bundle in the configuration being loaded.
	wanted *config.Bundle
	// Either may be nil, but not both.
	old, news []byte
	refused   error
}

// Load calls compile with archives filled into the configuration, until it finds the newest
// that compile accepts: a bad one leaves the last good one, and holds back no other.
// If it returns nil, the last call that succeeded is taken to be in force. It waits only
// for bundles that it does not yet follow. Calls must not overlap.
func (f *Follower) Load(settings *config.Config, compile func() error) error {
	offers, err := f.gather(settings)
	if err != nil {
		return err
	}
	defer func() {
		for _, o := range offers {
			o.wanted.Archive = nil
		}
	}()
	var changed []*offer
	for _, o := range offers {
		if o.wanted.Archive = o.old; o.news != nil {
			o.wanted.Archive = o.news
		}
		if o.news != nil && o.old != nil {
			changed = append(changed, o)
		}
	}
	if allErr := compile(); allErr != nil {
		for _, o := range changed {
			o.wanted.Archive, o.refused = o.old, allErr
		}
		if len(changed) == 0 || compile() != nil {
			return allErr
		}
		for i := 0; len(changed) > 1 && i < len(changed); i++ {
			o := changed[i]
			o.wanted.Archive = o.news
			if o.refused = compile(); o.refused != nil {
				o.wanted.Archive = o.old
			}
		}
	}
	f.commit(offers)
	return nil
}

// gather finds the archives to choose from, and fetches those that are not yet followed.
func (f *Follower) gather(settings *config.Config) ([]*offer, error) {
	var offers []*offer
	var fetching sync.WaitGroup
	for i := range settings.Services {
		bundles := settings.Services[i].Policy.Bundles
		for j := range bundles {
			if bundles[j].File != "" {
				continue
			}
			o := &offer{source: f.sources[bundles[j].KeptFile], wanted: &bundles[j]}
			if offers = append(offers, o); o.source == nil {
				o.source = &source{wake: make(chan struct{}, 1)}
				o.good, o.confirmedAt = readKept(*o.wanted)
				fetching.Go(func() { f.fetch(f.ctx, o.source, *o.wanted, loadTimeout) })
			}
		}
	}
	fetching.Wait()
	f.mutex.Lock()
	defer f.mutex.Unlock()
	f.arrived.Store(false)
	var errs []error
	for _, o := range offers {
		if o.old = o.good; o.hasNews() {
			o.news = o.latest.archive
		} else if o.old == nil {
			errs = append(errs, o.wanted.Position.Errorf("%w; no earlier copy is kept in state_dir", o.fetchErr))
		}
	}
	return offers, errors.Join(errs...)
}

func (f *Follower) commit(offers []*offer) {
	for _, o := range offers {
		if o.news == nil || o.refused != nil {
			continue
		}
		if err := keep(*o.wanted, o.news); err != nil {
			f.log.Warn("a bundle could not be kept on disk, so a restart will need its source", "bundle", o.wanted.Name(), "error", err)
		}
	}
	f.mutex.Lock()
	defer f.mutex.Unlock()
	previous := f.sources
	f.sources = map[config.OutputPath]*source{}
	for _, o := range offers {
		if o.refused != nil && (o.refusal == nil || o.refusal.Error() != o.refused.Error()) {
			f.log.Error("a bundle was refused; the last good one stays in force", "bundle", o.wanted.Name(), "error", o.refused)
		}
		if o.refusal, o.good = o.refused, o.wanted.Archive; o.latest.archive != nil && !o.hasNews() {
			o.confirmedAt = o.fetchedAt
		} else if o.hasNews() && !bytes.Equal(o.latest.archive, o.news) {
			f.arrived.Store(true) // It came during this load.
		}
		o.settings = *o.wanted
		o.settings.Archive = nil
		f.sources[o.settings.KeptFile] = o.source
	}
	for key, s := range previous {
		if f.sources[key] != s {
			s.stop()
		}
	}
	for _, s := range f.sources {
		if s.stop == nil {
			var ctx context.Context
			ctx, s.stop = context.WithCancel(f.ctx)
			go f.poll(ctx, s)
		}
	}
}

func (f *Follower) poll(ctx context.Context, s *source) {
	settings := func() config.Bundle {
		f.mutex.Lock()
		defer f.mutex.Unlock()
		return s.settings
	}
	for failures := 0; ; {
		// Servers that started together should not keep asking together.
		wait := settings().PollInterval.Duration << min(failures, maxBackOff)
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		case <-time.After(wait - rand.N(wait/5+1)):
		}
		failures++
		if f.fetch(ctx, s, settings(), pollTimeout) {
			failures = 0
		}
	}
}

// fetch asks for a source's latest archive, and reports whether there was an answer.
func (f *Follower) fetch(ctx context.Context, s *source, settings config.Bundle, timeout time.Duration) bool {
	f.mutex.Lock()
	known := s.latest.version
	f.mutex.Unlock()
	began := time.Now()
	fetched, err := fetch(ctx, settings, known, timeout)

	f.mutex.Lock()
	defer f.mutex.Unlock()
	if err != nil && s.fetchErr == nil && s.good != nil && ctx.Err() == nil {
		f.log.Warn("a bundle's source does not answer; the last good one stays in force", "error", err)
	}
	if s.fetchErr = err; err != nil {
		return false
	}
	s.latest.version, s.fetchedAt = fetched.version, began
	if fetched.archive != nil && !bytes.Equal(fetched.archive, s.latest.archive) {
		s.latest.archive, s.refusal = fetched.archive, nil
		if s.hasNews() && s.stop != nil {
			f.arrived.Store(true)
		}
	}
	if !s.hasNews() {
		s.latest.archive, s.confirmedAt = s.good, began
		_ = os.Chtimes(string(settings.KeptFile), began, began) // At worst, a restart takes the copy for older than it is.
	}
	return true
}

// State says how current a bundle in force is.
type State struct {
	// ConfirmedAt is when it was last known to be the latest.
	ConfirmedAt time.Time
	// Err says why a later one may not be in force.
	Err error
	// Waiting says that a later one has been fetched, and no Load has yet taken or refused it.
	Waiting bool
}

// State returns the state of a remote bundle.
func (f *Follower) State(settings config.Bundle) (State, bool) {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	s := f.sources[settings.KeptFile]
	if s == nil {
		return State{}, false
	}
	return State{ConfirmedAt: s.confirmedAt, Err: errors.Join(s.refusal, s.fetchErr), Waiting: s.hasNews() && s.refusal == nil}, true
}
