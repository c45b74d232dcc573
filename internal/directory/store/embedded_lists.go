package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"time"

	bolt "go.etcd.io/bbolt"
)

// historyBucket has the events in order. Each starts with its time in
// milliseconds, and the bytes of all events up to and including it.
var historyBucket = []byte("history")

const eventHeader = 16

func appendEvent(tx *bolt.Tx, w write) error {
	events, err := tx.CreateBucketIfNotExists(historyBucket)
	if err != nil {
		return err
	}
	total := uint64(len(w.event))
	if _, last := events.Cursor().Last(); last != nil {
		total += binary.BigEndian.Uint64(last[8:])
	}
	// They are listed first, since a cursor does not survive a deletion.
	var old [][]byte
	cursor := events.Cursor()
	for key, event := cursor.First(); key != nil && len(old) < trimmedPerWrite; key, event = cursor.Next() {
		at, before := binary.BigEndian.Uint64(event), binary.BigEndian.Uint64(event[8:])-uint64(len(event)-eventHeader)
		if int64(at) >= w.forgetBefore.UnixMilli() && total-before <= historyBytes {
			break
		}
		old = append(old, key)
	}
	number, err := events.NextSequence()
	errs := []error{err}
	for _, key := range old {
		errs = append(errs, events.Delete(key))
	}
	header := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(w.at.UnixMilli())), total)
	return errors.Join(append(errs, events.Put(numberKey(number), append(header, w.event...)))...)
}

func (e *embedded) history(ctx context.Context, visit func(event string) (more bool, err error)) error {
	_, err := e.view(ctx, func(tx *bolt.Tx) error {
		events := tx.Bucket(historyBucket)
		if events == nil {
			return nil
		}
		cursor := events.Cursor()
		for key, event := cursor.Last(); key != nil; key, event = cursor.Prev() {
			if more, err := visit(string(event[eventHeader:])); !more || err != nil {
				return err
			}
		}
		return nil
	})
	return err
}

// withdrawalsFile is a bbolt file of its own, which neither a large write nor a
// server that loads one holds. Its one bucket is named by the store's epoch.
func (e *embedded) withdrawalsFile() string { return e.path + ".withdrawals" }

func (e *embedded) announce(ctx context.Context, a announcement) error {
	path, epoch := e.withdrawalsFile(), []byte(a.base.head.epoch)
	if isBlank(path) {
		// It must be the server's to read before it holds anything.
		file, err := e.createLike(path, 0)
		if err != nil {
			return err
		}
		_ = file.Close() // Nothing was written.
	}
	err := openFile(ctx, path, false, func(db *bolt.DB) error {
		return db.Update(func(tx *bolt.Tx) error {
			if name, _ := tx.Cursor().First(); name != nil && string(name) != string(epoch) {
				if err := tx.DeleteBucket(name); err != nil {
					return err
				}
			}
			list, err := tx.CreateBucketIfNotExists(epoch)
			if err != nil {
				return err
			}
			// The records may have been moved here without this file.
			number := max(list.Sequence(), a.base.settled) + 1
			if number-a.base.settled > keptWithdrawals {
				return errTooManyPending
			}
			return errors.Join(list.SetSequence(number), list.Put(numberKey(number), []byte(a.text)), list.Delete(numberKey(number-keptWithdrawals)))
		})
	})
	if err == nil {
		_ = os.Chtimes(path, time.Now(), time.Now()) // If this fails, the next heartbeat finds it.
	}
	return err
}

func (e *embedded) withdrawals(ctx context.Context, epoch string, after uint64) (found []withdrawal, err error) {
	if epoch == "" || isBlank(e.withdrawalsFile()) {
		return nil, nil
	}
	err = openFile(ctx, e.withdrawalsFile(), true, func(db *bolt.DB) error {
		return db.View(func(tx *bolt.Tx) error {
			list := tx.Bucket([]byte(epoch))
			if list == nil {
				return nil
			}
			cursor := list.Cursor()
			for key, text := cursor.Seek(numberKey(after + 1)); key != nil; key, text = cursor.Next() {
				w, err := parseWithdrawal(binary.BigEndian.Uint64(key), string(text))
				if err != nil {
					return err
				}
				found = append(found, w)
			}
			return nil
		})
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", e.withdrawalsFile(), err)
	}
	return found, nil
}
