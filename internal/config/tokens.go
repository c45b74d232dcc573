package config

import (
	"cmp"
	"errors"
	"net/netip"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Tokens lists other issuers of tokens.
type Tokens struct {
	Position textfile.Position `json:"-"`
	// The Keystone that validates its own tokens. keyway's login needs the `service` role there.
	Keystone *KeystoneTokens `json:"keystone"`
	// OAuth 2.0 servers.
	OAuth []OAuthIssuer `json:"oauth"`
	// The roles of which a token in `X-Service-Token` needs one. Default: `service`.
	ServiceRoles []string `json:"service_roles"`
}

// RemoteLimits bound the calls to an issuer.
type RemoteLimits struct {
	// How long the issuer's answer or keys are believed, and so how late a revocation there takes effect. A reload keeps them, unless the issuer's settings changed. Default: `1m`.
	CacheTime Duration `json:"cache_time"`
	// The longest wait for an answer. Default: `5s`.
	Timeout Duration `json:"timeout"`
}

func (r *RemoteLimits) setDefaults() {
	r.CacheTime.setDefault(time.Minute)
	r.Timeout.setDefault(5 * time.Second)
}

// KeystoneTokens is a Keystone whose tokens are validated online.
type KeystoneTokens struct {
	KeystoneLogin
	RemoteLimits
	// The address given to clients in `WWW-Authenticate`. Default: `url`.
	WWWAuthenticateURI string `json:"www_authenticate_uri"`
	// Do not fetch the catalog, and so send no `X-Service-Catalog`.
	OmitCatalog bool `json:"omit_catalog"`
	// Refuse an expired user token even when a valid service token comes with it.
	RefuseExpired bool `json:"refuse_expired"`
}

// OAuthIssuer is an OAuth 2.0 server. With neither `jwks_url` nor `introspection_url`, its keys are found by OpenID Connect discovery.
type OAuthIssuer struct {
	Position textfile.Position `json:"-"`
	// The `iss` of its tokens, exactly. The directory needs an identity provider with this issuer.
	Issuer string `json:"issuer"`
	// The values of `aud` of which a token needs one. Required, unless tokens are only introspected.
	Audiences []string `json:"audiences"`
	// Where its keys are, for verifying JWTs offline.
	JWKSURL string `json:"jwks_url"`
	// How long after `cache_time` its last keys stay in use while they cannot be fetched. Default: `5m`.
	KeyGrace Duration `json:"key_grace"`
	// The accepted signature algorithms. Default: all of ECDSA, EdDSA and RSA.
	Algorithms []Algorithm `json:"algorithms"`
	// The accepted `typ` headers. Default: `at+jwt`.
	Types []string `json:"types"`
	// Its RFC 7662 endpoint, for opaque tokens, and for JWTs if there is no `jwks_url`.
	IntrospectionURL string `json:"introspection_url"`
	// keyway's client id at the introspection endpoint.
	ClientID string `json:"client_id"`
	// keyway's secret there. Without one, the client certificate in `tls` authenticates keyway.
	ClientSecret Secret `json:"client_secret"`
	// What its opaque tokens start with. Of several issuers that introspect, only one may lack it, and gets the tokens that no other claims.
	TokenPrefix string `json:"token_prefix"`
	// The server's CA, and a client certificate.
	TLS ClientTLS `json:"tls"`
	RemoteLimits
	// The identity provider's protocol that picks the mapping. Default: `oauth2`.
	Protocol string `json:"protocol"`
	// The claim that holds the id of the token's project. Nested claims are joined with dots. Default: `project_id`.
	ProjectClaim string `json:"project_claim"`
	// The id of the project of a token without that claim. Default: the user's default project, if any.
	ProjectID string `json:"project_id"`
}

// Algorithm is a JWS algorithm that uses a public key.
type Algorithm string

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *Algorithm) UnmarshalText(text []byte) error {
	return oneOf(a, text, "ES256", "ES384", "ES512", "EdDSA", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
}

// UsesKeys reports whether the issuer's JWTs are verified offline.
func (o *OAuthIssuer) UsesKeys() bool { return o.JWKSURL != "" || o.IntrospectionURL == "" }

func (t *Tokens) complete(api *API) error {
	if t.ServiceRoles == nil {
		t.ServiceRoles = []string{"service"}
	}
	var errs []error
	if t.Keystone != nil {
		t.Keystone.setDefaults()
		errs = append(errs, t.Keystone.complete())
		if uri := t.Keystone.WWWAuthenticateURI; uri != "" && !isHTTP(uri) {
			errs = append(errs, t.Keystone.Position.Errorf("www_authenticate_uri is %q; write an address such as https://keystone.example.com:5000/v3", uri))
		}
	}
	for i := range t.OAuth {
		issuer := &t.OAuth[i]
		errs = append(errs, issuer.complete())
		if api != nil && issuer.Issuer == api.URL {
			errs = append(errs, issuer.Position.Errorf("%q is api.url, whose tokens are accepted already; remove this entry", issuer.Issuer))
		}
		for j := range i {
			errs = append(errs, issuer.differsFrom(&t.OAuth[j]))
		}
	}
	return errors.Join(errs...)
}

// differsFrom makes sure that no token could be sent to the wrong issuer.
func (o *OAuthIssuer) differsFrom(other *OAuthIssuer) error {
	a, b := o.TokenPrefix, other.TokenPrefix
	overlap := a == b || a != "" && b != "" && (strings.HasPrefix(a, b) || strings.HasPrefix(b, a))
	switch {
	case o.Issuer == other.Issuer:
		return o.Position.Errorf("the issuer %q is also on line %d; keep one", o.Issuer, other.Position.Line)
	case overlap && o.IntrospectionURL != "" && other.IntrospectionURL != "":
		return o.Position.Errorf("an opaque token could be of %q or of %q; give them token_prefix values that tell them apart", o.Issuer, other.Issuer)
	}
	return nil
}

func (o *OAuthIssuer) complete() error {
	o.setDefaults()
	o.KeyGrace.setDefault(5 * time.Minute)
	o.Protocol, o.ProjectClaim = cmp.Or(o.Protocol, "oauth2"), cmp.Or(o.ProjectClaim, "project_id")
	introspects := o.IntrospectionURL != ""
	switch {
	case o.Issuer == "":
		return o.Position.Errorf("an OAuth server needs its issuer, as its tokens' iss gives it")
	case o.UsesKeys() && len(o.Audiences) == 0:
		return o.Position.Errorf("the issuer %q needs audiences, or its tokens for any other service would be accepted here", o.Issuer)
	case introspects && o.ClientID == "":
		return o.Position.Errorf("introspection_url needs client_id, with client_secret or a client certificate in tls")
	case !introspects && (o.ClientID != "" || o.ClientSecret.IsSet() || o.TokenPrefix != ""):
		return o.Position.Errorf("client_id, client_secret and token_prefix are for introspection; add introspection_url or remove them")
	case !introspects && o.JWKSURL == "" && !IsPrivateURL(o.Issuer):
		return o.Position.Errorf("the issuer %q is not an https address at which to discover its keys; add jwks_url", o.Issuer)
	}
	for _, address := range []string{o.JWKSURL, o.IntrospectionURL} {
		if address != "" && !IsPrivateURL(address) {
			return o.Position.Errorf("%q must be an https address with no user in it; http will do only on loopback", address)
		}
	}
	return nil
}

// IsPrivateURL reports whether nobody on the network can read or answer a request to a URL.
func IsPrivateURL(text string) bool {
	address, ok := parseHTTP(text)
	if !ok {
		return false
	}
	ip, _ := netip.ParseAddr(address.Hostname())
	return address.Scheme == "https" || ip.IsLoopback() || address.Hostname() == "localhost"
}

func isHTTP(text string) bool {
	_, ok := parseHTTP(text)
	return ok
}
