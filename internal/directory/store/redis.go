package store

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/keyway/keyway/internal/config"
)

// redisBackend keeps six keys, in one Cluster slot:
//
//	{PREFIX}:directory  a hash of the records, and of these fields:
//	    #format, #head, #unshared, #settled  the state
//	    #announced, #withdrawal:N   the number of the last withdrawal, and the list
//	    #sync, #syncmark            the state of the Keystone sync, and its version
//	    #staged, #chunks, #chunk:N  the head, size and chunks of the last large write
//	    #folded                     while that write is being folded, how many chunks are done
//	    #checkpoint, #packing       the label of the checkpoint, and of one that is being staged
//	    #piece:LABEL:N              their pieces
//	    #fed, #mark, #touched       bookkeeping of write.lua
//	{PREFIX}:feed       a stream with an entry REVISION-0 for each recent write
//	{PREFIX}:lease      whose turn it is to write
//	{PREFIX}:packer     whose turn it is to make a checkpoint
//	{PREFIX}:history    a stream of events, each with its time and the bytes up to it
//	{PREFIX}:withdrawn  a stream that wakes the servers for a withdrawal or the sync's state
//
// The whole truth is in the hash, so eviction takes all of it or none.
//
// A large write is staged chunk by chunk, committed in one short step, and then
// folded into the records chunk by chunk. Until that ends, readers lay the chunks
// over the records, and any writer carries on the folding of one that died.
// What a writer staged before it died stays until the next large write.
type redisBackend struct {
	topology
	directory, feed, events, withdrawn string
	leases                             map[turn]string
	replicaAcks                        int
	ackTimeout                         time.Duration
	woken                              wakeUps
}

const (
	scanPage = 1000
	feedPage = 128
)

func newRedis(settings config.Store) (*redisBackend, error) {
	tag := "{" + settings.Prefix + "}:"
	topology, err := newTopology(settings, tag)
	if err != nil {
		return nil, err
	}
	return &redisBackend{
		topology, tag + "directory", tag + "feed", tag + "history", tag + "withdrawn",
		map[turn]string{writersTurn: tag + "lease", checkpointTurn: tag + "packer"},
		settings.ReplicaAcks, settings.AckTimeout.Duration, wakeUps{withdrawn: "0-0"},
	}, nil
}

// reading is the state with other fields of the hash, all of one moment.
type reading struct {
	state
	folding bool
	values  []string
}

// read refuses a replica, whose data may be of any age. It asks HELLO for the
// role because, unlike ROLE and INFO, that needs no right.
func (r *redisBackend) read(ctx context.Context, conn *redis.Conn, fields ...string) (reading, error) {
	pipe := conn.Pipeline()
	stored := pipe.HMGet(ctx, r.directory, append([]string{"#format", "#head", "#unshared", "#settled", "#folded", "#syncmark", "#checkpoint"}, fields...)...)
	hello := redis.NewMapStringInterfaceCmd(ctx, "hello")
	_ = pipe.Process(ctx, hello) // Exec returns the first error.
	if _, err := pipe.Exec(ctx); err != nil {
		return reading{}, err
	}
	if role := hello.Val()["role"]; role != "master" {
		return reading{}, errors.New("it is a replica, which cannot prove that it is current; store.url must lead to the primary")
	}
	values := texts(stored.Val())
	now, err := parseState(values[0], values[1], values[2], values[3])
	now.syncVersion, now.checkpoint = values[5], label(values[6])
	return reading{now, values[4] != "", values[7:]}, err
}

// texts gives "" for a field that is absent.
func texts(values []any) []string {
	found := make([]string, len(values))
	for i, value := range values {
		found[i], _ = value.(string)
	}
	return found
}

func (r *redisBackend) state(ctx context.Context) (state, error) { return r.peek(ctx, nil, nil) }

