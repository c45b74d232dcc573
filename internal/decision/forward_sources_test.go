package decision_test

import (
	"fmt"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

var _ = Describe("a header whose value the client chooses", func() {
	with := func(name, value string) string { return shopWith(fmt.Sprintf("headers: {%s: %q}", name, value)) }
	ofHeaders := ContainElement(ContainSubstring("the client chooses its value"))

	DescribeTable("may not say who is calling", func(name, value string) {
		Expect(load(GinkgoT().TempDir(), with(name, value))).Error().To(MatchError(And(ContainSubstring(name), ContainSubstring("the client would choose its value"))))
	},
		Entry(nil, "X-Roles", "{query.roles}"), Entry(nil, "x-roles", "{caller.roles},{body.more}"), Entry(nil, "X-User-Id", "{id}"),
		Entry(nil, "X-User-Domain-Id", "{user(query.as).domain_id}"), Entry(nil, "X-Service-Project-Id", "{project_id}"), Entry(nil, "OpenStack-System-Scope", "{query.all}"),
	)

	DescribeTable("is warned of where a backend may believe it", func(name, value string) {
		Expect(newFixture(with(name, value)).Warnings()).To(ofHeaders)
	},
		Entry(nil, "X-Project-Id", "{project_id}"), Entry(nil, "X-Domain-Name", "{query.in}"), Entry(nil, "X-Remote-User", "{query.as}"), Entry(nil, "Remote-Groups", "{body.groups}"),
	)

	DescribeTable("is otherwise no mistake", func(name, value string) {
		Expect(newFixture(with(name, value)).Warnings()).NotTo(ofHeaders)
	},
		Entry(nil, "X-Order", "{id}"), Entry(nil, "X-Author", "{query.by}"), Entry(nil, "X-Roles", "{caller.groups}"), Entry(nil, "X-Domain-Id", "{project(scope.project_id).domain_id}"),
	)
})
