package mesh_test

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/mesh"
)

// FuzzObjects adds objects to a working mesh. A mistake must name its file, and a
// report must be whole and the same each time.
func FuzzObjects(f *testing.F) {
	cluster := devca.Must(os.ReadFile(live))
	for _, path := range devca.Must(filepath.Glob(shipped + "*.yaml")) {
		f.Add(devca.Must(os.ReadFile(path)))
	}
	f.Add([]byte(rules("[{to: [{operation: {ports: ['80'], notPaths: [/a]}}], when: [{key: destination.port, values: ['8*']}]}, null]")))
	f.Add([]byte(object("APIGateway shop/edge", "gatewayClassName: istio, listeners: [{name: a, port: 443, protocol: HTTPS}]") +
		object("TCPRoute shop/raw", "parentRefs: [{name: edge, sectionName: a}], rules: [{backendRefs: [{name: orders, port: 80}]}]")))
	f.Add([]byte(object("Gateway shop/edge", "selector: {app: orders}, servers: [{port: {number: 443, protocol: TLS}, hosts: ['*']}]") +
		object("VirtualService shop/raw", "gateways: [shop/edge], hosts: ['*'], tcp: [{route: [{destination: {host: orders.shop.svc, port: {number: 80}}}]}]")))
	f.Add([]byte(`{"kind": "PodList", "items": [{"metadata": {"name": "a", "namespace": "shop", "labels": {"app": "orders"}}, "spec": {"containers": [{"ports": [{"containerPort": 80}]}]}}, null]}`))
	f.Add([]byte(object("Sidecar shop/s", "egress: [{hosts: ['./*']}]") + object("PeerAuthentication shop/p", "mtls: {mode: PERMISSIVE}, portLevelMtls: {80: {mode: STRICT}}")))
	f.Fuzz(func(t *testing.T, objects []byte) {
		var input mesh.Input
		devca.Must(0, input.Read("live.yaml", cluster))
		var report mesh.Report
		err := input.Read("more.yaml", objects)
		if err == nil {
			report, err = mesh.Check(&input, mesh.Options{})
		}
		if err != nil {
			if !strings.Contains(err.Error(), "more.yaml") {
				t.Fatalf("the error does not name the file: %v", err)
			}
			return
		}
		for _, finding := range report.Findings {
			if finding.Code == "" || finding.Object == "" || finding.Source == "" || finding.Message == "" || finding.Fix == "" {
				t.Fatalf("a part is missing from %+v", finding)
			}
		}
		if again, _ := mesh.Check(&input, mesh.Options{}); !reflect.DeepEqual(again, report) {
			t.Fatalf("first %+v\nthen %+v", report, again)
		}
	})
}
