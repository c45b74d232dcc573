package decision_test

import (
	"crypto/elliptic"
	"crypto/sha1" //nolint:gosec // Windows shows this fingerprint.
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"math/big"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/assertion"
)

var _ = DescribeTable("a method that a header overrides, within one route", func(module string, code *reason.Code) {
	w := newFixture(shopCertificates+`services: [{name: a, policy: {rego: t.rego, timeout: 1m}, routes: [{path: /*, decision: data.t.allow}]}]`, "t.rego", "package t\n"+module)
	Expect(w.ask(alex, "POST /x", "x-http-method-override: post")).To(end(reason.Allowed))
	Expect(w.ask(alex, "POST /x", "x-http-method-override: ")).To(end(reason.Allowed), "an empty one names no method")
	Expect(w.ask(alex, "POST /x", "x-http-method-override: DELETE")).To(end(code))
},
	Entry("is refused where the policy reads the method", `allow if input.request.method != "DELETE"`, reason.AmbiguousPath),
	Entry("also in the plugin's input", "import input.attributes.request.http as h\nallow if h.method == \"POST\"", reason.AmbiguousPath),
	Entry("also among the headers", `allow if input.attributes.request.http.headers[":method"] != "DELETE"`+"\nallow if input.identity.user.id", reason.AmbiguousPath),
	Entry("passes where it does not", `allow if input.identity.user.id`, reason.Allowed),
	Entry("is left to a policy that reads the header too",
		`allow if upper(object.get(input.request.headers, "x-http-method-override", input.request.method)) != "DELETE"`, reason.PolicyDenied),
)

var _ = It("takes no assertion for a project whose name differs in case from the route's", func() {
	w := newFixture(shopCertificates+`assertions: {signing_key_files: [assertion.key]}
services: [{name: a, assertion: {accept_from: ["spiffe://mesh/gateway"]}, policy: {file: policy.yaml},
  routes: [{path: "/{name}", rule: any, scope: {project_name: "{name}", project_domain_id: acme}}]}]`,
		"assertion.key", string(devca.Must(certificate("signer", "").KeyPEM())))
	identity := extauthz.Identity{User: extauthz.Ref{ID: "u-alex"}, Project: extauthz.Ref{ID: "shop", Name: "Shop"}, ProjectDomain: extauthz.Ref{ID: "acme"}, Method: "certificate"}
	signed := devca.Must(devca.Must(assertion.NewSigner(w.settings.Assertions, nil, 1)).Sign(&assertion.Statement{Audience: "a", Identity: identity}, w.now))
	for path, code := range map[string]*reason.Code{"/Shop": reason.Allowed, "/shop": reason.InvalidAssertion} {
		r := request(nil, "GET "+path, "x-keyway-assertion: "+signed.Text)
		r.SourcePrincipal = "spiffe://mesh/gateway"
		Expect(w.decide(r)).To(end(code), path)
	}
})

var _ = DescribeTable("a block by fingerprint holds for the certificate's other ECDSA signature", func(fingerprint func(der []byte) string) {
	var outer struct {
		Body, Algorithm asn1.RawValue
		Signature       asn1.BitString
	}
	var signature struct{ R, S *big.Int }
	devca.Must(asn1.Unmarshal(alex.Cert.Raw, &outer))
	devca.Must(asn1.Unmarshal(outer.Signature.Bytes, &signature))
	signature.S.Sub(elliptic.P256().Params().N, signature.S)
	outer.Signature = asn1.BitString{Bytes: devca.Must(asn1.Marshal(signature))}
	twin := &devca.KeyPair{Cert: devca.Must(x509.ParseCertificate(devca.Must(asn1.Marshal(outer)))), Key: alex.Key}
	Expect(twin.Cert.CheckSignatureFrom(ca.Cert)).To(Succeed())

	for blocked, shown := range map[*devca.KeyPair]*devca.KeyPair{alex: twin, twin: alex} {
		w := newFixture(shopCertificates + shopService)
		Expect(w.ask(shown, "GET /whoami")).To(end(reason.Allowed))
		w.write(directory.Operator, directory.Block{Fingerprint: fingerprint(blocked.Cert.Raw)})
		Expect(w.ask(shown, "GET /whoami")).To(end(reason.Blocked))
		Expect(w.ask(certificate("alex", "Acme"), "GET /whoami")).To(end(reason.Allowed))
	}
},
	Entry("SHA-256", func(der []byte) string { return fmt.Sprintf("%x", sha256.Sum256(der)) }),
	Entry("SHA-1", func(der []byte) string { return fmt.Sprintf("%x", sha1.Sum(der)) }), //nolint:gosec // See the import.
)
