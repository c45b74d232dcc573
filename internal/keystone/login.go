package keystone

import (
	"crypto/tls"
	"errors"
	"fmt"

	"github.com/gophercloud/gophercloud/v2"

	"github.com/keyway/keyway/internal/config"
)

const defaultDomainID = "default"

var errNoKeystone = errors.New("no Keystone is named; set url or cloud in the configuration, or OS_CLOUD, or source an openrc file")

// login is a config.KeystoneLogin with its files, variables and secrets read.
type login struct {
	auth gophercloud.AuthOptions
	tls  *tls.Config
}

func resolve(settings config.KeystoneLogin) (login, error) {
	read := fromSettings
	if settings.URL == "" {
		read = fromCloud
	}
	resolved, err := read(settings)
	if err != nil {
		return login{}, err
	}
	resolved.settleDomains()
	return resolved, resolved.check()
}

func fromSettings(s config.KeystoneLogin) (login, error) {
	password, passwordErr := s.Password.Reveal()
	secret, secretErr := s.ApplicationCredentialSecret.Reveal()
	tlsConfig, tlsErr := s.TLS.Load()
	if err := errors.Join(passwordErr, secretErr, tlsErr); err != nil {
		return login{}, err
	}
	scope := &gophercloud.AuthScope{}
	switch {
	case s.SystemScope != "":
		var err error
		if scope, err = systemScope(s.SystemScope); err != nil {
			return login{}, err
		}
	case s.ProjectID != "":
		scope.ProjectID = s.ProjectID
	case s.ProjectName != "":
		scope = &gophercloud.AuthScope{ProjectName: s.ProjectName, DomainID: s.ProjectDomainID, DomainName: s.ProjectDomainName}
	}
	return login{tls: tlsConfig, auth: gophercloud.AuthOptions{
		IdentityEndpoint: s.URL, UserID: s.UserID, Username: s.Username, DomainID: s.UserDomainID, DomainName: s.UserDomainName,
		Password: password, ApplicationCredentialID: s.ApplicationCredentialID,
		ApplicationCredentialName: s.ApplicationCredentialName, ApplicationCredentialSecret: secret, Scope: scope,
	}}, nil
}

func systemScope(name string) (*gophercloud.AuthScope, error) {
	if name != "all" {
		return nil, fmt.Errorf("the system scope is %q, but the only one is all", name)
	}
	return &gophercloud.AuthScope{System: true}, nil
}

// settleDomains leaves one way to name each thing, since Gophercloud refuses
// two.
func (l *login) settleDomains() {
	auth := &l.auth
	if auth.ApplicationCredentialSecret != "" {
		auth.Scope, auth.Password = &gophercloud.AuthScope{}, ""
	}
	if auth.UserID != "" {
		auth.Username = ""
	}
	if auth.Username == "" {
		auth.DomainID, auth.DomainName = "", ""
	} else {
		settleDomain(&auth.DomainID, &auth.DomainName)
	}
	if auth.Scope.ProjectName != "" {
		settleDomain(&auth.Scope.DomainID, &auth.Scope.DomainName)
	}
}

func settleDomain(id, name *string) {
	if *name != "" {
		*id = ""
	} else if *id == "" {
		*id = defaultDomainID
	}
}

func (l *login) isTokenless() bool {
	return l.auth.Password == "" && l.auth.ApplicationCredentialSecret == "" && l.auth.TokenID == ""
}

func (l *login) check() error {
	switch {
	case l.auth.IdentityEndpoint == "":
		return errNoKeystone
	case !l.isTokenless():
		scope, err := l.auth.ToTokenV3ScopeMap()
		if err == nil {
			_, err = l.auth.ToTokenV3CreateMap(scope)
		}
		if err != nil {
			return fmt.Errorf("the Keystone login is incomplete: %w", err)
		}
	case l.tls == nil || len(l.tls.Certificates) == 0:
		return errors.New("the Keystone login needs a password, an application credential or a client certificate")
	case *l.auth.Scope == gophercloud.AuthScope{}:
		return errors.New("a Keystone login by certificate needs a scope; set project_id or project_name")
	}
	return nil
}

// scopeHeaders ask for the scope of a login by certificate.
func (l *login) scopeHeaders() map[string]string {
	scope, domain := l.auth.Scope, "X-Domain-"
	headers := map[string]string{}
	set := func(name, value string) {
		if value != "" {
			headers[name] = value
		}
	}
	if scope.System {
		set("OpenStack-System-Scope", "all")
	}
	if scope.ProjectName != "" {
		domain = "X-Project-Domain-"
	}
	set("X-Project-Id", scope.ProjectID)
	set("X-Project-Name", scope.ProjectName)
	set(domain+"Id", scope.DomainID)
	set(domain+"Name", scope.DomainName)
	return headers
}
