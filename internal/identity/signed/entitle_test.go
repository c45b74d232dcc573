package signed_test

import (
	"context"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/signed"
)

const (
	onSystem   = `"system": {"all": true}`
	withPolicy = "api: {url: 'https://keyway.example', policy: {file: policy.yaml}}"
)

var _ = Describe("who may sign a token", func() {
	var s *site
	BeforeEach(func() { s = newSite().mustOpen(fromFiles) })

	DescribeTable("allows",
		func(by *devca.KeyPair, body string) { Expect(s.refusal(pki(by, body))).To(Succeed()) },
		Entry("a domain's signer, for its project", east, erinInShop),
		Entry("a domain's signer, for the domain", east, v3("erin", `"domain": {"id": "east"}`, withRole("manager"))),
		Entry("a signer that has the role through a mapped group", west, v3("wes", onProject("bank"))),
		Entry("the system's signer, for the system", root, v3("wes", onSystem, withRole("reader"))),
		Entry("the system's signer, for no scope", root, v3("erin")),
	)

	DescribeTable("refuses",
		func(by *devca.KeyPair, body string, code *reason.Code, details ...string) {
			Expect(s.refusal(pki(by, body))).To(beRefused(code, details...))
		},
		Entry("another domain, naming the signer, its roles and the rule", east, v3("wes", onProject("bank")), reason.SignerNotEntitled,
			"CN=east,O=ops", `user "east", with the roles ["reader"] on domain "west"`, "identity:sign_token"),
		Entry("a domain where the signer has no role", west, erinInShop, reason.SignerNotEntitled, "CN=west,O=ops", `holds no role on domain "east"`, "identity:sign_token"),
		Entry("another domain's project that the token places in its own", east,
			v3("erin", `"project": {"id": "bank", "domain": {"id": "east"}}`), reason.SignerNotEntitled),
		Entry("another domain's user that the token places in its own", east,
			strings.Replace(v3("wes", onProject("shop")), `"wes"`, `"wes", "domain": {"id": "east"}`, 1), reason.SignerNotEntitled, `user "wes" of domain "west"`),
		Entry("the system, from a domain's signer", east, v3("erin", onSystem), reason.SignerNotEntitled, "the system"),
		Entry("no scope, from a domain's signer", east, v3("erin"), reason.SignerNotEntitled, "the system"),
		Entry("a project, from the system's signer", root, erinInShop, reason.SignerNotEntitled),
		Entry("a signer that is no user", central, erinInShop, reason.SignerNotEntitled, `no user named "central"`),
		Entry("an unknown user", east, v3("nobody", onProject("shop")), reason.UnknownUser),
		Entry("a disabled user", east, v3("gone", onProject("shop")), reason.UserDisabled),
		Entry("an unknown project", east, v3("erin", onProject("nowhere")), reason.UnknownScope),
		Entry("a disabled project", east, v3("erin", onProject("shut")), reason.UnknownScope),
	)

	DescribeTable("hands out no privileged role",
		func(role string, code *reason.Code) {
			Expect(s.refusal(pki(east, v3("erin", onProject("shop"), withRole(role))))).To(beRefused(code))
			Expect(s.refusal(pki(root, v3("erin", onSystem, withRole(role))))).To(beRefused(code))
		},
		Entry(nil, "admin", reason.SignerNotEntitled), Entry(nil, "AdMiN", reason.SignerNotEntitled), Entry(nil, "admın", reason.SignerNotEntitled),
		Entry(nil, "service", reason.SignerNotEntitled), Entry(nil, "SERVICE", reason.SignerNotEntitled), Entry(nil, "ſervice", reason.SignerNotEntitled),
		Entry(nil, "reader,admin", reason.InvalidToken), Entry(nil, " admin", reason.InvalidToken), Entry(nil, "admin\u2003", reason.InvalidToken),
	)

	It("follows the API's policy file, whose target has the token's domain, project, user and roles", func() {
		s.write("policy.yaml", []byte(`
"identity:sign_token": "role:signer and 'east':%(domain_id)s and 'shop':%(project_id)s and 'wes':%(user_id)s and 'west':%(user_domain_id)s and 'member,admin':%(roles)s"
"identity:sign_role": "user_id:east-signer and not 'service':%(role)s"`))
		s.mustOpen(fromFiles, trusted, withPolicy)
		Expect(s.refusal(pki(east, v3("wes", onProject("shop"), withRole("Admin"))))).To(Succeed())
		Expect(s.refusal(pki(east, erinInShop))).To(beRefused(reason.SignerNotEntitled))
		Expect(s.refusal(pki(east, v3("wes", `"domain": {"id": "east"}`, withRole("Admin"))))).To(beRefused(reason.SignerNotEntitled))
	})

	DescribeTable("stops a cached token as soon as the directory changes",
		func(before, after string) {
			text := pki(east, erinInShop)
			Expect(s.refusal(text)).To(Succeed())
			Expect(s.holderAt(text, directoryOf(strings.Replace(regions, before, after, 1)), time.Now())).Error().To(beRefused(reason.SignerNotEntitled))
		},
		Entry("the role is taken away", "- {role: signer, user: east-signer, domain: east}", ""),
		Entry("the signer is disabled", "name: east, domain_id: ops", "name: east, domain_id: ops, enabled: false"),
		Entry("its provider is disabled", "protocols:", "enabled: false, protocols:"),
		Entry("its provider is confined elsewhere", "protocols:", "domains: [ops, west], protocols:"),
		Entry("the project moves", "name: Shop, domain_id: east", "name: Shop, domain_id: west"),
	)
})

