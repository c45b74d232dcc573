//go:build long

package integration_test

import (
	"context"
	"net/http"
	"os"
	"syscall"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

// The large write is frozen where it holds the most, so a withdrawal that waited for it would never take effect.
var _ = DescribeTable("a block and a revocation during a large apply take effect at once, and stay", Label("long"), func(onRedis bool) {
	lab := shopLab(GinkgoT())
	store, redis := storeSection(lab, onRedis, "max_staleness: 5m")
	keyway := lab.NewKeyway(store + shopCertificates + shopServices)
	keyway.MustRun("directory", "apply", "directory.yaml")
	keyway.Start()
	alex, blake := getOrder(lab.User("alex")), getOrder(lab.User("blake"))

	apply := lab.Start("apply", keyway.Command("directory", "apply", "directory.yaml", writeLarge(lab, 10_000)))
	Eventually(func() bool {
		if onRedis {
			return redis.Client.HExists(context.Background(), directoryKey, "#folded").Val()
		}
		info, err := os.Stat(lab.Path("state/directory.db.next"))
		return err == nil && info.Size() > 0
	}, 5*time.Minute, time.Millisecond).Should(BeTrue())
	apply.Signal(syscall.SIGSTOP)
	Expect(runLine(keyway, "block add --user alex")).To(succeed())
	Expect(runLine(keyway, "directory revoke --role reader --user blake --project shop")).To(printing("1 deleted"))
	Eventually(keyway.Ask).WithArguments(alex).Should(beDeniedFor(http.StatusUnauthorized, "blocked"))
	Eventually(keyway.Ask).WithArguments(blake).Should(beDeniedFor(http.StatusUnauthorized, "no_roles"))

	apply.Signal(syscall.SIGCONT)
	Eventually(func() float64 {
		Expect([]harness.Response{keyway.Ask(alex), keyway.Ask(blake)}).To(HaveEach(beDenied(http.StatusUnauthorized)))
		return keyway.Metric("keyway_directory_revision")
	}, 5*time.Minute).Should(BeEquivalentTo(4))
	Eventually(apply.Log).Should(ContainSubstring("121115 created"))
	Expect(keyway.Ask(alex)).To(beDeniedFor(http.StatusUnauthorized, "blocked"))
	Expect(keyway.Ask(blake)).To(beDeniedFor(http.StatusUnauthorized, "no_roles"))
}, onBothStores)
