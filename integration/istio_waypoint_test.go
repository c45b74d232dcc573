//go:build istio

package integration_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	. "github.com/onsi/ginkgo/v2"

	"github.com/keyway/keyway/integration/harness"
)

const waypointID = "Gateway shop/waypoint"

// withWaypoint adds what Istio's deployment controller makes of the waypoint's Gateway.
func withWaypoint(state kubeState) kubeState {
	const labels = `{gateway.networking.k8s.io/gateway-name: waypoint, gateway.istio.io/managed: istio.io-mesh-controller, istio.io/waypoint-for: service}`
	return state.patched(waypointID, `status: {addresses: [{type: Hostname, value: waypoint.shop.svc.cluster.local}]}`).with(fmt.Sprintf(`
apiVersion: apps/v1
kind: Deployment
metadata: {name: waypoint, namespace: shop}
spec:
  template:
    metadata: {labels: %[1]s, annotations: %[2]s}
    spec: {serviceAccountName: waypoint, containers: [{name: istio-proxy, args: [proxy, waypoint]}]}
---
apiVersion: v1
kind: Service
metadata: {name: waypoint, namespace: shop, labels: %[1]s}
spec: {selector: %[1]s, ports: [{name: mesh, port: 15008, appProtocol: hbone}]}`, labels, state[waypointID].sub("metadata.annotations").json()))
}

// tunnel does a caller's ztunnel's work: with the pod's certificate, it sends the waypoint an HTTP/2 CONNECT to the Service.
func (s *shop) tunnel(pod string, port int, r harness.Request) call {
	r.Host = fmt.Sprintf("orders.shop:%d", port)
	dial := func() (net.Conn, error) {
		certificate, err := tls.LoadX509KeyPair(s.pods[pod].path("etc/istio/proxy/cert-chain.pem"), s.pods[pod].path("etc/istio/proxy/key.pem"))
		if err != nil {
			return nil, err
		}
		waypoint := s.pods["waypoint"].address + ":15008"
		transport := &http.Transport{
			// The waypoint's certificate has a SPIFFE ID and no host name.
			TLSClientConfig: &tls.Config{Certificates: []tls.Certificate{certificate}, InsecureSkipVerify: true}, ForceAttemptHTTP2: true, DisableKeepAlives: true,
			DialContext: func(context.Context, string, string) (net.Conn, error) { return s.node.Dial(waypoint) },
		}
		near, far := net.Pipe()
		//nolint:bodyclose // The body is the tunnel, which outlives this call.
		response, err := transport.RoundTrip(&http.Request{Method: http.MethodConnect, URL: &url.URL{Scheme: "https", Host: waypoint},
			Host: fmt.Sprintf("%s:%d", s.addresses[ordersService], port), Header: http.Header{}, Body: io.NopCloser(far)})
		if err != nil {
			return nil, err
		}
		go func() {
			defer response.Body.Close()
			defer far.Close()
			_, _ = io.Copy(far, response.Body) // the request's sender sees a failure
		}()
		return near, nil
	}
	return func() harness.Response { return harness.SendOver(dial, r, nil) }
}

var _ = Describe("a real Istio waypoint", Label("istio"), Ordered, ContinueOnFailure, func() {
	var (
		s       *shop
		shipped kubeState
	)

	BeforeAll(func() {
		s = newShop("PILOT_ENABLE_AMBIENT=true", "AMBIENT_ENABLE_MULTI_NETWORK_WAYPOINT=false")
		const writeCertificate = `spec: {template: {metadata: {annotations: {proxy.istio.io/config: '{proxyMetadata: {OUTPUT_CERTS: etc/istio/proxy}}'}}}}`
		label := strings.Fields(codeBlocks("docs/guides/istio.md", "At a waypoint", "sh")[0])
		shipped = s.recipe("waypoint").without("Deployment istio-system/istio-ingressgateway").without("Service istio-system/istio-ingressgateway").
			patched(ordersService, "metadata: {labels: {"+strings.Replace(label[len(label)-1], "=", ": ", 1)+"}}").
			patched("Deployment shop/orders", `spec: {template: {metadata: {labels: {istio.io/dataplane-mode: ambient}}}}`).
			patched("Deployment shop/billing", writeCertificate).patched("Deployment guests/guest", writeCertificate)
		shipped = withWaypoint(shipped)
	})

	It("decides for the Service, and fails closed", func() {
		billing := s.tunnel("billing", 8080, orderWith(forgedAdmin...))
		s.mends(shipped, billing, asBilling())
		s.tunnel("billing", 8080, harness.Request{Method: http.MethodPost, Path: "/v1/shop/orders"}).gets(beDenied(http.StatusForbidden))
		s.tunnel("guest", 8080, orderWith(forgedXFCC)).gets(beDenied(http.StatusUnauthorized))
		s.pods["keyway"].keyway.Kill()
		billing.gets(unanswered())
	})

	It("compares rules with the Service's port, not the pod's", func() {
		moved, guest := shipped.patched(ordersService, `spec: {ports: [{name: http, port: 80, targetPort: 8080}]}`), s.tunnel("guest", 80, orderWith(forgedAdmin...))
		s.shows(moved.patched(ordersPolicy, onlyPorts(`["8080"]`)), guest, arriveForged(), "service_port_listed", ordersPolicy, `list "80"`)
		s.mends(moved.patched(ordersPolicy, onlyPorts(`["80"]`)), guest, beDenied(http.StatusUnauthorized))
	})

	It("is skipped by a caller with a sidecar, unless the workload admits only the waypoint", func() {
		guest := s.from("guest", 8080, orderWith(forgedAdmin...))
		s.shows(shipped.without("AuthorizationPolicy shop/orders-only-from-waypoint"), guest, arriveForged(),
			"reachable_round_waypoint", "Deployment shop/orders", "principals: [cluster.local/ns/shop/sa/waypoint]")
		s.mends(shipped, guest, deniedByIstio())
	})

	It("names no caller without its annotation", func() {
		billing := s.tunnel("billing", 8080, orderWith())
		s.shows(withWaypoint(shipped.patched(waypointID, `metadata: {annotations: {ambient.istio.io/xfcc-include-client-identity: null}}`)), billing,
			beDenied(http.StatusUnauthorized), "waypoint_hides_caller", waypointID, "xfcc-include-client-identity")
		s.mends(shipped, billing, asBilling())
	})
})
