package textfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	// maxDepth bounds nesting, which every later walk of a document recurses on.
	maxDepth = 100
	// maxAliasedValues bounds what aliases may add to a document when expanded.
	maxAliasedValues = 1_000_000
)

// Documents reads a YAML or JSON file and returns the top node of each document
// in it. Empty documents are left out, so an empty file gives none.
func Documents(path string) ([]*yaml.Node, error) {
	raw, err := ReadRaw(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, raw)
}

// Parse is Documents for bytes already read. Aliases are resolved in place, so
// the result holds no alias nodes.
func Parse(name string, raw []byte) ([]*yaml.Node, error) {
	text, err := Decode(name, raw)
	if err != nil {
		return nil, err
	}
	// JSON is read apart because YAML rejects some of it: tabs, \/ and surrogate pairs.
	start := bytes.TrimSpace(text)
	looksLikeJSON := len(start) > 0 && (start[0] == '{' || start[0] == '[')
	if looksLikeJSON && json.Valid(text) {
		node, err := parseJSON(name, text)
		if err != nil {
			return nil, err
		}
		return []*yaml.Node{node}, nil
	}
	documents, err := parseYAML(name, text)
	if err != nil && looksLikeJSON && strings.HasSuffix(name, ".json") {
		if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
			return nil, positionOf(name, text, int(syntax.Offset)).Errorf("not valid JSON: %w", syntax)
		}
	}
	return documents, err
}

// Single is Documents for a file that must hold exactly one.
func Single(path string) (*yaml.Node, error) {
	documents, err := Documents(path)
	switch {
	case err != nil:
		return nil, err
	case len(documents) == 0:
		return nil, Position{File: path}.Errorf("the file is empty")
	case len(documents) > 1:
		return nil, Position{path, documents[1].Line}.Errorf("a second YAML document starts here, but this file takes one; remove the --- above")
	}
	return documents[0], nil
}

func parseYAML(name string, text []byte) ([]*yaml.Node, error) {
	var documents []*yaml.Node
	resolver := aliasResolver{name: name, sizes: map[*yaml.Node]extent{}}
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return documents, nil
		} else if err != nil {
			return nil, yamlError(name, text, err)
		}
		if _, err := resolver.resolve(&document, 0); err != nil {
			return nil, err
		}
		if len(document.Content) > 0 && !isNull(document.Content[0]) {
			documents = append(documents, document.Content[0])
		}
	}
}

// extent is the size of a node once its aliases are expanded.
type extent struct{ values, depth int }

type aliasResolver struct {
	name    string
	sizes   map[*yaml.Node]extent // of the anchored nodes that are complete
	aliased int
}

func (r *aliasResolver) resolve(node *yaml.Node, depth int) (extent, error) {
	size := extent{values: 1}
	for i, child := range node.Content {
		at := Position{r.name, child.Line}
		if err := checkUnquoted(r.name, node, child); err != nil {
			return extent{}, err
		}
		childSize, complete := r.sizes[child.Alias]
		if child.Kind == yaml.AliasNode {
			if !complete {
				return extent{}, at.Errorf("the alias *%s is inside its own anchor", child.Value)
			}
			if r.aliased += childSize.values; r.aliased > maxAliasedValues {
				return extent{}, at.Errorf("aliases expand to more than the limit of %d values", maxAliasedValues)
			}
			node.Content[i] = child.Alias
		} else if depth < maxDepth {
			var err error
			if childSize, err = r.resolve(child, depth+1); err != nil {
				return extent{}, err
			}
		}
		if depth+childSize.depth >= maxDepth {
			return extent{}, tooDeep(at)
		}
		size.values += childSize.values
		size.depth = max(size.depth, childSize.depth+1)
	}
	if node.Anchor != "" {
		r.sizes[node] = size
	}
	return size, nil
}

func tooDeep(at Position) error {
	return at.Errorf("nesting is deeper than the limit of %d levels", maxDepth)
}

func isNull(node *yaml.Node) bool {
	// Working out a missing tag is slow.
	return node.Kind == yaml.ScalarNode && (node.Tag != "" || len(node.Value) <= len("null")) && node.ShortTag() == "!!null"
}

// Entry is one key of a YAML mapping, with its value.
type Entry struct{ Key, Value *yaml.Node }

// Entries lists the keys of a mapping node in order, with merge keys (<<)
// applied. A key written twice is an error, since one of the two would be lost.
func Entries(name string, node *yaml.Node) ([]Entry, error) {
	return appendEntries(make([]Entry, 0, len(node.Content)/2), name, node)
}

func appendEntries(entries []Entry, name string, node *yaml.Node) ([]Entry, error) {
	lines := map[string]int{}
	var merged []*yaml.Node
	for i := 0; i+1 < len(node.Content); i += 2 {
		key, value := node.Content[i], node.Content[i+1]
		first, repeated := lines[key.Value]
		switch {
		case key.Kind != yaml.ScalarNode:
			return nil, Position{name, key.Line}.Errorf("a key must be plain text; quote a value that starts with {")
		case key.Tag == "!!merge" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case key.Tag == "!!merge":
			merged = append(merged, value)
		case repeated:
			return nil, Position{name, key.Line}.Errorf("the key %q is already set on line %d; keep one", key.Value, first)
		default:
			lines[key.Value] = key.Line
			entries = append(entries, Entry{key, value})
		}
	}
	for _, source := range merged {
		if source.Kind != yaml.MappingNode {
			return nil, Position{name, source.Line}.Errorf("<< merges keys and values, not %s", describe(source))
		}
		inherited, err := Entries(name, source)
		if err != nil {
			return nil, err
		}
		for _, entry := range inherited {
			if _, overridden := lines[entry.Key.Value]; !overridden {
				lines[entry.Key.Value] = entry.Key.Line
				entries = append(entries, entry)
			}
		}
	}
	return entries, nil
}
