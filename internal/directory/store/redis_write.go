package store

import (
	"cmp"
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"
)

//go:embed write.lua
var writeSource string

var writeScript = redis.NewScript(writeSource)

const (
	// leaseTime is how long a writer that died keeps the others waiting.
	leaseTime = 2 * time.Second
	// keptChunks is the size up to which a large write stays staged until the
	// next, for servers that have yet to read it. They reload for a larger one.
	keptChunks = 128
)

// step runs one step of write.lua, and reports whether it has no more to do.
func (r *redisBackend) step(ctx context.Context, conn *redis.Conn, arguments ...any) (done bool, err error) {
	keys := []string{r.directory, r.feed, r.events, r.withdrawn, r.leases[writersTurn], r.leases[checkpointTurn]}
	outcome, err := writeScript.Run(ctx, conn, keys, arguments...).Text()
	switch outcome {
	case "conflict":
		return false, errConflict
	case "crowded":
		return false, errTooManyPending
	}
	return outcome == "done", err
}

func (r *redisBackend) repeat(ctx context.Context, conn *redis.Conn, arguments ...any) error {
	for {
		if done, err := r.step(ctx, conn, arguments...); done || err != nil {
			return err
		}
	}
}

// once is step on a connection of its own.
func (r *redisBackend) once(ctx context.Context, arguments ...any) (done bool, err error) {
	err = r.connected(ctx, func(conn *redis.Conn) error {
		done, err = r.step(ctx, conn, arguments...)
		return err
	})
	return done, err
}

func (r *redisBackend) tryLock(ctx context.Context, which turn) (func(), error) {
	lease, holder := r.leases[which], rand.Text()
	take := func(ctx context.Context) (bool, error) {
		return r.once(ctx, "lock", lease, holder, leaseTime.Milliseconds())
	}
	if taken, err := take(ctx); !taken {
		return nil, err
	}
	// A lease that is not renewed or released runs out, which costs only a retry or a wait.
	held, release := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for sleep(held, leaseTime/4) {
			_, _ = take(held)
		}
	})
	return func() {
		release()
		renewing.Wait()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaseTime)
		defer cancel()
		_, _ = r.once(ctx, "unlock", lease, holder)
	}, nil
}

func (r *redisBackend) commit(ctx context.Context, w write) error {
	return r.connected(ctx, func(conn *redis.Conn) error {
		if err := r.repeat(ctx, conn, "fold"); err != nil {
			return err
		}
		chunk, small, err := w.within(chunkSize)
		staged := 0
		if err == nil && !small {
			staged, err = r.stage(ctx, conn, w)
		}
		if err != nil {
			return err
		}
		commit := func() error {
			_, err := r.step(ctx, conn, "commit", w.format, w.parent.String(), w.head.String(), w.head.revision, chunk, staged, w.evenIfFull,
				w.unsharedAt(), w.settled, w.event, w.at.UnixMilli(), w.forgetBefore.UnixMilli(), historyBytes, trimmedPerWrite, string(w.packed.label))
			return err
		}
		packed := w.packed.label != "" && r.stageCheckpoint(ctx, conn, w.packed) == nil
		if err = commit(); packed && isFull(err) {
			r.discardCheckpoint(ctx, conn, w.packed)
			err = commit()
		}
		if _, refused := errors.AsType[redis.Error](err); refused || errors.Is(err, errConflict) {
			r.discardCheckpoint(ctx, conn, w.packed)
			if staged > 0 {
				r.discard(ctx, conn, w)
			}
			return err
		} else if err != nil {
			return unanswered(err)
		}
		if !w.unconfirmed {
			err = r.awaitReplicas(ctx, conn)
		}
		// The write stands even if folding fails: the next writer carries on.
		if staged > 0 && r.fold(ctx, conn, staged) == nil && staged > keptChunks {
			r.discard(ctx, conn, w)
		}
		return err
	})
}

// unanswered says so if a write's error did not come from Redis.
func unanswered(err error) error {
	if _, refused := errors.AsType[redis.Error](err); err == nil || refused || errors.Is(err, errTooManyPending) {
		return err
	}
	return fmt.Errorf("no answer came, so the write may or may not have been made; it is safe to repeat: %w", err)
}

// stage encodes the next chunk while Redis takes the last, and returns how many there are.
func (r *redisBackend) stage(ctx context.Context, conn *redis.Conn, w write) (staged int, err error) {
	if err := r.repeat(ctx, conn, "discard", ""); err != nil {
		return 0, err
	}
	var sending errgroup.Group
	for next := 0; err == nil && next < w.count(); staged++ {
		progressOf(ctx)("sending the changes", next, w.count())
		var chunk string
		chunk, next, err = w.chunk(next, chunkSize)
		if err = cmp.Or(sending.Wait(), err); err == nil {
			index := staged + 1
			sending.Go(func() error {
				_, err := r.step(ctx, conn, "stage", w.head.String(), index, chunk, w.evenIfFull)
				return err
			})
		}
	}
	if err = cmp.Or(sending.Wait(), err); err != nil {
		r.discard(ctx, conn, w)
	}
	return staged, err
}

func (r *redisBackend) fold(ctx context.Context, conn *redis.Conn, chunks int) error {
	for folded := 0; ; folded++ {
		progressOf(ctx)("the changes are in effect; storing them", folded, chunks)
		if done, err := r.step(ctx, conn, "fold"); done || err != nil {
			return err
		}
	}
}

// discard frees what w staged. If it cannot, the next large write does.
func (r *redisBackend) discard(ctx context.Context, conn *redis.Conn, w write) {
	_ = r.repeat(context.WithoutCancel(ctx), conn, "discard", w.head.String())
}

func (r *redisBackend) confirm(ctx context.Context) error {
	if r.replicaAcks == 0 {
		return nil
	}
	return r.connected(ctx, func(conn *redis.Conn) error {
		if _, err := r.step(ctx, conn, "touch"); err != nil {
			return err
		}
		return r.awaitReplicas(ctx, conn)
	})
}

// awaitReplicas covers only the writes made on conn, and those before them.
func (r *redisBackend) awaitReplicas(ctx context.Context, conn *redis.Conn) error {
	if r.replicaAcks == 0 {
		return nil
	}
	// WAIT takes a timeout of zero for none.
	switch acks, err := conn.Wait(ctx, r.replicaAcks, max(r.ackTimeout, time.Millisecond)).Result(); {
	case err != nil:
		return fmt.Errorf("%w, so a failover could lose it: %w", ErrUnacknowledged, err)
	case acks < int64(r.replicaAcks):
		return fmt.Errorf("%w (%d of %d within %s), so a failover could lose it; repeat it once the replicas are back",
			ErrUnacknowledged, acks, r.replicaAcks, r.ackTimeout)
	}
	return nil
}
