// Package store keeps the directory, in Redis or in an embedded file, and keeps
// a copy in memory current by following the store's feed of changes.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
)

var (
	// ErrFormat refuses a store that another version of keyway wrote.
	ErrFormat = errors.New("the store's format is unknown")
	// ErrUnacknowledged says that a write was made, but a failover could still lose it.
	ErrUnacknowledged = errors.New("the write was made, but too few replicas acknowledged it")
)

// Store is a connection to the store, with a copy of its directory. It is safe for concurrent use.
type Store struct {
	backend      backend
	log          *slog.Logger
	maxStaleness time.Duration
	files        *files

	// syncing is held from reading the head to replacing the copy, so that the copy never goes back.
	syncing *semaphore.Weighted
	// writing queues this process's writers, which would otherwise poll for the backend's lock.
	writing *semaphore.Weighted
	copy    atomic.Pointer[localCopy]
	failure atomic.Pointer[error]
}

// localCopy is the directory as of a head.
type localCopy struct {
	snapshot *directory.Snapshot
	head     head
	// proven is a time before which the store had no later write.
	proven time.Time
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
		syncing: semaphore.NewWeighted(1), writing: semaphore.NewWeighted(1),
	}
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
	return current.snapshot, nil
}

// Current returns the copy in memory, without I/O, or a denial if it is not
// loaded or has gone unproven for longer than max_staleness.
func (s *Store) Current() (*directory.Snapshot, error) {
	current := s.copy.Load()
	if current == nil || s.files.awaited(current) {
		return nil, reason.DirectoryNotLoaded.Deny("the directory is not loaded from %s%s", s, s.cause())
	}
	if age := time.Since(current.proven); age > s.maxStaleness {
		return nil, reason.DirectoryStale.Deny("the directory was last known to be current %s ago, and max_staleness is %s%s",
			age.Round(time.Millisecond), s.maxStaleness, s.cause())
	}
	return current.snapshot, nil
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
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.follow(ctx) })
	group.Go(func() error { return s.tendFiles(ctx) })
	return group.Wait()
}

// heartbeat is the longest that a server goes without asking for the head.
func (s *Store) heartbeat() time.Duration { return min(time.Second, s.maxStaleness/10) }

// feedPace is the least time between two reads that bring writes. A lone write
// is read at once; a stream of them is read in batches, for a fraction of the cost.
const feedPace = 30 * time.Millisecond

func (s *Store) follow(ctx context.Context) error {
	// A silent connection is given up early enough to try others within max_staleness.
	patience := min(max(s.maxStaleness/4, 250*time.Millisecond), 2*time.Second)
	var last head
	for {
		began := time.Now()
		current, err := s.sync(ctx, patience)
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

// sync brings the copy up to the store's head, for which it waits no longer than patience.
func (s *Store) sync(ctx context.Context, patience time.Duration) (*localCopy, error) {
	if err := s.syncing.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.syncing.Release(1)
	old := s.copy.Load()
	next, err := s.catchUp(ctx, old, patience)
	if errors.Is(err, errGap) || errors.Is(err, errDiverged) {
		next, err = s.reload(ctx, old, err)
	}
	if err != nil {
		return nil, s.located(err)
	}
	s.copy.Store(next)
	return next, nil
}

func (s *Store) located(err error) error { return fmt.Errorf("%s: %w", s, err) }

func (s *Store) catchUp(ctx context.Context, old *localCopy, patience time.Duration) (*localCopy, error) {
	asked := time.Now()
	headCtx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	latest, err := s.backend.head(headCtx)
	switch {
	case err != nil:
		return nil, err
	case old != nil && latest == old.head:
		return &localCopy{old.snapshot, latest, asked}, nil
	case old == nil, old.head == head{}:
		return nil, errGap
	case latest.epoch != old.head.epoch, latest.revision <= old.head.revision:
		return nil, errDiverged
	}
	builder := old.snapshot.Builder()
	if err := s.backend.replay(ctx, old.head, latest, into(builder)); err != nil {
		return nil, err
	}
	return &localCopy{builder.Snapshot(latest.version()), latest, asked}, nil
}

// largeDirectory is the number of records from which a load leaves enough
// garbage to be worth handing back to the system.
const largeDirectory = 50_000

// reload reads the whole directory, because the feed could not bring old up to date.
func (s *Store) reload(ctx context.Context, old *localCopy, why error) (next *localCopy, err error) {
	if old != nil && old.head != (head{}) {
		s.log.Warn("reloading the directory", "cause", why, "revision", old.head.revision)
	}
	started := time.Now()
	for range maxAttempts {
		if next, err = s.loadAll(ctx); !errors.Is(err, errGap) && !errors.Is(err, errDiverged) {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	s.log.Info("loaded the directory", "store", s.String(), "revision", next.head.revision,
		"records", next.snapshot.Len(), "took", time.Since(started).Round(time.Millisecond).String())
	if errors.Is(why, errDiverged) {
		s.files.historyChanged(old.snapshot)
	}
	releaseMemory(next.snapshot.Len())
	return next, nil
}

func releaseMemory(records int) {
	if records >= largeDirectory {
		go debug.FreeOSMemory()
	}
}

func (s *Store) loadAll(ctx context.Context) (*localCopy, error) {
	builder := directory.Empty().Builder()
	first, err := s.backend.scan(ctx, into(builder))
	if err != nil {
		return nil, err
	}
	asked := time.Now()
	latest, err := s.backend.head(ctx)
	if err == nil && latest != first {
		err = s.backend.replay(ctx, first, latest, into(builder))
	}
	if err != nil {
		return nil, err
	}
	return &localCopy{builder.Snapshot(latest.version()), latest, asked}, nil
}
