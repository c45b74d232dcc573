package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	bolt "go.etcd.io/bbolt"
)

// batchSize is about how many records of a large write go into one transaction,
// which bbolt holds in memory at a kilobyte each.
const batchSize = 16_384

// batches divides the indices of the records by ranges of keys, so that each batch rewrites few pages.
func (r records) batches() ([][]int32, error) {
	const samplesPerBatch = 64
	var samples, bounds []string
	for i := 0; i < r.count(); i += batchSize/samplesPerBatch + 1 {
		key, _, err := r.encode(i)
		if err != nil {
			return nil, err
		}
		samples = append(samples, key)
	}
	slices.Sort(samples)
	for i := samplesPerBatch; i < len(samples); i += samplesPerBatch {
		bounds = append(bounds, samples[i])
	}
	batches := make([][]int32, len(bounds)+1)
	for i := range r.count() {
		key, _, err := r.encode(i)
		if err != nil {
			return nil, err
		}
		batch, _ := slices.BinarySearch(bounds, key)
		batches[batch] = append(batches[batch], int32(i)) // Memory runs out long before 2³¹ records.
	}
	return batches, nil
}

func (r records) putBatch(tx *bolt.Tx, batch []int32) (err error) {
	stored := tx.Bucket(recordsBucket)
	type record struct {
		key, value string
		index      int32
	}
	sorted := make([]record, len(batch))
	for i, index := range batch {
		if sorted[i].key, sorted[i].value, err = r.encode(int(index)); err != nil {
			return err
		}
		sorted[i].index = index
	}
	// bbolt inserts in linear time only in the order of its keys.
	slices.SortFunc(sorted, func(a, b record) int { return cmp.Or(strings.Compare(a.key, b.key), cmp.Compare(a.index, b.index)) })
	if r.count() > batchSize {
		stored.FillPercent = 0.9
	}
	for i := 0; err == nil && i < len(sorted); i++ {
		if key, value := []byte(sorted[i].key), sorted[i].value; value == "" {
			err = stored.Delete(key)
		} else {
			err = stored.Put(key, []byte(value))
		}
	}
	return err
}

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
