package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/format/textfile"
)

// API is the token endpoint and the Identity API. A server that has this section accepts keyway's own tokens.
type API struct {
	Position textfile.Position `json:"-"`
	// The API's address as clients reach it, without `/v3`. It is also the issuer of the tokens.
	URL string `json:"url"`
	// The listener's TLS. Clients may present a certificate from a CA in `client_ca_file`. Leave it out only behind a proxy that ends TLS.
	TLS *ServerTLS `json:"tls"`
	// The addresses whose `x-forwarded-client-cert` header is believed: IP addresses, CIDR ranges, or `unix` for a unix socket. Default: none.
	ProxyAddresses []ProxyAddress `json:"proxy_addresses"`
	// The id of the one mapping that the token endpoint uses for every CA that the listener accepts; an issuer's identity provider can still disable or confine it. Default: that of the certificate's identity provider, with `trusted_issuers`.
	OAuth2Mapping string `json:"oauth2_mapping"`
	// How long a token is valid. Default: `1h`.
	TokenLifetime Duration `json:"token_lifetime"`
	// The `aud` claim of the tokens. Default: `url`.
	Audience string `json:"audience"`
	// Private keys. The first signs tokens and all verify them. Default: a key that keyway makes under `state_dir`.
	SigningKeyFiles []Path `json:"signing_key_files"`
	// The public keys, as `/.well-known/jwks.json` gives them, in place of `signing_key_files` on a server that only checks.
	JWKSFile Path `json:"jwks_file"`
	// KeyFolder holds the keys that keyway makes. It is empty if the configuration names keys.
	KeyFolder Path `json:"-"`
	// The service catalog of the tokens. The API itself is added unless an `identity` service is listed.
	Catalog []CatalogService `json:"catalog"`
	// Overrides of the API's own access rules.
	Policy Policy `json:"policy"`
	// Serves the read-only web console at `/console/`, to the certificate of a `reader` on the system. The server makes one page at a time, with a tenth of a CPU while it answers 1,000 checks a second or more; one that has waited 20 seconds gets 503.
	Console bool `json:"console"`
	// The decision API, OpenID AuthZEN 1.0. Off unless set.
	AuthZEN *AuthZEN `json:"authzen"`
}

// CatalogService is one service of the catalog.
type CatalogService struct {
	Position textfile.Position `json:"-"`
	// The service's type, such as `compute`.
	Type string `json:"type"`
	// The service's name. Default: its type.
	Name string `json:"name"`
	// Where the service is.
	Endpoints []CatalogEndpoint `json:"endpoints"`
}

// CatalogEndpoint is one address of a service.
type CatalogEndpoint struct {
	Position textfile.Position `json:"-"`
	// The address. `$(project_id)s` stands for the token's project; a token without one lacks the endpoint.
	URL string `json:"url"`
	// `public`, `internal` or `admin`. Default: `public`.
	Interface EndpointInterface `json:"interface"`
	// The region. Default: `RegionOne`.
	Region string `json:"region"`
}

// EndpointInterface says whom an endpoint is for.
type EndpointInterface string

// UnmarshalText implements encoding.TextUnmarshaler.
func (e *EndpointInterface) UnmarshalText(text []byte) error {
	return oneOf(e, text, "public", "internal", "admin")
}

// DefaultRegion is the region of an endpoint that names none.
const DefaultRegion = "RegionOne"

// ProxyAddress is a range of IP addresses, or the zero range for a unix socket.
type ProxyAddress struct{ netip.Prefix }

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *ProxyAddress) UnmarshalText(text []byte) error {
	if address, err := netip.ParseAddr(string(text)); err == nil {
		p.Prefix = netip.PrefixFrom(address.Unmap(), address.Unmap().BitLen())
		return nil
	}
	if string(text) == "unix" {
		return nil
	}
	var err error
	if p.Prefix, err = netip.ParsePrefix(string(text)); err != nil {
		return fmt.Errorf("%q is not an IP address, a range such as 10.0.0.0/24, or unix", text)
	}
	if p.Bits() == 0 {
		return fmt.Errorf("%s would let anyone claim any certificate; list only the proxy's addresses", text)
	}
	return nil
}

func (a *API) complete(stateDir OutputPath, listen Address) error {
	a.URL = strings.TrimSuffix(strings.TrimRight(a.URL, "/"), "/v3")
	a.Audience = cmp.Or(a.Audience, a.URL)
	a.TokenLifetime.setDefault(time.Hour)
	if len(a.SigningKeyFiles) == 0 && a.JWKSFile == "" {
		a.KeyFolder = Path(filepath.Join(string(stateDir), "token-keys"))
	}
	var errs []error
	if address, ok := parseHTTP(a.URL); !ok || address.RawQuery != "" || address.Fragment != "" {
		errs = append(errs, a.Position.Errorf("api.url is %q; write the address that clients use, such as https://keyway.example.com:5000", a.URL))
	}
	if a.TokenLifetime.Duration < time.Second {
		errs = append(errs, a.Position.Errorf("api.token_lifetime is under a second, so every token would have expired"))
	}
	if listen != "" && a.TLS == nil && len(a.ProxyAddresses) == 0 {
		errs = append(errs, a.Position.Errorf("the API needs tls, or proxy_addresses if a proxy ends TLS for it"))
	}
	if a.Console && listen == "" {
		errs = append(errs, a.Position.Errorf("api.console needs listen.api; set that, or run `keyway console` in its place"))
	}
	if a.JWKSFile != "" && (listen != "" || len(a.SigningKeyFiles) > 0) {
		errs = append(errs, a.Position.Errorf("api.jwks_file is for a server that only checks tokens; remove it, or remove listen.api and signing_key_files"))
	}
	for i := range a.Catalog {
		errs = append(errs, a.Catalog[i].complete())
	}
	return errors.Join(errs...)
}

func (s *CatalogService) complete() error {
	s.Name = cmp.Or(s.Name, s.Type)
	if s.Type == "" || len(s.Endpoints) == 0 {
		return s.Position.Errorf("a service of the catalog needs a type and endpoints")
	}
	for i := range s.Endpoints {
		endpoint := &s.Endpoints[i]
		endpoint.Interface, endpoint.Region = cmp.Or(endpoint.Interface, "public"), cmp.Or(endpoint.Region, DefaultRegion)
		if !strings.Contains(endpoint.URL, "://") {
			return endpoint.Position.Errorf("an endpoint needs a url, such as https://compute.example.com/v2.1")
		}
	}
	return nil
}

// parseHTTP accepts an http or https URL with a host and no user.
func parseHTTP(text string) (*url.URL, bool) {
	address, err := url.Parse(text)
	return address, err == nil && address.Host != "" && address.User == nil && (address.Scheme == "https" || address.Scheme == "http")
}
