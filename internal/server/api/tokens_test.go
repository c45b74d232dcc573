package api_test

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing/iotest"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/token"
	"github.com/keyway/keyway/internal/server/api"
	"github.com/keyway/keyway/mapping"
)

func basic(user, password string) option {
	return func(r *http.Request) { r.SetBasicAuth(user, password) }
}

func mappingTo(id, user string) directory.Mapping {
	return directory.Mapping{ID: id, Rules: json.RawMessage(`[{"remote": [{"type": "SSL_CLIENT_S_DN_CN"}], "local": [{"user": {` + user + `}}]}]`)}
}

func provider(enabled bool, domains ...string) directory.Provider {
	return directory.Provider{ID: mapping.ProviderID("CN=Acme CA,O=acme"), Enabled: enabled, Domains: domains, Protocols: map[string]string{"x509": "by-id"}}
}

var _ = Describe("the token endpoint", Ordered, ContinueOnFailure, func() {
	var s *site
	BeforeAll(func() { s = newSite("", "") })
	BeforeEach(func() { s.dir = shop })

	DescribeTable("issues a token for", func(form, scope string, options ...option) {
		got := s.call(issue, form, append(options, as(alex))...)
		Expect(got).To(And(answered(http.StatusOK, `"scope":"`+scope+`"`), HaveField("Header", HaveKeyWithValue("Cache-Control", ConsistOf("no-store")))))
		Expect(got.Log).To(And(ContainSubstring("issued a token"), Not(ContainSubstring("eyJ"))))
	},
		Entry("the default project", grantTo("alex"), "project:shop"),
		Entry("a project", grantTo("alex")+"&scope=shop", "project:shop"),
		Entry("a domain", grantTo("alex")+"&scope=domain:acme", "domain:acme"),
		Entry("a client named in Basic", grantTo(""), "project:shop", basic("alex", "")),
	)

	DescribeTable("refuses a request with", func(form string, status int, complaint string, options ...option) {
		Expect(s.call(issue, form, append(options, as(alex))...)).To(answered(status, complaint))
	},
		Entry("another type of body", grantTo("alex"), 400, "in a body of the type", header("Content-Type", "text/plain")),
		Entry("a body that is too large", grantTo("alex")+strings.Repeat(" ", 128<<10), 413, "is over"),
		Entry("a body that breaks off", "", 400, "could not be read", option(func(r *http.Request) {
			r.Body = io.NopCloser(io.MultiReader(strings.NewReader(grantTo("alex")), iotest.ErrReader(io.ErrUnexpectedEOF)))
		})),
		Entry("a broken form", grantTo("alex")+"&scope=%", 400, "not a valid form"),
		Entry("a parameter twice", grantTo("alex")+"&client_id=root", 400, "client_id is repeated"),
		Entry("no grant", "client_id=alex", 400, "grant_type is required"),
		Entry("another grant", "grant_type=password&client_id=alex", 400, "unsupported_grant_type"),
		Entry("a secret", grantTo("alex")+"&client_secret=s", 401, "no client secrets"),
		Entry("a secret in Basic", grantTo(""), 401, "no client secrets", basic("alex", "s")),
		Entry("two clients", grantTo("alex"), 400, "the same client", basic("root", "")),
		Entry("a client that cannot be decoded", grantTo("alex"), 400, "the same client", basic("%", "")),
		Entry("two scopes", grantTo("alex")+"&scope=project:shop+domain:acme", 400, "has one scope"),
		Entry("a scope without a role", grantTo("alex")+"&scope=system:all", 400, "holds no role in that scope"),
		Entry("a project that does not exist, in the same words", grantTo("alex")+"&scope=project:gone", 400, "holds no role in that scope"),
	)

	DescribeTable("refuses a client", func(client string, code *reason.Code, by option, records ...directory.Record) {
		s.write(directory.Operator, records...)
		got := s.call(issue, grantTo(client), by)
		Expect(got).To(refused(code))
		Expect(got.Body).To(MatchJSON(`{"error": "invalid_client", "error_description": "Client authentication failed."}`))
	},
		Entry("with no id", "", reason.NoCredentials, as(alex)),
		Entry("with no certificate", "alex", reason.NoCredentials, forwarding(alex)),
		Entry("of an untrusted issuer", "alex", reason.UntrustedIssuer, as(stranger)),
		Entry("with a blocked certificate", "alex", reason.Blocked, as(alex), blockOf(alex)),
		Entry("of a disabled provider", "alex", reason.ProviderDisabled, as(alex), provider(false)),
		Entry("outside its provider's domains", "alex", reason.OutsideProviderDomains, as(alex), provider(true, "other")),
		Entry("that is disabled", "gone", reason.UserDisabled, as(certificate("gone"))),
		Entry("with no default project and no scope", "root", reason.UnknownScope, as(root)),
		Entry("with another's certificate", "blake", reason.ClientMismatch, as(alex)),
		Entry("whose mapping gives another name", "blake", reason.ClientMismatch, as(alex), mappingTo("by-id", `"name": "{0}", "domain": {"id": "acme"}`)),
		Entry("or another domain", "alex", reason.ClientMismatch, as(alex), mappingTo("by-id", `"name": "{0}", "domain": {"id": "other"}`)),
		Entry("or another domain's name", "alex", reason.ClientMismatch, as(alex), mappingTo("by-id", `"name": "{0}", "domain": {"name": "other"}`)),
		Entry("or another address", "alex", reason.ClientMismatch, as(alex), mappingTo("by-id", `"id": "{0}", "email": "a@example.com"`)),
		Entry("or only a name", "alex", reason.MappingFailed, as(alex), mappingTo("by-id", `"name": "{0}"`)),
		Entry("or only a domain", "blake", reason.MappingFailed, as(alex), mappingTo("by-id", `"domain": {"id": "acme"}`)),
	)

	It("does not log an unknown client_id, which may be a secret", func() {
		Expect(s.call(issue, grantTo("hunter2"), as(alex))).To(And(refused(reason.UnknownUser), HaveField("Log", Not(ContainSubstring("hunter2")))))
	})

	It("issues no token that it cannot bind", func() {
		names := header("X-Forwarded-Client-Cert", `[{"subject": "CN=alex,O=acme", "issuer": "CN=Acme CA,O=acme"}]`)
		Expect(s.call(issue, grantTo("alex"), fromProxy, names)).To(And(refused(reason.IncompleteCertificate), HaveField("Log", ContainSubstring("cannot be bound"))))
	})
})

