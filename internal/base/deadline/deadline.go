// Package deadline ends a check's waits while the proxy is still listening.
// Envoy takes its own time-out for an error, which can fail open; a 503 cannot.
package deadline

import (
	"context"
	"time"
)

// Early returns a context that ends when a quarter of ctx's time is left.
func Early(ctx context.Context) (context.Context, context.CancelFunc) {
	end, limited := ctx.Deadline()
	if !limited {
		return ctx, func() {}
	}
	return context.WithDeadline(ctx, end.Add(-time.Until(end)/4))
}
