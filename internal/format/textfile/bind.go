package textfile

import (
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/internal/base/suggest"
)

// maxErrors keeps a file that is wrong throughout from burying the first mistake.
const maxErrors = 50

// NodeBinder is a type that reads itself, for a value with several forms.
type NodeBinder interface {
	BindNode(name string, node *yaml.Node) error
}

// Bind fills target from a node, matching keys to `json` tags, and reports
// every mistake at once.
//
// The Go type decides how a scalar is read, so 007 and no stay text in a string.
// Null is an empty list, and leaves any other value as it is. A single value
// stands for a list of one. A struct field of type Position receives the place
// where the struct starts, and a json.RawMessage receives the node as JSON. A field
// tagged `bind:"filled"` may be left out but not left empty: that is for keys whose
// absence turns a check off.
func Bind[T any](name string, node *yaml.Node, target *T) error {
	b := binder{name: name}
	b.bind("the document", node, reflect.ValueOf(target).Elem())
	if more := len(b.errs) - maxErrors; more > 0 {
		b.errs = append(b.errs[:maxErrors], fmt.Errorf("%s: and %d more", name, more))
	}
	return errors.Join(b.errs...)
}

type binder struct {
	name string
	errs []error
}

func (b *binder) keep(err error) {
	if err != nil {
		b.errs = append(b.errs, err)
	}
}

func (b *binder) expected(key string, node *yaml.Node, want string) {
	b.keep(Position{b.name, node.Line}.Errorf("%s must be %s, not %s", key, want, describe(node)))
}

func describe(node *yaml.Node) string {
	switch node.Kind { //nolint:exhaustive // Everything else is a scalar.
	case yaml.MappingNode:
		return "keys and values (quote text that holds { or : )"
	case yaml.SequenceNode:
		return "a list"
	}
	return strconv.Quote(node.Value)
}

func (b *binder) bind(key string, node *yaml.Node, value reflect.Value) {
	if isNull(node) {
		// A list left without its items must not pass for an absent one, which often means "any".
		if value.Kind() == reflect.Slice && value.Type() != reflect.TypeFor[json.RawMessage]() {
			value.Set(reflect.MakeSlice(value.Type(), 0, 0))
		}
		return
	}
	if value.Type() != reflect.TypeFor[string]() && b.bindItself(key, node, value) {
		return
	}
	switch value.Kind() {
	case reflect.Pointer:
		if value.IsNil() {
			value.Set(reflect.New(value.Type().Elem()))
		}
		b.bind(key, node, value.Elem())
	case reflect.Slice:
		items := node.Content
		if node.Kind != yaml.SequenceNode {
			items = []*yaml.Node{node}
		}
		value.Set(reflect.MakeSlice(value.Type(), len(items), len(items)))
		for i, item := range items {
			if isNull(item) {
				b.keep(Position{b.name, item.Line}.Errorf("%s has an empty item; remove it", key))
			}
			b.bind(key, item, value.Index(i))
		}
	case reflect.Map:
		value.Set(reflect.MakeMap(value.Type()))
		for _, entry := range b.entries(nil, key, node) {
			item := reflect.New(value.Type().Elem()).Elem()
			b.bind(entry.Key.Value, entry.Value, item)
			value.SetMapIndex(reflect.ValueOf(entry.Key.Value).Convert(value.Type().Key()), item)
		}
	case reflect.Struct:
		b.bindStruct(key, node, value)
	default:
		b.bindScalar(key, node, value)
	}
}

