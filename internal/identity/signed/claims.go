package signed

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/tokenbind"
)

// Claims is what a signed token says, in whichever format.
type Claims struct {
	// Identity is the signer's word. A v2 body gives no domains.
	extauthz.Identity
	// AuditIDs are the token's own id, then that of the token it was made from.
	AuditIDs            []string
	IssuedAt, ExpiresAt time.Time
	// Thumbprint is the x5t#S256 of the certificate that the token is bound to, or "".
	Thumbprint string

	isV2 bool
	// v3 carries what only package token can check of a v3 body: its access rules.
	v3 *token.Token
}

// ParseBody reads the JSON inside a PKI or PKIZ token: {"token": …} of Keystone's
// v3 API or {"access": …} of v2.
func ParseBody(body []byte) (Claims, error) {
	var either struct {
		V3 *token.KeystoneBody `json:"token"`
		V2 *v2Body             `json:"access"`
	}
	if err := json.Unmarshal(body, &either); err != nil {
		return Claims{}, fmt.Errorf("the body is malformed: %w", explainJSON(body, err))
	}
	switch {
	case (either.V3 == nil) == (either.V2 == nil):
		return Claims{}, errors.New(`the body must have one of the keys "token" (v3) and "access" (v2)`)
	case either.V2 != nil:
		return either.V2.claims()
	}
	v3, err := either.V3.Token(&token.Text{}, "")
	if err != nil {
		return Claims{}, err
	}
	identity, err := v3.Identify(nil)
	if err != nil {
		return Claims{}, err
	}
	return checked(Claims{Identity: identity, AuditIDs: either.V3.AuditIDs, IssuedAt: v3.IssuedAt, ExpiresAt: v3.ExpiresAt, Thumbprint: v3.Thumbprint, v3: v3})
}

type v2Body struct {
	Token struct {
		IssuedAt v2Time                     `json:"issued_at"`
		Expires  v2Time                     `json:"expires"`
		Tenant   extauthz.Ref               `json:"tenant"`
		AuditIDs []string                   `json:"audit_ids"`
		Bind     map[string]json.RawMessage `json:"bind"`
	} `json:"token"`
	User struct {
		extauthz.Ref
		Username string         `json:"username"`
		Roles    []extauthz.Ref `json:"roles"`
	} `json:"user"`
	Catalog []json.RawMessage `json:"serviceCatalog"`
}

// v2Time is in UTC where it has no zone.
type v2Time struct{ at time.Time }

func (t *v2Time) UnmarshalText(text []byte) (err error) {
	if t.at, err = time.Parse("2006-01-02T15:04:05", string(text)); err != nil {
		t.at, err = time.Parse(time.RFC3339, string(text))
	}
	return err
}

func (b *v2Body) claims() (Claims, error) {
	if len(b.Token.Bind) > 0 {
		return Claims{}, errors.New("the token has the bind member of old Keystones, which keyway cannot check")
	}
	claims := Claims{AuditIDs: b.Token.AuditIDs, IssuedAt: b.Token.IssuedAt.at, ExpiresAt: b.Token.Expires.at, isV2: true}
	claims.User = extauthz.Ref{ID: b.User.ID, Name: cmp.Or(b.User.Name, b.User.Username)}
	claims.Project, claims.AdminProject = b.Token.Tenant, true
	for _, role := range b.User.Roles {
		claims.Roles = append(claims.Roles, role.Name)
	}
	if len(b.Catalog) > 0 {
		// X-Service-Catalog has the v2 shape already.
		var catalog bytes.Buffer
		encoder := json.NewEncoder(&catalog)
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(b.Catalog); err != nil {
			return Claims{}, err
		}
		claims.Catalog = string(bytes.TrimSpace(catalog.Bytes()))
	}
	return checked(claims)
}

// parseJWTClaims reads the payload of a JWT that is valid at now, and returns its standard claims too.
func parseJWTClaims(payload []byte, now time.Time) (Claims, tokenbind.Claims, error) {
	standard, err := tokenbind.ParseClaims(payload, now)
	if err != nil {
		return Claims{}, standard, err
	}
	var own struct {
		UserName        string   `json:"user_name"`
		UserDomainID    string   `json:"user_domain_id"`
		ProjectID       string   `json:"project_id"`
		ProjectName     string   `json:"project_name"`
		ProjectDomainID string   `json:"project_domain_id"`
		DomainID        string   `json:"domain_id"`
		System          bool     `json:"system"`
		Roles           []string `json:"roles"`
	}
	if err := json.Unmarshal(payload, &own); err != nil {
		return Claims{}, standard, fmt.Errorf("the token's claims are malformed: %w", explainJSON(payload, err))
	}
	claims := Claims{IssuedAt: standard.IssuedAt, ExpiresAt: standard.ExpiresAt, Thumbprint: standard.Thumbprint}
	claims.Identity = extauthz.Identity{
		User: extauthz.Ref{ID: standard.Subject, Name: own.UserName}, UserDomain: extauthz.Ref{ID: own.UserDomainID},
		Project: extauthz.Ref{ID: own.ProjectID, Name: own.ProjectName}, ProjectDomain: extauthz.Ref{ID: own.ProjectDomainID},
		Domain: extauthz.Ref{ID: own.DomainID}, System: own.System, Roles: own.Roles, AdminProject: true,
	}
	if standard.ID != "" {
		claims.AuditIDs = []string{standard.ID}
	}
	claims, err = checked(claims)
	return claims, standard, err
}

// explainJSON words an error of encoding/json in terms of the text, not of Go's types.
func explainJSON(text []byte, err error) error {
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("line %d: %w", 1+bytes.Count(text[:syntax.Offset], []byte("\n")), err)
	}
	mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err)
	if !ok {
		return err
	}
	// The path names embedded structs too.
	path := slices.DeleteFunc(strings.Split(mismatch.Field, "."), func(step string) bool { return step == "Ref" || step == "inDomain" })
	place := cmp.Or(strings.Join(path, "."), "the document")
	if mismatch.Type.Kind() == reflect.String && mismatch.Value == "number" {
		return fmt.Errorf("%s is a number; put it in quotes", place)
	}
	return fmt.Errorf("%s cannot be a JSON %s", place, mismatch.Value)
}

// checked refuses claims that could be read in two ways.
func checked(c Claims) (Claims, error) {
	var none extauthz.Ref
	hasProject, hasDomain := c.Project != none || c.ProjectDomain != none, c.Domain != none
	switch {
	case c.User.ID == "":
		return Claims{}, errors.New("the token does not give its user's id")
	case c.ExpiresAt.IsZero():
		return Claims{}, errors.New("the token has no expiry")
	case hasProject && hasDomain, c.System && (hasProject || hasDomain):
		return Claims{}, errors.New("the token has more than one of a project, a domain and the system as its scope")
	case hasProject && c.Project.ID == "", hasDomain && c.Domain.ID == "":
		return Claims{}, errors.New("the token does not give the id of its scope")
	}
	// A role such as "reader,admin" or " admin" would slip past the policy and be admin to the service.
	if _, err := extauthz.NewIdentityHeaders(&c.Identity); err != nil {
		return Claims{}, err
	}
	return c, nil
}
