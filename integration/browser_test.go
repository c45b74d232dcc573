//go:build neighbours

package integration_test

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/integration/harness/browser"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("Chromium with a client certificate", Label("neighbours"), Ordered, ContinueOnFailure, func() {
	var (
		lab          *harness.Lab
		chromium     *browser.Browser
		keyway       *harness.Keyway
		envoy        *harness.Envoy
		ours, theirs string
		// arrived holds the backend's requests, as "METHOD URI USER".
		arrived sync.Map
	)
	serve := func(handler http.HandlerFunc) string {
		server := httptest.NewServer(handler)
		lab.Defer(server.Close)
		return server.URL
	}
	reached := func(line string) bool { _, found := arrived.Load(line); return found }
	fetch := func(path, options string) string {
		return chromium.Evaluate(fmt.Sprintf(`fetch(%q, {credentials: "include", %s}).then(async r => r.status + " " + await r.text(), () => "blocked")`, envoy.URL()+path, options))
	}

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		blank := func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html></html>") }
		ours, theirs = serve(blank), serve(blank)
		backend := serve(func(w http.ResponseWriter, r *http.Request) {
			arrived.Store(r.Method+" "+r.RequestURI+" "+r.Header.Get("X-User-Id"), true)
			w.Header().Set("Access-Control-Allow-Origin", "*") // As Alertmanager does.
			_, _ = io.WriteString(w, r.Header.Get("X-User-Id"))
		})
		keyway = lab.Keyway(shopConfig + fmt.Sprintf("    scope: {project_id: shop}\n    cors: {origins: [%q]}\n", ours))
		envoy = lab.Envoy(harness.EnvoyOptions{Keyway: keyway.GRPC, Upstream: strings.TrimPrefix(backend, "http://"), Edits: []harness.Edit{
			harness.Patch(harness.Manager, "upgrade_configs: [{upgrade_type: websocket}]"), harness.Patch(harness.Authz, "grpc_service: {timeout: 80s}"),
		}})
		chromium = browser.Start(lab, lab.User("alex"))
	})
	const postJSON, postForm = `method: "POST", headers: {"Content-Type": "application/json"}, body: "{}"`, `method: "POST", mode: "no-cors", body: "a=b"`
	openSocket := func(query string) {
		chromium.Evaluate(fmt.Sprintf(`new Promise(done => new WebSocket("wss%s/v1/shop/orders/7?%s").onclose = () => done(""))`, strings.TrimPrefix(envoy.URL(), "https"), query))
	}

	It("lets a listed origin's page call the routes that exist, and read a denial", func() {
		chromium.Open(ours)
		Expect(fetch("/v1/shop/orders", postJSON)).To(Equal("200 alex"))
		Expect(keyway.Metric("keyway_checks_total", `reason="preflight"`)).To(BeNumerically(">", 0))
		Expect(fetch("/v1/bank/orders", postJSON)).To(HavePrefix(`403 {"error"`))
		Expect(fetch("/v1/shop/orders", `method: "DELETE"`)).To(Equal("blocked"))
		openSocket("ours")
		Expect(reached("GET /v1/shop/orders/7?ours alex")).To(BeTrue())
	})

	It("lets the service's own page post", func() {
		chromium.Open(envoy.URL() + "/healthz")
		Expect(fetch("/v1/shop/orders", postJSON)).To(Equal("200 alex"))
	})

	It("lets another origin's page neither read nor act", func() {
		chromium.Open(theirs)
		Expect(fetch("/v1/shop/orders/7", "")).To(Equal("blocked"))
		Expect(fetch("/v1/shop/orders?json", postJSON)).To(Equal("blocked"))
		fetch("/v1/shop/orders?form", postForm)
		openSocket("theirs")
		for _, line := range []string{"POST /v1/shop/orders?json alex", "POST /v1/shop/orders?form alex", "GET /v1/shop/orders/7?theirs alex"} {
			Expect(reached(line)).To(BeFalse(), line)
		}
		Expect(keyway.Metric("keyway_checks_total", `reason="cross_origin"`)).To(BeNumerically(">=", 3))
	})

	It("would let that page act without cors", func() {
		keyway.Configure(shopConfig + "    scope: {project_id: shop}\n")
		chromium.Open(theirs)
		Eventually(func() bool {
			fetch("/v1/shop/orders?unguarded", postForm)
			return reached("POST /v1/shop/orders?unguarded alex")
		}).Should(BeTrue())
	})
})

var _ = It("an open WebSocket ends at the manual's bound", Label("neighbours"), func() {
	lab := harness.New(GinkgoT())
	writeShop(lab)
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		connection, _, _ := http.NewResponseController(w).Hijack()
		defer connection.Close()
		_, _ = io.WriteString(connection, "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
		_, _ = io.Copy(io.Discard, connection)
	}))
	lab.Defer(backend.Close)
	envoy := lab.Envoy(harness.EnvoyOptions{Keyway: lab.Keyway(shopConfig).GRPC, Upstream: backend.Listener.Addr().String(), Edits: []harness.Edit{
		harness.Patch(harness.Manager, "upgrade_configs: [{upgrade_type: websocket}]"),
		harness.Patch(harness.Manager, strings.Replace(codeBlocks("docs/guides/browsers.md", "WebSockets and streams", "yaml")[0], "900s", "5s", 1)),
	}})
	connection := devca.Must(tls.Dial("tcp", envoy.Address, lab.TLS(nil)))
	defer connection.Close()
	Expect(connection.SetDeadline(time.Now().Add(harness.Patience))).To(Succeed())
	fmt.Fprint(connection, "GET /healthz HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
	reader := bufio.NewReader(connection)
	Expect(reader.ReadString('\n')).To(HavePrefix("HTTP/1.1 101"))
	Expect(io.ReadAll(reader)).Error().NotTo(HaveOccurred())
})
