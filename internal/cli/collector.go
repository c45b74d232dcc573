package cli

import (
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/keyway/keyway/internal/server"
)

const (
	// firstRoom is how far the heap may grow before the next collection. What a command
	// loads up to then is nearly all live, so collecting it would only cost time.
	firstRoom = 192 << 20
	// usualGrowth is Go's default. With fileGrowth, a large file takes little more memory than it needs.
	usualGrowth, fileGrowth = 100, 30
)

var laterGrowth atomic.Int64

// collectLate sets the percentage by which the heap may grow after the first
// collection. It leaves alone a GOGC that the operator has set.
func collectLate(growth int64) {
	laterGrowth.Store(growth)
	putOffCollection()
}

// firstGrowth is firstRoom as a percentage, since a command may have loaded much before it opens the store.
func firstGrowth(live uint64) int { return max(usualGrowth, int(100*firstRoom/live)) }

var putOffCollection = sync.OnceFunc(func() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(firstGrowth(server.LiveHeap()))
		runtime.AddCleanup(new(*int), func(growth *atomic.Int64) { debug.SetGCPercent(int(growth.Load())) }, &laterGrowth)
	}
})
