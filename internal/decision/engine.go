package decision

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/internal/route"
)

// Directory gives the directory as it is now, or a denial if that is not known.
type Directory interface {
	Current() (*directory.Snapshot, error)
}

// Engine is one configuration, compiled. A reload makes a new one, so nothing
// that an Engine remembers outlives the files it was made from.
type Engine struct {
	directory    Directory
	services     selector
	trust        *peer.Trust
	peers        *peerCache
	metadata     []config.MetadataSource
	adminProject config.AdminProject
	tokens       *Tokens
	assertions   assertions
	limits       config.Limits
	// standIn is nil unless every service is in shadow mode.
	standIn  *service
	httpMode bool
	// answersAPI is the service of api.authzen, which needs no routes, or nil.
	answersAPI *service
}

// New reads and compiles all that a configuration names, and reports every mistake at once.
func New(settings *config.Config, dir Directory) (*Engine, error) {
	trust, trustErr := peer.New(settings.Certificates)
	tokens, tokensErr := newTokens(settings, trust)
	assertions, assertionsErr := newAssertions(settings)
	errs := []error{assertionsErr, trustErr, tokensErr}
	var services []*service
	for i := range settings.Services {
		if svc, err := newService(&settings.Services[i]); err != nil {
			errs = append(errs, err)
		} else {
			services = append(services, svc)
		}
	}
	selector, err := newSelector(services)
	if err := errors.Join(append(errs, err)...); err != nil {
		return nil, err
	}
	tokens.followSync(settings.Keystone, dir)
	return &Engine{
		directory: dir, services: selector, standIn: newStandIn(selector.byName), trust: trust, metadata: settings.MetadataSources, adminProject: settings.AdminProject,
		peers: newPeerCache(trust, settings.Certificates, settings.Limits.CachedCallers), tokens: tokens,
		limits: settings.Limits, httpMode: settings.Listen.HTTP != "", assertions: assertions, answersAPI: serviceOfAPI(settings.API, selector.byName),
	}, nil
}

// Trust returns the engine's view of certificates.
func (e *Engine) Trust() *peer.Trust { return e.trust }

// ServiceSummary describes a compiled service.
type ServiceSummary struct {
	Name, PolicyHash string
	// Routes are named as in Outcome.Route.
	Routes []string
}

// Services describes the services, by name.
func (e *Engine) Services() []ServiceSummary {
	var summaries []ServiceSummary
	for _, name := range keys(e.services.byName) {
		svc := e.services.byName[name]
		summary := ServiceSummary{Name: name, PolicyHash: svc.policyHash}
		for _, r := range svc.routes.Routes() {
			summary.Routes = append(summary.Routes, r.String())
		}
		summaries = append(summaries, summary)
	}
	return summaries
}

// Warnings lists what is allowed but probably not meant.
func (e *Engine) Warnings() []string {
	warnings := slices.Concat(e.trust.Warnings(), e.tokens.Warnings(), e.assertions.warnings, e.services.hostWarnings())
	if e.services.byDestination[""][anyHost] == contested {
		warnings = append(warnings, "several services have neither hosts nor destinations, so only a `service` context extension can select them")
	}
	for _, name := range keys(e.services.byName) {
		svc := e.services.byName[name]
		if len(svc.endpoints) == 0 && !svc.AuthenticateOnly && svc != e.answersAPI {
			warnings = append(warnings, fmt.Sprintf("service %q has no routes and is not authenticate_only, so it denies every request", name))
		}
		if svc.Shadow || slices.ContainsFunc(svc.endpoints, func(e endpoint) bool { return e.shadow }) {
			warnings = append(warnings, fmt.Sprintf("service %q has shadow set, so its denials are not all enforced", name))
		}
		warnings = append(warnings, e.tokenWarnings(svc)...)
		warnings = append(warnings, svc.targetWarnings()...)
		if svc.forwarding != nil {
			warnings = append(warnings, svc.forwarding.warnings...)
		}
		if e.httpMode {
			warnings = append(warnings, svc.httpModeWarnings()...)
		}
		for _, warning := range svc.policy.Warnings() {
			warnings = append(warnings, fmt.Sprintf("service %q: %s", name, warning))
		}
	}
	return warnings
}

