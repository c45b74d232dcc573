package keystone_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/keystone"
)

func TestKeystone(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "keystone")
}

func write(name, text string) string {
	path := filepath.Join(GinkgoT().TempDir(), name)
	Expect(os.WriteFile(path, []byte(text), 0o600)).To(Succeed())
	return path
}

var _ = Describe("a client", func() {
	var server *httptest.Server
	var logins []string
	var validToken string

	BeforeEach(func() {
		for _, variable := range os.Environ() {
			if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "OS_") {
				GinkgoT().Setenv(name, "")
			}
		}
		GinkgoT().Setenv("HOME", GinkgoT().TempDir())
		GinkgoT().Setenv("XDG_CONFIG_HOME", "")
		logins, validToken = nil, "token-1"
		server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			switch {
			case r.URL.Path == "/identity/v3/auth/tokens" && !strings.Contains(string(body), "wrong"):
				logins = append(logins, string(body))
				w.Header().Set("X-Subject-Token", fmt.Sprint("token-", len(logins)))
				w.WriteHeader(http.StatusCreated)
			case r.Header.Get("X-Auth-Token") != validToken:
				w.WriteHeader(http.StatusUnauthorized)
			case r.URL.Path != "/identity/v3/roles":
				w.WriteHeader(http.StatusNotFound)
			}
			fmt.Fprint(w, `{"error": {"message": "quotes a secret"}}`)
		}))
		DeferCleanup(server.Close)
	})

	connect := func(section string) (*keystone.Client, error) {
		loaded, err := config.Load(write("keyway.yaml", "keystone: "+strings.ReplaceAll(section, "URL", server.URL+"/identity")))
		if err != nil {
			return nil, err
		}
		return keystone.Connect(loaded.Keystone.KeystoneLogin)
	}
	get := func(client *keystone.Client, path string) error {
		return client.Get(context.Background(), path, nil, new(struct{}))
	}
	loginOf := func(section string) string {
		GinkgoHelper()
		client, err := connect(section)
		Expect(err).NotTo(HaveOccurred())
		Expect(get(client, "roles")).To(Succeed())
		return logins[0]
	}

	It("logs in from an openrc file that names each thing twice", func() {
		for name, value := range map[string]string{
			"AUTH_URL": server.URL + "/identity/v3/", "USERNAME": "sync", "PASSWORD": "p", "USER_DOMAIN_NAME": "Staff", "USER_DOMAIN_ID": "1",
			"PROJECT_NAME": "admin", "TENANT_NAME": "admin", "PROJECT_DOMAIN_ID": "2",
		} {
			GinkgoT().Setenv("OS_"+name, value)
		}
		Expect(loginOf("{}")).To(MatchJSON(`{"auth": {"scope": {"project": {"name": "admin", "domain": {"id": "2"}}},
			"identity": {"methods": ["password"], "password": {"user": {"name": "sync", "password": "p", "domain": {"id": "1"}}}}}}`))
	})

	It("sends the password to the default domain that the variables name", func() {
		for name, value := range map[string]string{
			"AUTH_URL": server.URL + "/identity", "USERNAME": "sync", "PASSWORD": "p", "PROJECT_NAME": "admin", "DEFAULT_DOMAIN_NAME": "corp",
		} {
			GinkgoT().Setenv("OS_"+name, value)
		}
		Expect(strings.Count(loginOf("{}"), `"domain":{"name":"corp"}`)).To(Equal(2))
	})

	It("logs in from the clouds.yaml entry that OS_CLOUD names", func() {
		GinkgoT().Setenv("OS_CLOUD", "prod")
		GinkgoT().Setenv("OS_CLIENT_CONFIG_FILE", write("clouds.yaml", fmt.Sprintf(
			"clouds: {prod: {auth: {auth_url: %q, application_credential_id: a, application_credential_secret: s, project_id: p}}}", server.URL+"/identity")))
		Expect(loginOf("{}")).To(MatchJSON(`{"auth": {"identity": {"methods": ["application_credential"], "application_credential": {"id": "a", "secret": "s"}}}}`))
	})

	It("logs in once, and again when its token is refused", func() {
		client, err := connect(`{url: "URL", username: sync, password: p, system_scope: all}`)
		Expect(err).NotTo(HaveOccurred())
		Expect([]error{get(client, "roles"), get(client, "roles")}).To(HaveEach(Succeed()))
		Expect(logins).To(ConsistOf(ContainSubstring(`"system":{"all":true}`)))

		validToken = "token-2"
		Expect(get(client, "roles")).To(Succeed())
		validToken = "none"
		Expect(keystone.Status(get(client, "roles"))).To(Equal(http.StatusUnauthorized))
		Expect(logins).To(HaveLen(3))
	})

	It("tells a refusal from a failed login, and quotes neither", func() {
		client, err := connect(`{url: "URL", username: sync, password: p}`)
		Expect(err).NotTo(HaveOccurred())
		Expect(get(client, "absent")).To(And(MatchError("Keystone answered 404 Not Found"), WithTransform(keystone.Status, Equal(404))))

		client, err = connect(`{url: "URL", username: sync, password: wrong}`)
		Expect(err).NotTo(HaveOccurred())
		Expect(get(client, "roles")).To(And(MatchError(MatchRegexp(`^log in to .*401 Unauthorized$`)), WithTransform(keystone.Status, BeZero())))
	})

	DescribeTable("says what a login lacks",
		func(section, message string) {
			GinkgoT().Setenv("OS_CLIENT_CONFIG_FILE", write("clouds.yaml", "clouds: {bare: {region_name: one}, sso: {auth_type: v3oidcpassword, auth: {auth_url: u, username: a, password: b}}}"))
			Expect(connect(section)).Error().To(MatchError(ContainSubstring(message)))
		},
		Entry(nil, `{}`, "no Keystone is named"),
		Entry(nil, `{url: "keystone:5000"}`, "such as https://"),
		Entry(nil, `{username: a, password: b}`, "need Keystone's url"),
		Entry(nil, `{url: "URL", username: a}`, "needs a password"),
		Entry(nil, `{url: "URL", password: b}`, "incomplete"),
		Entry(nil, `{url: "URL", username: a, password: {env: OS_UNSET}}`, "OS_UNSET is not set"),
		Entry(nil, `{url: "URL", cloud: prod}`, "remove either"),
		Entry(nil, `{cloud: prod}`, `"prod" not found`),
		Entry(nil, `{cloud: sso}`, `auth_type "v3oidcpassword"`),
		Entry(nil, `{cloud: prod, clouds_file: absent.yaml}`, "absent.yaml"),
		Entry(nil, `{cloud: bare}`, "no auth section"),
	)
})

