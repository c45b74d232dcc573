// Package table reads rows under headings, from CSV, xlsx or JSON, as
// spreadsheets save them and programs print them.
package table

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Table is one sheet. Blank rows and what stands above the headings are left out.
type Table struct {
	// Name is that of the file, with the sheet's if it is a workbook.
	Name     string
	Headings []string
	Rows     []Row
	// DayZero is the date from which a workbook counts days, and otherwise empty.
	DayZero string
	// lettered says that a spreadsheet would show the columns with letters.
	lettered bool
}

// Row has a cell for each heading, without the space around its text.
type Row struct {
	// Number counts from 1, as a spreadsheet does. In JSON it counts the objects.
	Number int
	Cells  []string
	Hidden bool
}

// Place names a row in a message.
func (t Table) Place(row Row) string { return fmt.Sprintf("%s: row %d", t.Name, row.Number) }

// Column names a column in a message.
func (t Table) Column(index int) string {
	if t.lettered {
		return fmt.Sprintf("column %s (%s)", letters(index), t.Headings[index])
	}
	return "column " + t.Headings[index]
}

func letters(index int) string {
	if index < 26 {
		return string(rune('A' + index))
	}
	return letters(index/26-1) + letters(index%26)
}

// ErrNoHeadings says that no row has a heading that the caller knows.
var ErrNoHeadings = errors.New("no row has the headings of a table")

// Read returns the tables of a file, whose kind it tells from the content. known
// says whether text is a heading, which finds their row and what separates them.
func Read(name string, raw []byte, known func(heading string) bool) ([]Table, error) {
	switch {
	case bytes.HasPrefix(raw, []byte("PK\x03\x04")):
		return readWorkbook(name, raw, known)
	case bytes.HasPrefix(raw, []byte("\xd0\xcf\x11\xe0")):
		return nil, fmt.Errorf("%s is an .xls workbook, or one with a password; save it as .xlsx without one, or as CSV", name)
	}
	text, err := textfile.Decode(name, raw)
	if err != nil {
		return nil, err
	}
	if start := bytes.TrimSpace(text); bytes.HasPrefix(start, []byte("[")) || bytes.HasPrefix(start, []byte("{")) {
		return readJSON(name, text)
	}
	table, err := readCSV(name, text, known)
	if err != nil {
		return nil, err
	}
	return []Table{table}, nil
}

// headingRows is how far down the headings are looked for.
const headingRows = 30

// findHeadings returns the first row with the most known headings, and how many it has.
func findHeadings(rows []Row, known func(string) bool) (index, most int) {
	for i, row := range rows[:min(len(rows), headingRows)] {
		count := len(slices.DeleteFunc(slices.Clone(row.Cells), func(cell string) bool { return !known(cell) }))
		if count > most {
			index, most = i, count
		}
		if most > 1 {
			break // Values further down may look like headings.
		}
	}
	return index, most
}

// underHeadings makes a table of rows that are not blank.
func underHeadings(name string, rows []Row, known func(string) bool) (Table, error) {
	at, count := findHeadings(rows, known)
	if count == 0 {
		return Table{}, fmt.Errorf("%s: %w", name, ErrNoHeadings)
	}
	t := Table{Name: name, Headings: rows[at].Cells, lettered: true}
	for _, row := range rows[at+1:] {
		for i, cell := range row.Cells {
			if cell != "" && (i >= len(t.Headings) || t.Headings[i] == "" && i > 0) {
				return Table{}, fmt.Errorf("%s, column %s: %q has no heading; add one, or put a value that holds a separator in quotes", t.Place(row), letters(i), cell)
			}
		}
		row.Cells = append(row.Cells, make([]string, max(0, len(t.Headings)-len(row.Cells)))...)[:len(t.Headings)]
		// Lists that were joined repeat their headings.
		if count == 1 || !slices.Equal(row.Cells, t.Headings) {
			t.Rows = append(t.Rows, row)
		}
	}
	return t, nil
}

func appendUnlessBlank(rows []Row, row Row) []Row {
	if slices.ContainsFunc(row.Cells, func(cell string) bool { return cell != "" }) {
		return append(rows, row)
	}
	return rows
}

func trimmed(cell string) string {
	return strings.TrimFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
}

var (
	separatorLine = regexp.MustCompile(`^"?sep=.{1}"?\n`)
	// asText is how a CSV file keeps a spreadsheet from reading 007 as a number.
	asText = regexp.MustCompile(`^="([^"]*)"$`)
)

func readCSV(name string, text []byte, known func(string) bool) (Table, error) {
	text = separatorLine.ReplaceAll(text, nil)
	best, most := ',', 0
	for _, separator := range ",;\t|" {
		rows, _ := readRows(text, separator, headingRows) // A mistake is reported for the separator that is chosen.
		if _, count := findHeadings(rows, known); count > most {
			best, most = separator, count
		}
	}
	rows, err := readRows(text, best, len(text))
	if err != nil && most > 0 {
		return Table{}, fmt.Errorf("%s: %w", name, err)
	}
	return underHeadings(name, rows, known)
}

func readRows(text []byte, separator rune, limit int) (rows []Row, err error) {
	reader := csv.NewReader(bytes.NewReader(text))
	reader.Comma, reader.FieldsPerRecord, reader.LazyQuotes, reader.TrimLeadingSpace = separator, -1, true, separator != '\t'
	// A cell may have several lines, and the reader passes over empty ones.
	for inCells := 0; len(rows) < limit; {
		start := reader.InputOffset()
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return rows, err
		}
		line, _ := reader.FieldPos(0)
		row := Row{Number: line - inCells, Cells: cells}
		quotes := bytes.Count(text[start:reader.InputOffset()], []byte(`"`))
		for i, cell := range cells {
			if lines := strings.Count(cell, "\n"); lines > 0 && (quotes%2 == 1 || strings.Contains(cell, string(separator)+`"`)) {
				return rows, fmt.Errorf("row %d, column %s: a quote is not closed, so the cell takes in the rows below", row.Number, letters(i))
			} else if inCells += lines; strings.HasPrefix(cell, "=") {
				cell = asText.ReplaceAllString(cell, "$1")
			}
			cells[i] = trimmed(cell)
		}
		rows = appendUnlessBlank(rows, row)
	}
	return rows, nil
}
