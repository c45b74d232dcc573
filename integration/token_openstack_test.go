//go:build openstack

package integration_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// startAuthToken runs real auth_token with the options given, and returns a
// function that says which identity headers it makes of a request's.
func startAuthToken(lab *harness.Lab, options string) func(headers ...string) (status int, identity map[string]string) {
	address := lab.FreeAddress()
	lab.WSGI("auth_token", []string{"AUTH_TOKEN_CONF=" + lab.Write("auth_token.conf", "[keystone_authtoken]\n"+options)},
		"--http-socket", address, "--wsgi-file", lab.Source("integration/testdata/auth_token_app.py"))
	return func(headers ...string) (int, map[string]string) {
		GinkgoHelper()
		request := devca.Must(http.NewRequest(http.MethodGet, "http://"+address, nil))
		for _, line := range headers {
			name, value, _ := strings.Cut(line, ": ")
			request.Header.Set(name, value)
		}
		request.Close = true
		response, err := http.DefaultClient.Do(request)
		Expect(err).NotTo(HaveOccurred())
		defer response.Body.Close()
		var seen map[string]string
		if response.StatusCode == http.StatusOK {
			Expect(json.NewDecoder(response.Body).Decode(&seen)).To(Succeed())
		}
		return response.StatusCode, identityAmong(seen)
	}
}

// identityAmong drops what the client and the proxy added, and sorts the roles, whose order Keystone leaves open.
func identityAmong(headers map[string]string) map[string]string {
	identity := map[string]string{}
	for name, value := range headers {
		transport := strings.HasPrefix(name, "X-Forwarded-") || strings.HasPrefix(name, "X-Envoy-") || name == "X-Request-Id"
		if strings.Contains(name, "Role") {
			value = strings.Join(slices.Sorted(strings.SplitSeq(value, ",")), ",")
		}
		if !transport && (strings.HasPrefix(name, "X-") || strings.HasPrefix(name, "Openstack-")) {
			identity[name] = value
		}
	}
	return identity
}

func identityAtBackend(response harness.Response) map[string]string {
	GinkgoHelper()
	Expect(response).To(beAllowedWith())
	headers := map[string]string{}
	for name, values := range response.Upstream {
		headers[name] = strings.Join(values, ",")
	}
	return identityAmong(headers)
}

// expiredCopy returns a Fernet token as Keystone would have issued it with a lifetime that has just ended.
func expiredCopy(keystone *harness.Keystone, lab *harness.Lab, token string) string {
	GinkgoHelper()
	keys := filepath.Join(filepath.Dir(keystone.ConfigFile), "keys")
	return strings.TrimSpace(lab.Output(exec.Command(lab.Tool("python/bin/python"), lab.Source("integration/testdata/expire_fernet.py"), keys, token)))
}

