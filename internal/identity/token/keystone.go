package token

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"runtime"
	"strings"
	"time"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone"
)

// keystoneIssuer validates tokens online, as keystonemiddleware's auth_token does.
type keystoneIssuer struct {
	settings  *config.KeystoneTokens
	client    *keystone.Client
	publicURL string
	syncState func() *directory.SyncState // nil without FollowSync
}

func newKeystone(settings *config.KeystoneTokens) (*keystoneIssuer, error) {
	client, err := keystone.Connect(settings.KeystoneLogin)
	if err != nil {
		return nil, err
	}
	// A reload drops the verifier while checks may still be using it, so nobody can close the client sooner.
	issuer := &keystoneIssuer{settings: settings, client: client, publicURL: cmp.Or(settings.WWWAuthenticateURI, client.URL())}
	runtime.AddCleanup(issuer, (*keystone.Client).Close, client)
	return issuer, nil
}

func (*keystoneIssuer) Way() config.Way { return config.ByKeystoneToken }

var fernetOrUUID = regexp.MustCompile(`^(gAAAA|[0-9a-f]{32}$)`)

func (*keystoneIssuer) Recognize(text *Text) Recognition {
	switch {
	case text.fromKeystone, fernetOrUUID.MatchString(text.Raw):
		return Mine
	case text.IsJWT:
		return NotMine
	}
	return Unclaimed
}

func (k *keystoneIssuer) Verify(ctx context.Context, text *Text, now time.Time) (*Token, error) {
	restsOn := dependence{state: k.syncState}
	if k.syncState != nil {
		restsOn.latest = k.syncState().Latest
	}
	body, err := k.ask(ctx, text)
	switch {
	case err != nil:
		return nil, err
	case body.User.ID == "" || body.ExpiresAt.IsZero():
		return nil, reason.IssuerUnavailable.Deny("the answer of %s has no user or no expiry; is it a Keystone?", k.client.URL())
	}
	token, err := body.Token(text, k.client.URL())
	if err != nil {
		return nil, err
	}
	if len(body.AuditIDs) > 1 {
		token.alsoRevokedBy = body.AuditIDs[1:]
	}
	restsOn.ids = body.restsOn()
	token.FreshUntil, token.restsOn = now.Add(k.settings.CacheTime.Duration), restsOn
	return token, nil
}

func (k *keystoneIssuer) ask(ctx context.Context, text *Text) (*validation, error) {
	query := url.Values{}
	if k.settings.OmitCatalog {
		query.Set("nocatalog", "1")
	}
	if text.allowExpired {
		query.Set("allow_expired", "1")
	}
	var answer struct {
		Token validation `json:"token"`
	}
	headers := map[string]string{"X-Subject-Token": text.Raw, "OpenStack-Identity-Access-Rules": "1"}
	err := k.client.Get(ctx, "auth/tokens?"+query.Encode(), headers, &answer)
	switch status := keystone.Status(err); {
	case status == http.StatusNotFound:
		return nil, reason.InvalidToken.Deny("Keystone at %s says that the token is not valid: it is unknown, expired or revoked", k.client.URL())
	case status == http.StatusForbidden && forbidsTheToken(err):
		return nil, reason.InvalidToken.Deny("Keystone at %s forbids the token: if it is a trust's, the trustor is disabled or has lost a delegated role", k.client.URL())
	case status == http.StatusUnauthorized || status == http.StatusForbidden:
		return nil, reason.IssuerUnavailable.Deny("%v to keyway's own login; check tokens.keystone, whose user needs the service role", err)
	case err != nil:
		return nil, reason.IssuerUnavailable.Deny("validate the token at %s: %v", k.client.URL(), err)
	}
	return &answer.Token, nil
}

// forbidsTheToken tells a 403 about the token from one about keyway's login. Keystone's
// policy names the rule that the caller lacks, and a web server's 403 has no message.
func forbidsTheToken(err error) bool {
	refusal, ok := errors.AsType[*keystone.RefusalError](err)
	return ok && refusal.Message != "" && !strings.Contains(refusal.Message, "identity:")
}
