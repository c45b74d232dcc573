package integration_test

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// steadyLoad repeats a request from several goroutines, and keeps every answer that is not an allow.
type steadyLoad struct {
	sent    atomic.Int64
	stopped atomic.Bool
	workers sync.WaitGroup
	mu      sync.Mutex
	refused []harness.Response
}

func startSteadyLoad(send func() harness.Response) *steadyLoad {
	l := &steadyLoad{}
	for range 4 {
		l.workers.Go(func() {
			for !l.stopped.Load() {
				if response := send(); response.Status != http.StatusOK {
					l.mu.Lock()
					l.refused = append(l.refused, response)
					l.mu.Unlock()
				}
				l.sent.Add(1)
			}
		})
	}
	DeferCleanup(func() { l.stop() })
	l.awaitMore()
	return l
}

func (l *steadyLoad) awaitMore() {
	Eventually(l.sent.Load).Should(BeNumerically(">", l.sent.Load()+20))
}

func (l *steadyLoad) stop() []harness.Response {
	l.stopped.Store(true)
	l.workers.Wait()
	return l.refused
}

var _ = Describe("reloading", func() {
	const closedPolicy = `{"orders:get": "!", "orders:create": "!"}`
	var (
		lab    *harness.Lab
		keyway *harness.Keyway
		alex   *devca.KeyPair
	)
	reason := func() string { return keyway.Ask(getOrder(alex)).Reason }
	reloads := func(result string) func() float64 {
		return func() float64 { return keyway.Metric("keyway_reloads_total", `result="`+result+`"`) }
	}

	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		alex = lab.User("alex")
	})

	It("follows an editor's rename, a write in place, and a change to the routes and the directory", func() {
		keyway = lab.Keyway(shopConfig)
		Expect(reason()).To(Equal("allowed"))
		lab.Write("policy.yaml", closedPolicy)
		Eventually(reason).Should(Equal("policy_denied"))
		Expect(os.WriteFile(lab.Path("policy.yaml"), []byte(shopPolicy), 0o600)).To(Succeed())
		Eventually(reason).Should(Equal("allowed"))
		lab.Write("directory.yaml", strings.Replace(shopDirectory, "user: alex", "user: casey", 1))
		Eventually(reason).Should(Equal("no_roles"))
		keyway.Configure(strings.Replace(shopConfig, "/orders/{id}", "/carts/{id}", 1))
		Eventually(reason).Should(Equal("no_route"))
	})

	It("follows the symlink swap of a Kubernetes volume", func() {
		publish := func(version, policy string) {
			lab.Write("volume/"+version+"/policy.yaml", policy)
			Expect(os.Symlink(version, lab.Path("volume/..data_tmp"))).To(Succeed())
			Expect(os.Rename(lab.Path("volume/..data_tmp"), lab.Path("volume/..data"))).To(Succeed())
		}
		publish("..1", shopPolicy)
		Expect(os.Symlink("..data/policy.yaml", lab.Path("volume/policy.yaml"))).To(Succeed())
		keyway = lab.Keyway(strings.Replace(shopConfig, "file: policy.yaml", "file: volume/policy.yaml", 1))
		Expect(reason()).To(Equal("allowed"))
		publish("..2", closedPolicy)
		Expect(os.RemoveAll(lab.Path("volume/..1"))).To(Succeed())
		Eventually(reason).Should(Equal("policy_denied"))
	})

	It("follows CRLs and CAs, for a caller that it already knows", func() {
		tomorrow := time.Now().Add(24 * time.Hour)
		lab.Write("crl.pem", string(devca.Must(lab.CA.CRL(tomorrow))))
		keyway = lab.Keyway(shopStore + `certificates: {trusted_issuers: ["CN=Acme CA,O=acme"], ca_files: [ca.pem], crl_files: [crl.pem]}` + shopServices)
		Expect(reason()).To(Equal("allowed"))
		lab.Write("crl.pem", string(devca.Must(lab.CA.CRL(tomorrow, alex))))
		Eventually(reason).Should(Equal("certificate_revoked"))
		successor := lab.NewCA("Acme CA", "acme")
		lab.Write("crl.pem", string(devca.Must(successor.CRL(tomorrow))))
		lab.WritePair("ca", successor)
		Eventually(reason).Should(Equal("certificate_unverified"))
	})

	It("keeps the old state through a half-written file, loudly, and still takes a revocation", func() {
		keyway = lab.Keyway(shopConfig)
		Expect(os.WriteFile(lab.Path("policy.yaml"), []byte(closedPolicy[:25]), 0o600)).To(Succeed())
		Eventually(reloads("failure")).Should(BeEquivalentTo(1))
		Expect(reason()).To(Equal("allowed"))
		Expect(keyway.Metric("keyway_last_reload_successful")).To(BeZero())
		Eventually(keyway.Log).Should(MatchRegexp(`level=ERROR msg="reload failed.*policy.yaml`))
		Expect(keyway.Run("status")).To(And(HaveField("Code", 1), HaveField("Stdout", MatchRegexp(`RELOAD FAILED .*policy.yaml`))))

		lab.Write("directory.yaml", strings.Replace(shopDirectory, "user: blake", "user: casey", 1))
		Eventually(func() string { return keyway.Ask(getOrder(lab.User("blake"))).Reason }).Should(Equal("no_roles"))

		lab.Write("policy.yaml", closedPolicy)
		Eventually(reason).Should(Equal("policy_denied"))
		Eventually(func() int { return keyway.Run("status").Code }).Should(BeZero())
	})

	It("does not take an emptied override file for one that overrides nothing, until SIGHUP", func() {
		lab.Write("policy.d/closed.yaml", closedPolicy)
		keyway = lab.Keyway(strings.Replace(shopConfig, "file: policy.yaml", "file: policy.yaml, dirs: [policy.d]", 1))
		Expect(os.Truncate(lab.Path("policy.d/closed.yaml"), 0)).To(Succeed())
		Eventually(keyway.Log).Should(ContainSubstring("closed.yaml: the file is now empty"))
		Expect(reason()).To(Equal("policy_denied"))
		keyway.Signal(syscall.SIGHUP)
		Eventually(reason).Should(Equal("allowed"))
	})

	It("waits for a file that a new configuration names, and says what needs a restart", func() {
		keyway = lab.Keyway(shopConfig)
		keyway.Configure(strings.Replace(shopConfig, "policy.yaml", "later.yaml", 1) + "telemetry: {pprof: true}\n")
		Eventually(reloads("failure")).Should(BeEquivalentTo(1))
		lab.Write("later.yaml", closedPolicy)
		Eventually(reason).Should(Equal("policy_denied"))
		Expect(keyway.Run("status").Stdout).To(MatchRegexp(`restart for +telemetry`))
	})

	It("drops no request, and never mixes two versions", func() {
		version := func(n int) string {
			lab.Write(fmt.Sprintf("policy-%d.yaml", n), fmt.Sprintf(`{"get-%d": "role:reader", "orders:create": "!"}`, n))
			return strings.NewReplacer("policy.yaml", fmt.Sprintf("policy-%d.yaml", n), "orders:get", fmt.Sprint("get-", n)).Replace(shopConfig)
		}
		keyway = lab.Keyway(version(0))
		load := startSteadyLoad(func() harness.Response { return keyway.Ask(getOrder(alex)) })
		for n := 1; n <= 10; n++ {
			before := reloads("success")()
			keyway.Configure(version(n))
			keyway.Signal(syscall.SIGHUP)
			Eventually(reloads("success")).Should(BeNumerically(">", before))
			load.awaitMore()
		}
		Expect(load.stop()).To(BeEmpty())
		Expect(reloads("failure")()).To(BeZero())
	})
})

