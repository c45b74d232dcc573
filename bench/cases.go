package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

const floorKey = "floor"

// benchCase is a server with a workload, and what was measured.
type benchCase struct {
	// key names the case on the command line; base is the key of the case that it is compared with.
	key, base, title string
	address          string
	pid              int // 0 if not known
	keyway           *harness.Keyway
	store            *harness.Redis
	samples          []sample
	// strangers send a new certificate each time. A foreign server need not send our headers.
	strangers, foreign, viaEnvoy bool
	// during, if set, runs something beside each measurement until its result is called.
	during func() (stop func())
	// afterwards, if set, gives a further line of the report.
	afterwards func() string

	direct, envoy *path
	// mappedMemory is the part of peakMemory that is the program's file in the page cache.
	peakMemory, mappedMemory float64
}

func (c *benchCase) begin() (done func()) {
	if c.during == nil {
		return func() {}
	}
	return c.during()
}

// starter starts the servers of the cases.
type starter struct {
	*workload
	options
	small []sample
	redis *harness.Redis
}

// startCases returns the floor, and then the cases asked for.
func startCases(w *workload, o options) []*benchCase {
	s := starter{workload: w, options: o, small: w.samples(smallRoutes, nil), redis: w.lab.Redis()}
	w.lab.Write("policy.yaml", policyFile(false))
	w.lab.Write("reads-id.yaml", policyFile(true))
	s.fill(s.redis, callers, 1)
	large := sync.OnceValue(s.large)

	var cases []*benchCase
	for _, c := range []struct {
		key, base, title string
		start            func() benchCase
	}{
		{floorKey, "", "Floor: 11 fixed headers", func() benchCase { return s.rival("floor") }},
		{"opa", floorKey, "Plain OPA", func() benchCase { return s.rival("opa") }},
		{"certificate", floorKey, "keyway, known certificate", s.known},
		{"assertion", "certificate", "The same, with headers and an assertion", s.asserting},
		{"token", floorKey, "keyway, known bound token", s.tokens},
		{"log", floorKey, "keyway, decision log on", s.logging},
		{"uncached", floorKey, "keyway, new certificate and target", s.uncached},
		{"rego", floorKey, "The same, and OPA run every time", s.evaluating},
		{"large", "certificate", "keyway, a million assignments", large},
		{"control", "large", "The same, while another store is written to", func() benchCase { return s.control(large()) }},
		{"writes", "large", "The same, while its own gets 100 writes a second", func() benchCase { return s.writes(large()) }},
	} {
		if c.key == floorKey || o.only.MatchString(c.key) {
			started := c.start()
			started.key, started.base, started.title = c.key, c.base, c.title
			cases = append(cases, &started)
		}
	}
	for _, other := range o.others {
		name, place, _ := strings.Cut(other, "=")
		address, process, _ := strings.Cut(place, ",")
		pid, _ := strconv.Atoi(process)
		cases = append(cases, &benchCase{key: name, base: floorKey, title: name, address: address, pid: pid, samples: s.small, foreign: true, viaEnvoy: true})
	}
	for _, c := range cases {
		c.direct = &path{call: direct(w.lab, c)}
		if c.viaEnvoy && o.envoy {
			c.envoy = &path{call: throughEnvoy(w, c)}
		}
	}
	return cases
}

func (s starter) rival(role string) benchCase {
	address := s.lab.FreeAddress()
	process := s.lab.Start(role, pinned(s.serverCPU, self(role, address)))
	process.Await("listen", func() bool { return harness.Listening(address) })
	return benchCase{address: address, pid: process.PID(), samples: s.small, viaEnvoy: true}
}

func (s starter) fill(redis *harness.Redis, users, grants int) {
	s.lab.NewKeyway(fmt.Sprintf("store: {url: %q}", redis.URL)).MustRun("directory", "apply", s.lab.Write("directory.json", directoryFile(users, grants)))
}

