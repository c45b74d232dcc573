package store

import (
	"fmt"
	"iter"
	"strings"

	"github.com/keyway/keyway/internal/directory"
)

// chunkSize is about how much of a write Redis takes in one step.
const chunkSize = 64 << 10

// records are the changes of a write. They are encoded as they are stored, since
// their text takes four times their memory.
type records struct {
	// cleanup goes first, in case the plan puts one of those records anew.
	cleanup directory.Changes
	planned directory.ChangeList
}

func recordsOf(changes directory.Changes) records { return records{planned: changes} }

func (r records) count() int { return len(r.cleanup) + r.planned.Len() }

func (r records) encode(index int) (key, value string, err error) {
	var change directory.Change
	if index < len(r.cleanup) {
		change = r.cleanup[index]
	} else {
		change = r.planned.At(index - len(r.cleanup))
	}
	if key, value, err = change.Encode(); err != nil {
		return "", "", fmt.Errorf("%s: %w", change.Record, err)
	}
	if breaksLine(key) || breaksLine(value) || value == "" && change.Action != directory.Delete {
		return "", "", fmt.Errorf("%s cannot be stored: the change did not come from a plan", change.Record)
	}
	return key, value, nil
}

func breaksLine(text string) bool {
	return strings.Contains(text, "\t") || strings.Contains(text, "\n")
}

// chunk returns a line for each record from one on, until they fill size: the key,
// a tab, and the value. next is the index of the record after those.
func (r records) chunk(from, size int) (chunk string, next int, err error) {
	var text strings.Builder
	text.Grow(min(size+size/32, 256*(r.count()-from)))
	for next = from; next < r.count() && text.Len() < size; next++ {
		key, value, err := r.encode(next)
		if err != nil {
			return "", 0, err
		}
		for _, part := range [...]string{key, "\t", value, "\n"} {
			text.WriteString(part)
		}
	}
	return text.String(), next, nil
}

// within returns all the records as one chunk, if they fit.
func (r records) within(size int) (chunk string, fits bool, err error) {
	chunk, next, err := r.chunk(0, size)
	if next < r.count() {
		return "", false, err
	}
	return chunk, true, err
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

// visitor receives a stored record, or with no value its deletion.
type visitor func(key, value string) error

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
