package outbound

import (
	"context"
	"time"
)

// Deadline returns when a quarter of ctx's time is left. Envoy takes its own
// time-out for an error, which can fail open; a 503 cannot.
func Deadline(ctx context.Context) (end time.Time, limited bool) {
	if end, limited = ctx.Deadline(); limited {
		end = end.Add(-time.Until(end) / 4)
	}
	return end, limited
}

// BeforeDeadline returns a context that ends at the [Deadline].
func BeforeDeadline(ctx context.Context) (context.Context, context.CancelFunc) {
	if end, limited := Deadline(ctx); limited {
		return context.WithDeadline(ctx, end)
	}
	return ctx, func() {}
}
