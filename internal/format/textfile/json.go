package textfile

import (
	"bytes"
	"encoding/json"
	"strings"

	"go.yaml.in/yaml/v3"
)

// jsonWalker builds nodes, with line numbers, from text known to be valid JSON.
type jsonWalker struct {
	name string
	rest string
	line int
}

func parseJSON(name string, text []byte) (*yaml.Node, error) {
	return (&jsonWalker{name: name, rest: string(text), line: 1}).value(0)
}

func (w *jsonWalker) skipSeparators() {
	trimmed := strings.TrimLeft(w.rest, " \t\n,:")
	w.line += strings.Count(w.rest[:len(w.rest)-len(trimmed)], "\n")
	w.rest = trimmed
}

func (w *jsonWalker) take(length int) string {
	taken := w.rest[:length]
	w.rest = w.rest[length:]
	return taken
}

func (w *jsonWalker) value(depth int) (*yaml.Node, error) {
	w.skipSeparators()
	node := &yaml.Node{Kind: yaml.ScalarNode, Line: w.line}
	if depth >= maxDepth {
		return nil, tooDeep(Position{w.name, w.line})
	}
	switch w.rest[0] {
	case '{':
		node.Kind, node.Tag = yaml.MappingNode, "!!map"
		return node, w.children(node, depth)
	case '[':
		node.Kind, node.Tag = yaml.SequenceNode, "!!seq"
		return node, w.children(node, depth)
	case '"':
		node.Tag, node.Style = "!!str", yaml.DoubleQuotedStyle
		return node, w.text(node)
	}
	node.Value = w.take(strings.IndexAny(w.rest, " \t\n,]}"))
	switch {
	case node.Value == "null":
		node.Tag = "!!null"
	case node.Value == "true", node.Value == "false":
		node.Tag = "!!bool"
	case strings.ContainsAny(node.Value, ".eE"):
		node.Tag = "!!float"
	default:
		node.Tag = "!!int"
	}
	return node, nil
}

func (w *jsonWalker) children(node *yaml.Node, depth int) error {
	w.take(1)
	for w.skipSeparators(); w.rest[0] != '}' && w.rest[0] != ']'; w.skipSeparators() {
		child, err := w.value(depth + 1)
		if err != nil {
			return err
		}
		node.Content = append(node.Content, child)
	}
	w.take(1)
	return nil
}

func (w *jsonWalker) text(node *yaml.Node) error {
	end, escaped := 1, false
	for ; w.rest[end] != '"'; end++ {
		if w.rest[end] == '\\' {
			end, escaped = end+1, true
		}
	}
	quoted := w.take(end + 1)
	if escaped {
		return json.Unmarshal([]byte(quoted), &node.Value)
	}
	node.Value = quoted[1:end]
	return nil
}

// JSON writes a node as JSON. Numbers keep their spelling; one that JSON cannot
// spell, such as 007, becomes text, since it is most likely an id.
func JSON(node *yaml.Node) ([]byte, error) {
	return appendJSON(nil, "", node)
}

func appendJSON(out []byte, name string, node *yaml.Node) ([]byte, error) {
	var err error
	switch node.Kind { //nolint:exhaustive // Parse leaves no document or alias nodes.
	case yaml.MappingNode:
		entries, err := Entries(name, node)
		if err != nil {
			return nil, err
		}
		out = append(out, '{')
		for _, entry := range entries {
			if out, err = appendJSON(append(appendText(out, entry.Key.Value), ':'), name, entry.Value); err != nil {
				return nil, err
			}
			out = append(out, ',')
		}
		return append(bytes.TrimSuffix(out, []byte(",")), '}'), nil
	case yaml.SequenceNode:
		out = append(out, '[')
		for _, item := range node.Content {
			if out, err = appendJSON(out, name, item); err != nil {
				return nil, err
			}
			out = append(out, ',')
		}
		return append(bytes.TrimSuffix(out, []byte(",")), ']'), nil
	}
	switch tag := node.ShortTag(); {
	case tag == "!!null":
		return append(out, "null"...), nil
	case (tag == "!!bool" || tag == "!!int" || tag == "!!float") && json.Valid([]byte(strings.ToLower(node.Value))):
		if tag == "!!bool" {
			return append(out, strings.ToLower(node.Value)...), nil
		}
		return append(out, node.Value...), nil
	}
	return appendText(out, node.Value), nil
}

func appendText(out []byte, text string) []byte {
	quoted, _ := json.Marshal(text) // A string always marshals.
	return append(out, quoted...)
}
