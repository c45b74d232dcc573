package api

import (
	"net/http"
	"strings"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

const (
	validateRule = "identity:validate_token"
	revokeRule   = "identity:revoke_token"
)

// ownTokens keeps the API from speaking for another issuer, whose tokens it could not revoke there.
var ownTokens = []config.Way{config.ByKeywayToken}

func (a *api) mountAuthTokens() {
	validate, check, revoke := a.rule(validateRule), a.rule("identity:check_token"), a.rule(revokeRule)
	a.handle("/v3/auth/tokens", methods{
		http.MethodGet:    func(c *call) error { return c.showSubjectToken(validate) },
		http.MethodHead:   func(c *call) error { return c.showSubjectToken(check) },
		http.MethodDelete: func(c *call) error { return c.deleteSubjectToken(revoke) },
		http.MethodPost: func(*call) error {
			return failure(http.StatusUnauthorized, "keyway keeps no passwords or secrets. Get a token with a client certificate at %s.", a.url+tokenPath)
		},
	})
}

func (c *call) subjectToken() (string, error) {
	if err := c.authenticate(); err != nil {
		return "", err
	}
	text := strings.TrimSpace(c.header("x-subject-token"))
	if text == "" {
		return "", failure(http.StatusNotFound, "No token in the request")
	}
	return text, nil
}

// notFound is Keystone's answer for a subject token that is no good.
func notFound(err error) error {
	if token.IsRefusal(err) {
		return failure(http.StatusNotFound, "Failed to validate token").because(err)
	}
	return err
}

func (c *call) showSubjectToken(rule *policy.Check) error {
	text, err := c.subjectToken()
	if err != nil {
		return err
	}
	valid, err := c.inspect(rule, text)
	if err != nil {
		return notFound(err)
	}
	c.writer.Header().Set("X-Subject-Token", text)
	body := c.Tokens.Own().Describe(valid, c.dir, !c.request.URL.Query().Has("nocatalog"))
	return reply(c, http.StatusOK, map[string]*token.KeystoneBody{"token": body})
}

func (c *call) deleteSubjectToken(rule *policy.Check) error {
	text, err := c.subjectToken()
	if err != nil {
		return err
	}
	if err := c.revoke(rule, text); err != nil {
		return notFound(err)
	}
	return c.replyEmpty(http.StatusNoContent)
}

func targetOf(subject *token.Token) rego.Target {
	return rego.Target{{Key: "target.token.user_id", Value: subject.OwnerID()}}
}

// inspect returns a valid token that the caller may see.
func (c *call) inspect(rule *policy.Check, text string) (token.Valid, error) {
	valid, err := c.Tokens.Inspect(c.request.Context(), text, ownTokens, c.dir, c.now)
	if err == nil {
		err = c.authorize(rule, targetOf(valid.Token))
	}
	if err != nil {
		return token.Valid{}, err
	}
	return valid, nil
}

// revoke works on the token of a disabled user too, which enabling the user would revive.
func (c *call) revoke(rule *policy.Check, text string) error {
	subject, err := c.Tokens.Find(c.request.Context(), text, ownTokens, c.now)
	if err != nil {
		return err
	}
	if c.dir.Revoked(subject.ID) {
		return reason.TokenRevoked.Deny("the token %s was revoked already", subject.ID)
	}
	if err := c.authorize(rule, targetOf(subject)); err != nil {
		return err
	}
	if err := c.Store.Revoke(c.asAuthor(), subject.ID, subject.UsableUntil(c.now)); err != nil {
		return err
	}
	c.audit("revoked a token", "token_id", subject.ID, "user_id", subject.OwnerID())
	return nil
}
