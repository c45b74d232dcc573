package store

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"os"
	"os/user"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/directory"
)

const (
	// historyBytes bounds the history, whatever its retention.
	historyBytes = 64 << 20
	// trimmedPerWrite bounds what a write spends on dropping old events.
	trimmedPerWrite = 100
	// An event lists this many changes, in about this many bytes, and counts the rest.
	listedChanges = 1000
	listedBytes   = 256 << 10
)

// Author is who makes a write, and why.
type Author struct {
	Actor string `json:"actor"`
	// Claimed says that nothing authenticated the actor: it is the writer's own word.
	Claimed bool   `json:"claimed"`
	Reason  string `json:"reason"`
}

var systemUser = sync.OnceValue(func() string {
	name := "uid " + strconv.Itoa(os.Getuid())
	if current, err := user.Current(); err == nil {
		name = current.Username
	}
	if invoker := os.Getenv("SUDO_USER"); invoker != "" && invoker != name {
		name = invoker + " as " + name
	}
	host, _ := os.Hostname() // The user alone is still worth recording.
	return name + "@" + host
})

// LocalAuthor is the system user and host of this process. It is the author of
// a write whose context names none.
func LocalAuthor(reason string) Author {
	return Author{Actor: systemUser(), Claimed: true, Reason: reason}
}

// PartAuthor is a part of this process that writes what nobody typed, such as store.files.
func PartAuthor(part, reason string) Author {
	return Author{Actor: part + " of " + systemUser(), Claimed: true, Reason: reason}
}

type authorKey struct{}

// WithAuthor says who makes the writes of a context.
func WithAuthor(ctx context.Context, author Author) context.Context {
	return context.WithValue(ctx, authorKey{}, author)
}

// Event is one write in the history.
type Event struct {
	// Revision is zero for a withdrawal that is in effect, and waits for a large write to end.
	Revision uint64    `json:"revision"`
	Time     time.Time `json:"time"`
	Author
	Changes []directory.Summary `json:"changes"`
	// The counts are of the whole write. Omitted is how many of its changes are not listed.
	Created int `json:"created,omitempty"`
	Updated int `json:"updated,omitempty"`
	Deleted int `json:"deleted,omitempty"`
	Omitted int `json:"omitted,omitempty"`
}

// storedEvent is an event in its stored form.
type storedEvent struct {
	Event
	// OmittedIDs holds a four-byte hash of each user, group and project in the omitted changes.
	OmittedIDs []byte `json:"omitted_ids,omitempty"`
}

func newEvent(ctx context.Context) storedEvent {
	author, named := ctx.Value(authorKey{}).(Author)
	if !named {
		author = LocalAuthor("")
	}
	return storedEvent{Event: Event{Time: time.Now().UTC(), Author: author}}
}

// describe lists as many as fit of the changes that are to be made to base.
func (e *storedEvent) describe(base *directory.Snapshot, planned directory.ChangeList, ended directory.Changes) {
	e.Created, e.Updated, e.Deleted = planned.Count(directory.Create), planned.Count(directory.Update), planned.Count(directory.Delete)+len(ended)
	size, omitted := 0, map[uint32]struct{}{}
	add := func(change directory.Change, note string) {
		if len(e.Changes) < listedChanges && size < listedBytes {
			summary := base.Summarise(change)
			summary.Text += note
			e.Changes, size = append(e.Changes, summary), size+2*len(summary.Text)
			return
		}
		e.Omitted++
		for _, hash := range hashesOf(directory.ConcernOf(change.Record)) {
			if hash != 0 {
				omitted[hash] = struct{}{}
			}
		}
	}
	// What was created can be seen in the directory, so it is the first to be left out.
	for _, action := range []directory.Action{directory.Delete, directory.Update, directory.Create} {
		for i, left := 0, planned.Count(action); left > 0; i++ {
			if change := planned.At(i); change.Action == action {
				add(change, "")
				left--
			}
		}
	}
	for _, change := range ended {
		add(change, " (it had ended)")
	}
	for hash := range omitted {
		e.OmittedIDs = binary.BigEndian.AppendUint32(e.OmittedIDs, hash)
	}
}

// hashesOf gives zero for an id that is empty.
func hashesOf(concern directory.Concern) (hashes [3]uint32) {
	for kind, id := range [...]string{concern.UserID, concern.GroupID, concern.ProjectID} {
		if id != "" {
			hashes[kind] = max(1, crc32.Update(uint32(kind), crc32.IEEETable, []byte(id)))
		}
	}
	return hashes
}

// HistoryFilter narrows the history. Its zero value keeps all of it.
type HistoryFilter struct {
	// Concern keeps the changes that name all of its ids.
	directory.Concern
	// Since is the first instant that is kept, and Until the first that is not.
	Since, Until time.Time
	// Limit keeps only that many of the latest events.
	Limit int
}

// narrow leaves in an event the changes that match. It reports whether any does, listed or not.
func (f HistoryFilter) narrow(e *storedEvent) bool {
	switch {
	case e.Time.Before(f.Since), !f.Until.IsZero() && !e.Time.Before(f.Until):
		return false
	case f.Concern == directory.Concern{}:
		return true
	}
	differs := func(wanted, id string) bool { return wanted != "" && wanted != id }
	e.Changes = slices.DeleteFunc(e.Changes, func(c directory.Summary) bool {
		return differs(f.UserID, c.UserID) || differs(f.GroupID, c.GroupID) || differs(f.ProjectID, c.ProjectID)
	})
	for _, wanted := range hashesOf(f.Concern) {
		found := wanted == 0
		for rest := e.OmittedIDs; !found && len(rest) >= 4; rest = rest[4:] {
			found = binary.BigEndian.Uint32(rest) == wanted
		}
		if !found {
			return len(e.Changes) > 0
		}
	}
	return true
}

// History returns the events that match, oldest first.
func (s *Store) History(ctx context.Context, filter HistoryFilter) ([]Event, error) {
	now, err := s.backend.state(ctx)
	if err != nil {
		return nil, s.located(err)
	}
	pending, err := s.backend.withdrawals(ctx, now.head.epoch, now.settled)
	if err != nil {
		return nil, s.located(err)
	}
	var events []Event
	err = s.backend.history(ctx, func(text string) (bool, error) {
		var event storedEvent
		if err := json.Unmarshal([]byte(text), &event); err != nil {
			return false, fmt.Errorf("an event of the history cannot be read: %w", err)
		}
		// A withdrawal may have been settled since it was read.
		pending = slices.DeleteFunc(pending, func(w withdrawal) bool { return w.Event.Time.Equal(event.Time) && w.Event.Author == event.Author })
		if filter.narrow(&event) {
			events = append(events, event.Event)
		}
		return filter.Limit == 0 || len(events) < filter.Limit, ctx.Err()
	})
	if err != nil {
		return nil, s.located(err)
	}
	slices.Reverse(events)
	for _, w := range pending {
		if filter.narrow(&w.Event) {
			events = append(events, w.Event.Event)
		}
	}
	if filter.Limit > 0 {
		events = events[max(0, len(events)-filter.Limit):]
	}
	return events, nil
}
