package harness

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"
)

// Main runs a program in a Lab and exits: with 0 when run returns, with 1 and
// the processes' logs after a Fatalf, and with 130 on an interrupt. In each
// case it first stops all that was started. Further Labs are New(lab.Owner).
func Main(run func(*Lab)) {
	owner := &program{}
	interrupted, _ := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	context.AfterFunc(interrupted, func() { owner.exit(130, "") })
	run(New(owner))
	owner.exit(0, "")
}

// program is the Owner outside tests.
type program struct {
	mu       sync.Mutex
	cleanups []func()
}

func (*program) Helper() {}

func (p *program) Fatalf(format string, args ...any) {
	p.exit(1, Logs()+"\nerror: "+fmt.Sprintf(format, args...)+"\n")
}

func (p *program) Cleanup(cleanup func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cleanups = append(p.cleanups, cleanup)
}

// exit keeps the lock, so that a failure caused by the cleanup itself waits here unreported.
func (p *program) exit(code int, message string) {
	p.mu.Lock()
	fmt.Fprint(os.Stderr, message)
	for _, cleanup := range slices.Backward(p.cleanups) {
		cleanup()
	}
	os.Exit(code)
}
