package api

import (
	"cmp"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/policy"
)

// jsonObject is read by hand because encoding/json would match keys without regard
// to case, and so could answer another question than the application asked.
type jsonObject policy.Properties

// optional returns a member, or the zero value for one that is absent or null.
func optional[T any](o jsonObject, place, key, kind string) (T, error) {
	value, fits := o[key].(T)
	if !fits && o[key] != nil {
		return value, reason.BadQuestion.Deny("%s%s must be %s", place, key, kind)
	}
	return value, nil
}

func (o jsonObject) object(place, key string) (jsonObject, error) {
	return optional[policy.Properties](o, place, key, "an object")
}

// maxNameSize bounds a type, id or name, which each answer of a batch may repeat.
const maxNameSize = 4096

func (o jsonObject) requiredText(place, key string) (string, error) {
	text, err := optional[string](o, place, key, "a string")
	if err == nil && text == "" {
		return "", reason.BadQuestion.Deny("%s%s is missing or empty", place, key)
	} else if len(text) > maxNameSize {
		return "", reason.BadQuestion.Deny("%s%s is over %d bytes", place, key, maxNameSize)
	}
	return text, err
}

// questionParts are the members of a question. All but the last are required.
var questionParts = []string{"subject", "action", "resource", "context"}

// readQuestion reads every part. In a search, sought is the one whose id is ignored.
func (o jsonObject) readQuestion(q *decision.Question, sought decision.Sought) error {
	for _, part := range questionParts {
		if err := o.readPart(q, part, part == string(sought)); err != nil {
			return err
		}
	}
	return nil
}

func (o jsonObject) readPart(q *decision.Question, part string, isSought bool) error {
	if part == "action" && isSought {
		return nil
	}
	members, err := o.object("", part)
	switch {
	case err != nil || part == "context":
		q.Context = members
		return err
	case members == nil:
		return reason.BadQuestion.Deny("%s is missing", part)
	}
	entity := map[string]*policy.Entity{"subject": &q.Subject, "action": &q.Action, "resource": &q.Resource}[part]
	place := part + "."
	if part == "action" {
		entity.Name, err = members.requiredText(place, "name")
	} else if entity.Type, err = members.requiredText(place, "type"); err == nil && !isSought {
		entity.ID, err = members.requiredText(place, "id")
	}
	properties, propertiesErr := members.object(place, "properties")
	entity.Properties = properties
	return cmp.Or(err, propertiesErr)
}
