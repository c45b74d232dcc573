package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/keyway/keyway/integration/harness"
)

const settings = `
certificates: {trusted_issuers: ["` + harness.Issuer + `"]}
services:
  - name: orders
    policy: {file: policy.yaml}
    routes: [{method: GET, path: /orders, rule: get}]
`

// site is a new store, and the program that works on it.
type site struct {
	*harness.Lab
	program string
	server  *harness.Keyway
	// redis is nil for the embedded store, which is in stateDir.
	redis    *harness.Redis
	stateDir string
}

func (b *bench) newSite(store, program string) *site {
	stateDir, err := os.MkdirTemp(b.Dir, "state")
	b.Must(err)
	s, section := &site{Lab: b.Lab, program: program, stateDir: stateDir}, fmt.Sprintf("state_dir: %q", stateDir)
	if store == "redis" {
		s.redis = b.Redis()
		section += fmt.Sprintf("\nstore: {url: %q}", s.redis.URL)
	}
	b.Write("policy.yaml", `get: "role:reader"`)
	s.server = b.NewKeyway(section + settings)
	return s
}

func (s *site) close() {
	if s.server.Process != nil {
		s.server.Kill()
	}
	if s.redis != nil {
		s.redis.Kill()
	}
	s.Must(os.RemoveAll(s.stateDir))
}

func (s *site) command(arguments ...string) *exec.Cmd {
	return exec.Command(s.program, slices.Concat(arguments, []string{"-c", s.server.ConfigFile})...)
}

// redisFigure is a number from Redis's INFO, or zero for the embedded store.
func (s *site) redisFigure(section, name string) float64 {
	if s.redis == nil {
		return 0
	}
	info := s.redis.Client.InfoMap(context.Background(), section)
	s.Must(info.Err())
	figure, err := strconv.ParseFloat(info.Item(section, name), 64)
	s.Must(err)
	return figure
}

func (s *site) redisCPU() float64 {
	return s.redisFigure("CPU", "used_cpu_user") + s.redisFigure("CPU", "used_cpu_sys")
}

// cost is in seconds and megabytes.
type cost struct{ wall, cpu, redisCPU, memory float64 }

// measure takes the cost of a command, which run must start and end.
func (s *site) measure(command *exec.Cmd, run func()) cost {
	redisBefore, started := s.redisCPU(), time.Now()
	run()
	wall, ended := time.Since(started), command.ProcessState
	peak := ended.SysUsage().(*syscall.Rusage).Maxrss // Linux counts kibibytes.
	return cost{wall.Seconds(), (ended.UserTime() + ended.SystemTime()).Seconds(), s.redisCPU() - redisBefore, float64(peak) * 1024 / 1e6}
}

// run measures a command, which must print the wanted text.
func (s *site) run(want string, arguments ...string) cost {
	command := s.command(arguments...)
	return s.measure(command, func() {
		if output := s.Output(command); !strings.Contains(output, want) {
			s.Fatalf("%s printed %q, and not %q", command, output, want)
		}
	})
}

func (s *site) serve(command *exec.Cmd) {
	s.server.Process = s.Start("keyway", command)
	s.server.Await("become ready", func() bool { return s.server.Get("/readyz").Status == http.StatusOK })
}
