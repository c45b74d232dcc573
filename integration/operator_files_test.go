package integration_test

import (
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

var _ = Describe("files as OpenStack's operators have them", func() {
	var lab *harness.Lab
	BeforeEach(func() { lab = harness.New(GinkgoT()) })

	It("carries over keystone.conf.d too", func() {
		lab.Write("keystone.conf", "[tokenless_auth]\ntrusted_issuer = CN=Old CA\nprotocol = old\n")
		lab.Write("keystone.conf.d/10-site.conf", "[tokenless_auth]\ntrusted_issuer = CN=New CA\nprotocol = new\n")
		lab.Write("keystone.conf.d/10-site.conf.bak", "[tokenless_auth]\ntrusted_issuer = CN=Retired CA\n")
		Expect(lab.Run("init", "--from-keystone", "keystone.conf").Code).To(BeZero())
		Expect(lab.Read("keyway.yaml")).To(And(
			ContainSubstring("CN=Old CA"), ContainSubstring("CN=New CA"), ContainSubstring(`protocol: "new"`), Not(ContainSubstring("Retired"))))
	})

	DescribeTable("reads from the certificate the issuer that a proxy told Keystone",
		func(header, issuer, attribute string) {
			lab.Write("keystone.conf", "[tokenless_auth]\ntrusted_issuer = "+issuer+"\nissuer_attribute = "+header)
			Expect(lab.Run("init", "--from-keystone", "keystone.conf")).To(And(HaveField("Code", 0), HaveField("Stderr", ContainSubstring(header))))
			Expect(lab.Read("keyway.yaml")).To(And(ContainSubstring(issuer), ContainSubstring("issuer_attribute: %q", attribute)))
		},
		Entry(nil, "HTTP_SSL_CLIENT_I_DN", "CN=SSO CA,C=DE", "SSL_CLIENT_I_DN"),
		Entry(nil, "HTTP_SSL_CLIENT_ISSUER_DN", "CN=SSO CA,C=DE", "SSL_CLIENT_I_DN"),
		Entry(nil, "HTTP_X_SSL_CLIENT_I_DN_CN", "SSO CA", "SSL_CLIENT_I_DN_CN"),
	)

	eval := func(policy string) harness.Result {
		lab.Write("policy.yaml", policy)
		return lab.Run("policy", "eval", "--policy", "policy.yaml", "list", "--credentials", "{roles: [reader]}")
	}

	It("takes a rule that is written twice only if both mean the same", func() {
		Expect(eval("list: role:reader\nlist: '(role:reader)'\n").Code).To(BeZero())
		Expect(eval("list: role:reader\nlist: role:admin\n")).To(And(HaveField("Code", 2), HaveField("Stderr", ContainSubstring("differently"))))
	})

	It("suggests --defaults for a cycle that only a missing rule causes", func() {
		Expect(eval("default: rule:admin_or_owner\nlist: '@'\n").Stderr).To(And(ContainSubstring(`"admin_or_owner" is not defined`), ContainSubstring("--defaults")))
		Expect(eval("default: rule:list or rule:other\nlist: rule:default\n").Stderr).To(ContainSubstring("(default → list → default); remove one"))
	})

	It("takes the schema version of a bare list of mapping rules from a flag", func() {
		lab.Write("rules.json", `[{"remote": [{"type": "CN"}], "local": [{"user": {"name": "{0}"}},
			{"projects": [{"name": "p", "domain": {"name": "corp"}, "roles": [{"name": "member"}]}]}]}]`)
		lab.Write("batch", `{"attributes": {"CN": "alex"}}`)
		command := []string{"mapping", "eval", "--rules", "rules.json", "--batch", "batch"}
		Expect(lab.Run(command...)).To(And(HaveField("Code", 2), HaveField("Stderr", ContainSubstring("--schema-version"))))
		Expect(lab.Run(append(command, "--schema-version", "2.0")...)).To(And(HaveField("Code", 0), HaveField("Stdout", ContainSubstring("corp"))))
	})
})
