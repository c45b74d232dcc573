package store

import (
	"context"
	"time"

	"github.com/keyway/keyway/internal/directory"
)

const (
	// refusalGrace keeps a revocation or a block past its end, for clocks that differ.
	refusalGrace = time.Hour
	// endedPerWrite bounds what a write spends on dropping what has ended, and
	// endedPerTidying a write that does nothing else.
	endedPerWrite, endedPerTidying = 100, 4000
	// tidyDelay is how long a server leaves what has ended to the next write.
	tidyDelay = 10 * time.Minute
	// tidyPause is the time between a server's looks for such work.
	tidyPause = 2 * time.Second
)

// ended returns the deletions of up to limit records that count for nothing at a time.
func ended(snapshot *directory.Snapshot, at time.Time, limit int) (deletions directory.Changes) {
	drop := func(record directory.Record) {
		deletions = append(deletions, directory.Change{Action: directory.Delete, Entry: directory.Entry{Record: record}})
	}
	for record := range snapshot.Endings() {
		end := directory.EndOf(record)
		if len(deletions) == limit || end.After(at) {
			break
		}
		if _, block := record.(directory.Block); !block || at.Sub(end) > refusalGrace {
			drop(record)
		}
	}
	for revocation := range snapshot.Expired(at.Add(-refusalGrace)) {
		if len(deletions) == limit {
			break
		}
		drop(revocation)
	}
	return deletions
}

// tidy settles the withdrawals whose authors could not, drops what has ended, and renews the checkpoint.
// No answer depends on that, so a server that may not write only tries less often.
func (s *Store) tidy(ctx context.Context) {
	ctx = WithAuthor(ctx, PartAuthor("the server", "tidying"))
	for pause := tidyPause; sleep(ctx, pause); {
		var err error
		switch current := s.copy.Load(); {
		case current == nil:
		case len(current.pending) > 0:
			err = s.settleSoon(ctx)
		case len(ended(current.snapshot, time.Now().Add(-tidyDelay), 1)) > 0:
			_, err = s.update(ctx, s.whole, nil)
		default:
			err = s.renewCheckpoint(ctx)
		}
		if pause = min(2*pause, time.Minute); err == nil {
			pause = tidyPause
		}
	}
}
