package decision_test

import (
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

var _ = Describe("a target key that a route never supplies", func() {
	warnings := func(service, routes string) []string {
		return newFixture(shopCertificates+`services: [{name: orders, policy: {file: policy.yaml, rego: [own.rego]}, `+service+` routes: [`+routes+`]}]`,
			"own.rego", "package own\nallow if not input.target.locked").Warnings()
	}

	DescribeTable("is warned of", func(service, routes, text string) {
		Expect(warnings(service, routes)).To(ConsistOf(ContainSubstring(text)))
	},
		Entry("for a rule", "", `{path: "/{project}", rule: get}`, `keyway.yaml:2: route * /{project}: "get" reads the target key "project_id"`),
		Entry("for an action", "", `{path: /a, actions: {stop: any, sell: owner}}`, `"owner" reads the target key "owner_id"`),
		Entry("for a decision, even if the service defers", "on_unknown: defer,", `{path: /a, decision: own/allow}`, `"own/allow" reads the target key "locked"`),
	)

	DescribeTable("is not warned of", func(service, routes string) { Expect(warnings(service, routes)).To(BeEmpty()) },
		Entry("once it is supplied", "", `{path: "/{project_id}", rule: [get, owner], target: {owner_id: "{query.owner}"}}`),
		Entry("where the service decides the rest", "on_unknown: defer,", `{path: /a, rule: owner}`),
		Entry("where another route of the decision supplies it", "", `{path: /a, decision: own/allow}, {path: "/a/{locked}", decision: own/allow}`),
	)
})
