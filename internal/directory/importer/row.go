package importer

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/table"
)

// row reads one record, and notes its mistakes with the planner.
type row struct {
	*planner
	sheet sheet
	table.Row
}

func (r *row) text(f field) string {
	if column, found := r.sheet.columns[f]; found {
		return r.Cells[column]
	}
	return ""
}

// refuse blames the first of the fields that the sheet has.
func (r *row) refuse(err error, fields ...field) {
	if r.mistakeCount++; r.mistakeCount > maxMistakes {
		return
	}
	column := "no column " + string(fields[0])
	if i := slices.IndexFunc(fields, func(f field) bool { return r.sheet.has(f) }); i >= 0 {
		column = r.sheet.Column(r.sheet.columns[fields[i]])
	}
	r.mistakes = append(r.mistakes, fmt.Errorf("%s, %s: %w", r.sheet.Place(r.Row), column, r.dir.WithHint(err)))
}

// needOne insists that exactly one of the fields is filled.
func (r *row) needOne(fields ...field) {
	filled := slices.DeleteFunc(slices.Clone(fields), func(f field) bool { return r.text(f) == "" || f == system && !r.isSystem() })
	switch {
	case len(filled) == 0 && len(fields) == 1:
		r.refuse(fmt.Errorf("the %s is missing", fields[0]), fields...)
	case len(filled) == 0:
		r.refuse(fmt.Errorf("fill in one of %q", fields), fields...)
	case len(filled) > 1:
		r.refuse(fmt.Errorf("the row has a %s too; fill in only one of %q", filled[0], fields), filled[1])
	}
}

func (r *row) isSystem() bool {
	return !slices.Contains([]string{"", "false", "no", "0"}, strings.ToLower(r.text(system)))
}

func (r *row) boolean(f field, blank bool) bool {
	switch strings.ToLower(r.text(f)) {
	case "":
		return blank
	case "true", "yes", "y", "1":
		return true
	case "false", "no", "n", "0":
		return false
	}
	r.refuse(fmt.Errorf("%q is neither true nor false", r.text(f)), f)
	return blank
}

type reference struct {
	kind string
	name directory.Name
}

type resolution struct {
	id  string
	err error
}

// resolve returns the id of the record that a field names, or "" if it is blank.
func (r *row) resolve(like directory.Record, f field, domain string) string {
	key := reference{like.Kind(), directory.Name{Text: r.text(f), Domain: domain}}
	found, known := r.found[key]
	if !known {
		for _, spelt := range spellings(key.name.Text) {
			if found.id, found.err = r.dir.ResolveQualified(like, directory.Name{Text: spelt, Domain: domain}); found.err == nil {
				break
			}
		}
		r.found[key] = found
	}
	if found.err != nil {
		r.refuse(found.err, f)
	}
	return found.id
}

// spellings gives text as it is, and then with its accents apart and composed, which looks the same.
func spellings(text string) []string {
	return slices.Compact([]string{text, norm.NFD.String(text), norm.NFC.String(text)})
}

// rounded is what a spreadsheet makes of an id that it takes for a number.
var rounded = regexp.MustCompile(`^(\d([.,]\d+)?E\+\d+|\d+\.0)$`)

