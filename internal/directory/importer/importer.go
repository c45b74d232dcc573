// Package importer plans adding the users, memberships and assignments that tables list.
package importer

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/table"
	"github.com/keyway/keyway/internal/format/textfile"
)

// maxMistakes keeps a table that is wrong throughout from burying its first mistake.
const maxMistakes = 100

// Import is what one owner wants added. It deletes nothing.
type Import struct {
	Owner directory.Owner
	// Zone is that of times which name none. Without one they are refused.
	Zone *time.Location
	// Warnings tell of what is read, or left out, against expectation.
	Warnings []string

	sheets []sheet
}

// IsTable reports whether a file looks like one to import.
func IsTable(raw []byte) bool {
	tables, err := table.Read("", raw, isHeading)
	// An object of lists is more likely a directory file with a mistake.
	return err == nil && slices.ContainsFunc(tables, func(t table.Table) bool {
		_, _, err := newSheet(t)
		return err == nil && len(t.Headings) > 1 && (t.Name == "" || t.DayZero != "")
	})
}

// Read adds the tables of a file.
func (im *Import) Read(file string, raw []byte) error {
	tables, err := table.Read(file, raw, isHeading)
	if errors.Is(err, table.ErrNoHeadings) {
		return fmt.Errorf("%w; %s", err, headingsHelp)
	}
	errs, rows := []error{err}, 0
	for _, t := range tables {
		s, warnings, err := newSheet(t)
		im.sheets, im.Warnings, errs, rows = append(im.sheets, s), append(im.Warnings, warnings...), append(errs, err), rows+len(t.Rows)
		if i := slices.IndexFunc(t.Rows, func(row table.Row) bool { return row.Hidden }); i >= 0 {
			im.Warnings = append(im.Warnings, t.Place(t.Rows[i])+" is hidden, and is imported all the same, like any other hidden row")
		}
	}
	if rows == 0 {
		im.Warnings = append(im.Warnings, file+" has no rows")
	}
	return errors.Join(errs...)
}

// Plan returns the changes, or the row and column of each mistake.
func (im *Import) Plan(dir *directory.Snapshot) (directory.Changes, error) {
	p := &planner{Import: im, dir: dir, edit: directory.Edit{Owner: im.Owner}, found: map[reference]resolution{}}
	p.addRows(users, (*row).user)
	if p.edit.Len() > 0 && p.mistakeCount == 0 {
		// The other tables may name these users.
		var err error
		if p.dir, err = dir.With(p.edit); err != nil {
			return nil, err
		}
	}
	p.addRows(memberships, (*row).membership)
	p.addRows(assignments, (*row).assignment)
	if p.mistakeCount == 0 {
		return dir.Plan(p.edit)
	}
	if more := p.mistakeCount - len(p.mistakes); more > 0 {
		p.mistakes = append(p.mistakes, fmt.Errorf("and %d more", more))
	}
	return nil, errors.Join(p.mistakes...)
}

type planner struct {
	*Import
	dir          *directory.Snapshot
	edit         directory.Edit
	found        map[reference]resolution
	mistakes     []error
	mistakeCount int
}

func (p *planner) addRows(of *kind, read func(*row) directory.Record) {
	for _, s := range p.sheets {
		for i := 0; s.kind == of && i < len(s.Rows); i++ {
			before := p.mistakeCount
			if record := read(&row{p, s, s.Rows[i]}); p.mistakeCount == before {
				p.edit.PutAt(textfile.Position{File: s.Place(s.Rows[i])}, record)
			}
		}
	}
}
