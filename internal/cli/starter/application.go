package starter

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/keyway/keyway/internal/cli/routedraft"
)

// Application returns a deployment like Shop's, for a described API that a backend serves at HOST:PORT.
func Application(api *routedraft.API, backend string) (Files, error) {
	files, err := deployment("application", "alex", "blake")
	if err != nil {
		return nil, err
	}
	speaksGRPC := slices.ContainsFunc(api.Routes, func(r *routedraft.APIRoute) bool { return r.GRPC != "" })
	if files["envoy.yaml"], err = pointAt(files["envoy.yaml"], backend, speaksGRPC); err != nil {
		return nil, err
	}
	if api.Tenant != "" {
		files["keyway.yaml"] = bytes.Replace(files["keyway.yaml"], []byte("project_id: shop"), fmt.Appendf(nil, `project_id: "{%s}"`, api.Tenant), 1)
	}
	files[routedraft.RoutesFile], files[routedraft.PolicyFile] = []byte(api.WithoutScopes().RoutesYAML()), []byte(api.PolicyYAML())
	return files, nil
}

var hostName = regexp.MustCompile(`^\w[\w.-]*$`)

const overHTTP2 = `      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
`

// pointAt changes the backend in Envoy's configuration.
func pointAt(envoy []byte, backend string, http2 bool) ([]byte, error) {
	host, portText, _ := net.SplitHostPort(backend) // Without one, the port is found wrong.
	port, portErr := strconv.ParseUint(portText, 10, 16)
	address, notAddress := netip.ParseAddr(host)
	switch {
	case portErr != nil || port == 0 || notAddress != nil && !hostName.MatchString(host):
		return nil, fmt.Errorf("--backend is %q; write the HOST:PORT on which the application speaks plain HTTP, such as 127.0.0.1:9093", backend)
	case (address.IsLoopback() || host == "localhost") && slices.Contains([]uint64{8443, 9191, 9193}, port):
		return nil, fmt.Errorf("the starter's Envoy and keyway listen on 8443, 9191 and 9193, so the backend cannot; move it from %d", port)
	}
	cluster := "    - name: backend\n"
	if notAddress != nil {
		cluster += "      type: STRICT_DNS\n      dns_lookup_family: V4_PREFERRED\n"
	}
	if http2 {
		cluster += overHTTP2
	}
	return []byte(strings.NewReplacer(
		"    - name: backend\n", cluster,
		"address: 127.0.0.1, port_value: 8080", fmt.Sprintf("address: %q, port_value: %d", host, port),
		":8080 backend", fmt.Sprintf(":%d backend", port),
	).Replace(string(envoy))), nil
}
