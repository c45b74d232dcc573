package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Service is one protected service.
type Service struct {
	Position textfile.Position `json:"-"`
	// The name in logs and metrics. A `service` context extension selects the service by it.
	Name string `json:"name"`
	// The hosts that select this service, such as `orders.example.com` or `*.example.com`. Default: any host.
	Hosts []string `json:"hosts"`
	// The values of `destination.principal` that select this service. Unlike the host, a caller cannot choose it. Default: any.
	Destinations []string `json:"destinations"`
	// The service's oslo and Rego policy.
	Policy Policy `json:"policy"`
	// What to do when a rule depends on something the proxy cannot know: `deny`, or `defer` to the service's own enforcer. Default: `deny`.
	OnUnknown OnUnknown `json:"on_unknown"`
	// The scope of a certificate caller who asks for none: `unscoped`, or `user_project` for the user's default project. Default: `unscoped`.
	DefaultScope DefaultScope `json:"default_scope"`
	// Let any authenticated caller through where no route matches, for a service that enforces its own policy.
	AuthenticateOnly bool `json:"authenticate_only"`
	// Accept `%2F` in paths, as part of a segment.
	AllowEncodedSlashes bool `json:"allow_encoded_slashes"`
	// The proxy's `max_request_bytes`. With `allow_partial_message`, Envoy may call a body whole that it cut there; a body that is read is then refused if it reaches this size with no `Content-Length`, or passes it.
	MaxBodyBytes int `json:"max_body_bytes"`
	// Accept `;jsessionid=ID` at the end of a path, if the request is allowed both with it dropped and with it kept.
	AllowJSessionID bool `json:"allow_jsessionid"`
	// The ways to authenticate that are accepted: `certificate`, `metadata`, `keyway_token`, `keystone_token`, `oauth_token`, `signed_token`. Default: all that are configured.
	Authentication []Way `json:"authentication"`
	// Refuse tokens that are not bound to a certificate.
	RequireBoundTokens bool `json:"require_bound_tokens"`
	// Accept a bound user token without its certificate when a valid service token comes with it.
	ServiceTokenWaivesBinding bool `json:"service_token_waives_binding"`
	// The service's type in Keystone's catalog, which the access rules of application credentials name.
	Type string `json:"type"`
	// Log and count each verdict, but let the request through.
	Shadow bool `json:"shadow"`
	// Which identity headers the backend gets: `auth_token` for all, `minimal` for `X-User-Id`, `X-Roles` and the one that names the scope, or `none`. Default: `auth_token`.
	IdentityHeaders IdentityHeaders `json:"identity_headers"`
	// Further headers that the backend gets of an authenticated caller. Each value is a template, such as `"{caller.user_name}"`. A client's copy is removed on every route. `{caller.groups}` and `{caller.roles}` are sorted and joined by commas, with `,`, `"` and `%` in a name percent-encoded.
	Headers map[string]Template `json:"headers"`
	// Send the backend a signed JWT about the caller, in `X-Keyway-Assertion`. Write `{}` for the defaults.
	Assertion *ServiceAssertion `json:"assertion" bind:"filled"`
	// Let pages of the listed origins call the service, and refuse unsafe requests from any other.
	CORS *CORS `json:"cors" bind:"filled"`
	// The scope of a certificate caller on each route that has none of its own, and has the path variables that this names. If it names none, also of what `authenticate_only` lets through.
	Scope *RouteScope `json:"scope" bind:"filled"`
	// Which requests exist, and what each needs.
	Routes []Route `json:"routes"`
	// A file with further `routes`, as `keyway routes import` writes it.
	RoutesFile Path `json:"routes_file" bind:"filled"`
}

// OnUnknown is what a service does with a policy answer of unknown.
type OnUnknown string

