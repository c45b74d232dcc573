package keystone

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/gophercloud/gophercloud/v2"

	"github.com/keyway/keyway/internal/config"
)

// auth returns an option of the login, by the first of its names that is set. The auth section comes first.
func (s settings) auth(names ...string) string {
	for _, section := range []settings{s["auth"].named, s} {
		for _, name := range names {
			if text := section.option(name).text; text != "" {
				return text
			}
		}
	}
	return ""
}

// scope is auth for the options for which openstacksdk prefers what is written outside the auth section.
func (s settings) scope(names ...string) (text string) {
	for _, name := range names {
		text = cmp.Or(text, s.option(name).text, s.auth(name))
	}
	return text
}

// isBoolean reports whether PyYAML reads the setting as that boolean.
func (s setting) isBoolean(value bool) bool {
	words := map[bool][]string{true: {"true", "yes", "on"}, false: {"false", "no", "off"}}
	return !s.quoted && slices.Contains(words[value], strings.ToLower(s.text))
}

var placeholder = regexp.MustCompile(`\{\w+\}`)

// fromCloud reads a login from clouds.yaml or the OS_* variables, as openstacksdk does.
func fromCloud(own config.KeystoneLogin) (resolved login, err error) {
	cloud, err := chooseCloud(own.Cloud, string(own.CloudsFile))
	if err != nil {
		return login{}, err
	}
	resolved.auth = gophercloud.AuthOptions{
		IdentityEndpoint: placeholder.ReplaceAllStringFunc(cloud.auth("auth_url"), func(found string) string {
			return cmp.Or(cloud.option(strings.Trim(found, "{}")).text, found)
		}),
		UserID: cloud.auth("user_id"), Username: cloud.auth("username", "user_name"),
	}
	resolved.auth.DomainID, resolved.auth.DomainName = cloud.domainOf("user")
	if resolved.auth.Scope, err = cloud.authScope(); err != nil {
		return login{}, err
	}
	if err := cloud.addSecret(&resolved.auth); err != nil {
		return login{}, err
	}
	resolved.tls, err = cloud.tls(own.TLS)
	return resolved, err
}

// domainOf returns the id or the name of the domain of the "user" or the "project". Any id outweighs any name.
func (s settings) domainOf(holder string) (id, name string) {
	find := func(field string) string {
		shared := ""
		if s.scope("project_id", "tenant_id", "project_name", "tenant_name") != "" {
			shared = s.scope("domain_" + field)
		}
		return cmp.Or(s.scope(holder+"_domain_"+field), shared, s.auth("default_domain_"+field))
	}
	if id, name = find("id"), find("name"); id == "" && name == "" {
		// openstacksdk would name no domain, which Keystone refuses. default_domain is the openstack command's.
		if id, name = s.scope("domain_id"), s.scope("domain_name"); id == "" && name == "" {
			id = s.auth("default_domain")
		}
	}
	if id != "" {
		return id, ""
	}
	return "", name
}

func (s settings) authScope() (*gophercloud.AuthScope, error) {
	var scope gophercloud.AuthScope
	switch system := s.auth("system_scope"); {
	case s.auth("trust_id") != "":
		scope.TrustID = s.auth("trust_id")
	case system != "":
		return systemScope(system)
	case s.scope("project_id", "tenant_id") != "":
		scope.ProjectID = s.scope("project_id", "tenant_id")
	case s.scope("project_name", "tenant_name") != "":
		scope.ProjectName = s.scope("project_name", "tenant_name")
		scope.DomainID, scope.DomainName = s.domainOf("project")
	case s.scope("domain_id") != "":
		scope.DomainID = s.scope("domain_id")
	default:
		scope.DomainName = s.scope("domain_name")
	}
	return &scope, nil
}

// addSecret adds the one secret that auth_type calls for. If that is a password and there is none, any other will do.
func (s settings) addSecret(auth *gophercloud.AuthOptions) error {
	password, secret, token := s.auth("password"), s.auth("application_credential_secret"), s.scope("token", "auth_token")
	lacking := ""
	switch way := cmp.Or(s.option("auth_type").text, s.option("auth_plugin").text, "password"); way {
	case "password", "v2password", "v3password":
		if password == "" && secret == "" && token == "" && auth.Username+auth.UserID != "" {
			password = os.Getenv("OS_PASSWORD") // Horizon's clouds.yaml leaves it out.
		}
	case "v3applicationcredential":
		if password, token = "", ""; secret == "" {
			lacking = "application_credential_secret"
		}
	case "token", "v2token", "v3token":
		if password, secret = "", ""; token == "" {
			lacking = "token"
		}
	case "v3tokenlessauth":
		return nil
	default:
		return fmt.Errorf("keyway cannot log in with the auth_type %q; use password, v3applicationcredential, v3token or v3tokenlessauth", way)
	}
	switch {
	case lacking != "":
		return fmt.Errorf("the Keystone login is incomplete: its auth_type needs %s, or OS_%s", lacking, strings.ToUpper(lacking))
	case password != "":
		auth.Password = password
	case secret != "":
		auth.ApplicationCredentialID, auth.ApplicationCredentialName = s.auth("application_credential_id"), s.auth("application_credential_name")
		auth.ApplicationCredentialSecret = secret
	case token != "":
		auth.TokenID, auth.UserID, auth.Username = token, "", ""
	}
	return nil
}

// tls lets the configuration's CA or certificate replace the cloud's, and leaves the other.
func (s settings) tls(own config.ClientTLS) (*tls.Config, error) {
	insecure, verify := s["insecure"], s["verify"]
	unverified := own.CAFile == "" && (insecure.isBoolean(true) || strings.EqualFold(insecure.text, "true") || verify.isBoolean(false))
	// Text in verify names the CAs. So a quoted "false" does not turn it off.
	if word := (setting{text: verify.text}); word.isBoolean(true) || word.isBoolean(false) || verify.text == "0" || verify.text == "1" {
		verify.text = ""
	}
	if !unverified {
		own.CAFile = cmp.Or(own.CAFile, inHome(s["cacert"].text), inHome(verify.text))
	}
	if own.CertFile = cmp.Or(own.CertFile, inHome(s["cert"].text)); own.CertFile != "" {
		own.KeyFile = cmp.Or(own.KeyFile, inHome(s["key"].text), own.CertFile)
	}
	loaded, err := own.Load()
	if err == nil {
		loaded.InsecureSkipVerify = unverified
	}
	return loaded, err
}

func inHome(path string) config.Path {
	if home, err := os.UserHomeDir(); err == nil && strings.HasPrefix(path, "~/") {
		path = home + path[1:]
	}
	return config.Path(path)
}