// keyway starts a server with default settings but for telemetry and more.
func (s starter) keyway(redis *harness.Redis, services, telemetry, more string) benchCase {
	k := s.lab.NewKeyway(fmt.Sprintf("store: {url: %q}\ncertificates: {trusted_issuers: [%q]}\ntelemetry: {pprof: %t, %s}\n%s%s",
		redis.URL, harness.Issuer, s.profile != "", telemetry, services, more))
	k.Process = s.lab.Start("keyway", pinned(s.serverCPU, k.Command("serve")))
	k.Await("become ready", func() bool { return k.Get("/readyz").Status == http.StatusOK })
	return benchCase{address: k.GRPC, pid: k.PID(), keyway: k, store: redis, samples: s.small}
}

func (s starter) known() benchCase {
	c := s.keyway(s.redis, servicesSection(smallRoutes, "policy.yaml"), "", "")
	c.viaEnvoy = true
	return c
}

// asserting adds to the default headers, so that its answer is the largest.
func (s starter) asserting() benchCase {
	return s.keyway(s.redis, servicesSection(smallRoutes, "policy.yaml"), "", `    assertion: {}
    headers: {X-Remote-User: "{caller.user_name}", X-Remote-Roles: "{caller.roles}", X-Remote-Groups: "{caller.groups}"}
`)
}

func (s starter) logging() benchCase {
	c := s.keyway(s.redis, servicesSection(smallRoutes, "policy.yaml"), "decision_log: {file: decisions.jsonl}", "")
	c.afterwards = func() string {
		return fmt.Sprintf("The decision log dropped %.0f of %.0f lines.", c.keyway.Metric("keyway_decision_log_dropped_total"), c.keyway.Metric("keyway_checks_total"))
	}
	return c
}

func (s starter) uncached() benchCase {
	c := s.keyway(s.redis, servicesSection(smallRoutes, "reads-id.yaml"), "", "")
	c.strangers = true
	return c
}

// evaluating is uncached with a Rego decision, whose answer, unlike an oslo rule's, a new target never finds remembered.
func (s starter) evaluating() benchCase {
	s.lab.Write("orders.rego", regoPolicy)
	services := strings.Replace(servicesSection(smallRoutes, "orders.rego"), "file:", "rego:", 1)
	c := s.keyway(s.redis, regexp.MustCompile(`rule: "kind\d+:(\w+)"`).ReplaceAllString(services, "decision: data.orders.$1"), "", "")
	c.strangers = true
	return c
}

func (s starter) large() benchCase {
	redis := s.lab.Redis()
	s.fill(redis, largeUsers, grantsEach)
	start := time.Now()
	c := s.keyway(redis, servicesSection(largeRoutes, "policy.yaml"), "", "")
	took := time.Since(start)
	c.samples = s.samples(largeRoutes, nil)
	c.afterwards = func() string {
		return fmt.Sprintf("With a million assignments, a server was ready %.1f s after it was started.", took.Seconds())
	}
	return c
}

// The writer pauses between writes; stopping it in one would time that write out.
const pauseWriter, resumeWriter = syscall.SIGUSR1, syscall.SIGUSR2

// writer starts one on a store. It runs only between a call of resume and one of its result.
func (s starter) writer(redis *harness.Redis) (resume func() (pause func())) {
	process := s.lab.Start("writer", self("writer", s.lab.NewKeyway(fmt.Sprintf("store: {url: %q}", redis.URL)).ConfigFile))
	process.Await("write", func() bool { return strings.Contains(process.Log(), writing) })
	process.Signal(pauseWriter)
	return func() func() {
		process.Signal(resumeWriter)
		return func() { process.Signal(pauseWriter) }
	}
}

// control is writes to a copy of the store that the server does not follow. The
// writer and Redis slow the load, whose core they share, and calls that arrive
// in smaller batches cost any server more.
func (s starter) control(c benchCase) benchCase {
	c.store.Do("SAVE")
	c.during, c.afterwards = s.writer(s.lab.Redis("--dir", c.store.Dir)), nil
	return c
}

