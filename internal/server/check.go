package server

import (
	"context"
	"runtime/debug"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
)

// Decide implements extauthz.Decider, with the configuration in force when the check began.
func (s *server) Decide(ctx context.Context, request *extauthz.Request) extauthz.Decision {
	start := time.Now()
	outcome := s.decideWithinLimits(ctx, request, start)
	s.report(ctx, request, &outcome, start)
	return outcome.Decision
}

// Refused is how extauthz tells of a check that it refused without asking.
func (s *server) Refused(ctx context.Context, request *extauthz.Request, cause error) {
	outcome := decision.Refusal(reason.Of(cause))
	s.report(ctx, request, &outcome, time.Now())
}

// ShadowsConnection is how extauthz asks about a check from Envoy's network filter.
func (s *server) ShadowsConnection(ctx context.Context, request *extauthz.Request) bool {
	outcome, shadowed := s.current.Load().engine.ShadowConnection(ctx, request)
	if shadowed {
		s.report(ctx, request, &outcome, time.Now())
	}
	return shadowed
}

func (s *server) decideWithinLimits(ctx context.Context, request *extauthz.Request, now time.Time) (outcome decision.Outcome) {
	current := s.current.Load()
	shed := s.admission.enter(ctx, current.settings.Limits.MaxConcurrentChecks, now)
	defer func() {
		s.admission.leave()
		// extauthz would deny it too, but could not count it.
		if cause := recover(); cause != nil {
			s.log.Error("a check panicked and was denied", "panic", cause, "stack", string(debug.Stack()))
			outcome = decision.Refusal(reason.InternalError.Deny("the check panicked"))
		}
	}()
	if shed != nil {
		return decision.Refusal(shed)
	}
	return current.engine.Decide(ctx, request, now)
}
