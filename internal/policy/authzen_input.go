package policy

import (
	_ "embed"
	"encoding/json"
	"errors"
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/opa"
	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/rego"
)

// AccessRequest is an application's question, in the terms of OpenID AuthZEN.
type AccessRequest struct {
	Subject, Action, Resource Entity
	Context                   Properties
}

// Entity is a subject or a resource, which has a type and an id, or an action, which has a name.
type Entity struct {
	Type       string     `json:"type,omitempty"`
	ID         string     `json:"id,omitempty"`
	Name       string     `json:"name,omitempty"`
	Properties Properties `json:"properties,omitempty"`
}

// Properties is a decoded JSON object, with numbers as json.Number.
type Properties = object

// Key tells an entity from the others of its type.
func (e *Entity) Key() string { return e.ID + e.Name }

func (e *Entity) asInput() object {
	described := object{"properties": e.Properties}
	for name, text := range map[string]string{"type": e.Type, "id": e.ID, "name": e.Name} {
		if text != "" {
			described[name] = text
		}
	}
	return described
}

// A target is searched from end to end, and nested keys repeat those above them.
const (
	maxProperties = 1000
	maxTargetText = 255 // of a key or a number
)

// Target gives a resource as a rule reads it: the id, and the properties with the keys of
// nested objects joined by dots. A null or a list is left out, so a check on it is unknown.
func (e *Entity) Target() (rego.Target, error) {
	target, seen := rego.Target{{Key: "id", Value: e.ID}}, map[string]bool{}
	var add func(prefix string, members object) error
	add = func(prefix string, members object) error {
		for _, name := range slices.Sorted(maps.Keys(members)) {
			key := prefix + name
			switch {
			case seen[key]:
				return reason.BadQuestion.Deny("resource.properties has %q twice, once nested and once with dots", key)
			case len(seen) == maxProperties:
				return reason.BadQuestion.Deny("resource.properties has over %d members, nested ones included; send those that the policy reads", maxProperties)
			case len(key) > maxTargetText:
				return reason.BadQuestion.Deny("resource.properties has the key %.40q…, which is over %d bytes", key, maxTargetText)
			}
			seen[key] = true
			if nested, isObject := members[name].(object); isObject {
				if err := add(key+".", nested); err != nil {
					return err
				}
			} else if text, isScalar := ScalarText(members[name]); isScalar && key != "id" {
				target = append(target, rego.Field{Key: key, Value: text})
			}
		}
		return nil
	}
	if err := add("", e.Properties); err != nil {
		return nil, err
	}
	return target, nil
}

// ScalarText gives a string, boolean or number of some Properties as the text that a rule compares.
func ScalarText(value any) (text string, isScalar bool) {
	switch value := value.(type) {
	case string, bool:
		return oslo.Text(value), true
	case json.Number:
		if len(value) <= maxTargetText {
			return oslo.Text(value), true
		}
	}
	return "", false
}

// accessParts are input.subject, input.action, input.resource and input.context.
func accessParts() []part {
	return []part{
		accessPart([]string{"subject"}, func(r *AccessRequest) object { return r.Subject.asInput() }),
		accessPart([]string{"action"}, func(r *AccessRequest) object { return r.Action.asInput() }),
		accessPart([]string{"resource"}, func(r *AccessRequest) object { return r.Resource.asInput() }),
		accessPart([]string{"context"}, func(r *AccessRequest) object { return r.Context }),
	}
}

// accessPart is what lies at a path, whose first step root takes.
func accessPart(path []string, root func(*AccessRequest) object) part {
	read := func(e *evaluation) (value any, present bool) {
		if e.Access == nil {
			return nil, false
		}
		value, present = root(e.Access), true
		for _, name := range path[1:] {
			members, _ := value.(object)
			value, present = members[name]
		}
		return value, present
	}
	return part{
		path: path,
		appendKey: func(e *evaluation) {
			value, present := read(e)
			e.key = appendValue(appendValue(e.key, present), value)
		},
		build: func(e *evaluation) (ast.Value, error) {
			if value, present := read(e); present {
				return ast.InterfaceToValue(value)
			}
			return nil, nil
		},
		member: func(name string) part { return accessPart(append(slices.Clone(path), name), root) },
	}
}

//go:embed authzen.schema.json
var accessSchema []byte

// checkAccessInput is CheckInput for rules that answer an AccessRequest. It compiles the
// policy once more, with accessParts in the schema, so that no route's decision may read them.
func (s *Set) checkAccessInput(refs []ast.Ref) error {
	options := s.options()
	if err := json.Unmarshal(InputSchema, &options.InputSchema); err != nil {
		return err
	}
	extended := struct {
		Properties object `json:"properties"`
	}{}
	extended.Properties, _ = options.InputSchema["properties"].(object)
	if err := json.Unmarshal(accessSchema, &extended); err != nil {
		return err
	}
	program, err := opa.Compile(s.sources, options)
	if err != nil {
		return err
	}
	var queries []*opa.Query
	for _, ref := range refs {
		query, err := program.Prepare(ref)
		if err != nil {
			return err
		}
		queries = append(queries, query)
	}
	return errors.Join(program.SchemaMistakes(queries)...)
}
