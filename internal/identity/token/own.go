package token

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/tokenbind"
)

// Own issues and verifies keyway's tokens. They name a user and a scope but no
// roles, which are looked up at each use.
type Own struct {
	settings     *config.API
	adminProject config.AdminProject
	signers      []*tokenbind.Signer // the first signs
	verifier     tokenbind.Verifier
}

// ownClaims are the claims that keyway adds to those of RFC 9068.
type ownClaims struct {
	UserID    string `json:"sub"`
	ProjectID string `json:"project_id,omitempty"`
	DomainID  string `json:"domain_id,omitempty"`
	System    bool   `json:"system,omitempty"`
	// ProviderID is that of the certificate's issuer.
	ProviderID string `json:"idp_id"`
	// ByOAuth2Mapping is true if api.oauth2_mapping named the user, so that the provider need not exist.
	ByOAuth2Mapping bool `json:"oauth2_mapping,omitempty"`
	// Epoch ties the token to the store that would hold its revocation.
	Epoch              string `json:"epoch"`
	KeystoneThumbprint string `json:"keystone_x5t,omitempty"`
	// Certificate is zero in the tokens of the first release.
	Certificate boundCertificate `json:"certificate,omitzero"`
}

// boundCertificate is what a block can name a certificate by, besides its SHA-256.
// It lets the block reach a token that is shown without the certificate.
type boundCertificate struct {
	SHA1      string   `json:"sha1,omitempty"`
	Issuer    string   `json:"issuer,omitempty"`
	Serial    string   `json:"serial,omitempty"`
	SPIFFEIDs []string `json:"spiffe_ids,omitempty"`
}

func newOwn(settings *config.API, adminProject config.AdminProject) (*Own, error) {
	signers, err := loadSigners(settings)
	if err != nil {
		return nil, err
	}
	keys := tokenbind.Publish(signers...)
	if settings.JWKSFile != "" {
		if keys, err = loadKeySet(string(settings.JWKSFile)); err != nil {
			return nil, err
		}
	}
	return &Own{settings, adminProject, signers, tokenbind.Verifier{Issuer: settings.URL, Audiences: []string{settings.Audience}, Keys: keys}}, nil
}

func apiWarnings(settings *config.Config) []string {
	var warnings []string
	if settings.Store.URL.IsSet() && settings.API.KeyFolder != "" {
		warnings = append(warnings, "the signing key is under state_dir, so servers that do not share that folder refuse each other's tokens; set api.signing_key_files, or api.jwks_file on those that only check")
	}
	if tls := settings.API.TLS; settings.Listen.API != "" && tls != nil && tls.ClientCAFile == "" && len(settings.API.ProxyAddresses) == 0 {
		warnings = append(warnings, "api.tls has no client_ca_file, so no client is asked for a certificate and no token can be issued")
	}
	return warnings
}

// Keys returns the public keys that verify the tokens.
func (o *Own) Keys() *tokenbind.KeySet { return o.verifier.Keys }

// Way implements Issuer.
func (*Own) Way() config.Way { return config.ByKeywayToken }

// Recognize implements Issuer.
func (o *Own) Recognize(text *Text) Recognition {
	if text.Issuer == o.settings.URL && !text.HasChain {
		return Mine
	}
	return NotMine
}

// Verify implements Issuer.
func (o *Own) Verify(_ context.Context, text *Text, now time.Time) (*Token, error) {
	claims, err := o.verifier.Inspect(text.Raw, now)
	if errors.Is(err, tokenbind.ErrUnknownKey) {
		return nil, reason.InvalidToken.Deny("the token is signed with a key that this server lacks; give every server the same api.signing_key_files, or a current api.jwks_file")
	} else if err != nil {
		return nil, refuseClaims(o.settings.URL, err)
	}
	own := &ownClaims{}
	if json.Unmarshal(claims.JSON, own) != nil || claims.Thumbprint == "" || claims.ID == "" {
		return nil, reason.InvalidToken.Deny("the token is signed with keyway's key but lacks keyway's claims")
	}
	return &Token{
		ID: claims.ID, Issuer: o.settings.URL, IssuedAt: claims.IssuedAt, ExpiresAt: claims.ExpiresAt, Thumbprint: claims.Thumbprint, own: own,
		Identify: func(dir *directory.Snapshot) (extauthz.Identity, error) { return o.identify(dir, own) },
	}, nil
}

func refuseClaims(issuer string, err error) error {
	if errors.Is(err, tokenbind.ErrExpired) {
		return reason.TokenExpired.Deny("from %s: %v", issuer, err)
	}
	return reason.InvalidToken.Deny("from %s: %v", issuer, err)
}

