package config_test

import (
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
)

func TestConfig(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "config")
}

var folder string

var _ = BeforeEach(func() { folder = GinkgoT().TempDir() })

func in(name string) string { return filepath.Join(folder, name) }

func write(name, text string) string {
	GinkgoHelper()
	Expect(os.WriteFile(in(name), []byte(text), 0o600)).To(Succeed())
	return in(name)
}

func load(text string) (*config.Config, error) { return config.Load(write("keyway.yaml", text)) }

func loaded(text string) *config.Config {
	GinkgoHelper()
	settings, err := load(text)
	Expect(err).NotTo(HaveOccurred())
	return settings
}

var _ = Describe("a configuration", func() {
	It("listens on loopback, trusts nobody and enforces, unless it says otherwise", func() {
		c := loaded("services: [{name: orders}]")
		Expect(c.Listen).To(And(HaveField("GRPC", config.Address("127.0.0.1:9191")), HaveField("Admin", config.Address("127.0.0.1:9193")),
			HaveField("HTTP", BeEmpty()), HaveField("API", BeEmpty())))
		Expect(c.Certificates).To(And(HaveField("TrustedIssuers", BeEmpty()), HaveField("TrustTextIssuer", false), HaveField("IssuerAttribute", config.WholeIssuer)))
		Expect(c.Services[0]).To(And(HaveField("OnUnknown", config.DenyUnknown), HaveField("DefaultScope", config.Unscoped),
			HaveField("Shadow", false), HaveField("AuthenticateOnly", false), HaveField("IdentityHeaders", config.AuthTokenHeaders)))
		Expect(c.Store.MaxStaleness.Duration).To(Equal(30 * time.Second))
		Expect(c.Tokens.ServiceRoles).To(ConsistOf("service"))
		Expect([]any{c.API, c.Signed, c.Keystone, c.Assertions}).To(HaveEach(BeNil()))
	})

	It("names files from its own folder, and lists those that a reload must watch", func() {
		write("routes.yaml", "routes: [{method: ' get', path: /b, public: true}]")
		c := loaded(`
listen: {grpc: "unix://run/check.sock"}
certificates: {ca_files: [ca.pem, /etc/ca.pem]}
store: {url: {file: redis.url}}
telemetry: {decision_log: {file: decisions.log}}
services: [{name: a, policy: {file: ca.pem}, routes: [{path: /a, public: true}], routes_file: routes.yaml}]`)
		Expect(c.Inputs()).To(ConsistOf(in("keyway.yaml"), in("ca.pem"), "/etc/ca.pem", in("redis.url"), in("routes.yaml")))
		Expect(c.StateDir).To(BeEquivalentTo(in("state")))
		Expect(c.Telemetry.DecisionLog.File).To(BeEquivalentTo(in("decisions.log")))
		Expect(c.Listen.GRPC).To(BeEquivalentTo("unix://" + in("run/check.sock")))
		Expect(c.Services[0].Routes).To(HaveExactElements(HaveField("Path", "/a"), And(HaveField("Path", "/b"), HaveField("Method", ConsistOf("GET")))))
	})

	It("has all of its mistakes reported at once, each with its line", func() {
		_, err := load("listen: {grpc: nowhere}\nlimits: {cached_tokens: -1}\nservices:\n  - name: a\n    routes:\n      - path: /\n")
		for _, line := range []string{":1: listen.grpc", ":2: max_concurrent_checks", ":6: the route does not say"} {
			Expect(err).To(MatchError(ContainSubstring(in("keyway.yaml") + line)))
		}
	})

	It("gives the admin address while the rest of it is wrong", func() {
		Expect(config.AdminAddress(write("keyway.yaml", "listen: {admin: ':1'}\nservices: 3"))).To(BeEquivalentTo(":1"))
	})

	It("is spelt as it will be compared", func() {
		c := loaded(`
api: {url: "https://keyway.test/v3/", proxy_addresses: ["::ffff:10.0.0.1"]}
certificates: {ca_files: ca.pem, forwarded: {from: 10.0.0.0/8}}
services: [{name: a, assertion: {audience: ""}, cors: {origins: ["HTTPS://UI.test:443/", "http://ui.test:443"]}, routes: [{path: /, rule: r, target: {on: true}}]}]`)
		Expect(c.API).To(And(HaveField("URL", "https://keyway.test"), HaveField("Audience", "https://keyway.test")))
		Expect(c.API.ProxyAddresses[0].String()).To(Equal("10.0.0.1/32"))
		Expect(c.Certificates.Forwarded.Header).To(Equal("client-cert"))
		Expect(c.Services[0].CORS.Origins).To(Equal([]config.Origin{"https://ui.test", "http://ui.test:443"}))
		Expect(c.Services[0].Assertion.Audience).To(Equal("a"))
		Expect(c.Services[0].Routes[0].Target).To(HaveKeyWithValue("on", config.Template("True")))
	})
})

