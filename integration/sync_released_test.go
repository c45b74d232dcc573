//go:build neighbours

package integration_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = DescribeTable("a released server goes on beside what the sync stores", Label("neighbours"),
	func(onRedis bool) {
		lab, keystone := harness.New(GinkgoT()), new(twoDomains)
		served := httptest.NewServer(keystone)
		DeferCleanup(served.Close)
		store, _ := storeSection(lab, onRedis, "max_staleness: 30s")
		keyway := lab.NewKeyway(store + shopCertificates +
			fmt.Sprintf("services: [{name: s, authenticate_only: true}]\nkeystone: {url: %q, username: u, password: p}", served.URL))
		keyway.MustRun("keystone", "sync")
		keyway.MustRun("directory", "apply", lab.Write("local.yaml", besideTwoDomains))
		released := lab.Start("released", exec.Command(lab.Tool("released/keyway"), "serve", "-c", keyway.ConfigFile))
		statusIn := func(domain string) int { return keyway.Ask(getOrder(lab.Issue(devca.Named("alex", domain)))).Status }
		Eventually(statusIn).WithArguments("corp").Should(Equal(http.StatusOK))

		keystone.hasLeft.Store(true)
		keyway.MustRun("keystone", "sync")
		Eventually(statusIn).WithArguments("corp").Should(Equal(http.StatusUnauthorized))
		Expect(statusIn("acme")).To(Equal(http.StatusOK))
		Expect(released.Log()).NotTo(Or(ContainSubstring("cannot be read"), ContainSubstring("reloading the directory")))
	},
	Entry("in the embedded store", false),
	Entry("in Redis", true),
)
