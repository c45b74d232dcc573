package api

import (
	"errors"
	"mime"
	"net/http"
	"net/url"
	"strings"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/internal/policy"
)

const (
	clientCredentials = "client_credentials"
	maxFormBytes      = 128 << 10
)

func (a *api) mountOAuth() {
	validate, revoke := a.rule(validateRule), a.rule(revokeRule)
	a.mount(tokenPath, oauthErrors, methods{http.MethodPost: (*call).issueToken})
	a.mount(introspectPath, oauthErrors, methods{http.MethodPost: func(c *call) error { return c.introspectToken(validate) }})
	a.mount(revocationPath, oauthErrors, methods{http.MethodPost: func(c *call) error { return c.revokeToken(revoke) }})
}

// form reads the parameters, which count only in the body and only once each (RFC 6749 section 3.2).
func (c *call) form(required string) (url.Values, error) {
	if mediaType, _, _ := mime.ParseMediaType(c.header("content-type")); mediaType != "application/x-www-form-urlencoded" {
		return nil, failure(http.StatusBadRequest, "The parameter %s is required, in a body of the type application/x-www-form-urlencoded.", required)
	}
	body, err := c.body(maxFormBytes)
	if err != nil {
		return nil, err
	}
	form, err := url.ParseQuery(strings.TrimSpace(string(body)))
	if err != nil {
		return nil, failure(http.StatusBadRequest, "The body is not a valid form.")
	}
	for _, name := range []string{required, "client_id", "client_secret", "scope"} {
		if len(form[name]) > 1 {
			return nil, failure(http.StatusBadRequest, "The parameter %s is repeated.", name)
		}
	}
	if form.Get(required) == "" {
		return nil, failure(http.StatusBadRequest, "The parameter %s is required.", required)
	}
	return form, nil
}

func (c *call) issueToken() error {
	form, err := c.form("grant_type")
	if err != nil {
		return err
	}
	if grantType := form.Get("grant_type"); grantType != clientCredentials {
		return failure(http.StatusBadRequest, "The parameter grant_type %s is not supported.", printable(grantType)).as("unsupported_grant_type")
	}
	if err := c.begin(); err != nil {
		return err
	}
	client, err := c.authenticateClient(form)
	if err != nil {
		return err
	}
	scope, err := c.grantedScope(client, form.Get("scope"))
	if err != nil {
		return err
	}
	grant := token.Grant{UserID: client.User.ID, Scope: scope, ProviderID: c.certificate.ProviderID(), Thumbprints: c.certificate.Thumbprints(), Certificate: c.certificate.Facts()}
	if grant.Thumbprints.RFC8705 == "" {
		return reason.IncompleteCertificate.Deny("the proxy forwarded neither Hash nor Cert of %s, so a token cannot be bound to it", c.certificate)
	}
	issued, err := c.Tokens.Own().Issue(grant, c.dir, c.now)
	if err != nil {
		return err
	}
	c.audit("issued a token", "token_id", issued.ID, "user_id", grant.UserID, "scope", issued.Scope, "certificate", c.certificate.String())
	return reply(c, http.StatusOK, struct {
		AccessToken string `json:"access_token"`
		TokenType   string `json:"token_type"`
		ExpiresIn   int    `json:"expires_in"`
		Scope       string `json:"scope"`
	}{issued.Text, "Bearer", int(issued.Lifetime.Seconds()), issued.Scope})
}

// printable keeps to the characters that an error_description may hold.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' || r == '"' || r == '\\' {
			return '?'
		}
		return r
	}, text[:min(len(text), 100)])
}

