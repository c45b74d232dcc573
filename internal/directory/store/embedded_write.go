package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/gofrs/flock"
	bolt "go.etcd.io/bbolt"
)

var lockSuffixes = map[turn]string{writersTurn: ".lock", checkpointTurn: ".checkpoint.lock"}

func (e *embedded) tryLock(_ context.Context, which turn) (func(), error) {
	if err := os.MkdirAll(filepath.Dir(e.path), 0o700); err != nil {
		return nil, fmt.Errorf("%w; set state_dir to a folder that keyway may write", err)
	}
	lock := flock.New(e.path + lockSuffixes[which])
	if taken, err := lock.TryLock(); !taken {
		_ = lock.Close() // It holds nothing.
		return nil, err
	}
	return func() { _ = lock.Close() }, nil
}

func (*embedded) confirm(context.Context) error { return nil }

func (e *embedded) commit(ctx context.Context, w write) error {
	_ = os.Remove(e.nextFile()) // A writer that died may have left it.
	chunk, fed, err := w.within(embeddedFeedSize)
	if err != nil {
		return err
	}
	header := func(tx *bolt.Tx) error { return advanceHead(tx, w, chunk, fed) }
	if !fed && e.isReplaceable() {
		err = e.commitAside(ctx, w, header)
	} else {
		err = updateFile(ctx, e.path, true, func(tx *bolt.Tx) error {
			if err := header(tx); err != nil {
				return err
			}
			return w.inBatches(ctx, func(batch []encoded, _ bool) error { return putBatch(tx, batch) })
		})
	}
	if err == nil {
		_ = os.Chtimes(e.path, time.Now(), time.Now()) // If this fails, the next heartbeat finds the write.
	}
	return err
}

func (e *embedded) nextFile() string { return e.path + ".next" }

// isReplaceable is false for a link or a mount point, which would not survive that.
func (e *embedded) isReplaceable() bool {
	var file, folder syscall.Stat_t
	err := syscall.Lstat(e.path, &file)
	return errors.Is(err, fs.ErrNotExist) || err == nil && syscall.Stat(filepath.Dir(e.path), &folder) == nil &&
		file.Mode&syscall.S_IFMT == syscall.S_IFREG && file.Dev == folder.Dev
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
func (e *embedded) commitAside(ctx context.Context, w write, header func(*bolt.Tx) error) error {
	defer os.Remove(e.nextFile())
	var err error
	if w.parent != (head{}) {
		_, err = e.view(ctx, func(*bolt.Tx) error { return e.copyTo(e.nextFile()) })
	} else if file, createErr := e.createLike(e.nextFile(), os.O_EXCL); createErr == nil {
		err = file.Close()
	}
	if err == nil {
		err = updateFile(ctx, e.nextFile(), false, header)
	}
	if err == nil {
		err = w.inBatches(ctx, func(batch []encoded, last bool) error {
			return updateFile(ctx, e.nextFile(), last, func(tx *bolt.Tx) error { return putBatch(tx, batch) })
		})
	}
	if err != nil {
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

// updateFile makes one transaction. One that is flushed flushes the whole file.
func updateFile(ctx context.Context, path string, flush bool, change func(*bolt.Tx) error) error {
	return openFile(ctx, path, false, func(db *bolt.DB) error {
		db.NoSync, db.NoGrowSync = !flush, !flush
		return db.Update(func(tx *bolt.Tx) error { return errors.Join(change(tx), ctx.Err()) })
	})
}

// advanceHead writes all of w but the records. Those go into the feed as chunk, if they are fed.
func advanceHead(tx *bolt.Tx, w write, chunk string, fed bool) error {
	if now, err := stateOf(tx); err != nil {
		return err
	} else if now.head != w.parent {
		return errConflict
	}
	for _, name := range [][]byte{metaBucket, recordsBucket, feedBucket} {
		if _, err := tx.CreateBucketIfNotExists(name); err != nil {
			return err
		}
	}
	meta, feed := tx.Bucket(metaBucket), tx.Bucket(feedBucket)
	errs := []error{
		meta.Put(formatKey, []byte(strconv.Itoa(w.format))), meta.Put(headKey, []byte(w.head.String())),
		meta.Put(unsharedKey, []byte(w.unsharedAt())), meta.Put(settledKey, strconv.AppendUint(nil, w.settled, 10)),
		appendEvent(tx, w), putCheckpoint(tx, w.packed),
	}
	if fed {
		errs = append(errs, feed.Put(numberKey(w.head.revision), []byte(w.parent.String()+"\n"+w.head.String()+"\n"+chunk)))
	}
	if w.head.revision > embeddedFeedWrites {
		errs = append(errs, feed.Delete(numberKey(w.head.revision-embeddedFeedWrites)))
	}
	return errors.Join(errs...)
}
