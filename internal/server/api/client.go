package api

import (
	"cmp"
	"net/http"
	"net/url"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/mapping"
)

// clientID returns the one in the form or in Basic with no secret, where OAuth libraries put it.
func (c *call) clientID(form url.Values) (string, error) {
	inForm := form.Get("client_id")
	escaped, secret, _ := c.request.BasicAuth()
	inBasic, err := url.QueryUnescape(escaped)
	switch {
	case secret != "" || form.Get("client_secret") != "":
		return "", failure(http.StatusUnauthorized, "keyway keeps no client secrets. Use a client certificate, or get the token from Keystone.")
	case err != nil, inForm != "" && inBasic != "" && inForm != inBasic:
		return "", failure(http.StatusBadRequest, "The client_id and the Authorization header do not name the same client.")
	}
	return cmp.Or(inForm, inBasic), nil
}

// authenticateClient returns the user that client_id names, if the certificate
// is that user's (RFC 8705 section 2.1).
func (c *call) authenticateClient(form url.Values) (authn.Subject, error) {
	clientID, err := c.clientID(form)
	if err != nil {
		return authn.Subject{}, err
	}
	if clientID == "" {
		return authn.Subject{}, reason.NoCredentials.Deny("the request has no client_id; send the id of the certificate's user")
	}
	provider, mapped, err := c.mapClient()
	if err != nil {
		return authn.Subject{}, err
	}
	user, found := c.dir.User(clientID)
	if !found {
		// The client_id is not quoted: a confused client may have put a secret there.
		return authn.Subject{}, reason.UnknownUser.Deny("the client_id sent with the certificate of %s is no user's id", c.certificate)
	}
	subject, err := authn.Local(c.dir, clientID)
	if err != nil {
		return authn.Subject{}, err
	}
	if err := checkMapped(mapped, user, subject.Domain.Name); err != nil {
		return authn.Subject{}, err
	}
	return subject.ConfinedTo(provider.Domains)
}

// mapClient returns the user that the certificate maps to, and its identity provider if it has one.
func (c *call) mapClient() (directory.Provider, mapping.User, error) {
	if id := c.Settings.API.OAuth2Mapping; id != "" {
		return c.mapClientBy(id)
	}
	claimant, err := c.claimant()
	if err != nil {
		return directory.Provider{}, mapping.User{}, err
	}
	provider, result, err := claimant.Map(c.dir)
	if err != nil {
		return directory.Provider{}, mapping.User{}, err
	}
	return provider, result.User, nil
}

// mapClientBy leaves it to the mapping to tell issuers apart, as Keystone does.
func (c *call) mapClientBy(mappingID string) (provider directory.Provider, user mapping.User, err error) {
	if err := c.needCertificate(); err != nil {
		return provider, user, err
	}
	if _, err := c.Trust.VerifyChain(c.certificate, c.now); err != nil {
		return provider, user, err
	}
	provider, found := c.dir.ProviderOfIssuer(c.certificate.ProviderID())
	if found && !provider.Enabled {
		return provider, user, reason.ProviderDisabled.Deny("the identity provider of %q is disabled", c.certificate.Issuer)
	}
	record, found := c.dir.Mapping(mappingID)
	if !found {
		return provider, user, reason.MappingFailed.Deny("api.oauth2_mapping is %q, and the directory has no such mapping; add it", mappingID)
	}
	result, err := authn.Evaluate(record, c.certificate.Attributes())
	return provider, result.User, err
}

// checkMapped insists that the mapping singles out the user, and is right in all that it says.
func checkMapped(mapped mapping.User, user directory.User, domainName string) error {
	if mapped.ID == "" && (mapped.Name == "" || mapped.Domain == mapping.Domain{}) {
		return reason.MappingFailed.Deny("the mapping gives neither a user's id nor a name and a domain, so any client_id would do; add them to its local entry")
	}
	for _, field := range []struct{ name, mapped, stored string }{
		{"id", mapped.ID, user.ID}, {"name", mapped.Name, user.Name}, {"email", mapped.Email, user.Email},
		{"domain id", mapped.Domain.ID, user.DomainID}, {"domain name", mapped.Domain.Name, domainName},
	} {
		if field.mapped != "" && field.mapped != field.stored {
			return reason.ClientMismatch.Deny("the certificate maps to the %s %q, but that of user %q, the client_id, is %q", field.name, field.mapped, user.ID, field.stored)
		}
	}
	return nil
}
