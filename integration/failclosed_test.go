package integration_test

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"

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
		envoy := lab.Edge(keyway, harness.Patch(harness.Authz, "{failure_mode_allow: true, grpc_service: {timeout: 60s}}"), showingForgedHeaders)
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

	It("denies before Envoy's time-out, which would fail open, when an issuer or a policy hangs", func() {
		hung := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body) // Only then is a closed connection noticed.
			<-r.Context().Done()
		}))
		lab.Defer(hung.Close)
		keyway := lab.Keyway(withSlowRoute(lab, hung.URL) + fmt.Sprintf(
			"tokens: {oauth: [{issuer: i, audiences: [a], jwks_url: %q, introspection_url: %[1]q, client_id: k, client_secret: s, timeout: 80s}]}\n", hung.URL))
		envoy := lab.Edge(keyway, harness.Patch(harness.Authz, "{failure_mode_allow: true, grpc_service: {timeout: 4s}}"))
		encode := func(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }
		jwt := encode(`{"alg": "ES256", "typ": "at+jwt"}`) + "." + encode(`{"iss": "i"}`) + "." + encode("signature")

		var asking sync.WaitGroup
		for request, want := range map[*harness.Request]string{
			new(bearerOrder(nil, "opaque")): "issuer_unavailable", new(bearerOrder(nil, jwt)): "issuer_unavailable", {Path: "/slow"}: "policy_timeout",
		} {
			asking.Go(func() {
				defer GinkgoRecover()
				Expect(envoy.Traced(*request)).To(beDeniedFor(http.StatusServiceUnavailable, want))
			})
		}
		asking.Wait()
		Expect(envoy.Backend.Hits()).To(BeZero())
	})

	It("answers 503 from the shipped edge and sidecar when keyway is down", func() {
		keyway, cluster := lab.NewKeyway(shopConfig), newMesh(lab)
		edge, sidecar := lab.Edge(keyway), cluster.sidecar(keyway)
		Expect(edge.Do(getOrder(lab.User("alex"))).Status).To(Equal(http.StatusServiceUnavailable))
		Expect(sidecar.Do(getOrder(cluster.workload(billingID))).Status).To(Equal(http.StatusServiceUnavailable))
		Expect(edge.Backend.Hits() + sidecar.Backend.Hits()).To(BeZero())
	})
})
