//go:build openstack

package integration_test

import (
	"bufio"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/keystone"
)

type operatorFiles = map[string]string

var _ = Describe("a login, beside openstacksdk's", Label("openstack"), Ordered, ContinueOnFailure, func() {
	var (
		lab           *harness.Lab
		plain, secure *httptest.Server
		logins        = make(chan string, 100)
		toSDK         io.Writer
		fromSDK       *bufio.Reader
		cases         int
	)

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		record := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if body, _ := io.ReadAll(r.Body); r.Method == http.MethodPost {
				logins <- fmt.Sprintf(`{"path": %q, "body": %s}`, r.URL.Path, body)
			}
			w.WriteHeader(http.StatusForbidden)
		})
		plain, secure = httptest.NewServer(record), httptest.NewUnstartedServer(record)
		secure.TLS, secure.Config.ErrorLog = &tls.Config{Certificates: []tls.Certificate{lab.Server.TLS()}}, log.New(io.Discard, "", 0)
		secure.StartTLS()
		DeferCleanup(plain.Close)
		DeferCleanup(secure.Close)
		sdk := exec.Command(lab.Tool("python/bin/python"), lab.Source("integration/testdata/sdk_login.py"))
		input, err := sdk.StdinPipe()
		Expect(err).NotTo(HaveOccurred())
		output, err := sdk.StdoutPipe()
		Expect(err).NotTo(HaveOccurred())
		lab.Start("openstacksdk", sdk)
		toSDK, fromSDK = input, bufio.NewReader(output)
	})

	sent := func() string {
		login := "null"
		for len(logins) > 0 {
			login = <-logins
		}
		return login
	}
	// compare runs both in a folder that is also the home, and returns what openstacksdk sent.
	compare := func(variables string, files operatorFiles) (login, outcome string) {
		GinkgoHelper()
		cases++
		folder := fmt.Sprint("case", cases, "/")
		fill := strings.NewReplacer("$URL", plain.URL+"/v3", "$TLS", "https://localhost:"+harness.Port(secure.Listener.Addr().String())+"/v3",
			"$PORT", harness.Port(plain.Listener.Addr().String()), "$HOME", lab.Path(folder),
			"$USER", "username: u, password: p, user_domain_name: d")
		lab.Write(folder+"keyway.yaml", "state_dir: state")
		lab.Write(folder+"ca.pem", string(devca.Bundle(lab.CA)))
		for name, text := range files {
			lab.Write(folder+name, fill.Replace(fill.Replace(text)))
		}
		environment := strings.Fields(fill.Replace("HOME=$HOME " + variables))
		Expect(json.NewEncoder(toSDK).Encode(map[string]any{"folder": lab.Path(folder), "environment": environment})).To(Succeed())
		outcome, err := fromSDK.ReadString('\n')
		Expect(err).NotTo(HaveOccurred())
		login = sent()

		command := exec.Command(lab.Binary(), "keystone", "sync", "-c", "keyway.yaml", "--dry-run")
		command.Dir, command.Env = lab.Path(folder), environment
		result := lab.Exec(command)
		Expect(sent()).To(MatchJSON(login), "openstacksdk: %skeyway: %s", outcome, result.Stderr)
		return login, outcome
	}
	cloud := func(text string) operatorFiles { return operatorFiles{"clouds.yaml": "clouds: {c: " + text + "}"} }
	as := func(user string) string {
		return fmt.Sprintf(`{"clouds": {"c": {"auth": {"auth_url": "$URL", "user_id": %q, "password": "p"}}}}`, user)
	}
	const password = "OS_AUTH_URL=$URL OS_USERNAME=u OS_PASSWORD=p "

	DescribeTable("is the same request",
		func(variables string, files operatorFiles) {
			login, outcome := compare(variables, files)
			Expect(login).NotTo(Equal("null"), outcome)
		},
		Entry("default domain by name", password+"OS_PROJECT_NAME=x OS_DEFAULT_DOMAIN_NAME=corp", nil),
		Entry("default domain by id", password+"OS_PROJECT_NAME=x OS_DEFAULT_DOMAIN_ID=7 OS_PROJECT_DOMAIN_ID=8", nil),
		Entry("a default id over a name", password+"OS_DEFAULT_DOMAIN_ID=7 OS_USER_DOMAIN_NAME=corp", nil),
		Entry("one domain for both", password+"OS_TENANT_NAME=x OS_DOMAIN_NAME=corp", nil),
		Entry("ids over names", password+"OS_USER_DOMAIN_ID=1 OS_USER_DOMAIN_NAME=a OS_PROJECT_ID=2 OS_PROJECT_NAME=b OS_TENANT_ID=3", nil),
		Entry("the system", password+"OS_USER_ID=9 OS_SYSTEM_SCOPE=all", nil),
		Entry("a trust", password+"OS_USER_ID=9 OS_TRUST_ID=t", nil),
		Entry("a token", "OS_AUTH_URL=$URL OS_AUTH_TYPE=v3token OS_TOKEN=t OS_PROJECT_ID=2", nil),
		Entry("a password beside an application credential", password+"OS_USER_ID=9 OS_APPLICATION_CREDENTIAL_ID=a OS_APPLICATION_CREDENTIAL_SECRET=s", nil),
		Entry("an application credential beside a password",
			password+"OS_AUTH_TYPE=v3applicationcredential OS_USER_DOMAIN_NAME=d OS_APPLICATION_CREDENTIAL_NAME=a OS_APPLICATION_CREDENTIAL_SECRET=s", nil),
		Entry("variables over the only cloud", password+"OS_USER_ID=9", operatorFiles{"clouds.yaml": as("file")}),
		Entry("OS_CLOUD over variables", password+"OS_USER_ID=9 OS_CLOUD=c", operatorFiles{"clouds.yaml": as("file")}),
		Entry("the only cloud", "OS_REGION_NAME=r", operatorFiles{"clouds.yaml": as("only")}),
		Entry("clouds.yml first", "OS_CLOUD=c", operatorFiles{"clouds.yml": as("yml"), "clouds.json": as("json"), ".config/openstack/clouds.yaml": as("home")}),
		Entry("clouds.json at home", "OS_CLOUD=c", operatorFiles{".config/openstack/clouds.json": as("json")}),
		Entry("XDG_CONFIG_HOME", "OS_CLOUD=c XDG_CONFIG_HOME=$HOME/x", operatorFiles{"x/openstack/clouds.yaml": as("xdg"), ".config/openstack/clouds.yaml": as("home")}),
		Entry("the home after XDG_CONFIG_HOME", "OS_CLOUD=c XDG_CONFIG_HOME=$HOME/x", operatorFiles{".config/openstack/clouds.yaml": as("home")}),
		Entry("XDG_CONFIG_DIRS", "OS_CLOUD=c XDG_CONFIG_DIRS=$HOME/site", operatorFiles{"site/openstack/clouds.yaml": as("site")}),
		Entry("a named file", "OS_CLOUD=c OS_CLIENT_CONFIG_FILE=mine", operatorFiles{"mine": as("mine"), "clouds.yaml": as("usual")}),
		Entry("a named file that is absent", "OS_CLOUD=c OS_CLIENT_CONFIG_FILE=mine", operatorFiles{"clouds.yaml": as("usual")}),
		Entry("secure.yml elsewhere", "OS_CLOUD=c", operatorFiles{"clouds.yaml": as("u"), ".config/openstack/secure.yml": "clouds: {c: {auth: {password: other}}}"}),
		Entry("a named secure file alone", "OS_CLOUD=c OS_CLIENT_SECURE_FILE=mine", operatorFiles{"mine": as("secure")}),
		Entry("a profile", "OS_CLOUD=c", operatorFiles{
			"clouds.yaml":       "clouds: {c: {profile: v, auth: {username: u, password: p}}}",
			"clouds-public.yml": "public-clouds: {v: {auth: {auth_url: '$URL', default_domain_name: corp}}}",
		}),
		Entry("dashes, numbers and options outside auth", "OS_CLOUD=c",
			cloud("{project-id: 12, username: outer, auth: {auth-url: '$URL', user-name: u, password: 1234, user-domain-id: 5, project_id: inner}}")),
		Entry("a domain beside a project", "OS_CLOUD=c", cloud("{auth: {auth_url: '$URL', $USER, project_name: x, domain_name: corp}}")),
		Entry("a region in the address", "OS_CLOUD=c", cloud("{regions: [one, two], auth: {auth_url: 'http://127.0.0.1:$PORT/v3/{region_name}/v3', $USER}}")),
		Entry("anchors and a repeated key", "OS_CLOUD=c", operatorFiles{
			"clouds.yaml": "base: &b {auth_url: '$URL', $USER}\nclouds:\n  c: {}\n  c: {auth: {<<: *b, password: q}, identity_api_version: 3}",
		}),
		Entry("verify: no", "OS_CLOUD=c", cloud("{verify: no, auth: {auth_url: '$TLS', $USER}}")),
		Entry("a quoted insecure", "OS_CLOUD=c", cloud("{insecure: 'True', auth: {auth_url: '$TLS', $USER}}")),
		Entry("a quoted verify", "OS_CLOUD=c", cloud("{verify: 'true', insecure: 'false', cacert: ~/ca.pem, auth: {auth_url: '$TLS', $USER}}")),
		Entry("CAs in verify", "OS_CLOUD=c", cloud("{verify: ca.pem, auth: {auth_url: '$TLS', $USER}}")),
		Entry("OS_INSECURE", password+"OS_USER_ID=9 OS_AUTH_URL=$TLS OS_INSECURE=true", nil),
	)

	DescribeTable("is sent by neither",
		func(variables string, files operatorFiles) {
			login, _ := compare(variables, files)
			Expect(login).To(Equal("null"))
		},
		Entry("to an unknown server with a quoted false in verify", "OS_CLOUD=c", cloud("{verify: 'false', auth: {auth_url: '$TLS', $USER}}")),
		Entry("with a quoted yes in insecure", "OS_CLOUD=c", cloud("{insecure: 'yes', auth: {auth_url: '$TLS', $USER}}")),
		Entry("with another provider's password", "OS_CLOUD=c", cloud("{auth_type: v3oidcpassword, auth: {auth_url: '$URL', $USER}}")),
		Entry("with two clouds and no choice", "", cloud("{auth: {auth_url: '$URL', $USER}}, d: {auth: {auth_url: '$URL', $USER}}")),
	)
})

