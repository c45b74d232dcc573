package table

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
)

// readJSON takes a list of objects, one object on each line, or an object of such lists.
func readJSON(name string, text []byte) ([]Table, error) {
	r := &jsonReader{Decoder: json.NewDecoder(bytes.NewReader(text))}
	r.UseNumber()
	rows := Table{Name: name}
	var err error
	for err == nil {
		var token json.Token
		switch token, err = r.Token(); {
		case err != nil:
		case token == json.Delim('['):
			err = r.list(&rows)
		case token == json.Delim('{'):
			err = r.object(&rows, true)
		default:
			err = errNotObject
		}
	}
	if err != io.EOF { //nolint:errorlint // Only the end between two values is no mistake.
		line := 1 + bytes.Count(text[:r.InputOffset()], []byte("\n"))
		return nil, fmt.Errorf("%s:%d: %w", name, line, err)
	}
	tables := slices.Concat(r.lists, []Table{rows})
	for _, t := range tables {
		for i, row := range t.Rows {
			t.Rows[i].Cells = slices.Concat(row.Cells, make([]string, len(t.Headings)-len(row.Cells)))
		}
	}
	return slices.DeleteFunc(tables, func(t Table) bool { return len(t.Rows) == 0 }), nil
}

var errNotObject = errors.New("each row must be a JSON object of texts, numbers and booleans")

type jsonReader struct {
	*json.Decoder
	// lists are those that an outer object holds.
	lists []Table
}

// inner is Token inside a list or an object.
func (r *jsonReader) inner() (json.Token, error) {
	token, err := r.Token()
	if errors.Is(err, io.EOF) {
		err = errors.New("the JSON is cut short")
	}
	return token, err
}

func (r *jsonReader) list(t *Table) error {
	for {
		switch token, err := r.inner(); {
		case err != nil || token == json.Delim(']'):
			return err
		case token != json.Delim('{'):
			return errNotObject
		}
		if err := r.object(t, false); err != nil {
			return err
		}
	}
}

func (r *jsonReader) object(t *Table, outer bool) error {
	row, seen := Row{Number: len(t.Rows) + 1}, map[string]bool{}
	for {
		token, err := r.inner()
		key, isKey := token.(string)
		if err != nil || !isKey {
			t.Rows = appendUnlessBlank(t.Rows, row)
			return err
		}
		if key = trimmed(key); seen[key] {
			return fmt.Errorf("row %d has the key %q twice; keep one", row.Number, key)
		}
		seen[key] = true
		value, err := r.inner()
		switch _, nested := value.(json.Delim); {
		case err != nil:
			return err
		case outer && value == json.Delim('['):
			list := Table{Name: fmt.Sprintf("%s, list %q", t.Name, key)}
			if err := r.list(&list); err != nil {
				return err
			}
			r.lists = append(r.lists, list)
			continue
		case nested:
			return fmt.Errorf("row %d, column %s: %w", row.Number, key, errNotObject)
		case value == nil:
			value = ""
		}
		column := slices.Index(t.Headings, key)
		if column < 0 {
			column, t.Headings = len(t.Headings), append(t.Headings, key)
		}
		if column >= maxColumns {
			return errTooWide
		}
		row.Cells = append(row.Cells, make([]string, max(0, column+1-len(row.Cells)))...)
		row.Cells[column] = trimmed(fmt.Sprint(value))
	}
}
