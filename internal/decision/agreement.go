package decision

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/format/payload"
	"github.com/keyway/keyway/internal/route"
)

// match finds a request's route. The match has none if the service lets unmatched
// requests through, and no backend could take this one for a route.
func (s *service) match(method, path string) (route.Match, error) {
	match, err := s.routes.Match(method, path, s.AllowEncodedSlashes)
	if s.AuthenticateOnly && reason.NoRoute.Is(err) {
		return match, s.routes.CheckSpelling(method, path, nil)
	}
	return match, err
}

// checkMethodOverride refuses a header by which many frameworks would run the request under another
// route, or with another method than its Rego decision saw.
func (p *pass) checkMethodOverride() error {
	for i := range p.request.Headers {
		switch header := &p.request.Headers[i]; header.Name {
		case "x-http-method-override", "x-http-method", "x-method-override":
			if header.Value == "" {
				continue
			}
			other, err := p.service.match(strings.ToUpper(header.Value), p.request.Path)
			if other.Route != p.match.Route || reason.AmbiguousPath.Is(err) {
				p.endpoint = &p.service.unrouted // One route's shadow mode does not cover the other.
				return reason.AmbiguousPath.Deny("%s asks for the method %.40q, which has another route; send the request with that method", header.Name, header.Value)
			}
			if rule := p.endpoint.decision; rule != nil && !strings.EqualFold(header.Value, p.request.Method) && rule.OverlooksOverride(header.Name) {
				return reason.AmbiguousPath.Deny("%s asks for the method %.40q, and %s reads the method but not that header; send the request with that method", header.Name, header.Value, rule.name)
			}
		}
	}
	return nil
}

// checkAnswer refuses a decision that Envoy could not carry out as it is meant.
func (p *pass) checkAnswer(answer *extauthz.Decision) error {
	if answer.Allowed && !answer.HeadersFit(p.request, p.limits.MaxRequestHeaders, p.limits.MaxRequestHeadersKB<<10) {
		return reason.TooManyHeaders.Deny("with keyway's own, the request's %d headers pass the proxy's limit of %d headers or %d KiB; "+
			"if the proxy allows more, say so in limits", len(p.request.Headers), p.limits.MaxRequestHeaders, p.limits.MaxRequestHeadersKB)
	}
	if answer.Edits == nil {
		return nil
	}
	if err := answer.Check(p.request); err != nil {
		return reason.PolicyError.Deny("the result of %s is unusable: %v", p.rule, err)
	}
	edited := slices.Clone(answer.Edits.RemoveQuery)
	for _, parameter := range answer.Edits.SetQuery {
		edited = append(edited, parameter.Name)
	}
	_, query, _ := strings.Cut(p.request.Path, "?")
	for _, key := range edited {
		if _, err := payload.QueryValue(query, key, true); err != nil || hasEscapedKey(query, key) {
			return reason.AmbiguousQuery.Deny("%s edits the query key %q, and the request spells it in a way that Envoy would leave in", p.rule, key)
		}
	}
	return nil
}

// hasEscapedKey finds a key that is escaped without need. Envoy compares keys without decoding them.
func hasEscapedKey(query, key string) bool {
	for pair := range strings.SplitSeq(query, "&") {
		sent, _, _ := strings.Cut(pair, "=")
		if name, _ := url.QueryUnescape(sent); name == key && sent != key && url.QueryEscape(key) == key {
			return true
		}
	}
	return false
}

// httpModeWarnings names what a service needs and only a check over gRPC tells.
func (s *service) httpModeWarnings() (warnings []string) {
	if s.Destinations != nil {
		warnings = append(warnings, fmt.Sprintf("service %q has destinations, so no check on listen.http can select it", s.Name))
	}
	if s.cors != nil {
		warnings = append(warnings, fmt.Sprintf("service %q has cors, so it refuses every check on listen.http", s.Name))
	}
	if len(s.Headers) > 0 {
		warnings = append(warnings, fmt.Sprintf("service %q has headers; with listen.http, Envoy passes on the client's copy of one that allowed_upstream_headers lacks", s.Name))
	}
	for _, e := range s.endpoints {
		if e.decision != nil && e.decision.NeedsGRPC() != "" {
			warnings = append(warnings, fmt.Sprintf("service %q: %s reads %s, so it refuses every check on listen.http", s.Name, e.decision.name, e.decision.NeedsGRPC()))
		}
	}
	slices.Sort(warnings)
	return slices.Compact(warnings)
}
