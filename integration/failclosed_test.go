package integration_test

import (
	"net/http"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

var _ = Describe("failing closed", func() {
	var lab *harness.Lab

	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
	})

	It("keeps requests from the backend when Redis is gone past max_staleness, even with failure_mode_allow (envoy#10158)", func() {
		redis := lab.Redis("--appendonly", "yes")
		keyway := lab.Keyway(redisStore(redis, "files: [directory.yaml], max_staleness: 2s") + shopCertificates + shopServices)
		// A timeout would fail open as well, so a busy machine must not cause one.
		envoy := lab.Edge(keyway, harness.Patch(harness.Authz, "{failure_mode_allow: true, grpc_service: {timeout: 60s}}"))
		alex, forger := getOrder(lab.User("alex")), getOrder(nil, "X-Roles: admin")
		Eventually(envoy.Do).WithArguments(alex).Should(beAllowedWith("X-User-Id", "alex"))

		redis.Stop()
		Eventually(envoy.Do).WithArguments(alex).Should(beDenied(http.StatusServiceUnavailable))
		hits := envoy.Backend.Hits()
		Consistently(envoy.Do).WithArguments(alex).Should(beDenied(http.StatusServiceUnavailable))
		Expect(envoy.Do(forger).Status).To(BeElementOf(http.StatusUnauthorized, http.StatusServiceUnavailable))
		Expect(envoy.Backend.Hits()).To(Equal(hits))
		Expect(keyway.Get("/readyz").Status).To(Equal(http.StatusOK), "an unready server would be dropped, and the proxy would fail open")
		Expect(keyway.Get("/readyz?current").Status).To(Equal(http.StatusServiceUnavailable))

		By("recovering when Redis is back")
		redis.Start()
		Eventually(envoy.Do).WithArguments(alex).Should(beAllowedWith("X-User-Id", "alex"))

		By("showing that this Envoy does fail open when nobody answers")
		keyway.Kill()
		Eventually(envoy.Do).WithArguments(forger).Should(beAllowedWith("X-Roles", "admin"))
	})

	It("answers 503 from the shipped edge and sidecar when keyway is down", func() {
		keyway, cluster := lab.NewKeyway(shopConfig), newMesh(lab)
		edge, sidecar := lab.Edge(keyway), cluster.sidecar(keyway)
		Expect(edge.Do(getOrder(lab.User("alex"))).Status).To(Equal(http.StatusServiceUnavailable))
		Expect(sidecar.Do(getOrder(cluster.workload(billingID))).Status).To(Equal(http.StatusServiceUnavailable))
		Expect(edge.Backend.Hits() + sidecar.Backend.Hits()).To(BeZero())
	})
})
