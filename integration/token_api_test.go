package integration_test

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"net/http"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/tokenbind"
)

// apiStaff adds to the shop a service user, an admin and a disabled user.
const apiStaff = `
users:
  - {id: nova, name: nova, domain_id: acme, default_project_id: bank}
  - {id: root, name: root, domain_id: acme}
  - {id: gone, name: gone, domain_id: acme, default_project_id: shop, enabled: false}
roles: [{id: service, name: service}]
assignments:
  - {role: service, user: nova, project: bank}
  - {role: admin, user: root, system: all}
  - {role: reader, user: root, domain: acme}
  - {role: reader, user: gone, project: shop}
`

const staffedStore = "store: {files: [directory.yaml, staff.yaml]}\n"

func writeStaffedShop(lab *harness.Lab) {
	writeShop(lab)
	lab.Write("staff.yaml", apiStaff)
}

var _ = Describe("the token API", func() {
	const introspect, revoke = "/v3/auth/OS-OAUTH2/introspect", "/v3/OS-OAUTH2/revoke"
	type object = map[string]any
	var (
		lab    *harness.Lab
		keyway *harness.Keyway
	)
	send := func(request harness.Request) harness.Response { return lab.Send(keyway.API, request) }
	status := func(request harness.Request) int { return send(request).Status }

	Describe("with its own TLS", Ordered, ContinueOnFailure, func() {
		var alex, blake, nova, root, stranger *devca.KeyPair
		issue := func() string { return accessTokenIn(send(tokenRequest(alex, "alex"))) }
		config := staffedStore + shopCertificates + shopServices + strings.Replace(apiSection, "ca.pem", "clients.pem", 1) +
			`  catalog: [{type: orders, endpoints: [{url: "https://orders.test/v1/$(project_id)s"}]}]` + "\n"

		BeforeAll(func() {
			lab = harness.New(GinkgoT())
			writeStaffedShop(lab)
			other := lab.NewCA("Other CA", "acme")
			lab.Write("clients.pem", string(devca.Bundle(lab.CA, other)))
			keyway = lab.Keyway(config)
			alex, blake, nova, root = lab.User("alex"), lab.User("blake"), lab.User("nova"), lab.User("root")
			stranger = devca.Must(other.Issue(devca.Named("alex", "acme")))
		})

		It("issues a bound JWT that its metadata and keys verify", func() {
			response := send(tokenRequest(alex, "alex"))
			Expect(response.Header.Get("Cache-Control")).To(Equal("no-store"))
			Expect(decodeJSON[object](response.Body)).To(And(
				HaveKeyWithValue("token_type", "Bearer"), HaveKeyWithValue("expires_in", BeEquivalentTo(3600)), HaveKeyWithValue("scope", "project:shop")))

			issuer := "https://" + keyway.API
			metadata := decodeJSON[object](send(harness.Request{Path: "/.well-known/oauth-authorization-server"}).Body)
			Expect(metadata).To(And(HaveKeyWithValue("issuer", issuer), HaveKeyWithValue("token_endpoint", issuer+tokenEndpoint),
				HaveKeyWithValue("revocation_endpoint", issuer+revoke), HaveKeyWithValue("tls_client_certificate_bound_access_tokens", true)))
			keys := devca.Must(tokenbind.ParseKeySet([]byte(send(harness.Request{Path: strings.TrimPrefix(metadata["jwks_uri"].(string), issuer)}).Body)))
			verifier := tokenbind.Verifier{Issuer: issuer, Audiences: []string{issuer}, Keys: keys}
			Expect(verifier.Verify(accessTokenIn(response), tokenbind.FromCertificate(alex.Cert.Raw), time.Now())).
				To(And(HaveField("Subject", "alex"), HaveField("ClientID", "alex"), HaveField("ID", Not(BeEmpty()))))
		})

		It("issues tokens for any one scope that the user holds roles on", func() {
			for scope, header := range map[string]string{"system:all": `"system":{"all":true}`, "domain:acme": `"domain":{"id":"acme","name":"acme"},"roles"`} {
				token := accessTokenIn(send(tokenRequest(root, "root", "scope", scope)))
				Expect(send(subjectRequest(root, http.MethodGet, token)).Body).To(ContainSubstring(header))
			}
			Expect(send(tokenRequest(blake, "blake", "scope", "shop")).Body).To(ContainSubstring(`"scope":"project:shop"`))
			for _, scope := range []string{"project:bank", "project:nowhere", "system:all", "project:shop domain:acme"} {
				Expect(send(tokenRequest(alex, "alex", "scope", scope))).To(beOAuthError(http.StatusBadRequest, "invalid_scope"), scope)
			}
		})

		It("refuses every other client alike", func() {
			withSecret, withForgedHeader := tokenRequest(alex, "alex"), tokenRequest(blake, "alex")
			withSecret.Headers = append(withSecret.Headers, "Authorization: Basic "+base64.StdEncoding.EncodeToString([]byte("alex:secret")))
			withForgedHeader.Headers = append(withForgedHeader.Headers, "X-Forwarded-Client-Cert: "+harness.XFCC(alex))
			for name, request := range map[string]harness.Request{
				"no certificate": tokenRequest(nil, "alex"), "no client_id": tokenRequest(alex, ""), "another's id": tokenRequest(blake, "alex"),
				"an unknown id": tokenRequest(alex, "nobody"), "an untrusted issuer": tokenRequest(stranger, "alex"), "no default project": tokenRequest(blake, "blake"),
				"a disabled user": tokenRequest(lab.User("gone"), "gone"), "a forged header": withForgedHeader,
			} {
				response := send(request)
				Expect(response.Status).To(Equal(http.StatusUnauthorized), name)
				Expect(response.Body).To(MatchJSON(`{"error": "invalid_client", "error_description": "Client authentication failed."}`), name)
				Expect(response.Header.Get("WWW-Authenticate")).To(Equal(`Keystone uri="https://` + keyway.API + `/v3"`))
			}
			Expect(send(withSecret)).To(beOAuthError(http.StatusUnauthorized, "invalid_client"))
			Expect(send(tokenRequest(alex, "alex", "client_secret", "secret"))).To(beOAuthError(http.StatusUnauthorized, "invalid_client"))
			Expect(keyway.Log()).To(ContainSubstring("has no default_project_id"))
		})

		It("refuses malformed requests as Keystone and RFC 6749 do", func() {
			Expect(send(harness.Request{As: alex, Path: tokenEndpoint})).To(beOAuthError(http.StatusMethodNotAllowed, "other_error"))
			Expect(send(postForm(alex, tokenEndpoint, "grant_type", "password"))).To(beOAuthError(http.StatusBadRequest, "unsupported_grant_type"))
			for _, request := range []harness.Request{
				postForm(alex, tokenEndpoint+"?grant_type=client_credentials", "client_id", "alex"), tokenRequest(alex, "alex", "client_id", "blake"),
				{As: alex, Method: http.MethodPost, Path: tokenEndpoint, Body: `{"grant_type": "client_credentials"}`},
			} {
				Expect(send(request)).To(beOAuthError(http.StatusBadRequest, "invalid_request"))
			}
			Expect(status(tokenRequest(alex, strings.Repeat("a", 130<<10)))).To(Equal(http.StatusRequestEntityTooLarge))
		})

		It("shows a token in Keystone's shape, with both thumbprints and the catalog", func() {
			token, thumbprints := issue(), tokenbind.FromCertificate(alex.Cert.Raw)
			request := subjectRequest(alex, http.MethodGet, token, "X-Auth-Token: "+token)
			response := send(request)
			Expect(response.Header.Get("X-Subject-Token")).To(Equal(token))
			acme := object{"id": "acme", "name": "acme"}
			Expect(decodeJSON[map[string]object](response.Body)["token"]).To(And(
				HaveKeyWithValue("OS-OAUTH2", object{"x5t#S256": thumbprints.RFC8705}),
				HaveKeyWithValue("oauth2_credential", object{"x5t#S256": thumbprints.Keystone}),
				HaveKeyWithValue("user", object{"id": "alex", "name": "alex", "domain": acme, "password_expires_at": nil}),
				HaveKeyWithValue("project", object{"id": "shop", "name": "shop", "domain": acme}),
				HaveKeyWithValue("roles", ConsistOf(object{"id": "member", "name": "member"}, object{"id": "reader", "name": "reader"})),
				HaveKeyWithValue("expires_at", MatchRegexp(`^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z$`)),
				HaveKeyWithValue("catalog", ConsistOf(HaveKeyWithValue("type", "orders"), HaveKeyWithValue("type", "identity"))),
			))
			request.Path += "?nocatalog"
			Expect(send(request).Body).NotTo(ContainSubstring("catalog"))
			Expect(keyway.Ask(bearerOrder(alex, token)).Upstream.Get("X-Service-Catalog")).To(ContainSubstring(`"publicURL": "https://orders.test/v1/shop"`))
		})

		It("lets a user act on its own token, a service validate any, and only an admin revoke another's", func() {
			token := issue()
			for _, method := range []string{http.MethodGet, http.MethodHead} {
				Expect(status(subjectRequest(nil, method, token))).To(Equal(http.StatusUnauthorized))
				Expect(status(subjectRequest(blake, method, token, "X-Auth-Token: "+token))).To(Equal(http.StatusUnauthorized))
				Expect(status(subjectRequest(blake, method, token, "X-Project-Id: shop"))).To(Equal(http.StatusForbidden))
				Expect(status(subjectRequest(nova, method, token, "X-Project-Id: bank"))).To(Equal(http.StatusOK))
				Expect(status(subjectRequest(nova, method, "junk", "X-Project-Id: bank"))).To(Equal(http.StatusNotFound))
				Expect(status(subjectRequest(nova, method, "", "X-Project-Id: bank"))).To(Equal(http.StatusNotFound))
			}
			Expect(status(subjectRequest(nova, http.MethodDelete, token, "X-Project-Id: bank"))).To(Equal(http.StatusForbidden))
			Expect(status(subjectRequest(root, http.MethodDelete, token, "OpenStack-System-Scope: all"))).To(Equal(http.StatusNoContent))
			Expect(status(subjectRequest(alex, http.MethodGet, token))).To(Equal(http.StatusNotFound))
			Expect(status(subjectRequest(alex, http.MethodDelete, token))).To(Equal(http.StatusNotFound))
			Expect(keyway.Log()).To(And(ContainSubstring("revoked a token"), Not(ContainSubstring(strings.Split(token, ".")[2]))))
		})

		It("introspects and revokes as RFC 7662 and RFC 7009 say", func() {
			token := issue()
			Expect(decodeJSON[object](send(postForm(nova, introspect, "token", token, "client_id", "nova")).Body)).To(And(
				HaveKeyWithValue("active", true), HaveKeyWithValue("sub", "alex"), HaveKey("exp"), HaveKey("roles"),
				HaveKeyWithValue("cnf", object{"x5t#S256": tokenbind.FromCertificate(alex.Cert.Raw).RFC8705})))
			Expect(send(postForm(blake, introspect, "token", token)).Body).To(MatchJSON(`{"active": false}`))
			Expect(send(postForm(nil, introspect, "token", token))).To(beOAuthError(http.StatusUnauthorized, "invalid_client"))
			for _, endpoint := range []string{introspect, revoke} {
				for _, other := range []string{"nobody", "nova"} {
					Expect(send(postForm(alex, endpoint, "token", token, "client_id", other))).To(beOAuthError(http.StatusUnauthorized, "invalid_client"))
				}
			}
			Expect(send(postForm(nova, introspect))).To(beOAuthError(http.StatusBadRequest, "invalid_request"))

			Expect(send(postForm(blake, revoke, "token", token))).To(beOAuthError(http.StatusForbidden, "unauthorized_client"))
			for _, revoked := range []string{token, token, "junk"} {
				Expect(status(postForm(alex, revoke, "token", revoked))).To(Equal(http.StatusOK))
			}
			Expect(send(postForm(nova, introspect, "token", token)).Body).To(MatchJSON(`{"active": false}`))
		})

		It("is discovered like Keystone", func() {
			self := `"href":"https://` + keyway.API + `/v3/"`
			Expect(send(harness.Request{})).To(And(HaveField("Status", http.StatusMultipleChoices), HaveField("Body", ContainSubstring(self))))
			Expect(send(harness.Request{Path: "/v3"})).To(And(HaveField("Status", http.StatusOK), HaveField("Body", ContainSubstring(self))))
			Expect(send(harness.Request{Path: "/v3/nothing"})).To(beDenied(http.StatusNotFound))
		})

		It("follows an operator's policy", func() {
			token := issue()
			lab.Write("api-policy.yaml", `"identity:validate_token": "role:reader"`)
			keyway.Configure(config + "  policy: {file: api-policy.yaml}\n")
			Eventually(status).WithArguments(subjectRequest(blake, http.MethodGet, token, "X-Project-Id: shop")).Should(Equal(http.StatusOK))
			Expect(status(subjectRequest(nova, http.MethodGet, token, "X-Project-Id: bank"))).To(Equal(http.StatusForbidden))
		})
	})

	It("maps the clients of two CAs by one oauth2_mapping", func() {
		lab = harness.New(GinkgoT())
		lab.Write("policy.yaml", shopPolicy)
		lab.Write("directory.yaml", `
domains: [{id: d1, name: acme}]
projects: [{id: shop, name: shop, domain_id: d1}]
users: [{id: u1, name: alex, email: alex@acme.test, domain_id: d1, default_project_id: shop}]
roles: [{id: reader, name: reader}]
assignments: [{role: reader, user: u1, project: shop}]
mappings:
  - id: oauth2_mapping
    rules:
      - local: [{user: {name: "{0}", id: "{1}", email: "{2}", domain: {name: "{3}", id: "{4}"}}}]
        remote:
          - {type: SSL_CLIENT_SUBJECT_DN_CN}
          - {type: SSL_CLIENT_SUBJECT_DN_UID}
          - {type: SSL_CLIENT_SUBJECT_DN_EMAILADDRESS}
          - {type: SSL_CLIENT_SUBJECT_DN_O}
          - {type: SSL_CLIENT_SUBJECT_DN_DC}
          - {type: SSL_CLIENT_ISSUER_DN_CN, any_one_of: [root_a.openstack.host]}
      - local: [{user: {id: "{0}", domain: {id: "{1}"}}}]
        remote:
          - {type: SSL_CLIENT_SUBJECT_DN_UID}
          - {type: SSL_CLIENT_SUBJECT_DN_DC}
          - {type: SSL_CLIENT_ISSUER_DN_CN, any_one_of: [root_b.openstack.host]}
      - local: [{user: {name: "{0}"}}]
        remote: [{type: SSL_CLIENT_SUBJECT_DN_CN}, {type: SSL_CLIENT_ISSUER_DN_CN, any_one_of: [Acme CA]}]
`)
		rootA, rootB := lab.NewCA("root_a.openstack.host", ""), lab.NewCA("root_b.openstack.host", "")
		lab.Write("clients.pem", string(devca.Bundle(rootA, rootB, lab.CA)))
		keyway = lab.Keyway(shopStore + shopServices + strings.Replace(apiSection, "ca.pem", "clients.pem", 1) + "  oauth2_mapping: oauth2_mapping\n")

		types := []asn1.ObjectIdentifier{{0, 9, 2342, 19200300, 100, 1, 1}, {0, 9, 2342, 19200300, 100, 1, 25}, {2, 5, 4, 3}, {1, 2, 840, 113549, 1, 9, 1}, {2, 5, 4, 10}}
		client := func(ca *devca.KeyPair, values ...string) *devca.KeyPair {
			var subject pkix.Name
			for i, value := range values {
				subject.ExtraNames = append(subject.ExtraNames, pkix.AttributeTypeAndValue{Type: types[i], Value: value})
			}
			return devca.Must(ca.Issue(devca.Spec{Subject: subject}))
		}
		fields := []string{"u1", "d1", "alex", "alex@acme.test", "acme"}
		for _, good := range []*devca.KeyPair{client(rootA, fields...), client(rootB, fields[:2]...)} {
			token := accessTokenIn(send(tokenRequest(good, "u1")))
			Expect(keyway.Ask(bearerOrder(good, token)).Upstream.Get("X-User-Id")).To(Equal("u1"))
			Expect(status(postForm(good, revoke, "token", token, "client_id", "u1"))).To(Equal(http.StatusOK))
		}
		bad := []*devca.KeyPair{client(rootA, fields[:2]...), lab.User("alex")}
		for i := range fields {
			wrong := append([]string{}, fields...)
			wrong[i] = "other"
			bad = append(bad, client(rootA, wrong...))
		}
		for _, certificate := range bad {
			Expect(send(tokenRequest(certificate, "u1"))).To(beOAuthError(http.StatusUnauthorized, "invalid_client"), certificate.Cert.Subject.String())
		}
	})

	It("believes XFCC behind Envoy, but only from a configured proxy", func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		behind := func(proxy string) string {
			return shopConfig + apiListeners + `api: {url: "https://keyway.test/identity", proxy_addresses: [` + proxy + "]}\n"
		}
		keyway = lab.Keyway(behind("127.0.0.0/8"))
		front := lab.Envoy(harness.EnvoyOptions{Keyway: keyway.GRPC, Upstream: keyway.API, Edits: []harness.Edit{harness.WithoutAuthz()}})
		alex := lab.User("alex")
		request := tokenRequest(alex, "alex")
		request.Path = "/identity" + request.Path
		Expect(keyway.Ask(bearerOrder(alex, accessTokenIn(front.Do(request)))).Status).To(Equal(http.StatusOK))

		keyway.Configure(behind("192.0.2.1"))
		Eventually(front.Do).WithArguments(request).Should(beOAuthError(http.StatusUnauthorized, "invalid_client"))
		Expect(keyway.Log()).To(ContainSubstring("list it in api.proxy_addresses"))
	})

	It("believes XFCC on a unix socket only if proxy_addresses lists unix", func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		socket := "unix://" + lab.Path("api.sock")
		behind := func(proxy string) string {
			return shopConfig + strings.Replace(apiListeners, "$api", socket, 1) + `api: {url: "https://keyway.test", proxy_addresses: [` + proxy + "]}\n"
		}
		keyway = lab.Keyway(behind("127.0.0.1"))
		front := lab.Envoy(harness.EnvoyOptions{Keyway: keyway.GRPC, Upstream: socket, Edits: []harness.Edit{harness.WithoutAuthz()}})
		request := tokenRequest(lab.User("alex"), "alex")
		Expect(front.Do(request)).To(beOAuthError(http.StatusUnauthorized, "invalid_client"))
		keyway.Configure(behind("unix"))
		Eventually(front.Do).WithArguments(request).Should(HaveField("Body", ContainSubstring("access_token")))
	})
})
