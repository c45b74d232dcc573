package main

import (
	"encoding/json"
)

// schema is the part of JSON Schema (draft 7, which editors know best) that the files need.
type schema struct {
	Schema      string             `json:"$schema,omitempty"`
	Title       string             `json:"title,omitempty"`
	Description string             `json:"description,omitempty"`
	Type        []string           `json:"type,omitempty"`
	Pattern     string             `json:"pattern,omitempty"`
	Enum        []string           `json:"enum,omitempty"`
	AnyOf       []*schema          `json:"anyOf,omitempty"`
	Items       *schema            `json:"items,omitempty"`
	Properties  map[string]*schema `json:"properties,omitempty"`
	// AdditionalProperties is false or a schema.
	AdditionalProperties json.RawMessage `json:"additionalProperties,omitempty"`
}

func jsonSchema(title string, s *shape) string {
	top := schemaOf(s)
	top.Schema, top.Title = "http://json-schema.org/draft-07/schema#", title
	return string(encode(top)) + "\n"
}

func encode(s *schema) json.RawMessage {
	text, err := json.MarshalIndent(s, "", "  ")
	if err != nil {
		panic(err) // A schema holds only text and other schemas.
	}
	return text
}

func schemaOf(s *shape) *schema {
	switch s.kind {
	case "section":
		properties := map[string]*schema{}
		for _, k := range s.keys {
			properties[k.name] = schemaOf(k.shape)
			properties[k.name].Description = k.doc
		}
		return &schema{Type: []string{"object", "null"}, Properties: properties, AdditionalProperties: json.RawMessage("false")}
	case "map":
		return &schema{Type: []string{"object", "null"}, AdditionalProperties: encode(schemaOf(s.item))}
	case "list":
		list := &schema{Type: []string{"array", "null"}, Items: schemaOf(s.item)}
		if s.item.kind == "section" {
			return list
		}
		return &schema{AnyOf: []*schema{list, schemaOf(s.item)}}
	case "secret":
		text := &shape{kind: "text"}
		return &schema{AnyOf: []*schema{schemaOf(text), schemaOf(&shape{kind: "section", keys: []key{
			{"value", "The secret itself.", text}, {"file", "A file that holds it.", text}, {"env", "An environment variable that holds it.", text},
		}})}}
	case "choice":
		return &schema{Enum: s.choices}
	case "duration":
		return &schema{Type: []string{"string"}, Pattern: `^([0-9.]+(ns|us|µs|ms|s|m|h))+$`}
	case "boolean", "integer", "number":
		return &schema{Type: []string{s.kind}}
	case "JSON":
		return &schema{}
	}
	// Text keeps its spelling, so an id may look like a number or a boolean.
	return &schema{Type: []string{"string", "number", "boolean"}}
}