var _ = It("leaves issuers to api.oauth2_mapping, but not dates or a disabled provider", func() {
	s := newSite("oauth2_mapping: clients", "")
	Expect(s.call(issue, grantTo("alex"), as(stranger))).To(refused(reason.MappingFailed))
	s.write(directory.Operator, mappingTo("clients", `"id": "{0}"`))
	Expect(s.call(issue, grantTo("alex"), as(stranger))).To(HaveField("Status", http.StatusOK))
	Expect(s.call("POST /v3/OS-OAUTH2/revoke", "token=t&client_id=alex", as(stranger))).To(HaveField("Status", http.StatusOK))
	Expect(s.call(issue, grantTo("alex"))).To(refused(reason.NoCredentials))
	Expect(s.call(issue, grantTo("alex"), as(expired("alex")))).To(refused(reason.CertificateExpired))
	s.write(directory.Operator, provider(false))
	Expect(s.call("POST /v3/OS-OAUTH2/revoke", "token=t&client_id=alex", as(alex))).To(refused(reason.ProviderDisabled))
})

var _ = Describe("a token", Ordered, ContinueOnFailure, func() {
	const show, remove, introspect, revoke = "GET /v3/auth/tokens", "DELETE /v3/auth/tokens", "POST /v3/auth/OS-OAUTH2/introspect", "POST /v3/OS-OAUTH2/revoke"
	var (
		s          *site
		form       string
		subject    option
		isActive   = answered(http.StatusOK, `"active":true`)
		isInactive = And(HaveField("Status", http.StatusOK), HaveField("Body", MatchJSON(`{"active": false}`)))
	)
	BeforeAll(func() {
		s = newSite("", `tokens: {oauth: [{issuer: i, audiences: a, introspection_url: "http://127.0.0.1:0", client_id: c, token_prefix: i-}]}`)
	})
	BeforeEach(func() {
		s.dir, s.unwritable = shop, nil
		text := s.tokenOf(alex, "")
		form, subject = "token="+text, header("X-Subject-Token", text)
	})

	It("is shown to its owner and to a system reader, and to no other user", func() {
		Expect(s.call(show, "", subject, as(alex))).To(answered(http.StatusOK, `"name":"reader"`))
		Expect(s.call(introspect, form, as(auditor), onSystem)).To(isActive)
		Expect(s.call(introspect, form, as(blake))).To(isActive, "an admin of the default project")
		Expect(s.call(show, "", subject, as(blake))).To(refused(reason.PolicyDenied))
		Expect(s.call(introspect, form, as(auditor))).To(isInactive)
	})

	It("is not asked about without one, or under another's client_id", func() {
		Expect(s.call(show, "", as(alex))).To(answered(http.StatusNotFound, "No token in the request"))
		Expect(s.call(remove, "", as(alex))).To(answered(http.StatusNotFound, "No token in the request"))
		Expect(s.call(introspect, "client_id=alex", as(alex))).To(answered(http.StatusBadRequest, "token is required"))
		Expect(s.call(introspect, form+"&client_id=blake", as(alex))).To(refused(reason.ClientMismatch))
		Expect(s.call(introspect, form+"&client_secret=s", as(alex))).To(answered(http.StatusUnauthorized, "no client secrets"))
	})

	It("is revoked only by its owner or an admin, and is then no good", func() {
		Expect(s.call(remove, "", subject, as(auditor), onSystem)).To(refused(reason.PolicyDenied))
		Expect(s.call(revoke, form, as(auditor), onSystem)).To(refused(reason.PolicyDenied))
		Expect(s.call(introspect, form, as(alex))).To(isActive)
		Expect(s.call(remove, "", subject, as(alex))).To(HaveField("Status", http.StatusNoContent))
		Expect(s.call(introspect, form, as(alex))).To(isInactive)
		Expect(s.call(show, "", subject, as(alex))).To(answered(http.StatusNotFound, "Failed to validate token"))
		Expect(s.call(remove, "", subject, as(alex))).To(HaveField("Status", http.StatusNotFound))
		Expect(s.call(revoke, form, as(alex))).To(HaveField("Status", http.StatusOK))
	})

	It("can be revoked while its user is disabled", func() {
		user, _ := shop.User("alex")
		s.write(directory.Operator, directory.User{ID: "alex", Name: "alex", DomainID: "acme"})
		Expect(s.call(revoke, form, as(root), onSystem)).To(HaveField("Status", http.StatusOK))
		s.write(directory.Operator, user)
		Expect(s.call(introspect, form, as(alex))).To(isInactive)
	})

	It("is inactive once its certificate is blocked, though it was seen before", func() {
		Expect(s.call(introspect, form, as(root), onSystem)).To(isActive)
		s.write(directory.Operator, blockOf(alex))
		Expect(s.call(introspect, form, as(root), onSystem)).To(isInactive)
	})

	It("is not called revoked when the store failed, or when it is another issuer's", func() {
		s.unwritable = errors.New("the store is down")
		Expect(s.call(revoke, form, as(alex))).To(refused(reason.InternalError))
		Expect(s.call(remove, "", subject, as(alex))).To(refused(reason.InternalError))
		Expect(s.call(revoke, "token=i-1", as(alex))).To(answered(http.StatusBadRequest, "unsupported_token_type"))
	})
})

var _ = It("does not call a token inactive for want of a current copy of its user", func() {
	s := newSite("", withMaxAge)
	form := "token=" + s.tokenOf(alex, "")
	user, _ := shop.User("alex")
	s.write(directory.Keystone, user)
	Expect(s.call("POST /v3/auth/OS-OAUTH2/introspect", form, as(root), onSystem)).To(refused(reason.KeystoneCopyStale))
})

var _ = It("issues no token without a signing key", func() {
	s := newSite("", "")
	s.parts.Settings.API.KeyFolder = config.Path(GinkgoT().TempDir())
	s.parts.Tokens = devca.Must(token.New(s.parts.Settings))
	s.handler = devca.Must(api.New(s.parts))
	Expect(s.call(issue, grantTo("alex"), as(alex))).To(refused(reason.InternalError))
})
