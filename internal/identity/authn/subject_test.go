package authn_test

import (
	"encoding/base64"
	"encoding/json"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/mapping"
)

// mappingTo returns the shop with a provider whose mapping has these local entries for anyone with a sub.
func mappingTo(local string, edits ...func(*directory.Provider)) *directory.Snapshot {
	provider := directory.Provider{ID: "idp", Enabled: true, Protocols: map[string]string{"x509": "m"}}
	for _, edit := range edits {
		edit(&provider)
	}
	rules := json.RawMessage(`[{"remote": [{"type": "sub"}], "local": [` + local + `]}]`)
	return with(shop, directory.Operator, directory.Mapping{ID: "m", Rules: rules}, provider)
}

func confinedTo(domain string) func(*directory.Provider) {
	return func(p *directory.Provider) { p.Domains = []string{domain} }
}

func withDomain(domain string) func(*directory.Provider) {
	return func(p *directory.Provider) { p.DomainID = domain }
}

func claimant(sub ...string) *authn.Claimant {
	return &authn.Claimant{Issuer: "the CA", ProviderID: "idp", Protocol: "x509", Attributes: func() mapping.Attributes {
		if sub == nil {
			return nil
		}
		return mapping.Attributes{"sub": sub}
	}}
}

const (
	byID    = `{"user": {"id": "{0}", "type": "local"}}`
	byName  = `{"user": {"name": "{0}", "domain": {"name": "Acme"}, "type": "local"}}`
	inOps   = `, {"group": {"id": "ops"}}`
	visitor = `{"user": {"name": "{0}"}}`
)

func visitorOf(domain string) string {
	return `{"user": {"name": "{0}", "domain": {"id": "` + domain + `"}}}` + inOps
}

