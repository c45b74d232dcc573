package assignment_test

import (
	"fmt"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/assignment"
)

func TestAssignment(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "assignment")
}

const acme = `
domains:  [{name: acme}]
projects: [{name: shop, domain_id: acme}, {name: cart, domain_id: acme, parent_id: shop}]
users:    [{name: alex, domain_id: acme}, {name: sam, domain_id: acme, enabled: false}]
groups:   [{name: ops, domain_id: acme, members: [sam]}]
roles:    [{name: reader}, {name: member, implies: [reader]}, {name: dev, domain_id: acme, implies: [member]}]
assignments:
  - {role: member, user: alex, project: shop}
  - {role: reader, user: alex, domain: acme, inherited: true}
  - {role: dev, group: ops, project: shop, inherited: true}
  - {role: reader, group: ops, system: all}
`

type filter = assignment.Filter

var shop = directory.Scope{ProjectID: "shop"}

func list(f filter) (lines []string, err error) {
	edit, err := directory.Parse("acme.yaml", []byte(acme))
	Expect(err).NotTo(HaveOccurred())
	dir, err := directory.Empty().With(edit)
	Expect(err).NotTo(HaveOccurred())
	rows, err := assignment.List(dir, f)
	if err != nil {
		return nil, err
	}
	for row := range rows {
		lines = append(lines, fmt.Sprintf("%s %s@%s", row.UserID+row.GroupID, row.RoleID, row.ProjectID+row.DomainID))
	}
	return lines, nil
}

var _ = DescribeTable("a listing",
	func(f filter, want ...string) { Expect(list(f)).To(ConsistOf(want)) },
	Entry("as granted", filter{}, "alex member@shop", "alex reader@acme", "ops dev@shop", "ops reader@"),
	Entry("of a user, without its groups'", filter{UserID: "sam"}),
	Entry("of a group and a role", filter{GroupID: "ops", RoleID: "dev"}, "ops dev@shop"),
	Entry("on a project", filter{Scope: shop}, "alex member@shop", "ops dev@shop"),
	Entry("inherited only", filter{Inherited: new(true)}, "alex reader@acme", "ops dev@shop"),
	Entry("effective for a member of a group", filter{Effective: true, UserID: "sam"}, "sam member@cart", "sam reader@cart"),
	Entry("effective on a project", filter{Effective: true, Scope: shop}, "alex member@shop", "alex reader@shop", "alex reader@shop"),
	Entry("effective for an implied role in a subtree", filter{Effective: true, Scope: shop, Subtree: true, RoleID: "member"}, "alex member@shop", "sam member@cart"),
	Entry("effective on a domain, which inherits nothing", filter{Effective: true, Scope: directory.Scope{DomainID: "acme"}}),
	Entry("effective on the system", filter{Effective: true, Scope: directory.Scope{System: true}}, "sam reader@"),
)

var _ = DescribeTable("filters that contradict each other",
	func(f filter, message string) { Expect(list(f)).Error().To(MatchError(ContainSubstring(message))) },
	Entry(nil, filter{UserID: "a", GroupID: "b"}, "not both"),
	Entry(nil, filter{Scope: directory.Scope{ProjectID: "a", System: true}}, "only one of"),
	Entry(nil, filter{Subtree: true}, "needs scope.project.id"),
	Entry(nil, filter{Effective: true, GroupID: "ops"}, "no groups"),
	Entry(nil, filter{Effective: true, Scope: directory.Scope{DomainID: "acme"}, Inherited: new(true)}, "inherits nothing"),
)
