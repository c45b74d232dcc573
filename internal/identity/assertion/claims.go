// Package assertion signs and verifies the JWT in which keyway tells a backend
// who is calling, so that the backend need not trust the network.
package assertion

import (
	"time"

	"github.com/keyway/keyway/extauthz"
)

const (
	// Header is the request header that carries an assertion.
	Header = "x-keyway-assertion"
	// Type is the typ of an assertion, which keeps it from passing for a token.
	Type = "keyway-assertion+jwt"
)

// Statement is what an assertion says.
type Statement struct {
	Audience string
	// Identity is the caller. Its Catalog is not asserted.
	Identity extauthz.Identity
	// Thumbprint is the x5t#S256 of the caller's certificate, or "" without one.
	Thumbprint string
	// Bound says that the caller came with tokens that are bound to a certificate.
	Bound bool
	// Until is the assertion's expiry. For [Signer.Sign] it is the latest that
	// will do: when something that the identity rests on ends, or zero.
	Until time.Time
}

// claims is the payload. Backends read it, so no name may change.
type claims struct {
	Issuer    string `json:"iss"`
	Audience  string `json:"aud"`
	IssuedAt  int64  `json:"iat"`
	ExpiresAt int64  `json:"exp"`
	caller
	Confirmation confirmation `json:"cnf,omitzero"`
	Bound        bool         `json:"token_bound,omitempty"`
}

type confirmation struct {
	Thumbprint string `json:"x5t#S256"`
}

type caller struct {
	UserID            string   `json:"sub"`
	UserName          string   `json:"user_name"`
	UserDomainID      string   `json:"user_domain_id,omitempty"`
	UserDomainName    string   `json:"user_domain_name,omitempty"`
	Email             string   `json:"email,omitempty"`
	Scope             string   `json:"scope,omitempty"`
	ProjectID         string   `json:"project_id,omitempty"`
	ProjectName       string   `json:"project_name,omitempty"`
	ProjectDomainID   string   `json:"project_domain_id,omitempty"`
	ProjectDomainName string   `json:"project_domain_name,omitempty"`
	DomainID          string   `json:"domain_id,omitempty"`
	DomainName        string   `json:"domain_name,omitempty"`
	Roles             []string `json:"roles"`
	Groups            []string `json:"groups,omitzero"`
	AdminProject      bool     `json:"is_admin_project"`
	Method            string   `json:"method"`
	Service           *caller  `json:"service,omitempty"`
}

const systemScope = "system:all"

func callerOf(id *extauthz.Identity) caller {
	c := caller{
		UserID: id.User.ID, UserName: id.User.Name, UserDomainID: id.UserDomain.ID, UserDomainName: id.UserDomain.Name, Email: id.Email,
		ProjectID: id.Project.ID, ProjectName: id.Project.Name, ProjectDomainID: id.ProjectDomain.ID, ProjectDomainName: id.ProjectDomain.Name,
		DomainID: id.Domain.ID, DomainName: id.Domain.Name,
		Roles: append([]string{}, id.Roles...), Groups: id.Groups, AdminProject: id.AdminProject, Method: id.Method,
	}
	switch {
	case id.Project.ID != "":
		c.Scope = "project:" + id.Project.ID
	case id.Domain.ID != "":
		c.Scope = "domain:" + id.Domain.ID
	case id.System:
		c.Scope = systemScope
	}
	if id.Service != nil {
		c.Service = new(callerOf(id.Service))
	}
	return c
}

func (c *caller) identity() extauthz.Identity {
	id := extauthz.Identity{
		User: extauthz.Ref{ID: c.UserID, Name: c.UserName}, UserDomain: extauthz.Ref{ID: c.UserDomainID, Name: c.UserDomainName},
		Project: extauthz.Ref{ID: c.ProjectID, Name: c.ProjectName}, ProjectDomain: extauthz.Ref{ID: c.ProjectDomainID, Name: c.ProjectDomainName},
		Domain: extauthz.Ref{ID: c.DomainID, Name: c.DomainName}, System: c.Scope == systemScope,
		Roles: c.Roles, Groups: c.Groups, Email: c.Email, AdminProject: c.AdminProject, Method: c.Method,
	}
	if c.Service != nil {
		id.Service = new(c.Service.identity())
	}
	return id
}
