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
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	percent := growthPercent(live[0].Value.Uint64())
	if percent != lastPercent {
		debug.SetGCPercent(percent)
	}
	runtime.AddCleanup(new(*int), tuneCollector, percent)
}

// growthPercent moves in steps of ten, since each change stops the world.
func growthPercent(live uint64) int { return heapGrowth + 10*int(10*extraRoom/max(live, smallestHeap)) }
