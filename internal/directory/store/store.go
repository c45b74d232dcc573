// Package store keeps the directory, in Redis or in an embedded file, and keeps
// a copy in memory current by following the store's feed of changes.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
)

// ErrUnacknowledged says that a write was made, but a failover could still lose it.
var ErrUnacknowledged = errors.New("the write was made, but too few replicas acknowledged it")

// Store is a connection to the store, with a copy of its directory. It is safe for concurrent use.
type Store struct {
	// Warn is told what the author of a write should know. It logs, unless it is replaced before use.
	Warn func(message string)

	backend          backend
	log              *slog.Logger
	maxStaleness     time.Duration
	historyRetention time.Duration
	files            *files

	// syncing is held from reading the head to replacing the copy, so that the copy never goes back.
	syncing      *semaphore.Weighted
	syncingSince atomic.Pointer[time.Time]
	// adopting is held from reading the withdrawals to replacing the copy, for the same reason.
	adopting sync.Mutex
	// writing queues this process's writers, which would otherwise poll for the backend's lock.
	writing  *semaphore.Weighted
	copy     atomic.Pointer[localCopy]
	syncCopy atomic.Pointer[syncCopy]
	failure  atomic.Pointer[error]
	// useless is the last checkpoint that could not be loaded.
	useless atomic.Pointer[label]
	// serving is set by Run.
	serving atomic.Bool
}

// localCopy is the directory as of a head.
type localCopy struct {
	snapshot *directory.Snapshot
	state
	// view is the snapshot with the pending withdrawals laid over it.
	view    *directory.Snapshot
	pending []withdrawal
	// proven is a time before which the store had no later write.
	proven time.Time
	// partial marks a copy of just a few records.
	partial bool
}

// Open prepares a store without reading it, so it does not fail because Redis
// is down. A nil log discards.
func Open(_ context.Context, settings config.Store, stateDir string, log *slog.Logger) (*Store, error) {
	settings = settings.WithDefaults()
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	s := &Store{
		log: log, maxStaleness: settings.MaxStaleness.Duration, files: newFiles(config.Strings(settings.Files)),
		Warn: func(message string) { log.Warn(message) }, historyRetention: settings.HistoryRetention.Duration,
		syncing: semaphore.NewWeighted(1), writing: semaphore.NewWeighted(1),
	}
	s.syncCopy.Store(new(syncCopy))
	s.useless.Store(new(label))
	if !settings.URL.IsSet() {
		s.backend = newEmbedded(stateDir)
		return s, nil
	}
	var err error
	if s.backend, err = newRedis(settings); err != nil {
		return nil, settings.Position.Errorf("store: %w", err)
	}
	return s, nil
}

// Close releases the connections. Run must have returned.
func (s *Store) Close() error { return s.backend.close() }

// String says where the store is, without secrets.
func (s *Store) String() string { return s.backend.String() }

// Load returns the directory as the store has it now.
func (s *Store) Load(ctx context.Context) (*directory.Snapshot, error) {
	current, err := s.sync(ctx, commandTimeout)
	if err != nil {
		return nil, err
	}
	return current.view.At(time.Now()), nil
}

// Current returns the copy in memory, without I/O, or a denial if it is not
// loaded or has gone unproven for longer than max_staleness.
func (s *Store) Current() (*directory.Snapshot, error) {
	current := s.copy.Load()
	if current == nil || s.files.awaited(current) {
		return nil, reason.DirectoryNotLoaded.Deny("the directory is not loaded from %s%s", s, s.cause())
	}
	now := time.Now()
	if age := now.Sub(current.proven); age > s.maxStaleness {
		return nil, reason.DirectoryStale.Deny("the directory was last known to be current %s ago, and max_staleness is %s%s",
			age.Round(time.Millisecond), s.maxStaleness, s.cause())
	}
	return current.view.At(now), nil
}

func (s *Store) cause() string {
	if err := errors.Join(errorIn(&s.failure), errorIn(&s.files.failure)); err != nil {
		return ": " + err.Error()
	}
	return ""
}

