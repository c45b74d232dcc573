package decision

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/assertion"
	"github.com/keyway/keyway/internal/route"
)

// forwarding is what a service's backend is told of a caller, where that is not the default.
type forwarding struct {
	// The layout's own headers are those of values, and then the assertion's.
	layout     *extauthz.Layout
	values     []route.Value
	onlyCaller bool
	audience   string // "" without an assertion
	warnings   []string
}

var minimalHeaders = []string{"x-user-id", "x-roles", "x-project-id", "x-domain-id", "openstack-system-scope"}

// identitySets say which identity headers a backend gets, where that is not all.
var identitySets = map[config.IdentityHeaders]func(name string) bool{
	config.MinimalHeaders: func(name string) bool { return slices.Contains(minimalHeaders, name) },
	config.NoHeaders:      func(string) bool { return false },
}

// newForwarding returns nil for a service that takes the default.
func newForwarding(settings *config.Service, routes *route.Table) (*forwarding, error) {
	if settings.IdentityHeaders == config.AuthTokenHeaders && len(settings.Headers) == 0 && settings.Assertion == nil {
		return nil, nil
	}
	f, names := &forwarding{onlyCaller: true}, keys(settings.Headers)
	var errs []error
	for _, name := range names {
		value, err := routes.Value(settings.Headers[name])
		if strings.EqualFold(name, assertion.Header) {
			err = errors.New("it carries keyway's signed assertion; ask for that with `assertion: {}`")
		} else if err == nil && value.FromRequest() {
			err = f.checkClientsValue(settings, name)
		}
		if err != nil {
			errs = append(errs, settings.Position.Errorf("header %s of service %q: %w", name, settings.Name, err))
		}
		f.values, f.onlyCaller = append(f.values, value), f.onlyCaller && value.OnlyCaller()
	}
	if settings.Assertion != nil {
		names, f.audience = append(names, assertion.Header), settings.Assertion.Audience
	}
	var err error
	if f.layout, err = extauthz.NewLayout(identitySets[settings.IdentityHeaders], names...); err != nil {
		errs = append(errs, settings.Position.Errorf("headers of service %q: %w", settings.Name, err))
	}
	return f, errors.Join(errs...)
}

// forwarded is a session's headers for one service, with all else that they were made from.
type forwarded struct {
	service    *forwarding
	values     []string
	thumbprint string
	bound      bool
	until      time.Time
	assertion  *assertion.Signed // nil without one
	headers    *extauthz.IdentityHeaders
}

// forward returns the headers of a request that goes through. With an error they name nobody.
func (p *pass) forward(shadow bool) (*extauthz.IdentityHeaders, error) {
	f := p.service.forwarding
	if p.session == nil {
		return f.anonymous(shadow), nil
	} else if f == nil {
		return &p.session.headers, nil
	}
	headers, err := p.callerHeaders(f)
	if err != nil {
		return f.anonymous(shadow), err
	}
	return headers, nil
}

func (f *forwarding) anonymous(shadow bool) *extauthz.IdentityHeaders {
	if f == nil {
		return nil
	}
	return f.layout.Anonymous(shadow)
}

func (p *pass) callerHeaders(f *forwarding) (_ *extauthz.IdentityHeaders, err error) {
	next, last := forwarded{service: f}, p.session.forwardedTo(f)
	if p.explaining {
		last = nil
	}
	if last != nil && f.onlyCaller {
		next.values = last.values
	} else if next.values, err = p.headerValues(f); err != nil {
		return nil, err
	}
	if f.audience != "" {
		next.bound = p.cameBound()
		if next.until = p.identityEnds(); p.peer != nil {
			next.thumbprint = p.peer.certificate.Thumbprints().RFC8705
		} else if p.asserted != nil {
			next.thumbprint = p.asserted.Thumbprint
		}
	}
	if last != nil && last.thumbprint == next.thumbprint && last.bound == next.bound && last.until.Equal(next.until) && (last.assertion == nil || last.assertion.FreshAt(p.now)) {
		if next.assertion = last.assertion; slices.Equal(last.values, next.values) {
			return last.headers, nil
		}
	}
	return p.encodeHeaders(next)
}

func (p *pass) headerValues(f *forwarding) ([]string, error) {
	values := make([]string, len(f.values))
	for i := range f.values {
		value, err := p.match.Expand(f.values[i], p.request, p.identity(), p.dir)
		if err != nil {
			return nil, err
		}
		values[i] = strings.Clone(value)
	}
	return values, nil
}

// encodeHeaders completes made, and has the session remember it.
func (p *pass) encodeHeaders(made forwarded) (_ *extauthz.IdentityHeaders, err error) {
	f, values := made.service, made.values
	if f.audience != "" {
		sign := p.assertions.Sign
		if p.explaining {
			sign = p.assertions.Specimen
		}
		if made.assertion == nil {
			statement := assertion.Statement{Audience: f.audience, Identity: p.session.identity, Thumbprint: made.thumbprint, Bound: made.bound, Until: made.until}
			if made.assertion, err = sign(&statement, p.now); err != nil {
				return nil, fmt.Errorf("sign an assertion: %w", err)
			}
		}
		values = append(slices.Clip(values), made.assertion.Text)
	}
	if made.headers, err = f.layout.Headers(&p.session.headers, values); err != nil {
		return nil, reason.UnsafeHeader.Deny("%v", err)
	}
	if !p.explaining {
		p.session.rememberForwarded(&made)
	}
	return made.headers, nil
}

// identityEnds returns when the first thing that the caller's identity rests on ends, or zero.
func (p *pass) identityEnds() (first time.Time) {
	if p.asserted != nil {
		return p.asserted.Until
	}
	consider := func(end time.Time) {
		// What has ended already is not what the identity rests on.
		if end.After(p.now) && (first.IsZero() || end.Before(first)) {
			first = end
		}
	}
	for id := p.identity(); id != nil; id = id.Service {
		consider(id.RolesUntil)
	}
	if p.peer != nil {
		consider(p.peer.trusted.end())
		consider(p.peer.holder.end())
	}
	if token := p.bearer.User.Token; token != nil {
		consider(token.ExpiresAt)
	}
	if token := p.bearer.Service.Token; token != nil {
		consider(token.ExpiresAt)
	}
	if p.session.identity.Method == string(config.ByMetadata) {
		for _, text := range p.claimant.Attributes()["exp"] {
			seconds, _ := strconv.ParseFloat(text, 64)
			consider(time.Unix(int64(seconds), 0))
		}
	}
	return first
}

func (v *verdict) end() time.Time {
	if held := v.held.Load(); held != nil && held.end != endless {
		return time.UnixMicro(held.end)
	}
	return time.Time{}
}

func (s *session) forwardedTo(service *forwarding) *forwarded {
	if all := s.forwarded.Load(); all != nil {
		for _, known := range *all {
			if known.service == service {
				return known
			}
		}
	}
	return nil
}

// rememberForwarded keeps one for each service. Losing a race only repeats the work.
func (s *session) rememberForwarded(made *forwarded) {
	all := []*forwarded{made}
	if earlier := s.forwarded.Load(); earlier != nil {
		for _, known := range *earlier {
			if known.service != made.service {
				all = append(all, known)
			}
		}
	}
	s.forwarded.Store(&all)
}
