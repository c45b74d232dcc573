// Command bench measures keyway against a server that does nothing, a plain OPA
// server that does the same job, and any other given by address. It needs Linux,
// taskset and two cores: the server under test has one to itself.
//
// docs/performance.md has the method and the figures.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"time"

	"github.com/keyway/keyway/integration/harness"
)

type options struct {
	rounds                 int
	duration               time.Duration
	only                   *regexp.Regexp
	clientCPU, serverCPU   string
	envoyCPU, authz        string
	chart, profile, export string
	others                 []string
}

// roleVariable tells a copy of this program which part to play.
const roleVariable = "KEYWAY_BENCH_ROLE"

func main() {
	if play, ok := helpers[os.Getenv(roleVariable)]; ok {
		exitOn(play(os.Args[1:]))
		return
	}
	o := parseFlags()
	if os.Getenv(roleVariable) == "" {
		// Go sizes itself by the cores it starts on, so pinning takes a new process.
		driver := pinned(o.clientCPU, self("driver", os.Args[1:]...))
		driver.Stdout, driver.Stderr = os.Stdout, os.Stderr
		exitOn(driver.Run())
		return
	}
	harness.Main(func(lab *harness.Lab) { run(lab, o) })
}

var helpers = map[string]func(arguments []string) error{"floor": serveFloor, "empty": serveEmpty, "opa": serveOPA, "writer": writeUnrelated}

func parseFlags() options {
	o := options{only: regexp.MustCompile("")}
	flag.IntVar(&o.rounds, "rounds", 80, "how many times each case is measured, in turn with the others")
	flag.DurationVar(&o.duration, "duration", 200*time.Millisecond, "the length of each measurement")
	flag.Func("only", "measure only the cases whose key matches this `regexp`, and those that they are compared with", func(pattern string) (err error) {
		o.only, err = regexp.Compile(pattern)
		return err
	})
	flag.StringVar(&o.clientCPU, "client-cpu", "0", "the cores of the load, the backend and Redis, as taskset lists them")
	flag.StringVar(&o.serverCPU, "server-cpu", "1", "the cores of the server under test")
	flag.StringVar(&o.envoyCPU, "envoy-cpu", "1", "the cores of Envoy")
	flag.StringVar(&o.authz, "authz", "", "merge this `YAML` into the settings of Envoy's ext_authz filter")
	flag.StringVar(&o.chart, "chart", "", "draw the chart of the whole path into this SVG `file`")
	flag.StringVar(&o.profile, "profile", "", "write a CPU and a heap profile of each keyway case into this `folder`")
	flag.StringVar(&o.export, "export", "", "write the workload's directory, policy and routes into this `folder`, for setting up another server, and stop")
	flag.Func("server", "also measure the server at `NAME=HOST:PORT[,PID]`; without its PID there is no CPU or memory figure", func(server string) error {
		if !strings.Contains(server, "=") {
			return errors.New("write NAME=HOST:PORT or NAME=HOST:PORT,PID")
		}
		o.others = append(o.others, server)
		return nil
	})
	flag.Parse()
	return o
}

func run(lab *harness.Lab, o options) {
	w := smallWorkload(lab)
	if o.export != "" {
		w.export(o.export)
		return
	}
	cases := startCases(w, o)
	measureAll(lab, cases, o)
	printTables(os.Stdout, cases)
	for _, c := range cases {
		if c.afterwards != nil {
			fmt.Println(c.afterwards())
		}
	}
	if o.chart != "" {
		lab.Must(os.WriteFile(o.chart, drawChart(cases), 0o644))
	}
}

func self(role string, arguments ...string) *exec.Cmd {
	program, err := os.Executable()
	exitOn(err)
	command := exec.Command(program, arguments...)
	command.Env = append(os.Environ(), roleVariable+"="+role)
	return command
}

func pinned(cpus string, command *exec.Cmd) *exec.Cmd {
	wrapped := exec.Command("taskset", append([]string{"-c", cpus}, command.Args...)...)
	wrapped.Env = command.Env
	return wrapped
}

func exitOn(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}
