package store

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// pieceSize is how much of a checkpoint Redis takes or sends in one step.
const pieceSize = 256 << 10

// The feed holds at least 4 MiB, which is about three times as many small writes.
func (*redisBackend) checkpointWrites() uint64 { return 4096 }

func (r *redisBackend) readCheckpoint(ctx context.Context, name label, use func(data []byte)) error {
	var data []byte
	err := r.connected(ctx, func(conn *redis.Conn) error {
		var pieces [][]byte
		for {
			piece, err := conn.HGet(ctx, r.directory, "#piece:"+string(name)+":"+strconv.Itoa(len(pieces)+1)).Bytes()
			if errors.Is(err, redis.Nil) {
				data = slices.Concat(pieces...)
				return nil
			} else if err != nil {
				return err
			}
			pieces = append(pieces, piece)
		}
	})
	if err == nil {
		use(data)
	}
	return err
}

func (r *redisBackend) writeCheckpoint(ctx context.Context, made checkpoint) error {
	return r.connected(ctx, func(conn *redis.Conn) error {
		err := r.stageCheckpoint(ctx, conn, made)
		if err == nil {
			_, err = r.step(ctx, conn, "checkpoint", string(made.label))
		}
		return err
	})
}

func (r *redisBackend) stageCheckpoint(ctx context.Context, conn *redis.Conn, made checkpoint) error {
	for i, piece := range slices.Collect(slices.Chunk(made.data, pieceSize)) {
		if _, err := r.step(ctx, conn, "piece", string(made.label), i+1, piece); err != nil {
			r.discardCheckpoint(ctx, conn, made)
			return err
		}
	}
	return nil
}

// discardCheckpoint frees one that is staged. If it cannot, the next one does.
func (r *redisBackend) discardCheckpoint(ctx context.Context, conn *redis.Conn, made checkpoint) {
	if made.label != "" {
		_, _ = r.step(context.WithoutCancel(ctx), conn, "abandon", string(made.label))
	}
}

// preferCheckpoint returns errGap for a write of very many chunks that a checkpoint covers, since that is a seventh of their size.
func (r *redisBackend) preferCheckpoint(ctx context.Context, conn *redis.Conn, write head, chunks string) error {
	if count, _ := strconv.Atoi(chunks); count <= keptChunks {
		return nil
	}
	now, err := r.read(ctx, conn)
	if of := now.checkpoint.head(); err == nil && of.epoch == write.epoch && of.revision >= write.revision {
		return errGap
	}
	return err
}

func (r *redisBackend) scanIsCostly(ctx context.Context) (costly bool) {
	_ = r.connected(ctx, func(conn *redis.Conn) error { // The scan reports a Redis that cannot be read.
		costly = conn.HLen(ctx, r.directory).Val() >= checkpointFrom || conn.HExists(ctx, r.directory, "#folded").Val()
		return nil
	})
	return costly
}
