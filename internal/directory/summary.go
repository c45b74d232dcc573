package directory

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Summary is a change as the history keeps it.
type Summary struct {
	Text string `json:"text"`
	Concern
}

// Concern is the user, group and project that a record is or names.
type Concern struct {
	UserID    string `json:"user_id,omitempty"`
	GroupID   string `json:"group_id,omitempty"`
	ProjectID string `json:"project_id,omitempty"`
}

// Records names those that are given.
func (c Concern) Records() []Record {
	return given(User{ID: c.UserID}, Group{ID: c.GroupID}, Project{ID: c.ProjectID})
}

// ConcernOf returns whom and what a record is about.
func ConcernOf(record Record) Concern {
	switch r := record.(type) {
	case User:
		return Concern{UserID: r.ID}
	case Block:
		return Concern{UserID: r.UserID}
	case Group:
		return Concern{GroupID: r.ID}
	case Project:
		return Concern{ProjectID: r.ID}
	case Membership:
		return Concern{UserID: r.UserID, GroupID: r.GroupID}
	case Assignment:
		return Concern{r.UserID, r.GroupID, r.ProjectID}
	}
	return Concern{}
}

// Summarise describes a change that is to be made to s. That of an update says what differs.
func (s *Snapshot) Summarise(change Change) Summary {
	summary := Summary{change.String(), ConcernOf(change.Record)}
	old, exists := s.Get(change.Record)
	if change.Action != Update || !exists {
		return summary
	}
	var differences []string
	if _, hasFields := change.Record.(identified); hasFields {
		differences = fieldDifferences(old.Record, change.Record)
	} else if was := EndOf(old.Record); was.IsZero() && !EndOf(change.Record).IsZero() {
		differences = []string{"had no end"}
	} else if !was.Equal(EndOf(change.Record)) {
		differences = []string{"was" + until(was)}
	}
	if old.Owner != change.Owner {
		differences = append(differences, fmt.Sprintf("owner: %s -> %s", old.Owner, change.Owner))
	}
	if len(differences) > 0 {
		summary.Text += " (" + strings.Join(differences, "; ") + ")"
	}
	return summary
}

// longValue is the length from which a field is only said to have changed.
const longValue = 200

func fieldDifferences(old, added Record) (differences []string) {
	var before, after map[string]json.RawMessage
	_, _ = json.Unmarshal(canonical(old), &before), json.Unmarshal(canonical(added), &after) // Both are objects.
	all := maps.Clone(before)
	maps.Copy(all, after)
	shown := func(value json.RawMessage) string {
		if value == nil {
			return "none"
		}
		return string(value)
	}
	for _, field := range slices.Sorted(maps.Keys(all)) {
		switch was, is := before[field], after[field]; {
		case bytes.Equal(was, is):
		case len(was) > longValue || len(is) > longValue:
			differences = append(differences, field+" changed")
		default:
			differences = append(differences, fmt.Sprintf("%s: %s -> %s", field, shown(was), shown(is)))
		}
	}
	return differences
}

// EndWarning says that a change which is to be made to s ends an assignment or a membership sooner, or is "".
func (s *Snapshot) EndWarning(change Change) string {
	old, exists := s.Get(change.Record)
	if !exists || change.Action != Update || !outlasts(EndOf(old.Record), EndOf(change.Record)) {
		return ""
	}
	had, undo := "had no end", "without --for and --until"
	if was := EndOf(old.Record); !was.IsZero() {
		had, undo = "was to last longer", "with --until "+endText(was)
	}
	return fmt.Sprintf("the %s %s, and now ends at %s; to undo that, repeat the command %s", old.Record, had, endText(EndOf(change.Record)), undo)
}
