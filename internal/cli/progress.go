package cli

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

const (
	redrawPause = 200 * time.Millisecond
	eraseLine   = "\r\x1b[K"
)

// progress is a line on a terminal that says what a long command is doing. Elsewhere it shows nothing.
type progress struct {
	out        io.Writer
	onTerminal bool

	mu   sync.Mutex
	text string
	// drawnAt starts as the time of the start, so that a quick command draws nothing.
	drawnAt        time.Time
	drawn, waiting bool
}

func newProgress(cmd *cobra.Command) *progress {
	file, isFile := cmd.ErrOrStderr().(*os.File)
	return &progress{out: cmd.ErrOrStderr(), onTerminal: isFile && term.IsTerminal(int(file.Fd())), drawnAt: time.Now()}
}

// count is a store.Progress. With nothing to be doing it erases the line.
func (p *progress) count(doing string, done, total int) {
	switch {
	case doing == "":
		p.erase()
	case total > 0:
		p.show("%s (%d%%)", doing, 100*done/total)
	case done > 0:
		p.show("%s: %d records so far", doing, done)
	default:
		p.show("%s", doing)
	}
}

// show replaces the line: at once, or when the last has been there long enough.
func (p *progress) show(format string, args ...any) {
	if !p.onTerminal {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.text = fmt.Sprintf(format, args...)
	if left := redrawPause - time.Since(p.drawnAt); left <= 0 {
		p.draw()
	} else if !p.waiting {
		p.waiting = true
		time.AfterFunc(left, func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.waiting = false
			p.draw()
		})
	}
}

func (p *progress) draw() {
	if p.text != "" {
		// A line that wraps could not be erased, so wrapping is off meanwhile.
		fmt.Fprint(p.out, eraseLine, "\x1b[?7lkeyway: ", printable(p.text), "\x1b[?7h")
		p.drawn, p.drawnAt = true, time.Now()
	}
}

// erase must come before any other output.
func (p *progress) erase() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.drawn {
		fmt.Fprint(p.out, eraseLine)
	}
	p.text, p.drawn = "", false
}
