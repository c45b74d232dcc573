package cli

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/access"
)

// formats are the flags that choose how an answer about access is printed.
type formats struct{ json, csv, markdown *bool }

func addFormatFlags(cmd *cobra.Command) formats {
	f := formats{
		json: addJSONFlag(cmd), csv: cmd.Flags().Bool("csv", false, "print CSV, with an apostrophe before a cell that looks like a formula; notes go to standard error"),
		markdown: cmd.Flags().Bool("markdown", false, "print Markdown, for a pull request or a ticket"),
	}
	cmd.MarkFlagsMutuallyExclusive("json", "csv", "markdown")
	return f
}

// listing is an answer that is printed as it is found, since it may have a million rows.
type listing[Row, Rest any] struct {
	// key names the rows in JSON, and rest gives the other members once the rows are listed.
	key  string
	rows iter.Seq[Row]
	rest func() Rest
	// forPeople is the table of the text and Markdown forms, and forSheets that of CSV.
	forPeople, forSheets columns[Row]
	// title comes before the rows, and summary and notes after them.
	title   string
	summary func(rows int) string
	notes   func() []string
}

type columns[Row any] struct {
	names []string
	cells func(Row) []string
}

func (l listing[Row, Rest]) print(cmd *cobra.Command, f formats) (err error) {
	out := bufio.NewWriter(cmd.OutOrStdout())
	switch {
	case *f.json:
		err = l.printJSON(cmd, out)
	case *f.csv:
		err = l.printCSV(cmd, out)
	default:
		err = l.printTable(cmd, out, *f.markdown)
	}
	return cmp.Or(err, out.Flush())
}

// interrupted keeps a listing that was cut short from ending like a whole one.
func interrupted(cmd *cobra.Command) error {
	if cmd.Context().Err() != nil {
		return errors.New("interrupted, so the answer is not complete")
	}
	return nil
}

func (l listing[Row, Rest]) printJSON(cmd *cobra.Command, out *bufio.Writer) error {
	fmt.Fprintf(out, "{%q:[", l.key)
	var encoded bytes.Buffer
	separator := ""
	for row := range l.rows {
		encoded.Reset()
		encoded.WriteString(separator)
		if err := printJSON(&encoded, row); err != nil {
			return err
		}
		if _, err := out.Write(bytes.TrimSpace(encoded.Bytes())); err != nil {
			return err
		}
		separator = ","
	}
	encoded.Reset()
	if err := cmp.Or(interrupted(cmd), printJSON(&encoded, l.rest())); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "],%s", encoded.Bytes()[1:])
	return err
}

func (l listing[Row, Rest]) printCSV(cmd *cobra.Command, out io.Writer) error {
	sheet := csv.NewWriter(out)
	_ = sheet.Write(l.forSheets.names) // The writer keeps its error.
	for row := range l.rows {
		cells := l.forSheets.cells(row)
		for i := range cells {
			cells[i] = notAFormula(cells[i])
		}
		if err := sheet.Write(cells); err != nil {
			return err
		}
	}
	sheet.Flush()
	for _, note := range l.notes() {
		warn(cmd.ErrOrStderr(), "%s", printable(note))
	}
	return cmp.Or(sheet.Error(), interrupted(cmd))
}

// notAFormula puts an apostrophe before text that a spreadsheet would evaluate.
func notAFormula(text string) string {
	if strings.IndexAny(strings.TrimSpace(text), "=+-@＝＋－＠") == 0 || strings.IndexAny(text, "\t\r\n") == 0 {
		return "'" + text
	}
	return text
}

// rowsAligned is how many rows of text are held back to line up their columns.
const rowsAligned = 10_000