// The values of OnUnknown.
const (
	DenyUnknown  OnUnknown = "deny"
	DeferUnknown OnUnknown = "defer"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (o *OnUnknown) UnmarshalText(text []byte) error {
	return oneOf(o, text, DenyUnknown, DeferUnknown)
}

// DefaultScope is the scope of a certificate caller who asks for none.
type DefaultScope string

// The values of DefaultScope.
const (
	Unscoped    DefaultScope = "unscoped"
	UserProject DefaultScope = "user_project"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *DefaultScope) UnmarshalText(text []byte) error { return oneOf(d, text, Unscoped, UserProject) }

// IdentityHeaders says which identity headers a backend gets.
type IdentityHeaders string

// The values of IdentityHeaders.
const (
	AuthTokenHeaders IdentityHeaders = "auth_token"
	MinimalHeaders   IdentityHeaders = "minimal"
	NoHeaders        IdentityHeaders = "none"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (i *IdentityHeaders) UnmarshalText(text []byte) error {
	return oneOf(i, text, AuthTokenHeaders, MinimalHeaders, NoHeaders)
}

// Way is a way to authenticate.
type Way string

// The values of Way.
const (
	ByCertificate   Way = "certificate"
	ByMetadata      Way = "metadata"
	ByKeywayToken   Way = "keyway_token"
	ByKeystoneToken Way = "keystone_token"
	ByOAuthToken    Way = "oauth_token"
	BySignedToken   Way = "signed_token"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (w *Way) UnmarshalText(text []byte) error {
	return oneOf(w, text, ByCertificate, ByMetadata, ByKeywayToken, ByKeystoneToken, ByOAuthToken, BySignedToken)
}

func oneOf[T ~string](target *T, text []byte, choices ...T) error {
	if slices.Contains(choices, T(text)) {
		*target = T(text)
		return nil
	}
	names := make([]string, len(choices))
	for i, choice := range choices {
		names[i] = string(choice)
	}
	return fmt.Errorf("%q is not one of %s", text, strings.Join(names, ", "))
}

func (c *Config) completeServices() error {
	var errs []error
	lines := map[string]int{}
	for i := range c.Services {
		service := &c.Services[i]
		if first, taken := lines[service.Name]; taken {
			errs = append(errs, service.Position.Errorf("the service on line %d is also named %q; rename one", first, service.Name))
		}
		lines[service.Name] = service.Position.Line
		errs = append(errs, service.complete())
	}
	return errors.Join(errs...)
}

func (s *Service) complete() error {
	s.OnUnknown = cmp.Or(s.OnUnknown, DenyUnknown)
	s.DefaultScope = cmp.Or(s.DefaultScope, Unscoped)
	s.IdentityHeaders = cmp.Or(s.IdentityHeaders, AuthTokenHeaders)
	if s.Assertion != nil {
		s.Assertion.Audience = cmp.Or(s.Assertion.Audience, s.Name)
	}
	var errs []error
	if s.CORS != nil {
		errs = append(errs, s.CORS.complete())
	}
	if s.Scope != nil && !s.Scope.isOne() {
		errs = append(errs, s.Position.Errorf("%s", oneScope))
	}
	if s.Name == "" {
		errs = append(errs, s.Position.Errorf("a service needs a name"))
	}
	if s.MaxBodyBytes < 0 {
		errs = append(errs, s.Position.Errorf("max_body_bytes of service %q is below zero; give the proxy's max_request_bytes", s.Name))
	}
	for key, empty := range map[string]bool{
		"hosts":          s.Hosts != nil && len(s.Hosts) == 0,
		"destinations":   s.Destinations != nil && len(s.Destinations) == 0,
		"authentication": s.Authentication != nil && len(s.Authentication) == 0,
	} {
		if empty {
			errs = append(errs, s.Position.Errorf("%s of service %q is an empty list; name one, or leave the key out to accept any", key, s.Name))
		}
	}
	if slices.Contains(s.Destinations, "") {
		errs = append(errs, s.Position.Errorf("destinations of service %q has an empty item; name a principal, or leave the key out to accept any", s.Name))
	}
	for i := range s.Routes {
		errs = append(errs, s.Routes[i].complete())
	}
	if s.RoutesFile != "" {
		further, err := ReadRoutes(s.RoutesFile)
		s.Routes, errs = append(s.Routes, further...), append(errs, err)
	}
	return errors.Join(errs...)
}
