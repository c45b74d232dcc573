package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/keyway/keyway/internal/directory"
)

// A store's format says which servers may read it. A change that an older keyway
// would misread, such as a new kind of record or a field that restricts, needs a
// new one. A store keeps the first format until a write needs a later one, so that
// servers can be upgraded one by one.
const (
	firstFormat = 1
	// LatestFormat adds blocks, and assignments and memberships that end.
	LatestFormat = 2
)

var (
	// ErrFormat refuses a store that a later version of keyway wrote.
	ErrFormat = errors.New("the store's format is unknown")
	// ErrNeedsUpgrade refuses a write that servers of an earlier release could not follow.
	ErrNeedsUpgrade = errors.New("blocks and end times need store format 2")
)

// FormatWarning is what an operator must know before the format is raised.
const FormatWarning = "any keyway that reads only format 1 (one without the command `keyway block`) then refuses this store: " +
	"its servers go stale and answer 503 within max_staleness"

// state is the head with what else is stored about the store itself, all of one moment.
type state struct {
	head   head
	format int
	// unshared says that no release which knows only the first format has ever written
	// here. Each write passes the mark on with its head, which such a release does not.
	unshared bool
	// settled is the number of the last withdrawal that is in the records.
	settled uint64
	// syncVersion changes whenever the state of the Keystone sync does.
	syncVersion string
	checkpoint  label
}

var emptyState = state{format: firstFormat, unshared: true}

func parseState(format, headText, unsharedAt, settled string) (state, error) {
	if format+headText == "" {
		return emptyState, nil
	}
	number, err := strconv.Atoi(format)
	if err != nil || number < firstFormat || number > LatestFormat {
		return state{}, fmt.Errorf("%w: it has format %q and this keyway reads formats up to %d; upgrade keyway, or use another store", ErrFormat, format, LatestFormat)
	}
	now := state{format: number, unshared: unsharedAt == headText}
	now.settled, _ = strconv.ParseUint(settled, 10, 64) // It is absent until the first.
	now.head, err = parseHead(headText)
	return now, err
}

// mayHaveOldServers reports whether servers that know only the first format are to be expected.
func (s state) mayHaveOldServers() bool { return s.format == firstFormat && !s.unshared }

// formatFor returns the format that the store has after the changes.
func (s state) formatFor(changes directory.ChangeList) (int, error) {
	needed := directory.FormatOf(changes)
	if needed > s.format && s.mayHaveOldServers() {
		return 0, fmt.Errorf("%w, and nothing was changed: the store has format 1, and an earlier release has written to it. "+
			"Upgrade every server, then run `keyway store upgrade -c FILE`; %s", ErrNeedsUpgrade, FormatWarning)
	}
	return max(needed, s.format), nil
}

func (s *Store) warnOfFormat(from, to int) {
	if to > from {
		s.Warn(fmt.Sprintf("this write raises the store's format from %d to %d; %s", from, to, FormatWarning))
	}
}

// CheckFormat refuses or warns as a write of the changes would, and writes nothing.
func (s *Store) CheckFormat(ctx context.Context, changes directory.ChangeList) error {
	now, err := s.backend.state(ctx)
	if err != nil {
		return s.located(err)
	}
	format, err := now.formatFor(changes)
	s.warnOfFormat(now.format, format)
	return err
}

// Format returns the store's format.
func (s *Store) Format(ctx context.Context) (int, error) {
	now, err := s.backend.state(ctx)
	if err != nil {
		return 0, s.located(err)
	}
	return now.format, nil
}

// Upgrade raises the store to the latest format. That is one write, which changes no record.
func (s *Store) Upgrade(ctx context.Context) error {
	err := s.inTurn(ctx, func() error {
		return retryConflicts(func() error {
			now, err := s.backend.state(ctx)
			if err != nil {
				return err
			} else if now.format == LatestFormat {
				return s.backend.confirm(ctx)
			}
			event := newEvent(ctx)
			event.Changes = []directory.Summary{{Text: fmt.Sprintf("raise the store's format from %d to %d", now.format, LatestFormat)}}
			w := s.newWrite(now, recordsOf(nil))
			if err := w.note(event); err != nil {
				return err
			}
			w.format = LatestFormat
			return s.backend.commit(ctx, w)
		})
	})
	return s.located(err)
}
