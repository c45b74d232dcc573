package mirror

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/directory"
)

// reportPause is the least time between two writes of the ids whose tokens are to be validated again.
const reportPause = 100 * time.Millisecond

// tokenReporter has the servers validate again the Keystone tokens that rest on some ids. It reports
// each id twice, since Keystone may call a token valid for a moment after it announced the change.
type tokenReporter struct {
	*watch
	wake chan struct{}

	mu  sync.Mutex
	due map[string]tokenReport
}

type tokenReport struct {
	at     time.Time
	isLast bool
}

func newTokenReporter(w *watch) *tokenReporter {
	return &tokenReporter{watch: w, wake: make(chan struct{}, 1), due: map[string]tokenReport{}}
}

func (t *tokenReporter) report(ids ...string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, id := range ids {
		if len(t.due) > directory.MaxChanged {
			clear(t.due)
			t.due[directory.Everything] = tokenReport{}
		}
		if id != "" {
			t.due[id] = tokenReport{}
		}
	}
	signal(t.wake)
}

// take returns the ids that are due, and reports whether more will be.
func (t *tokenReporter) take() (ids []string, more bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	for id, report := range t.due {
		if report.at.After(now) {
			continue
		}
		if ids, t.due[id] = append(ids, id), (tokenReport{now.Add(settleTime), true}); report.isLast {
			delete(t.due, id)
		}
	}
	return ids, len(t.due) > 0
}

func (t *tokenReporter) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-t.wake:
		}
		ids, more := t.take()
		if len(ids) > 0 {
			err := t.Store.UpdateSyncState(ctx, func(state directory.SyncState) directory.SyncState { return state.Reporting(ids, time.Now()) })
			if ctx.Err() != nil {
				return
			}
			if t.note("telling the servers which tokens to validate again", err); err != nil {
				t.report(ids...)
			}
		}
		if sleep(ctx, reportPause) && more {
			signal(t.wake)
		}
	}
}

// concerned returns the ids on which the tokens rest that changes may take something from.
func concerned(changes directory.Changes, before *directory.Snapshot) []string {
	ids := map[string]bool{}
	for _, change := range changes {
		if change.Action == directory.Create {
			continue
		}
		switch record := change.Record.(type) {
		case directory.Assignment:
			ids[cmp.Or(record.UserID, scopeID(record, before))] = true
		case directory.Membership:
			ids[record.UserID] = true
		case directory.Domain, directory.Project, directory.User, directory.Group:
			ids[owningSubject(record).id] = true
		default:
			return []string{directory.Everything}
		}
	}
	return keysOf(ids)
}

// scopeID returns an id that every token has in which a grant can count.
func scopeID(a directory.Assignment, stored *directory.Snapshot) string {
	if a.Inherited && a.ProjectID != "" {
		project, _ := stored.Project(a.ProjectID)
		return cmp.Or(project.DomainID, directory.Everything)
	}
	return cmp.Or(a.ProjectID, a.DomainID, directory.SystemID)
}

// scopesOfGroup returns the scopes of a group's grants. Whoever has left it, their tokens are among those.
func scopesOfGroup(id string, read []assignment, stored *directory.Snapshot) (ids []string) {
	for _, a := range read {
		ids = append(ids, scopeID(a.record(), stored))
	}
	for a := range stored.Assignments() {
		if a.GroupID == id {
			ids = append(ids, scopeID(a, stored))
		}
	}
	return ids
}