var _ = Describe("keystone.conf, beside oslo.config", Label("openstack"), func() {
	It("has the same values", func() {
		lab := harness.New(GinkgoT())
		const section = "[tokenless_auth]\nprotocol = p\n"
		var folders []string
		for i, files := range []operatorFiles{
			{"": section + "trusted_issuer = CN=a #1\n;c\ntrusted_issuer: \"CN=b\"\ntrusted_issuer =\n[Tokenless_Auth]\nprotocol='q'\r\n"},
			{"": section + "trusted_issuer = CN=a,\n  O=b\n\t# not a comment\n\ntrusted_issuer = 'CN=c\"\nTrusted_Issuer = CN=d\n"},
			{"": "[DEFAULT]\npublic_endpoint = http://k\n[default]\npublic_endpoint = http://other\n[resource]\nadmin_project_name = $tokenless_auth.protocol\n" +
				section + "trusted_issuer = O=$public_endpoint,CN=${protocol}x \\$a $$b $ $1\n"},
			{
				"":              section + "trusted_issuer = CN=main\n",
				".d/9.conf":     "[tokenless_auth]\nprotocol = nine\ntrusted_issuer = CN=$protocol\n",
				".d/10.conf":    "[tokenless_auth]\nprotocol = ten\ntrusted_issuer = CN=ten\n[resource]\nadmin_project_name = admin",
				".d/empty.conf": "", ".d/.hidden.conf": "[tokenless_auth]\ntrusted_issuer = CN=hidden", ".d/a.conf~": "[tokenless_auth]\nprotocol = old",
			},
			{"": "", ".d/all.conf": section},
		} {
			for suffix, text := range files {
				lab.Write(fmt.Sprint(i, "/keystone.conf", suffix), text)
			}
			folders = append(folders, lab.Path(fmt.Sprint(i)))
		}
		answers := lab.Output(exec.Command(lab.Tool("python/bin/python"), append([]string{lab.Source("integration/testdata/oslo_options.py")}, folders...)...))
		for i, folder := range folders {
			conf, err := keystone.ReadConf(folder + "/keystone.conf")
			Expect(err).NotTo(HaveOccurred())
			values, err := conf.All("tokenless_auth", "trusted_issuer")
			Expect(err).NotTo(HaveOccurred())
			for _, option := range [][2]string{{"tokenless_auth", "protocol"}, {"resource", "admin_project_name"}} {
				value, err := conf.Last(option[0], option[1])
				Expect(err).NotTo(HaveOccurred())
				values = append(values, value)
			}
			Expect(values).To(Equal(decodeJSON[[]string](strings.Split(answers, "\n")[i])), folder)
		}
	})
})
