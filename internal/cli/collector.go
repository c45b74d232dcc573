package cli

import (
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
)

const (
	// firstGrowth puts the first collection off until about 200 MB. What a command
	// loads up to then is nearly all live, so collecting it would only cost time.
	firstGrowth = 4800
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

var putOffCollection = sync.OnceFunc(func() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(firstGrowth)
		runtime.AddCleanup(new(*int), func(growth *atomic.Int64) { debug.SetGCPercent(int(growth.Load())) }, &laterGrowth)
	}
})
