package decision

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/internal/route"
	"github.com/keyway/keyway/rego"
)

// Inquirer runs the pass for callers who are only supposed, and for requests
// that are only partly given, over one directory at one time. It is safe for concurrent use.
type Inquirer struct {
	engine     *Engine
	dir        *directory.Snapshot
	now        time.Time
	ways       []config.Way
	endpoints  []*Endpoint
	byEndpoint map[*endpoint]*Endpoint
	checks     map[*policy.Check]*policy.Inquirer
}

// Directory returns the engine's directory as it is now.
func (e *Engine) Directory() (*directory.Snapshot, error) { return e.directory.Current() }

type pinnedDirectory struct{ snapshot *directory.Snapshot }

func (d pinnedDirectory) Current() (*directory.Snapshot, error) { return d.snapshot, nil }

// Inquirer returns one for a directory, which need not be the engine's.
func (e *Engine) Inquirer(dir *directory.Snapshot, now time.Time) *Inquirer {
	pinned := *e
	pinned.directory = pinnedDirectory{dir}
	q := &Inquirer{
		engine: &pinned, dir: dir, now: now, ways: e.configuredWays(),
		byEndpoint: map[*endpoint]*Endpoint{}, checks: map[*policy.Check]*policy.Inquirer{},
	}
	for _, name := range keys(e.services.byName) {
		q.addService(e.services.byName[name])
	}
	return q
}

// Endpoints lists the routes, by service and then as they are written. Do not change it.
func (q *Inquirer) Endpoints() []*Endpoint { return q.endpoints }

// ForService returns the context extensions that select a service, or nil if there is none of that name.
func (q *Inquirer) ForService(name string) map[string]string {
	if q.engine.services.byName[name] == nil {
		return nil
	}
	return map[string]string{serviceExtension: name}
}

// Find returns a request's endpoint, or the denial that every caller gets.
func (q *Inquirer) Find(request *extauthz.Request) (*Endpoint, error) {
	p, err := q.routed(request)
	if err != nil {
		return nil, err
	}
	return q.byEndpoint[p.endpoint], nil
}

func (q *Inquirer) routed(request *extauthz.Request) (p pass, err error) {
	p = pass{Engine: q.engine, request: new(*request), now: q.now}
	if p.service, err = p.services.find(request); err != nil {
		return p, err
	}
	if dropped, _, found := route.SessionIDReadings(request.Path); found && p.service.AllowJSessionID {
		p.request.Path = dropped
	}
	p.endpoint = &p.service.unrouted
	err = p.findRoute()
	return p, err
}

// NamedUsers lists the users whom a Stranger does not stand for in a request.
// It reports false if they cannot be listed.
func (q *Inquirer) NamedUsers(request *extauthz.Request, stranger *Supposed) (ids []string, listed bool) {
	p, err := q.routed(request)
	if err != nil || p.match.Route == nil {
		return nil, true
	}
	question := policy.Question{Caller: policy.NewCaller(&stranger.Identity, nil)}
	if question.Target, err = p.match.Target(request, &stranger.Identity, q.dir); err != nil {
		return nil, false
	}
	for _, c := range q.byEndpoint[p.endpoint].Checks {
		named, listed := c.NamedUsers(question)
		if !listed {
			return nil, false
		}
		ids = append(ids, named...)
	}
	return ids, true
}

// Finding is the answer to a question about access. The zero value denies.
// Shadow mode plays no part in it.
type Finding struct {
	Verdict rego.Verdict
	Code    *reason.Code
	// Open is what an unknown verdict depends on that the question left open, and
	// Stored what it depends on that no request tells.
	Open, Stored []string
	// Refused is set if keyway denies what is unknown, whatever fills the gaps.
	Refused bool
	// Actions are those that are not denied, if some of the route's are.
	Actions []string
	// Way is set if the route's first way to authenticate does not get as far.
	Way config.Way
	// NeededCaller is set if the pass came to ask who is calling.
	NeededCaller bool
	// OtherScope is the one that the request names, if the caller is denied for being in another.
	OtherScope *authn.ScopeRequest
}

// Rank orders findings from denied to allowed.
func (f *Finding) Rank() int {
	switch {
	case f.Verdict == rego.Allow:
		return 3
	case f.Verdict != rego.Unknown:
		return 0
	case f.Refused:
		return 1
	}
	return 2
}

