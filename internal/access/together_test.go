package access_test

import (
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/directory"
)

var _ = Describe("a route that takes the roles of several groups together", func() {
	till := directory.Scope{ProjectID: "till"}
	under := func(rule string) *fixture {
		s := shop.withRoutes(shopRoutes + `- {path: "/v1/{project_id}/audit", rule: audit}`)
		s.rules += "audit: '(" + rule + ") and project_id:%(project_id)s'"
		s.directory = strings.Replace(s.directory, "{role: auditor, user: alex, project: shop}", "{role: auditor, user: alex, project: bank}", 1)
		return s.load().put(
			directory.Role{ID: "guest", Name: "guest"},
			directory.Group{ID: "audit", Name: "Audit", DomainID: "acme"}, directory.Assignment{RoleID: "auditor", GroupID: "audit", Scope: till},
			directory.Group{ID: "guests", Name: "Guests", DomainID: "acme"}, directory.Assignment{RoleID: "guest", GroupID: "guests", Scope: till})
	}
	notesOfWhat := func(f *fixture, group string) []string {
		reaches := f.WhatGroup(group)
		_ = slices.Collect(reaches.All(ctx))
		return reaches.Notes
	}
	compare := func(old, next string) *access.Diff {
		diff := access.Compare(under(old).Survey, under(next).Survey)
		_ = slices.Collect(diff.All(ctx))
		return diff
	}
	naming := func(words ...string) OmegaMatcher {
		return ConsistOf(MatchRegexp(strings.Join(words, ".*")))
	}

	DescribeTable("is noted by who, what and the matrix", func(rule string) {
		f := under(rule)
		callers := devca.Must(f.Who(request("GET /v1/till/audit")))
		Expect(slices.Collect(callers.All(ctx))).NotTo(ContainElement(HaveField("Verdict", access.Allow)))
		Expect(callers.Notes).To(naming("several groups", "audit and ops in project till"))
		Expect(notesOfWhat(f, "ops")).To(naming("several groups", "audit and ops in project till", "/audit"))
		Expect(devca.Must(f.Matrix(ctx, "shop", till)).Notes).To(naming("several roles", "auditor and member", "/audit"))
	},
		Entry(nil, "role:member and role:auditor"),
		Entry(nil, "role:member and role:auditor and not role:guest"),
		Entry(nil, "role:member and (role:auditor or user_id:%(owner)s)"),
	)

	It("is noted by diff, and counts as a possible gain", func() {
		gain, loss := compare("!", "role:member and role:auditor"), compare("role:member", "role:member and not role:guest")
		Expect(gain.Notes()).To(naming("several groups", "gain", "audit and ops in project till", "/audit"))
		Expect(loss.Notes()).To(naming("several groups", "loss", "guests and ops in project till", "/audit"))
		Expect([]bool{gain.MayGain(), loss.MayGain()}).To(Equal([]bool{true, false}))
	})

	It("is not noted where a group's own row says it all", func() {
		f := under("role:member or role:auditor")
		Expect(notesOfWhat(f, "guests")).To(BeEmpty())
		Expect(devca.Must(f.Matrix(ctx, "shop", till)).Notes).To(BeEmpty())
		Expect(compare("!", "role:member or role:auditor").Notes()).To(BeEmpty())
	})
})
