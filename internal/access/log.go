package access

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/keyway/keyway/internal/config"
)

// Logged is one line of a decision log.
type Logged struct {
	Time      time.Time `json:"time"`
	RequestID string    `json:"request_id,omitempty"`
	Method    string    `json:"method"`
	Host      string    `json:"host,omitempty"`
	Path      string    `json:"path"`
	UserID    string    `json:"user_id,omitempty"`
	UserName  string    `json:"user_name,omitempty"`
	Scope

	// number counts the decisions that were read before it.
	number                            int
	verdict, reason, service, route   string
	way                               config.Way
	serviceUserID, askedBy, subjectID string
	fingerprint, serial, spiffeID     string
	hasCertificate, hasRoles, sample  bool
	roles                             []string
}

// Log reads decision logs, and adds up what it has read.
type Log struct {
	// Lines counts the decisions, and Skipped the other lines, such as a server's own messages.
	Lines   int `json:"lines"`
	Skipped int `json:"skipped_lines"`
	// From and To are the times of the earliest and the latest decision.
	From time.Time `json:"from,omitzero"`
	To   time.Time `json:"to,omitzero"`
	// Sampled is set if the log has only a share of the requests.
	Sampled bool `json:"sampled"`

	damage []string
}

// NewLog starts a log that was written with these settings, for all that is known.
func NewLog(settings *config.DecisionLog) Log {
	return Log{Sampled: settings != nil && (*settings.SampleAllowed < 1 || *settings.SampleDenied < 1)}
}

const (
	// longestLine is far above what a server writes.
	longestLine = 1 << 20
	// clippedAt is where a server cuts a field.
	clippedAt = 2048
	// linesInBatch is how many go at a time from the goroutine that parses to those that decide.
	linesInBatch = 512
)

// read gives each decision of a file, which may be compressed, to one of the
// visitors. Each runs in a goroutine of its own, and is only lent the line.
func (l *Log) read(ctx context.Context, name string, file io.Reader, visitors ...func(*Logged)) error {
	// A batch is being filled, waits, is being visited or is spare.
	full, spare := make(chan []Logged, len(visitors)), make(chan []Logged, 2*len(visitors)+1)
	for range cap(spare) {
		spare <- nil
	}
	var visiting sync.WaitGroup
	for _, visit := range visitors {
		visiting.Go(func() {
			for batch := range full {
				for i := range batch {
					visit(&batch[i])
				}
				spare <- batch[:0]
			}
		})
	}
	before, batch := l.Lines, <-spare
	skipped, err := parseLog(file, func(line *Logged) bool {
		l.add(line)
		if batch = append(batch, *line); len(batch) < linesInBatch {
			return true
		}
		full <- batch
		batch = <-spare
		return ctx.Err() == nil
	})
	full <- batch
	close(full)
	visiting.Wait()
	switch l.Skipped += skipped; {
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(err, io.ErrUnexpectedEOF) && l.Lines > before:
		l.damage = append(l.damage, name+" is cut short, and was read as far as it goes")
	case err != nil:
		return fmt.Errorf("%s cannot be read: %w", name, err)
	case l.Lines == before && skipped > 0:
		l.damage = append(l.damage, name+" has no decision in it")
	}
	return nil
}

func (l *Log) add(line *Logged) {
	line.number, line.Time = l.Lines, line.Time.UTC()
	if l.Lines++; l.From.IsZero() || !line.Time.IsZero() && line.Time.Before(l.From) {
		l.From = line.Time
	}
	if line.Time.After(l.To) {
		l.To = line.Time
	}
	l.Sampled = l.Sampled || line.sample
}

// check refuses a log from which nothing could be learnt, since its empty report would mislead.
func (l *Log) check() error {
	if l.Lines == 0 {
		return errors.New("the log has no decisions; give what telemetry.decision_log wrote, a JSON object on each line, as it is or compressed with gzip")
	}
	return nil
}

func (l *Log) notes() []string {
	notes := append([]string{}, l.damage...)
	if l.Sampled {
		notes = append(notes, "the log is sampled, so rare requests may be missing from it")
	}
	return notes
}

func parseLog(file io.Reader, yield func(*Logged) bool) (skipped int, err error) {
	in := bufio.NewReaderSize(file, longestLine)
	if start, _ := in.Peek(2); string(start) == "\x1f\x8b" {
		unpacked, err := gzip.NewReader(in)
		if err != nil {
			return 0, err
		}
		in = bufio.NewReaderSize(unpacked, longestLine)
	}
	if start, _ := in.Peek(2); string(start) == "\xff\xfe" || string(start) == "\xfe\xff" {
		in = bufio.NewReaderSize(transform.NewReader(in, unicode.BOMOverride(encoding.Nop.NewDecoder())), longestLine)
	}
	var parser lineParser
	for err == nil {
		var text []byte
		text, err = in.ReadSlice('\n')
		for errors.Is(err, bufio.ErrBufferFull) {
			_, err = in.ReadSlice('\n')
			text = []byte("too long")
		}
		if parser.parse(text) {
			if !yield(&parser.line) {
				break
			}
		} else if len(bytes.TrimSpace(text)) > 0 {
			skipped++
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return skipped, err
}
