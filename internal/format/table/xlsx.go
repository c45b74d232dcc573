package table

import (
	"archive/zip"
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/format/textfile"
)

// maxColumns keeps a stray cell far to the right from filling memory.
const maxColumns = 256

var errTooWide = fmt.Errorf("the table has more than the limit of %d columns", maxColumns)

// workbook is the parts of ECMA-376 that hold values. A library for the whole
// format would add megabytes to every server.
type workbook struct {
	archive *zip.Reader
	shared  []richText
}

type richText struct {
	Text string   `xml:"t"`
	Runs []string `xml:"r>t"`
}

var escapedCharacter = regexp.MustCompile(`_x[[:xdigit:]]{4}_`)

func (t richText) String() string {
	return escapedCharacter.ReplaceAllStringFunc(t.Text+strings.Join(t.Runs, ""), func(escape string) string {
		code, _ := strconv.ParseUint(escape[2:6], 16, 16) // The pattern has four hex digits.
		return string(rune(code))
	})
}

type sheetCell struct {
	Place   string   `xml:"r,attr"`
	Type    string   `xml:"t,attr"`
	Value   string   `xml:"v"`
	Formula *string  `xml:"f"`
	Inline  richText `xml:"is"`
}

type sheet struct {
	Rows []struct {
		Number int         `xml:"r,attr"`
		Hidden bool        `xml:"hidden,attr"`
		Cells  []sheetCell `xml:"c"`
	} `xml:"sheetData>row"`
	Merged []struct {
		Range string `xml:"ref,attr"`
	} `xml:"mergeCells>mergeCell"`
}

func readPart[T any](w *workbook, name string, into *T) error {
	file, err := w.archive.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Size() > textfile.MaxSize {
		return fmt.Errorf("%s is larger than the limit of %d MiB", name, textfile.MaxSize>>20)
	}
	return xml.NewDecoder(io.LimitReader(file, textfile.MaxSize)).Decode(into)
}

// readWorkbook returns the visible sheets that have headings.
func readWorkbook(name string, raw []byte, known func(string) bool) (tables []Table, err error) {
	unreadable := func(err error) error {
		return fmt.Errorf("%s cannot be read as an .xlsx workbook (%w); save it as one, or as CSV", name, err)
	}
	w := &workbook{}
	if w.archive, err = zip.NewReader(bytes.NewReader(raw), int64(len(raw))); err != nil {
		return nil, unreadable(err)
	}
	var book struct {
		Settings struct {
			From1904 bool `xml:"date1904,attr"`
		} `xml:"workbookPr"`
		Sheets []struct {
			Name  string `xml:"name,attr"`
			State string `xml:"state,attr"`
			ID    string `xml:"id,attr"`
		} `xml:"sheets>sheet"`
	}
	if err := readPart(w, "xl/workbook.xml", &book); err != nil {
		return nil, unreadable(err)
	}
	parts, err := w.readRelationships()
	if err != nil {
		return nil, unreadable(err)
	}
	for _, listed := range book.Sheets {
		if listed.State != "" && listed.State != "visible" {
			continue
		}
		var cells sheet
		if err := readPart(w, parts[listed.ID], &cells); err != nil {
			return nil, unreadable(err)
		}
		label := fmt.Sprintf("%s, sheet %q", name, listed.Name)
		rows, cellErr := w.rowsOf(cells)
		t, err := underHeadings(label, rows, known)
		switch {
		case errors.Is(err, ErrNoHeadings):
			continue
		case cellErr != nil:
			return nil, fmt.Errorf("%s: %w", label, cellErr)
		case err != nil:
			return nil, err
		}
		if t.DayZero = "1899-12-30"; book.Settings.From1904 {
			t.DayZero = "1904-01-01"
		}
		tables = append(tables, t)
	}
	if len(tables) == 0 {
		return nil, fmt.Errorf("%s: %w", name, ErrNoHeadings)
	}
	return tables, nil
}

