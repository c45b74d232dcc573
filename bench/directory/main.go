// Command directory measures a large directory: applying it, loading it, changing
// it by name, taking access away during an apply, and a fleet that follows it. It
// prints Markdown, with the released program beside this one, and fails if a
// promised bound is missed. It needs Linux, and 15 GB of memory for the fleet.
//
// docs/performance.md has the figures.
package main

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/keyway/keyway/integration/harness"
)

type options struct {
	assignments, rounds                    int
	parts, forms, stores                   []string
	released                               bool
	followers, processes, fleetAssignments int
}

func main() {
	if os.Getenv(followersVariable) != "" {
		if err := runFollowers(os.Args[1:]); err != nil {
			fmt.Fprintln(os.Stderr, "followers:", err)
			os.Exit(1)
		}
		return
	}
	o := parseFlags()
	harness.Main(func(lab *harness.Lab) {
		b := &bench{Lab: lab, options: o, files: map[string][]string{}}
		for _, part := range []struct {
			name    string
			measure func()
		}{{"size", b.measureSize}, {"incident", b.measureIncident}, {"fleet", b.measureFleet}} {
			if slices.Contains(o.parts, part.name) {
				part.measure()
			}
		}
		if len(b.missed) > 0 {
			lab.Fatalf("%s", strings.Join(b.missed, "\n"))
		}
	})
}

func parseFlags() (o options) {
	choices := func(target *[]string, name, usage string, all ...string) {
		*target = all
		flag.Func(name, usage+", a `list` of "+strings.Join(all, ",")+" (default: all)", func(list string) error {
			*target = strings.Split(list, ",")
			if slices.ContainsFunc(*target, func(given string) bool { return !slices.Contains(all, given) }) {
				return fmt.Errorf("choose from %s", strings.Join(all, ","))
			}
			return nil
		})
	}
	choices(&o.parts, "parts", "what to measure", "size", "incident", "fleet")
	choices(&o.forms, "forms", "the forms of file to apply; a store after the first gets only the first", "flow", "block", "json")
	choices(&o.stores, "stores", "the stores", "redis", "embedded")
	flag.IntVar(&o.assignments, "assignments", 1_000_000, "the size of the directory, which has a tenth as many users")
	flag.IntVar(&o.rounds, "rounds", 3, "how often a start or a command by name is measured; the median counts")
	flag.BoolVar(&o.released, "released", true, "also measure the released program")
	flag.IntVar(&o.followers, "followers", 500, "the size of the fleet")
	flag.IntVar(&o.processes, "processes", 4, "how many processes the fleet runs in")
	flag.IntVar(&o.fleetAssignments, "fleet-assignments", 100_000, "the size of the fleet's directory")
	flag.Parse()
	if min(o.assignments, o.fleetAssignments) < 10_000 || min(o.rounds, o.processes) < 1 || o.followers < o.processes || flag.NArg() > 0 {
		fmt.Fprintln(os.Stderr, "directory: give at least 10000 assignments, one round and one follower for each process, and no operands")
		os.Exit(2)
	}
	return o
}

type bench struct {
	*harness.Lab
	options
	files map[string][]string
	// missed are the bounds that did not hold.
	missed []string
}

// filesOf returns the paths of a directory in one form.
func (b *bench) filesOf(formName string, assignments int) []string {
	stem := b.Path(fmt.Sprint(assignments))
	if b.files[stem+formName] == nil {
		paths, err := forms[slices.IndexFunc(forms, func(f form) bool { return f.name == formName })].write(stem, assignments/perUser)
		b.Must(err)
		b.files[stem+formName] = paths
	}
	return b.files[stem+formName]
}

func (b *bench) require(holds bool, format string, args ...any) {
	if !holds {
		b.missed = append(b.missed, fmt.Sprintf(format, args...))
	}
}

func row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func table(headings ...string) {
	fmt.Println()
	row(headings...)
	fmt.Println("|---" + strings.Repeat("|--:", len(headings)-1) + "|")
}