// user starts from the one that exists, so that a blank cell changes nothing.
func (r *row) user() directory.Record {
	old, exists := r.dir.User(r.text(id))
	domainID := cmp.Or(r.resolve(directory.Domain{}, domain, ""), old.DomainID)
	if domainID == "" && r.text(domain) == "" {
		var err error
		if domainID, err = r.dir.OnlyDomain(); r.sheet.has(domain) {
			err = errors.New("the domain is missing")
		}
		if err != nil {
			r.refuse(err, domain)
		}
	}
	named := norm.NFC.String(r.text(name))
	for _, spelt := range spellings(r.text(name)) {
		if r.text(id) == "" && !exists {
			old, exists = r.dir.UserByName(domainID, spelt)
		}
		if spelt == old.Name {
			named = spelt
		}
	}
	made := directory.User{
		ID: cmp.Or(old.ID, r.text(id), named), Name: cmp.Or(named, old.Name, r.text(id)), DomainID: domainID,
		Email: cmp.Or(r.text(email), old.Email), Description: cmp.Or(r.text(description), old.Description),
		DefaultProjectID: old.DefaultProjectID, Enabled: r.boolean(enabled, old.Enabled || !exists),
	}
	if near, err := r.dir.Find(directory.Project{}, r.text(project), domainID); err == nil {
		made.DefaultProjectID = near
	} else if r.text(project) != "" {
		made.DefaultProjectID = r.resolve(directory.Project{}, project, "")
	}
	for _, f := range []field{id, name} {
		if rounded.MatchString(r.text(f)) {
			r.refuse(fmt.Errorf("%s is a number that a spreadsheet has rounded or reshaped; format the column as text, and enter it again", r.text(f)), f)
		} else if err := (directory.Domain{ID: cmp.Or(r.text(f), "-"), Name: "-"}).Check(); err != nil {
			r.refuse(errors.New(string(f)+strings.TrimPrefix(err.Error(), "id")), f)
		}
	}
	if other, taken := r.dir.User(made.ID); made.ID == "" {
		r.refuse(errors.New("the name is missing"), name, id)
	} else if taken && !exists && domainID != "" {
		r.refuse(fmt.Errorf("an id defaults to the name, and %s of domain %q has that one; give this user an id", other, other.DomainID), id, name)
	}
	return made
}

func (r *row) membership() directory.Record {
	r.needOne(group)
	r.needOne(user)
	made := directory.Membership{
		GroupID: r.resolve(directory.Group{}, group, r.text(groupDomain)), UserID: r.resolve(directory.User{}, user, r.text(userDomain)),
	}
	made.ExpiresAt = r.end(made)
	return made
}

func (r *row) assignment() directory.Record {
	r.needOne(role)
	r.needOne(user, group)
	r.needOne(project, domain, system)
	made := directory.Assignment{
		RoleID: r.resolve(directory.Role{}, role, r.text(roleDomain)),
		UserID: r.resolve(directory.User{}, user, r.text(userDomain)), GroupID: r.resolve(directory.Group{}, group, r.text(groupDomain)),
		Scope: directory.Scope{
			ProjectID: r.resolve(directory.Project{}, project, r.text(projectDomain)), DomainID: r.resolve(directory.Domain{}, domain, ""),
			System: strings.EqualFold(r.text(system), "all") || r.boolean(system, false),
		},
		Inherited: r.boolean(inherited, false),
	}
	if made.System && made.Inherited {
		r.refuse(errors.New("nothing inherits from the system"), inherited)
	}
	made.ExpiresAt = r.end(made)
	return made
}

// end keeps that of the record which exists, if the sheet has no such column.
func (r *row) end(record directory.Record) time.Time {
	if !r.sheet.has(expiresAt) {
		old, _ := r.dir.Get(record)
		return directory.EndOf(old.Record)
	}
	text := r.text(expiresAt)
	if text == "" {
		return time.Time{}
	}
	end, err := directory.ParseTime(text)
	if wall, ok := wallTime(text, r.sheet.DayZero); ok && r.Zone == nil {
		err = fmt.Errorf("%s has no time zone; give one with --time-zone, such as UTC or Europe/Paris", wall.Format(time.DateTime))
	} else if ok {
		end, err = time.Date(wall.Year(), wall.Month(), wall.Day(), wall.Hour(), wall.Minute(), wall.Second(), 0, r.Zone).UTC(), nil
	}
	if err == nil && !end.After(time.Now()) {
		err = fmt.Errorf("%s is in the past; remove the row, or give a later time", end.Format(time.RFC3339))
	}
	if err != nil {
		r.refuse(err, expiresAt)
	}
	return end
}

// lastDay is 31 December 9999, as a workbook counts.
const lastDay = 2958465

// wallTime reads a time without a zone: year first, or as a workbook's count of days.
func wallTime(text, dayZero string) (time.Time, bool) {
	if days, err := strconv.ParseFloat(text, 64); err == nil && days > 0 && days < lastDay+1 {
		zero, err := time.Parse(time.DateOnly, dayZero)
		return time.Unix(zero.Unix()+int64(days*24*60*60+0.5), 0).UTC(), err == nil
	}
	for _, layout := range []string{time.DateOnly, time.DateTime, "2006-01-02 15:04"} {
		if wall, err := time.Parse(layout, strings.NewReplacer("T", " ", "/", "-").Replace(text)); err == nil {
			return wall, true
		}
	}
	return time.Time{}, false
}
