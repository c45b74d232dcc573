package access

import (
	"context"
	"iter"
	"net/http"
	"slices"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/internal/route"
	"github.com/keyway/keyway/rego"
)

const (
	// otherValue stands for every value of a variable that no check tells from the rest.
	otherValue = "anyothervalue"
	// maxSamples bounds the requests tried for one route and caller. Past it the answer may be unknown.
	maxSamples = 256
	// routeGaps is all that a route leaves open besides its variables.
	routeGaps = policy.NoHost | policy.NoQuery | policy.NoHeaders | policy.NoBody | policy.NoConnection
)

// pattern is one method of a route: all the requests that fall under it.
type pattern struct {
	Route
	endpoint *decision.Endpoint
	// request lacks its path.
	request extauthz.Request
	gaps    policy.Gaps
}

// patterns lists those of a service, or for "" of all.
func (s *Survey) patterns(service string) (patterns []*pattern) {
	for _, e := range s.inquirer.Endpoints() {
		if service != "" && e.Service.Name != service {
			continue
		}
		base := pattern{Route{e.Service.Name, "*", e.Path}, e, extauthz.Request{ContextExtensions: s.inquirer.ForService(e.Service.Name)}, routeGaps}
		for _, method := range e.Methods {
			p := base
			p.Method, p.request.Method = method, method
			patterns = append(patterns, &p)
		}
		if e.Methods != nil {
			continue
		}
		// Any method will do that no other route takes.
		for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete, "OTHER"} {
			base.request.Method = method
			if found, _ := s.inquirer.Find(base.filled(nil)); found == e {
				break
			}
		}
		base.gaps |= policy.NoMethod
		patterns = append(patterns, &base)
	}
	return patterns
}

// filled returns the request with these values for the variables. One that is left out or "" is otherValue.
func (p *pattern) filled(values []string) *extauthz.Request {
	whole := make([]string, len(p.endpoint.Variables))
	copy(whole, values)
	for i := range whole {
		if whole[i] == "" {
			whole[i] = otherValue
		}
	}
	request := p.request
	request.Path = p.endpoint.Fill(whole)
	return &request
}

// choices are the values worth trying for each variable of a route, for one caller.
type choices struct {
	values [][]string
	// naming are the values with which the route names the caller's scope.
	naming []string
	// complete is set if any other value does what otherValue does.
	complete bool
}

func (p *pattern) choicesFor(caller *decision.Supposed) choices {
	id := &extauthz.Identity{}
	if caller != nil {
		id = &caller.Identity
	}
	c := choices{values: make([][]string, len(p.endpoint.Variables)), complete: true, naming: p.endpoint.Naming(route.Scope{
		ProjectID: id.Project.ID, ProjectName: id.Project.Name, ProjectDomainID: id.ProjectDomain.ID, ProjectDomainName: id.ProjectDomain.Name,
		DomainID: id.Domain.ID, DomainName: id.Domain.Name,
	})}
	for i := range c.values {
		telling, all := p.endpoint.Telling(caller, i)
		if !all {
			c.complete = false
			telling = append(telling, ownValues(id)...)
		}
		c.add(i, "", c.naming[i])
		c.add(i, telling...)
	}
	return c
}

// ownValues are those that a policy most likely wants of a variable, where it does not show which.
func ownValues(id *extauthz.Identity) []string {
	return []string{id.Project.ID, id.User.ID, id.Domain.ID, id.ProjectDomain.ID, id.Project.Name, id.User.Name}
}

func (c *choices) add(variable int, values ...string) {
	for _, value := range values {
		if !slices.Contains(c.values[variable], value) {
			c.values[variable] = append(c.values[variable], value)
		}
	}
}

// samples lists each way to choose, starting with otherValue for all. If there are
// too many, the choices are no longer complete. The list is reused.
func (c *choices) samples() iter.Seq[[]string] {
	return func(yield func([]string) bool) {
		sample := make([]string, len(c.values))
		for n := range maxSamples {
			for i, values := range c.values {
				sample[i], n = values[n%len(values)], n/len(values)
			}
			if n > 0 || !yield(sample) {
				return
			}
		}
		c.complete = false
	}
}

// question is one request, put to the endpoint that it falls under.
type question struct {
	endpoint *decision.Endpoint
	request  *extauthz.Request
	gaps     policy.Gaps
}

func (s *Survey) ask(ctx context.Context, q question, caller *decision.Supposed) decision.Finding {
	return s.inquirer.Ask(ctx, q.endpoint, q.request, q.gaps, caller)
}

// reached is the best that a caller gets, with the question that got it.
type reached struct {
	decision.Finding
	question question
	values   []string
}

// try asks about one request of a pattern. It is denied if another route takes it.
func (s *Survey) try(ctx context.Context, p *pattern, values []string, gaps policy.Gaps, caller *decision.Supposed) reached {
	q := question{p.endpoint, p.filled(values), p.gaps | gaps}
	return reached{s.ask(ctx, q, caller), q, values}
}

// reach finds how far a caller, who may be nil, gets with any request of a pattern.
func (s *Survey) reach(ctx context.Context, p *pattern, caller *decision.Supposed) reached {
	c := p.choicesFor(caller)
	var open, best reached
	if !c.complete {
		if open = s.try(ctx, p, c.naming, policy.NoPath, caller); open.Verdict != rego.Unknown && open.Way == "" {
			return open
		}
	}
	for values := range c.samples() {
		found := s.try(ctx, p, values, 0, caller)
		if found.Rank() > best.Rank() || found.Rank() == best.Rank() && found.Way == "" && best.Way != "" {
			best, best.values = found, slices.Clone(values)
		}
		if best.Verdict == rego.Allow && best.Way == "" {
			return best
		}
	}
	if !c.complete && open.question.request == nil {
		open = s.try(ctx, p, c.naming, policy.NoPath, caller)
	}
	if best.Verdict != rego.Allow && open.Rank() >= max(best.Rank(), 1) {
		return open
	}
	return best
}

func (r *reached) answer() Answer {
	answer := answerOf(&r.Finding)
	if answer.Verdict != Deny {
		answer.Where = where(r.question.endpoint, r.values)
	}
	return answer
}

func where(e *decision.Endpoint, values []string) (named map[string]string) {
	for i, value := range values {
		if value == "" {
			continue
		}
		if named == nil {
			named = map[string]string{}
		}
		named[e.Variables[i]] = value
	}
	return named
}

// asFar returns the test of whether another caller gets as far with the same request.
func (s *Survey) asFar(ctx context.Context, r *reached) func(*decision.Supposed) bool {
	return func(other *decision.Supposed) bool {
		found := s.ask(ctx, r.question, other)
		return found.Rank() >= r.Rank() && (found.Actions == nil || len(found.Actions) >= len(r.Actions))
	}
}

// explained is the answer with the grants that it rests on.
func (s *Survey) explained(ctx context.Context, r *reached, h *holding) Answer {
	answer := r.answer()
	answer.Via = s.via(h, s.asFar(ctx, r))
	return answer
}
