package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone"
)

// Keystone announces neither the revocation of a token nor a grant on the system, so those are polled.
const (
	revocationsPause, systemGrantsPause = 2 * time.Second, 3 * time.Second
	// refusedPause is the wait after Keystone has refused the login the right to poll.
	refusedPause = 30 * time.Second
	// Each poll goes back this far before the latest event, since their times are whole seconds of several clocks.
	eventOverlap = 30 * time.Second
	// No poll that follows a good one goes back further than this, whatever Keystone's clock says.
	eventHorizon = time.Hour
)

// session is a login that is kept for as long as it works, and then read afresh.
type session struct {
	login config.KeystoneLogin

	mu      sync.Mutex
	current *keystone.Client
}

func (s *session) client() (_ *keystone.Client, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current == nil {
		s.current, err = keystone.Connect(s.login)
	}
	return s.current, err
}

// doubt drops a client whose call got no answer, or could not log in.
func (s *session) doubt(client *keystone.Client, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && keystone.Status(err) == 0 && s.current == client {
		s.current = nil
		client.Close()
	}
}

func (s *session) close() {
	if s.current != nil {
		s.current.Close()
	}
}

// poll reads one listing. One that hangs is given up soon, since the next may be answered.
func poll[T any](ctx context.Context, f *follower, s *session, path string, query url.Values) ([]T, error) {
	client, err := s.client()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, refusedPause)
	defer cancel()
	list, err := listWhole[T](ctx, newReader(client, f.Settings, nil), path, query)
	s.doubt(client, err)
	return list, err
}

// revocation is an event of OS-REVOKE. It ends the tokens that match all of its ids.
type revocation struct {
	AuditID       string `json:"audit_id"`
	AuditChainID  string `json:"audit_chain_id"`
	TrustID       string `json:"OS-TRUST:trust_id"`
	AccessTokenID string `json:"OS-OAUTH1:access_token_id"`
	ConsumerID    string `json:"OS-OAUTH1:consumer_id"`
	UserID        string `json:"user_id"`
	ProjectID     string `json:"project_id"`
	DomainID      string `json:"domain_id"`
	DomainScopeID string `json:"domain_scope_id"`
	RevokedAt     string `json:"revoked_at"`
}

// narrowest returns the id that the fewest tokens have.
func (r revocation) narrowest() string {
	return cmp.Or(r.AuditID, r.AuditChainID, r.TrustID, r.AccessTokenID, r.ConsumerID, r.UserID, r.ProjectID, r.DomainID, r.DomainScopeID, directory.Everything)
}

func (f *follower) pollRevocations(ctx context.Context) {
	// A system reader may not list the events, but the login that validates tokens may.
	sessions := []*session{f.session}
	if f.TokenLogin != nil {
		sessions = append(sessions, &session{login: *f.TokenLogin})
		defer sessions[1].close()
	}
	since := time.Now().Add(-eventHorizon)
	var seen map[revocation]int // Two in one second can be alike. It is nil until the first answer.
	for pause, refusals := time.Duration(0), 0; sleep(ctx, pause); {
		events, err := poll[revocation](ctx, f, sessions[refusals%len(sessions)], "OS-REVOKE/events", url.Values{"since": {since.UTC().Format(time.RFC3339)}})
		if pause = revocationsPause; keystone.Status(err) == http.StatusForbidden {
			if refusals++; refusals%len(sessions) != 0 {
				pause = 0
				continue
			}
			pause, err = refusedPause, fmt.Errorf("%w; give the login of keystone or of tokens.keystone the service role", errMayNotPoll)
		}
		if ctx.Err() != nil {
			return
		}
		if f.note("polling for revoked tokens", err); err != nil {
			f.gauges.polling.Set(0)
			continue
		}
		seen, since = f.takeRevocations(events, seen), nextSince(since, events)
		f.gauges.polling.Set(1)
	}
}

var errMayNotPoll = errors.New("Keystone answered 403 to GET /v3/OS-REVOKE/events, so a revoked token counts until its cache_time is over") //nolint:staticcheck // It is a name.

func (f *follower) takeRevocations(events []revocation, seen map[revocation]int) map[revocation]int {
	if seen == nil {
		f.tokens.report(directory.Everything)
	}
	counts := make(map[revocation]int, len(events))
	for _, event := range events {
		if counts[event]++; seen == nil || counts[event] <= seen[event] {
			continue
		}
		// Its notification may have been lost.
		switch id := event.narrowest(); id {
		case event.UserID:
			f.hint(subject{userKind, id}, false)
		case event.ProjectID:
			f.hint(subject{projectKind, id}, false)
		}
		f.tokens.report(event.narrowest())
	}
	return counts
}

func nextSince(since time.Time, events []revocation) time.Time {
	now := time.Now()
	since = slices.MaxFunc([]time.Time{since, now.Add(-eventHorizon)}, time.Time.Compare)
	for _, event := range events {
		if at, err := time.Parse(time.RFC3339, event.RevokedAt); err == nil && !at.After(now) && at.Add(-eventOverlap).After(since) {
			since = at.Add(-eventOverlap)
		}
	}
	return since
}

// pollSystemGrants takes each difference from the last listing for a hint. The first is compared with the store.
func (f *follower) pollSystemGrants(ctx context.Context) {
	var earlier map[directory.Assignment]bool
	for sleep(ctx, systemGrantsPause) {
		listed, err := poll[assignment](ctx, f, f.session, "role_assignments", url.Values{"scope.system": {"all"}})
		if err == nil && earlier == nil {
			earlier, err = f.storedSystemGrants(ctx)
		}
		if ctx.Err() != nil {
			return
		}
		if f.note("polling for grants on the system", err); err != nil {
			continue
		}
		granted := map[directory.Assignment]bool{}
		for _, a := range listed {
			if a.Scope.System.All {
				granted[a.record()] = true
			}
		}
		both := maps.Clone(earlier)
		maps.Copy(both, granted)
		for a := range both {
			if earlier[a] != granted[a] {
				f.tokens.report(cmp.Or(a.UserID, directory.SystemID))
				f.hint(owningSubject(a), granted[a])
			}
		}
		earlier = granted
	}
}

func (f *follower) storedSystemGrants(ctx context.Context) (map[directory.Assignment]bool, error) {
	stored, err := f.Store.Load(ctx)
	if err != nil {
		return nil, err
	}
	granted := map[directory.Assignment]bool{}
	for a := range stored.Assignments() {
		if a.System && copied(stored, a) != nil {
			granted[a] = true
		}
	}
	return granted, nil
}
