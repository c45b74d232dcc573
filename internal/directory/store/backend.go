package store

import (
	"context"
	"errors"
	"fmt"
	"iter"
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
	// peekNamed is peek for all but the assignments, memberships and revocations, which are most of a large directory.
	peekNamed(ctx context.Context, visit visitor) error
	// replay visits the changes of the writes after from, up to and including
	// to. It returns errGap or errDiverged if the feed does not join the two.
	replay(ctx context.Context, from, to head, visit visitor) error
	// wait returns when there may be a write after from or a withdrawal, or at the timeout.
	wait(ctx context.Context, from head, timeout time.Duration)
	// lock makes writers take turns, so that a slow one is not overtaken for
	// ever. Safety does not depend on it.
	lock(ctx context.Context) (unlock func(), err error)
	// commit makes all of a write or none, and errConflict if its parent is not the head.
	commit(ctx context.Context, w write) error
	// announce adds to the list of withdrawals, without the writers' turn.
	announce(ctx context.Context, a announcement) error
	// withdrawals returns, in order, those of the epoch with a higher number.
	withdrawals(ctx context.Context, epoch string, after uint64) ([]withdrawal, error)
	// history visits the stored events, latest first.
	history(ctx context.Context, visit func(event string) (more bool, err error)) error
	// syncState returns the stored form of the Keystone sync's state, or "".
	syncState(ctx context.Context) (string, error)
	// replaceSyncState wakes the servers too. It returns errConflict if the stored state has another mark.
	replaceSyncState(ctx context.Context, oldMark, text string) error
	// confirm waits for replicas to acknowledge all earlier writes, if that is configured.
	confirm(ctx context.Context) error
	close() error
	// String says where the store is, without secrets.
	String() string
}

// visitor receives a stored record, or with no value its deletion.
type visitor func(key, value string) error

var (
	errGap      = errors.New("the change feed no longer holds every write since this copy")
	errDiverged = errors.New("the store was wiped, or has lost writes to a restore or a failover")
	errConflict = errors.New("another write came first")

	errTooManyPending = errors.New("too many blocks and revocations wait for another write to end, and nothing was changed; try again")
)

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

// chunkSize is about how much of a write Redis takes in one step.
const chunkSize = 64 << 10

// write is one atomic change of the store.
type write struct {
	parent head
	// state is what the write leaves.
	state
	// chunks hold a line for each record: its key, a tab, and its value.
	chunks []string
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

func encodeChunks(lists ...directory.Changes) ([]string, error) {
	var chunks []string
	var chunk []byte
	for _, changes := range lists {
		for _, change := range changes {
			key, value, err := change.Encode()
			if err != nil {
				return nil, fmt.Errorf("%s: %w", change.Record, err)
			}
			if strings.ContainsAny(key, "\t\n") || strings.ContainsAny(value, "\t\n") || value == "" && change.Action != directory.Delete {
				return nil, fmt.Errorf("%s cannot be stored: the change did not come from a plan", change.Record)
			}
			if len(chunk) >= chunkSize {
				chunks, chunk = append(chunks, string(chunk)), chunk[:0]
			}
			chunk = fmt.Appendf(chunk, "%s\t%s\n", key, value)
		}
	}
	return append(chunks, string(chunk)), nil
}

func linesOf(chunk string) iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		for line := range strings.Lines(chunk) {
			if key, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\t"); !yield(key, value) {
				return
			}
		}
	}
}

func (visit visitor) chunk(chunk string) error {
	for key, value := range linesOf(chunk) {
		if err := visit(key, value); err != nil {
			return err
		}
	}
	return nil
}

// into returns a visitor that builds a snapshot.
func into(builder *directory.Builder) visitor {
	return func(key, value string) error {
		change, err := directory.Decode(key, value)
		if err == nil {
			builder.Apply(change)
		}
		return err
	}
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
