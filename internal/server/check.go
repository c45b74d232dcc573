package server

import (
	"context"
	"runtime/debug"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/reason"
)

var overloaded = reason.Overloaded.Deny("more checks are in progress than limits.max_concurrent_checks")

// Decide implements extauthz.Decider, with the configuration in force when the check began.
func (s *server) Decide(ctx context.Context, request *extauthz.Request) extauthz.Decision {
	start := time.Now()
	outcome := s.decideWithinLimits(ctx, request, start)
	s.recorder.Check(ctx, request, &outcome, start)
	return outcome.Decision
}

func (s *server) decideWithinLimits(ctx context.Context, request *extauthz.Request, now time.Time) (outcome decision.Outcome) {
	current, inFlight := s.current.Load(), s.inFlight.Add(1)
	defer func() {
		s.inFlight.Add(-1)
		// extauthz would deny it too, but could not count it.
		if cause := recover(); cause != nil {
			s.log.Error("a check panicked and was denied", "panic", cause, "stack", string(debug.Stack()))
			outcome = decision.Refusal(reason.InternalError.Deny("the check panicked"))
		}
	}()
	if inFlight > int64(current.settings.Limits.MaxConcurrentChecks) {
		return decision.Refusal(overloaded)
	}
	return current.engine.Decide(ctx, request, now)
}
