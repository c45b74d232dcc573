package mapping

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/base/suggest"
)

// RuleError is one mistake that [Parse] found.
type RuleError struct {
	// Path leads from the top of the document to the mistake, through keys and
	// decimal indexes: rules, 0, local, 1, user.
	Path []string
	// Problem says what is wrong there.
	Problem string
}

func (e *RuleError) Error() string {
	var place strings.Builder
	for _, step := range e.Path {
		if _, err := strconv.Atoi(step); err == nil {
			place.WriteString("[" + step + "]")
		} else {
			place.WriteString("." + step)
		}
	}
	if place.Len() == 0 {
		return e.Problem
	}
	return strings.TrimPrefix(place.String(), ".") + ": " + e.Problem
}

// node is a JSON value and its place in the document.
type node struct {
	value any
	path  []string
	// absent is a key that is missing or already reported. Reading it adds no mistake.
	absent bool
}

func (n node) child(step string, value any) node {
	return node{value: value, path: append(slices.Clip(n.path), step)}
}

// get returns the value of a key.
func (n node) get(key string) node {
	object, _ := n.value.(map[string]any)
	value, present := object[key]
	child := n.child(key, value)
	child.absent = !present
	return child
}

func (n node) String() string {
	switch n.value.(type) {
	case map[string]any:
		return "keys and values"
	case []any:
		return "a list"
	case nil:
		return "null"
	case string:
		return fmt.Sprintf("%q", n.value)
	}
	return fmt.Sprint(n.value)
}

// reader checks the shape of a JSON document and collects every mistake.
// encoding/json's own binding would accept keys in any case, and null for anything.
type reader struct{ mistakes []error }

func (r *reader) err() error { return errors.Join(r.mistakes...) }

func (r *reader) failf(at node, format string, args ...any) {
	r.mistakes = append(r.mistakes, &RuleError{at.path, fmt.Sprintf(format, args...)})
}

func (r *reader) decode(text []byte) node {
	var top node
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	// Unmarshal, unlike a Decoder, objects to text after the value.
	err := json.Unmarshal(text, new(json.RawMessage))
	if err == nil {
		err = decoder.Decode(&top.value)
	}
	if err != nil {
		r.failf(top, "not JSON: %v", err)
		top.absent = true
	}
	return top
}

// object reports whether n is an object, and checks that it has the required
// keys and no others but the optional ones.
func (r *reader) object(n node, required []string, optional ...string) bool {
	object, ok := n.value.(map[string]any)
	known := slices.Concat(required, optional)
	if !ok {
		if !n.absent {
			r.failf(n, "must be keys and values (%s), not %v", strings.Join(known, ", "), n)
		}
		return false
	}
	for _, key := range slices.Sorted(maps.Keys(object)) {
		if slices.Contains(known, key) {
			continue
		}
		hint := suggest.Hint(strings.ToLower(key), known)
		if hint == "" {
			hint = "; the keys here are " + strings.Join(known, ", ")
		}
		r.failf(n.get(key), "unknown key%s", hint)
	}
	for _, key := range required {
		if n.get(key).absent {
			r.failf(n, "needs the key %q", key)
		}
	}
	return true
}

func (r *reader) list(n node) []node {
	values, ok := n.value.([]any)
	if !ok && !n.absent {
		r.failf(n, "must be a list, not %v", n)
	}
	items := make([]node, len(values))
	for i, value := range values {
		items[i] = n.child(strconv.Itoa(i), value)
	}
	return items
}

// filledList is list for one that needs an item.
func (r *reader) filledList(n node) []node {
	if values, ok := n.value.([]any); ok && len(values) == 0 {
		r.failf(n, "needs at least one item")
	}
	return r.list(n)
}

func (r *reader) text(n node) (string, bool) {
	text, ok := n.value.(string)
	if _, isList := n.value.([]any); isList {
		r.failf(n, "must be text, not a list")
	} else if !ok && !n.absent {
		r.failf(n, "must be text, not %v; put it in quotes", n)
	}
	return text, ok
}