func errorIn(holder *atomic.Pointer[error]) error {
	if err := holder.Load(); err != nil {
		return *err
	}
	return nil
}

// Status is the state of the copy in memory.
type Status struct {
	// Loaded stays true from the first complete load on. Current says that checks are being answered.
	Loaded, Current bool
	Revision        uint64
	Records         int
	// Staleness is the time since the copy was last proven current.
	Staleness, MaxStaleness time.Duration
	// Err is why the last heartbeat failed, and FilesErr why store.files are not applied.
	Err, FilesErr error
}

// Status reports on the copy in memory, without I/O.
func (s *Store) Status() Status {
	status := Status{MaxStaleness: s.maxStaleness, Err: errorIn(&s.failure), FilesErr: errorIn(&s.files.failure)}
	if current := s.copy.Load(); current != nil {
		_, err := s.Current()
		status.Loaded, status.Current = !s.files.starting.Load(), err == nil
		status.Revision, status.Records = current.head.revision, current.snapshot.Len()
		status.Staleness = time.Since(current.proven)
	}
	return status
}

// Run keeps the copy current and store.files applied until ctx ends. It outlasts
// any outage, and fails only if at first the files or the store's format are wrong.
func (s *Store) Run(ctx context.Context) error {
	s.serving.Store(true)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.follow(ctx) })
	group.Go(func() error { return s.tendFiles(ctx) })
	group.Go(func() error { s.followWithdrawals(ctx); return nil })
	group.Go(func() error { s.tidy(ctx); return nil })
	return group.Wait()
}

// heartbeat is the longest that a server goes without asking for the head.
func (s *Store) heartbeat() time.Duration { return min(time.Second, s.maxStaleness/10) }

// feedPace is the least time between two reads that bring writes. A lone write
// is read at once; a stream of them is read in batches, for a fraction of the cost.
const feedPace = 30 * time.Millisecond

// patience gives a silent connection up early enough to try others within max_staleness.
func (s *Store) patience() time.Duration {
	return min(max(s.maxStaleness/4, 250*time.Millisecond), 2*time.Second)
}

func (s *Store) follow(ctx context.Context) error {
	var last head
	for {
		began := time.Now()
		current, err := s.sync(ctx, s.patience())
		switch {
		case ctx.Err() != nil:
			return nil //nolint:nilerr // Being stopped is no failure.
		case errors.Is(err, ErrFormat) && s.copy.Load() == nil:
			return err
		}
		s.note(&s.failure, err, "the store cannot be read", "the store can be read again")
		if err != nil {
			sleep(ctx, s.heartbeat()/4)
			continue
		}
		if current.head == last {
			sleep(ctx, time.Millisecond) // A wake-up that brings nothing must not become a busy loop.
		} else {
			sleep(ctx, min(feedPace, s.heartbeat())-time.Since(began))
		}
		last = current.head
		s.backend.wait(ctx, last, s.heartbeat())
	}
}

// locatedError says which store failed.
type locatedError struct{ error }

func (e locatedError) Unwrap() error { return e.error }

// located puts the store's name before an error, unless that is nil or has it already.
func (s *Store) located(err error) error {
	if _, done := errors.AsType[locatedError](err); done || err == nil {
		return err
	}
	return locatedError{fmt.Errorf("%s: %w", s, err)}
}

// asIs keeps the store's name from being put before an error that is not the store's.
func asIs(err error) error {
	if err == nil {
		return nil
	}
	return locatedError{err}
}

// note records the outcome of a repeated task, and logs when it changes.
func (s *Store) note(holder *atomic.Pointer[error], err error, failed, recovered string) {
	switch previous := holder.Swap(&err); {
	case err != nil && (previous == nil || *previous == nil || rootCause(*previous) != rootCause(err)):
		s.log.Error(failed, "error", err)
	case err == nil && previous != nil && *previous != nil:
		s.log.Info(recovered)
	}
}

// rootCause leaves out what differs between attempts, such as the local port.
func rootCause(err error) string {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err.Error()
}
