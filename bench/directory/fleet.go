package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"time"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/config"
)

const (
	idleTime = 10 * time.Second
	// settling is time for the followers to collect their garbage.
	settling    = 6 * time.Second
	revocations = 20
	// bytesPerAssignment is room for two copies, and for loading one.
	bytesPerAssignment = 260
	directoryKey       = "{keyway}:directory"
)

// fleet is many followers of one Redis, with the default settings.
type fleet struct {
	*site
	parts []fleetPart
}

type fleetPart struct {
	*harness.Process
	questions *json.Encoder
	answers   *json.Decoder
}

func (b *bench) measureFleet() {
	f := &fleet{site: b.newSite("redis", b.Binary())}
	apply := append([]string{"directory", "apply"}, b.filesOf(b.forms[0], b.fleetAssignments)...)
	f.run("0 deleted", apply...)
	memoryAlone := f.redisFigure("Memory", "used_memory")
	limit := config.Store{}.WithDefaults().MaxStaleness.Duration

	table(fmt.Sprintf("%d followers of %d assignments", b.followers, b.fleetAssignments), "Half have it after", "All", "Most staleness", "Redis's CPU")
	event := func(title string, revision uint64, cause func()) {
		redisBefore, started := f.redisCPU(), time.Now()
		cause()
		f.ask(awaited{Revision: revision})
		delays, staleness := f.arrivals(started)
		row(title, seconds(delays[len(delays)/2]), seconds(slices.Max(delays)), seconds(staleness), figure(f.redisCPU()-redisBefore, "%.2f s"))
		b.require(staleness <= limit, "%s: a follower went stale, for it had no proof for %s", title, staleness)
		time.Sleep(settling)
		f.ask(awaited{Revision: revision})
		_, staleness = f.arrivals(started)
		b.require(staleness <= limit, "%s: a follower went stale afterwards, for it had no proof for %s", title, staleness)
	}
	event("All start at once", 1, func() { f.start(b.options) })
	f.redis.Do("copy", directoryKey, "backup")
	f.redis.Do("hdel", "backup", "#checkpoint")
	event("All reload after an apply that changes every record, with its time", 2, func() {
		f.run("0 deleted", append(apply, "--restore", "--owner", "other")...)
	})
	event("All reload after the restore of a backup that has no checkpoint", 1, func() { f.redis.Do("rename", "backup", directoryKey) })

	cpu, commands := f.redisCPU(), f.redisFigure("Stats", "total_commands_processed")
	time.Sleep(idleTime)
	fmt.Printf("\nIdle, Redis uses %.1f%% of a core for %.0f commands a second. It has %.0f connections, and %.0f kB more memory for each follower.\n",
		100*(f.redisCPU()-cpu)/idleTime.Seconds(), (f.redisFigure("Stats", "total_commands_processed")-commands)/idleTime.Seconds(),
		f.redisFigure("Clients", "connected_clients"), (f.redisFigure("Memory", "used_memory")-memoryAlone)/1e3/float64(b.followers))

	delays := f.revoke()
	fmt.Printf("\nA revocation reaches a follower in %d ms at the median, %d ms at p99 and %d ms at most (%d revocations).\n",
		delays[len(delays)/2].Milliseconds(), delays[len(delays)*99/100].Milliseconds(), slices.Max(delays).Milliseconds(), revocations)
	b.require(slices.Max(delays) <= withdrawalBound, "a revocation took %s to reach the fleet, and the bound is %s", slices.Max(delays), withdrawalBound)
}

func (f *fleet) start(o options) {
	program, err := os.Executable()
	f.Must(err)
	for i := range o.processes {
		followers := (o.followers + i) / o.processes
		command := exec.Command(program, f.redis.URL, strconv.Itoa(followers))
		// Real servers have cores of their own. These share a few, so they collect
		// their garbage only after a load, or when they have two copies each.
		limit := followers*o.fleetAssignments*bytesPerAssignment + 256<<20
		command.Env = append(os.Environ(), followersVariable+"=1", "GOGC=off", "GOMEMLIMIT="+strconv.Itoa(limit))
		questions, err := command.StdinPipe()
		f.Must(err)
		answers, err := command.StdoutPipe()
		f.Must(err)
		f.parts = append(f.parts, fleetPart{f.Start("followers", command), json.NewEncoder(questions), json.NewDecoder(answers)})
	}
}

func (f *fleet) ask(wanted awaited) {
	for _, part := range f.parts {
		f.Must(part.questions.Encode(wanted))
	}
}

// arrivals returns how long after a time each follower had what was asked, in order.
func (f *fleet) arrivals(since time.Time) (delays []time.Duration, staleness time.Duration) {
	defer time.AfterFunc(4*harness.Patience, func() { f.Fatalf("some followers never caught up") }).Stop()
	for _, part := range f.parts {
		var answer arrival
		f.Must(part.answers.Decode(&answer))
		for _, at := range answer.Times {
			delays = append(delays, at.Sub(since))
		}
		staleness = max(staleness, answer.Staleness)
	}
	slices.Sort(delays)
	return delays, staleness
}

func (f *fleet) revoke() (delays []time.Duration) {
	writer, err := openStore(f.redis.URL)
	f.Must(err)
	defer writer.Close()
	for n := range revocations {
		token := "token-" + strconv.Itoa(n)
		time.Sleep(withdrawalPause)
		f.ask(awaited{Token: token})
		started := time.Now()
		f.Must(writer.Revoke(context.Background(), token, started.Add(time.Hour)))
		more, _ := f.arrivals(started)
		delays = append(delays, more...)
	}
	slices.Sort(delays)
	return delays
}