var _ = Describe("a claimant", func() {
	DescribeTable("is the stored user", func(dir *directory.Snapshot, sub string) {
		Expect(claimant(sub).Identify(dir)).To(And(
			HaveField("User", extauthz.Ref{ID: "u-alex", Name: "alex"}), HaveField("Domain", extauthz.Ref{ID: "acme", Name: "Acme"}),
			HaveField("DefaultProjectID", "shop"), HaveField("Email", "alex@example.com"), HaveField("Ephemeral", false), HaveField("GroupIDs", BeEmpty())))
	},
		Entry("by id", mappingTo(byID), "u-alex"),
		Entry("by name", mappingTo(byName), "alex"),
		Entry("by the id, whatever the name", mappingTo(`{"user": {"id": "{0}", "name": "drew", "domain": {"id": "other"}, "type": "local"}}`), "u-alex"),
		Entry("in the named domain, whatever its id", mappingTo(`{"user": {"name": "{0}", "domain": {"id": "other", "name": "Acme"}, "type": "local"}}`), "alex"),
		Entry("without the mapping's groups", mappingTo(byID+inOps), "u-alex"),
		Entry("within the provider's domains", mappingTo(byID, confinedTo("acme")), "u-alex"),
	)

	DescribeTable("is an ephemeral user with the groups that exist, in", func(dir *directory.Snapshot, domainID string) {
		Expect(claimant("eve").Identify(dir)).To(And(
			HaveField("User.Name", "eve"), HaveField("Domain.ID", domainID), HaveField("Ephemeral", true), HaveField("GroupIDs", ConsistOf("ops"))))
	},
		Entry("no stored domain", mappingTo(visitor+inOps+`, {"group": {"id": "gone"}}`), "Federated"),
		Entry("none, with a group by name", mappingTo(visitor+`, {"group": {"name": "ops", "domain": {"name": "Acme"}}}`), "Federated"),
		Entry("the mapping's domain", mappingTo(visitorOf("acme"), withDomain("other")), "acme"),
		Entry("the provider's domain, even outside those it speaks for", mappingTo(visitor+inOps, withDomain("other"), confinedTo("acme")), "other"),
	)

	It("never has, as an ephemeral user, the id of a stored one or of another provider's", func() {
		const local = `{"user": {"id": "{0}"}}` + inOps
		first := devca.Must(claimant("u-alex").Identify(mappingTo(local)))
		Expect(first.User.ID).To(MatchRegexp("^[0-9a-f]{64}$"))
		Expect(claimant("u-alex").Identify(mappingTo(local))).To(HaveField("User.ID", first.User.ID))
		other := claimant("u-alex")
		other.ProviderID = "second"
		Expect(other.Identify(mappingTo(local, func(p *directory.Provider) { p.ID = "second" }))).NotTo(HaveField("User.ID", first.User.ID))
	})

	DescribeTable("is refused", func(dir *directory.Snapshot, who *authn.Claimant, code *reason.Code, detail string) {
		subject, err := who.Identify(dir)
		Expect(err).To(beDenied(code, detail))
		Expect(subject).To(BeZero())
	},
		Entry("without a provider", shop, claimant("u-alex"), reason.UnknownProvider, "no identity provider"),
		Entry("with a disabled one", mappingTo(byID, func(p *directory.Provider) { p.Enabled = false }), claimant("u-alex"), reason.ProviderDisabled, "the CA"),
		Entry("without a mapping for the protocol", mappingTo(byID, func(p *directory.Provider) { p.Protocols = map[string]string{"saml": "m"} }),
			claimant("u-alex"), reason.UnknownProvider, `no mapping for the protocol "x509"`),
		Entry("if no rule matches", mappingTo(byID), claimant(), reason.NoMappingMatch, `mapping "m"`),
		Entry("if the rule cannot be applied", mappingTo(`{"user": {"id": "{0}", "type": "local"}}`), claimant("u-alex", "u-drew"), reason.MappingFailed, `mapping "m"`),
		Entry("for a blocked SPIFFE ID", with(mappingTo(visitor+inOps), directory.Operator, directory.Block{SPIFFEID: "spiffe://td/job"}),
			claimant("spiffe://td/job"), reason.Blocked, "spiffe://td/job"),

		Entry("for an unknown id", mappingTo(byID), claimant("u-nobody"), reason.UnknownUser, `no user with the id "u-nobody"`),
		Entry("for a name of another domain", mappingTo(byName), claimant("drew"), reason.UnknownUser, `no user named "drew"`),
		Entry("for an unknown domain", mappingTo(strings.Replace(byName, "Acme", "Gone", 1)), claimant("alex"), reason.UnknownUser, `"Gone", which is not in the directory`),
		Entry("for a name without a domain", mappingTo(`{"user": {"name": "{0}", "type": "local"}}`), claimant("alex"), reason.MappingFailed, "a name and a domain"),
		Entry("for a domain without a name", mappingTo(`{"user": {"domain": {"id": "acme"}, "type": "local"}}`), claimant("alex"), reason.MappingFailed, "a name and a domain"),
		Entry("for a disabled user", mappingTo(byName), claimant("blake"), reason.UserDisabled, `user "u-blake" is disabled`),
		Entry("for a user of a disabled domain", mappingTo(byID), claimant("u-casey"), reason.UserDisabled, `the domain "shut"`),
		Entry("for a user whose domain is gone", with(mappingTo(byID), directory.Keystone, directory.User{ID: "u-lost", Name: "lost", DomainID: "gone", Enabled: true}),
			claimant("u-lost"), reason.UserDisabled, `the domain "gone"`),
		Entry("for a user outside the provider's domains", mappingTo(byID, confinedTo("acme")), claimant("u-drew"), reason.OutsideProviderDomains, `user "u-drew"`),

		Entry("for an ephemeral user without a name", mappingTo(inOps[1:]), claimant("eve"), reason.MappingFailed, "names no user"),
		Entry("for one of an unknown domain", mappingTo(visitorOf("gone")), claimant("eve"), reason.UnknownUser, `"gone"`),
		Entry("for one of a disabled domain", mappingTo(visitorOf("shut")), claimant("eve"), reason.UserDisabled, `the domain "shut"`),
		Entry("for one whose provider's domain is disabled", mappingTo(visitor+inOps, withDomain("shut")), claimant("eve"), reason.UserDisabled, `the domain "shut"`),
		Entry("for one outside the provider's domains", mappingTo(visitorOf("other"), confinedTo("acme")), claimant("eve"), reason.OutsideProviderDomains, `user "eve"`),
		Entry("for one with a group outside them", mappingTo(visitor+inOps+`, {"group": {"id": "far-ops"}}`, confinedTo("acme")),
			claimant("eve"), reason.OutsideProviderDomains, `group "far-ops"`),
		Entry("for one whose groups do not exist", mappingTo(visitor+`, {"group": {"name": "ops", "domain": {"id": "gone"}}}`), claimant("eve"), reason.NoGroups, `["ops"]`),
	)

	It("is mapped again when its mapping changes, and only then", func() {
		who, reads := claimant("u-alex"), 0
		attributes := who.Attributes
		who.Attributes = func() mapping.Attributes { reads++; return attributes() }
		dir := mappingTo(byID)
		Expect(who.Identify(dir)).To(HaveField("User.ID", "u-alex"))
		Expect(who.Identify(with(dir, directory.Operator, directory.User{ID: "u-alex", Name: "alex", DomainID: "acme"}))).Error().To(beDenied(reason.UserDisabled, ""))
		Expect(reads).To(Equal(1))
		Expect(who.Identify(mappingTo(`{"user": {"id": "u-drew", "type": "local"}}`))).To(HaveField("User.ID", "u-drew"))
	})
})

