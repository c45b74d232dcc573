package authn_test

import (
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
)

type headers map[string]string

func (h headers) scope() (authn.ScopeRequest, error) {
	return authn.ScopeFromHeaders(func(name string) string { return h[name] })
}

var _ = DescribeTable("scope headers are refused", func(sent headers, detail string) {
	Expect(sent.scope()).Error().To(beDenied(reason.AmbiguousScope, detail))
},
	Entry("for a project and a domain", headers{"x-project-id": "shop", "x-domain-name": "Acme"}, "more than one"),
	Entry("for a project and the system", headers{"x-project-id": "shop", "openstack-system-scope": "all"}, "more than one"),
	Entry("for a domain and the system", headers{"x-domain-id": "acme", "openstack-system-scope": "all"}, "more than one"),
	Entry("for a part of the system", headers{"openstack-system-scope": "compute"}, "only value is all"),
	Entry("for a project's name alone", headers{"x-project-name": "Shop"}, "needs X-Project-Domain-Id"),
)

var _ = Describe("a subject's scope", func() {
	alex := devca.Must(authn.Local(shop, "u-alex"))
	authorize := func(dir *directory.Snapshot, subject authn.Subject, sent headers) (extauthz.Identity, error) {
		return authn.Authorize(dir, subject, devca.Must(sent.scope()), config.AdminProject{})
	}

	DescribeTable("gives the roles held there", func(sent headers, scope string, roles ...string) {
		identity := devca.Must(authorize(shop, alex, sent))
		Expect(authn.DescribeScope(&identity)).To(Equal(scope))
		Expect(identity.Roles).To(HaveExactElements(roles))
	},
		Entry(nil, headers{}, "no scope"),
		Entry(nil, headers{"x-project-id": "shop"}, `project "shop"`, "member", "reader"),
		Entry(nil, headers{"x-project-id": "far", "x-project-name": "Shop", "x-project-domain-id": "acme"}, `project "far"`, "reader"),
		Entry(nil, headers{"x-project-name": "Shop", "x-project-domain-name": "Other"}, `project "far"`, "reader"),
		Entry(nil, headers{"x-domain-id": "acme", "x-domain-name": "Other"}, `domain "acme"`, "reader"),
		Entry(nil, headers{"openstack-system-scope": "all"}, "the system", "reader"),
	)

	DescribeTable("is refused", func(sent headers, code *reason.Code, detail string) {
		identity, err := authorize(shop, alex, sent)
		Expect(err).To(beDenied(code, detail))
		Expect(reason.Of(err).UserID).To(Equal("u-alex"))
		Expect(identity).To(BeZero())
	},
		Entry("for an unknown project", headers{"x-project-id": "gone"}, reason.UnknownScope, `no project with the id "gone"`),
		Entry("for a name of another domain", headers{"x-project-name": "Bank", "x-project-domain-id": "other"}, reason.UnknownScope, `no project named "Bank"`),
		Entry("for a disabled project", headers{"x-project-id": "closed"}, reason.UnknownScope, `project "closed" is disabled`),
		Entry("for a project of a disabled domain", headers{"x-project-id": "inside-shut"}, reason.UnknownScope, `domain "shut" is disabled`),
		Entry("for an unknown domain", headers{"x-domain-name": "Gone"}, reason.UnknownScope, `no domain "Gone"`),
		Entry("for a disabled domain", headers{"x-domain-id": "shut"}, reason.UnknownScope, `domain "shut" is disabled`),
		Entry("without a role there", headers{"x-project-id": "bank"}, reason.NoRoles, "--user u-alex --project bank"),
	)

	It("is the default project if that is asked for, and none for a user without one", func() {
		asked := authn.ScopeRequest{UserProject: true}
		Expect(authn.Authorize(shop, alex, asked, config.AdminProject{})).To(HaveField("Project.ID", "shop"))
		Expect(authn.Authorize(shop, devca.Must(authn.Local(shop, "u-drew")), asked, config.AdminProject{})).To(HaveField("Project", BeZero()))
	})

	It("lies within the provider's domains, which the system does not", func() {
		confined := devca.Must(alex.ConfinedTo([]string{"acme"}))
		Expect(authorize(shop, confined, headers{"x-project-id": "shop"})).To(HaveField("Project.ID", "shop"))
		for _, sent := range []headers{{"x-project-id": "far"}, {"x-domain-id": "other"}, {"openstack-system-scope": "all"}} {
			Expect(authorize(shop, confined, sent)).Error().To(beDenied(reason.OutsideProviderDomains, ""))
		}
	})

	It("gives an ephemeral user its groups' roles, and none of a user with its id", func() {
		ephemeral := authn.Subject{User: alex.User, Ephemeral: true, GroupIDs: []string{"ops"}}
		Expect(authorize(shop, ephemeral, headers{"x-project-id": "bank"})).To(And(HaveField("Roles", ConsistOf("reader")), HaveField("Groups", ConsistOf("ops"))))
		Expect(authorize(shop, ephemeral, headers{"x-project-id": "shop"})).Error().To(beDenied(reason.NoRoles, "--group ops"))
	})

	It("is none for a blocked user", func() {
		Expect(authorize(with(shop, directory.Operator, directory.Block{UserID: "u-alex"}), alex, headers{})).Error().To(beDenied(reason.Blocked, "u-alex"))
	})

	It("says when its first role ends", func() {
		end := time.Now().Add(time.Hour).Truncate(time.Second)
		dir := with(shop, directory.Operator, directory.Assignment{RoleID: "reader", UserID: "u-alex", Scope: directory.Scope{ProjectID: "bank"}, ExpiresAt: end})
		Expect(authorize(dir, alex, headers{"x-project-id": "bank"})).To(HaveField("RolesUntil", BeTemporally("==", end)))
	})

	DescribeTable("is the admin project", func(admin config.AdminProject, sent headers, is bool) {
		Expect(authn.Authorize(shop, alex, devca.Must(sent.scope()), admin)).To(HaveField("AdminProject", is))
	},
		Entry("if none is set", config.AdminProject{}, headers{"x-project-id": "far"}, true),
		Entry("if it is the one set", config.AdminProject{Name: "Shop", DomainName: "Acme"}, headers{"x-project-id": "shop"}, true),
		Entry("not by its name alone", config.AdminProject{Name: "Shop", DomainName: "Acme"}, headers{"x-project-id": "far"}, false),
		Entry("not by its domain alone", config.AdminProject{Name: "Bank", DomainName: "Acme"}, headers{"x-project-id": "shop"}, false),
		Entry("not without a scope", config.AdminProject{Name: "Shop", DomainName: "Acme"}, headers{}, false),
	)
})