var _ = Describe("OpenStack's clients with keyway's tokens", Label("openstack"), Ordered, ContinueOnFailure, func() {
	var (
		lab        *harness.Lab
		envoy      *harness.Envoy
		alex       *devca.KeyPair
		api, token string
	)

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeStaffedShop(lab)
		keyway := lab.Keyway(staffedStore + shopCertificates + shopServices + apiSection + `  catalog: [{type: orders, endpoints: [{url: "https://orders.test/é"}]}]` + "\n")
		envoy, api, alex = lab.Edge(keyway), "https://"+keyway.API, lab.User("alex")
		lab.WritePair("alex", alex)
		lab.WritePair("nova", lab.User("nova"))
		token = accessTokenIn(lab.Send(keyway.API, tokenRequest(alex, "alex")))
	})

	It("keystoneauth1's plugin gets one and uses it", func() {
		client := exec.Command(lab.Tool("python/bin/python"), lab.Source("integration/testdata/oauth2_client.py"), api, "alex", envoy.URL()+"/v1/shop/orders/7")
		Expect(lab.Output(client)).To(And(ContainSubstring("member,reader"), ContainSubstring("Bearer ey")))
	})

	It("openstack token issue prints one that works", func() {
		issued := lab.OpenStack([]string{
			"OS_AUTH_TYPE=v3oauth2mtlsclientcredential", "OS_AUTH_URL=" + api + "/v3", "OS_OAUTH2_ENDPOINT=" + api + tokenEndpoint, "OS_OAUTH2_CLIENT_ID=alex",
			"OS_CERT=" + lab.Path("alex.pem"), "OS_KEY=" + lab.Path("alex.key"), "OS_CACERT=" + lab.Path("ca.pem"),
		}, "token", "issue", "-f", "json")
		Expect(issued.Code).To(BeZero(), issued.Stderr)
		shown := decodeJSON[map[string]string](issued.Stdout)
		Expect(shown).To(And(HaveKeyWithValue("user_id", "alex"), HaveKeyWithValue("project_id", "shop")))
		Expect(envoy.Do(bearerOrder(alex, shown["id"]))).To(beAllowedWith("X-User-Id", "alex"))
	})

	It("auth_token, logged in by certificate alone, validates them and agrees on the headers", func() {
		authToken := startAuthToken(lab, fmt.Sprintf(`www_authenticate_uri = %[1]s/v3
auth_url = %[1]s/v3
auth_type = v3tokenlessauth
project_id = bank
certfile = %s
keyfile = %s
cafile = %s
`, api, lab.Path("nova.pem"), lab.Path("nova.key"), lab.Path("ca.pem")))
		status, identity := authToken("X-Auth-Token: " + token)
		Expect(status).To(Equal(http.StatusOK))
		Expect(identity).To(And(HaveKeyWithValue("X-User-Id", "alex"),
			Equal(identityAtBackend(envoy.Do(harness.Request{As: alex, Path: "/v1/shop/orders/7", Headers: []string{"X-Auth-Token: " + token}})))))
		status, _ = authToken("X-Auth-Token: junk")
		Expect(status).To(Equal(http.StatusUnauthorized))
	})

	It("the curl call of Keystone's tokenless guide validates one", func() {
		Expect(lab.Output(exec.Command("curl", "-k", "-s", "-X", "GET", "--cert", "nova.pem", "--key", "nova.key", "--cacert", "ca.pem",
			"-H", "X-Project-Name: bank", "-H", "X-Project-Domain-Id: acme", "-H", "X-Subject-Token: "+token, api+"/v3/auth/tokens"))).
			To(ContainSubstring(`"user":{"id":"alex"`))
	})
})