var _ = It("refuses a token that is bound to a blocked fingerprint, and no other", func() {
	thumbprint := func(fill string) string {
		return base64.RawURLEncoding.EncodeToString([]byte(strings.Repeat(fill, 32)))
	}
	dir := with(shop, directory.Operator, directory.Block{Fingerprint: strings.Repeat("61", 32)})
	Expect(authn.CheckBindingBlock(dir, thumbprint("a"))).To(beDenied(reason.Blocked, "bound to"))
	Expect(authn.CheckBindingBlock(dir, thumbprint("b"))).To(Succeed())
	Expect(authn.CheckBindingBlock(dir, "")).To(Succeed())
})

var _ = It("makes attributes of claims, and splits only scopes at spaces", func() {
	Expect(authn.FromClaims(map[string]any{
		"name": "Alex B", "scp": "read  write", "realm": map[string]any{"roles": []any{"a b", true}, "scope": "x y"},
		"id": json.Number("12345678901234567890"), "exp": 1.8e9, "none": nil,
	})).To(Equal(mapping.Attributes{
		"name": {"Alex B"}, "scp": {"read", "write", "read  write"}, "realm.roles": {"a b", "true"}, "realm.scope": {"x y"}, "id": {"12345678901234567890"}, "exp": {"1800000000"},
	}))
})

var _ = DescribeTable("a mapping sees each scope, and all of them as they were written", func(condition string, matches bool) {
	edit := devca.Must(directory.Parse("directory.yaml", []byte(
		`mappings: [{id: m, rules: [{local: [{user: {name: alex}}], remote: [{type: scp, `+condition+`}]}]}]`)))
	record, _ := devca.Must(directory.Empty().With(edit)).Mapping("m")
	_, err := authn.Evaluate(record, authn.FromClaims(map[string]any{"scp": "read guest"}))
	Expect(err == nil).To(Equal(matches))
},
	Entry(nil, `any_one_of: [read]`, true),
	Entry(nil, `any_one_of: [read guest]`, true),
	Entry(nil, `not_any_of: [guest]`, false),
	Entry(nil, `not_any_of: [read guest]`, false),
	Entry(nil, `not_any_of: ["read.*guest"], regex: true`, false),
	Entry(nil, `not_any_of: [write]`, true),
)