// inquiry is what a pass that an Inquirer runs has besides the request.
type inquiry struct {
	*Inquirer
	endpoint *Endpoint
	caller   *Supposed
	way      config.Way
	gaps     policy.Gaps

	neededCaller bool
	scope        authn.ScopeRequest
	found        Finding
}

// Ask decides a request, in whichever way to authenticate gets the caller furthest.
// A nil caller has no credentials. A request that is not the endpoint's is denied.
func (q *Inquirer) Ask(ctx context.Context, e *Endpoint, request *extauthz.Request, gaps policy.Gaps, caller *Supposed) Finding {
	asking := inquiry{Inquirer: q, endpoint: e, caller: caller, gaps: gaps | policy.NoCertificate}
	if caller == nil {
		return asking.eachAction(ctx, request)
	}
	asking.gaps = gaps | caller.Gaps
	if caller.Way != "" || len(e.distinctWays) == 0 {
		if slices.Contains(e.Ways, caller.Way) {
			asking.way = caller.Way
		}
		return asking.eachAction(ctx, request)
	}
	var best Finding
	for i, way := range e.distinctWays {
		asking.way = way
		if found := asking.eachAction(ctx, request); i == 0 {
			best = found
		} else if found.Rank() > best.Rank() {
			best, best.Way = found, way
		}
		if best.Verdict == rego.Allow {
			break
		}
	}
	return best
}

func (i inquiry) run(ctx context.Context, request *extauthz.Request) Finding {
	own := *request // The pass writes to it.
	p := pass{Engine: i.engine, request: &own, now: i.now, inquiry: &i}
	code, err := p.run(ctx)
	if err == nil && p.answer.Edits != nil {
		err = p.checkAnswer(&extauthz.Decision{Allowed: true, Edits: p.answer.Edits})
	}
	if p.stage == routeStage || i.byEndpoint[p.endpoint] != i.endpoint {
		return Finding{Code: reason.NoRoute}
	}
	if errors.Is(err, errOtherScope) {
		return Finding{Code: reason.NoRoles, NeededCaller: true, OtherScope: new(i.scope)}
	} else if err != nil {
		code = reason.Of(err).Code
	}
	found := Finding{Code: code}
	switch {
	case code == reason.Deferred, code == reason.PolicyUnknown && len(i.found.Open)+len(i.found.Stored) > 0:
		found = i.found
		found.Verdict, found.Code = rego.Unknown, code
	case code.Status == http.StatusServiceUnavailable && code != reason.PolicyError:
		found.Verdict, found.Open = rego.Unknown, []string{"the server's state (" + code.Name + ")"}
	case code == reason.UnreadableBody && i.gaps&policy.NoBody != 0:
		found.Verdict, found.Open = rego.Unknown, []string{"the body"}
	case err == nil:
		found.Verdict = rego.Allow
	}
	found.NeededCaller = i.neededCaller
	return found
}

// ask stands in for Check.Evaluate.
func (i *inquiry) ask(ctx context.Context, c *check, question policy.Question) (policy.Answer, error) {
	open := policy.OpenQuestion{Question: question, Gaps: i.gaps, OpenKeys: i.endpoint.openKeys(i.gaps, i.way)}
	if len(open.OpenKeys) > 0 {
		open.Target = slices.DeleteFunc(slices.Clone(open.Target), func(f rego.Field) bool { return slices.Contains(open.OpenKeys, f.Key) })
	}
	if i.endpoint.Public && i.caller != nil && i.caller.attributes != nil {
		open.Caller = policy.NewCaller(nil, i.caller.attributes)
	}
	answer, doubts, err := i.checks[c.Check].Ask(ctx, open)
	onlyStored := len(doubts) > 0
	for _, doubt := range doubts {
		list := &i.found.Stored
		if !doubt.OfService {
			list, onlyStored = &i.found.Open, false
		}
		if text := i.endpoint.describe(doubt); !slices.Contains(*list, text) {
			*list = append(*list, text)
		}
	}
	i.found.Refused = i.found.Refused || onlyStored && i.endpoint.Service.OnUnknown != config.DeferUnknown
	return answer, err
}
