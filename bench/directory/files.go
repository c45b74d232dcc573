package main

import (
	"bufio"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/directory/directorytest"
)

// form is a way in which programs write a directory file.
type form struct {
	name, extension string
	// The texts before and after the file, a section and an item, and between two of them.
	file, section, item delimiters
	// field formats a key and its value, and list joins the values of a list.
	field, betweenFields string
	list                 delimiters
}

type delimiters struct{ before, between, after string }

var forms = []form{
	{
		name: "flow", extension: ".yaml", section: delimiters{before: "%s:\n"}, item: delimiters{"  - {", "", "}\n"},
		field: "%s: %s", betweenFields: ", ", list: delimiters{"[", ", ", "]"},
	},
	{
		name: "block", extension: ".yaml", section: delimiters{before: "%s:\n"}, item: delimiters{"- ", "", "\n"},
		field: "%s: %s", betweenFields: "\n  ", list: delimiters{"\n  - ", "\n  - ", ""},
	},
	{
		name: "json", extension: ".json", file: delimiters{"{\n", ",\n", "\n}\n"}, section: delimiters{"  %q: [\n", "", "\n  ]"},
		item: delimiters{"    {\n      ", ",\n", "\n    }"}, field: "%q: %s", betweenFields: ",\n      ", list: delimiters{"[", ", ", "]"},
	},
}

// usersPerFile keeps a file under keyway's limit on its size.
const usersPerFile = 200_000

// The directory has the shape of directorytest.Large. It is written as it is
// made, since a child's peak memory is reported as no less than its parent's.
const domains, roles, perUser = 10, 5, directorytest.AssignmentsPerUser

var id = directorytest.ID

// grantOf returns the numbers of the role and the project of a user's nth assignment.
func grantOf(user, nth, users int) (role, project int) {
	projects := users / 10
	return (user + nth) % roles, (user + nth*projects/perUser) % projects
}

// write makes the files that declare a directory of that many users, and returns their paths.
func (f form) write(stem string, users int) (paths []string, err error) {
	for first := 0; first < users; first += usersPerFile {
		path := fmt.Sprintf("%s-%s-%d%s", stem, f.name, len(paths), f.extension)
		file, err := os.Create(path)
		if err != nil {
			return nil, err
		}
		w := &fileWriter{form: f, Writer: bufio.NewWriter(file)}
		w.print(f.file.before)
		if first == 0 {
			w.shared(users)
		}
		w.people(first, min(first+usersPerFile, users), users)
		w.print(f.file.after)
		if err := w.Flush(); err != nil {
			return nil, err
		} else if err := file.Close(); err != nil {
			return nil, err
		}
		paths = append(paths, path)
	}
	return paths, nil
}

type fileWriter struct {
	form
	*bufio.Writer
	sections int
}

func (w *fileWriter) print(texts ...string) {
	for _, text := range texts {
		_, _ = w.WriteString(text) // Flush reports a failure.
	}
}

// quoted leaves a YAML value plain where `directory export` does.
func (w *fileWriter) quoted(value string) string {
	if w.name == "json" || value[0] <= '9' || strings.Contains(value, "@") {
		return `"` + value + `"`
	}
	return value
}

// records writes a section. An item is its keys and values in turn; those of implies and members are lists, joined by commas.
func (w *fileWriter) records(key string, count int, item func(n int) []string) {
	if w.sections++; w.sections > 1 {
		w.print(w.file.between)
	}
	fmt.Fprintf(w, w.section.before, key)
	for n := range count {
		if n > 0 {
			w.print(w.item.between)
		}
		w.print(w.item.before)
		for i, pairs := 0, item(n); i < len(pairs); i += 2 {
			if i > 0 {
				w.print(w.betweenFields)
			}
			value := w.quoted(pairs[i+1])
			if pairs[i] == "implies" || pairs[i] == "members" {
				values := strings.Split(pairs[i+1], ",")
				for j := range values {
					values[j] = w.quoted(values[j])
				}
				value = w.list.before + strings.Join(values, w.list.between) + w.list.after
			}
			fmt.Fprintf(w, w.field, pairs[i], value)
		}
		w.print(w.item.after)
	}
	w.print(w.section.after)
}

func named(kind string, n int, more ...string) []string {
	return append([]string{"id", id(kind, n), "name", kind + "-" + strconv.Itoa(n)}, more...)
}

func (w *fileWriter) shared(users int) {
	w.records("domains", domains, func(n int) []string { return named("domain", n) })
	w.records("projects", users/10, func(n int) []string { return named("project", n, "domain_id", id("domain", n%domains)) })
	w.records("groups", users/100, func(n int) []string {
		var members []string
		for user := n; user < users; user += users / 100 {
			members = append(members, id("user", user))
		}
		return named("group", n, "domain_id", id("domain", n%domains), "members", strings.Join(members, ","))
	})
	w.records("roles", roles, func(n int) []string {
		if n == 0 {
			return named("role", n)
		}
		return named("role", n, "implies", id("role", n-1))
	})
}

func (w *fileWriter) people(first, end, users int) {
	w.records("users", end-first, func(n int) []string {
		n += first
		return named("user", n, "domain_id", id("domain", n%domains), "email", "user-"+strconv.Itoa(n)+"@example.com")
	})
	w.records("assignments", (end-first)*perUser, func(n int) []string {
		user := first + n/perUser
		role, project := grantOf(user, n%perUser, users)
		return []string{"role", id("role", role), "user", id("user", user), "project", id("project", project)}
	})
}
