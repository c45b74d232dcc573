package server

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Between collections the heap may grow by heapGrowth percent of what is live, and by
// extraRoom. Go's default of 100% has a small heap collected often, and a large one hold much garbage.
const (
	heapGrowth = 60
	extraRoom  = 8 << 20
	// smallestHeap is about what the program keeps before it has any caller.
	smallestHeap = 4 << 20
)

// tuneCollector runs again after each collection. It leaves alone a GOGC that the operator has set.
func tuneCollector(lastPercent int) {
	if os.Getenv("GOGC") != "" {
		return
	}
	// It moves in steps of ten, since each change stops the world.
	percent := heapGrowth + 10*int(10*extraRoom/LiveHeap())
	if percent != lastPercent {
		debug.SetGCPercent(percent)
	}
	runtime.AddCleanup(new(*int), tuneCollector, percent)
}

// LiveHeap returns the bytes that the last collection found in use, and no fewer than the program starts with.
func LiveHeap() uint64 {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	return max(live[0].Value.Uint64(), smallestHeap)
}
