package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/directory"
)

// backend keeps the records, the head, a feed of the latest writes, the history
// and the list of withdrawals.
type backend interface {
	// state returns the latest write, as the primary knows it.
	state(ctx context.Context) (state, error)
	// scan visits every record. Writes may go on meanwhile: the records are
	// exact once the feed has been replayed from the head that it returns.
	scan(ctx context.Context, visit visitor) (head, error)
	// fetch visits those of the keys that exist, as of the state that it returns.
	fetch(ctx context.Context, keys []string, visit visitor) (state, error)
	// peek is fetch without waiting for a large write, so a record may be as it was before that.
	peek(ctx context.Context, keys []string, visit visitor) (state, error)
	// replay visits the changes of the writes after from, up to and including
	// to. It returns errGap or errDiverged if the feed does not join the two.
	replay(ctx context.Context, from, to head, visit visitor) error
	// wait returns when there may be a write after from or a withdrawal, or at the timeout. It has one caller at a time.
	wait(ctx context.Context, from head, timeout time.Duration)
	// tryLock takes a turn, and returns nil if another has it. Safety depends on no turn.
	tryLock(ctx context.Context, which turn) (unlock func(), err error)
	// commit makes all of a write or none, and errConflict if its parent is not the head.
	commit(ctx context.Context, w write) error
	// readCheckpoint gives use what is stored under a label, which may be only a part of it, or nothing.
	readCheckpoint(ctx context.Context, name label, use func(data []byte)) error
	// writeCheckpoint replaces the checkpoint, without the writers' turn.
	writeCheckpoint(ctx context.Context, made checkpoint) error
	// checkpointWrites is after how many writes to renew the checkpoint, so that the feed still reaches it.
	checkpointWrites() uint64
	// scanIsCostly reports whether a scan by many servers at once would hold them all up.
	scanIsCostly(ctx context.Context) bool
	// announce adds to the list of withdrawals, without the writers' turn.
	announce(ctx context.Context, a announcement) error
	// withdrawals returns, in order, those of the epoch with a higher number.
	withdrawals(ctx context.Context, epoch string, after uint64) ([]withdrawal, error)
	// history visits the stored events, latest first.
	history(ctx context.Context, visit func(event string) (more bool, err error)) error
	// syncState returns the stored form of the Keystone sync's state, or "".
	syncState(ctx context.Context) (string, error)
	// replaceSyncState wakes the servers too. It returns errConflict if the stored state has another version.
	replaceSyncState(ctx context.Context, oldVersion, text string) error
	// confirm waits for replicas to acknowledge all earlier writes, if that is configured.
	confirm(ctx context.Context) error
	close() error
	// String says where the store is, without secrets.
	String() string
}

// turn is something that one process does at a time.
type turn int

const (
	// writersTurn keeps a slow writer from being overtaken for ever.
	writersTurn turn = iota
	checkpointTurn
)

var (
	errGap      = errors.New("the change feed no longer holds every write since this copy")
	errDiverged = errors.New("the store was wiped, or has lost writes to a restore or a failover")
	errConflict = errors.New("another write came first")

	errTooManyPending = errors.New("too many blocks and revocations wait for another write to end, and nothing was changed; try again")
)

func isOutOfStep(err error) bool { return errors.Is(err, errGap) || errors.Is(err, errDiverged) }

// head names a write. Revisions repeat after a restore or a failover, so each
// write also has a random commit id. The zero head is an empty store.
type head struct {
	epoch    string
	revision uint64
	commit   string
}

func (h head) String() string {
	if h == (head{}) {
		return ""
	}
	return fmt.Sprintf("%s %d %s", h.epoch, h.revision, h.commit)
}

func (h head) version() directory.Version {
	return directory.Version{Epoch: h.epoch, Revision: h.revision}
}

func parseHead(text string) (head, error) {
	if text == "" {
		return head{}, nil
	}
	if fields := strings.Fields(text); len(fields) == 3 {
		if revision, err := strconv.ParseUint(fields[1], 10, 64); err == nil {
			return head{fields[0], revision, fields[2]}, nil
		}
	}
	return head{}, fmt.Errorf("its head %q is damaged; restore it from a backup", text)
}

// write is one atomic change of the store.
type write struct {
	parent head
	// state is what the write leaves.
	state
	records
	// packed, unless it is zero, is the checkpoint of what the write leaves. The write does not fail for want of room for it.
	packed checkpoint
	// event goes into the history as of at. Events from before forgetBefore may go.
	event            string
	at, forgetBefore time.Time
	// evenIfFull marks a write that a full store should still accept.
	evenIfFull bool
	// unconfirmed marks a write for whose replicas nobody waits.
	unconfirmed bool
}

// unsharedAt is state.unshared in its stored form.
func (w write) unsharedAt() string {
	if w.unshared {
		return w.head.String()
	}
	return "-"
}

// link checks that a feed entry continues from at, and returns the head after it.
func link(at head, parentText, headText string) (head, error) {
	next, err := parseHead(headText)
	switch {
	case err != nil, next.revision != at.revision+1:
		return head{}, errGap
	case parentText != at.String():
		return head{}, errDiverged
	}
	return next, nil
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, duration time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(duration):
		return true
	}
}
