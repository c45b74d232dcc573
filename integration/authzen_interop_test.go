package integration_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

type interopCase struct{ Request, Expected json.RawMessage }

type interopCases struct{ Evaluation, Evaluations []interopCase }

// interopFile reads a file of the OpenID working group's interop data, which the project does not hold.
func interopFile(lab *harness.Lab, name string) string {
	GinkgoHelper()
	text, err := os.ReadFile(filepath.Join(lab.Source("../shared/authzen"), name))
	if os.IsNotExist(err) {
		Skip("the interop data is not beside the checkout")
	}
	Expect(err).NotTo(HaveOccurred())
	return string(text)
}

var _ = Describe("the decision API, on the AuthZEN interop data", func() {
	It("answers the todo scenario from one-line rules and the directory's roles", func() {
		d := newDecisionAPI(`
users:
  - {id: CiRmZDA2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, name: rick@the-citadel.com, domain_id: acme, default_project_id: shop}
  - {id: CiRmZDE2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, name: morty@the-citadel.com, domain_id: acme, default_project_id: shop}
  - {id: CiRmZDI2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, name: summer@the-smiths.com, domain_id: acme, default_project_id: shop}
  - {id: CiRmZDM2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, name: beth@the-smiths.com, domain_id: acme, default_project_id: shop}
  - {id: CiRmZDQ2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs, name: jerry@the-smiths.com, domain_id: acme, default_project_id: shop}
roles: [{id: evil_genius, name: evil_genius, implies: [member]}]
assignments:
  - {role: admin, project: shop, user: CiRmZDA2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs}
  - {role: evil_genius, project: shop, user: CiRmZDA2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs}
  - {role: member, project: shop, user: CiRmZDE2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs}
  - {role: member, project: shop, user: CiRmZDI2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs}
  - {role: reader, project: shop, user: CiRmZDM2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs}
  - {role: reader, project: shop, user: CiRmZDQ2MTRkMy1jMzlhLTQ3ODEtYjdiZC04Yjk2ZjVhNTEwMGQSBWxvY2Fs}`)
		cases := decodeJSON[interopCases](interopFile(d.Lab, "todo-decisions.json"))
		d.Write("policy.yaml", `
owner: "role:member and user_name:%(ownerID)s"
can_read_user: "role:reader"
can_read_todos: "role:reader"
can_create_todo: "role:member"
can_update_todo: "rule:owner or role:evil_genius"
can_delete_todo: "rule:owner or role:admin"`)
		d.start("{service: orders}", "policy: {file: policy.yaml}, default_scope: user_project")

		Expect(cases).To(And(HaveField("Evaluation", Not(BeEmpty())), HaveField("Evaluations", Not(BeEmpty()))))
		for _, c := range cases.Evaluation {
			Expect(d.askAs("app", "evaluation", string(c.Request))).To(beDecided(decodeJSON[bool](string(c.Expected))), "%s", c.Request)
		}
		for _, c := range cases.Evaluations {
			Expect(decisionsIn(d.askAs("app", "evaluations", string(c.Request)))).To(Equal(decisionsIn(recordedAnswer(`{"evaluations": %s}`, c.Expected))), "%s", c.Request)
		}
	})

	It("answers the search scenario from Rego and its data", func() {
		d := newDecisionAPI("")
		users, records := interopFile(d.Lab, "search-users-data.json"), "users:\n"
		for _, user := range decodeJSON[[]struct{ ID string }](users) {
			records += fmt.Sprintf("  - {id: %s, name: %[1]s, domain_id: acme}\n", user.ID)
		}
		d.Write("more.yaml", records)
		d.Write("rego/data.json", fmt.Sprintf(`{"users": %s, "records": %s}`, users, interopFile(d.Lab, "search-records-data.json")))
		d.Write("rego/library.rego", `package library

resources contains {"type": "record", "id": item.id} if some item in data.records

actions := {"view", "edit", "delete"}

user := [item | some item in data.users; item.id == input.identity.user.id][0]

record := [item | some item in data.records; format_int(item.id, 10) == input.resource.id][0]

may contains action if {
	record.owner == user.id
	some action in actions
}

may contains "view" if record.department == user.department

may contains "view" if user.role == "manager"

may contains "edit" if [user.role, user.department] == ["manager", record.department]

allow if input.action.name in may
`)
		d.start("{decision: library/allow}", "policy: {rego: [rego], timeout: 30s}")

		for _, sought := range []string{"subject", "resource", "action"} {
			cases := decodeJSON[interopCases](interopFile(d.Lab, "search-"+sought+".json")).Evaluation
			Expect(cases).NotTo(BeEmpty())
			for _, c := range cases {
				Expect(resultsIn(d.askAs("app", "search/"+sought, string(c.Request)))).To(ConsistOf(resultsIn(recordedAnswer("%s", c.Expected))), "%s", c.Request)
			}
		}
	})
})

// recordedAnswer dresses a recorded answer as a response, so that one function reads both.
func recordedAnswer(format string, answer json.RawMessage) harness.Response {
	return harness.Response{Status: http.StatusOK, Header: http.Header{"Content-Type": {"application/json"}}, Body: fmt.Sprintf(format, answer)}
}
