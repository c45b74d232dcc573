package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/gofrs/flock"
	bolt "go.etcd.io/bbolt"
)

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
	_ = os.Remove(e.nextFile()) // A writer that died may have left it.
	var err error
	// A link or a mount point would not survive being replaced.
	if len(w.chunks) > embeddedFeedChunks && e.isPlainFile() {
		err = e.commitAside(ctx, w)
	} else {
		err = commitTo(ctx, e.path, w)
	}
	if err == nil {
		_ = os.Chtimes(e.path, time.Now(), time.Now()) // If this fails, the next heartbeat finds the write.
	}
	return err
}

func (e *embedded) nextFile() string { return e.path + ".next" }

func (e *embedded) isPlainFile() bool {
	var file, folder syscall.Stat_t
	return syscall.Lstat(e.path, &file) == nil && syscall.Stat(filepath.Dir(e.path), &folder) == nil &&
		file.Mode&syscall.S_IFMT == syscall.S_IFREG && file.Dev == folder.Dev && !isBlank(e.path)
}

// createLike opens a new file with the mode and, if this process may give it away, the owner of the store's.
func (e *embedded) createLike(path string, flags int) (*os.File, error) {
	info, err := os.Stat(e.path)
	if err != nil {
		return nil, err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flags, info.Mode().Perm())
	if owner, ok := info.Sys().(*syscall.Stat_t); ok && err == nil {
		_, _ = file.Chown(int(owner.Uid), int(owner.Gid)), file.Chmod(info.Mode().Perm())
	}
	return file, err
}

// commitAside makes a large write in a copy, which then takes the file's place.
// Made in the file itself, it would keep every reader out until it ended.
func (e *embedded) commitAside(ctx context.Context, w write) error {
	defer os.Remove(e.nextFile())
	if _, err := e.view(ctx, func(*bolt.Tx) error { return e.copyTo(e.nextFile()) }); err != nil {
		return err
	}
	if err := commitTo(ctx, e.nextFile(), w); err != nil {
		return err
	}
	if now, err := e.state(ctx); err != nil {
		return err
	} else if now.head != w.parent {
		return errConflict
	}
	if err := os.Rename(e.nextFile(), e.path); err != nil {
		return err
	}
	folder, err := os.Open(filepath.Dir(e.path))
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

func (e *embedded) copyTo(path string) error {
	from, err := os.Open(e.path)
	if err != nil {
		return err
	}
	defer from.Close()
	to, err := e.createLike(path, os.O_EXCL)
	if err != nil {
		return err
	}
	_, err = io.Copy(to, from)
	return errors.Join(err, to.Close())
}

func commitTo(ctx context.Context, path string, w write) error {
	// bbolt inserts in linear time only in the order of its keys.
	type record struct{ key, value string }
	var records []record
	for _, chunk := range w.chunks {
		for key, value := range linesOf(chunk) {
			records = append(records, record{key, value})
		}
	}
	slices.SortStableFunc(records, func(a, b record) int { return strings.Compare(a.key, b.key) })
	return openFile(ctx, path, false, func(db *bolt.DB) error {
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
}

// advanceHead writes all of w but the records, and returns their bucket.
func advanceHead(tx *bolt.Tx, w write) (*bolt.Bucket, error) {
	if now, err := stateOf(tx); err != nil {
		return nil, err
	} else if now.head != w.parent {
		return nil, errConflict
	}
	for _, name := range [][]byte{metaBucket, recordsBucket, feedBucket} {
		if _, err := tx.CreateBucketIfNotExists(name); err != nil {
			return nil, err
		}
	}
	meta, feed := tx.Bucket(metaBucket), tx.Bucket(feedBucket)
	errs := []error{
		meta.Put(formatKey, []byte(strconv.Itoa(w.format))), meta.Put(headKey, []byte(w.head.String())),
		meta.Put(unsharedKey, []byte(w.unsharedAt())), meta.Put(settledKey, strconv.AppendUint(nil, w.settled, 10)),
		appendEvent(tx, w),
	}
	if len(w.chunks) <= embeddedFeedChunks {
		entry := w.parent.String() + "\n" + w.head.String() + "\n" + strings.Join(w.chunks, "")
		errs = append(errs, feed.Put(numberKey(w.head.revision), []byte(entry)))
	}
	if w.head.revision > embeddedFeedWrites {
		errs = append(errs, feed.Delete(numberKey(w.head.revision-embeddedFeedWrites)))
	}
	return tx.Bucket(recordsBucket), errors.Join(errs...)
}
