package integration_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	collectorv1 "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	tracev1 "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// spanCollector is an OTLP collector that keeps what it is sent.
type spanCollector struct {
	collectorv1.UnimplementedTraceServiceServer
	mu    sync.Mutex
	spans []*tracev1.Span
}

func (c *spanCollector) Export(_ context.Context, request *collectorv1.ExportTraceServiceRequest) (*collectorv1.ExportTraceServiceResponse, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, resource := range request.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			c.spans = append(c.spans, scope.GetSpans()...)
		}
	}
	return &collectorv1.ExportTraceServiceResponse{}, nil
}

func (c *spanCollector) received() []*tracev1.Span {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.spans
}

var _ = Describe("what an operator watches", func() {
	var (
		lab  *harness.Lab
		alex *devca.KeyPair
	)
	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		alex = lab.User("alex")
	})
	decisions := func(file string) func() []map[string]any {
		return func() (lines []map[string]any) {
			for line := range strings.Lines(lab.Read(file)) {
				if strings.HasSuffix(line, "\n") {
					lines = append(lines, nil)
					Expect(json.Unmarshal([]byte(line), &lines[len(lines)-1])).To(Succeed())
				}
			}
			return lines
		}
	}

	It("logs each decision as JSON without secrets, joined to Envoy's log by request id", func() {
		keyway := lab.Keyway(shopConfig + "telemetry: {decision_log: {file: decisions.jsonl}}\n")
		envoy := lab.Edge(keyway)
		request := getOrder(alex, "Authorization: Bearer hunter2", "Cookie: hunter2")
		request.Path += "?password=hunter2"
		_, access := envoy.Trace(envoy, request)
		Expect(access.Keyway).To(And(HaveKeyWithValue("reason", "allowed"), HaveKeyWithValue("user_id", "alex"), HaveKeyWithValue("project_id", "shop")))
		keyway.Ask(harness.Request{Path: "/a\"b\n{}?password=hunter2"})

		Eventually(decisions("decisions.jsonl")).Should(HaveExactElements(
			And(
				HaveKeyWithValue("request_id", access.RequestID), HaveKeyWithValue("verdict", "allow"), HaveKeyWithValue("reason", "allowed"),
				HaveKeyWithValue("user_id", "alex"), HaveKeyWithValue("project_id", "shop"), HaveKeyWithValue("roles", ConsistOf("member", "reader")),
				HaveKeyWithValue("route", "GET /v1/{project_id}/orders/{id}"), HaveKeyWithValue("rule", "orders:get"), HaveKeyWithValue("path", "/v1/shop/orders/7"),
				HaveKeyWithValue("revision", keyway.Metric("keyway_directory_revision")), HaveKeyWithValue("policy_hash", Not(BeEmpty())),
			),
			And(HaveKeyWithValue("verdict", "deny"), HaveKeyWithValue("path", "/a\"b\n{}"), HaveKey("detail")),
		))
		Expect(lab.Read("decisions.jsonl") + keyway.Log()).NotTo(ContainSubstring("hunter2"))

		By("rotating the file")
		Expect(os.Rename(lab.Path("decisions.jsonl"), lab.Path("old.jsonl"))).To(Succeed())
		keyway.Signal(syscall.SIGHUP)
		Eventually(lab.Path).WithArguments("decisions.jsonl").Should(BeAnExistingFile())
		keyway.Ask(getOrder(alex))
		Eventually(decisions("decisions.jsonl")).Should(HaveLen(1))
	})

	It("samples allows and denials apart, and writes the rest at a stop", func() {
		keyway := lab.Keyway(shopConfig + "telemetry: {decision_log: {file: decisions.jsonl, sample_allowed: 0}}\n")
		keyway.Ask(getOrder(alex))
		keyway.Ask(getOrder(nil))
		Expect(keyway.Stop()).To(BeZero())
		Expect(decisions("decisions.jsonl")()).To(HaveExactElements(HaveKeyWithValue("reason", "no_credentials")))
	})

	It("takes a preflight that it answered for no denial", func() {
		keyway := lab.Keyway(shopConfig + "    cors: {origins: ['https://ui.example.com']}\ntelemetry: {decision_log: {file: decisions.jsonl, sample_denied: 0}}\n")
		preflight := getOrder(nil, "Origin: https://ui.example.com", "Access-Control-Request-Method: GET")
		preflight.Method = http.MethodOptions
		keyway.Ask(preflight)
		Expect(keyway.Stop()).To(BeZero())
		Expect(decisions("decisions.jsonl")()).To(HaveExactElements(And(HaveKeyWithValue("reason", "preflight"), HaveKeyWithValue("verdict", "allow"))))
		Expect(keyway.Log()).NotTo(ContainSubstring("denied"))
	})

	It("goes on deciding when nothing reads the decision log, and counts the lines lost", func() {
		unread, stdout, err := os.Pipe()
		Expect(err).NotTo(HaveOccurred())
		defer unread.Close()
		keyway := lab.NewKeyway(shopConfig + "telemetry: {decision_log: {}}\n")
		command := keyway.Command("serve")
		command.Stdout = stdout
		keyway.Process = lab.Start("keyway", command)
		Expect(stdout.Close()).To(Succeed())
		keyway.Await("become ready", func() bool { return keyway.Get("/readyz").Status == http.StatusOK })
		long := getOrder(alex, "X-Request-Id: "+strings.Repeat("a", 2000))
		long.Path += strings.Repeat("7", 2000)
		Eventually(func() float64 {
			for range 300 {
				Expect(keyway.Ask(long)).To(beAllowedWith())
			}
			return keyway.Metric("keyway_decision_log_dropped_total")
		}).Should(BeNumerically(">", 0))
	})

	It("counts checks under labels that a caller cannot multiply, and keeps pprof off", func() {
		keyway := lab.Keyway(shopConfig)
		for n := range 20 {
			keyway.Ask(harness.Request{Method: fmt.Sprint("M", strings.Repeat("X", n)), Host: fmt.Sprint("h", n), Path: fmt.Sprint("/", n)})
		}
		Expect(keyway.Metric("keyway_checks_total", `service="orders"`, `verdict="deny"`, `reason="no_route"`)).To(BeEquivalentTo(20))
		Expect(strings.Count(keyway.Get("/metrics").Body, "\nkeyway_checks_total{")).To(Equal(1))
		Expect(strings.Count(keyway.Log(), "reason=no_route")).To(BeNumerically("~", 14, 4), "the log shows the first denials, then few")
		Expect(keyway.Get("/debug/pprof/heap").Status).To(Equal(http.StatusNotFound))
		Expect(lab.Keyway(shopConfig + "telemetry: {pprof: true}\n").Get("/debug/pprof/heap").Status).To(Equal(http.StatusOK))
	})

	It("gives a small heap more room than Go does, unless GOGC is set", func() {
		Eventually(lab.Keyway(shopConfig).Metric).WithArguments("go_gc_gogc_percent").Should(BeNumerically(">", 100))
		pinned := lab.NewKeyway(shopConfig)
		pinned.Env = []string{"GOGC=35"}
		pinned.Start()
		Eventually(pinned.Log).Should(ContainSubstring("msg=ready"))
		Expect(pinned.Metric("go_gc_gogc_percent")).To(BeEquivalentTo(35))
	})

	It("lets a shadowed service's denials through, counted, with forged headers removed", func() {
		keyway := lab.Keyway(shopConfig + "    shadow: true\n")
		envoy := lab.Edge(keyway, showingForgedHeaders)
		denied, access := envoy.Trace(envoy, harness.Request{As: alex, Path: "/v1/bank/orders/7", Headers: []string{"X-Project-Id: shop", "X-Roles: admin"}})
		Expect(denied).To(beAllowedWith("X-Identity-Status", "Confirmed", "X-Roles", "member,reader"))
		Expect(access.Keyway).To(And(HaveKeyWithValue("reason", "policy_denied"), HaveKeyWithValue("shadow", "true")))
		anonymous := envoy.Do(getOrder(nil, "X-Roles: admin", "X-Identity-Status: Confirmed"))
		Expect(anonymous).To(beAllowedWith("X-Identity-Status", "Invalid"))
		Expect(anonymous.Upstream).NotTo(Or(HaveKey("X-Roles"), HaveKey("X-Project-Id")))
		Expect(keyway.Metric("keyway_checks_total", `verdict="shadow"`)).To(BeEquivalentTo(2))
	})

	It("adds its span to Envoy's trace", func() {
		collector, server, address := &spanCollector{}, grpc.NewServer(), lab.FreeAddress()
		collectorv1.RegisterTraceServiceServer(server, collector)
		go server.Serve(devca.Must(net.Listen("tcp", address))) //nolint:errcheck // It ends at Stop.
		lab.Defer(server.Stop)
		keyway := lab.Keyway(shopConfig + fmt.Sprintf("telemetry: {traces: {url: %q}}\n", "http://"+address))
		envoy := lab.Edge(keyway,
			harness.Patch(harness.Bootstrap, "layered_runtime: {layers: [{name: flush, static_layer: {tracing.opentelemetry.min_flush_spans: 1}}]}"),
			harness.Patch(harness.Manager, fmt.Sprintf(`
tracing:
  provider:
    name: envoy.tracers.opentelemetry
    typed_config:
      "@type": type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig
      service_name: edge
      grpc_service: {google_grpc: {target_uri: %q, stat_prefix: traces}}
`, address)))
		Expect(envoy.Do(getOrder(alex))).To(beAllowedWith())

		var ours []*tracev1.Span
		Eventually(collector.received).Should(ContainElement(HaveField("Name", "keyway.check"), &ours))
		Expect(ours[0].String()).To(And(ContainSubstring("orders:get"), ContainSubstring("alex")))
		Eventually(collector.received).Should(ContainElement(And(HaveField("SpanId", ours[0].GetParentSpanId()), HaveField("TraceId", ours[0].GetTraceId()))))
	})

	It("shows the revision, the policy and what is about to expire", func() {
		lab.Write("crl.pem", string(devca.Must(lab.CA.CRL(time.Now().Add(time.Hour)))))
		keyway := lab.Keyway(shopStore + `certificates: {trusted_issuers: ["CN=Acme CA,O=acme"], ca_files: [ca.pem], crl_files: [crl.pem]}` + shopServices)
		Expect(keyway.MustRun("status")).To(And(
			MatchRegexp(`revision \d+, proved current`), MatchRegexp(`orders: 3 routes, policy \w+`), ContainSubstring("crl CN=Acme CA,O=acme expires at"),
		))
		Expect(lab.Run("status", "--json", "--admin", keyway.Admin).Stdout).To(ContainSubstring(`"current":true`))
		Expect(keyway.Metric("keyway_expiry_timestamp_seconds", `kind="crl"`)).To(BeNumerically("~", time.Now().Add(time.Hour).Unix(), 600))
	})
})
