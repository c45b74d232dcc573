package store

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

// wakeUps are the last entries of the two streams that ended a wait. The next one
// goes on from them, so it misses none that came between, and none ends it twice.
type wakeUps struct {
	// feed counts while the head is still from, as when the feed is ahead of a directory that was restored.
	from            head
	feed, withdrawn string
}

// wait takes the streams only as a signal. What to apply is read with the head.
func (r *redisBackend) wait(ctx context.Context, from head, timeout time.Duration) {
	// Redis ends a blocked read on its next tick, up to a tenth of a second late.
	const slack = 150 * time.Millisecond
	if from == (head{}) {
		// An empty store may have a feed left over, of which only new entries count.
		r.woken.from, r.woken.feed = from, "$"
	} else if from != r.woken.from {
		r.woken.from, r.woken.feed = from, entryID(from.revision)
	}
	deadline := time.Now().Add(timeout)
	waitCtx, cancel := context.WithTimeout(ctx, timeout+timeout/2+slack)
	defer cancel()
	client, err := r.primary(waitCtx)
	if err != nil {
		return
	}
	// A blocked read does not notice that its context was cancelled.
	done := make(chan *redis.XStreamSliceCmd, 1)
	read := &redis.XReadArgs{Streams: []string{r.feed, r.withdrawn, r.woken.feed, r.woken.withdrawn}, Count: 1, Block: timeout}
	go func() { done <- client.XRead(waitCtx, read) }()
	select {
	case answer := <-done:
		for _, stream := range answer.Val() {
			for _, entry := range stream.Messages {
				if stream.Stream == r.feed {
					r.woken.feed = entry.ID
				} else {
					r.woken.withdrawn = entry.ID
				}
			}
		}
		if err := answer.Err(); err != nil && !errors.Is(err, redis.Nil) {
			sleep(ctx, time.Until(deadline)/4)
		}
	case <-ctx.Done():
	}
}
