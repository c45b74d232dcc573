package access

import (
	"fmt"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

// newGrants is what the directory's history tells of the grants that were made after a log began.
type newGrants struct {
	// madeAt is by the history's text of the change, less the grant's end, which may have moved since.
	madeAt map[string]time.Time
	// gap says why there may be more, or is "".
	gap string
}

func findNewGrants(history []store.Event, since time.Time) newGrants {
	found := newGrants{madeAt: map[string]time.Time{}}
	switch {
	case since.IsZero():
		return newGrants{gap: "the log has no times"}
	case len(history) == 0:
		found.gap = "the store has no history"
	case history[0].Revision != 1 && history[0].Time.After(since):
		found.gap = "the store's history begins later than the log"
	}
	for _, event := range history {
		if !event.Time.After(since) {
			continue
		}
		if event.Omitted > 0 && event.Created > 0 {
			found.gap = "the history does not list all that a large write made on " + event.Time.Format(time.RFC3339)
		}
		for _, change := range event.Changes {
			found.madeAt[withoutEnd(change.Text)] = event.Time
		}
	}
	return found
}

// withoutEnd leaves alone an id that has the word in it, since ids are quoted.
func withoutEnd(text string) string {
	if at := strings.LastIndex(text, " until "); at > strings.LastIndex(text, `"`) {
		return text[:at]
	}
	return text
}

// when returns zero for a grant that is not known to be new.
func (n newGrants) when(granted directory.Assignment) time.Time {
	if len(n.madeAt) == 0 {
		return time.Time{}
	}
	granted.ExpiresAt = time.Time{}
	return n.madeAt[directory.Change{Action: directory.Create, Entry: directory.Entry{Record: granted}}.String()]
}

func (n newGrants) notes(unused []directory.Assignment) (notes []string) {
	count := 0
	for _, granted := range unused {
		if !n.when(granted).IsZero() {
			count++
		}
	}
	if count > 0 {
		notes = append(notes, fmt.Sprintf("grants that are newer than the log's first line had less time to be used, or none: %d of these", count))
	}
	if n.gap != "" && len(unused) > 0 {
		notes = append(notes, "a grant may be newer than the log without being marked so, since "+n.gap)
	}
	return notes
}
