package outbound

import (
	"context"
	"time"
)

// BeforeDeadline returns a context that ends when a quarter of ctx's time is left.
// Envoy takes its own time-out for an error, which can fail open; a 503 cannot.
func BeforeDeadline(ctx context.Context) (context.Context, context.CancelFunc) {
	end, limited := ctx.Deadline()
	if !limited {
		return ctx, func() {}
	}
	return context.WithDeadline(ctx, end.Add(-time.Until(end)/4))
}
