package directory_test

import (
	"slices"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/directory"
)

var _ = Describe("What ends", func() {
	const (
		lasting = "assignments: [{role: admin, user: alex, project: top}]"
		brief   = "assignments: [{role: admin, user: alex, project: top, expires_at: 2200-01-01T00:00:00Z}]"
		onCall  = `
memberships: [{group: ops, user: alex, expires_at: "2201-01-01 01:00:00+01:00"}]
assignments: [{role: reader, group: ops, project: top}]`
	)
	first, second := time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(2201, 1, 1, 0, 0, 0, 0, time.UTC)
	roles := func(s *directory.Snapshot) []string { return roleNames(s, user("alex"), project("top")) }

	It("counts up to that instant and not at it, in whatever order it is asked", func() {
		s := applied(company, brief, onCall)
		for range 2 {
			Expect(roles(s.At(first.Add(-time.Nanosecond)))).To(ConsistOf("admin", "member", "reader"))
			Expect(roles(s.At(second))).To(BeEmpty())
			Expect(roles(s.At(first))).To(ConsistOf("reader"))
		}
		Expect(s.At(first.Add(time.Hour))).To(BeIdenticalTo(s.At(first)))
		Expect(s.At(first).UserVersion("alex")).NotTo(Equal(s.UserVersion("alex")))
	})

	It("tells when a caller's roles next change", func() {
		s := applied(company, brief, onCall)
		Expect(s.RolesUntil(user("alex"), project("top"))).To(Equal(first))
		Expect(s.RolesUntil(user("alex"), project("away"))).To(Equal(second))
		Expect(s.RolesUntil(user("blake"), project("top"))).To(BeZero())
	})

	It("survives an export, and loses its end when it is declared without one", func() {
		s := applied(exported(applied(company, brief, onCall)))
		Expect(slices.Collect(s.Endings())).To(HaveLen(2))
		Expect(roles(with(s, parsed(lasting)).At(second))).To(ContainElement("admin"))
	})

	It("declares nothing once it has ended", func() {
		ended := parsed("assignments: [{role: admin, user: alex, project: top, expires_at: 2020-01-01T00:00:00Z}]")
		Expect(applied(company).Plan(ended)).To(BeEmpty())
		Expect(roles(with(applied(company, lasting), ended))).To(BeEmpty())
		Expect(ended.Warnings(applied(company), directory.Changes{})).To(ConsistOf(ContainSubstring("has ended")))
	})

	It("never holds up store.files, and an operator cannot change the end of theirs", func() {
		Expect(roles(with(applied(company, brief), by(directory.Files, lasting)).At(second))).To(ContainElement("admin"))
		Expect(applied(company, lasting).Plan(by(directory.Files, brief))).To(BeEmpty())
		Expect(with(applied(company), by(directory.Files, brief)).Plan(parsed(lasting))).Error().To(MatchError(ContainSubstring("owned by store.files")))
	})

	DescribeTable("is refused with an end that could be misread", func(end string) {
		Expect(directory.Parse("f.yaml", []byte("assignments: [{role: r, user: u, project: p, expires_at: "+end+"}]"))).Error().To(MatchError(ContainSubstring("expires_at")))
	}, Entry(nil, "2200-01-01"), Entry(nil, "2200-01-01T00:00:00"), Entry(nil, `""`), Entry(nil, "null"), Entry(nil, "0001-01-01T00:00:00Z"))
})

var _ = It("A list of members that leaves out another owner's says that the member stays", func() {
	s := with(directory.Empty(), by(directory.Files, company))
	edit := parsed("groups: [{name: ops, domain_id: acme, members: [alex]}]")
	changes, err := s.Plan(edit)
	Expect(err).NotTo(HaveOccurred())
	Expect(edit.Warnings(s.After(changes), changes)).To(ContainElement(MatchRegexp(`test.yaml:1: .*stays in the group.*"blake".*store.files`)))
})
