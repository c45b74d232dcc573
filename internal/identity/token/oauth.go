package token

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/outbound"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/mapping"
	"github.com/keyway/keyway/tokenbind"
)

// oauthServer is what the two ways of verifying an OAuth server's tokens share.
type oauthServer struct {
	settings     *config.OAuthIssuer
	adminProject config.AdminProject
	tls          *tls.Config
	client       *http.Client
}

func newOAuth(settings *config.OAuthIssuer, adminProject config.AdminProject) ([]*limitedIssuer, error) {
	tlsConfig, tlsErr := settings.TLS.Load()
	secret, secretErr := settings.ClientSecret.Reveal()
	if err := cmp.Or(tlsErr, secretErr); err != nil {
		return nil, settings.Position.Errorf("the issuer %q: %w", settings.Issuer, err)
	}
	server := &oauthServer{settings, adminProject, tlsConfig, outbound.NewClient(tlsConfig)}
	server.client.Timeout = settings.Timeout.Duration
	var issuers []*limitedIssuer
	if settings.UsesKeys() {
		issuers = append(issuers, &limitedIssuer{Issuer: newJWKSIssuer(server)})
	}
	if settings.IntrospectionURL != "" {
		issuers = append(issuers, &limitedIssuer{&introspector{server, secret}, newLimiter(settings.Timeout.Duration)})
	}
	return issuers, nil
}

func (*oauthServer) Way() config.Way { return config.ByOAuthToken }

const (
	maxAnswerBytes = 1 << 20
	acceptJSON     = "application/json"
	// Kubernetes serves its keys under the second type alone.
	acceptKeys = "application/json, application/jwk-set+json"
)

func (s *oauthServer) fetch(request *http.Request, accept string) ([]byte, error) {
	request.Header.Set("Accept", accept)
	return outbound.Fetch(s.client, request, maxAnswerBytes)
}

func attributesOf(claims []byte) (mapping.Attributes, error) {
	decoder := json.NewDecoder(bytes.NewReader(claims))
	decoder.UseNumber()
	var members map[string]any
	if err := decoder.Decode(&members); err != nil {
		return nil, err
	}
	attributes := authn.FromClaims(members)
	// OAuth defines this claim as a list, so its whole text is no scope.
	if scopes, _ := members["scope"].(string); scopes != "" {
		attributes["scope"] = strings.Fields(scopes)
	}
	return attributes, nil
}

// newToken turns verified claims into a token, if they are those of an access token.
func (s *oauthServer) newToken(claims tokenbind.Claims, text *Text, checkKind func(mapping.Attributes) error, freshUntil time.Time) (*Token, error) {
	attributes, err := attributesOf(claims.JSON)
	if err == nil {
		err = checkKind(attributes)
	}
	// An answer of introspection may leave out what the JWT says of itself.
	if err == nil && text.IsJWT && !bytes.Equal(text.claims, claims.JSON) {
		own, _ := attributesOf(text.claims) // They are JSON, or the text would be no JWT.
		err = checkJWTKind(own)
	}
	if err != nil {
		return nil, refuseClaims(s.settings.Issuer, err)
	}
	scope, err := s.scope(attributes)
	if err != nil {
		return nil, err
	}
	issuer := s.settings.Issuer
	claimant := &authn.Claimant{Issuer: issuer, ProviderID: mapping.ProviderID(issuer), Protocol: s.settings.Protocol, Attributes: func() mapping.Attributes { return attributes }}
	return &Token{
		ID: digestID(issuer, cmp.Or(claims.ID, text.content())), Issuer: issuer,
		IssuedAt: claims.IssuedAt, ExpiresAt: claims.ExpiresAt, Thumbprint: claims.Thumbprint, FreshUntil: freshUntil,
		Identify: func(dir *directory.Snapshot) (extauthz.Identity, error) {
			subject, err := claimant.Identify(dir)
			if err != nil {
				return extauthz.Identity{}, err
			}
			return authn.Authorize(dir, subject, scope, s.adminProject)
		},
	}, nil
}

func (s *oauthServer) scope(attributes mapping.Attributes) (authn.ScopeRequest, error) {
	projects, claimed := attributes[s.settings.ProjectClaim]
	switch {
	case !claimed:
		return authn.ScopeRequest{Project: extauthz.Ref{ID: s.settings.ProjectID}, UserProject: s.settings.ProjectID == ""}, nil
	case len(projects) != 1 || projects[0] == "":
		return authn.ScopeRequest{}, reason.InvalidToken.Deny("the token's %s is %q, and must be the id of one project", s.settings.ProjectClaim, projects)
	}
	return authn.ScopeRequest{Project: extauthz.Ref{ID: projects[0]}}, nil
}
