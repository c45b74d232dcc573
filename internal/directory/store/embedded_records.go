package store

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sync/errgroup"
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

// encoded is a record in its stored form, with its place in the write.
type encoded struct {
	key, value []byte
	index      int32
}

// inBatches calls put with each batch in the order of its keys, in which alone
// bbolt inserts in linear time. It prepares the next meanwhile.
func (r records) inBatches(ctx context.Context, put func(batch []encoded, last bool) error) error {
	batches, err := r.batches()
	if err != nil {
		return err
	}
	var preparing errgroup.Group
	next, err := r.sorted(batches[0])
	for n := 0; err == nil && n < len(batches); n++ {
		progressOf(ctx)("storing the changes", n, len(batches))
		batch, last := next, n == len(batches)-1
		if following := batches[n+1:]; !last {
			preparing.Go(func() (err error) {
				next, err = r.sorted(following[0])
				return err
			})
		}
		err = cmp.Or(put(batch, last), preparing.Wait())
	}
	return err
}

func (r records) sorted(indices []int32) ([]encoded, error) {
	batch := make([]encoded, len(indices))
	for i, index := range indices {
		key, value, err := r.encode(int(index))
		if err != nil {
			return nil, err
		}
		batch[i] = encoded{[]byte(key), []byte(value), index}
	}
	slices.SortFunc(batch, func(a, b encoded) int { return cmp.Or(bytes.Compare(a.key, b.key), cmp.Compare(a.index, b.index)) })
	return batch, nil
}

func putBatch(tx *bolt.Tx, batch []encoded) (err error) {
	stored := tx.Bucket(recordsBucket)
	if len(batch) > batchSize/4 {
		stored.FillPercent = 0.9
	}
	for i := 0; err == nil && i < len(batch); i++ {
		if len(batch[i].value) == 0 {
			err = stored.Delete(batch[i].key)
		} else {
			err = stored.Put(batch[i].key, batch[i].value)
		}
	}
	return err
}
