package integration_test

import (
	"fmt"
	"strings"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// The shop is the deployment that most specs start from. alex is a member of
// the project shop, blake a reader there, and casey has no role.
const (
	shopDirectory = `
domains:  [{id: acme, name: acme}]
projects: [{id: shop, name: shop, domain_id: acme}, {id: bank, name: bank, domain_id: acme}]
users:
  - {id: alex, name: alex, domain_id: acme, default_project_id: shop}
  - {id: blake, name: blake, domain_id: acme}
  - {id: casey, name: casey, domain_id: acme}
roles: [{id: reader, name: reader}, {id: member, name: member, implies: [reader]}, {id: admin, name: admin}]
assignments:
  - {role: member, user: alex, project: shop}
  - {role: reader, user: blake, project: shop}
mappings:
  - id: by-name
    rules:
      - local:  [{user: {name: "{0}", domain: {name: "{1}"}, type: local}}]
        remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O}]
identity_providers:
  - {issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}}
`
	shopPolicy = `
"orders:get": "role:reader and project_id:%(project_id)s"
"orders:create": "role:member and project_id:%(project_id)s"
`
	shopStore        = "store: {files: [directory.yaml]}\n"
	shopCertificates = `certificates: {trusted_issuers: ["CN=Acme CA,O=acme"]}` + "\n"
	// shopServices ends inside the service, so a spec can append keys indented by four spaces.
	shopServices = `
services:
  - name: orders
    policy: {file: policy.yaml}
    routes:
      - {method: GET, path: /healthz, public: true}
      - {method: GET, path: "/v1/{project_id}/orders/{id}", rule: "orders:get"}
      - {method: POST, path: "/v1/{project_id}/orders", rule: "orders:create"}
`
	shopConfig = shopStore + shopCertificates + shopServices
)

// writeShop writes the shop's directory.yaml and policy.yaml.
func writeShop(lab *harness.Lab) {
	lab.Write("directory.yaml", shopDirectory)
	lab.Write("policy.yaml", shopPolicy)
}

// withSlowRoute returns shopConfig with a public route, /slow, whose policy waits for a URL.
func withSlowRoute(lab *harness.Lab, url string) string {
	lab.Write("slow.rego", fmt.Sprintf("package slow\n\nallow if http.send({\"method\": \"GET\", \"url\": %q, \"timeout\": \"80s\"}).status_code == 200\n", url))
	return strings.Replace(shopConfig, "file: policy.yaml", "file: policy.yaml, rego: [slow.rego], allow_network: [127.0.0.1], timeout: 80s", 1) +
		"      - {path: /slow, public: true, decision: data.slow.allow}\n"
}

// getOrder is a request that a reader of the shop may make.
func getOrder(as *devca.KeyPair, headers ...string) harness.Request {
	return harness.Request{As: as, Path: "/v1/shop/orders/7", Headers: append([]string{"X-Project-Id: shop"}, headers...)}
}