// service is a config.Service with its routes and policy compiled.
type service struct {
	*config.Service
	routes     *route.Table
	policy     *policy.Set
	policyHash string
	// bundleRevision is as in Outcome.
	bundleRevision string
	rules          map[string]*check
	forwarding     *forwarding // nil for the default headers
	cors           *cors       // nil without
	// endpoints are by route.Route.Index; unrouted stands in where no route matches.
	endpoints []endpoint
	unrouted  endpoint
}

// endpoint is what a route and its service together ask of a request.
type endpoint struct {
	public, shadow, requireBound, hasRules bool

	ways     []config.Way // nil for all
	decision *check
	allowed  *reason.Code
}

func (e *endpoint) hasPolicy() bool { return e.hasRules || e.decision != nil }

// needsDirectory is false for a plain public route, which stays open while the store is away.
func (e *endpoint) needsDirectory() bool { return !e.public || e.decision != nil }

func (e *endpoint) accepts(way config.Way) bool { return e.ways == nil || slices.Contains(e.ways, way) }

// check is a rule or a Rego decision, with its denials made in advance.
type check struct {
	*policy.Check
	name                      string
	denied, unscoped, unknown *reason.Denial
}

func (c *check) denial(caller *extauthz.Identity) *reason.Denial {
	if isUnscoped(caller) {
		return c.unscoped
	}
	return c.denied
}

func newCheck(name string, find func(string) (*policy.Check, error)) (*check, error) {
	compiled, err := find(name)
	return &check{
		Check: compiled, name: name,
		denied:   reason.PolicyDenied.Deny("%q does not allow this caller", name),
		unscoped: reason.PolicyDenied.Deny("%q does not allow this caller; %s", name, noScopeAdvice),
		unknown: reason.PolicyUnknown.Deny(
			"%q cannot be decided from what the route supplies; add the missing keys to the route's target, or set on_unknown: defer", name),
	}, err
}

func newService(settings *config.Service) (*service, error) {
	routes, routesErr := route.ForService(settings)
	set, policyErr := policy.Load(settings.Policy)
	if err := errors.Join(routesErr, policyErr); err != nil {
		return nil, err
	}
	s := &service{Service: settings, routes: routes, policy: set, policyHash: set.Hash(), rules: map[string]*check{}, unrouted: endpoint{
		shadow: settings.Shadow, requireBound: settings.RequireBoundTokens, ways: settings.Authentication, allowed: reason.Authenticated,
	}}
	s.bundleRevision = bundleRevisions(set)
	forwarding, err := newForwarding(settings, routes)
	s.forwarding, s.cors = forwarding, newCORS(settings.CORS)
	errs := []error{err, routes.UseDescriptors(set.Descriptors())}
	for _, r := range routes.Routes() {
		compiled, err := s.newEndpoint(r)
		if err != nil {
			errs = append(errs, r.Config.Position.Errorf("route %s: %w", r, err))
		}
		s.endpoints = append(s.endpoints, compiled)
	}
	return s, errors.Join(append(errs, set.CheckInput())...)
}

func (s *service) newEndpoint(r *route.Route) (endpoint, error) {
	e := s.unrouted
	e.public, e.hasRules = r.Config.Public, len(r.AllRules()) > 0
	e.shadow = cmp.Or(e.shadow, r.Config.Shadow)
	e.requireBound = cmp.Or(e.requireBound, r.Config.RequireBoundTokens)
	if r.Config.Authentication != nil {
		e.ways = r.Config.Authentication
	}
	var err error
	if r.Config.Decision != "" {
		if e.decision, err = newCheck(r.Config.Decision, s.policy.Decision); err != nil {
			return e, err
		}
	}
	for _, name := range r.AllRules() {
		if s.rules[name] != nil {
			continue
		}
		rule, err := newCheck(name, s.policy.Rule)
		if err != nil {
			return e, err
		}
		s.rules[name] = rule
	}
	if e.hasPolicy() {
		e.allowed = reason.Allowed
	} else if e.public {
		e.allowed = reason.Public
	}
	return e, nil
}
