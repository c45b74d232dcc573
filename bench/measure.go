package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyway/keyway/integration/harness"
)

const (
	inFlight = 32
	// warmUp fills every cache.
	warmUp = 2 * time.Second
	// slowEvery says in which rounds the latencies, which have no target, are measured.
	slowEvery = 8
)

// series holds a value for each round.
type series []float64

// quartile returns the first, second (the median) or third quartile.
func (s series) quartile(n int) float64 { return slices.Sorted(slices.Values(s))[len(s)*n/4] }

func (s series) median() float64 { return s.quartile(2) }

// mean is used for CPU: a large heap is collected in only some rounds, which a median would leave out.
func (s series) mean() float64 {
	sum := 0.0
	for _, value := range s {
		sum += value
	}
	return sum / float64(len(s))
}

// over divides round by round, so that drift in the machine's speed cancels.
func (s series) over(base series) series {
	ratios := make(series, min(len(s), len(base)))
	for i := range ratios {
		ratios[i] = s[i] / base[i]
	}
	return ratios
}

// figures are what was measured of a case. Times are in microseconds.
type figures struct {
	// cpu is that of the server and of any Envoy, together.
	cpu, envoyCPU, peak, p50, p99 series
	// busy is the share of a core that they used.
	busy series
	rate float64 // of the open loop
	// mappedMemory is the part of peakMemory that is the program's file in the page cache.
	peakMemory, mappedMemory float64
}

func measureAll(lab *harness.Lab, cases []*benchCase, o options) {
	each := func(phase string, rounds, step int, measure func(c *benchCase) error) {
		fmt.Fprintln(os.Stderr, phase)
		for round := 0; round < rounds; round += step {
			// A new order each round keeps anything periodic from always falling on one case.
			for _, next := range rand.Perm(len(cases)) {
				c := cases[next]
				done := c.begin()
				if err := measure(c); err != nil {
					lab.Fatalf("%s: %v", c.key, err)
				}
				done()
			}
		}
	}
	each("warming up", 1, 1, func(c *benchCase) error {
		_, err := closedLoop(c.call, warmUp)
		return err
	})
	each("measuring CPU", o.rounds, 1, func(c *benchCase) error { return c.measurePeak(o.duration) })
	for _, c := range cases {
		// Taken before the open loop, whose backlog after a stall is not the workload's.
		c.peakMemory, c.mappedMemory = memoryOf(c.pid, "VmHWM"), memoryOf(c.pid, "RssFile")
	}
	if o.profile != "" {
		each("profiling", 1, 1, func(c *benchCase) error { return profile(c, o.profile) })
	}
	each("measuring latency", o.rounds, slowEvery, func(c *benchCase) error {
		c.rate = c.peak.median() / 2
		latencies, err := openLoop(c.call, c.rate, o.duration)
		c.p50, c.p99 = append(c.p50, latencies[len(latencies)/2]), append(c.p99, latencies[len(latencies)*99/100])
		return err
	})
}

func (c *benchCase) measurePeak(duration time.Duration) error {
	envoy := 0
	if c.envoy != nil {
		envoy = c.envoy.PID()
	}
	serverBefore, envoyBefore, start := cpuTime(c.pid), cpuTime(envoy), time.Now()
	done, err := closedLoop(c.call, duration)
	took := time.Since(start)
	ofServer, ofEnvoy := settledCPUTime(c.pid)-serverBefore, cpuTime(envoy)-envoyBefore
	c.peak, c.busy = append(c.peak, done/took.Seconds()), append(c.busy, (ofServer+ofEnvoy).Seconds()/took.Seconds())
	c.cpu, c.envoyCPU = append(c.cpu, float64((ofServer+ofEnvoy).Microseconds())/done), append(c.envoyCPU, float64(ofEnvoy.Microseconds())/done)
	return err
}

// sequence numbers every request of a run, so that no resource id comes twice.
var sequence atomic.Uint64

// closedLoop keeps inFlight calls going, and returns how many were made.
func closedLoop(do call, duration time.Duration) (float64, error) {
	first := sequence.Load()
	var over atomic.Bool
	defer time.AfterFunc(duration, func() { over.Store(true) }).Stop()
	var workers errgroup.Group
	for range inFlight {
		workers.Go(func() (err error) {
			for err == nil && !over.Load() {
				err = do(sequence.Add(1))
			}
			return err
		})
	}
	err := workers.Wait()
	return float64(sequence.Load() - first), err
}

// openLoop starts calls at a fixed rate whether or not earlier ones have ended,
// and returns their latencies in order. Each counts from when it was due.
func openLoop(do call, rate float64, duration time.Duration) (series, error) {
	var calls errgroup.Group
	latencies, start := make(series, max(1, int(rate*duration.Seconds()))), time.Now()
	for i := range latencies {
		due := start.Add(time.Duration(float64(i) / rate * float64(time.Second)))
		time.Sleep(time.Until(due))
		calls.Go(func() error {
			defer func() { latencies[i] = float64(time.Since(due).Microseconds()) }()
			return do(sequence.Add(1))
		})
	}
	err := calls.Wait()
	slices.Sort(latencies)
	return latencies, err
}

// cpuTime adds up the time that a process's threads have run, in user and kernel mode.
func cpuTime(pid int) time.Duration {
	var total time.Duration
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	for _, thread := range threads {
		text, _ := os.ReadFile(thread) // A thread that has ended counts as nothing.
		ran, _, _ := strings.Cut(string(text), " ")
		nanoseconds, _ := strconv.ParseInt(ran, 10, 64)
		total += time.Duration(nanoseconds)
	}
	return total
}

// settledCPUTime waits for a collection that the load set off, which is part of its cost.
func settledCPUTime(pid int) time.Duration {
	const step, longest = 10 * time.Millisecond, 2 * time.Second
	last := cpuTime(pid)
	for range longest / step {
		time.Sleep(step)
		before := last
		if last = cpuTime(pid); last-before < step/4 {
			break
		}
	}
	return last
}

// memoryOf returns a figure of /proc/PID/status in MB, or 0.
func memoryOf(pid int, figure string) float64 {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if found := regexp.MustCompile(figure + `:\s*(\d+) kB`).FindSubmatch(text); found != nil {
		kibibytes, _ := strconv.ParseFloat(string(found[1]), 64)
		return kibibytes * 1024 / 1e6
	}
	return 0
}

func profile(c *benchCase, folder string) error {
	const seconds = 5
	if c.keyway == nil {
		return nil
	}
	save := func(name, query string) error {
		fetched := c.keyway.Get("/debug/pprof/" + query)
		return errors.Join(fetched.Err, os.MkdirAll(folder, 0o755), os.WriteFile(filepath.Join(folder, c.key+name), []byte(fetched.Body), 0o644))
	}
	var fetching errgroup.Group
	fetching.Go(func() error { return save(".cpu", fmt.Sprint("profile?seconds=", seconds)) })
	_, err := closedLoop(c.call, seconds*time.Second)
	return errors.Join(err, fetching.Wait(), save(".heap", "heap?gc=1"))
}
