package integration_test

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("a new user, starting from `keyway init`", func() {
	var lab *harness.Lab
	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		Expect(lab.Run("init", "shop")).To(HaveField("Code", 0))
	})
	change := func(file, from, to string) {
		GinkgoHelper()
		Expect(lab.Read("shop/" + file)).To(ContainSubstring(from))
		lab.Write("shop/"+file, strings.Replace(lab.Read("shop/"+file), from, to, 1))
	}
	run := func(arguments ...string) harness.Result {
		return lab.Run(append(arguments, "-c", "shop/keyway.yaml")...)
	}
	explain := func(certificate string, more ...string) harness.Result {
		return run(append([]string{"explain", "--cert", certificate, "GET", "/v1/shop/orders/7"}, more...)...)
	}
	asAlex := func() harness.Result { return explain("shop/alex.pem", "-H", "X-Project-Id: shop") }
	say := func(code int, texts ...string) OmegaMatcher {
		matchers := []OmegaMatcher{HaveField("Code", code)}
		for _, text := range texts {
			matchers = append(matchers, WithTransform(func(r harness.Result) string { return r.Stdout + r.Stderr }, ContainSubstring(text)))
		}
		return And(matchers...)
	}

	It("has a valid configuration that allows alex, and loses nothing to a second init", func() {
		Expect(run("validate")).To(And(say(0, "is valid"), HaveField("Stdout", Not(ContainSubstring("warning")))))
		var explained struct {
			Allowed bool
			Status  int
			Reason  string
			Headers map[string]string
			Steps   []struct{ Stage string }
		}
		Expect(json.Unmarshal([]byte(explain("shop/alex.pem", "-H", "X-Project-Id: shop", "--json").Stdout), &explained)).To(Succeed())
		Expect(explained).To(And(HaveField("Allowed", true), HaveField("Status", 200), HaveField("Reason", "allowed"),
			HaveField("Headers", HaveKeyWithValue("x-roles", "member,reader")), HaveField("Steps", HaveLen(7))))
		Expect(lab.Path("shop/state")).NotTo(BeAnExistingFile())

		key := lab.Read("shop/ca.key")
		Expect(lab.Run("init", "shop")).To(say(2, "nothing is overwritten"))
		Expect(lab.Read("shop/ca.key")).To(Equal(key))
	})

	It("is told of a certificate from the wrong CA", func() {
		other := devca.Must(lab.NewCA("Acne CA", "acme").Issue(devca.Named("alex", "acme")))
		Expect(explain(lab.WritePair("other", other))).To(say(1, `"CN=Acne CA,O=acme"`, "not in trusted_issuers", `the closest is "CN=Acme CA,O=acme"`))
		Expect(explain(lab.WritePair("lookalike", lab.User("alex")))).To(say(1, "does not verify", "ca_files"))
	})

	It("is told of a name typed in another order", func() {
		change("directory.yaml", "CN=Acme CA,O=acme", "O=acme,CN=Acme CA")
		Expect(run("validate")).To(say(0, "reverse order"))
		Expect(asAlex()).To(say(1, "no identity provider", `the closest provider is that of "O=acme,CN=Acme CA"`))
		change("keyway.yaml", "CN=Acme CA,O=acme", "O=acme,CN=Acme CA")
		Expect(asAlex()).To(say(1, "reverse order", `write it as "CN=Acme CA,O=acme"`))
	})

	It("is told in the server's log that Envoy forwards no certificate", func() {
		writeShop(lab)
		keyway := lab.Keyway(shopConfig)
		envoy := lab.Edge(keyway, harness.Patch(harness.Manager, "forward_client_cert_details: null"))
		Expect(envoy.Do(getOrder(lab.User("alex")))).To(beDenied(http.StatusUnauthorized))
		Expect(keyway.Log()).To(ContainSubstring("Envoy did not forward it; set forward_client_cert_details"))
	})

	It("is told in the server's log of a missing scope header", func() {
		writeShop(lab)
		keyway, unscoped := lab.Keyway(shopConfig), getOrder(lab.User("blake"))
		unscoped.Headers = nil
		Expect(keyway.Ask(unscoped)).To(beDenied(http.StatusForbidden))
		Eventually(keyway.Log).Should(ContainSubstring("send X-Project-Id"))
	})

	It("is told of a missing scope header, and of a missing role", func() {
		Expect(explain("shop/alex.pem")).To(say(1, "no scope", "send X-Project-Id"))
		Expect(run("explain", "--cert", "shop/alex.pem", "-H", "X-Project-Id: shop", "DELETE", "/v1/shop/orders/7")).To(say(1, "orders:delete", "role:admin"))
	})

	It("is told of a key given for a certificate", func() {
		Expect(explain("shop/alex.key")).To(say(2, "alex.key", "holds PRIVATE KEY, but no certificate"))
	})

	DescribeTable("is told the file, line and fix of a mistake in it",
		func(file, from, to string, texts ...string) {
			change(file, from, to)
			Expect(run("validate")).To(say(2, texts...))
			Expect(asAlex()).To(say(2, texts...))
		},
		Entry("a misspelt rule", "keyway.yaml", `"orders:get"`, `"order:get"`, "keyway.yaml:22", `did you mean "orders:get"?`),
		Entry("a misspelt key", "keyway.yaml", "trusted_issuers:", "trusted_issuer:", "keyway.yaml:14", `did you mean "trusted_issuers"?`),
		Entry("a missing file", "keyway.yaml", "[ca.pem]", "[ca.crt]", "ca.crt: no such file"),
		Entry("a time without its unit", "keyway.yaml", "store:\n", "store:\n  max_staleness: 30\n", "keyway.yaml:9", "such as 30s"),
		Entry("a check in place of a rule's name", "keyway.yaml", `"orders:get"`, `"role:reader"`, "keyway.yaml:22", "defined in the policy file"),
		Entry("a file in place of a section", "keyway.yaml", "{file: policy.yaml}", "policy.yaml", "keyway.yaml:19", "it takes", "file"),
		Entry("a decision left empty", "keyway.yaml", "public: true", `public: true, decision: ""`, "keyway.yaml:21", "decision is empty"),
		Entry("actions left empty", "keyway.yaml", `"orders:get"`, `"orders:get", actions: `, "keyway.yaml:22", "actions is empty"),
		Entry("TLS left empty", "keyway.yaml", "listen:\n", "listen:\n  tls:\n", "keyway.yaml:4", "tls is empty"),
		Entry("a destination left empty", "keyway.yaml", "    routes:", "    destinations: ['']\n    routes:", "keyway.yaml:18", "name a principal"),
		Entry("a port without its host", "keyway.yaml", "services:", "keystone: {metrics_listen: 9194}\nservices:", "keyway.yaml:17", "HOST:PORT"),
		Entry("a misspelt role", "directory.yaml", "role: member", "role: membre", "directory.yaml:13", `"member"`),
		Entry("tabs", "directory.yaml", "  - {id: shop", "\t- {id: shop", "directory.yaml:5", "use spaces"),
	)

	DescribeTable("is warned of a mistake that loads",
		func(file, from, to string, texts ...string) {
			change(file, from, to)
			Expect(run("validate")).To(say(0, texts...))
		},
		Entry("a name split at its commas", "keyway.yaml", `["CN=Acme CA,O=acme"]`, "[CN=Acme CA,O=acme]", "put that name in quotes"),
		Entry("a path variable that the rule does not read", "keyway.yaml", "{project_id}", "{project}", "keyway.yaml:22", `target key "project_id"`),
		Entry("a misspelt role in a rule", "policy.yaml", "role:reader", "role:raeder", "policy.yaml:3", `did you mean "reader"?`),
		Entry("a route's placeholder in a rule", "policy.yaml", `:%(project_id)s"`, `:{project_id}"`, "policy.yaml:2", "write %(project_id)s"),
	)

	It("gets validate's errors as JSON too", func() {
		change("keyway.yaml", "state_dir", "stat_dir")
		Expect(run("validate", "--json")).To(And(HaveField("Code", 2), HaveField("Stdout", HavePrefix(`{"valid":false,"errors":["shop/keyway.yaml:6: unknown key`))))
	})

	It("is told that Redis is down, and that a port is taken", func() {
		absent := lab.FreeAddress()
		change("keyway.yaml", "# url: redis://127.0.0.1:6379", "url: redis://:hunter2@"+absent)
		Expect(run("validate")).To(say(0, "is valid"))
		Expect(asAlex()).To(And(say(2, absent, "refused", "store.url"), Not(say(2, "hunter2"))))

		taken := devca.Must(net.Listen("tcp", lab.FreeAddress()))
		defer taken.Close()
		change("keyway.yaml", "127.0.0.1:9191", taken.Addr().String())
		change("keyway.yaml", "127.0.0.1:9193", lab.FreeAddress())
		Expect(run("serve")).To(say(2, fmt.Sprintf("listen.grpc: %s is already in use", taken.Addr()), "choose another address"))
	})

	It("can run the examples in the help of grant and revoke", func() {
		for _, step := range [][2]string{{"grant", "1 created"}, {"revoke", "1 deleted"}} {
			_, example, _ := strings.Cut(lab.Run("directory", step[0], "--help").Stdout, "Examples:\n  keyway ")
			example, _, _ = strings.Cut(example, "\n")
			Expect(lab.Run(append(strings.Fields(example), "-c", "shop/keyway.yaml")...)).To(say(0, step[1]))
		}
	})

	It("is told what to block where Istio forwards no certificate", func() {
		Expect(lab.Run("block", "add", "-c", "shop/keyway.yaml", "--issuer", "CN=Acme CA,O=acme", "--serial", "12")).
			To(say(0, "sidecar or waypoint, block the SPIFFE ID or the user"))
	})

	It("is told of a misspelt command, and gets completion for the right ones", func() {
		Expect(lab.Run("explian", "-c", "x")).To(say(2, `did you mean "explain"?`))
		Expect(lab.Run("directory", "grnat")).To(say(2, `did you mean "grant"?`))
		Expect(lab.Run("serve")).To(say(2, "-c FILE"))
		Expect(lab.Run("serve", "keyway.yaml")).To(say(2, "write -c keyway.yaml"))
		Expect(lab.Run("serve", "--confg", "keyway.yaml")).To(say(2, `did you mean "--config"?`))
		Expect(lab.Run("cert", "show", "a", "b")).To(say(2, "takes PEM"))
		Expect(lab.Run("init")).To(say(2, "takes DIR, but was given nothing"))
		Expect(lab.Run("policy", "eval", "--policy", "shop/policy.yaml", "orders:got")).To(say(1, `did you mean "orders:get"?`))
		Expect(lab.Run("--version")).To(say(0, lab.Run("version").Stdout))
		Expect(lab.Run("completion", "bash")).To(say(0, "__start_keyway"))
		Expect(lab.Run("__complete", "dire")).To(say(0, "directory"))
	})
})
