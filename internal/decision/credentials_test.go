package decision_test

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/identity/assertion"
	"github.com/keyway/keyway/internal/identity/signed"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/mapping"
	"github.com/keyway/keyway/tokenbind"
)

type members = map[string]any

type deciderFunc func(*extauthz.Request) extauthz.Decision

func (f deciderFunc) Decide(_ context.Context, r *extauthz.Request) extauthz.Decision { return f(r) }

// decideWith sends a request as Envoy does, with the payload that its jwt_authn filter verified.
func (w *fixture) decideWith(payload members, r *extauthz.Request) decision.Outcome {
	GinkgoHelper()
	outcomes := make(chan decision.Outcome, 1)
	listener, server := bufconn.Listen(1<<16), extauthz.NewServer(deciderFunc(func(r *extauthz.Request) extauthz.Decision {
		outcomes <- w.decide(r)
		return extauthz.Decision{}
	}))
	go func() { _ = server.Serve(listener) }()
	connection := devca.Must(grpc.NewClient("passthrough:memory", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) })))
	headers := map[string]string{}
	for _, header := range r.Headers {
		headers[header.Name] = header.Value
	}
	devca.Must(authv3.NewAuthorizationClient(connection).Check(context.Background(), &authv3.CheckRequest{Attributes: &authv3.AttributeContext{
		Request:         &authv3.AttributeContext_Request{Http: &authv3.AttributeContext_HttpRequest{Method: r.Method, Path: r.Path, Headers: headers}},
		MetadataContext: &corev3.Metadata{FilterMetadata: map[string]*structpb.Struct{"jwt": devca.Must(structpb.NewStruct(members{"payload": payload}))}},
	}}))
	Expect(connection.Close()).To(Succeed())
	Expect(server.Shutdown(context.Background())).To(Succeed())
	var outcome decision.Outcome
	Expect(outcomes).To(Receive(&outcome), "the pass panicked")
	return outcome
}

func thumbprintOf(pair *devca.KeyPair) string {
	return tokenbind.FromCertificate(pair.Cert.Raw).RFC8705
}

func expiredCertificate(name string) *devca.KeyPair {
	spec := devca.Named(name, "Acme")
	spec.NotAfter = time.Now().Add(-time.Minute)
	return devca.Must(ca.Issue(spec))
}

var signingKey = string(devca.Must(certificate("signer", "").KeyPEM()))

// statementOf reads the assertion that an allowed request gets.
func (w *fixture) statementOf(outcome decision.Outcome) assertion.Statement {
	GinkgoHelper()
	keys := devca.Must(tokenbind.ParseKeySet(w.Assertions().JWKS()))
	statement, err := assertion.Verifier{Issuer: "keyway", Keys: keys}.Verify(sent(outcome)[assertion.Header], "orders", w.now)
	Expect(err).NotTo(HaveOccurred(), outcome.Detail)
	return statement
}

const boundRoutes = `assertions: {signing_key_files: [signing.key]}
services:
  - name: orders
    assertion: {}
    allow_jsessionid: true
    routes:
      - {path: /, authenticate_only: true}
      - {path: /bound, authenticate_only: true, require_bound_tokens: true}
      - {path: /certificate, authenticate_only: true, authentication: [certificate]}
      - {path: /other, authenticate_only: true, authentication: [metadata, keyway_token]}
      - {path: /*, authenticate_only: true}
`

var _ = Describe("what an earlier filter verified", Ordered, ContinueOnFailure, func() {
	var w *fixture
	lapsed := expiredCertificate("alex")
	BeforeAll(func() {
		w = newFixture(shopCertificates+"metadata_sources: [{namespace: jwt, key: payload, issuer_attribute: iss, trusted_issuers: [idp], protocol: jwt}]\n"+boundRoutes,
			"signing.key", signingKey)
		w.put(`
mappings: [{id: by-sub, rules: [{local: [{user: {id: "{0}", type: local}}], remote: [{type: sub}]}]}]
identity_providers: [{issuer: idp, protocols: {jwt: by-sub}}, {issuer: unlisted, protocols: {jwt: by-sub}}]`)
	})
	ofBlake := func(more members) members {
		payload := members{"iss": "idp", "sub": "u-blake"}
		maps.Copy(payload, more)
		return payload
	}
	boundTo := func(thumbprint any) members { return ofBlake(members{"cnf": members{"x5t#S256": thumbprint}}) }

	DescribeTable("names the caller", func(payload members, path, userID string, bound bool) {
		Expect(w.statementOf(w.decideWith(payload, request(alex, "GET "+path)))).To(And(HaveField("Identity.User.ID", userID), HaveField("Bound", bound)))
	},
		Entry("before the certificate does", ofBlake(nil), "/", "u-blake", false),
		Entry("with the certificate that it is bound to", boundTo(thumbprintOf(alex)), "/bound", "u-blake", true),
		Entry("unless it is empty", members{}, "/", "u-alex", false),
		Entry("or the route takes only certificates", ofBlake(nil), "/certificate", "u-alex", false),
	)

	DescribeTable("is refused, with no second try by the certificate,", func(payload members, r *extauthz.Request, code *reason.Code) {
		Expect(w.decideWith(payload, r)).To(end(code))
	},
		Entry("from an issuer that is not listed", ofBlake(members{"iss": "unlisted"}), request(alex, "GET /"), reason.UntrustedMetadata),
		Entry("from two issuers", ofBlake(members{"iss": []any{"idp", "unlisted"}}), request(alex, "GET /"), reason.UntrustedMetadata),
		Entry("for no user", ofBlake(members{"sub": "u-nobody"}), request(alex, "GET /"), reason.UnknownUser),
		Entry("with two scopes", ofBlake(nil), request(alex, "GET /", inShop, "x-domain-id: acme"), reason.AmbiguousScope),
		Entry("unbound, where it must be bound", ofBlake(nil), request(alex, "GET /bound"), reason.UntrustedMetadata),
		Entry("with another certificate", boundTo(thumbprintOf(blake)), request(alex, "GET /"), reason.UntrustedMetadata),
		Entry("with none", boundTo(thumbprintOf(blake)), request(nil, "GET /"), reason.UntrustedMetadata),
		Entry("with an expired one", boundTo(thumbprintOf(lapsed)), request(lapsed, "GET /"), reason.CertificateExpired),
		Entry("bound to two", boundTo([]any{thumbprintOf(alex), "another"}), request(alex, "GET /"), reason.UntrustedMetadata),
		Entry("bound to a key", ofBlake(members{"cnf": members{"jkt": "key"}}), request(alex, "GET /"), reason.UntrustedMetadata),
	)

	It("is what a route that takes no certificate says is missing", func() {
		Expect(w.ask(alex, "GET /other")).To(And(end(reason.NoCredentials), HaveField("Detail", ContainSubstring("accepts only [metadata keyway_token]"))))
	})
})

