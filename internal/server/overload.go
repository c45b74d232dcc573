package server

import (
	"context"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/tap"

	"github.com/keyway/keyway/internal/base/reason"
)

const (
	// longestQueueTime bounds the wait for a CPU where the proxy is more patient.
	longestQueueTime = time.Second
	// shortestQueue tells a queue from a pause of the whole process, after which
	// a few checks are late but can all be answered at once.
	shortestQueue = 64
)

var (
	errTooManyChecks = reason.Overloaded.Deny("more checks are in progress than limits.max_concurrent_checks")
	errQueuedTooLong = reason.Overloaded.Deny("the check waited too long for a CPU")
)

// admission sheds checks that a server cannot keep up with. Those that wait for
// an issuer show in inFlight. Those that wait for a CPU do not, since they have
// not begun, so they are known by how late they begin.
type admission struct {
	inFlight atomic.Int64
	begun    atomic.Uint64
	lastShed atomic.Pointer[time.Time]
}

// arrival is the context of a gRPC call, with when its headers were read.
type arrival struct {
	context.Context
	at    time.Time
	begun uint64
}

type arrivalKey struct{}

func (a *arrival) Value(key any) any {
	if key == (arrivalKey{}) {
		return a
	}
	return a.Context.Value(key)
}

// noteArrival runs in the connection's reader, before the call is queued.
func (a *admission) noteArrival(ctx context.Context, _ *tap.Info) (context.Context, error) {
	return &arrival{ctx, time.Now(), a.begun.Load()}, nil
}

// enter returns why a check must be shed, or nil. Call leave in either case.
func (a *admission) enter(ctx context.Context, limit int, now time.Time) *reason.Denial {
	begun := a.begun.Add(1)
	if a.inFlight.Add(1) > int64(limit) {
		return errTooManyChecks
	}
	came, ok := ctx.Value(arrivalKey{}).(*arrival)
	if !ok || begun-came.begun <= shortestQueue {
		return nil
	}
	patience := came.patience()
	// No more is read while a queue is worked off, so a server that is already
	// shedding keeps its queue short, or calls would pile up unseen in the socket.
	if last := a.lastShed.Load(); last != nil && now.Sub(*last) < patience {
		patience /= 10
	}
	if now.Sub(came.at) <= patience {
		return nil
	}
	a.lastShed.Store(new(now))
	return errQueuedTooLong
}

func (a *admission) leave() { a.inFlight.Add(-1) }

// patience is a third of the proxy's time-out, since a check can wait as long
// again in the socket before it is read.
func (a *arrival) patience() time.Duration {
	if end, limited := a.Deadline(); limited {
		return min(end.Sub(a.at)/3, longestQueueTime)
	}
	return longestQueueTime
}
