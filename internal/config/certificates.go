package config

import (
	"cmp"

	"github.com/keyway/keyway/internal/textfile"
)

// Certificates says which client certificates are believed.
type Certificates struct {
	Position textfile.Position `json:"-"`
	// The issuers whose certificates name users: distinguished names, or SPIFFE trust domains such as `spiffe://cluster.local`. Default: nobody.
	TrustedIssuers []string `json:"trusted_issuers"`
	// The proxies that may pass on another's certificate, each by its first URI SAN, else its first DNS SAN, or by its subject. Default: none.
	TrustedProxies []string `json:"trusted_proxies"`
	// CA certificates to verify signatures against. A leaf's direct issuer must be among them. Default: the proxy's verification is believed.
	CAFiles []Path `json:"ca_files"`
	// Revocation lists, each signed by a CA in `ca_files`.
	CRLFiles []Path `json:"crl_files"`
	// Believe `Issuer` in the text form of XFCC when there is no `Cert`. Set it only if every proxy writes `Issuer`; otherwise a SAN can imitate it.
	TrustTextIssuer bool `json:"trust_text_issuer"`
	// The identity provider's protocol that picks the mapping. Default: `x509`.
	Protocol string `json:"protocol"`
}

func (c *Certificates) complete() error {
	c.Protocol = cmp.Or(c.Protocol, "x509")
	if len(c.CRLFiles) > 0 && len(c.CAFiles) == 0 {
		return c.Position.Errorf("crl_files needs ca_files, to verify the lists against; add the CAs that signed them")
	}
	return nil
}
