package telemetry

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
)

const (
	// maxPending is how much of the decision log may wait for its output before lines are dropped.
	maxPending    = 4 << 20
	flushInterval = 50 * time.Millisecond
)

// decisionLog writes a line for each check. A check only appends to a buffer,
// so a slow disk or a full pipe costs lines, never time.
type decisionLog struct {
	settings config.DecisionLog
	dropped  prometheus.Counter
	log      *slog.Logger

	mu      sync.Mutex
	pending []byte

	out      io.Writer // used by run alone
	file     *os.File
	failures rate.Sometimes

	reopens    chan struct{}
	stop, done chan struct{}
}

func openDecisionLog(settings config.DecisionLog, stdout io.Writer, dropped prometheus.Counter, log *slog.Logger) (*decisionLog, error) {
	l := &decisionLog{
		settings: settings, dropped: dropped, log: log, out: stdout, failures: rate.Sometimes{Interval: time.Minute},
		reopens: make(chan struct{}, 1), stop: make(chan struct{}), done: make(chan struct{}),
	}
	if err := l.openFile(); err != nil {
		return nil, err
	}
	go l.run()
	return l, nil
}

func (l *decisionLog) openFile() error {
	if l.settings.File == "" {
		return nil
	}
	file, err := os.OpenFile(string(l.settings.File), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return fmt.Errorf("telemetry.decision_log.file: %w", err)
	}
	l.closeFile()
	l.out, l.file = file, file
	return nil
}

func (l *decisionLog) closeFile() {
	if l.file != nil {
		l.report(l.file.Close())
	}
}

func (l *decisionLog) report(err error) {
	if err != nil {
		l.failures.Do(func() { l.log.Error("cannot write the decision log", "error", err) })
	}
}

func (l *decisionLog) record(request *extauthz.Request, outcome *decision.Outcome, question *decision.Question, start time.Time, took time.Duration) {
	share := *l.settings.SampleAllowed
	if outcome.IsDenial() {
		share = *l.settings.SampleDenied
	}
	if share < 1 && rand.Float64() >= share { // Sampling guards no secret.
		return
	}
	var space [1024]byte
	line := appendDecision(space[:0], request, outcome, question, start, took)
	if min(*l.settings.SampleAllowed, *l.settings.SampleDenied) < 1 {
		// Whoever reads the log must be able to tell that it is not whole.
		line = appendKey(line[:len(line)-len("}\n")], "sample")
		line = append(strconv.AppendFloat(line, share, 'g', -1, 64), '}', '\n')
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.pending)+len(line) > maxPending {
		l.dropped.Inc()
		return
	}
	l.pending = append(l.pending, line...)
}

func (l *decisionLog) run() {
	defer close(l.done)
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()
	var spare []byte
	for {
		select {
		case <-ticker.C:
			spare = l.flush(spare)
		case <-l.reopens:
			spare = l.flush(spare)
			l.report(l.openFile())
		case <-l.stop:
			l.flush(spare)
			l.closeFile()
			return
		}
	}
}

// flush swaps the pending lines for spare, writes them, and returns their buffer.
func (l *decisionLog) flush(spare []byte) []byte {
	l.mu.Lock()
	lines := l.pending
	l.pending = spare[:0]
	l.mu.Unlock()
	if len(lines) > 0 {
		written, err := l.out.Write(lines)
		l.dropped.Add(float64(bytes.Count(lines[written:], []byte("\n"))))
		l.report(err)
	}
	return lines
}

func (l *decisionLog) reopen() {
	select {
	case l.reopens <- struct{}{}:
	default:
	}
}

func (l *decisionLog) close(ctx context.Context) error {
	close(l.stop)
	select {
	case <-l.done:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("the end of the decision log was not written: %w", ctx.Err())
	}
}
