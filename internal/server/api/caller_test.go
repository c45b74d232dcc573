package api_test

import (
	"context"
	"net"
	"net/http"
	"regexp"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/internal/server/api"
)

const (
	listMappings = "GET /v3/OS-FEDERATION/mappings"
	withMaxAge   = `keystone: {url: "https://keystone.test/v3", username: u, password: p, max_age: 15m}`
)

func expired(name string) *devca.KeyPair {
	spec := devca.Named(name, "acme")
	spec.NotAfter = time.Now().Add(-time.Minute)
	return devca.Must(ca.Issue(spec))
}

func overSocket(r *http.Request) {
	r.RemoteAddr = "@"
	*r = *r.WithContext(context.WithValue(r.Context(), http.LocalAddrContextKey, &net.UnixAddr{Net: "unix"}))
}

var _ = Describe("a caller", Ordered, ContinueOnFailure, func() {
	var s *site
	BeforeAll(func() { s = newSite("authzen: {}", "signed: {ca_files: ca.pem}\n"+withMaxAge) })
	BeforeEach(func() { s.dir, s.unreadable = shop, nil })

	DescribeTable("is known by a certificate", func(options ...option) {
		Expect(s.call(listMappings, "", append(options, onSystem)...)).To(answered(http.StatusOK, `"by-id"`))
	},
		Entry("that the listener verified", as(root)),
		Entry("of its own, whatever it forwards", as(root), forwarding(alex)),
		Entry("from a proxy's address", option(fromProxy), forwarding(root)),
		Entry("from a trusted proxy", as(gateway), forwarding(root)),
		Entry("through two", as(gateway), forwarding(root, edge)),
	)

	DescribeTable("is refused", func(code *reason.Code, options ...option) {
		Expect(s.call(listMappings, "", append(options, onSystem)...)).To(refused(code))
	},
		Entry("without a credential", reason.NoCredentials),
		Entry("with a certificate that it forwards itself", reason.NoCredentials, forwarding(root)),
		Entry("over a socket that is not listed", reason.NoCredentials, option(overSocket), forwarding(root)),
		Entry("with a certificate that the listener did not verify", reason.NoCredentials, as(root), option(func(r *http.Request) { r.TLS.VerifiedChains = nil })),
		Entry("as a trusted proxy, which is never the caller", reason.NoCredentials, as(gateway)),
		Entry("as itself where it forwards another", reason.NoRoles, as(alex), forwarding(root)),
		Entry("behind a hop that is not trusted", reason.UntrustedProxy, option(fromProxy), forwarding(root, alex)),
		Entry("with a malformed header", reason.MalformedCertificate, option(fromProxy), header("X-Forwarded-Client-Cert", `Cert="`)),
		Entry("with an untrusted issuer", reason.UntrustedIssuer, as(stranger)),
		Entry("with an expired certificate", reason.CertificateExpired, option(fromProxy), forwarding(expired("root"))),
		Entry("as no user", reason.UnknownUser, as(certificate("nobody"))),
		Entry("as a disabled one", reason.UserDisabled, as(certificate("gone"))),
		Entry("with two scopes", reason.AmbiguousScope, as(root), header("X-Project-Id", "shop")),
		Entry("with a bad token, and does not fall back on its certificate", reason.UnknownTokenIssuer, as(root), header("X-Auth-Token", "bad")),
		Entry("with two tokens", reason.AmbiguousToken, as(root), header("X-Auth-Token", "a"), header("Authorization", "Bearer b")),
	)

	It("is told in the log why a forwarded certificate was not believed", func() {
		Expect(s.call(listMappings, "", forwarding(root)).Log).To(ContainSubstring("not believed from 127.0.0.1"))
		Expect(s.call(listMappings, "").Log).To(ContainSubstring("has no client certificate"))
		Expect(s.call(listMappings, "", fromProxy, forwarding(gateway)).Log).To(ContainSubstring("has no client certificate"))
	})

	DescribeTable("is refused after a block of", func(blocked *devca.KeyPair, before int, options ...option) {
		s.write(directory.Operator, blockOf(blake))
		Expect(s.call(listMappings, "", append(options, onSystem)...)).To(And(HaveField("Status", before), Not(refused(reason.Blocked))))
		s.write(directory.Operator, blockOf(blocked))
		Expect(s.call(listMappings, "", append(options, onSystem)...)).To(refused(reason.Blocked))
	},
		Entry("its certificate", root, http.StatusOK, as(root)),
		Entry("the proxy that connected", gateway, http.StatusOK, as(gateway), forwarding(root)),
		Entry("a proxy before that", edge, http.StatusOK, as(gateway), forwarding(root, edge)),
		Entry("a proxy that forwards nobody", gateway, http.StatusUnauthorized, as(gateway)),
		Entry("a proxy that forwards only another", gateway, http.StatusUnauthorized, as(gateway), forwarding(edge)),
		Entry("that other", edge, http.StatusUnauthorized, as(gateway), forwarding(edge)),
		Entry("a proxy behind a listed address", edge, http.StatusUnauthorized, option(fromProxy), forwarding(edge)),
		Entry("the nearer of two there", gateway, http.StatusUnauthorized, option(fromProxy), forwarding(edge, gateway)),
	)

	It("has no certificate, and so no block, by a header that is not believed", func() {
		s.write(directory.Operator, blockOf(edge))
		Expect(s.call(listMappings, "", forwarding(edge))).To(refused(reason.NoCredentials))
	})

	It("is known by its token only with the certificate that it is bound to, and while that is valid", func() {
		bearer := header("Authorization", "Bearer "+s.tokenOf(root, "system:all"))
		Expect(s.call(listMappings, "", bearer, as(root))).To(HaveField("Status", http.StatusOK))
		Expect(s.call(listMappings, "", bearer, as(certificate("root")))).To(refused(reason.TokenBindingMismatch))
		Expect(s.call(listMappings, "", bearer)).To(And(refused(reason.TokenBindingMismatch), HaveField("Header", HaveKey("Www-Authenticate"))))
		Expect(s.call(listMappings, "", bearer, as(expired("gateway")), forwarding(root))).To(refused(reason.CertificateExpired))
	})

	It("is refused while the directory, or its copy of the user, is stale", func() {
		user, _ := shop.User("root")
		s.write(directory.Keystone, user)
		Expect(s.call(listMappings, "", as(root), onSystem)).To(refused(reason.KeystoneCopyStale))
		Expect(s.call(issue, grantTo("root")+"&scope=system:all", as(root))).To(refused(reason.KeystoneCopyStale))
		s.dir, s.unreadable = shop, reason.DirectoryStale.Deny("stale")
		Expect(s.call(listMappings, "", as(root), onSystem)).To(refused(reason.DirectoryStale))
		Expect(s.call(issue, grantTo("alex"), as(alex))).To(refused(reason.DirectoryStale))
		Expect(s.call("GET /.well-known/jwks.json", "")).To(answered(http.StatusOK, `"keys"`))
	})

	It("needs a credential on every route but the public ones, and a system role on those of the directory", func() {
		public := regexp.MustCompile(`^(GET|HEAD) (/|/v3/?|/\.well-known/.*|/v2\.0/certificates/.*|/v3/OS-SIMPLE-CERT/.*)$`)
		for _, route := range devca.Must(api.Routes()) {
			line := regexp.MustCompile(`\{\w+\}`).ReplaceAllString(route, "by-id")
			if public.MatchString(line) {
				Expect(s.call(line, "").Status).To(BeElementOf(http.StatusOK, http.StatusMultipleChoices, http.StatusNotFound), line)
				continue
			}
			Expect(s.call(line, grantTo("root")+"&token=t", onSystem).Status).To(Equal(http.StatusUnauthorized), line)
			if strings.Contains(line, "OS-FEDERATION") || strings.Contains(line, "role_assignments") {
				Expect(s.call(line, "{}", as(blake), header("X-Project-Id", "bank"))).To(refused(reason.PolicyDenied), line)
				forReader := refused(reason.PolicyDenied)
				if strings.HasPrefix(line, "GET") || strings.HasPrefix(line, "HEAD") {
					forReader = HaveField("Status", BeElementOf(http.StatusOK, http.StatusNotFound))
				}
				Expect(s.call(line, "{}", as(auditor), onSystem)).To(forReader, line)
			}
		}
		Expect(s.dir).To(BeIdenticalTo(shop))
		Expect(s.call("PUT /v3", "")).To(And(HaveField("Status", http.StatusMethodNotAllowed), HaveField("Header", HaveKeyWithValue("Allow", ConsistOf("GET, HEAD")))))
	})

	It("opens the console by a certificate with a system role, whatever headers a page adds", func() {
		guard := devca.Must(api.NewConsoleGuard(s.parts))
		status := func(options ...option) int {
			visitor, status := guard.Admit(request("GET /console/", "", options...))
			Expect(visitor).To(Equal(map[int]string{http.StatusOK: "auditor"}[status]))
			return status
		}
		Expect(status(as(auditor), header("X-Project-Id", "shop"), header("X-Auth-Token", "bad"))).To(Equal(http.StatusOK))
		Expect(status(as(blake), header("X-Project-Id", "bank"))).To(Equal(http.StatusUnauthorized))
		Expect(status(forwarding(auditor))).To(Equal(http.StatusUnauthorized))
		s.write(directory.Operator, directory.Assignment{RoleID: "signer", UserID: "blake", Scope: directory.Scope{System: true}})
		Expect(status(as(blake))).To(Equal(http.StatusForbidden))
	})
})

