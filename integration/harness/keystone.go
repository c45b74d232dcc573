package harness

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/keyway/keyway/internal/base/devca"
)

// KeystonePassword is the password of every user in a Keystone.
const KeystonePassword = "throwaway"

// The scopes of a token request.
const (
	SystemScope = `{"system": {"all": true}}`
	Unscoped    = `"unscoped"`
)

// ProjectScope returns the scope of a token for a project.
func ProjectScope(id string) string { return fmt.Sprintf(`{"project": {"id": %q}}`, id) }

// DomainScope returns the scope of a token for a domain.
func DomainScope(id string) string { return fmt.Sprintf(`{"domain": {"id": %q}}`, id) }

// Keystone is a real Keystone under uWSGI behind Apache's mod_ssl, with SQLite
// and Fernet tokens.
//
// It starts with the user admin, who is admin of the system and of the project
// admin. A certificate "CN=name,O=domain" stands for the user of that name in
// that domain: tokenless if the Lab's CA signed it, and for OAuth 2.0 if either
// that or OAuth2CA did.
type Keystone struct {
	// URL has no /v3.
	URL, Address string
	// OAuth2CA is not trusted for tokenless requests, so its certificates need
	// none of the scope headers that stock OAuth 2.0 clients do not send.
	OAuth2CA *devca.KeyPair
	// ConfigFile is its keystone.conf, and CAFile verifies its certificate.
	ConfigFile, CAFile string
	// Server is uWSGI, whose log has a line for each request.
	Server *Process

	lab        *Lab
	front      *Process
	socket     string
	adminToken string
	roles      map[string]string
}

const keystoneConf = `[database]
connection = sqlite:///%[1]s/keystone.db
sqlite_synchronous = false
[api]
response_validation = ignore
[cache]
enabled = true
backend = oslo_cache.dict
[identity]
password_hash_rounds = 4
[fernet_tokens]
key_repository = %[1]s/keys
[fernet_receipts]
key_repository = %[1]s/keys
[credential]
key_repository = %[1]s/keys
[oslo_messaging_notifications]
transport_url = fake:/
[tokenless_auth]
trusted_issuer = %[2]s
[oauth2]
oauth2_authn_methods = tls_client_auth,client_secret_basic
`

// Keystone sets up and starts a Keystone, which takes several seconds. A Lab holds one.
// The lines of conf are added to its keystone.conf.
func (l *Lab) Keystone(conf ...string) *Keystone {
	l.Helper()
	k := &Keystone{
		Address: l.FreeAddress(), OAuth2CA: l.NewCA("OAuth2 CA", "acme"), CAFile: l.Path("ca.pem"),
		lab: l, socket: l.FreeAddress(), roles: map[string]string{},
	}
	k.URL = "https://localhost:" + Port(k.Address)
	k.ConfigFile = l.Write("keystone/keystone.conf", fmt.Sprintf(keystoneConf, l.Path("keystone"), Issuer)+strings.Join(conf, "\n"))
	l.Write("keystone/client-cas.pem", string(devca.Bundle(l.CA, k.OAuth2CA)))
	for _, index := range []string{"0", "1"} {
		key := sha256.Sum256([]byte(rand.Text()))
		l.Write("keystone/keys/"+index, base64.URLEncoding.EncodeToString(key[:]))
	}
	k.manage("db_sync")
	k.manage("bootstrap", "--bootstrap-password", KeystonePassword, "--bootstrap-region-id", "RegionOne",
		"--bootstrap-public-url", k.URL+"/v3", "--bootstrap-internal-url", k.URL+"/v3")
	k.Reconfigure("")
	k.Start()
	k.adminToken = k.Token("admin", SystemScope)
	k.trustCertificates()
	return k
}