// readRelationships returns the path of each part by its id, and loads the shared texts.
func (w *workbook) readRelationships() (map[string]string, error) {
	var related struct {
		Parts []struct {
			ID     string `xml:"Id,attr"`
			Type   string `xml:"Type,attr"`
			Target string `xml:"Target,attr"`
		} `xml:"Relationship"`
	}
	if err := readPart(w, "xl/_rels/workbook.xml.rels", &related); err != nil {
		return nil, err
	}
	parts, sharedPart := map[string]string{}, "xl/sharedStrings.xml"
	for _, part := range related.Parts {
		if parts[part.ID] = path.Join("xl", part.Target); path.IsAbs(part.Target) {
			parts[part.ID] = part.Target[1:]
		}
		if strings.HasSuffix(part.Type, "/sharedStrings") {
			sharedPart = parts[part.ID]
		}
	}
	var shared struct {
		Texts []richText `xml:"si"`
	}
	if err := readPart(w, sharedPart, &shared); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	w.shared = shared.Texts
	return parts, nil
}

// rowsOf also returns the first cell that has no usable value.
func (w *workbook) rowsOf(s sheet) (rows []Row, firstErr error) {
	number := 0
	for _, stored := range s.Rows {
		number = max(number+1, stored.Number)
		row, column := Row{Number: number, Hidden: stored.Hidden}, -1
		for _, cell := range stored.Cells {
			at, _ := placeOf(cell.Place)
			column = max(column+1, at)
			text, err := w.textOf(cell)
			if text != "" && column >= maxColumns {
				text, err = "", errTooWide
			}
			if err != nil && firstErr == nil {
				firstErr = fmt.Errorf("row %d, column %s: %w", number, letters(column), err)
			}
			if text != "" {
				row.set(column, text)
			}
		}
		rows = appendUnlessBlank(rows, row)
	}
	for _, merged := range s.Merged {
		fillDown(rows, merged.Range)
	}
	return rows, firstErr
}

func (r *Row) set(column int, text string) {
	r.Cells = append(r.Cells, make([]string, max(0, column+1-len(r.Cells)))...)
	r.Cells[column] = text
}

// fillDown gives each row of merged cells the value that a person sees there.
func fillDown(rows []Row, merged string) {
	from, to, _ := strings.Cut(merged, ":")
	column, top := placeOf(from)
	_, bottom := placeOf(to)
	first, found := slices.BinarySearchFunc(rows, top, func(row Row, number int) int { return row.Number - number })
	if !found || column < 0 || column >= len(rows[first].Cells) {
		return
	}
	for i := first + 1; i < len(rows) && rows[i].Number <= bottom; i++ {
		rows[i].set(column, rows[first].Cells[column])
	}
}

// placeOf reads a place such as C7. It gives the column -1 for none.
func placeOf(place string) (column, row int) {
	digits := strings.TrimLeft(place, "ABCDEFGHIJKLMNOPQRSTUVWXYZ")
	for _, letter := range place[:min(3, len(place)-len(digits))] {
		column = 26*column + int(letter-'A') + 1
	}
	row, _ = strconv.Atoi(digits) // Zero is no row's number.
	return column - 1, row
}

func (w *workbook) textOf(cell sheetCell) (string, error) {
	switch {
	case cell.Type == "inlineStr":
		return trimmed(cell.Inline.String()), nil
	case cell.Type == "e":
		return "", fmt.Errorf("the cell shows the error %s; correct it", cell.Value)
	case cell.Value == "" && cell.Formula != nil && cell.Type != "str":
		return "", errors.New("the formula has no value yet; open the workbook in a spreadsheet and save it")
	case cell.Value == "":
		return "", nil
	case cell.Type == "b":
		return strconv.FormatBool(cell.Value == "1"), nil
	case cell.Type == "s":
		index, err := strconv.Atoi(strings.TrimSpace(cell.Value))
		if err != nil || index < 0 || index >= len(w.shared) {
			return "", errors.New("the cell's text is missing from the workbook")
		}
		return trimmed(w.shared[index].String()), nil
	case cell.Type == "" || cell.Type == "n":
		// A spreadsheet keeps 15 digits, so a longer number stays in the form that shows the loss.
		if number, err := strconv.ParseFloat(cell.Value, 64); err == nil && math.Abs(number) < 1e15 {
			return strconv.FormatFloat(number, 'f', -1, 64), nil
		} else if err == nil {
			return strconv.FormatFloat(number, 'E', -1, 64), nil
		}
	}
	return trimmed(richText{Text: cell.Value}.String()), nil
}