var _ = It("takes a rule of the API that cannot be decided for a denial", func() {
	s := newSite("policy: {file: api.yaml}", "", "api.yaml", `"identity:list_mappings": "not user_id:%(owner)s"`)
	Expect(s.call(listMappings, "", as(root), onSystem)).To(refused(reason.PolicyDenied))
})

var _ = It("believes a proxy on a socket only if unix is listed, and then no address", func() {
	s := newSite("", "")
	s.parts.Settings.API.ProxyAddresses = make([]config.ProxyAddress, 1)
	Expect(s.parts.Settings.API.ProxyAddresses[0].UnmarshalText([]byte("unix"))).To(Succeed())
	Expect(s.call(listMappings, "", overSocket, forwarding(root), onSystem)).To(HaveField("Status", http.StatusOK))
	Expect(s.call(listMappings, "", fromProxy, forwarding(root), onSystem)).To(refused(reason.NoCredentials))
})

var _ = It("is not served under a policy that lacks one of its rules", func() {
	parts := newSite("", "").parts
	parts.Rules = devca.Must(policy.LoadWithDefaults([]byte(`default: "@"`), config.Policy{}))
	Expect(api.New(parts)).Error().To(MatchError(ContainSubstring("identity:validate_token")))
	_, err := api.NewConsoleGuard(parts)
	Expect(err).To(MatchError(ContainSubstring("console:view")))
})
