// Package keystone talks to an OpenStack Keystone, and reads its keystone.conf.
package keystone

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"

	"github.com/gophercloud/gophercloud/v2"
	"github.com/gophercloud/gophercloud/v2/openstack/identity/v3/tokens"

	"github.com/keyway/keyway/internal/base/outbound"
	"github.com/keyway/keyway/internal/config"
)

// Client reads from Keystone's v3 API. It is safe for concurrent use.
type Client struct {
	login    login
	identity *gophercloud.ServiceClient
}

// Connect reads the login's files, variables and secrets. It does not call
// Keystone: the first Get logs in.
func Connect(settings config.KeystoneLogin) (*Client, error) {
	resolved, err := resolve(settings)
	if err != nil {
		return nil, err
	}
	provider := &gophercloud.ProviderClient{HTTPClient: *outbound.NewClient(resolved.tls)}
	provider.UseTokenLock()
	provider.UserAgent.Prepend("keyway")
	base := strings.TrimSuffix(strings.TrimRight(resolved.auth.IdentityEndpoint, "/"), "/v3")
	c := &Client{login: resolved, identity: &gophercloud.ServiceClient{ProviderClient: provider, Endpoint: base + "/v3/"}}
	if resolved.isTokenless() {
		c.identity.MoreHeaders = resolved.scopeHeaders()
	} else {
		provider.ReauthFunc = c.logIn
	}
	return c, nil
}

// URL returns Keystone's address, ending in /v3.
func (c *Client) URL() string { return strings.TrimSuffix(c.identity.Endpoint, "/") }

// IsDomainScoped reports whether the login is to a domain, to which Keystone
// then silently narrows its listings.
func (c *Client) IsDomainScoped() bool {
	scope := c.login.auth.Scope
	return scope.ProjectName == "" && (scope.DomainID != "" || scope.DomainName != "")
}

// Close drops the idle connections.
func (c *Client) Close() { c.identity.HTTPClient.CloseIdleConnections() }

func (c *Client) logIn(ctx context.Context) error {
	anonymous := &gophercloud.ServiceClient{
		ProviderClient: &gophercloud.ProviderClient{HTTPClient: c.identity.HTTPClient, UserAgent: c.identity.UserAgent},
		Endpoint:       c.identity.Endpoint,
	}
	auth := c.login.auth
	token, err := tokens.Create(ctx, anonymous, &auth).ExtractTokenID()
	if err != nil {
		// Not wrapped, or Status would take a refused login for the answer to a Get.
		return fmt.Errorf("log in to %s: %s", c.URL(), plain(err).Error())
	}
	c.identity.SetToken(token)
	return nil
}

// Get decodes the JSON at a path below /v3/ into the value that into points to.
// If Keystone refuses the client's own token, it logs in again and retries once.
func (c *Client) Get(ctx context.Context, path string, headers map[string]string, into any) error {
	if !c.login.isTokenless() && c.identity.Token() == "" {
		if err := c.identity.Reauthenticate(ctx, ""); err != nil {
			return err
		}
	}
	options := &gophercloud.RequestOpts{MoreHeaders: map[string]string{}, OkCodes: []int{http.StatusOK}, KeepResponseBody: true}
	maps.Copy(options.MoreHeaders, headers)
	response, err := c.identity.Get(ctx, c.identity.Endpoint+path, nil, options)
	if err != nil {
		return plain(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	return decodeJSON(body, into)
}

// RefusalError is an answer of Keystone's other than 200.
type RefusalError struct {
	Status int
	// Message is Keystone's own text. It can quote a token that was asked about,
	// so Error leaves it out.
	Message string
}

func (r *RefusalError) Error() string {
	return fmt.Sprintf("Keystone answered %d %s", r.Status, http.StatusText(r.Status))
}

// Status returns the HTTP status with which Keystone refused a Get, or 0 if
// it gave no answer or the client could not log in.
func Status(err error) int {
	if refusal, ok := errors.AsType[*RefusalError](err); ok {
		return refusal.Status
	}
	return 0
}

// plain replaces Gophercloud's errors, which quote whole responses.
func plain(err error) error {
	if failed, ok := errors.AsType[*gophercloud.ErrUnableToReauthenticate](err); ok {
		return failed.ErrReauth
	}
	if failed, ok := errors.AsType[*gophercloud.ErrErrorAfterReauthentication](err); ok {
		err = failed.ErrOriginal
	}
	if pointer, ok := errors.AsType[*gophercloud.ErrUnexpectedResponseCode](err); ok {
		err = *pointer
	}
	response, ok := errors.AsType[gophercloud.ErrUnexpectedResponseCode](err)
	if !ok {
		return err
	}
	var body struct {
		Error struct{ Message string }
	}
	_ = json.Unmarshal(response.Body, &body) // A proxy's error page has no message.
	return &RefusalError{Status: response.Actual, Message: body.Error.Message}
}