// timeLayouts are RFC 3339 as programs that rewrite YAML print it. A time without a zone is ambiguous.
var timeLayouts = []string{time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02 15:04:05Z07:00", "2006-01-02 15:04:05 Z07:00"}

func (b *binder) bindTime(key string, node *yaml.Node, target *time.Time) {
	for _, layout := range timeLayouts {
		if parsed, err := time.Parse(layout, node.Value); err == nil {
			*target = parsed
			return
		}
	}
	b.expected(key, node, "a time with its zone, such as 2030-01-31T12:00:00Z")
}

// bindItself reports whether value is of a type that does its own reading.
func (b *binder) bindItself(key string, node *yaml.Node, value reflect.Value) bool {
	switch target := value.Addr().Interface().(type) {
	case NodeBinder:
		b.keep(target.BindNode(b.name, node))
	case *json.RawMessage:
		var err error
		*target, err = appendJSON(nil, b.name, node)
		b.keep(err)
	case *time.Time:
		b.bindTime(key, node, target)
	case encoding.TextUnmarshaler:
		if node.Kind != yaml.ScalarNode {
			b.expected(key, node, "text")
		} else if err := target.UnmarshalText([]byte(node.Value)); err != nil {
			b.keep(Position{b.name, node.Line}.Errorf("%s: %w", key, err))
		}
	default:
		return false
	}
	return true
}

func (b *binder) entries(room []Entry, key string, node *yaml.Node) []Entry {
	if node.Kind != yaml.MappingNode {
		b.expected(key, node, "keys and values")
		return nil
	}
	entries, err := appendEntries(room, b.name, node)
	b.keep(err)
	return entries
}

func (b *binder) bindStruct(key string, node *yaml.Node, value reflect.Value) {
	layout := layoutOf(value.Type())
	if layout.position != nil {
		*value.FieldByIndex(layout.position).Addr().Interface().(*Position) = Position{b.name, node.Line} // layoutOf chose it by this type.
	}
	keys := func() []string { return slices.Sorted(maps.Keys(layout.fields)) }
	if node.Kind != yaml.MappingNode {
		b.keep(Position{b.name, node.Line}.Errorf("%s must be keys and values, not %s; it takes %s", key, describe(node), strings.Join(keys(), ", ")))
		return
	}
	for _, entry := range b.entries(make([]Entry, 0, 8), key, node) {
		if field, known := layout.fields[entry.Key.Value]; known {
			target := value.FieldByIndex(field.index)
			if field.filled && leavesOut(entry.Value, target.Type()) {
				b.keep(Position{b.name, entry.Key.Line}.Errorf("%s is empty; give it a value, or remove the key to do without", entry.Key.Value))
			}
			b.bind(entry.Key.Value, entry.Value, target)
			continue
		}
		hint := suggest.Hint(entry.Key.Value, keys())
		if hint == "" {
			hint = "; it takes " + strings.Join(keys(), ", ")
		}
		b.keep(Position{b.name, entry.Key.Line}.Errorf("unknown key %q in %s%s", entry.Key.Value, key, hint))
	}
}

// leavesOut reports whether binding the node would be like not having it. An empty section behind a pointer is still there.
func leavesOut(node *yaml.Node, t reflect.Type) bool {
	return isNull(node) || node.Value == "" && len(node.Content) == 0 && t.Kind() != reflect.Pointer
}

var booleans = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}

func (b *binder) bindScalar(key string, node *yaml.Node, value reflect.Value) {
	switch {
	case value.Kind() == reflect.String:
		if node.Kind != yaml.ScalarNode {
			b.expected(key, node, "text")
		}
		value.SetString(node.Value)
	case value.Kind() == reflect.Bool:
		truth, ok := booleans[strings.ToLower(node.Value)]
		if !ok {
			b.expected(key, node, "true or false")
		}
		value.SetBool(truth)
	case value.CanInt():
		number, err := strconv.ParseInt(node.Value, 10, value.Type().Bits())
		if err != nil {
			b.expected(key, node, "a whole number")
		}
		value.SetInt(number)
	case value.CanFloat():
		number, err := strconv.ParseFloat(node.Value, 64)
		if err != nil {
			b.expected(key, node, "a number")
		}
		value.SetFloat(number)
	default:
		b.keep(fmt.Errorf("textfile: cannot bind %s to %s", key, value.Type()))
	}
}

// layout says where in a struct each key goes.
type layout struct {
	fields   map[string]boundField
	position []int
}

type boundField struct {
	index  []int
	filled bool
}

var layouts sync.Map // reflect.Type → layout

func layoutOf(t reflect.Type) layout {
	if known, ok := layouts.Load(t); ok {
		return known.(layout) // Only layouts are stored.
	}
	found := layout{fields: map[string]boundField{}}
	for _, field := range reflect.VisibleFields(t) {
		key, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		switch {
		case !field.IsExported():
		case field.Type == reflect.TypeFor[Position]():
			found.position = field.Index
		case key != "" && key != "-":
			found.fields[key] = boundField{field.Index, field.Tag.Get("bind") == "filled"}
		}
	}
	layouts.Store(t, found)
	return found
}
