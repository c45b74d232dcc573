//go:build neighbours

package integration_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/access/probe"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/server"
)

// Whatever reaches a backend must, as that backend understood it, be something
// that the policy allows. KEYWAY_AGREEMENT is how many requests each setup gets;
// with it set they follow -ginkgo.seed, and otherwise are the same in every run.
var _ = Describe("agreement with Envoy and real backends", Label("neighbours"), Ordered, ContinueOnFailure, func() {
	var (
		lab      *harness.Lab
		alex     *devca.KeyPair
		backends map[string]string
		keyway   *harness.Keyway
	)
	const listeners = `listen: {grpc: "$grpc", http: "$http", admin: "$admin"}` + "\n"
	var (
		buffering = harness.Patch(harness.Authz, fmt.Sprintf("with_request_body: {max_request_bytes: %d, allow_partial_message: true, pack_as_bytes: true}", agreementBodyLimit))
		rawPaths  = harness.Patch(harness.Manager, "{normalize_path: false, merge_slashes: false}")
	)

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("agreement.yaml", agreementRules)
		lab.Write("agreement.rego", agreementRego)
		alex, backends = lab.User("alex"), agreementBackends(lab)
		keyway = lab.Keyway(shopStore + shopCertificates + listeners + agreementServices)
	})

	edge := func(keyway *harness.Keyway, httpMode bool, more ...harness.Edit) *harness.Envoy {
		options := harness.EnvoyOptions{Keyway: keyway.GRPC, Edits: []harness.Edit{
			harness.Patch(harness.Authz, "{failure_mode_allow: true, grpc_service: {timeout: 80s}}"),
			harness.Patch(harness.Manager, `
access_log: null
upgrade_configs: [{upgrade_type: websocket}]
route_config:
  response_headers_to_add: [{header: {key: x-reason, value: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:reason)%"}}]
  virtual_hosts:
    - {name: docs, domains: [docs.test], routes: [{match: {prefix: /}, direct_response: {status: 200}}]}
    - {name: shop, domains: ["*"], routes: [{match: {prefix: /}, route: {cluster_header: x-backend, timeout: 80s}}]}`),
		}}
		for name, address := range backends {
			options.Edits = append(options.Edits, harness.Prepend("static_resources", "clusters", fmt.Sprintf(`{name: %s, max_requests_per_connection: 1,
				load_assignment: {cluster_name: %[1]s, endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: %s}}}}]}]}}`,
				name, harness.Port(address))))
		}
		if httpMode {
			options.Keyway, options.Edits = keyway.HTTP, append(options.Edits, inHTTPMode()...)
			options.Edits = append(options.Edits, harness.Patch(harness.Authz, "http_service: {server_uri: {timeout: 80s}}"))
		}
		options.Edits = append(options.Edits, more...)
		envoy := lab.Envoy(options)
		DeferCleanup(envoy.Kill)
		return envoy
	}
	send := func(keyway *harness.Keyway, envoy *harness.Envoy, r wireRequest, backend string) wireAnswer {
		var before float64
		if r.Pause {
			before = keyway.Metric("keyway_checks_total")
		}
		return r.send(lab, envoy.Address, alex, func() bool { return keyway.Metric("keyway_checks_total") > before }, "x-backend: "+backend)
	}
	generated := func(yield func(wireRequest) bool) {
		count, seed := os.Getenv("KEYWAY_AGREEMENT"), uint64(1)
		if count != "" {
			seed = uint64(GinkgoRandomSeed())
		}
		random := rand.New(rand.NewPCG(seed, 0))
		for range devca.Must(strconv.Atoi(cmp.Or(count, "700"))) {
			if !yield(respelt(random)) {
				return
			}
		}
	}
	// Few generated requests need the guards that a spec takes out, so each setup gets one for each first.
	respeltHost, pausedBody := plainRequest("GET /admin", "", ""), plainRequest("POST /accounts", asForm, "name="+strings.Repeat("a", agreementBodyLimit-6)+"&admin=1")
	respeltHost.Host, pausedBody.Streamed, pausedBody.Pause = "docs.test:1", true, true
	// disagreements stops at the first few. It asks the other backends only about what keyway lets through.
	disagreements := func(keyway *harness.Keyway, envoy *harness.Envoy, most int) (found []string, arrived int) {
		for _, r := range slices.AppendSeq([]wireRequest{respeltHost, pausedBody}, generated) {
			for _, backend := range []string{"go", "flask", "express"} {
				answer := send(keyway, envoy, r, backend)
				if answer.understood != "" {
					if arrived++; !decodeJSON[understood](answer.understood).isAllowed() {
						found = append(found, fmt.Sprintf("%s took %#v for %s", backend, r, answer.understood))
					}
				} else if backend == "go" && slices.Contains([]int{400, 401, 403}, answer.status) && !slices.Contains([]string{"allowed", "public"}, answer.reason) {
					break
				}
			}
			if len(found) >= most {
				break
			}
		}
		return found, arrived
	}

	DescribeTable("holds",
		func(httpMode, buffers bool, edits ...harness.Edit) {
			if buffers {
				edits = append(edits, buffering)
			}
			envoy := edge(keyway, httpMode, edits...)
			for _, backend := range slices.Sorted(maps.Keys(backends)) {
				for _, r := range allowedRequests {
					for _, variant := range [][2]bool{{false, false}, {true, false}, {false, r.Body != ""}} {
						if r.HTTP2, r.Streamed = variant[0], variant[1]; buffers || r.Body == "" {
							Expect(send(keyway, envoy, r, backend).understood).NotTo(BeEmpty(), "%+v did not reach %s", r, backend)
						}
					}
				}
			}
			found, arrived := disagreements(keyway, envoy, 8)
			Expect(found).To(BeEmpty(), "%s", strings.Join(found, "\n"))
			Expect(arrived).To(BeNumerically(">", 30))
		},
		Entry("over gRPC", false, true),
		Entry("in HTTP mode", true, true),
		Entry("over gRPC, with paths as sent and no bodies", false, false, rawPaths),
		Entry("in HTTP mode, with paths as sent and no bodies", true, false, rawPaths),
	)

	It("is seen to fail without Envoy's half of the guard on hosts", func() {
		found, _ := disagreements(keyway, edge(keyway, false, harness.Patch(harness.Manager, "route_config: {ignore_port_in_host_matching: false}")), 1)
		Expect(found).To(ContainElement(MatchRegexp(`Host:"docs.test\.?:1"`)))
	})

	It("is seen to fail without max_body_bytes", func() {
		unguarded := lab.Keyway(shopStore + shopCertificates + listeners + "state_dir: unguarded\n" + strings.Replace(agreementServices, "max_body_bytes: 256", "", 1))
		found, _ := disagreements(unguarded, edge(unguarded, true, buffering), 1)
		Expect(found).To(ContainElement(ContainSubstring("Pause:true")))
	})

	It("has explain answer as the server does", func(ctx SpecContext) {
		envoy, compared := edge(keyway, false, buffering, rawPaths), 0
		settings := devca.Must(config.Load(keyway.ConfigFile))
		engine, certificate := devca.Must(server.Offline(ctx, settings)), lab.WritePair("alex", alex)
		for r := range generated {
			// Without a reason, Envoy refused it unasked.
			if answer := send(keyway, envoy, r, "go"); answer.reason != "" {
				described := probe.Request{Method: r.Method, Target: r.target(), Headers: append(r.headerLines(), "host: "+r.Host), Body: r.Body, CertFile: certificate}
				outcome, _ := engine.Explain(ctx, devca.Must(described.Build(settings)), time.Now())
				if r.Method == strings.ToUpper(r.Method) { // explain takes get for GET.
					Expect(outcome.Reason).To(Equal(answer.reason), "%#v", r)
					compared++
				}
			}
		}
		Expect(compared).To(BeNumerically(">", 300))
	})
})