// Reconfigure starts uWSGI anew, with the options of conf in place of those of the last call. Data and tokens stay.
func (k *Keystone) Reconfigure(conf string) {
	l := k.lab
	l.Helper()
	if k.Server != nil {
		k.Server.Kill()
	}
	l.Write("keystone/more.conf", conf)
	k.Server = l.WSGI("keystone", append(l.ldapEnv(), "OS_KEYSTONE_CONFIG_DIR="+l.Path("keystone"), "OS_KEYSTONE_CONFIG_FILES=keystone.conf;more.conf"),
		"--socket", k.socket, "--module", "keystone.wsgi.api:application")
}

func (k *Keystone) manage(arguments ...string) {
	k.lab.Helper()
	k.lab.Output(k.lab.python("keystone-manage", nil, append([]string{"--config-file", k.ConfigFile}, arguments...)...))
}

func (k *Keystone) trustCertificates() {
	k.lab.Helper()
	for id, prefix := range map[string]string{"x509_mapping": "SSL_CLIENT_S_DN", "oauth2_mapping": "SSL_CLIENT_SUBJECT_DN"} {
		k.Admin("PUT", "OS-FEDERATION/mappings/"+id, fmt.Sprintf(`{"mapping": {"rules": [{
			"remote": [{"type": "%[1]s_CN"}, {"type": "%[1]s_O"}],
			"local": [{"user": {"type": "local", "name": "{0}", "domain": {"name": "{1}"}}}]}]}}`, prefix))
	}
	provider := fmt.Sprintf("OS-FEDERATION/identity_providers/%x", sha256.Sum256([]byte(Issuer)))
	k.Admin("PUT", provider, `{"identity_provider": {"enabled": true, "domain_id": "default"}}`)
	k.Admin("PUT", provider+"/protocols/x509", `{"protocol": {"mapping_id": "x509_mapping"}}`)
}

// Stop takes Keystone off the network at once, cutting any request short.
func (k *Keystone) Stop() { k.front.Kill() }

// Start brings it back after Stop, with its data and tokens. If it is up, it does nothing.
func (k *Keystone) Start() {
	k.lab.Helper()
	if k.front == nil || k.front.Exited() {
		k.lab.Await("keystone's port to be free", func() bool { return !Listening(k.Address) })
		k.front = k.lab.apache(k.Address, k.socket, "keystone/client-cas.pem")
	}
}

// NewLab returns a Lab that has the Keystone's CA and server certificate as its own.
func (k *Keystone) NewLab(owner Owner) *Lab {
	owner.Helper()
	l := New(owner)
	l.CA, l.Server = k.lab.CA, k.lab.Server
	l.WritePair("ca", l.CA)
	l.WritePair("server", l.Server)
	return l
}

// Do sends a request. Its path starts with /v3.
func (k *Keystone) Do(r Request) Response { return k.lab.Send(k.Address, r) }

// Admin makes a request below /v3/ as the system's admin. It must succeed, and the body is returned.
func (k *Keystone) Admin(method, path, body string) string {
	k.lab.Helper()
	response := k.Do(Request{Method: method, Path: "/v3/" + path, Body: body,
		Headers: []string{"X-Auth-Token: " + k.adminToken, "Content-Type: application/json"}})
	if response.Err != nil || response.Status >= http.StatusMultipleChoices {
		k.lab.Fatalf("keystone: %s %s: %d %v %s", method, path, response.Status, response.Err, response.Body)
	}
	return response.Body
}

// Create makes a record, such as Create("project", `"name": "shop", "domain_id": "default"`), and returns its id.
func (k *Keystone) Create(kind, fields string) string {
	k.lab.Helper()
	var created map[string]struct{ ID string }
	k.lab.Must(json.Unmarshal([]byte(k.Admin("POST", kind+"s", fmt.Sprintf(`{%q: {%s}}`, kind, fields))), &created))
	return created[kind].ID
}

// Project makes a project in the domain Default and returns its id.
func (k *Keystone) Project(name string) string {
	k.lab.Helper()
	return k.Create("project", fmt.Sprintf(`"name": %q, "domain_id": "default"`, name))
}

