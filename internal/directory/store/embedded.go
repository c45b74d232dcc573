package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"github.com/fsnotify/fsnotify"
	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// The file's buckets and keys.
var (
	metaBucket    = []byte("meta")    // the keys below
	recordsBucket = []byte("records") // as directory.Change.Encode gives them
	feedBucket    = []byte("feed")    // revision → parent head, head and the records, in lines
	formatKey     = []byte("format")
	headKey       = []byte("head")
	unsharedKey   = []byte("unshared")
	settledKey    = []byte("settled")
)

const (
	// The feed keeps this many writes, of up to this size. Readers reload for the others.
	embeddedFeedWrites = 256
	embeddedFeedSize   = 1 << 20
	lockPoll           = 3 * time.Millisecond
)

// embedded is a bbolt file. bbolt locks a file for as long as it is open, so it
// is opened for each operation, which lets commands work beside a server.
type embedded struct {
	path string

	watching sync.Mutex
	watcher  *fsnotify.Watcher
}

func newEmbedded(stateDir string) *embedded {
	return &embedded{path: filepath.Join(stateDir, "directory.db")}
}

func (e *embedded) String() string { return e.path }

func (e *embedded) close() error {
	e.watching.Lock()
	defer e.watching.Unlock()
	if e.watcher == nil {
		return nil
	}
	return e.watcher.Close()
}

// openFile runs use on the open file, once no other process is in the way.
func openFile(ctx context.Context, path string, readOnly bool, use func(*bolt.DB) error) (err error) {
	// bbolt panics, or faults in its memory map, on a damaged file.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			err = damaged(fmt.Errorf("%v", fault))
		}
	}()
	for {
		db, err := bolt.Open(path, 0o600, &bolt.Options{ReadOnly: readOnly, Timeout: time.Nanosecond})
		if _, fromSystem := errors.AsType[*fs.PathError](err); fromSystem {
			return err
		}
		switch {
		case err == nil:
			defer db.Close()
			return use(db)
		case !errors.Is(err, bolterrors.ErrTimeout):
			return damaged(err)
		case !sleep(ctx, lockPoll):
			return fmt.Errorf("another process holds the file: %w", ctx.Err())
		}
	}
}

func damaged(cause error) error {
	return fmt.Errorf("the file is damaged or is not a keyway store (%w); move it away, and apply an export", cause)
}

func stateOf(tx *bolt.Tx) (state, error) {
	meta := tx.Bucket(metaBucket)
	if meta != nil {
		now, err := parseState(string(meta.Get(formatKey)), string(meta.Get(headKey)), string(meta.Get(unsharedKey)), string(meta.Get(settledKey)))
		now.checkpoint = labelIn(tx)
		return now, err
	}
	if name, _ := tx.Cursor().First(); name != nil {
		return state{}, damaged(errors.New("it has no meta bucket"))
	}
	return emptyState, nil
}

func isBlank(path string) bool {
	info, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0
}

// view returns the state, having run read unless the store is empty.
func (e *embedded) view(ctx context.Context, read func(*bolt.Tx) error) (now state, err error) {
	if isBlank(e.path) {
		return emptyState, nil
	}
	err = openFile(ctx, e.path, true, func(db *bolt.DB) error {
		return db.View(func(tx *bolt.Tx) error {
			if now, err = stateOf(tx); err != nil || now.head == (head{}) {
				return err
			}
			return read(tx)
		})
	})
	return now, err
}

func (e *embedded) state(ctx context.Context) (state, error) {
	now, err := e.view(ctx, func(*bolt.Tx) error { return nil })
	if err == nil {
		now.syncVersion, err = e.syncVersion()
	}
	return now, err
}

func (e *embedded) scan(ctx context.Context, visit visitor) (head, error) {
	now, err := e.view(ctx, func(tx *bolt.Tx) error {
		return tx.Bucket(recordsBucket).ForEach(func(key, value []byte) error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return visit(string(key), string(value))
		})
	})
	return now.head, err
}

func (e *embedded) peek(ctx context.Context, keys []string, visit visitor) (state, error) {
	return e.fetch(ctx, keys, visit)
}

func (e *embedded) fetch(ctx context.Context, keys []string, visit visitor) (state, error) {
	return e.view(ctx, func(tx *bolt.Tx) error {
		for _, key := range keys {
			if err := visit(key, string(tx.Bucket(recordsBucket).Get([]byte(key)))); err != nil {
				return err
			}
		}
		return nil
	})
}

func (*embedded) scanIsCostly(context.Context) bool { return false }

func numberKey(number uint64) []byte { return binary.BigEndian.AppendUint64(nil, number) }

func (e *embedded) replay(ctx context.Context, at, to head, visit visitor) error {
	_, err := e.view(ctx, func(tx *bolt.Tx) (err error) {
		for err == nil && at.revision < to.revision {
			entry := strings.SplitN(string(tx.Bucket(feedBucket).Get(numberKey(at.revision+1))), "\n", 3)
			if len(entry) < 3 {
				return errGap
			}
			if at, err = link(at, entry[0], entry[1]); err == nil {
				err = visit.chunk(entry[2])
			}
		}
		return err
	})
	if err == nil && at != to {
		return errDiverged
	}
	return err
}

// wait is woken by the change of times with which a writer ends. Without a
// watcher, as when the system has none left, it returns soon, which makes a poll.
func (e *embedded) wait(ctx context.Context, _ head, timeout time.Duration) {
	e.watching.Lock()
	defer e.watching.Unlock()
	if e.watcher == nil {
		watcher, err := fsnotify.NewWatcher()
		if err != nil {
			sleep(ctx, timeout/10)
			return
		}
		e.watcher = watcher
	}
	if len(e.watcher.WatchList()) == 0 {
		// Look again at once: the folder may be yet to come, or a write may have just been missed.
		if e.watcher.Add(filepath.Dir(e.path)) != nil {
			sleep(ctx, timeout/10)
		}
		return
	}
	for expired := time.After(timeout); ; {
		select {
		case event := <-e.watcher.Events:
			name := filepath.Base(event.Name)
			if (name == filepath.Base(e.path) || name == filepath.Base(e.withdrawalsFile())) && event.Op != fsnotify.Write {
				return
			}
		case <-e.watcher.Errors: //nolint:errcheck // Events were lost, so look.
			return
		case <-expired:
			return
		case <-ctx.Done():
			return
		}
	}
}