func (r *redisBackend) scan(ctx context.Context, visit visitor) (at head, err error) {
	err = r.connected(ctx, func(conn *redis.Conn) error {
		first, err := r.read(ctx, conn, "#chunks")
		if at = first.head; err != nil || at == (head{}) {
			return err
		}
		if err := r.visitRecords(ctx, conn, visit); err != nil {
			return err
		}
		if first.folding {
			return r.visitStaged(ctx, conn, at, first.values[0], visit)
		}
		return nil
	})
	return at, err
}

// visitRecords has Redis find the next page while the last is being visited.
func (r *redisBackend) visitRecords(ctx context.Context, conn *redis.Conn, visit visitor) error {
	pages := make(chan []string, 4)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		defer close(pages)
		for cursor, more := uint64(0), true; more; more = cursor != 0 {
			var page []string
			if page, cursor, err = conn.HScan(ctx, r.directory, cursor, "[a-z]*", scanPage).Result(); err != nil {
				return err
			}
			select {
			case pages <- page:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		return nil
	})
	group.Go(func() error {
		for page := range pages {
			for i := 0; i+1 < len(page); i += 2 {
				if err := visit(page[i], page[i+1]); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return group.Wait()
}

// visitStaged visits the chunks of a large write, if they are still there.
func (r *redisBackend) visitStaged(ctx context.Context, conn *redis.Conn, of head, count string, visit visitor) error {
	chunks, err := strconv.Atoi(count)
	if err != nil {
		return errGap
	}
	for i := 1; i <= chunks; i++ {
		stored, err := conn.HMGet(ctx, r.directory, "#staged", "#chunk:"+strconv.Itoa(i)).Result()
		if err != nil {
			return err
		}
		values := texts(stored)
		if values[0] != of.String() || values[1] == "" {
			return errGap
		}
		if err := visit.chunk(values[1]); err != nil {
			return err
		}
	}
	return nil
}

func (r *redisBackend) fetch(ctx context.Context, keys []string, visit visitor) (state, error) {
	return r.readRecords(ctx, keys, visit, true)
}

func (r *redisBackend) peek(ctx context.Context, keys []string, visit visitor) (state, error) {
	return r.readRecords(ctx, keys, visit, false)
}

func (r *redisBackend) readRecords(ctx context.Context, keys []string, visit visitor, exact bool) (state, error) {
	var now reading
	read := func(conn *redis.Conn) (err error) {
		now, err = r.read(ctx, conn, keys...)
		return err
	}
	err := r.connectedAfter(ctx, read, func(conn *redis.Conn) (err error) {
		for err == nil && exact && now.folding {
			if err = r.repeat(ctx, conn, "fold"); err == nil {
				err = read(conn)
			}
		}
		for i := 0; err == nil && i < len(keys); i++ {
			err = visit(keys[i], now.values[i])
		}
		return err
	})
	return now.state, err
}

func entryID(revision uint64) string { return strconv.FormatUint(revision, 10) + "-0" }

func (r *redisBackend) replay(ctx context.Context, at, to head, visit visitor) error {
	return r.connected(ctx, func(conn *redis.Conn) error {
		for at.revision < to.revision {
			entries, err := conn.XRangeN(ctx, r.feed, entryID(at.revision+1), entryID(to.revision), feedPage).Result()
			if err != nil {
				return err
			} else if len(entries) == 0 {
				return errGap
			}
			for _, entry := range entries {
				values := texts([]any{entry.Values["parent"], entry.Values["head"], entry.Values["staged"], entry.Values["chunk"]})
				if at, err = link(at, values[0], values[1]); err == nil {
					err = r.preferCheckpoint(ctx, conn, at, values[2])
				}
				if err == nil {
					err = errors.Join(r.visitStaged(ctx, conn, at, values[2], visit), visit.chunk(values[3]))
				}
				if err != nil {
					return err
				}
			}
		}
		if at != to {
			return errDiverged
		}
		return nil
	})
}
