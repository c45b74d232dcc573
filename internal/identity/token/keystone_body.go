package token

import (
	"cmp"
	"encoding/json"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
)

// KeystoneBody is a token as GET /v3/auth/tokens shows it, Keystone's and keyway's alike.
type KeystoneBody struct {
	Methods   []string     `json:"methods"`
	User      keystoneUser `json:"user"`
	AuditIDs  []string     `json:"audit_ids"`
	IssuedAt  keystoneTime `json:"issued_at"`
	ExpiresAt keystoneTime `json:"expires_at"`

	Project        inDomain        `json:"project,omitzero"`
	IsDomain       *bool           `json:"is_domain,omitempty"`
	Domain         extauthz.Ref    `json:"domain,omitzero"`
	System         map[string]bool `json:"system,omitempty"`
	Roles          []extauthz.Ref  `json:"roles,omitempty"`
	IsAdminProject *bool           `json:"is_admin_project,omitempty"`
	Catalog        catalog         `json:"catalog,omitzero"`

	// Keystone binds a token under the first name; its specification under the second.
	OAuth2Credential Confirmation `json:"oauth2_credential,omitzero"`
	OSOAuth2         Confirmation `json:"OS-OAUTH2,omitzero"`
	// Bind is the Kerberos or X.509 binding of old releases.
	Bind map[string]json.RawMessage `json:"bind,omitempty"`

	ApplicationCredential struct {
		ID          string           `json:"id"`
		AccessRules []accessRuleBody `json:"access_rules"`
	} `json:"application_credential,omitzero"`
}

// Confirmation names the certificate that a token is bound to.
type Confirmation struct {
	Thumbprint string `json:"x5t#S256"`
}

type inDomain struct {
	extauthz.Ref
	Domain extauthz.Ref `json:"domain"`
}

type keystoneUser struct {
	inDomain
	PasswordExpiresAt *string `json:"password_expires_at"`
}

// keystoneTime is written in UTC with microseconds.
type keystoneTime struct{ time.Time }

func (t keystoneTime) MarshalJSON() ([]byte, error) {
	return []byte(t.UTC().Format(`"2006-01-02T15:04:05.000000Z"`)), nil
}

// Token returns the token that an authenticated body describes. Its holder is
// as the body says, whatever the directory holds.
func (b *KeystoneBody) Token(text *Text, issuer string) (*Token, error) {
	if len(b.Bind) > 0 {
		return nil, reason.InvalidToken.Deny("the token has the bind member of old Keystones, which keyway cannot check")
	}
	identity := b.identity()
	token := &Token{
		ID: digestID(text.Raw), Issuer: issuer, IssuedAt: b.IssuedAt.Time, ExpiresAt: b.ExpiresAt.Time, accessRules: newAccessRules(b),
		// The specification's comes first, because a bare Hash is enough to check it.
		Thumbprint: cmp.Or(b.OSOAuth2.Thumbprint, b.OAuth2Credential.Thumbprint),
		Identify:   func(*directory.Snapshot) (extauthz.Identity, error) { return identity, nil },
	}
	if len(b.AuditIDs) > 0 {
		token.ID = b.AuditIDs[0] // Unlike the text, whose base64 can be written in several ways.
	}
	return token, nil
}

func (b *KeystoneBody) identity() extauthz.Identity {
	identity := extauthz.Identity{
		User: b.User.Ref, UserDomain: b.User.Domain, Project: b.Project.Ref, ProjectDomain: b.Project.Domain, Domain: b.Domain,
		System: b.System["all"], AdminProject: b.IsAdminProject == nil || *b.IsAdminProject,
	}
	for _, role := range b.Roles {
		identity.Roles = append(identity.Roles, role.Name)
	}
	if len(b.Catalog) > 0 {
		identity.Catalog = b.Catalog.header()
	}
	return identity
}

// Describe shows one of keyway's own tokens as Keystone would.
func (o *Own) Describe(valid Valid, dir *directory.Snapshot, withCatalog bool) *KeystoneBody {
	identity := valid.Identity
	body := &KeystoneBody{
		Methods: []string{"oauth2_credential"}, AuditIDs: []string{valid.ID},
		User:     keystoneUser{inDomain: inDomain{identity.User, identity.UserDomain}},
		IssuedAt: keystoneTime{valid.IssuedAt}, ExpiresAt: keystoneTime{valid.ExpiresAt},
		Project: inDomain{identity.Project, identity.ProjectDomain}, Domain: identity.Domain,
		OSOAuth2: Confirmation{valid.Thumbprint}, OAuth2Credential: Confirmation{valid.own.KeystoneThumbprint},
	}
	if identity.Project.ID != "" {
		body.IsDomain = new(false)
	}
	if identity.System {
		body.System = map[string]bool{"all": true}
	}
	if o.adminProject.Name != "" {
		body.IsAdminProject = &identity.AdminProject
	}
	scope := directory.Scope{ProjectID: identity.Project.ID, DomainID: identity.Domain.ID, System: identity.System}
	for _, role := range dir.Roles(directory.Subject{UserID: identity.User.ID}, scope) {
		body.Roles = append(body.Roles, extauthz.Ref{ID: role.ID, Name: role.Name})
	}
	if withCatalog {
		body.Catalog = o.catalog(identity)
	}
	return body
}
