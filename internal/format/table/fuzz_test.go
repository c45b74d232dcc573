package table_test

import (
	"archive/zip"
	"bytes"
	"encoding/csv"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/format/table"
)

var headings = []string{"name", "role"}

func known(heading string) bool { return slices.Contains(headings, heading) }

// workbook packs a sheet's XML, and that of the shared texts.
func workbook(sheet, shared string) []byte {
	var packed bytes.Buffer
	archive := zip.NewWriter(&packed)
	for name, text := range map[string]string{
		"xl/workbook.xml":            `<workbook><sheets><sheet name="S" id="1"/></sheets></workbook>`,
		"xl/_rels/workbook.xml.rels": `<Relationships><Relationship Id="1" Target="sheet.xml"/></Relationships>`,
		"xl/sheet.xml":               "<worksheet>" + sheet + "</worksheet>",
		"xl/sharedStrings.xml":       "<sst>" + shared + "</sst>",
	} {
		devca.Must(devca.Must(archive.CreateHeader(&zip.FileHeader{Name: name})).Write([]byte(text)))
	}
	devca.Must(0, archive.Close())
	return packed.Bytes()
}

const headingRow = `<row><c t="inlineStr"><is><t>name</t></is></c><c t="inlineStr"><is><t>role</t></is></c></row>`

// FuzzRead checks that a table is rectangular and in order, whatever it was read from.
func FuzzRead(f *testing.F) {
	for _, seed := range []string{
		"name,role\na,b\n", "\ufeffsep=;\r\nTitle\r\n\r\nname;role;\r\n=\"007\";\"two\nlines\";\r\n", "\xff\xfen\x00a\x00m\x00e\x00\n\x00a\x00",
		`[{"name": "a"}, {"role": 1.50, "name": null}]`, `{"users": [{"name": true}]}` + "\n" + `{"name": "b"}`, string(workbook("<sheetData>"+headingRow+"</sheetData>", "")),
	} {
		f.Add([]byte(seed), "")
	}
	f.Add([]byte(`<sheetData>`+headingRow+`<row r="4" hidden="1"><c r="A4" t="s"><v>0</v></c><c><f>1+1</f><v>2e20</v></c></row><row><c r="B5" t="b"><v>1</v></c></row></sheetData>`+
		`<mergeCells><mergeCell ref="A4:A5"/></mergeCells>`), "<si><r><t>a_x000D_</t></r><r><t>b</t></r></si>")
	f.Fuzz(func(t *testing.T, raw []byte, shared string) {
		for _, file := range [][]byte{raw, workbook(string(raw), shared)} {
			tables, _ := table.Read("f", file, known)
			for _, read := range tables {
				last := 0
				for _, row := range read.Rows {
					padded := slices.ContainsFunc(row.Cells, func(cell string) bool { return cell != strings.TrimSpace(cell) })
					if len(row.Cells) != len(read.Headings) || row.Number <= last || padded || strings.Join(row.Cells, "") == "" {
						t.Fatalf("after row %d under %q comes %+v", last, read.Headings, row)
					}
					last = row.Number
				}
			}
		}
	})
}

// FuzzWritten checks that cells come back as they were written, in each format.
func FuzzWritten(f *testing.F) {
	f.Add("alex", "a,b;c", "two\nlines", `say "<no>"`)
	f.Add("007", "1e3", "name|role", "é\t&")
	f.Fuzz(func(t *testing.T, a, b, c, d string) {
		want := [][]string{{a, b}, {c, d}}
		if slices.ContainsFunc([]string{a, b, c, d}, isRespelt) || slices.Equal(want[0], headings) || slices.Equal(want[1], headings) {
			return
		}
		var sheet strings.Builder
		for _, row := range want {
			sheet.WriteString("<row>")
			for _, cell := range row {
				sheet.WriteString(`<c t="inlineStr"><is><t>`)
				devca.Must(0, xml.EscapeText(&sheet, []byte(strings.ReplaceAll(cell, "_", "_x005F_"))))
				sheet.WriteString("</t></is></c>")
			}
			sheet.WriteString("</row>")
		}
		files := map[string][]byte{
			"xlsx": workbook("<sheetData>"+headingRow+sheet.String()+"</sheetData>", ""),
			"JSON": devca.Must(json.Marshal([]map[string]string{{"name": a, "role": b}, {"name": c, "role": d}})),
		}
		for _, separator := range ",;\t|" {
			var text bytes.Buffer
			writer := csv.NewWriter(&text)
			writer.Comma = separator
			devca.Must(0, writer.WriteAll(append([][]string{headings}, want...)))
			files[fmt.Sprintf("CSV with %q", separator)] = text.Bytes()
		}
		for format, file := range files {
			tables, err := table.Read("f", file, known)
			// A cell of several lines that has a separator before a quote looks like one whose quote is not closed.
			if err != nil && strings.Contains(err.Error(), "a quote is not closed") && strings.Contains(a+b+c+d, `"`) {
				continue
			}
			if err != nil || len(tables) != 1 || len(tables[0].Rows) != 2 || !reflect.DeepEqual([][]string{tables[0].Rows[0].Cells, tables[0].Rows[1].Cells}, want) {
				t.Fatalf("%s: %q was read as %+v, %v", format, want, tables, err)
			}
		}
	})
}

// isRespelt reports whether a reader changes a cell on purpose, or some format cannot hold it.
func isRespelt(cell string) bool {
	return cell == "" || cell != strings.TrimSpace(cell) || !utf8.ValidString(cell) || strings.HasPrefix(cell, `="`) ||
		strings.ContainsFunc(cell, func(r rune) bool { return !unicode.IsGraphic(r) && r != '\n' && r != '\t' })
}