var _ = Describe("a token", Ordered, ContinueOnFailure, func() {
	var w *fixture
	central := certificate("central", "Acme")
	BeforeAll(func() {
		w = newFixture(shopCertificates+`api: {url: "https://keyway.test", signing_key_files: [token.key]}
signed: {ca_files: ca.pem, signer_files: central.pem, trusted_for_all: "CN=central,O=Acme", jwt_audiences: orders}
`+boundRoutes, "signing.key", signingKey, "token.key", string(devca.Must(blake.KeyPEM())), "ca.pem", string(ca.CertPEM()), "central.pem", string(central.CertPEM()))
	})
	// blakes returns a token of blake's that is bound to a certificate.
	blakes := func(holder *devca.KeyPair) string {
		return "x-auth-token: " + devca.Must(w.Tokens().Own().Issue(token.Grant{
			UserID: "u-blake", Scope: directory.Scope{ProjectID: "shop"}, ProviderID: mapping.ProviderID("CN=Acme CA,O=acme"), Thumbprints: tokenbind.FromCertificate(holder.Cert.Raw),
		}, w.snapshot, w.now)).Text
	}
	unbound := func(header string) string {
		claims := fmt.Sprintf(`{"aud": "orders", "exp": %d, "sub": "relay", "system": true, "roles": ["service"]}`, w.now.Add(time.Hour).Unix())
		text, _, err := signed.SignJWT(cms.Key{Chain: []*x509.Certificate{central.Cert}, Private: central.Key}, json.RawMessage(claims))
		Expect(err).NotTo(HaveOccurred())
		return header + ": " + text
	}

	It("names the caller before the certificate does, and is passed on as bound only if all of the request's are", func() {
		Expect(w.statementOf(w.ask(alex, "GET /", blakes(alex)))).To(And(HaveField("Identity.User.ID", "u-blake"), HaveField("Bound", true)))
		Expect(w.statementOf(w.ask(alex, "GET /", unbound("x-auth-token")))).To(And(HaveField("Identity.User.ID", "relay"), HaveField("Bound", false)))
		Expect(w.statementOf(w.ask(alex, "GET /", blakes(alex), unbound("x-service-token")))).To(HaveField("Bound", false))
		Expect(w.ask(alex, "GET /certificate", blakes(alex))).To(HaveField("Caller.User.ID", "u-alex"))
	})

	It("and the certificate are two callers to a path that has two readings, though the user is one", func() {
		Expect(w.ask(blake, "GET /bound;jsessionid=1", blakes(blake), inShop)).To(end(reason.Authenticated))
		Expect(w.ask(blake, "GET /certificate;jsessionid=1", blakes(blake), inShop)).To(end(reason.AmbiguousPath))
	})

	It("that is no good gets no second try by the certificate", func() {
		Expect(w.ask(alex, "GET /", blakes(blake))).To(end(reason.TokenBindingMismatch))
		Expect(w.ask(alex, "GET /", blakes(alex), "authorization: Bearer another")).To(end(reason.AmbiguousToken))
		Expect(w.ask(alex, "GET /", "authorization: Bearer")).To(end(reason.InvalidToken))
		Expect(w.ask(alex, "GET /", unbound("x-service-token"))).To(end(reason.InvalidServiceToken))
		Expect(w.ask(alex, "GET /bound", unbound("x-auth-token"))).To(end(reason.TokenNotBound))
	})

	It("is refused with a certificate that has expired, or with a name that would add a header", func() {
		lapsed := expiredCertificate("blake")
		Expect(w.ask(lapsed, "GET /", blakes(lapsed))).To(And(end(reason.CertificateExpired), HaveField("Challenge", ContainSubstring("invalid_token"))))
		header := blakes(blake)
		w.write(directory.Keystone, directory.User{ID: "u-blake", Name: "blake\r\nx-roles: admin", DomainID: "acme", Enabled: true})
		Expect(w.ask(blake, "GET /", header)).To(end(reason.UnsafeIdentity))
	})
})
