package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone/notification"
)

const (
	// settleTime is the wait before a second recheck. Keystone announces some changes before it empties its own caches.
	settleTime = 1500 * time.Millisecond
	// recheckPause is the least time between two rechecks of one subject, within which hints about it are merged.
	recheckPause = 250 * time.Millisecond
	// Beyond this many subjects at once, or each second, one full run is cheaper than asking about each.
	hintBurst, hintRate = 50, 10
	// maxRechecking bounds the subjects that wait for a Keystone that does not answer.
	maxRechecking = 1000
)

// follower turns hints into questions to Keystone, and the answers into writes.
type follower struct {
	*watch
	gauges  followerMetrics
	tokens  *tokenReporter
	session *session
	slots   *semaphore.Weighted
	// A mass of new records must not use up what is allowed for revocations.
	additions, others *rate.Limiter
	fresh             chan subject
	awaitsExchange    bool

	mu sync.Mutex
	// rechecking has a channel for each subject in hand, which says that it was named again.
	rechecking map[subject]chan struct{}
	// known says when the last recheck that settled a subject began.
	known map[subject]time.Time
}

func newFollower(w *watch, registry prometheus.Registerer) *follower {
	return &follower{
		watch: w, gauges: newFollowerMetrics(registry), tokens: newTokenReporter(w), session: &session{login: w.Settings.KeystoneLogin},
		slots: semaphore.NewWeighted(parallelRequests), additions: rate.NewLimiter(hintRate, hintBurst), others: rate.NewLimiter(hintRate, hintBurst),
		fresh: make(chan subject, maxRechecking), rechecking: map[subject]chan struct{}{}, known: map[subject]time.Time{},
	}
}

func (f *follower) run(ctx context.Context) {
	var parts sync.WaitGroup
	defer f.session.close()
	defer parts.Wait()
	parts.Go(func() { f.tokens.run(ctx) })
	parts.Go(func() { f.pollRevocations(ctx) })
	parts.Go(func() { f.pollSystemGrants(ctx) })
	for {
		select {
		case <-ctx.Done():
			return
		case s := <-f.fresh:
			parts.Go(func() { f.attend(ctx, s) })
		}
	}
}

const subscription = "reading notifications"

// Subscribed implements notification.Listener.
func (f *follower) Subscribed() {
	f.closeGap()
	f.awaitsExchange = false
	f.gauges.subscribed.Set(1)
	f.note(subscription, nil)
}

// Failed implements notification.Listener.
func (f *follower) Failed(err error) {
	// A RabbitMQ that has restarted may not get its exchange back for long, and nothing is missed until it does.
	wasAwaiting := f.awaitsExchange
	if f.awaitsExchange = errors.Is(err, notification.ErrNoExchange); f.awaitsExchange && !wasAwaiting {
		f.closeGap()
	}
	f.gauges.subscribed.Set(0)
	f.note(subscription, fmt.Errorf("changes wait for the next run: %w", err))
}

// closeGap makes up for whatever was announced while nobody listened.
func (f *follower) closeGap() {
	f.tokens.report(directory.Everything)
	f.wantRun()
}

// Received implements notification.Listener.
func (f *follower) Received(event notification.Event) {
	defer f.gauges.received.Inc()
	isNew := event.Operation == "created"
	switch k := kind(event.Resource); k {
	case "role_assignment":
		if event.GroupID == "" {
			f.tokens.report(event.UserID)
			f.hint(subject{userKind, event.UserID}, isNew)
			return
		}
		// The recheck of the group finds the projects below.
		f.tokens.report(cmp.Or(event.ProjectID, event.DomainID))
		f.hint(subject{groupKind, event.GroupID}, isNew)
	case domainKind, projectKind, userKind, groupKind, roleKind:
		if !isNew && k == roleKind {
			f.tokens.report(directory.Everything)
		} else if !isNew {
			f.tokens.report(event.ID, event.UserID)
		}
		f.hint(subject{k, event.ID}, isNew)
	case "application_credential", "OS-TRUST:trust", "OS-OAUTH1:access_token", "OS-OAUTH1:consumer":
		if !isNew {
			f.tokens.report(event.ID)
		}
	}
}

// hint has Keystone asked about a subject soon.
func (f *follower) hint(s subject, isNew bool) {
	allowed := f.others
	if isNew {
		allowed = f.additions
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	switch again, inHand := f.rechecking[s]; {
	case s.id == "":
	case inHand:
		signal(again)
	case len(f.rechecking) < maxRechecking && allowed.Allow():
		f.rechecking[s] = make(chan struct{}, 1)
		f.fresh <- s
	default:
		f.wantRun()
	}
}

// attend rechecks a subject now, whenever it is named again, and a last time once that has stopped.
func (f *follower) attend(ctx context.Context, s subject) {
	f.mu.Lock()
	again := f.rechecking[s]
	f.mu.Unlock()
	for isLast := false; ; {
		settled, err := f.recheck(ctx, s, !isLast)
		if ctx.Err() != nil {
			return
		}
		f.note("asking Keystone about a notification", err)
		if isLast && !settled {
			f.wantRun()
		}
		if isLast && f.release(s) || !sleep(ctx, recheckPause) {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-again:
			isLast = false
		case <-time.After(settleTime - recheckPause):
			isLast = true
		}
	}
}

// release ends the work on a subject, unless it was named again.
func (f *follower) release(s subject) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.rechecking[s]) > 0 {
		return false
	}
	delete(f.rechecking, s)
	return true
}

func (f *follower) learnt(s subject, at time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.known[s] = at
}

// knownSince returns the subjects that were rechecked after a run began, and forgets the others. f may be nil.
func (f *follower) knownSince(began time.Time) map[subject]bool {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	subjects := map[subject]bool{}
	for s, at := range f.known {
		if at.After(began) {
			subjects[s] = true
		} else {
			delete(f.known, s)
		}
	}
	return subjects
}
