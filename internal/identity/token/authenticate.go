package token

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
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/tokenbind"
)

// Request is a request with tokens, and what its service asks of them.
type Request struct {
	Presented
	// Certificate is the caller's, or nil.
	Certificate *peer.Certificate
	// Source stands for a caller without a certificate.
	Source Source
	// Method, Path (with its query) and ServiceType are for access rules.
	Method, Path, ServiceType string

	// Ways are the accepted ones; nil means all.
	Ways                 []config.Way
	RequireBound         bool
	ServiceWaivesBinding bool
}

// Caller is who a request's tokens say sent it.
type Caller struct {
	User Valid
	// Service is the zero value if no service token came.
	Service Valid
	// ByCertificate is true if the certificate proved possession of either
	// token. It must then pass peer's VerifyHolder too.
	ByCertificate bool
}

// Identity returns the user's identity, with the service's in it.
func (c Caller) Identity() extauthz.Identity {
	identity := *c.User.Identity
	identity.Service = c.Service.Identity
	return identity
}

// Authenticate checks a request's tokens. Every 401 has its challenge.
func (v *Verifier) Authenticate(ctx context.Context, request *Request, dir *directory.Snapshot, now time.Time) (Caller, error) {
	caller, err := v.authenticate(ctx, request, dir, now)
	if err != nil {
		return Caller{}, v.Refuse(request.Presented, err)
	}
	return caller, nil
}

// Refuse adds the challenge for a bad token to an error that is a 401.
func (v *Verifier) Refuse(presented Presented, err error) error {
	denial := *reason.Of(err) // A copy, since a refusal may be cached.
	if denial.Code.Status == http.StatusUnauthorized {
		denial.Challenge = v.challenges.refusing(presented)
	}
	return &denial
}

func (v *Verifier) authenticate(ctx context.Context, request *Request, dir *directory.Snapshot, now time.Time) (caller Caller, err error) {
	how := lookup{ways: request.Ways, source: request.Source}
	if request.Certificate != nil {
		how.source = certificateSource{request.Certificate}
	}
	forwarded := request.service != ""
	if forwarded {
		if caller.Service, err = v.validateService(ctx, request, how, dir, now); IsRefusal(err) {
			return Caller{}, reason.InvalidServiceToken.Deny("X-Service-Token is refused: %v", err)
		} else if err != nil {
			return Caller{}, err
		}
		caller.ByCertificate, how.allowExpired = caller.Service.Thumbprint != "", v.allowExpired
	}
	if caller.User, err = v.validate(ctx, request.user, how, dir, now); err != nil {
		return Caller{}, err
	}
	bound := caller.User.Thumbprint != ""
	if waived := bound && forwarded && request.ServiceWaivesBinding; !waived {
		if err := checkBinding(caller.User.Token, request); err != nil {
			return Caller{}, reason.About(caller.User.Identity.User.ID, err)
		}
		caller.ByCertificate = caller.ByCertificate || bound
	}
	// As in auth_token, a service may make the further calls that an allowed one needs.
	if !forwarded {
		if err := caller.User.accessRules.check(request); err != nil {
			return Caller{}, reason.About(caller.User.Identity.User.ID, err)
		}
	}
	return caller, nil
}

type certificateSource struct{ *peer.Certificate }

// SourceName is not the thumbprint, since a workload can have itself issued any number of certificates.
func (c certificateSource) SourceName() string { return c.Issuer + " " + c.String() }

func (v *Verifier) validateService(ctx context.Context, request *Request, how lookup, dir *directory.Snapshot, now time.Time) (Valid, error) {
	if request.user == "" {
		return Valid{}, reason.InvalidServiceToken.Deny("no user's token came with it")
	}
	service, err := v.validate(ctx, request.service, how, dir, now)
	if err != nil {
		return Valid{}, err
	}
	if err := checkBinding(service.Token, request); err != nil {
		return Valid{}, err
	}
	if roles := service.Identity.Roles; !slices.ContainsFunc(roles, func(role string) bool { return slices.Contains(v.serviceRoles, role) }) {
		return Valid{}, reason.InvalidServiceToken.Deny("user %q has the roles %q, and needs one of %q", service.Identity.User.Name, roles, v.serviceRoles)
	}
	if err := service.accessRules.check(request); err != nil {
		return Valid{}, err
	}
	return service, nil
}

func checkBinding(token *Token, request *Request) error {
	if token.Thumbprint == "" {
		if request.RequireBound {
			return reason.TokenNotBound.Deny("require_bound_tokens is set, and the token from %s is not bound to a certificate", token.Issuer)
		}
		return nil
	}
	thumbprints := request.Certificate.Thumbprints()
	switch err := thumbprints.Confirm(token.Thumbprint); {
	case err == nil:
		return nil
	case request.Certificate == nil:
		return reason.TokenBindingMismatch.Deny("the token is bound to the certificate %s, and the request has none; "+
			"if the client sent one, have Envoy forward it with forward_client_cert_details", token.Thumbprint)
	case errors.Is(err, tokenbind.ErrNoCertificate):
		return reason.TokenBindingUnverifiable.Deny("the token is bound to a certificate, but the proxy forwarded neither Hash nor Cert of %s, "+
			"as an Istio waypoint does; check bound tokens at a gateway or sidecar", request.Certificate)
	case errors.Is(err, tokenbind.ErrNeedCertificate):
		return reason.TokenBindingUnverifiable.Deny("the token has Keystone's thumbprint, a hash of the certificate's PEM, and the proxy forwarded only Hash; " +
			"set cert: true in Envoy's set_current_client_cert_details")
	}
	return reason.TokenBindingMismatch.Deny("the token is bound to the certificate %s, but came with that of %s (%s)",
		token.Thumbprint, request.Certificate, thumbprints.RFC8705)
}
