package policy

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/internal/format/oslo"
)

// part is a piece of OPA's input that is built, and keyed, as a whole.
type part struct {
	path []string
	// steps is path as terms. Only the parts of an input have it.
	steps []*ast.Term
	// appendKey adds to e.key what the value depends on, in a form that shows
	// where it ends. Nil means that the value is new in every request.
	appendKey func(e *evaluation)
	// build returns nil to leave the part out.
	build func(e *evaluation) (ast.Value, error)
	// member, if set, returns the part for one key of this object, for a policy that reads only that.
	member func(name string) part
}

// parts is the whole input. Where one part lies within another, it comes later.
var parts = slices.Concat(callerParts(), []part{
	{
		path:      []string{"credentials", oslo.IsAdmin},
		appendKey: func(e *evaluation) { e.key = appendValue(e.key, e.admin) },
		build: func(e *evaluation) (ast.Value, error) {
			if e.ofAdmin {
				return nil, nil
			}
			return ast.Boolean(e.admin), nil
		},
	},
	{
		path:      []string{"partial"},
		appendKey: func(*evaluation) {},
		build:     func(e *evaluation) (ast.Value, error) { return ast.Boolean(e.Partial()), nil },
	},
	pairsPart([]string{"target"}, (*evaluation).Target,
		func(e *evaluation) int { return len(e.Question.Target) },
		func(e *evaluation, i int) (string, string) {
			return e.Question.Target[i].Key, e.Question.Target[i].Value
		}),
}, requestParts(), accessParts())

// textPart is a string that may be absent.
func textPart(path []string, read func(*evaluation) (string, bool)) part {
	return part{
		path: path,
		appendKey: func(e *evaluation) {
			text, found := read(e)
			e.key = appendText(appendValue(e.key, found), text)
		},
		build: func(e *evaluation) (ast.Value, error) {
			if text, found := read(e); found {
				return ast.String(text), nil
			}
			return nil, nil
		},
	}
}

// pairsPart is an object of strings. The pairs give its names, and get what each
// comes to, which must follow from the pairs alone.
func pairsPart(path []string, get func(*evaluation, string) (string, bool), count func(*evaluation) int, pair func(*evaluation, int) (name, value string)) part {
	return part{
		path: path,
		appendKey: func(e *evaluation) {
			e.key = binary.AppendUvarint(e.key, uint64(count(e)))
			for i := range count(e) {
				name, value := pair(e, i)
				e.key = appendText(appendText(e.key, name), value)
			}
		},
		build: func(e *evaluation) (ast.Value, error) {
			built := ast.NewObject()
			for i := range count(e) {
				name, _ := pair(e, i)
				if key := ast.StringTerm(name); built.Get(key) == nil {
					if value, found := get(e, name); found {
						built.Insert(key, ast.StringTerm(value))
					}
				}
			}
			return built, nil
		},
		member: func(name string) part {
			return textPart(append(slices.Clone(path), name), func(e *evaluation) (string, bool) { return get(e, name) })
		},
	}
}

func appendText(key []byte, text string) []byte {
	return append(binary.AppendUvarint(key, uint64(len(text))), text...)
}

// appendValue encodes a value so that no other gives the same bytes, or starts
// with them. JSON would not do: it merges strings that are not valid UTF-8.
func appendValue(key []byte, value any) []byte {
	switch value := value.(type) {
	case nil:
		return append(key, 'n')
	case bool:
		if value {
			return append(key, 't')
		}
		return append(key, 'f')
	case string:
		return appendText(append(key, 's'), value)
	case []any:
		key = append(key, '[')
		for _, item := range value {
			key = appendValue(key, item)
		}
		return append(key, ']')
	case object:
		key = append(key, '{')
		for _, name := range slices.Sorted(maps.Keys(value)) {
			key = appendValue(appendValue(key, name), value[name])
		}
		return append(key, '}')
	}
	return append(fmt.Appendf(append(key, '('), "%v", value), ')') // A number, or absent.
}

// input is the parts that one Check reads, outer ones first.
type input []part

func hasPrefix(path, prefix []string) bool {
	return len(path) >= len(prefix) && slices.Equal(path[:len(prefix)], prefix)
}

// newInput selects what reading these paths takes: for each, the innermost part
// that holds it, and all the parts within it.
func newInput(paths [][]string) input {
	var selected input
	for _, path := range paths {
		holder := -1
		for i, part := range parts {
			if hasPrefix(path, part.path) {
				holder = i
			} else if hasPrefix(part.path, path) {
				selected = append(selected, part)
			}
		}
		if holder < 0 {
			continue
		}
		part := parts[holder]
		for part.member != nil && len(path) > len(part.path) {
			part = part.member(path[len(part.path)])
		}
		selected = append(selected, part)
	}
	for i := range selected {
		for _, step := range selected[i].path {
			selected[i].steps = append(selected[i].steps, ast.StringTerm(step))
		}
	}
	slices.SortStableFunc(selected, func(a, b part) int { return slices.Compare(a.path, b.path) })
	return slices.CompactFunc(selected, func(a, b part) bool { return slices.Equal(a.path, b.path) })
}

// targetKeys lists, sorted, the keys that paths name under target.
func targetKeys(paths [][]string) []string {
	var keys []string
	for _, path := range paths {
		if len(path) > 1 && path[0] == "target" {
			keys = append(keys, path[1])
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

func (in input) has(path ...string) bool {
	return slices.ContainsFunc(in, func(p part) bool { return slices.Equal(p.path, path) })
}

func (in input) appendKey(e *evaluation) bool {
	for i := range in {
		if in[i].appendKey == nil {
			return false
		}
		in[i].appendKey(e)
	}
	return true
}

func (in input) build(e *evaluation) (ast.Object, error) {
	value, err := in.buildOver(e, 0, nil)
	if root, isObject := value.(ast.Object); isObject || err != nil {
		return root, err
	}
	return ast.NewObject(), nil
}

// buildOver builds parts whose paths share their first depth steps, over the value
// that an outer part has put there. It returns nil if there is nothing.
func (in input) buildOver(e *evaluation, depth int, value ast.Value) (ast.Value, error) {
	if len(in) > 0 && len(in[0].path) == depth {
		own, err := in[0].build(e)
		if err != nil {
			return nil, err
		} else if in = in[1:]; own != nil {
			value = own
		}
	}
	object, _ := value.(ast.Object)
	members := make([][2]*ast.Term, 0, 8)
	for len(in) > 0 {
		key, alike := in[0].steps[depth], 1
		for alike < len(in) && in[alike].path[depth] == in[0].path[depth] {
			alike++
		}
		var outer ast.Value
		if object != nil && object.Get(key) != nil {
			outer = object.Get(key).Value
		}
		member, err := in[:alike].buildOver(e, depth+1, outer)
		if err != nil {
			return nil, err
		} else if in = in[alike:]; member != nil {
			members = append(members, ast.Item(key, ast.NewTerm(member)))
		}
	}
	if object == nil && len(members) > 0 {
		return ast.NewObject(members...), nil
	}
	// Each is inserted anew, because an OPA object caches the hash of its members.
	for _, member := range members {
		object.Insert(member[0], member[1])
	}
	return value, nil
}
