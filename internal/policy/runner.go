package policy

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/keyway/keyway/internal/base/outbound"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
)

const (
	// networkSlots is how many evaluations of a decision may run if they can wait for the network.
	networkSlots = 1024
	// longestWait for a slot keeps the queue short where policy.timeout is long.
	longestWait = time.Second
)

// runner answers for a decision by its deadline. OPA cannot stop within most
// built-in functions, so an evaluation runs apart, and may be left behind. It
// keeps its slot until it ends, which bounds the CPU that such ones take.
type runner struct {
	name    string
	timeout time.Duration
	slots   chan struct{}
}

func newRunner(name string, settings config.Policy) runner {
	slots := 2 * runtime.GOMAXPROCS(0)
	if len(settings.AllowNetwork) > 0 {
		slots = networkSlots
	}
	return runner{name, settings.Timeout.Duration, make(chan struct{}, slots)}
}

// run gives evaluate its own copy of e, which the caller goes on to reuse.
func (r runner) run(ctx context.Context, e *evaluation, evaluate func(context.Context, *evaluation) (Answer, error)) (Answer, error) {
	limit := r.timeout
	if end, limited := outbound.Deadline(ctx); limited {
		limit = min(limit, time.Until(end))
	}
	// Watching the caller's context below costs less than deriving from it.
	caller := ctx
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), limit)
	defer cancel()
	if err := r.takeSlot(ctx); err != nil {
		return Answer{}, err
	}
	own := *e
	own.Request, own.withheld, own.key = new(*e.request()), slices.Clone(e.withheld), nil
	var answer Answer
	done := make(chan error, 1)
	runApart(func() {
		var err error
		defer func() {
			if cause := recover(); cause != nil {
				err = fmt.Errorf("%s panicked: %v", r.name, cause)
			}
			<-r.slots
			done <- err
		}()
		answer, err = evaluate(ctx, &own)
	})
	select {
	case err := <-done:
		if ctx.Err() == nil || err == nil {
			return answer, err
		}
	case <-ctx.Done():
	case <-caller.Done():
		cancel()
	}
	return Answer{}, r.stopped(ctx)
}

// Workers keep the deep stacks that OPA needs; growing a new one costs as much as an evaluation.
var (
	jobs        = make(chan func())
	idleWorkers atomic.Int64
	mostIdle    = int64(4 * runtime.GOMAXPROCS(0))
)

// runApart runs a job on an idle worker, or else on a new one.
func runApart(job func()) {
	select {
	case jobs <- job:
	default:
		go func() {
			for job(); idleWorkers.Add(1) <= mostIdle; job() {
				job = <-jobs
				idleWorkers.Add(-1)
			}
			idleWorkers.Add(-1)
		}()
	}
}

func (r runner) takeSlot(ctx context.Context) error {
	select {
	case r.slots <- struct{}{}:
		return nil
	default:
	}
	patience := time.NewTimer(longestWait)
	defer patience.Stop()
	select {
	case r.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
	case <-patience.C:
	}
	return reason.Overloaded.Deny("%d evaluations of %s are still running; make the policy cheaper, or add servers", cap(r.slots), r.name)
}

func (r runner) stopped(ctx context.Context) error {
	return reason.PolicyTimeout.Deny("%s was stopped before it answered (%v); policy.timeout is %s, or less if the proxy's own is", r.name, ctx.Err(), r.timeout)
}