func (o *Own) identify(dir *directory.Snapshot, claims *ownClaims) (extauthz.Identity, error) {
	if claims.Epoch != dir.Epoch() {
		return extauthz.Identity{}, reason.TokenRevoked.Deny("the token is from another store, or from before this one was wiped; get a new one")
	}
	bound := &claims.Certificate
	if err := authn.CheckBoundCertificate(dir, directory.CertificateFacts{SHA1: bound.SHA1, Issuer: bound.Issuer, Serial: bound.Serial, SPIFFEIDs: bound.SPIFFEIDs}); err != nil {
		return extauthz.Identity{}, reason.About(claims.UserID, err)
	}
	subject, err := authn.Local(dir, claims.UserID)
	if err != nil {
		return extauthz.Identity{}, err
	}
	provider, found := dir.ProviderOfIssuer(claims.ProviderID)
	switch {
	case !found && !claims.ByOAuth2Mapping:
		return extauthz.Identity{}, reason.UnknownProvider.Deny("the token's identity provider %s is no longer in the directory", claims.ProviderID)
	case found && !provider.Enabled:
		return extauthz.Identity{}, reason.ProviderDisabled.Deny("the token's identity provider %s is disabled", claims.ProviderID)
	}
	if subject, err = subject.ConfinedTo(provider.Domains); err != nil {
		return extauthz.Identity{}, err
	}
	scope := authn.ScopeRequest{Project: extauthz.Ref{ID: claims.ProjectID}, Domain: extauthz.Ref{ID: claims.DomainID}, System: claims.System}
	identity, err := authn.Authorize(dir, subject, scope, o.adminProject)
	if err == nil && len(o.settings.Catalog) > 0 {
		identity.Catalog = o.catalog(&identity).header()
	}
	return identity, err
}

// Grant is what a token is to say.
type Grant struct {
	UserID string
	Scope  directory.Scope
	// ProviderID, Thumbprints and Certificate are those of the client's certificate.
	ProviderID  string
	Thumbprints tokenbind.Thumbprints
	Certificate directory.CertificateFacts
}

// Issued is a new token.
type Issued struct {
	Text, ID string
	// Scope is in the form of the token endpoint's scope parameter.
	Scope    string
	Lifetime time.Duration
}

// Issue signs a token for a client that has been authenticated. It refuses one that would not work.
func (o *Own) Issue(grant Grant, dir *directory.Snapshot, now time.Time) (Issued, error) {
	if len(o.signers) == 0 {
		return Issued{}, errors.New("there is no signing key in " + string(o.settings.KeyFolder))
	}
	own := &ownClaims{
		UserID: grant.UserID, ProjectID: grant.Scope.ProjectID, DomainID: grant.Scope.DomainID, System: grant.Scope.System,
		ProviderID: grant.ProviderID, ByOAuth2Mapping: o.settings.OAuth2Mapping != "", Epoch: dir.Epoch(), KeystoneThumbprint: grant.Thumbprints.Keystone,
		Certificate: boundCertificate{grant.Certificate.SHA1, grant.Certificate.Issuer, grant.Certificate.Serial,
			slices.DeleteFunc(slices.Clone(grant.Certificate.SPIFFEIDs), func(uri string) bool { return !strings.HasPrefix(uri, "spiffe://") })},
	}
	identity, err := o.identify(dir, own)
	if err != nil {
		return Issued{}, err
	}
	issued := Issued{ID: rand.Text(), Scope: ScopeText(&identity), Lifetime: o.settings.TokenLifetime.Truncate(time.Second)}
	claims := tokenbind.Claims{
		Issuer: o.settings.URL, Audience: o.verifier.Audiences, Subject: grant.UserID, ClientID: grant.UserID, ID: issued.ID, Scope: issued.Scope,
		IssuedAt: now, ExpiresAt: now.Add(issued.Lifetime), Thumbprint: grant.Thumbprints.RFC8705,
	}
	if claims.JSON, err = json.Marshal(own); err != nil {
		return Issued{}, err
	}
	if issued.Text, err = o.signers[0].Sign(claims); err != nil {
		return Issued{}, err
	}
	return issued, nil
}

// ScopeText writes an identity's scope as an OAuth scope.
func ScopeText(identity *extauthz.Identity) string {
	switch {
	case identity.Project.ID != "":
		return "project:" + identity.Project.ID
	case identity.Domain.ID != "":
		return "domain:" + identity.Domain.ID
	case identity.System:
		return "system:all"
	}
	return ""
}

// OwnerID returns the user of one of keyway's own tokens, and "" for any other.
func (t *Token) OwnerID() string {
	if t.own == nil {
		return ""
	}
	return t.own.UserID
}
