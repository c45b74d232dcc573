package store

import (
	"context"
	"errors"

	bolt "go.etcd.io/bbolt"
)

// checkpointBucket has at most one key, a label.
var checkpointBucket = []byte("checkpoint")

func (*embedded) checkpointWrites() uint64 { return embeddedFeedWrites / 2 }

func labelIn(tx *bolt.Tx) (name label) {
	if bucket := tx.Bucket(checkpointBucket); bucket != nil {
		key, _ := bucket.Cursor().First()
		name = label(key)
	}
	return name
}

func (e *embedded) readCheckpoint(ctx context.Context, name label, use func(data []byte)) error {
	_, err := e.view(ctx, func(tx *bolt.Tx) error {
		if labelIn(tx) == name {
			use(tx.Bucket(checkpointBucket).Get([]byte(name)))
		}
		return nil
	})
	return err
}

func (e *embedded) writeCheckpoint(ctx context.Context, made checkpoint) error {
	return updateFile(ctx, e.path, true, func(tx *bolt.Tx) error {
		if now, err := stateOf(tx); err != nil || now.head.epoch != made.label.head().epoch {
			return err
		}
		return putCheckpoint(tx, made)
	})
}

func putCheckpoint(tx *bolt.Tx, made checkpoint) error {
	if made.label == "" {
		return nil
	}
	old := labelIn(tx)
	bucket, err := tx.CreateBucketIfNotExists(checkpointBucket)
	if err != nil {
		return err
	}
	return errors.Join(bucket.Delete([]byte(old)), bucket.Put([]byte(made.label), made.data))
}
