package store

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/textfile"
)

// maxRetryDelay bounds the wait before files that could not be applied are tried again.
const maxRetryDelay = 30 * time.Second

// files is the state of store.files in one server.
//
// A server writes its files when it starts, when they change, and when the store
// has lost them. It never answers another server's write with its own, so
// servers with different versions do not fight.
type files struct {
	mu    sync.Mutex
	paths []string
	// applied is the digest of the files when they were last applied.
	applied [sha256.Size]byte
	// due is set while the files should be applied and have not been.
	due bool

	// starting holds checks back until the files have had their first turn.
	starting atomic.Bool
	// declared says that an empty store cannot be the whole truth.
	declared atomic.Bool
	failure  atomic.Pointer[error]
	// lost carries the directory as it was before the store lost writes.
	lost chan *directory.Snapshot
}

// unreadableError is a fault of the files themselves.
type unreadableError struct{ error }

func (e unreadableError) Unwrap() error { return e.error }

func newFiles(paths []string) *files {
	f := &files{paths: paths, due: len(paths) > 0, lost: make(chan *directory.Snapshot, 1)}
	f.starting.Store(f.due)
	f.declared.Store(f.due)
	return f
}

func (f *files) awaited(current *localCopy) bool {
	return f.starting.Load() || current.head.revision == 0 && f.declared.Load()
}

func (f *files) historyChanged(before *directory.Snapshot) {
	select {
	case f.lost <- before:
	default:
	}
}

// contents is the text of store.files.
type contents struct {
	paths  []string
	raw    [][]byte
	digest [sha256.Size]byte
}

func readFiles(paths []string) (contents, error) {
	read, hash := contents{paths: paths}, sha256.New()
	for _, path := range paths {
		raw, err := textfile.ReadRaw(path)
		if err != nil {
			return contents{}, unreadableError{err}
		}
		read.raw = append(read.raw, raw)
		fmt.Fprintf(hash, "%x", sha256.Sum256(raw))
	}
	hash.Sum(read.digest[:0])
	return read, nil
}

func (c contents) edit() (directory.Edit, error) {
	edit := directory.Edit{Prune: true}
	var errs []error
	for i, path := range c.paths {
		errs = append(errs, edit.Parse(path, c.raw[i]))
	}
	if err := errors.Join(errs...); err != nil {
		return directory.Edit{}, unreadableError{err}
	}
	edit.Claim(directory.Files)
	return edit, nil
}

// ReadFiles returns the edit that makes these files the store.files.
func ReadFiles(paths []string) (directory.Edit, error) {
	read, err := readFiles(paths)
	if err != nil {
		return directory.Edit{}, err
	}
	return read.edit()
}

// Preview returns the directory that a server started now would have: the
// stored one with store.files laid over it. It writes nothing.
func (s *Store) Preview(ctx context.Context) (*directory.Snapshot, error) {
	s.files.mu.Lock()
	paths := s.files.paths
	s.files.mu.Unlock()
	edit, err := ReadFiles(paths)
	if err != nil {
		return nil, err
	}
	stored, err := s.Load(ctx)
	if err != nil || len(paths) == 0 {
		return stored, err
	}
	return stored.With(edit)
}

// Unwritten reports whether the store is empty, as it is before the first server starts.
func (s *Store) Unwritten(ctx context.Context) (bool, error) {
	now, err := s.backend.state(ctx)
	if err != nil {
		return false, s.located(err)
	}
	return now.head == head{}, nil
}

// ApplyFiles makes the records of store.files exactly those of paths, unless this
// server has already applied that very text. After a failure Run keeps trying.
func (s *Store) ApplyFiles(ctx context.Context, paths []string) error {
	f := s.files
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(paths) == 0 && len(f.paths) == 0 && !f.due {
		return nil // The records of store.files, if any, are other servers' business.
	}
	f.paths = paths
	return s.applyFiles(ctx, always)
}

// always is the condition of applyFiles that any directory meets.
func always(*directory.Snapshot) bool { return true }

// applyFiles writes the files if they have changed or are due, and the stored
// directory meets the condition. The caller holds the lock.
func (s *Store) applyFiles(ctx context.Context, condition func(*directory.Snapshot) bool) (err error) {
	f := s.files
	defer func() {
		if ctx.Err() == nil {
			s.note(&f.failure, err, "store.files are not applied", "store.files are in order again")
		}
	}()
	read, err := readFiles(f.paths)
	if err != nil || !f.due && read.digest == f.applied {
		return err
	}
	edit, err := read.edit()
	if err != nil {
		return err
	}
	f.due = true
	f.declared.Store(edit.Len() > 0)
	defer s.releaseMemory(edit.Len())
	author := PartAuthor(string(directory.Files), "as declared in "+strings.Join(f.paths, ", "))
	changes, err := s.update(WithAuthor(ctx, author), s.whole, func(stored *directory.Snapshot) (directory.ChangeList, error) {
		if !condition(stored) {
			return directory.Changes{}, nil
		}
		return stored.PlanList(edit)
	})
	if errors.Is(err, ErrUnacknowledged) {
		s.log.Warn("store.files may be lost in a failover, and would then be applied again", "error", err)
	} else if err != nil {
		return err
	}
	f.applied, f.due = read.digest, false
	if changes.Len() > 0 {
		s.log.Info("applied store.files", "created", changes.Count(directory.Create),
			"updated", changes.Count(directory.Update), "deleted", changes.Count(directory.Delete))
	}
	for _, warning := range edit.Warnings(s.copy.Load().view.At(time.Now()), changes) {
		s.log.Warn(warning)
	}
	return nil
}

// tendFiles applies the files at the start, after a failure, and after a loss.
func (s *Store) tendFiles(ctx context.Context) error {
	f := s.files
	condition, delay := always, s.heartbeat()
	for {
		f.mu.Lock()
		var err error
		if f.due {
			err = s.applyFiles(ctx, condition)
		}
		f.mu.Unlock()
		if _, unreadable := errors.AsType[unreadableError](err); f.starting.Load() && (unreadable || errors.Is(err, directory.ErrInvalid)) {
			return err
		}
		// A server that reached the store and may not write, or found it full, serves what is there.
		if err == nil || s.copy.Load() != nil && errorIn(&s.failure) == nil {
			f.starting.Store(false)
		}
		if err == nil {
			condition = always
		}
		if err == nil || errorIn(&s.failure) != nil {
			delay = s.heartbeat()
		} else {
			delay = min(2*delay, maxRetryDelay, s.maxStaleness)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(delay):
		case before := <-f.lost:
			condition = s.refill(ctx, before)
		}
	}
}

// refill makes the files due after the store has lost writes, and returns the
// condition for applying them. The servers whose version was in effect go first;
// the others step in only if the store is still without any.
func (s *Store) refill(ctx context.Context, before *directory.Snapshot) func(*directory.Snapshot) bool {
	f := s.files
	f.mu.Lock()
	paths, wasDue := f.paths, f.due
	f.due = wasDue || len(paths) > 0
	f.mu.Unlock()
	if wasDue || len(paths) == 0 {
		return always
	}
	if edit, err := ReadFiles(paths); err == nil {
		if changes, err := before.PlanList(edit); err == nil && changes.Len() == 0 {
			return always
		}
	}
	sleep(ctx, 3*s.heartbeat())
	return func(stored *directory.Snapshot) bool { return stored.Owned(directory.Files) == 0 }
}
