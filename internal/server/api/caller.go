package api

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

// begin takes the directory that the call will see, and finds the client's certificate.
func (c *call) begin() (err error) {
	if c.dir, err = c.Store.Current(); err != nil {
		return err
	}
	var farthest *peer.Certificate
	xfcc := c.header("x-forwarded-client-cert")
	switch state := c.request.TLS; {
	case c.isFromProxy():
		farthest, err = c.Trust.Farthest(xfcc, "", "")
	case state != nil && len(state.VerifiedChains) > 0:
		farthest, err = c.Trust.Connected(state.VerifiedChains[0][0], xfcc, slices.Concat(state.PeerCertificates[1:], state.VerifiedChains[0][1:])...)
	}
	if farthest == nil {
		return err
	}
	if !c.Trust.IsProxy(farthest) {
		c.certificate = farthest
	}
	return farthest.CheckBlocks(c.dir)
}

func (c *call) header(name string) string { return strings.Join(c.request.Header.Values(name), ",") }

func (c *call) isFromProxy() bool {
	local, _ := c.request.Context().Value(http.LocalAddrContextKey).(net.Addr)
	overSocket := local != nil && local.Network() == "unix"
	return slices.ContainsFunc(c.Settings.API.ProxyAddresses, func(proxy config.ProxyAddress) bool {
		return proxy.Contains(c.remoteIP()) || overSocket && !proxy.IsValid()
	})
}

func (c *call) remoteIP() netip.Addr {
	remote, _ := netip.ParseAddrPort(c.request.RemoteAddr)
	return remote.Addr().Unmap()
}

// SourceName implements token.Source.
func (c *call) SourceName() string { return c.remoteIP().String() }

// authenticate finds the caller by a token or, without one, by the certificate and the scope headers.
func (c *call) authenticate() error {
	return c.authenticateWith(func() error {
		subject, err := c.tokenlessSubject()
		if err != nil {
			return err
		}
		return c.enterScope(subject, false)
	})
}

func (c *call) authenticateWith(byCertificate func() error) error {
	if err := c.begin(); err != nil {
		return err
	}
	presented, err := token.FromHeaders(c.headers())
	switch {
	case err != nil:
		return err
	case presented.Any():
		return c.byToken(presented)
	}
	return byCertificate()
}

func (c *call) headers() []extauthz.Header {
	var headers []extauthz.Header
	for name := range c.request.Header {
		headers = append(headers, extauthz.Header{Name: strings.ToLower(name), Value: c.header(name)})
	}
	return headers
}

func (c *call) byToken(presented token.Presented) error {
	caller, err := c.Tokens.Authenticate(c.request.Context(), &token.Request{
		Presented: presented, Certificate: c.certificate, Source: c,
		Method: c.request.Method, Path: c.request.URL.EscapedPath(), ServiceType: "identity",
	}, c.dir, c.now)
	if err != nil {
		return err
	}
	if caller.ByCertificate {
		if _, err := c.Trust.VerifyHolder(c.certificate, c.now); err != nil {
			return c.Tokens.Refuse(presented, err)
		}
	}
	c.identity = new(caller.Identity())
	return nil
}

func (c *call) needCertificate() error {
	switch {
	case c.certificate != nil:
		return nil
	case c.isFromProxy() || c.header("x-forwarded-client-cert") == "":
		return reason.NoCredentials.Deny("the request has no client certificate; the listener asks for one if api.tls has client_ca_file")
	}
	return reason.NoCredentials.Deny("x-forwarded-client-cert is not believed from %s; if that is your proxy, "+
		"list it in api.proxy_addresses, or its certificate in certificates.trusted_proxies", c.remoteIP())
}

// claimant returns the holder of a certificate from a trusted issuer.
func (c *call) claimant() (*authn.Claimant, error) {
	if err := c.needCertificate(); err != nil {
		return nil, err
	}
	if _, err := c.Trust.Verify(c.certificate, c.now); err != nil {
		return nil, err
	}
	return &authn.Claimant{
		Issuer: c.certificate.Issuer, ProviderID: c.certificate.ProviderID(), Protocol: c.Settings.Certificates.Protocol, Attributes: c.certificate.Attributes,
	}, nil
}

func (c *call) tokenlessSubject() (authn.Subject, error) {
	claimant, err := c.claimant()
	if err != nil {
		return authn.Subject{}, err
	}
	return claimant.Identify(c.dir)
}

// enterScope makes a certificate's user the caller, in the scope that the headers ask for.
// With orUserProject and no such headers, that is the default project if the user holds roles there.
func (c *call) enterScope(subject authn.Subject, orUserProject bool) error {
	scope, err := authn.ScopeFromHeaders(c.header)
	if err != nil {
		return err
	}
	identity, err := authn.Authorize(c.dir, subject, scope, c.Settings.AdminProject)
	if err == nil {
		err = c.Tokens.AgeLimit.Check(&identity, c.dir, c.now)
	}
	if err != nil {
		return err
	}
	if orUserProject && scope == (authn.ScopeRequest{}) {
		if scoped, err := authn.Authorize(c.dir, subject, authn.ScopeRequest{UserProject: true}, c.Settings.AdminProject); err == nil {
			identity = scoped
		}
	}
	identity.Method = string(config.ByCertificate)
	c.identity, c.attributes = &identity, c.certificate.Attributes
	return nil
}

// authorize asks a rule about the authenticated caller. An answer of unknown denies.
func (c *call) authorize(rule *policy.Check, target rego.Target) error {
	answer, err := rule.Evaluate(c.request.Context(), policy.Question{Caller: policy.NewCaller(c.identity, c.attributes), Target: target})
	if err != nil || answer.Verdict == rego.Allow {
		return err
	}
	return failure(http.StatusForbidden, "You are not authorized to perform the requested action: %s.", rule).
		because(reason.PolicyDenied.Deny("%s does not allow user %q with the roles %q on %s", rule, c.identity.User.ID, c.identity.Roles, authn.DescribeScope(c.identity)))
}