var _ = Describe("keystone.conf", func() {
	read := func(text string) (*keystone.Conf, error) { return keystone.ReadConf(write("keystone.conf", text)) }

	It("is read as oslo.config reads it", func() {
		conf, err := read(`[DEFAULT]
org = Acme
[database]
connection = mysql://keystone:pa$word@db/keystone
[Tokenless_Auth]
#trusted_issuer = CN=old
trusted_issuer = CN=a #1,O=$org
; protocol = old
trusted_issuer: "CN=b\, c\$,O=${DEFAULT.org}"
trusted_issuer =
protocol = first
[tokenless_auth]
protocol='x509'
note = one
  two
`)
		Expect(err).NotTo(HaveOccurred())
		Expect(conf.All("tokenless_auth", "trusted_issuer")).To(Equal([]string{"CN=a #1,O=Acme", `CN=b\, c$,O=Acme`}))
		Expect(conf.Last("tokenless_auth", "protocol")).To(Equal("x509"))
		Expect(conf.Last("tokenless_auth", "note")).To(Equal("one\ntwo"))
		Expect(conf.Last("oauth2", "absent")).To(BeEmpty())
	})

	It("names the line that is wrong, without quoting it", func() {
		Expect(read("[a]\nsecret\n")).Error().To(MatchError(And(ContainSubstring("keystone.conf:2: "), Not(ContainSubstring("secret")))))
		Expect(read("")).Error().To(MatchError(ContainSubstring("no [section]")))
		conf, err := read("[a]\nb = $b\n")
		Expect(err).NotTo(HaveOccurred())
		Expect(conf.Last("a", "b")).Error().To(MatchError(ContainSubstring("keystone.conf:2: $b refers")))
	})
})