// User makes a user in the domain Default, with roles on a project that is also its default one, and returns its id.
func (k *Keystone) User(name, projectID string, roles ...string) string {
	k.lab.Helper()
	id := k.Create("user", fmt.Sprintf(`"name": %q, "domain_id": "default", "password": %q, "default_project_id": %q`, name, KeystonePassword, projectID))
	for _, role := range roles {
		k.Grant(role, "users/"+id, "projects/"+projectID)
	}
	return id
}

// Role returns the id of a global role.
func (k *Keystone) Role(name string) string {
	k.lab.Helper()
	if k.roles[name] == "" {
		var found struct{ Roles []struct{ ID string } }
		k.lab.Must(json.Unmarshal([]byte(k.Admin("GET", "roles?name="+name, "")), &found))
		if len(found.Roles) != 1 {
			k.lab.Fatalf("keystone has no role %q", name)
		}
		k.roles[name] = found.Roles[0].ID
	}
	return k.roles[name]
}

// Grant gives a global role to "users/ID" or "groups/ID" on "projects/ID", "domains/ID" or "system".
func (k *Keystone) Grant(role, actor, target string) {
	k.lab.Helper()
	k.Admin("PUT", target+"/"+actor+"/roles/"+k.Role(role), "")
}

// Login asks for a token by password, for a user given as JSON fields, such as `"id": "123"`.
func (k *Keystone) Login(user, scope string) Response {
	return k.Do(Request{Method: "POST", Path: "/v3/auth/tokens", Headers: []string{"Content-Type: application/json"}, Body: fmt.Sprintf(
		`{"auth": {"scope": %s, "identity": {"methods": ["password"], "password": {"user": {%s, "password": %q}}}}}`, scope, user, KeystonePassword)})
}

// Token returns a token for a user of the domain Default.
func (k *Keystone) Token(name, scope string) string {
	k.lab.Helper()
	response := k.Login(fmt.Sprintf(`"name": %q, "domain": {"id": "default"}`, name), scope)
	if response.Status != http.StatusCreated {
		k.lab.Fatalf("keystone: log in as %s: %d %v %s", name, response.Status, response.Err, response.Body)
	}
	return response.Header.Get("X-Subject-Token")
}

// Certificate returns one that stands for a user of the domain Default, signed by ca.
func (k *Keystone) Certificate(ca *devca.KeyPair, name string) *devca.KeyPair {
	k.lab.Helper()
	pair, err := ca.Issue(devca.Named(name, "Default"))
	k.lab.Must(err)
	return pair
}

// OpenRC returns the OS_* variables that log in a user of the domain Default,
// with a scope such as "OS_SYSTEM_SCOPE=all" or "OS_PROJECT_ID=123".
func (k *Keystone) OpenRC(name string, scope ...string) []string {
	return append([]string{
		"OS_AUTH_URL=" + k.URL + "/v3", "OS_CACERT=" + k.CAFile, "OS_IDENTITY_API_VERSION=3",
		"OS_USERNAME=" + name, "OS_USER_DOMAIN_NAME=Default", "OS_PASSWORD=" + KeystonePassword,
	}, scope...)
}

// SQL runs a script on Keystone's database, for records too many to make through its API.
func (k *Keystone) SQL(script string) {
	k.lab.Helper()
	command := k.lab.python("python", nil, "-c", "import sqlite3, sys; sqlite3.connect(sys.argv[1]).executescript(sys.stdin.read())",
		k.lab.Path("keystone/keystone.db"))
	command.Stdin = strings.NewReader(script)
	k.lab.Output(command)
}

// AuthTokenOptions returns the options with which keystonemiddleware's auth_token
// logs in as admin, as the lines of a [keystone_authtoken] section.
func (k *Keystone) AuthTokenOptions() string {
	return fmt.Sprintf(`www_authenticate_uri = %[1]s/v3
auth_url = %[1]s/v3
auth_type = password
username = admin
password = %[2]s
user_domain_id = default
project_name = admin
project_domain_id = default
cafile = %[3]s
`, k.URL, KeystonePassword, k.CAFile)
}
