package starter

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/format/textfile"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/keystone"
	"github.com/keyway/keyway/manifests"
	"github.com/keyway/keyway/mapping"
)

// defaultOAuth2Mapping is Keystone's default for oauth2_cert_dn_mapping_id.
const defaultOAuth2Mapping = "oauth2_mapping"

// carried is what a keystone.conf says that keyway has a key for. It holds no secret.
type carried struct {
	certificates config.Certificates
	adminProject config.AdminProject
	// oauth2Mapping is empty unless Keystone was set up to issue tokens for certificates.
	oauth2Mapping string
	tokenSeconds  int

	notes []string
}

// FromKeystone returns a configuration that believes the certificates which a
// keystone.conf believes, and notes on whatever will not work as it did there.
func FromKeystone(confPath string) (files Files, notes []string, err error) {
	conf, err := keystone.ReadConf(confPath)
	if err != nil {
		return nil, nil, err
	}
	settings, err := carry(conf, textfile.Position{File: confPath})
	if err != nil {
		return nil, nil, err
	}
	return Files{"keyway.yaml": settings.yaml(), "envoy.yaml": []byte(manifests.EnvoyEdge)}, settings.notes, nil
}

func carry(conf *keystone.Conf, at textfile.Position) (*carried, error) {
	issuers, err := conf.All("tokenless_auth", "trusted_issuer")
	errs := []error{err}
	get := func(section, name string) string {
		value, err := conf.Last(section, name)
		errs = append(errs, err)
		return value
	}
	c := &carried{
		certificates: config.Certificates{
			Position: at, TrustedIssuers: issuers,
			Protocol:        get("tokenless_auth", "protocol"),
			IssuerAttribute: get("tokenless_auth", "issuer_attribute"),
		},
		adminProject: config.AdminProject{Name: get("resource", "admin_project_name"), DomainName: get("resource", "admin_project_domain_name")},
	}
	c.carryIssuerHeader()
	c.carryOAuth2(get("oauth2", "oauth2_cert_dn_mapping_id"), get("oauth2", "oauth2_authn_methods"))
	if expiration := get("token", "expiration"); expiration != "" {
		if c.tokenSeconds, err = strconv.Atoi(expiration); err != nil || c.tokenSeconds < 0 {
			errs = append(errs, at.Errorf("[token] expiration is %q, not a number of seconds", expiration))
		}
	}
	if err = c.certificates.Complete(); err == nil {
		_, err = peer.New(c.certificates)
	}
	if err != nil {
		errs = append(errs, fmt.Errorf("[tokenless_auth] cannot be carried over: %w", err))
	}
	c.noteIssuers()
	return c, errors.Join(errs...)
}

// issuerHeader matches the names under which proxies pass the issuer on, such as HTTP_SSL_CLIENT_I_DN and HTTP_X_SSL_ISSUER.
var issuerHeader = regexp.MustCompile(`^(?:HTTP|REDIRECT)_.*(?:I_DN(_\w+)?|ISSUER(?:_DN)?)$`)

// carryIssuerHeader handles a Keystone behind a proxy, which is told in a header what keyway reads from the certificate.
func (c *carried) carryIssuerHeader() {
	header := c.certificates.IssuerAttribute
	match := issuerHeader.FindStringSubmatch(header)
	isNoName := func(issuer string) bool { return !strings.Contains(issuer, "=") }
	if match == nil || match[1] == "" && slices.ContainsFunc(c.certificates.TrustedIssuers, isNoName) {
		return
	}
	c.certificates.IssuerAttribute = config.WholeIssuer + match[1]
	c.notes = append(c.notes, fmt.Sprintf("Keystone reads the issuer from %s, which a proxy sets; keyway reads %s from the certificate instead",
		header, c.certificates.IssuerAttribute))
}

func (c *carried) carryOAuth2(mappingID, methods string) {
	if mappingID == "" && methods == "" {
		return
	}
	if methods == "" || strings.Contains(methods, "tls_client_auth") {
		c.oauth2Mapping = cmp.Or(mappingID, defaultOAuth2Mapping)
	}
	if methods == "" || strings.Contains(methods, "client_secret_basic") {
		c.notes = append(c.notes, "keyway stores no secrets, so OAuth 2.0 clients with a client_secret go on getting their tokens from Keystone")
	}
}

func (c *carried) noteIssuers() {
	if len(c.certificates.TrustedIssuers) == 0 {
		c.notes = append(c.notes, "[tokenless_auth] has no trusted_issuer, so no certificate is believed until certificates.trusted_issuers names its issuer")
	}
	for _, issuer := range c.certificates.TrustedIssuers {
		id := mapping.ProviderID(issuer)
		if c.certificates.IssuerAttribute == config.WholeIssuer && id != fmt.Sprintf("%x", sha256.Sum256([]byte(issuer))) {
			c.notes = append(c.notes, fmt.Sprintf(
				"%q is not spelt as mod_ssl prints it today; keyway matches it all the same, and looks for the identity provider %s", issuer, id))
		}
	}
}
