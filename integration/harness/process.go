package harness

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

const (
	// Patience bounds every wait. It is long because only a failure uses it up.
	Patience     = 90 * time.Second
	pollInterval = 10 * time.Millisecond
	stopGrace    = 20 * time.Second
	tailLines    = 30
)

// Process is a running program, in a process group of its own, whose output goes to a log.
type Process struct {
	lab     *Lab
	name    string
	logPath string
	command *exec.Cmd
	done    chan struct{}
}

// Start runs command in the background, in the Lab's folder unless it names
// another. Closing the Lab kills it and its children.
func (l *Lab) Start(name string, command *exec.Cmd) *Process {
	l.Helper()
	name = l.unique(name)
	p := &Process{lab: l, name: name, logPath: l.Path("logs/" + name + ".log"), command: command, done: make(chan struct{})}
	l.Must(os.MkdirAll(l.Path("logs"), 0o755))
	log, err := os.Create(p.logPath)
	l.Must(err)
	defer log.Close()
	command.Dir = cmp.Or(command.Dir, l.Dir)
	command.Stderr = log
	if command.Stdout == nil {
		command.Stdout = log
	}
	command.SysProcAttr = processAttributes()
	l.Must(command.Start())
	go func() {
		_ = command.Wait() // ExitCode reports the outcome
		close(p.done)
	}()
	l.mu.Lock()
	l.processes = append(l.processes, p)
	l.mu.Unlock()
	l.Defer(p.Kill)
	return p
}

// PID returns the process id.
func (p *Process) PID() int { return p.command.Process.Pid }

// Log returns all that the process has printed.
func (p *Process) Log() string {
	text, err := os.ReadFile(p.logPath)
	if err != nil {
		return err.Error()
	}
	return string(text)
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Signal sends a signal to the process alone.
func (p *Process) Signal(signal os.Signal) {
	p.lab.Helper()
	p.lab.Must(p.command.Process.Signal(signal))
}

// Stop sends SIGTERM and returns the exit code, or -1 if a signal ended the process.
func (p *Process) Stop() int {
	_ = p.command.Process.Signal(syscall.SIGTERM) // it may have ended already
	select {
	case <-p.done:
	case <-time.After(stopGrace):
		p.Kill()
	}
	return p.command.ProcessState.ExitCode()
}

// Kill ends the process and its children at once, as a crash would.
func (p *Process) Kill() {
	if !p.Exited() {
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL) // it may end meanwhile
		<-p.done
	}
}

// Await polls ready until it holds. It fails if the process ends first.
func (p *Process) Await(what string, ready func() bool) {
	p.lab.Helper()
	p.lab.Await(p.name+" "+what, func() bool {
		if p.Exited() {
			p.lab.Fatalf("%s ended (%v) before it could %s:\n%s", p.name, p.command.ProcessState, what, p.tail())
		}
		return ready()
	})
}

// Await polls ready until it holds, for as long as Patience.
func (l *Lab) Await(what string, ready func() bool) {
	l.Helper()
	for deadline := time.Now().Add(Patience); !ready(); time.Sleep(pollInterval) {
		if time.Now().After(deadline) {
			l.Fatalf("still waiting after %v: %s", Patience, what)
		}
	}
}

func (p *Process) tail() string {
	lines := strings.Split(strings.TrimSpace(p.Log()), "\n")
	return strings.Join(lines[max(0, len(lines)-tailLines):], "\n")
}

// Result is the outcome of a command that ran to its end.
type Result struct {
	Code           int
	Stdout, Stderr string
}

// Exec runs command to its end, in the Lab's folder unless it names another.
func (l *Lab) Exec(command *exec.Cmd) Result {
	l.Helper()
	var stdout, stderr bytes.Buffer
	command.Dir = cmp.Or(command.Dir, l.Dir)
	command.Stdout, command.Stderr = &stdout, &stderr
	if err := command.Run(); !errors.As(err, new(*exec.ExitError)) {
		l.Must(err)
	}
	return Result{Code: command.ProcessState.ExitCode(), Stdout: stdout.String(), Stderr: stderr.String()}
}

// Output runs a command that must succeed, and returns its standard output.
func (l *Lab) Output(command *exec.Cmd) string {
	l.Helper()
	result := l.Exec(command)
	if result.Code != 0 {
		l.Fatalf("%s: exit status %d\n%s%s", command, result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}
