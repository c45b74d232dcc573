// Package telemetry reports what a server does: its log, metrics, decision log and traces.
package telemetry

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"time"

	"golang.org/x/time/rate"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
)

// NewLogger returns the server's log. Both forms quote and escape values, so a
// caller's text cannot forge a line.
func NewLogger(settings config.Telemetry, out io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: settings.LogLevel}
	if settings.LogFormat == config.JSONLog {
		return slog.New(slog.NewJSONHandler(out, options))
	}
	return slog.New(slog.NewTextHandler(out, options))
}

// Recorder reports checks and reloads.
type Recorder struct {
	*Metrics
	log       *slog.Logger
	decisions *decisionLog // nil when off
	tracer    *tracer      // nil when off
	// denialBudgets let the server's log show every kind of denial without a flood of any.
	denialBudgets map[*reason.Code]*rate.Limiter
	droppedEdits  droppedEdits
}

// The server's log shows this many denials of each reason, and then one at each interval.
const (
	denialBurst    = 10
	denialInterval = 10 * time.Second
)

// NewRecorder starts what settings turn on. The decision log goes to stdout unless it has a file.
func NewRecorder(ctx context.Context, settings config.Telemetry, state func() State, log *slog.Logger, stdout io.Writer) (*Recorder, error) {
	r := &Recorder{Metrics: newMetrics(state), log: log, denialBudgets: map[*reason.Code]*rate.Limiter{}}
	for _, code := range reason.All() {
		r.denialBudgets[code] = rate.NewLimiter(rate.Every(denialInterval), denialBurst)
	}
	var err error
	if settings.Traces != nil {
		if r.tracer, err = newTracer(ctx, *settings.Traces, log); err != nil {
			return nil, err
		}
	}
	if settings.DecisionLog != nil {
		if r.decisions, err = openDecisionLog(*settings.DecisionLog, stdout, r.dropped, log); err != nil {
			return nil, errors.Join(err, r.Close(ctx))
		}
	}
	return r, nil
}

// Check reports a check that began at start.
func (r *Recorder) Check(ctx context.Context, request *extauthz.Request, outcome *decision.Outcome, start time.Time) {
	r.report(ctx, request, outcome, nil, start)
}

// Answer reports an answer of the decision API as it does a check.
func (r *Recorder) Answer(ctx context.Context, request *extauthz.Request, reply *decision.Reply, start time.Time) {
	r.report(ctx, request, &reply.Outcome, reply.Question, start)
}

func (r *Recorder) report(ctx context.Context, request *extauthz.Request, outcome *decision.Outcome, question *decision.Question, start time.Time) {
	took := time.Since(start)
	r.checks.WithLabelValues(outcome.Service, outcome.Verdict(), outcome.Reason).Inc()
	r.duration.Observe(took.Seconds())
	r.droppedEdits.report(r.log, outcome)
	if r.tracer != nil {
		r.tracer.record(ctx, request, outcome, start, took)
	}
	if r.decisions != nil {
		r.decisions.record(request, outcome, question, start, took)
	}
	if outcome.IsDenial() && r.denialBudgets[outcome.Code].AllowN(start, 1) {
		level := slog.LevelInfo
		if outcome.Code.Status >= http.StatusInternalServerError {
			level = slog.LevelWarn
		}
		r.log.Log(ctx, level, "denied", "reason", outcome.Reason, "enforced", !outcome.Shadow, "service", outcome.Service,
			"method", clip(request.Method), "path", loggedPath(request), "detail", clip(outcome.Detail))
	}
}

// Reopen opens the decision log's file again, after it was rotated.
func (r *Recorder) Reopen() {
	if r.decisions != nil {
		r.decisions.reopen()
	}
}

// Close writes out what is buffered, giving up when ctx ends.
func (r *Recorder) Close(ctx context.Context) error {
	var errs []error
	if r.decisions != nil {
		errs = append(errs, r.decisions.close(ctx))
	}
	if r.tracer != nil {
		errs = append(errs, r.tracer.provider.Shutdown(ctx))
	}
	return errors.Join(errs...)
}
