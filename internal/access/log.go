package access

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/valyala/fastjson"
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

	verdict, reason, service, route  string
	way                              config.Way
	serviceUserID                    string
	fingerprint, spiffeID            string
	hasCertificate, hasRoles, sample bool
	roles                            []string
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
	// linesInBatch is how many go at a time from the goroutine that parses to the one that decides.
	linesInBatch = 512
)

// read visits each decision of a file, which may be compressed. The line is only lent.
func (l *Log) read(ctx context.Context, name string, file io.Reader, visit func(*Logged)) error {
	batches, spare := make(chan []Logged, 2), make(chan []Logged, 4)
	var err error
	var skipped int
	go func() {
		defer close(batches)
		batch := make([]Logged, 0, linesInBatch)
		skipped, err = parseLog(file, func(line *Logged) bool {
			if batch = append(batch, *line); len(batch) < linesInBatch {
				return true
			}
			batches <- batch
			select {
			case batch = <-spare:
			default:
				batch = make([]Logged, 0, linesInBatch)
			}
			return ctx.Err() == nil
		})
		batches <- batch
	}()
	before := l.Lines
	for batch := range batches {
		for i := range batch {
			l.add(&batch[i])
			visit(&batch[i])
		}
		select {
		case spare <- batch[:0]:
		default:
		}
	}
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

// lineParser uses fastjson because encoding/json alone would take longer than a line may.
type lineParser struct {
	json fastjson.Parser
	line Logged
	// common has one copy of the texts that most lines share.
	common map[string]string
}

const maxCommon = 1 << 14

func (p *lineParser) shared(text []byte) string {
	known, found := p.common[string(text)]
	if !found {
		if p.common == nil || len(p.common) == maxCommon {
			p.common = map[string]string{}
		}
		known = string(text)
		p.common[known] = known
	}
	return known
}

// parse reports whether the text is a decision. It looks past what `kubectl logs`,
// a container runtime or the journal puts in front, and into Docker's wrapping.
func (p *lineParser) parse(text []byte) bool {
	value, err := p.json.ParseBytes(text[max(bytes.IndexByte(text, '{'), 0):])
	if err != nil || value.Type() != fastjson.TypeObject {
		return false
	}
	p.line = Logged{}
	value.GetObject().Visit(p.field)
	if wrapped := value.GetStringBytes("log"); p.line.verdict == "" && wrapped != nil {
		return p.parse(bytes.Clone(wrapped))
	}
	return slices.Contains([]string{"allow", "deny", "shadow"}, p.line.verdict) && p.line.reason != ""
}

func (p *lineParser) field(key []byte, value *fastjson.Value) {
	line := &p.line
	switch string(key) {
	case "time":
		_ = line.Time.UnmarshalText(value.GetStringBytes()) // A line without one is still a decision.
	case "request_id":
		line.RequestID = string(value.GetStringBytes())
	case "verdict":
		line.verdict = p.shared(value.GetStringBytes())
	case "reason":
		line.reason = p.shared(value.GetStringBytes())
	case "method":
		line.Method = p.shared(value.GetStringBytes())
	case "host":
		line.Host = p.shared(value.GetStringBytes())
	case "path":
		line.Path = string(value.GetStringBytes())
	case "service":
		line.service = p.shared(value.GetStringBytes())
	case "route":
		line.route = p.shared(value.GetStringBytes())
	case "authentication":
		line.way = config.Way(p.shared(value.GetStringBytes()))
	case "user_id":
		line.UserID = string(value.GetStringBytes())
	case "user_name":
		line.UserName = string(value.GetStringBytes())
	case "project_id":
		line.ProjectID = string(value.GetStringBytes())
	case "domain_id":
		line.DomainID = p.shared(value.GetStringBytes())
	case "system_scope":
		line.SystemScope = p.shared(value.GetStringBytes())
	case "service_user_id":
		line.serviceUserID = p.shared(value.GetStringBytes())
	case "certificate":
		line.hasCertificate = true
	case "certificate_fingerprint":
		line.fingerprint = strings.ToLower(string(value.GetStringBytes()))
	case "spiffe_id":
		line.spiffeID = string(value.GetStringBytes())
	case "sample":
		line.sample = cmp.Or(value.GetFloat64(), 1) < 1
	case "roles":
		line.hasRoles = true
		for _, role := range value.GetArray() {
			line.roles = append(line.roles, p.shared(role.GetStringBytes()))
		}
	}
}
