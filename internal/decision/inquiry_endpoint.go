package decision

import (
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/internal/route"
)

// Endpoint is a route, as questions about access see it.
type Endpoint struct {
	Service *config.Service
	// Route is nil for what an authenticate_only service has no route for.
	Route *route.Route
	*route.Pattern
	// Checks are all the rules that it can ask, and its decision.
	Checks         []*policy.Inquirer
	PolicyHash     string
	Public, Shadow bool
	// Ways are those that it accepts and that are configured.
	Ways []config.Way

	// distinctWays leaves out each way that lets in the same callers as one before it.
	distinctWays []config.Way
	actions      []string
	mayReadBody  bool
}

// String names the route as Outcome.Route does.
func (e *Endpoint) String() string {
	if e.Route == nil {
		return "* " + e.Path
	}
	return e.Route.String()
}

// anyPath describes the requests that no route matches.
var anyPath = func() *route.Pattern {
	table, _ := route.NewTable([]config.Route{{Path: "/*"}}) // It is valid.
	return table.Routes()[0].Pattern()
}

func (q *Inquirer) addService(svc *service) {
	for _, r := range svc.routes.Routes() {
		compiled := &svc.endpoints[r.Index]
		e := &Endpoint{Route: r, Pattern: r.Pattern(), actions: keys(r.Config.Actions), mayReadBody: r.ReadsBody() || compiled.decision != nil}
		for _, name := range r.AllRules() {
			e.Checks = append(e.Checks, q.inquirerOf(svc.rules[name]))
		}
		if compiled.decision != nil {
			e.Checks = append(e.Checks, q.inquirerOf(compiled.decision))
		}
		q.addEndpoint(svc, compiled, e)
	}
	if svc.AuthenticateOnly {
		q.addEndpoint(svc, &svc.unrouted, &Endpoint{Pattern: anyPath()})
	}
}

func (q *Inquirer) inquirerOf(c *check) *policy.Inquirer {
	if q.checks[c.Check] == nil {
		q.checks[c.Check] = c.Inquirer()
	}
	return q.checks[c.Check]
}

func (q *Inquirer) addEndpoint(svc *service, compiled *endpoint, e *Endpoint) {
	e.Service, e.PolicyHash, e.Public, e.Shadow = svc.Service, svc.policyHash, compiled.public, compiled.shadow
	readsWay := slices.ContainsFunc(e.Checks, func(c *policy.Inquirer) bool { return c.Reads("identity", "method") })
	setsScope := e.Route != nil && e.Route.Config.Scope != nil || e.Route == nil && svc.Scope != nil || svc.DefaultScope == config.UserProject
	for _, way := range q.ways {
		if !compiled.accepts(way) {
			continue
		}
		e.Ways = append(e.Ways, way)
		alike := func(other config.Way) bool { return !setsScope || asksForScope(other) == asksForScope(way) }
		if readsWay || !slices.ContainsFunc(e.distinctWays, alike) {
			e.distinctWays = append(e.distinctWays, way)
		}
	}
	q.endpoints, q.byEndpoint[compiled] = append(q.endpoints, e), e
}

// configuredWays lists the ways in which anyone can authenticate.
func (e *Engine) configuredWays() []config.Way {
	ways := []config.Way{config.ByCertificate}
	if len(e.metadata) > 0 {
		ways = append(ways, config.ByMetadata)
	}
	for _, way := range []config.Way{config.ByKeywayToken, config.ByKeystoneToken, config.ByOAuthToken, config.BySignedToken} {
		if e.tokens.AcceptsAny([]config.Way{way}) {
			ways = append(ways, way)
		}
	}
	return ways
}

// openKeys lists the keys of the target that come from what a question leaves open.
func (e *Endpoint) openKeys(gaps policy.Gaps, way config.Way) (open []string) {
	// A variable that names the caller's scope has one value.
	isFree := func(variable int) bool { return !asksForScope(way) || !e.NamesScope(variable) }
	for i := range e.Target {
		if source := &e.Target[i]; source.Body && gaps&policy.NoBody != 0 || source.Query && gaps&policy.NoQuery != 0 ||
			source.Caller && gaps&(policy.NoUserID|policy.NoUserDetails) != 0 && (gaps&policy.NoUserID != 0 || !strings.Contains(source.Template, "user_id")) ||
			source.Scope && gaps&policy.NoScopeDetails != 0 && source.Template != "{scope.project_id}" && source.Template != "{scope.domain_id}" ||
			gaps&policy.NoPath != 0 && slices.ContainsFunc(source.Variables, isFree) {
			open = append(open, source.Key)
		}
	}
	return open
}

// describe words a doubt for people.
func (e *Endpoint) describe(doubt policy.Doubt) string {
	if doubt.Key == "" {
		return doubt.Text
	}
	at := slices.IndexFunc(e.Target, func(source route.TargetSource) bool { return source.Key == doubt.Key })
	switch {
	case at < 0:
		return "the stored " + doubt.Key
	case doubt.OfService:
		return doubt.Key + ", for which " + e.Target[at].Template + " gives nothing"
	}
	return e.Target[at].Template
}

// Telling lists the values of a path's variable that the route's checks tell from
// all others, for a caller, who may be nil. It reports false if there may be more.
func (e *Endpoint) Telling(caller *Supposed, variable int) (values []string, all bool) {
	var asSeen *policy.Caller
	if caller != nil && len(e.Ways) > 0 {
		if known, err := caller.session(e.Ways[0]); err == nil {
			asSeen = known.caller
		}
	}
	all = true
	for _, c := range e.Checks {
		all = all && !c.ReadsPath()
		for i := range e.Target {
			if source := &e.Target[i]; slices.Contains(source.Variables, variable) {
				found, listed := c.Telling(asSeen, source.Key)
				values, all = append(values, found...), all && listed && (source.Plain || len(found) == 0)
			}
		}
	}
	return values, all
}

// ReadsServiceToken reports whether a service's token can change the route's answer.
func (e *Endpoint) ReadsServiceToken() bool {
	takesTokens := slices.ContainsFunc(e.Ways, func(way config.Way) bool { return !asksForScope(way) })
	return takesTokens && slices.ContainsFunc(e.Checks, (*policy.Inquirer).ReadsServiceToken)
}
