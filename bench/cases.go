package main

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/keyway/keyway/integration/harness"
)

// benchCase is a server with a workload, and what was measured.
type benchCase struct {
	// key names the case on the command line; base is the key of the case that it is compared with.
	key, base, title string
	address          string
	pid              int // 0 if not known
	keyway           *harness.Keyway
	store            *harness.Redis
	// envoy is set for a case of the whole path.
	envoy   *harness.Envoy
	samples []sample
	// A server that allowsAll decides nothing, and the answers of a nameless one need not name the caller.
	allowsAll, nameless bool
	// during, if set, runs something beside each measurement until its result is called.
	during func() (stop func())
	// afterwards, if set, gives a further line of the report.
	afterwards func() string

	call call
	figures
}

func (c *benchCase) begin() (done func()) {
	if c.during == nil {
		return func() {}
	}
	return c.during()
}

func findCase(cases []*benchCase, key string) *benchCase {
	if at := slices.IndexFunc(cases, func(c *benchCase) bool { return c.key == key }); at >= 0 {
		return cases[at]
	}
	return nil
}

// starter starts the servers of the cases.
type starter struct {
	*workload
	options
	usual []sample
	redis *harness.Redis
}

type plan struct {
	key, base, title string
	start            func() benchCase
}

func (s starter) plans() []plan {
	rsa := sync.OnceValue(func() starter {
		other := s
		other.workload = rsaWorkload(s.lab)
		other.usual = other.samples(smallRoutes, nil)
		return other
	})
	large := sync.OnceValue(s.large)
	plans := []plan{
		{"floor", "", "Floor: 11 fixed headers", func() benchCase { return s.rival("floor") }},
		{"opa", "floor", "Plain OPA", func() benchCase { return s.rival("opa") }},
		{"certificate", "floor", "Known certificate", func() benchCase { return s.known("") }},
		{"assertion", "certificate", "The same, with headers and an assertion", func() benchCase { return s.known(withAssertion) }},
		{"token", "floor", "Known bound token", s.tokens},
		{"log", "floor", "Decision log on", s.logging},
		{"rego", "floor", "Known certificate, OPA run every time", s.evaluating},
		{"uncached", "floor", "New certificate and target", s.uncached},
		{"rsa-floor", "", "Floor, RSA workload", func() benchCase { return rsa().rival("floor") }},
		{"rsa", "rsa-floor", "Known certificate, RSA workload", func() benchCase { return rsa().known("") }},
		{"rsa-uncached", "rsa-floor", "New certificate, RSA workload", func() benchCase { return rsa().uncached() }},
		{"large", "certificate", "A million assignments", large},
		{"control", "large", "The same, while another store is written to", func() benchCase { return s.control(large()) }},
		{"writes", "large", "The same, while its own gets 100 writes a second", func() benchCase { return s.writes(large()) }},

		{"path-envoy", "", "Envoy alone", func() benchCase { return s.behindEnvoy(benchCase{}) }},
		{"path-empty", "path-envoy", "The empty hop", func() benchCase { return s.behindEnvoy(s.rival("empty")) }},
		{"path-minimal", "path-empty", "keyway, minimal headers", func() benchCase { return s.behindEnvoy(s.known(withMinimal)) }},
		{"path-unix", "path-empty", "The same, on a unix socket", func() benchCase { return s.behindEnvoy(s.onUnixSocket()) }},
		{"path-all", "path-empty", "keyway, all headers", func() benchCase { return s.behindEnvoy(s.known("")) }},
		{"path-opa", "path-all", "Plain OPA", func() benchCase { return s.behindEnvoy(s.rival("opa")) }},
	}
	for _, other := range s.others {
		name, place, _ := strings.Cut(other, "=")
		address, process, _ := strings.Cut(place, ",")
		pid, _ := strconv.Atoi(process)
		c := benchCase{address: address, pid: pid, samples: s.usual, nameless: true}
		plans = append(plans, plan{name, "floor", name, func() benchCase { return c }},
			plan{"path-" + name, "path-all", name, func() benchCase { return s.behindEnvoy(c) }})
	}
	return plans
}

// startCases starts the cases asked for, and those that they are compared with.
func startCases(w *workload, o options) (cases []*benchCase) {
	s := starter{workload: w, options: o, usual: w.samples(smallRoutes, nil), redis: w.lab.Redis()}
	w.lab.Write("policy.yaml", policyFile(false))
	w.lab.Write("reads-id.yaml", policyFile(true))
	s.fill(s.redis, callers, 1)

	plans, bases := s.plans(), map[string]bool{}
	for _, p := range plans {
		bases[p.base] = bases[p.base] || o.only.MatchString(p.key)
	}
	for _, p := range plans {
		if bases[p.key] || o.only.MatchString(p.key) {
			c := p.start()
			if c.key, c.base, c.title = p.key, p.base, p.title; c.envoy == nil {
				c.call = direct(w.lab, &c)
			}
			cases = append(cases, &c)
		}
	}
	return cases
}

func (s starter) rival(role string) benchCase {
	address := s.lab.FreeAddress()
	process := s.lab.Start(role, pinned(s.serverCPU, self(role, address)))
	process.Await("listen", func() bool { return harness.Listening(address) })
	return benchCase{address: address, pid: process.PID(), samples: s.usual, allowsAll: role != "opa", nameless: role != "opa"}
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
	return benchCase{address: k.GRPC, pid: k.PID(), keyway: k, store: redis, samples: s.usual}
}

// Settings of the service. The assertion adds to the default headers, so that its answer is the largest.
const (
	withMinimal   = "    identity_headers: minimal\n"
	withAssertion = `    assertion: {}
    headers: {X-Remote-User: "{caller.user_name}", X-Remote-Roles: "{caller.roles}", X-Remote-Groups: "{caller.groups}"}
`
)

func (s starter) known(more string) benchCase {
	return s.keyway(s.redis, servicesSection(smallRoutes, "policy.yaml"), "", more)
}

func (s starter) onUnixSocket() benchCase {
	address := "unix://" + s.lab.Path("keyway.sock")
	c := s.known(withMinimal + fmt.Sprintf(`listen: {grpc: %q, admin: "$admin"}`, address))
	c.address = address
	return c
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
	c.samples = asStrangers(c.samples)
	return c
}

// evaluating has a Rego decision, whose answer, unlike an oslo rule's, a new target never finds remembered.
func (s starter) evaluating() benchCase {
	s.lab.Write("orders.rego", regoPolicy)
	services := strings.Replace(servicesSection(smallRoutes, "orders.rego"), "file:", "rego:", 1)
	return s.keyway(s.redis, regexp.MustCompile(`rule: "kind\d+:(\w+)"`).ReplaceAllString(services, "decision: data.orders.$1"), "", "")
}

func (s starter) large() benchCase {
	redis := s.lab.Redis()
	s.fill(redis, largeUsers, grantsEach)
	c := s.keyway(redis, servicesSection(largeRoutes, "policy.yaml"), "", "")
	c.samples = s.samples(largeRoutes, nil)
	return c
}
