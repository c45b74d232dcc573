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

// format is the version of what is stored. A change that an older keyway would
// misread, such as a new kind of record or a field that restricts, must raise it.
const format = "1"

// backend keeps the records, the head, and a feed of the latest writes.
type backend interface {
	// head returns the latest write, as the primary knows it.
	head(ctx context.Context) (head, error)
	// scan visits every record. Writes may go on meanwhile: the records are
	// exact once the feed has been replayed from the head that it returns.
	scan(ctx context.Context, visit visitor) (head, error)
	// fetch visits those of the keys that exist, as of the head that it returns.
	fetch(ctx context.Context, keys []string, visit visitor) (head, error)
	// replay visits the changes of the writes after from, up to and including
	// to. It returns errGap or errDiverged if the feed does not join the two.
	replay(ctx context.Context, from, to head, visit visitor) error
	// wait returns when there may be a write after from, or at the timeout.
	wait(ctx context.Context, from head, timeout time.Duration)
	// lock makes writers take turns, so that a slow one is not overtaken for
	// ever. Safety does not depend on it.
	lock(ctx context.Context) (unlock func(), err error)
	// commit makes all of a write or none, and errConflict if its parent is not the head.
	commit(ctx context.Context, w write) error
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

// parseHead reads a store's format and head.
func parseHead(storedFormat, text string) (head, error) {
	if storedFormat != format && storedFormat+text != "" {
		return head{}, fmt.Errorf("%w: it has format %q and this keyway reads format %s; upgrade keyway, or use another store", ErrFormat, storedFormat, format)
	}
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
	parent, head head
	// chunks hold a line for each record: its key, a tab, and its value.
	chunks []string
	// onlyDeletes marks a write that a full store should still accept.
	onlyDeletes bool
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
	next, err := parseHead(format, headText)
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
