package decision_test

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/url"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
)

func fingerprintOf(pair *devca.KeyPair) string {
	return fmt.Sprintf("%x", sha256.Sum256(pair.Cert.Raw))
}

func elementOf(pair *devca.KeyPair) string {
	return fmt.Sprintf(`Hash=%s;Cert="%s"`, fingerprintOf(pair), url.PathEscape(string(pair.CertPEM())))
}

const forwardedAs = "x-forwarded-client-cert: "

var _ = Describe("a gateway in assertion.accept_from", func() {
	const id = "spiffe://mesh/ns/edge/sa/gateway"
	var (
		w                *fixture
		gateway, renewed = devca.Must(ca.Issue(devca.Workload(id))), devca.Must(ca.Issue(devca.Workload(id)))
	)
	// A gateway that is not refused itself is refused for want of an assertion.
	from := func(xfcc string) decision.Outcome {
		r := request(nil, "GET /whoami", forwardedAs+xfcc)
		r.SourcePrincipal = id
		return w.decide(r)
	}
	BeforeEach(func() {
		w = newFixture(shopCertificates + shopService + `    assertion: {accept_from: ["` + id + `"]}`)
	})

	It("is refused by the fingerprint of the certificate that Envoy saw, and by no other element", func() {
		w.write(directory.Operator, directory.Block{Fingerprint: fingerprintOf(gateway)})
		Expect(from(elementOf(gateway))).To(end(reason.Blocked))
		Expect(from(elementOf(renewed) + ",Hash=" + fingerprintOf(gateway) + ";URI=" + id)).To(end(reason.Blocked))
		Expect(from(elementOf(gateway) + "," + elementOf(renewed))).To(end(reason.InvalidAssertion))
		Expect(from("")).To(end(reason.InvalidAssertion))
	})

	It("is refused with a header that cannot be read, once anyone is blocked", func() {
		unreadable := []string{`Cert="`, `Cert="no PEM"`, "[]"}
		for _, xfcc := range unreadable {
			Expect(from(xfcc)).To(end(reason.InvalidAssertion), xfcc)
		}
		w.write(directory.Operator, directory.Block{UserID: "u-drew"})
		for _, xfcc := range unreadable {
			Expect(from(xfcc)).To(end(reason.MalformedCertificate), xfcc)
		}
	})
})

var _ = Describe("with a load balancer and trusted proxies", func() {
	var (
		w         *fixture
		near, far = certificate("near", "Acme"), certificate("far", "Acme")
	)
	clientCert := func(pair *devca.KeyPair) string { return ":" + base64.StdEncoding.EncodeToString(pair.Cert.Raw) + ":" }
	from := func(address, path string, headers ...string) decision.Outcome {
		r := request(nil, "GET "+path, headers...)
		r.SourceAddress = address
		return w.decide(r)
	}
	BeforeEach(func() {
		w = newFixture(`certificates: {trusted_issuers: ["CN=Acme CA,O=acme"], trusted_proxies: ["CN=near,O=Acme", "CN=far,O=Acme"],
  ca_files: ca.pem, forwarded: {from: 10.0.0.1}}`+shopService, "ca.pem", string(ca.CertPEM()))
	})

	It("the balancer's header names a caller only from its address", func() {
		Expect(from("10.0.0.1", "/whoami", "client-cert: "+clientCert(alex))).To(And(end(reason.Allowed), HaveField("Edits", BeNil())))
		Expect(from("10.0.0.2", "/whoami", "client-cert: "+clientCert(alex))).To(And(end(reason.NoCredentials), HaveField("Detail", ContainSubstring("is ignored from 10.0.0.2"))))
		Expect(from("10.0.0.2", "/healthz")).To(HaveField("Edits.RemoveHeaders", ConsistOf("client-cert", "client-cert-chain")))
	})

	DescribeTable("a header that a backend may take for the balancer's names nobody, and is removed", func(name string) {
		forged := name + ": " + clientCert(blake)
		Expect(from("10.0.0.1", "/whoami", forged)).To(end(reason.NoCredentials))
		Expect(from("10.0.0.1", "/whoami", "client-cert: "+clientCert(alex), forged, "client.certs: other")).To(
			And(end(reason.Allowed), HaveField("Edits.RemoveHeaders", ConsistOf(name))))
		Expect(from("10.0.0.2", "/healthz", forged)).To(HaveField("Edits.RemoveHeaders", ContainElement(name)))
	}, Entry(nil, "client.cert"), Entry(nil, "client_cert"), Entry(nil, "client~cert"), Entry(nil, "client-cert.chain"))

	It("so is one with hyphens, where the balancer's own has underscores", func() {
		w = newFixture(`certificates: {trusted_issuers: ["CN=Acme CA,O=acme"], ca_files: ca.pem, forwarded: {from: 10.0.0.1, header: ssl_client_cert}}`+
			shopService, "ca.pem", string(ca.CertPEM()))
		Expect(from("10.0.0.1", "/whoami", "ssl_client_cert: "+clientCert(alex), "ssl-client-cert: "+clientCert(blake))).To(
			And(end(reason.Allowed), HaveField("Edits.RemoveHeaders", ConsistOf("ssl-client-cert"))))
	})

	DescribeTable("a block refuses", func(blocked *devca.KeyPair, address, header string) {
		w.write(directory.Operator, directory.Block{Fingerprint: fingerprintOf(blake)})
		Expect(from(address, "/whoami", header)).To(Or(end(reason.Allowed), end(reason.NoCredentials)))
		w.write(directory.Operator, directory.Block{Fingerprint: fingerprintOf(blocked)})
		Expect(from(address, "/whoami", header)).To(end(reason.Blocked))
	},
		Entry("a client", alex, "", forwardedAs+elementOf(alex)+","+elementOf(near)),
		Entry("the proxy that passed it on", near, "", forwardedAs+elementOf(alex)+","+elementOf(near)),
		Entry("the nearer of two proxies with no client", near, "", forwardedAs+elementOf(far)+","+elementOf(near)),
		Entry("the farther", far, "", forwardedAs+elementOf(far)+","+elementOf(near)),
		Entry("the balancer's client", alex, "10.0.0.1", "client-cert: "+clientCert(alex)),
		Entry("a proxy that is the balancer's client", far, "10.0.0.1", "client-cert: "+clientCert(far)),
	)

	It("a proxy is never the caller, though its name is a user's", func() {
		w.put("users: [{id: u-near, name: near, domain_id: acme}]")
		Expect(from("", "/whoami", forwardedAs+elementOf(near))).To(end(reason.NoCredentials))
		Expect(from("10.0.0.1", "/whoami", "client-cert: "+clientCert(near))).To(end(reason.NoCredentials))
	})
})
