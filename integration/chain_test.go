package integration_test

import (
	"net/http"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

const (
	billingID = "spiffe://cluster.local/ns/shop/sa/billing"
	visitorID = "spiffe://cluster.local/ns/guests/sa/visitor"
)

// meshDirectory adds workloads to the shop. The gateway's own identity is a
// reader, so a mistake that took it for the caller would show as an allow.
var meshDirectory = strings.NewReplacer(
	"users:\n", `users:
  - {id: billing, name: billing, domain_id: acme}
  - {id: gateway, name: gateway, domain_id: acme}
`,
	"assignments:\n", `assignments:
  - {role: reader, user: billing, project: shop}
  - {role: reader, user: gateway, project: shop}
`,
	"mappings:\n", `mappings:
  - id: by-service-account
    rules:
      - local:  [{user: {name: "{0}", domain: {id: acme}, type: local}}]
        remote: [{type: SPIFFE_SERVICE_ACCOUNT}]
`,
	"identity_providers:\n", `identity_providers:
  - {issuer: "O=cluster.local", protocols: {x509: by-service-account}}
  - {issuer: "spiffe://cluster.local", protocols: {x509: by-service-account}}
`,
).Replace(shopDirectory)

// mesh is a CA that gives workloads their SPIFFE identities.
type mesh struct {
	lab *harness.Lab
	ca  *devca.KeyPair
}

func newMesh(lab *harness.Lab) mesh { return mesh{lab: lab, ca: lab.NewCA("", "cluster.local")} }

func (m mesh) workload(spiffeID string) *devca.KeyPair {
	return devca.Must(m.ca.Issue(devca.Workload(spiffeID)))
}

func (m mesh) sidecar(keyway *harness.Keyway, edits ...harness.Edit) *harness.Envoy {
	return m.lab.Envoy(harness.EnvoyOptions{Manifest: "sidecar.yaml", Keyway: keyway.GRPC, Mesh: m.workload(harness.SidecarID), Edits: edits})
}

func (m mesh) gateway(spiffeID string, sidecar *harness.Envoy, edits ...harness.Edit) *harness.Envoy {
	return m.lab.Envoy(harness.EnvoyOptions{Manifest: "gateway.yaml", Upstream: sidecar.Address, Mesh: m.workload(spiffeID), Edits: edits})
}

func xfccFields(fields string) harness.Edit {
	return harness.Patch(harness.Manager, "set_current_client_cert_details: "+fields)
}

var _ = Describe("a gateway and a sidecar", Ordered, ContinueOnFailure, func() {
	var (
		lab              *harness.Lab
		cluster          mesh
		keyway           *harness.Keyway
		gateway, sidecar *harness.Envoy
		alex             *devca.KeyPair
	)

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("directory.yaml", meshDirectory)
		certificates := codeBlocks("docs/guides/envoy.md", "A gateway and a sidecar", "yaml")[0]
		certificates = strings.Replace(certificates, `"O=cluster.local"`, `"O=cluster.local", "spiffe://cluster.local"`, 1) // for a sidecar without Cert
		keyway = lab.Keyway(shopStore + certificates + shopServices + `    destinations: ["` + harness.SidecarID + `"]
  - name: open
    hosts: [open.example.com]
    destinations: ["spiffe://cluster.local/ns/shop/sa/open"]
    routes: [{method: GET, path: "/v1/{project_id}/orders/{id}", public: true}]
`)
		cluster, alex = newMesh(lab), lab.User("alex")
		sidecar = cluster.sidecar(keyway)
		gateway = cluster.gateway(harness.GatewayID, sidecar)
	})

	via := func(entry *harness.Envoy, request harness.Request) harness.Response {
		response, _ := sidecar.Trace(entry, request)
		return response
	}

	It("give the client's identity", func() {
		Expect(via(gateway, getOrder(alex))).To(beAllowedWith("X-User-Id", "alex", "X-Roles", "member,reader"))
	})

	It("give no identity for the gateway alone", func() {
		Expect(via(gateway, getOrder(nil))).To(beDeniedFor(http.StatusUnauthorized, "no_credentials"))
	})

	It("give a workload that calls the sidecar directly its own identity", func() {
		Expect(sidecar.Do(getOrder(cluster.workload(billingID)))).To(beAllowedWith("X-User-Id", "billing", "X-Roles", "reader"))
	})

	It("drop an element that the client wrote", func() {
		forged := "X-Forwarded-Client-Cert: " + harness.XFCC(alex)
		Expect(via(gateway, getOrder(nil, forged))).To(beDeniedFor(http.StatusUnauthorized, "no_credentials"))
		Expect(via(gateway, getOrder(lab.User("blake"), forged))).To(beAllowedWith("X-User-Id", "blake"))
	})

	It("refuse a client's certificate from a workload that is not a trusted proxy, and explain names it", func() {
		billing := cluster.workload(billingID)
		Expect(sidecar.Do(getOrder(billing, "X-Forwarded-Client-Cert: "+harness.XFCC(alex)))).To(beDenied(http.StatusBadRequest))

		explained := keyway.Run("explain", "--destination", harness.SidecarID,
			"--xfcc", harness.XFCC(alex)+","+harness.XFCC(billing), "GET", "/v1/shop/orders/7")
		Expect(explained.Code).To(Equal(1), explained.Stderr)
		Expect(explained.Stdout).To(And(ContainSubstring(billingID), ContainSubstring("trusted_proxies")))
	})

	It("do not let the Host header choose another workload's service", func() {
		request := getOrder(nil)
		request.Host = "open.example.com"
		Expect(via(gateway, request)).To(beDenied(http.StatusUnauthorized))
	})

	It("refuse a client's own element even from a gateway that wrongly appends to it", func() {
		appending := cluster.gateway(harness.GatewayID, sidecar, harness.Patch(harness.Manager, "forward_client_cert_details: APPEND_FORWARD"))
		Expect(via(appending, getOrder(lab.User("casey"), "X-Forwarded-Client-Cert: "+harness.XFCC(alex)))).To(beDenied(http.StatusBadRequest))
	})

	It("give the client's identity in the JSON form of the header", func() {
		jsonGateway := cluster.gateway(harness.GatewayID, sidecar, xfccFields("{format: JSON, subject: true, uri: true}"))
		response := via(jsonGateway, getOrder(alex))
		Expect(response).To(beAllowedWith("X-User-Id", "alex"))
		Expect(response.Upstream.Get("X-Forwarded-Client-Cert")).To(HavePrefix(`[{"`))
	})

	// Envoy writes SANs into the text form unquoted. The holder of each of these
	// certificates has no role, and tries to be read as alex or as billing.
	Describe("a SAN that imitates XFCC", func() {
		var withCert, withoutCert, verboseGateway *harness.Envoy

		BeforeAll(func() {
			withCert = cluster.sidecar(keyway, xfccFields("{subject: true, uri: true, dns: true}"))
			withoutCert = cluster.sidecar(keyway, xfccFields("{cert: false, subject: true, uri: true, dns: true}"))
			verboseGateway = cluster.gateway(harness.GatewayID, withCert, xfccFields("{subject: true, uri: true, dns: true}"))
		})

		It("is tried against proxies that serve honest callers", func() {
			Expect(verboseGateway.Do(getOrder(alex))).To(beAllowedWith("X-User-Id", "alex"))
			Expect(withCert.Do(getOrder(cluster.workload(billingID)))).To(beAllowedWith("X-User-Id", "billing"))
			Expect(withoutCert.Do(getOrder(cluster.workload(billingID)))).To(beAllowedWith("X-User-Id", "billing"))
		})

		DescribeTable("gains nothing", func(imitation string) {
			hash := "Hash=" + strings.Repeat("ab", 32)
			text := strings.NewReplacer("ALEX", harness.XFCC(alex), "HASH", hash, "BILLING", billingID, "GATEWAY", harness.GatewayID).Replace(imitation)
			refused := Or(beDenied(http.StatusBadRequest), beDenied(http.StatusUnauthorized))
			for kind, spec := range map[string]devca.Spec{
				"only URI":   {URIs: []string{visitorID + text}},
				"second URI": {URIs: []string{visitorID, "urn:x" + text}},
				"DNS":        {URIs: []string{visitorID}, DNSNames: []string{"visitor" + text}},
			} {
				inside := devca.Must(cluster.ca.Issue(spec))
				spec.Subject = devca.Named("casey", "acme").Subject
				for place, response := range map[string]harness.Response{
					"a sidecar that sends Cert": withCert.Do(getOrder(inside)),
					"a sidecar that does not":   withoutCert.Do(getOrder(inside)),
					"a gateway":                 verboseGateway.Do(getOrder(lab.Issue(spec))),
				} {
					Expect(response).To(refused, "as the %s SAN, at %s", kind, place)
				}
			}
		},
			Entry("as a last element with a certificate", ",ALEX"),
			Entry("as a last element with a SPIFFE ID", ",HASH;URI=BILLING"),
			Entry("as an element followed by the trusted gateway", ",ALEX,HASH;URI=GATEWAY"),
			Entry("as a second certificate", ";ALEX"),
			Entry("as a second URI", ";URI=BILLING"),
			Entry("as a subject and an issuer", `;Subject="CN=alex,O=acme";Issuer="CN=Acme CA,O=acme"`),
			Entry("as an open quote", `;Subject="CN=alex,O=acme`),
		)
	})
})
