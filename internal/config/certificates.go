package config

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Certificates says which client certificates are believed.
type Certificates struct {
	Position textfile.Position `json:"-"`
	// The issuers whose certificates name users: distinguished names, or SPIFFE trust domains such as `spiffe://cluster.local`. Default: nobody.
	TrustedIssuers []string `json:"trusted_issuers"`
	// The proxies that may pass on another's certificate, each by its first URI SAN, else its first DNS SAN, or by its subject. Default: none.
	TrustedProxies []string `json:"trusted_proxies"`
	// CA certificates to verify signatures against. A leaf's direct issuer must be among them. If its root is too, the root's constraints and revocations apply. Default: the proxy's verification is believed.
	CAFiles []Path `json:"ca_files"`
	// Revocation lists, each signed by a CA in `ca_files`. Where `trust_domains` has every trusted issuer and there are no `ca_files`, the bundles' CAs stand in.
	CRLFiles []Path `json:"crl_files"`
	// Addresses of revocation lists, signed like those of `crl_files`. They are fetched in the background, and kept in `state_dir`. A start, a reload or `explain` waits up to 5 seconds for an address's first list, and `validate` fetches none.
	CRLURLs []string `json:"crl_urls"`
	// The longest time between two fetches of each of `crl_urls`. A list is fetched sooner if it is about to lapse. Default: `1m`.
	CRLRefresh Duration `json:"crl_refresh"`
	// CRLFolder keeps the lists of CRLURLs.
	CRLFolder OutputPath `json:"-"`
	// SPIFFE trust domains. A certificate with an ID in one, signed under its bundle, has the issuer `spiffe://NAME` whatever its CA is called.
	TrustDomains []TrustDomain `json:"trust_domains"`
	// The header in which a load balancer that ends TLS in front of Envoy sends the client's certificate. It needs `ca_files`, unless `trust_domains` has every trusted issuer.
	Forwarded *Forwarded `json:"forwarded"`
	// Believe `Issuer` in the text form of XFCC when there is no `Cert`. Set it only if every proxy writes `Issuer`; otherwise a SAN can imitate it.
	TrustTextIssuer bool `json:"trust_text_issuer"`
	// The part of the issuer's name that stands for the issuer in `trusted_issuers` and in the identity provider's id, such as `SSL_CLIENT_I_DN_CN`. Default: `SSL_CLIENT_I_DN`, the whole name.
	IssuerAttribute string `json:"issuer_attribute"`
	// The identity provider's protocol that picks the mapping. Default: `x509`.
	Protocol string `json:"protocol"`
}

// TrustDomain is a SPIFFE trust domain and its CAs.
type TrustDomain struct {
	Position textfile.Position `json:"-"`
	// The trust domain, such as `prod.example`.
	Name string `json:"name"`
	// Its CAs, in PEM or as a SPIFFE bundle in JSON.
	BundleFile Path `json:"bundle_file"`
}

// Forwarded is a load balancer's header for the client's certificate.
type Forwarded struct {
	Position textfile.Position `json:"-"`
	// The header's name. Default: `Client-Cert`, for `rfc9440`.
	Header string `json:"header"`
	// `rfc9440`, or `url_pem` for percent-encoded PEM. Default: `rfc9440`.
	Format ForwardedFormat `json:"format"`
	// The addresses or ranges from which the load balancer connects to Envoy. From any other, the header is ignored and removed, as it is in Envoy's HTTP mode, which sends no address. The API ignores it too.
	From []ProxyAddress `json:"from"`
}

// ForwardedFormat is how a load balancer writes a certificate.
type ForwardedFormat string

// The formats.
const (
	RFC9440       ForwardedFormat = "rfc9440"
	URLEncodedPEM ForwardedFormat = "url_pem"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (f *ForwardedFormat) UnmarshalText(text []byte) error {
	return oneOf(f, text, RFC9440, URLEncodedPEM)
}

func (f *Forwarded) complete() error {
	if f.Format = cmp.Or(f.Format, RFC9440); f.Format == RFC9440 {
		f.Header = cmp.Or(f.Header, "Client-Cert")
	}
	switch f.Header = strings.ToLower(f.Header); {
	case !httpguts.ValidHeaderFieldName(f.Header):
		return f.Position.Errorf("forwarded.header is %q; write the name of the load balancer's header, such as X-Amzn-Mtls-Clientcert-Leaf", f.Header)
	case slices.Contains([]string{"x-forwarded-client-cert", "host", "authorization"}, f.Header):
		return f.Position.Errorf("forwarded.header cannot be %s, which has a meaning of its own; have the load balancer use another", f.Header)
	case len(f.From) == 0 || slices.ContainsFunc(f.From, func(from ProxyAddress) bool { return !from.IsValid() }):
		return f.Position.Errorf("forwarded needs from, the IP addresses of the load balancer, or anyone could claim any certificate")
	}
	return nil
}

// trustsOnlyBundles reports whether every certificate that can name a user is verified against a trust domain's bundle.
func (c *Certificates) trustsOnlyBundles() bool {
	const scheme = "spiffe://"
	return len(c.TrustDomains) > 0 && !slices.ContainsFunc(c.TrustedIssuers, func(issuer string) bool {
		return !slices.ContainsFunc(c.TrustDomains, func(domain TrustDomain) bool {
			return scheme+strings.TrimPrefix(domain.Name, scheme) == strings.TrimSuffix(issuer, "/")
		})
	})
}

// WholeIssuer is the attribute that holds the issuer's distinguished name.
const WholeIssuer = "SSL_CLIENT_I_DN"

// Complete fills in the defaults and checks the section. Load calls it.
func (c *Certificates) Complete() error {
	c.Protocol = cmp.Or(c.Protocol, "x509")
	c.IssuerAttribute = cmp.Or(c.IssuerAttribute, WholeIssuer)
	if c.IssuerAttribute != WholeIssuer && !strings.HasPrefix(c.IssuerAttribute, WholeIssuer+"_") {
		return c.Position.Errorf("issuer_attribute is %q, but must be %s or one of its parts, such as %[2]s_CN; a client chooses its other attributes", c.IssuerAttribute, WholeIssuer)
	}
	c.CRLRefresh.setDefault(time.Minute)
	var errs []error
	if len(c.CAFiles) == 0 && !c.trustsOnlyBundles() {
		switch {
		case len(c.CRLFiles) > 0:
			return c.Position.Errorf("crl_files needs ca_files, to verify the lists against; add the CAs that signed them")
		case len(c.CRLURLs) > 0:
			return c.Position.Errorf("crl_urls needs ca_files, to verify the lists against; add the CAs that signed them")
		case c.Forwarded != nil:
			return c.Forwarded.Position.Errorf("forwarded needs ca_files, since Envoy has not verified the certificate; add the clients' CAs")
		}
	}
	for i, address := range c.CRLURLs {
		if !isHTTP(address) {
			errs = append(errs, c.Position.Errorf("crl_urls[%d] must be an http or https address with no user in it; a file goes in crl_files", i))
		}
	}
	for _, domain := range c.TrustDomains {
		if domain.Name == "" || domain.BundleFile == "" {
			errs = append(errs, domain.Position.Errorf("a trust domain needs a name and a bundle_file"))
		}
	}
	if c.Forwarded != nil {
		errs = append(errs, c.Forwarded.complete())
	}
	return errors.Join(errs...)
}
