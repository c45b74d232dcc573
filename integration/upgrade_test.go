//go:build neighbours

package integration_test

import (
	"net/http"
	"os/exec"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

var _ = DescribeTableSubtree("an upgrade from the release that has store format 1", Label("neighbours"), func(onRedis bool) {
	var (
		lab         *harness.Lab
		old, latest *harness.Keyway
		alex, casey harness.Request
	)
	released := func(arguments ...string) *exec.Cmd {
		return exec.Command(lab.Tool("released/keyway"), append(arguments, "-c", old.ConfigFile)...)
	}
	startReleased := func() {
		old.Process = lab.Start("released", released("serve"))
		old.Await("become ready", func() bool { return old.Get("/readyz").Status == http.StatusOK })
	}
	stale := beDeniedFor(http.StatusServiceUnavailable, "directory_stale")

	BeforeEach(func() {
		lab = shopLab(GinkgoT())
		store, _ := storeSection(lab, onRedis, "files: [directory.yaml], max_staleness: 2s")
		config := store + shopCertificates + shopServices + strings.Replace(apiSection, "https://$api", "https://keyway.test", 1)
		old, latest = lab.NewKeyway(config), lab.NewKeyway(config)
		alex, casey = getOrder(lab.User("alex")), getOrder(lab.User("casey"))
	})

	It("rolls, and takes no block or end until the format is raised", func() {
		startReleased()
		issue := func() string { return accessTokenIn(lab.Send(old.API, tokenRequest(alex.As, "alex"))) }
		kept, revoked, revokedLater := issue(), issue(), issue()
		lab.Output(released("token", "revoke", revoked))
		latest.Start()
		both := []*harness.Keyway{old, latest}
		Expect(latest.MustRun("directory", "export")).To(Equal(lab.Output(released("directory", "export"))))

		By("writes of either release")
		Expect(runLine(latest, "directory grant --reason rolling", caseysRole...)).To(succeed())
		eventuallyAll(both, casey, beAllowedWith())
		lab.Output(released(append([]string{"directory", "revoke"}, caseysRole...)...))
		eventuallyAll(both, casey, beDenied(http.StatusUnauthorized))
		Expect(latest.Run("token", "revoke", revokedLater)).To(succeed())
		eventuallyAll(both, bearerOrder(alex.As, revokedLater), beDeniedFor(http.StatusUnauthorized, "token_revoked"))
		Expect(latest.Run("directory", "history")).To(printing("rolling"))

		By("what format 1 cannot hold")
		ending := lab.Write("ending.yaml", "assignments: [{role: reader, user: casey, project: shop, expires_at: 2200-01-01T00:00:00Z}]")
		for _, line := range []string{"block add --user alex", "directory grant --for 1h " + strings.Join(caseysRole, " "), "directory apply " + ending, "directory apply --dry-run " + ending} {
			Expect(runLine(latest, line)).To(failWith("keyway store upgrade"), line)
		}
		Expect(runLine(latest, "store upgrade --dry-run")).To(printing("go stale"))
		eventuallyAll(both, alex, beAllowedWith())
		Expect(old.Log()).NotTo(ContainSubstring("cannot be read"))

		By("raising the format")
		Expect(runLine(latest, "store upgrade")).To(printing("from 1 to 2"))
		Eventually(old.Ask).WithArguments(alex).Should(stale)
		Expect(lab.Exec(released(append([]string{"directory", "grant"}, caseysRole...)...))).To(failWith("upgrade keyway"))
		Eventually(latest.Ask).WithArguments(bearerOrder(alex.As, kept)).Should(beAllowedWith())
		Eventually(latest.Ask).WithArguments(bearerOrder(alex.As, revoked)).Should(beDeniedFor(http.StatusUnauthorized, "token_revoked"))
		Expect(runLine(latest, "block add --user alex")).To(succeed())
		Eventually(latest.Ask).WithArguments(alex).Should(beDeniedFor(http.StatusUnauthorized, "blocked"))
	})

	It("has a large directory's checkpoint follow the released program's writes, and never hide one", func() {
		large := writeLarge(lab, 1000)
		latest.MustRun("directory", "apply", large)
		latest.Start()
		startReleased()
		expectSame := func() {
			GinkgoHelper()
			Expect(latest.MustRun("directory", "export")).To(Equal(lab.Output(released("directory", "export"))))
		}
		expectSame()
		lab.Output(released(append([]string{"directory", "grant"}, caseysRole...)...))
		expectSame()
		latest.Stop()
		for _, users := range []int{100, 1100} {
			lab.Output(released("directory", "apply", "--prune", writeLarge(lab, users)))
			expectSame()
		}
		latest.Start()
		Expect(latest.Log()).To(ContainSubstring("from=records"))
		eventuallyAll([]*harness.Keyway{old, latest}, casey, beDenied(http.StatusUnauthorized))
		Expect(runLine(latest, "directory grant", caseysRole...)).To(succeed())
		eventuallyAll([]*harness.Keyway{old, latest}, casey, beAllowedWith())
		expectSame()
	})

	It("makes a released server go stale, with a warning, on a store that only the new release has written", func() {
		latest.Start()
		startReleased()
		Eventually(old.Ask).WithArguments(alex).Should(beAllowedWith())
		Expect(runLine(latest, "directory grant --for 1h", caseysRole...)).To(warning("go stale"))
		Eventually(func() harness.Response {
			Expect(old.Ask(casey).Status).NotTo(Equal(http.StatusOK))
			return old.Ask(alex)
		}).Should(stale)
		Eventually(latest.Ask).WithArguments(casey).Should(beAllowedWith())
	})

	It("loses nothing when it is killed, however far it has come", func() {
		lab.Output(released(append([]string{"directory", "grant"}, caseysRole...)...))
		lab.Output(released("token", "revoke", "--id", "kept"))
		before := latest.MustRun("directory", "export")
		for delay := time.Millisecond; runLine(latest, "store upgrade --dry-run").Stdout != "the store has format 2 already\n"; delay += delay/4 + time.Millisecond {
			Expect(delay).To(BeNumerically("<", harness.Patience))
			Expect(lab.Output(released("directory", "export"))).To(Equal(before))
			upgrade := lab.Start("upgrade", latest.Command("store", "upgrade"))
			time.Sleep(delay)
			upgrade.Kill()
			Expect(latest.MustRun("directory", "export")).To(Equal(before))
		}
		Expect(strings.Count(latest.MustRun("directory", "history"), "raise the store's format")).To(Equal(1))
	})
}, onBothStores)