func (l listing[Row, Rest]) printTable(cmd *cobra.Command, out io.Writer, markdown bool) error {
	aligned := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	plain, notePrefix := printable, "note: "
	writeRow := func(cells []string) { fmt.Fprintln(aligned, strings.TrimRight(strings.Join(cells, "\t"), "\t")) }
	if markdown {
		plain, notePrefix = markdownText, "\n> "
		writeRow = func(cells []string) { fmt.Fprintf(out, "| %s |\n", strings.Join(cells, " | ")) }
	}
	if l.title != "" {
		fmt.Fprintf(out, "%s\n\n", plain(l.title))
	}
	rows := 0
	for row := range l.rows {
		if rows++; rows == 1 {
			if writeRow(l.forPeople.names); markdown {
				writeRow(slices.Repeat([]string{"---"}, len(l.forPeople.names)))
			}
		}
		cells := l.forPeople.cells(row)
		for i := range cells {
			cells[i] = plain(cells[i])
		}
		if writeRow(cells); rows%rowsAligned == 0 {
			if err := aligned.Flush(); err != nil {
				return err
			}
		}
	}
	if err := cmp.Or(aligned.Flush(), interrupted(cmd)); err != nil {
		return err
	}
	if rows > 0 {
		fmt.Fprintln(out)
	}
	fmt.Fprintln(out, plain(l.summary(rows)))
	for _, note := range l.notes() {
		fmt.Fprintln(out, notePrefix+plain(note))
	}
	return nil
}

// markdownEscapes keeps names from making markup, table cells, links or mentions.
var markdownEscapes = strings.NewReplacer(
	`\`, `\\`, "`", "\\`", "*", `\*`, "_", `\_`, "[", `\[`, "]", `\]`, "|", `\|`, "~", `\~`, "$", `\$`,
	"<", "&lt;", ">", "&gt;", "&", "&amp;", "@", "@&#8203;", "#", "#&#8203;", "://", ":&#8203;//",
)

func markdownText(text string) string { return markdownEscapes.Replace(printable(text)) }

// joinFilled joins the texts that are not empty.
func joinFilled(texts ...string) string {
	return strings.Join(slices.DeleteFunc(texts, func(text string) bool { return text == "" }), "; ")
}

func viaText(via []access.Grant) string {
	texts := make([]string, len(via))
	for i, grant := range via {
		texts[i] = grant.String()
	}
	return joinFilled(texts...)
}

func whereText(where map[string]string) string {
	var texts []string
	for _, name := range slices.Sorted(maps.Keys(where)) {
		texts = append(texts, name+"="+where[name])
	}
	return strings.Join(texts, " ")
}

// conditions words all that an answer holds besides its verdict.
func conditions(answer access.Answer) string {
	labelled := func(label, text string) string {
		if text == "" {
			return ""
		}
		return label + text
	}
	return joinFilled(
		labelled("where ", whereText(answer.Where)), labelled("by ", string(answer.Authentication)), answer.Reason,
		labelled("actions ", strings.Join(answer.Actions, ", ")), labelled("via ", viaText(answer.Via)),
	)
}

var (
	holderColumns = []string{"user_id", "user_name", "group_id", "group_name", "anyone"}
	scopeColumns  = []string{"project_id", "domain_id", "system_scope"}
	routeColumns  = []string{"service", "method", "path"}
	answerColumns = []string{"verdict", "reason", "where", "actions", "authentication", "via"}
)

func trueOrEmpty(set bool) string {
	if set {
		return "true"
	}
	return ""
}

func holderCells(h access.Holder) []string {
	return []string{h.UserID, h.UserName, h.GroupID, h.GroupName, trueOrEmpty(h.Anyone)}
}

func scopeCells(s access.Scope) []string { return []string{s.ProjectID, s.DomainID, s.SystemScope} }

func routeCells(r access.Route) []string { return []string{r.Service, r.Method, r.Path} }

func answerCells(a access.Answer) []string {
	return []string{string(a.Verdict), a.Reason, whereText(a.Where), strings.Join(a.Actions, " "), string(a.Authentication), viaText(a.Via)}
}

// scopeText has no scope for anyone, to whom none applies.
func scopeText(scope access.Scope, anyone bool) string {
	if anyone {
		return "-"
	}
	return scope.String()
}
