package store

import (
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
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
	outcome, err := writeScript.Run(ctx, conn, []string{r.directory, r.feed, r.lease, r.events, r.withdrawn}, arguments...).Text()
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

func (r *redisBackend) lock(ctx context.Context) (func(), error) {
	holder := rand.Text()
	take := func(ctx context.Context) (bool, error) { return r.once(ctx, "lock", holder, leaseTime.Milliseconds()) }
	for {
		if taken, err := take(ctx); err != nil {
			return nil, err
		} else if taken {
			break
		}
		if !sleep(ctx, lockPoll) {
			return nil, fmt.Errorf("another writer is at work: %w", ctx.Err())
		}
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
		_, _ = r.once(ctx, "unlock", holder)
	}, nil
}

func (r *redisBackend) commit(ctx context.Context, w write) error {
	return r.connected(ctx, func(conn *redis.Conn) error {
		if err := r.repeat(ctx, conn, "fold"); err != nil {
			return err
		}
		chunk, staged := w.chunks[0], 0
		if len(w.chunks) > 1 {
			chunk, staged = "", len(w.chunks)
			if err := r.stage(ctx, conn, w); err != nil {
				return err
			}
		}
		_, err := r.step(ctx, conn, "commit", w.format, w.parent.String(), w.head.String(), w.head.revision, chunk, staged, w.evenIfFull,
			w.unsharedAt(), w.settled, w.event, w.at.UnixMilli(), w.forgetBefore.UnixMilli(), historyBytes, trimmedPerWrite)
		if _, refused := errors.AsType[redis.Error](err); refused || errors.Is(err, errConflict) {
			r.discard(ctx, conn, w)
			return err
		} else if err != nil {
			return unanswered(err)
		}
		if !w.unconfirmed {
			err = r.awaitReplicas(ctx, conn)
		}
		// The write stands even if folding fails: the next writer carries on.
		if staged > 0 && r.repeat(ctx, conn, "fold") == nil && staged > keptChunks {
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

func (r *redisBackend) stage(ctx context.Context, conn *redis.Conn, w write) error {
	if err := r.repeat(ctx, conn, "discard", ""); err != nil {
		return err
	}
	for i, chunk := range w.chunks {
		if _, err := r.step(ctx, conn, "stage", w.head.String(), i+1, chunk, w.evenIfFull); err != nil {
			r.discard(ctx, conn, w)
			return err
		}
	}
	return nil
}

// discard frees what w staged. If it cannot, the next large write does.
func (r *redisBackend) discard(ctx context.Context, conn *redis.Conn, w write) {
	if len(w.chunks) > 1 {
		_ = r.repeat(context.WithoutCancel(ctx), conn, "discard", w.head.String())
	}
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