var _ = Describe("a secret", func() {
	secret := func(text string) config.Secret { return loaded("store: {url: " + text + "}").Store.URL }

	It("comes from the text, a file or the environment, and is never printed", func() {
		write("url", "hidden\n")
		GinkgoT().Setenv("KEYWAY_TEST_SECRET", "hidden")
		for _, text := range []string{"hidden", "{value: hidden}", "{file: url}", "{env: KEYWAY_TEST_SECRET}"} {
			Expect(secret(text).Reveal()).To(Equal("hidden"))
			Expect(fmt.Sprintf("%v %+v", secret(text), secret(text))).NotTo(ContainSubstring("hidden"))
		}
	})

	It("is never empty for want of its source", func() {
		write("empty", " \n")
		Expect(secret("{file: empty}").Reveal()).Error().To(MatchError(ContainSubstring("the file is empty")))
		Expect(secret("{file: absent}").Reveal()).Error().To(MatchError(ContainSubstring(in("absent"))))
		Expect(secret("{env: KEYWAY_TEST_UNSET}").Reveal()).Error().To(MatchError(ContainSubstring("KEYWAY_TEST_UNSET is not set")))
	})
})

var _ = It("loads TLS files, asks for clients' certificates only with their CA, and refuses a key of another certificate", func() {
	ca := devca.Must(devca.NewCA(devca.Named("CA", "")))
	server := devca.Must(ca.Issue(devca.Localhost()))
	files := config.ServerTLS{
		CertFile: config.Path(write("server.pem", string(server.CertPEM()))), KeyFile: config.Path(write("server.key", string(devca.Must(server.KeyPEM())))),
	}
	Expect(files.Load(tls.RequireAndVerifyClientCert)).To(And(HaveField("ClientAuth", tls.NoClientCert), HaveField("MinVersion", uint16(tls.VersionTLS12))))
	files.ClientCAFile = config.Path(write("ca.pem", string(ca.CertPEM())))
	withCA := devca.Must(files.Load(tls.RequireAndVerifyClientCert))
	Expect(withCA.ClientAuth).To(Equal(tls.RequireAndVerifyClientCert))
	Expect(withCA.ClientCAs.Equal(devca.Pool(ca))).To(BeTrue())

	Expect(config.ClientTLS{CertFile: files.ClientCAFile, KeyFile: files.KeyFile}.Load()).Error().To(MatchError(ContainSubstring("is not the key of")))
	Expect(config.ClientTLS{CertFile: files.CertFile}.Load()).Error().To(MatchError(ContainSubstring("both cert_file and key_file")))
	Expect(config.ClientTLS{CAFile: files.KeyFile}.Load()).Error().To(HaveOccurred())
})

var _ = DescribeTable("an address is private", func(address string, private bool) {
	Expect(config.IsPrivateURL(address)).To(Equal(private))
},
	Entry(nil, "https://idp.test/keys", true),
	Entry(nil, "http://localhost:8080", true),
	Entry(nil, "http://[::1]:8080", true),
	Entry(nil, "http://idp.test", false),
	Entry(nil, "http://localhost.idp.test", false),
	Entry(nil, "http://127.0.0.1@idp.test", false),
	Entry(nil, "https://user@idp.test", false),
	Entry(nil, "ftp://localhost", false),
	Entry(nil, "https:///keys", false),
)