// writes is the large case with a writer.
func (s starter) writes(c benchCase) benchCase {
	resume := s.writer(c.store)
	var revisions, seconds float64
	c.during = func() func() {
		before, start := c.keyway.Metric("keyway_directory_revision"), time.Now()
		pause := resume()
		return func() {
			pause()
			revisions, seconds = revisions+c.keyway.Metric("keyway_directory_revision")-before, seconds+time.Since(start).Seconds()
		}
	}
	c.afterwards = func() string { return fmt.Sprintf("The server followed %.0f writes a second.", revisions/seconds) }
	return c
}

// writing is what a writer prints once its first write is made.
const writing = "writing"

// writeUnrelated grants and revokes, 100 times a second, roles of users who make no request.
func writeUnrelated(arguments []string) error {
	ctx, orders := context.Background(), make(chan os.Signal, 8)
	signal.Notify(orders, pauseWriter, resumeWriter)
	settings, err := config.Load(arguments[0])
	if err != nil {
		return err
	}
	opened, err := store.Open(ctx, settings.Store, string(settings.StateDir), slog.Default())
	const interval = 10 * time.Millisecond
	for n, due := 0, time.Now(); err == nil; n, due = n+1, due.Add(interval) {
		select {
		case <-time.After(time.Until(due)):
		case order := <-orders:
			for order == pauseWriter {
				order = <-orders
			}
			due = time.Now()
		}
		assignment := directory.Assignment{RoleID: "member", UserID: userID(callers + n*7919%(largeUsers-callers)), Scope: directory.Scope{DomainID: "acme"}}
		_, err = opened.Update(ctx, func(snapshot *directory.Snapshot) (directory.Changes, error) {
			edit := directory.Edit{Owner: directory.Operator}
			if _, held := snapshot.Get(assignment); held {
				edit.Delete(assignment)
			} else {
				edit.Put(assignment)
			}
			return snapshot.Plan(edit)
		})
		if n == 0 {
			fmt.Println(writing)
		}
	}
	return err
}

const apiSection = `listen: {grpc: "$grpc", admin: "$admin", api: "$api"}
api: {url: "https://$api", tls: {cert_file: server.pem, key_file: server.key, client_ca_file: ca.pem}}
`

// tokens has each caller fetch a bound token, and use that.
func (s starter) tokens() benchCase {
	c := s.keyway(s.redis, servicesSection(smallRoutes, "policy.yaml"), "", apiSection)
	clients, tokens := clientsOf(s.workload), make([]string, callers)
	api := func(caller int, request harness.Request) ([]byte, error) {
		code, body, err := send(clients[caller], "https://"+c.keyway.API, request)
		if err == nil && code != http.StatusOK {
			err = fmt.Errorf("%s answered %d: %s", request.Path, code, body)
		}
		return body, err
	}
	issue := func(caller int) (string, error) {
		var answer struct {
			Token string `json:"access_token"`
		}
		body, err := api(caller, harness.Request{
			Method: http.MethodPost, Path: "/v3/OS-OAUTH2/token", Body: "grant_type=client_credentials&client_id=" + userID(caller),
			Headers: []string{"Content-Type: application/x-www-form-urlencoded"},
		})
		if err == nil {
			err = json.Unmarshal(body, &answer)
		}
		return answer.Token, err
	}
	for caller := range tokens {
		var err error
		tokens[caller], err = issue(caller)
		s.lab.Must(err)
	}
	c.samples = s.samples(smallRoutes, tokens)
	c.afterwards = func() string {
		issued, issueErr := closedLoop(func(n uint64) error { _, err := issue(int(n % callers)); return err }, s.duration)
		validated, validateErr := closedLoop(func(n uint64) error {
			token := tokens[n%callers]
			_, err := api(int(n%callers), harness.Request{Path: "/v3/auth/tokens", Headers: []string{"X-Auth-Token: " + token, "X-Subject-Token: " + token}})
			return err
		}, s.duration)
		s.lab.Must(errors.Join(issueErr, validateErr))
		return fmt.Sprintf("The API issued %.0f tokens a second, and validated %.0f.", issued/s.duration.Seconds(), validated/s.duration.Seconds())
	}
	return c
}