var _ = Describe("Keystone's tokens", Label("openstack"), Ordered, ContinueOnFailure, func() {
	const services = `
services:
  - {name: compute, type: identity, authenticate_only: true}
  - {name: strict, hosts: [strict.test], authenticate_only: true, require_bound_tokens: true}
`
	var (
		keystone                          *harness.Keystone
		lab                               *harness.Lab
		keyway                            *harness.Keyway
		envoy                             *harness.Envoy
		project, user, validator, ownAuth string
	)
	configWith := func(login string) string {
		return fmt.Sprintf("tokens:\n  keystone: {url: %q, timeout: 60s, %s}\n", keystone.URL, login) + services
	}
	with := func(headers ...string) harness.Request { return harness.Request{Headers: headers} }
	patient := harness.Patch(harness.Authz, "grpc_service: {timeout: 60s}")
	newCredential := func(owner, name, fields string) (id, secret string) {
		GinkgoHelper()
		made := keystone.Do(harness.Request{
			Method: http.MethodPost, Path: "/v3/users/" + owner + "/application_credentials", Body: `{"application_credential": {"name": "tokens"` + fields + `}}`,
			Headers: []string{"Content-Type: application/json", "X-Auth-Token: " + keystone.Token(name, harness.ProjectScope(project))},
		})
		Expect(made.Status).To(Equal(http.StatusCreated), made.Body)
		credential := decodeJSON[map[string]struct{ ID, Secret string }](made.Body)["application_credential"]
		return credential.ID, credential.Secret
	}

	BeforeAll(func() {
		keystone, lab = sharedKeystone()
		project = keystone.Project("tokens")
		user, validator = keystone.User("tokens-user", project, "member"), keystone.User("tokens-service", project, "service")
		keystone.Grant("reader", "users/"+user, "domains/default")
		keystone.Grant("reader", "users/"+user, "system")
		lab.WritePair("validator", keystone.Certificate(lab.CA, "tokens-service"))
		keyway = lab.Keyway(configWith("project_id: " + project + ", tls: {ca_file: ca.pem, cert_file: validator.pem, key_file: validator.key}"))
		envoy = lab.Envoy(harness.EnvoyOptions{Keyway: keyway.GRPC, ClientCAs: []*devca.KeyPair{keystone.OAuth2CA}, Edits: []harness.Edit{patient}})
		ownAuth = "X-Auth-Token: " + keystone.Token("tokens-user", harness.ProjectScope(project))
	})

	It("when bound, pass with their certificate and with no other", func() {
		owner := keystone.Certificate(keystone.OAuth2CA, "tokens-user")
		token := accessTokenIn(keystone.Do(tokenRequest(owner, user)))
		Expect(token).To(HavePrefix("gAAAA"))
		request := harness.Request{As: owner, Host: "strict.test", Headers: []string{"Authorization: Bearer " + token, "X-Auth-Token: " + token}}
		Expect(envoy.Do(request)).To(beAllowedWith("X-User-Id", user, "X-Project-Id", project))

		hashOnly, _, _ := strings.Cut(harness.XFCC(owner), ";Cert=")
		Expect(keyway.Ask(with("X-Auth-Token: "+token, "X-Forwarded-Client-Cert: "+hashOnly))).To(beDeniedFor(http.StatusUnauthorized, "token_binding_unverifiable"))
		for _, request.As = range []*devca.KeyPair{keystone.Certificate(keystone.OAuth2CA, "tokens-user"), nil} {
			Expect(envoy.Traced(request)).To(beRefusedAsStolen())
		}
		Expect(envoy.Traced(harness.Request{Host: "strict.test", Headers: []string{ownAuth}})).To(beDeniedFor(http.StatusUnauthorized, "token_not_bound"))
	})

	It("give the headers that auth_token gives, for every scope and with a service token", func() {
		authToken := startAuthToken(lab, keystone.AuthTokenOptions())
		requests := [][]string{{ownAuth}, {ownAuth, "X-Service-Token: " + keystone.Token("tokens-service", harness.ProjectScope(project))}}
		for _, scope := range []string{harness.DomainScope("default"), harness.SystemScope, harness.Unscoped} {
			requests = append(requests, []string{"X-Auth-Token: " + keystone.Token("tokens-user", scope)})
		}
		for _, headers := range requests {
			_, want := authToken(headers...)
			Expect(want).To(HaveKeyWithValue("X-User-Id", user))
			Expect(identityAtBackend(envoy.Do(with(headers...)))).To(Equal(want))
		}
		Expect(envoy.Traced(with(ownAuth, strings.Replace(ownAuth, "Auth", "Service", 1)))).To(beDeniedFor(http.StatusUnauthorized, "invalid_service_token"))
	})

	rescope := func(token, scope string) string {
		GinkgoHelper()
		login := keystone.Do(harness.Request{Method: http.MethodPost, Path: "/v3/auth/tokens", Headers: []string{"Content-Type: application/json"}, Body: fmt.Sprintf(
			`{"auth": {"scope": %s, "identity": {"methods": ["token"], "token": {"id": %q}}}}`, scope, token)})
		Expect(login.Status).To(Equal(http.StatusCreated), login.Body)
		return login.Header.Get("X-Subject-Token")
	}

	It("end with the token that they were rescoped from, once that is revoked here", func() {
		parent := keystone.Token("tokens-user", harness.Unscoped)
		child := with("X-Auth-Token: " + rescope(parent, harness.ProjectScope(project)))
		Expect(keyway.Ask(child)).To(beAllowedWith("X-User-Id", user))
		keyway.MustRun("token", "revoke", lab.Write("parent.txt", parent))
		Eventually(keyway.Ask).WithArguments(child).Should(beDeniedFor(http.StatusUnauthorized, "token_revoked"))
		Expect(keyway.Ask(with(ownAuth))).To(beAllowedWith())
	})

	It("are 401 for a trust whose trustor is disabled", func() {
		trustor := keystone.User("tokens-trustor", project, "member")
		made := keystone.Do(harness.Request{
			Method: http.MethodPost, Path: "/v3/OS-TRUST/trusts",
			Headers: []string{"Content-Type: application/json", "X-Auth-Token: " + keystone.Token("tokens-trustor", harness.ProjectScope(project))},
			Body:    fmt.Sprintf(`{"trust": {"trustor_user_id": %q, "trustee_user_id": %q, "project_id": %q, "impersonation": false, "roles": [{"name": "member"}]}}`, trustor, user, project),
		})
		Expect(made.Status).To(Equal(http.StatusCreated), made.Body)
		trust := decodeJSON[map[string]struct{ ID string }](made.Body)["trust"].ID
		token := rescope(keystone.Token("tokens-user", harness.Unscoped), fmt.Sprintf(`{"OS-TRUST:trust": {"id": %q}}`, trust))
		keystone.Admin(http.MethodPatch, "users/"+trustor, `{"user": {"enabled": false}}`)
		Expect(keyway.Ask(with("X-Auth-Token: " + token))).To(beDeniedFor(http.StatusUnauthorized, "invalid_token"))
		keystone.Admin(http.MethodDelete, "users/"+trustor, "")
	})

	It("are held to an application credential's access rules", func() {
		id, secret := newCredential(user, "tokens-user", `, "access_rules": [{"service": "identity", "method": "GET", "path": "/v2.1/servers/*"}]`)
		login := keystone.Do(harness.Request{Method: http.MethodPost, Path: "/v3/auth/tokens", Headers: []string{"Content-Type: application/json"}, Body: fmt.Sprintf(
			`{"auth": {"identity": {"methods": ["application_credential"], "application_credential": {"id": %q, "secret": %q}}}}`, id, secret)})
		request := harness.Request{Path: "/v2.1/servers/1", Headers: []string{"X-Auth-Token: " + login.Header.Get("X-Subject-Token")}}
		Expect(envoy.Do(request)).To(beAllowedWith("X-User-Id", user))
		request.Path += "/ips"
		Expect(envoy.Traced(request)).To(beDeniedFor(http.StatusUnauthorized, "access_rule_denied"))
	})

	It("are validated by a login with a password or an application credential too", func() {
		id, secret := newCredential(validator, "tokens-service", "")
		for _, login := range []string{
			"username: tokens-service, password: " + harness.KeystonePassword + ", project_id: " + project,
			fmt.Sprintf("application_credential_id: %q, application_credential_secret: %q", id, secret),
		} {
			other := lab.Keyway(configWith(login + ", tls: {ca_file: ca.pem}"))
			Expect(other.Ask(with(ownAuth)).Upstream.Get("X-User-Id")).To(Equal(user))
		}
	})

	itSparesTheIssuer(func() remoteIssuer {
		return remoteIssuer{lab, keyway, envoy, keystone.Server, "GET /v3/auth/tokens", func() harness.Request {
			return with("X-Auth-Token: " + keystone.Token("tokens-user", harness.ProjectScope(project)))
		}}
	})

	It("pass after their expiry beside a service token, as with auth_token, and not alone", func() {
		expired := "X-Auth-Token: " + expiredCopy(keystone, lab, keystone.Token("tokens-user", harness.ProjectScope(project)))
		service := "X-Service-Token: " + keystone.Token("tokens-service", harness.ProjectScope(project))
		_, want := startAuthToken(lab, keystone.AuthTokenOptions()+"service_token_roles_required = true\n")(expired, service)
		Expect(want).To(HaveKeyWithValue("X-User-Id", user))
		Expect(envoy.Do(with(expired))).To(beDenied(http.StatusUnauthorized))
		Expect(identityAtBackend(envoy.Do(with(expired, service)))).To(Equal(want))
		Expect(envoy.Do(with(expired))).To(beDenied(http.StatusUnauthorized), "the answer for the pair is not one for the token alone")

		strict := lab.Keyway(configWith("refuse_expired: true, project_id: " + project + ", tls: {ca_file: ca.pem, cert_file: validator.pem, key_file: validator.key}"))
		Expect(strict.Ask(with(expired, service))).To(beDenied(http.StatusUnauthorized))
	})

	It("get 401 if Keystone does not know them, and 503 while it is down, with none in the log", func() {
		refused := envoy.Traced(with("X-Auth-Token: gAAAAjunk"))
		Expect(refused).To(beDeniedFor(http.StatusUnauthorized, "invalid_token"))
		Expect(refused.Header.Get("WWW-Authenticate")).To(HavePrefix(`Keystone uri="` + keystone.URL + `/v3"`))

		unseen := "X-Auth-Token: " + keystone.Token("tokens-user", harness.Unscoped)
		keystone.Stop()
		Expect(envoy.Traced(with(unseen))).To(beDeniedFor(http.StatusServiceUnavailable, "issuer_unavailable"))
		keystone.Start()
		Eventually(envoy.Do).WithArguments(with(unseen)).Should(beAllowedWith("X-User-Id", user))
		Expect(keyway.Log()).NotTo(ContainSubstring("gAAAA"))
	})
})
