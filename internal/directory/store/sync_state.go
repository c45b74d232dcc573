package store

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"
	"github.com/redis/go-redis/v9"

	"github.com/keyway/keyway/internal/directory"
)

// The sync's state is stored beside the records, where no release that does not know it
// looks: a version that is new at each write, and then JSON. Readers get the version with the head.
const syncVersionSize = 26

// syncCopy is the sync's state as of a version.
type syncCopy struct {
	version string
	state   directory.SyncState
}

// parseSyncState takes what is damaged for a state that confirms nothing.
func parseSyncState(text string) *syncCopy {
	parsed := &syncCopy{version: text[:min(len(text), syncVersionSize)]}
	if json.Unmarshal([]byte(strings.TrimPrefix(text, parsed.version)), &parsed.state) != nil {
		parsed.state = directory.SyncState{}
	}
	return parsed
}

// SyncState returns the sync's state as of the copy in memory, without I/O.
func (s *Store) SyncState() *directory.SyncState { return &s.syncCopy.Load().state }

// followSyncState reads the sync's state if the store has another version. The caller is syncing.
func (s *Store) followSyncState(ctx context.Context, version string) error {
	if s.syncCopy.Load().version == version {
		return nil
	}
	text, err := s.backend.syncState(ctx)
	if err == nil {
		s.syncCopy.Store(parseSyncState(text))
	}
	return err
}

// UpdateSyncState replaces the sync's state atomically, without the writers' turn. It runs change again if another did so first.
func (s *Store) UpdateSyncState(ctx context.Context, change func(directory.SyncState) directory.SyncState) error {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	return s.located(retryConflicts(func() error {
		text, err := s.backend.syncState(ctx)
		if err != nil {
			return err
		}
		old := parseSyncState(text)
		next, err := json.Marshal(change(old.state))
		if err != nil {
			return err
		}
		return s.backend.replaceSyncState(ctx, old.version, rand.Text()[:syncVersionSize]+string(next))
	}))
}

func (r *redisBackend) syncState(ctx context.Context) (text string, err error) {
	err = r.connected(ctx, func(conn *redis.Conn) error {
		now, err := r.read(ctx, conn, "#sync")
		if err == nil {
			text = now.values[0]
		}
		return err
	})
	return text, err
}

func (r *redisBackend) replaceSyncState(ctx context.Context, oldVersion, text string) error {
	_, err := r.once(ctx, "sync", oldVersion, text[:syncVersionSize], text)
	return err
}

// syncFile is apart from the database, so that writing it waits for no large write.
func (e *embedded) syncFile() string { return e.path + ".sync" }

func (e *embedded) syncState(context.Context) (string, error) {
	text, err := os.ReadFile(e.syncFile())
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return string(text), err
}

func (e *embedded) syncVersion() (string, error) {
	file, err := os.Open(e.syncFile())
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	defer file.Close()
	version, err := io.ReadAll(io.LimitReader(file, syncVersionSize))
	return string(version), err
}

// replaceSyncState does not flush: after a crash, an older state or a damaged one only refuses more.
func (e *embedded) replaceSyncState(ctx context.Context, oldVersion, text string) error {
	if err := os.MkdirAll(filepath.Dir(e.path), 0o700); err != nil {
		return err
	}
	turn := flock.New(e.syncFile() + ".lock")
	if _, err := turn.TryLockContext(ctx, lockPoll); err != nil {
		return err
	}
	defer turn.Close()
	if version, err := e.syncVersion(); err != nil {
		return err
	} else if version != oldVersion {
		return errConflict
	}
	next := e.syncFile() + ".next"
	if err := os.WriteFile(next, []byte(text), 0o600); err != nil {
		return err
	}
	if err := os.Rename(next, e.syncFile()); err != nil {
		return err
	}
	_ = os.Chtimes(e.path, time.Now(), time.Now()) // This wakes the servers; else the next heartbeat finds it.
	return nil
}
