package store

import (
	"encoding/json"
	"reflect"
	"testing"
	"time"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/directory"
)

// FuzzEntry reads text as each thing that is stored beside the records. A withdrawal must
// survive being stored again, a filter must keep exactly its user's changes, and damage must confirm nothing.
func FuzzEntry(f *testing.F) {
	f.Add(`{"event": {"time": "2030-01-01T00:00:00Z", "actor": "a", "changes": [{"text": "x", "user_id": "u"}, {"text": "y", "group_id": "g"}], "omitted_ids": "AAAAAQI="},` +
		`"records": "grant/r/user/u/project/p\t\nblock/serial/1f/CN=CA\toperator {\"reason\":\"lost\"}\n"}`)
	f.Add(`ABCDEFGHIJKLMNOPQRSTUVWXYZ{"confirmed_at": "2030-01-01T00:00:00Z", "behind": {"d": "2029-01-01T00:00:00Z"}, "latest": 2, "changed": {"u": 1}}`)
	f.Fuzz(func(t *testing.T, text string) {
		if read := parseSyncState(text); !read.state.DomainConfirmedAt("d").Equal(time.Time{}) && !json.Valid([]byte(text[len(read.version):])) {
			t.Fatalf("damaged text confirms %+v", read.state)
		}
		w, err := parseWithdrawal(1, text)
		if err != nil {
			return
		}
		var want []directory.Summary
		for _, change := range w.Event.Changes {
			if change.UserID == "u" {
				want = append(want, change)
			}
		}
		filter := HistoryFilter{Concern: directory.Concern{UserID: "u"}, Since: w.Event.Time}
		if kept := filter.narrow(&w.Event); len(want) > 0 && (!kept || !reflect.DeepEqual(w.Event.Changes, want)) || len(want) == 0 && len(w.Event.Changes) > 0 {
			t.Fatalf("the filter kept %v, want %v", w.Event.Changes, want)
		}
		chunk, fits, err := recordsOf(w.changes).within(chunkSize)
		if err != nil || !fits {
			return
		}
		again, err := parseWithdrawal(1, string(devca.Must(json.Marshal(withdrawal{Records: chunk}))))
		if err != nil || len(again.changes) != len(w.changes) {
			t.Fatalf("%v came back as %v, %v", w.changes, again.changes, err)
		}
		for i, change := range w.changes {
			if change.Record.Check() == nil && again.changes[i].String() != change.String() {
				t.Fatalf("%v came back as %v", change, again.changes[i])
			}
		}
	})
}
