package store

import (
	"context"
	"errors"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// historyPage is small, since an event may be large.
const historyPage = 64

func (r *redisBackend) history(ctx context.Context, visit func(event string) (more bool, err error)) error {
	return r.connected(ctx, func(conn *redis.Conn) error {
		for from := "+"; ; {
			entries, err := conn.XRevRangeN(ctx, r.events, from, "-", historyPage).Result()
			if err != nil || len(entries) == 0 {
				return err
			}
			for _, entry := range entries {
				event, _ := entry.Values["event"].(string)
				if more, err := visit(event); !more || err != nil {
					return err
				}
				from = "(" + entry.ID
			}
		}
	})
}

func (r *redisBackend) announce(ctx context.Context, a announcement) error {
	return r.connected(ctx, func(conn *redis.Conn) error {
		_, err := r.step(ctx, conn, "announce", a.base.head.epoch, a.format, a.text, keptWithdrawals, a.evenIfFull)
		if errors.Is(err, errConflict) {
			return errors.New("it was wiped meanwhile, and nothing was changed; try again")
		}
		return unanswered(err)
	})
}

// withdrawals needs no epoch, since the list goes with the records.
func (r *redisBackend) withdrawals(ctx context.Context, _ string, after uint64) (found []withdrawal, err error) {
	var last uint64
	count := func(conn *redis.Conn) (err error) {
		if last, err = conn.HGet(ctx, r.directory, "#announced").Uint64(); errors.Is(err, redis.Nil) {
			return nil
		}
		return err
	}
	err = r.connectedAfter(ctx, count, func(conn *redis.Conn) error {
		for after = max(after, last-min(last, keptWithdrawals)); after < last; {
			var fields []string
			for number := after + 1; number <= min(last, after+scanPage); number++ {
				fields = append(fields, "#withdrawal:"+strconv.FormatUint(number, 10))
			}
			values, err := conn.HMGet(ctx, r.directory, fields...).Result()
			if err != nil {
				return err
			}
			for _, text := range texts(values) {
				if after++; text == "" {
					continue
				}
				w, err := parseWithdrawal(after, text)
				if err != nil {
					return err
				}
				found = append(found, w)
			}
		}
		return nil
	})
	return found, err
}
