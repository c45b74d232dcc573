package config

import (
	"cmp"
	"strings"

	"github.com/keyway/keyway/internal/format/textfile"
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
	// The part of the issuer's name that stands for the issuer in `trusted_issuers` and in the identity provider's id, such as `SSL_CLIENT_I_DN_CN`. Default: `SSL_CLIENT_I_DN`, the whole name.
	IssuerAttribute string `json:"issuer_attribute"`
	// The identity provider's protocol that picks the mapping. Default: `x509`.
	Protocol string `json:"protocol"`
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
	if len(c.CRLFiles) > 0 && len(c.CAFiles) == 0 {
		return c.Position.Errorf("crl_files needs ca_files, to verify the lists against; add the CAs that signed them")
	}
	return nil
}
