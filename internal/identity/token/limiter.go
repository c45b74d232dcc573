package token

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/keyway/keyway/internal/base/cache"
	"github.com/keyway/keyway/internal/base/reason"
)

// Source names whoever sent a request, by something that it cannot choose
// freely. It is asked only when an issuer must be called.
type Source interface{ SourceName() string }

const (
	// A source may have this many tokens refused or unanswered before it is a suspect.
	sourceAllowance = 64
	// allowanceRegained is how long a source takes to be allowed one more.
	allowanceRegained = time.Second
	// suspectPause keeps a slot of the suspects' queue shut after a refusal, which
	// holds them to 20 junk calls a second.
	suspectPause = 200 * time.Millisecond

	refusalMemory   = 10 * time.Second
	rememberedNames = 10000
)

// limiter stands between requests and a remote issuer. Requests for one token
// share one call. Calls go in three queues, so that a flood of junk fills only
// its own: tokens that were valid before, new tokens, and the new tokens of
// sources that have sent many bad ones.
type limiter struct {
	timeout                       time.Duration
	calls                         singleflight.Group
	renewals, newcomers, suspects *queue
	refused                       *cache.Cache[question, refusal]
	allowances                    *cache.Cache[string, *allowance]
}

// question is all that an issuer's answer depends on.
type question struct {
	token        digest
	allowExpired bool
}

type refusal struct {
	err   error
	until time.Time
}

func newLimiter(timeout time.Duration) *limiter {
	return &limiter{
		timeout: timeout, renewals: newQueue(8, 1024), newcomers: newQueue(16, 1024), suspects: newQueue(4, 64),
		refused:    cache.New[question, refusal](rememberedNames),
		allowances: cache.New[string, *allowance](rememberedNames),
	}
}

type verifyFunc func(context.Context) (*Token, error)

// pass returns verify's answer. The call outlives a request that gives up, so
// that the request's next try finds the answer cached.
func (l *limiter) pass(ctx context.Context, asked question, source Source, wasValid bool, now time.Time, verify verifyFunc) (*Token, error) {
	if last, ok := l.refused.Get(asked); ok && now.Before(last.until) {
		return nil, last.err
	}
	var name string
	if source != nil {
		name = source.SourceName()
	}
	answers := l.calls.DoChan(fmt.Sprintf("%x %t", asked.token, asked.allowExpired), func() (token any, err error) {
		defer func() {
			// singleflight would raise it again where nothing can recover it.
			if cause := recover(); cause != nil {
				err = fmt.Errorf("validating a token panicked: %v", cause)
			}
		}()
		callContext, cancel := context.WithTimeout(context.WithoutCancel(ctx), l.timeout)
		defer cancel()
		token, err = l.call(callContext, name, wasValid, now, verify)
		if IsRefusal(err) {
			l.refused.Set(asked, refusal{err, now.Add(refusalMemory)})
		}
		return token, err
	})
	select {
	case answer := <-answers:
		token, _ := answer.Val.(*Token)
		return token, answer.Err
	case <-ctx.Done():
		return nil, reason.IssuerUnavailable.Deny("the token's issuer did not answer within the proxy's time-out; raise the timeout of Envoy's ext_authz filter")
	}
}

func (l *limiter) call(ctx context.Context, source string, wasValid bool, now time.Time, verify verifyFunc) (*Token, error) {
	if wasValid {
		return l.renewals.run(ctx, 0, verify)
	}
	account := l.allowances.GetOrSet(source, &allowance{})
	if !account.take(now) {
		return l.suspects.run(ctx, suspectPause, verify)
	}
	token, err := l.newcomers.run(ctx, 0, verify)
	// An issuer's outage is not the source's fault.
	if !IsRefusal(err) {
		account.giveBack()
	}
	return token, err
}

// allowance counts a source's tokens that were refused or are still unanswered.
type allowance struct {
	mutex sync.Mutex
	// clear is when the count will have fallen to zero.
	clear time.Time
}

func (a *allowance) take(now time.Time) bool {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	if a.clear.Before(now) {
		a.clear = now
	}
	if a.clear.Sub(now) >= sourceAllowance*allowanceRegained {
		return false
	}
	a.clear = a.clear.Add(allowanceRegained)
	return true
}

func (a *allowance) giveBack() {
	a.mutex.Lock()
	defer a.mutex.Unlock()
	a.clear = a.clear.Add(-allowanceRegained)
}

// queue bounds the calls in progress and those that wait.
type queue struct {
	slots      chan struct{}
	waiting    atomic.Int32
	maxWaiting int32
}

func newQueue(slots int, maxWaiting int32) *queue {
	return &queue{slots: make(chan struct{}, slots), maxWaiting: maxWaiting}
}

func (q *queue) run(ctx context.Context, pauseAfterRefusal time.Duration, verify verifyFunc) (token *Token, err error) {
	if !q.enter(ctx) {
		return nil, reason.IssuerBusy.Deny("too many tokens are waiting for the issuer; callers that sent many bad tokens get few calls")
	}
	defer func() {
		if pauseAfterRefusal > 0 && IsRefusal(err) {
			time.AfterFunc(pauseAfterRefusal, q.leave)
		} else {
			q.leave()
		}
	}()
	return verify(ctx)
}

func (q *queue) enter(ctx context.Context) bool {
	defer q.waiting.Add(-1)
	if q.waiting.Add(1) > q.maxWaiting {
		return false
	}
	select {
	case q.slots <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

func (q *queue) leave() { <-q.slots }
