package integration_test

import (
	"net/http"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

func redisStore(redis *harness.Redis, more string) string {
	return "store: {url: '" + redis.URL + "', " + more + "}\n"
}

var _ = DescribeTableSubtree("the directory commands beside a running server", func(store func(*harness.Lab) string) {
	It("take effect on requests through Envoy, and outlast a restart", func() {
		lab := harness.New(GinkgoT())
		writeShop(lab)
		keyway := lab.Keyway(store(lab) + shopCertificates + shopServices)
		envoy := lab.Edge(keyway)
		casey := getOrder(lab.User("casey"))
		assignment := []string{"--role", "member", "--user", "casey", "--project", "shop"}
		Expect(envoy.Do(casey)).To(beDenied(http.StatusUnauthorized))

		By("apply")
		keyway.MustRun("directory", "apply", "directory.yaml")
		Eventually(envoy.Do).WithArguments(getOrder(lab.User("alex"))).Should(beAllowedWith("X-Roles", "member,reader"))

		By("grant")
		keyway.MustRun(append([]string{"directory", "grant"}, assignment...)...)
		Eventually(envoy.Do).WithArguments(casey).Should(beAllowedWith("X-User-Id", "casey", "X-Roles", "member,reader"))
		Expect(keyway.MustRun("directory", "roles", "--json", "--user", "casey", "--project", "shop")).
			To(MatchJSON(`{"roles": ["member", "reader"]}`))

		By("export")
		lab.Write("export.yaml", keyway.MustRun("directory", "export"))
		Expect(lab.Run("directory", "roles", "--json", "--file", "export.yaml", "--user", "casey", "--project", "shop").Stdout).
			To(MatchJSON(`{"roles": ["member", "reader"]}`))

		By("a restart")
		Expect(keyway.Stop()).To(BeZero())
		keyway.Start()
		Eventually(envoy.Do).WithArguments(casey).Should(beAllowedWith("X-User-Id", "casey"))

		By("revoke")
		keyway.MustRun(append([]string{"directory", "revoke"}, assignment...)...)
		Eventually(envoy.Do).WithArguments(casey).Should(beDenied(http.StatusUnauthorized))

		By("a role whose name would be two roles in X-Roles")
		lab.Write("comma.yaml", `roles: [{id: sly, name: "reader,admin"}]`)
		Expect(keyway.Run("directory", "apply", "comma.yaml")).To(And(HaveField("Code", 2), HaveField("Stderr", ContainSubstring("comma"))))
	})
},
	Entry("on the embedded store", func(*harness.Lab) string { return "" }),
	Entry("on Redis", func(lab *harness.Lab) string { return redisStore(lab.Redis(), "") }),
)

var _ = Describe("two servers on one Redis", func() {
	It("both follow a change to the files that one of them reads", func() {
		lab := harness.New(GinkgoT())
		writeShop(lab)
		redis, alex := lab.Redis(), getOrder(lab.User("alex"))
		servers := []*harness.Keyway{
			lab.Keyway(redisStore(redis, "files: [directory.yaml]") + shopCertificates + shopServices),
			lab.Keyway(redisStore(redis, "") + shopCertificates + shopServices),
		}
		for _, server := range servers {
			Expect(server.Ask(alex)).To(beAllowedWith("X-Roles", "member,reader"))
		}
		lab.Write("directory.yaml", strings.Replace(shopDirectory, "{role: member, user: alex", "{role: reader, user: alex", 1))
		for _, server := range servers {
			Eventually(server.Ask).WithArguments(alex).Should(beAllowedWith("X-Roles", "reader"))
		}
	})
})
