package mapping

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// slot is what one remote entry captured for {0}, {1} and so on.
type slot struct {
	attribute string
	values    []string
}

// template is a string of a local entry: text and slots, as in Python's
// str.format. A nil template is a field that the rule does not set.
type template []piece

// piece is literal text, or the number of a slot.
type piece struct {
	text   string
	slot   int
	isSlot bool
}

func literal(text string) template { return template{{text: text}} }

// parseTemplate reads text for a rule that captures the given number of slots.
func parseTemplate(text string, slots int) (template, error) {
	parsed := template{}
	var automatic, numbered int
	for text != "" {
		brace := strings.IndexAny(text, "{}")
		switch {
		case brace < 0:
			return append(parsed, piece{text: text}), nil
		case brace > 0:
			parsed, text = append(parsed, piece{text: text[:brace]}), text[brace:]
			continue
		case strings.HasPrefix(text, "{{"), strings.HasPrefix(text, "}}"):
			parsed, text = append(parsed, piece{text: text[:1]}), text[2:]
			continue
		}
		field, rest, closed := strings.Cut(text[1:], "}")
		if text[0] == '}' || !closed {
			return nil, errors.New("a brace has no partner; write {{ or }} for a brace itself")
		}
		number := automatic
		if field == "" {
			automatic++
		} else {
			written, err := strconv.ParseUint(field, 10, 16)
			if err != nil {
				return nil, fmt.Errorf("{%s} is not a slot; write only its number, as in {0}", field)
			}
			number = int(written)
			numbered++
		}
		if automatic > 0 && numbered > 0 {
			return nil, errors.New("{} and numbered slots cannot be mixed; number them all")
		}
		if number >= slots {
			return nil, fmt.Errorf("there is no slot {%d}: the rule's remote entries capture %d, counted from {0}, "+
				"and those with any_one_of or not_any_of capture none; add an entry with only a type", number, slots)
		}
		parsed, text = append(parsed, piece{slot: number, isSlot: true}), rest
	}
	return parsed, nil
}

// onlySlot returns the number of the slot, if the template is nothing else.
func (t template) onlySlot() (int, bool) {
	if len(t) != 1 || !t[0].isSlot {
		return 0, false
	}
	return t[0].slot, true
}

// filler fills the templates of one matching rule. It keeps the first failure,
// so that a whole entry can be filled before anything is checked.
type filler struct {
	rule  int
	slots []slot
	err   error
}

func (f *filler) failf(format string, args ...any) {
	if f.err == nil {
		f.err = fmt.Errorf("rules[%d]: %w", f.rule, fmt.Errorf(format, args...))
	}
}

// one fills a template that must give a single value. Keystone would write
// Python's text for a list there, and so invent a name such as "[]".
func (f *filler) one(field string, t template) string {
	var text string
	for _, part := range t {
		if !part.isSlot {
			text += part.text
			continue
		}
		captured := f.slots[part.slot]
		if len(captured.values) != 1 {
			f.failf("%s needs one value, but {%d} holds %d of %s: %q", field, part.slot, len(captured.values), captured.attribute, captured.values)
			return ""
		}
		text += captured.values[0]
	}
	return text
}

// optional is one for a field that may be left out. It marks the field in blank
// if the rule sets it to nothing.
func (f *filler) optional(field string, t template, blank *blanks, mark blanks) string {
	text := f.one(field, t)
	if t != nil && text == "" {
		*blank |= mark
	}
	return text
}

// many fills a template that gives a value for each value of a lone slot.
func (f *filler) many(field string, t template) []string {
	if number, ok := t.onlySlot(); ok {
		return f.slots[number].values
	}
	return []string{f.one(field, t)}
}