// grantedScope returns the scope asked for, or else the client's default project.
func (c *call) grantedScope(client authn.Subject, asked string) (directory.Scope, error) {
	if asked == "" && client.DefaultProjectID == "" {
		return directory.Scope{}, reason.UnknownScope.Deny("user %q has no default_project_id; set one, or have the client send scope=project:ID", client.User.ID)
	}
	if len(strings.Fields(asked)) > 1 {
		return directory.Scope{}, failure(http.StatusBadRequest, "A token has one scope: project:ID, domain:ID or system:all.").as("invalid_scope")
	}
	identity, err := authn.Authorize(c.dir, client, scopeRequest(asked), c.Settings.AdminProject)
	if err != nil && asked != "" {
		// One answer for all causes, so that it does not tell which projects exist.
		err = failure(http.StatusBadRequest, "The client holds no role in that scope. Write it as project:ID, domain:ID or system:all.").as("invalid_scope").because(err)
	}
	if err == nil {
		err = c.Tokens.AgeLimit.Check(&identity, c.dir, c.now)
	}
	return directory.Scope{ProjectID: identity.Project.ID, DomainID: identity.Domain.ID, System: identity.System}, err
}

// scopeRequest reads project:ID, domain:ID, system:all, or a bare project id.
func scopeRequest(text string) (scope authn.ScopeRequest) {
	switch kind, id, _ := strings.Cut(text, ":"); {
	case text == "":
		scope.UserProject = true
	case text == "system:all":
		scope.System = true
	case kind == "domain" && id != "":
		scope.Domain.ID = id
	case kind == "project" && id != "":
		scope.Project.ID = id
	default:
		scope.Project.ID = text
	}
	return scope
}

// tokenParameter authenticates the caller and returns the token that it asks about.
// An OAuth client sends no scope headers, so its default project stands in for them.
func (c *call) tokenParameter() (string, error) {
	form, err := c.form("token")
	if err != nil {
		return "", err
	}
	return form.Get("token"), c.authenticateWith(func() error {
		clientID, err := c.clientID(form)
		if err != nil {
			return err
		}
		subject, err := c.tokenlessSubject()
		if clientID != "" && (token.IsRefusal(err) || err == nil && subject.User.ID != clientID) {
			subject, err = c.authenticateClient(form)
		}
		if err != nil {
			return err
		}
		return c.enterScope(subject, true)
	})
}

// introspection is the answer of RFC 7662, with the members of Keystone's token beside its own.
type introspection struct {
	Active       bool               `json:"active"`
	TokenType    string             `json:"token_type"`
	Issuer       string             `json:"iss"`
	Audience     string             `json:"aud"`
	Subject      string             `json:"sub"`
	ClientID     string             `json:"client_id"`
	Username     string             `json:"username"`
	Scope        string             `json:"scope"`
	ID           string             `json:"jti"`
	IssuedAt     int64              `json:"iat"`
	ExpiresAt    int64              `json:"exp"`
	Confirmation token.Confirmation `json:"cnf"`
	*token.KeystoneBody
}

func (c *call) introspectToken(rule *policy.Check) error {
	text, err := c.tokenParameter()
	if err != nil {
		return err
	}
	valid, err := c.inspect(rule, text)
	// A token that the caller may not see is inactive too (RFC 7662 section 2.2).
	if forbidden, ok := errors.AsType[*statusError](err); ok || token.IsRefusal(err) {
		if ok {
			c.logRefusal(forbidden)
		}
		return reply(c, http.StatusOK, map[string]bool{"active": false})
	} else if err != nil {
		return err
	}
	user := valid.Identity.User
	return reply(c, http.StatusOK, introspection{
		Active: true, TokenType: "Bearer", Issuer: c.url, Audience: c.Settings.API.Audience, Subject: user.ID, ClientID: user.ID, Username: user.Name,
		Scope: token.ScopeText(valid.Identity), ID: valid.ID, IssuedAt: valid.IssuedAt.Unix(), ExpiresAt: valid.ExpiresAt.Unix(),
		Confirmation: token.Confirmation{Thumbprint: valid.Thumbprint}, KeystoneBody: c.Tokens.Own().Describe(valid, c.dir, true),
	})
}

func (c *call) revokeToken(rule *policy.Check) error {
	text, err := c.tokenParameter()
	if err != nil {
		return err
	}
	switch err := c.revoke(rule, text); {
	case reason.TokenNotAccepted.Is(err):
		return failure(http.StatusBadRequest, "The token is another issuer's. Revoke it there.").as("unsupported_token_type")
	case err != nil && !token.IsRefusal(err): // A token that is no good needs no revoking (RFC 7009 section 2.2).
		return err
	}
	return c.replyEmpty(http.StatusOK)
}
