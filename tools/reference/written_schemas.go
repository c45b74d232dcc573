package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// writtenSchemas are the JSON Schemas that are not generated, by what they describe.
var writtenSchemas = map[string]string{
	"chart": "manifests/helm/values.schema.json", "input": "internal/policy/input.schema.json", "authzen-input": "internal/policy/authzen.schema.json",
}

type writtenSchema struct {
	Ref                     string `json:"$ref"`
	Properties, Definitions map[string]*writtenSchema
	Items                   *writtenSchema
}

// readSchemaKeys lists the chart's values and the paths of Rego's input.
func readSchemaKeys(root string) ([]string, error) {
	var lines []string
	for kind, file := range writtenSchemas {
		text, err := os.ReadFile(filepath.Join(root, file))
		if err != nil {
			return nil, err
		}
		var top writtenSchema
		if err := json.Unmarshal(text, &top); err != nil {
			return nil, fmt.Errorf("%s: %w", file, err)
		}
		for _, path := range top.paths("", top.Definitions) {
			lines = append(lines, kind+" "+path[1:])
		}
	}
	return lines, nil
}

func (s *writtenSchema) paths(prefix string, definitions map[string]*writtenSchema) []string {
	if s == nil {
		return nil
	}
	found := append(definitions[strings.TrimPrefix(s.Ref, "#/definitions/")].paths(prefix, definitions), s.Items.paths(prefix+"[]", definitions)...)
	for name, inner := range s.Properties {
		found = append(append(found, prefix+"."+name), inner.paths(prefix+"."+name, definitions)...)
	}
	return found
}