var _ = Describe("keystone.max_age", func() {
	var (
		now, lately, longAgo = time.Unix(1e9, 0), time.Unix(1e9-60, 0), time.Unix(1e9-3600, 0)

		copied = with(shop, directory.Keystone,
			directory.User{ID: "u-alex", Name: "alex", DomainID: "acme", Enabled: true}, directory.Group{ID: "ops", Name: "ops", DomainID: "acme"})
		alex, drew = extauthz.Identity{User: extauthz.Ref{ID: "u-alex"}}, extauthz.Identity{User: extauthz.Ref{ID: "u-drew"}}
		eve        = extauthz.Identity{User: extauthz.Ref{ID: "eve"}, Groups: []string{"ops"}}
	)
	behind := func(domainID string) directory.SyncState {
		return directory.SyncState{ConfirmedAt: lately, Behind: map[string]time.Time{domainID: longAgo}}
	}

	DescribeTable("refuses", func(caller extauthz.Identity, state directory.SyncState, refused bool) {
		limit := authn.NewAgeLimit(&config.Keystone{MaxAge: config.Duration{Duration: 15 * time.Minute}}, func() *directory.SyncState { return &state })
		if err := limit.Check(&caller, copied, now); refused {
			Expect(err).To(beDenied(reason.KeystoneCopyStale, `the domain "acme"`))
		} else {
			Expect(err).NotTo(HaveOccurred())
		}
		none := authn.NewAgeLimit(&config.Keystone{}, nil)
		Expect(none.Check(&caller, copied, now)).To(Succeed())
		Expect(none.Exceeded(state.ConfirmedAt, now)).To(BeFalse())
	},
		Entry("a copied user who was never confirmed", alex, directory.SyncState{}, true),
		Entry("one confirmed long ago", alex, directory.SyncState{ConfirmedAt: longAgo}, true),
		Entry("one confirmed by a clock far ahead", alex, directory.SyncState{ConfirmedAt: now.Add(time.Hour)}, true),
		Entry("one whose domain is behind", alex, behind("acme"), true),
		Entry("an ephemeral user of a copied group", eve, directory.SyncState{ConfirmedAt: longAgo}, true),
		Entry("one whose group's domain is behind", eve, behind("acme"), true),
		Entry("nobody who was confirmed lately", alex, directory.SyncState{ConfirmedAt: lately}, false),
		Entry("nobody for another domain", alex, behind("other"), false),
		Entry("nobody for a group that is not copied", eve, behind("other"), false),
		Entry("no user who is not copied", drew, directory.SyncState{}, false),
		Entry("nobody whom Keystone described", extauthz.Identity{User: alex.User, Method: "keystone_token"}, directory.SyncState{}, false),
	)
})