var _ = Describe("who may sign a message", func() {
	var s *site
	BeforeEach(func() {
		s = newSite()
		s.write("policy.yaml", []byte(`"billing:invoice": "role:reader and domain_id:%(domain_id)s"`))
		s.mustOpen(centralToo, trusted, withPolicy)
	})

	judge := func(by *devca.KeyPair, rule string, scope directory.Scope) (signed.Verdict, []byte) {
		GinkgoHelper()
		message := devca.Must(keyOf(by).SignMessage([]byte("reboot"), false))
		verdict, content, err := s.verifier.JudgeMessage(context.Background(), message, nil, signed.Purpose{Rule: rule, Scope: scope}, dir, time.Now())
		Expect(err).NotTo(HaveOccurred())
		return verdict, content
	}
	clerk := signerNamed("clerk")

	DescribeTable("is decided by the rule, in the scope",
		func(by *devca.KeyPair, rule string, scope directory.Scope, want string) {
			verdict, content := judge(by, rule, scope)
			Expect(verdict.Reason).To(Equal(want), verdict.Detail)
			Expect(verdict.Valid).To(Equal(want == "valid"))
			if verdict.Valid {
				Expect(content).To(BeEquivalentTo("reboot"))
			} else {
				Expect(content).To(BeNil())
			}
		},
		Entry("its domain", east, signed.MessageRule, directory.Scope{DomainID: "east"}, "valid"),
		Entry("a project of its domain", east, signed.MessageRule, directory.Scope{ProjectID: "shop"}, "valid"),
		Entry("another domain", east, signed.MessageRule, directory.Scope{DomainID: "west"}, "signer_not_entitled"),
		Entry("a project of another domain", east, signed.MessageRule, directory.Scope{ProjectID: "bank"}, "signer_not_entitled"),
		Entry("the operator's own rule", east, "billing:invoice", directory.Scope{DomainID: "west"}, "valid"),
		Entry("that rule elsewhere", east, "billing:invoice", directory.Scope{DomainID: "east"}, "signer_not_entitled"),
		Entry("a project's signer, not listed, for its project", clerk, signed.MessageRule, directory.Scope{ProjectID: "shop"}, "valid"),
		Entry("a project's signer for the domain", clerk, signed.MessageRule, directory.Scope{DomainID: "east"}, "signer_not_entitled"),
		Entry("the system", root, signed.MessageRule, directory.Scope{System: true}, "valid"),
		Entry("a central signer", central, signed.MessageRule, directory.Scope{DomainID: "west"}, "valid"),
		Entry("an unknown project", east, signed.MessageRule, directory.Scope{ProjectID: "nowhere"}, "unknown_scope"),
		Entry("a certificate from elsewhere", devca.Must(devca.NewCA(devca.Named("east", "ops"))), signed.MessageRule, directory.Scope{DomainID: "east"}, "untrusted_signer"),
	)

	It("takes an undefined rule, and any number of scopes but one, for the asker's mistake", func() {
		Expect(s.verifier.CheckPurpose(signed.Purpose{Rule: "billing:invoic", Scope: directory.Scope{System: true}})).To(MatchError(ContainSubstring("billing:invoice")))
		for _, scope := range []directory.Scope{{}, {DomainID: "east", ProjectID: "shop"}, {DomainID: "east", System: true}} {
			Expect(s.verifier.CheckPurpose(signed.Purpose{Rule: signed.MessageRule, Scope: scope})).To(MatchError(ContainSubstring("exactly one scope")))
		}
	})
})
