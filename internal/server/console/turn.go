package console

import (
	"context"
	"errors"
	"time"
)

const (
	// While checks come at least this often, pages get one part in pageShare of one CPU's time.
	busyInterval = time.Millisecond
	pageShare    = 10
	// freePages is how much of that may be used at once, so that someone who browses does not wait.
	freePages = time.Second
	// longestCounted is above what a page computes for. The rest is spent waiting for the store or a policy's network.
	longestCounted = 500 * time.Millisecond
)

// turns has pages made one at a time, and rests between them on a busy server, so
// that visitors cannot take the CPUs from checks.
type turns struct {
	// next holds the time from which the next page may be made, unless one is being made.
	next chan time.Time
}

func newTurns() turns {
	t := turns{make(chan time.Time, 1)}
	t.next <- time.Time{}
	return t
}

// turn is the right to make a page, until it is ended.
type turn struct {
	turns
	due, began time.Time
}

var errBusy = errors.New("the console is busy with other pages, or leaves the CPUs to checks; try again")

func (t turns) take(ctx context.Context) (turn, error) {
	select {
	case due := <-t.next:
		select {
		case <-time.After(time.Until(due)):
			return turn{t, due, time.Now()}, nil
		case <-ctx.Done():
			t.next <- due
		}
	case <-ctx.Done():
	}
	return turn{}, errBusy
}

// end takes the number of checks that were answered meanwhile.
func (t turn) end(checks int) {
	now := time.Now()
	if took := now.Sub(t.began); took <= time.Duration(checks)*busyInterval {
		if rested := now.Add(-pageShare * freePages); t.due.Before(rested) {
			t.due = rested
		}
		t.due = t.due.Add(pageShare * min(took, longestCounted))
	}
	t.next <- t.due
}