var _ = Describe("stopping", func() {
	It("drops no request when one of two servers behind Envoy gets SIGTERM", func() {
		lab := harness.New(GinkgoT())
		writeShop(lab)
		config := shopConfig + "limits: {shutdown_delay: 2s}\n"
		leaving, staying := lab.Keyway(config), lab.Keyway(config+"state_dir: other\n")
		endpoint := func(k *harness.Keyway) string {
			return fmt.Sprintf("{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: %s}}}}", harness.Port(k.GRPC))
		}
		envoy := lab.Edge(leaving, harness.Patch(harness.KeywayCluster, fmt.Sprintf(`
load_assignment: {endpoints: [{lb_endpoints: [%s, %s]}]}
health_checks:
  - {grpc_health_check: {}, timeout: 5s, interval: 0.1s, no_traffic_interval: 0.1s, healthy_threshold: 1, unhealthy_threshold: 1}
`, endpoint(leaving), endpoint(staying))))
		alex := lab.User("alex")
		load := startSteadyLoad(func() harness.Response { return envoy.Do(getOrder(alex)) })
		Eventually(func() float64 { return leaving.Metric("keyway_checks_total") }).Should(BeNumerically(">", 0))

		leaving.Signal(syscall.SIGTERM)
		Eventually(func() int { return leaving.Get("/readyz").Status }).ShouldNot(Equal(http.StatusOK))
		Eventually(leaving.Exited).Should(BeTrue())
		Expect(leaving.Stop()).To(BeZero())
		load.awaitMore()
		Expect(load.stop()).To(BeEmpty())
	})
})
