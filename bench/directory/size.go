package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"
)

// measureSize gives each program a store of its own, which it fills and then works on.
func (b *bench) measureSize() {
	programs := []string{b.Binary()}
	if b.released {
		programs = append(programs, b.Tool("released/keyway"))
	}
	table(fmt.Sprintf("%d assignments", b.assignments), "Time", "Released", "Ratio", "CPU", "Released", "Redis's CPU", "Released", "Peak memory", "Released")
	var notes []string
	for i, store := range b.stores {
		forms := b.forms
		if i > 0 {
			forms = forms[:1]
		}
		for j, form := range forms {
			var sites []*site
			for _, program := range programs {
				sites = append(sites, b.newSite(store, program))
			}
			apply := append([]string{"directory", "apply"}, b.filesOf(form, b.assignments)...)
			compare(store+": apply, "+form, sites, 1, func(s *site, _ int) cost { return s.run("0 updated, 0 deleted", apply...) })
			if j == 0 {
				b.measureUse(store, sites)
				notes = append(notes, sites[0].describeRest(store))
			}
			for _, s := range sites {
				s.close()
			}
		}
	}
	for _, note := range notes {
		fmt.Println("\n" + note)
	}
}

func (b *bench) measureUse(store string, sites []*site) {
	compare(store+": until a server is ready", sites, b.rounds, func(s *site, _ int) cost {
		serve := s.command("serve")
		var ready time.Duration
		measured := s.measure(serve, func() {
			started := time.Now()
			s.serve(serve)
			ready = time.Since(started)
			s.server.Kill()
		})
		measured.wall = ready.Seconds()
		return measured
	})
	// Each round has a user of its own, who holds a role on that project and lacks the one that is granted.
	byName := func(user int, verb string) []string {
		role, project := grantOf(user, 0, b.assignments/perUser)
		arguments := []string{"directory", verb, "--user", "user-" + strconv.Itoa(user), "--project", "project-" + strconv.Itoa(project)}
		if verb != "roles" {
			arguments = append(arguments, "--role", "role-"+strconv.Itoa((role+1)%roles))
		}
		return arguments
	}
	for _, each := range [][2]string{{"grant", "1 created"}, {"roles", "role-0"}, {"revoke", "1 deleted"}} {
		compare(store+": "+each[0]+" by name", sites, b.rounds, func(s *site, round int) cost { return s.run(each[1], byName(round, each[0])...) })
	}
}

// describeRest gives what the directory takes in a server that has settled, and in the store.
func (s *site) describeRest(store string) string {
	s.serve(s.command("serve"))
	time.Sleep(settling)
	stored := s.redisFigure("Memory", "used_memory")
	if info, err := os.Stat(filepath.Join(s.stateDir, "directory.db")); err == nil {
		stored = float64(info.Size())
	}
	return fmt.Sprintf("%s: the store takes %.0f MB. A server at rest has %.0f MB resident, and %.0f MB of heap in use.",
		store, stored/1e6, s.server.Metric("process_resident_memory_bytes")/1e6, s.server.Metric("go_memstats_heap_alloc_bytes")/1e6)
}

// compare prints the round with the median time on each site, of which the second is the released program's.
func compare(title string, sites []*site, rounds int, measure func(s *site, round int) cost) {
	costs := make([][]cost, len(sites))
	for round := range rounds {
		for i, s := range sites {
			costs[i] = append(costs[i], measure(s, round))
		}
	}
	var median [2]cost
	for i := range costs {
		slices.SortFunc(costs[i], func(a, b cost) int { return cmp.Compare(a.wall, b.wall) })
		median[i] = costs[i][rounds/2]
	}
	now, then, ratio := median[0], median[1], 0.0
	if then.wall > 0 {
		ratio = now.wall / then.wall
	}
	row(title, figure(now.wall, "%.2f s"), figure(then.wall, "%.2f s"), figure(ratio, "%.3f"), figure(now.cpu, "%.2f s"), figure(then.cpu, "%.2f s"),
		figure(now.redisCPU, "%.2f s"), figure(then.redisCPU, "%.2f s"), figure(now.memory, "%.0f MB"), figure(then.memory, "%.0f MB"))
}

// figure leaves out what was not measured.
func figure(value float64, format string) string {
	if value == 0 {
		return ""
	}
	return fmt.Sprintf(format, value)
}
