package api

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"reflect"
	"testing"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/format/payload"
	"github.com/keyway/keyway/internal/policy"
)

// FuzzQuestion checks that a question is the one that encoding/json finds under
// the exact keys, and that whatever is refused is refused as a bad question.
func FuzzQuestion(f *testing.F) {
	f.Add([]byte(`{"subject": {"type": "user", "id": "a", "ID": "b"}, "action": {"name": "get"}, "context": {"project_id": "p"},` +
		`"resource": {"type": "order", "id": "7", "properties": {"owner": {"id": 1.50}, "tags": [null], "project_id": "p"}}}`))
	f.Add([]byte(`{"subject": {"type": "user", "id": "a"}, "action": {"name": "get"}, "resource": {"type": "t", "id": "\ud800", "properties": {"a.b": 1, "a": {"b": 2}}}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		decoded, err := payload.DecodeJSON(body)
		if err != nil {
			return
		}
		var want any
		decoder := json.NewDecoder(bytes.NewReader(body))
		if decoder.UseNumber(); decoder.Decode(&want) != nil || !reflect.DeepEqual(decoded, want) {
			t.Fatalf("got %v, want %v", decoded, want)
		}
		members, _ := decoded.(policy.Properties)
		var q decision.Question
		if err = jsonObject(members).readQuestion(&q, ""); err == nil {
			_, err = q.Scope()
		}
		if err != nil {
			if !reason.BadQuestion.Is(err) {
				t.Fatal(err)
			}
			return
		}
		sent := func(part, key string) any { return want.(map[string]any)[part].(map[string]any)[key] }
		if q.Subject.ID != sent("subject", "id") || q.Action.Name != sent("action", "name") || q.Resource.ID != sent("resource", "id") || q.Subject.ID == "" {
			t.Fatalf("%s was read as %+v", body, q)
		}
		target, _ := q.Resource.Target()
		seen := map[string]bool{}
		for _, field := range target {
			if seen[field.Key] || field.Key == "id" && field.Value != q.Resource.ID {
				t.Fatalf("%s gave the target %v", body, target)
			}
			seen[field.Key] = true
		}
	})
}

// FuzzPageToken checks that a token which is accepted is of this search, stays within bounds, and survives being sent again.
func FuzzPageToken(f *testing.F) {
	read := func(token, subject string) (cursor, error) {
		q := decision.Question{AccessRequest: policy.AccessRequest{Subject: policy.Entity{Type: "user", ID: subject}}}
		return (&questionCall{members: jsonObject{"page": policy.Properties{"token": token}}}).readPage(&q, decision.Resources)
	}
	first := devca.Must(read("", "alex"))
	first.After, first.Skip = "order-7", 3
	f.Add(devca.Must(json.Marshal(first)))
	f.Fuzz(func(t *testing.T, text []byte) {
		for _, token := range []string{string(text), base64.RawURLEncoding.EncodeToString(text)} {
			at, err := read(token, "alex")
			if token == "" || reason.BadQuestion.Is(err) {
				continue
			}
			if _, otherErr := read(token, "blake"); err != nil || otherErr == nil || at.Skip < 0 || at.Limit < 1 || at.Limit > maxPageSize {
				t.Fatalf("%s gave %+v, %v", text, at, err)
			}
			var page searchAnswer
			devca.Must(0, page.continueAt(at))
			if again, err := read(page.Page.NextToken, "alex"); !reflect.DeepEqual(again, at) {
				t.Fatalf("%+v came back as %+v, %v", at, again, err)
			}
		}
	})
}
