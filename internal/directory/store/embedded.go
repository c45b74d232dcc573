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
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fsnotify/fsnotify"
	"github.com/gofrs/flock"
	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// The file's buckets and keys.
var (
	metaBucket    = []byte("meta")    // formatKey and headKey
	recordsBucket = []byte("records") // as directory.Change.Encode gives them
	feedBucket    = []byte("feed")    // revision → parent head, head and the records, in lines
	formatKey     = []byte("format")
	headKey       = []byte("head")
)

const (
	// The feed keeps this many writes, of up to this many chunks. Readers reload for the others.
	embeddedFeedWrites = 256
	embeddedFeedChunks = 16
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

// open runs use on the open file, once no other process is in the way.
func (e *embedded) open(ctx context.Context, readOnly bool, use func(*bolt.DB) error) (err error) {
	// bbolt panics, or faults in its memory map, on a damaged file.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			err = damaged(fmt.Errorf("%v", fault))
		}
	}()
	for {
		db, err := bolt.Open(e.path, 0o600, &bolt.Options{ReadOnly: readOnly, Timeout: time.Nanosecond})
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

func headOf(tx *bolt.Tx) (head, error) {
	meta := tx.Bucket(metaBucket)
	if meta != nil {
		return parseHead(string(meta.Get(formatKey)), string(meta.Get(headKey)))
	}
	if name, _ := tx.Cursor().First(); name != nil {
		return head{}, damaged(errors.New("it has no meta bucket"))
	}
	return head{}, nil
}

// view returns the head, having run read unless the store is empty.
func (e *embedded) view(ctx context.Context, read func(*bolt.Tx) error) (at head, err error) {
	if info, err := os.Stat(e.path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return head{}, nil
	}
	err = e.open(ctx, true, func(db *bolt.DB) error {
		return db.View(func(tx *bolt.Tx) error {
			if at, err = headOf(tx); err != nil || at == (head{}) {
				return err
			}
			return read(tx)
		})
	})
	return at, err
}

func (e *embedded) head(ctx context.Context) (head, error) {
	return e.view(ctx, func(*bolt.Tx) error { return nil })
}

func (e *embedded) scan(ctx context.Context, visit visitor) (head, error) {
	return e.view(ctx, func(tx *bolt.Tx) error {
		return tx.Bucket(recordsBucket).ForEach(func(key, value []byte) error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return visit(string(key), string(value))
		})
	})
}

func (e *embedded) fetch(ctx context.Context, keys []string, visit visitor) (head, error) {
	return e.view(ctx, func(tx *bolt.Tx) error {
		for _, key := range keys {
			if err := visit(key, string(tx.Bucket(recordsBucket).Get([]byte(key)))); err != nil {
				return err
			}
		}
		return nil
	})
}

func revisionKey(revision uint64) []byte { return binary.BigEndian.AppendUint64(nil, revision) }

func (e *embedded) replay(ctx context.Context, at, to head, visit visitor) error {
	_, err := e.view(ctx, func(tx *bolt.Tx) (err error) {
		for err == nil && at.revision < to.revision {
			entry := strings.SplitN(string(tx.Bucket(feedBucket).Get(revisionKey(at.revision+1))), "\n", 3)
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
			if filepath.Base(event.Name) == filepath.Base(e.path) && event.Op != fsnotify.Write {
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

func (e *embedded) lock(ctx context.Context) (func(), error) {
	if err := os.MkdirAll(filepath.Dir(e.path), 0o700); err != nil {
		return nil, fmt.Errorf("%w; set state_dir to a folder that keyway may write", err)
	}
	turn := flock.New(e.path + ".lock")
	if _, err := turn.TryLockContext(ctx, lockPoll); err != nil {
		return nil, err
	}
	return func() { _ = turn.Close() }, nil
}

func (*embedded) confirm(context.Context) error { return nil }

func (e *embedded) commit(ctx context.Context, w write) error {
	// bbolt inserts in linear time only in the order of its keys.
	type record struct{ key, value string }
	var records []record
	for _, chunk := range w.chunks {
		for key, value := range linesOf(chunk) {
			records = append(records, record{key, value})
		}
	}
	slices.SortStableFunc(records, func(a, b record) int { return strings.Compare(a.key, b.key) })
	err := e.open(ctx, false, func(db *bolt.DB) error {
		return db.Update(func(tx *bolt.Tx) error {
			stored, err := advanceHead(tx, w)
			for i := 0; err == nil && i < len(records); i++ {
				if key, value := []byte(records[i].key), records[i].value; value == "" {
					err = stored.Delete(key)
				} else {
					err = stored.Put(key, []byte(value))
				}
			}
			return errors.Join(err, ctx.Err())
		})
	})
	if err == nil {
		_ = os.Chtimes(e.path, time.Now(), time.Now()) // If this fails, the next heartbeat finds the write.
	}
	return err
}

// advanceHead writes all of w but the records, and returns their bucket.
func advanceHead(tx *bolt.Tx, w write) (*bolt.Bucket, error) {
	if at, err := headOf(tx); err != nil {
		return nil, err
	} else if at != w.parent {
		return nil, errConflict
	}
	for _, name := range [][]byte{metaBucket, recordsBucket, feedBucket} {
		if _, err := tx.CreateBucketIfNotExists(name); err != nil {
			return nil, err
		}
	}
	meta, feed := tx.Bucket(metaBucket), tx.Bucket(feedBucket)
	errs := []error{meta.Put(formatKey, []byte(format)), meta.Put(headKey, []byte(w.head.String()))}
	if len(w.chunks) <= embeddedFeedChunks {
		entry := w.parent.String() + "\n" + w.head.String() + "\n" + strings.Join(w.chunks, "")
		errs = append(errs, feed.Put(revisionKey(w.head.revision), []byte(entry)))
	}
	if w.head.revision > embeddedFeedWrites {
		errs = append(errs, feed.Delete(revisionKey(w.head.revision-embeddedFeedWrites)))
	}
	return tx.Bucket(recordsBucket), errors.Join(errs...)
}
