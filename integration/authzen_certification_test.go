package integration_test

import (
	"fmt"
	"net/http"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

const certificationPolicy = `package records

statuses := {"record-1": "active", "record-2": "archived"}

resources contains {"type": "record", "id": id} if some id, _ in statuses

actions := ["read", "write", "delete"]

status := object.get(input.resource.properties, "status", statuses[input.resource.id])

role := object.get(input.subject.properties, "role", object.get({"bob": "admin"}, input.identity.user.id, ""))

allow if input.action.name == "read"

allow if [input.action.name, input.identity.user.id, status] == ["write", "alice", "active"]

allow if [input.action.name, role, status] == ["write", "admin", "archived"]

allow if {
	[input.action.name, input.identity.user.id] == ["delete", "alice"]
	input.action.properties.soft == true
}
`

// The numbers are those of the sections of the OpenID working group's certification scenario.
var _ = Describe("the decision API, in the AuthZEN certification scenario", Ordered, ContinueOnFailure, func() {
	var d *decisionAPI
	alice, bob, read, write, first := subjectIs("alice"), subjectIs("bob"), actionIs("read"), actionIs("write"), recordIs("record-1")
	admin, active, archived := subjectIs("bob", `"role": "admin"`), recordIs("record-1", `"status": "active"`), recordIs("record-2", `"status": "archived"`)
	const circumstances, executeAll = `"context": {"time": "2026-01-02T03:04-07:00", "ip": "192.0.2.1"}`, `"options": {"evaluations_semantic": "execute_all"}`

	BeforeAll(func() {
		d = newDecisionAPI("users: [{id: alice, name: alice, domain_id: acme}, {id: bob, name: bob, domain_id: acme}]")
		d.Write("records.rego", certificationPolicy)
		d.start("{service: orders, decision: data.records.allow}", "policy: {rego: [records.rego], timeout: 30s}")
	})

	DescribeTable("Basic",
		func(want bool, members ...string) {
			for range 3 { // 2.6
				Expect(d.ask("evaluation", members...)).To(beDecided(want))
			}
		},
		Entry("2.2.1 permits", true, alice, read, first),
		Entry("2.2.2 denies", false, bob, write, first),
		Entry("2.2.3 takes a context", true, alice, read, first, circumstances),
		Entry("2.2.4 reads the resource's properties", false, alice, write, archived),
		Entry("2.2.5 reads the subject's properties", true, admin, write, archived),
		Entry("2.2.6 permits by the action's properties", true, alice, actionIs("delete", `"soft": true`), first),
		Entry("2.2.7 denies by the action's properties", false, alice, actionIs("delete", `"soft": false`), first),
		Entry("2.2.8 takes other properties", true,
			subjectIs("alice", `"department": "Sales"`, `"role": "manager"`), actionIs("read", `"method": "GET"`), recordIs("record-1", `"status": "active"`, `"owner": "bob"`)),
		Entry("2.2.9 ignores unknown members", true, alice, read, first, `"extra": "x"`, `"later": {"nested": true}`),
		Entry("1.4 rule 2", true, alice, write, first),
		Entry("1.4 rule 3", true, bob, read, first),
		Entry("1.4 rule 9", true, alice, read, recordIs("record-2")),
		Entry("1.4 rule 5 goes by the property, not the id", false, alice, write, recordIs("record-1", `"status": "archived"`)),
		Entry("1.4 rule 6 goes by the property, not the id", true, subjectIs("alice", `"role": "admin"`), write, archived),
	)

	DescribeTable("answers 400 and names the cause",
		func(endpoint, cause string, members ...string) {
			Expect(d.ask(endpoint, members...)).To(beRefusedWith(http.StatusBadRequest, cause))
		},
		Entry("2.4.1 subject", "evaluation", "subject is missing", read, first),
		Entry("2.4.1 action", "evaluation", "action is missing", alice, first),
		Entry("2.4.1 resource", "evaluation", "resource is missing", alice, read),
		Entry("2.4.2 subject.type", "evaluation", "subject.type is missing", `"subject": {"id": "alice"}`, read, first),
		Entry("2.4.2 subject.id", "evaluation", "subject.id is missing", anyUser, read, first),
		Entry("2.4.2 action.name", "evaluation", "action.name is missing", alice, `"action": {}`, first),
		Entry("2.4.2 resource.type", "evaluation", "resource.type is missing", alice, read, `"resource": {"id": "record-1"}`),
		Entry("2.4.2 resource.id", "evaluation", "resource.id is missing", alice, read, anyRecord),
		Entry("2.4.6 subject", "evaluation", "subject must be an object", `"subject": "alice"`, read, first),
		Entry("2.4.6 action.name", "evaluation", "action.name must be a string", alice, `"action": {"name": 123}`, first),
		Entry("3.4.4", "evaluations", "evaluations[1] has no resource", alice, read, executeAll, batchOf(first, "")),
		Entry("4.7.1 subjects", "search/subject", "action is missing", anyUser, first),
		Entry("4.7.1 resources", "search/resource", "subject is missing", read, anyRecord),
		Entry("4.7.1 actions", "search/action", "resource is missing", alice),
		Entry("4.7.2 subjects", "search/subject", "resource.id is missing", anyUser, read, anyRecord),
		Entry("4.7.2 resources", "search/resource", "subject.id is missing", anyUser, read, anyRecord),
		Entry("4.7.2 actions", "search/action", "subject.id is missing", anyUser, first),
	)

	It("2.4.3 to 2.5 and 5: checks the body, and echoes the request's id, at every endpoint", func() {
		const id = "X-Request-ID: an id, with a comma"
		whole, echoes := objectOf(alice, read, first), HaveField("Header", HaveKeyWithValue("X-Request-Id", []string{"an id, with a comma"}))
		for _, endpoint := range []string{"evaluation", "evaluations", "search/subject", "search/resource", "search/action"} {
			Expect(d.askAs("app", endpoint, objectOf(alice, read, first, `"extra": 1`), id)).To(And(HaveField("Status", http.StatusOK), echoes))
			for _, body := range []string{"", "{", "[]", "null", whole + whole} {
				Expect(d.askAs("app", endpoint, body, id)).To(And(beRefusedWith(http.StatusBadRequest, "the body"), echoes))
			}
			request := harness.Request{As: d.User("app"), Method: http.MethodPost, Path: "/access/v1/" + endpoint, Body: whole, Headers: []string{id, "Content-Type: text/plain"}}
			Expect(d.Send(d.keyway.API, request)).To(And(beRefusedWith(http.StatusBadRequest, "application/json"), echoes))
			request.Headers[1] = "Content-Type: Application/JSON; charset=utf-8"
			Expect(d.Send(d.keyway.API, request).Status).To(Equal(http.StatusOK))
			request.As = nil
			Expect(d.Send(d.keyway.API, request)).To(And(HaveField("Status", http.StatusUnauthorized), HaveField("Header", HaveKey("Www-Authenticate")), echoes))
			request.Method = http.MethodGet
			Expect(d.Send(d.keyway.API, request)).To(And(HaveField("Status", http.StatusMethodNotAllowed), echoes))
		}
	})

	DescribeTable("Batch",
		func(want []bool, members ...string) {
			Expect(decisionsIn(d.ask("evaluations", members...))).To(Equal(want))
		},
		Entry("3.2.1 resources", []bool{true, true}, alice, read, batchOf(first, recordIs("record-2"))),
		Entry("3.2.2 actions", []bool{true, false}, bob, first, batchOf(read, write)),
		Entry("3.2.3 resources' properties", []bool{true, false}, alice, write, batchOf(active, archived)),
		Entry("3.2.4 subjects' properties", []bool{false, true}, write, archived, batchOf(alice, admin)),
		Entry("3.2.5 no defaults", []bool{true, false}, batchOf(alice+","+read+","+first, bob+","+write+","+first)),
		Entry("3.2.6 contexts", []bool{true, true}, alice, read, circumstances, batchOf(first, recordIs("record-2")+`, "context": {"source": "item"}`)),
		Entry("3.2.7 defaults", []bool{true, false}, alice, write, active, batchOf("", archived)),
		Entry("3.2.7 replaces a default whole", []bool{true, false}, alice, write, active, batchOf("", recordIs("record-2"))),
		Entry("3.4.1 one incomplete item", []bool{true, false}, alice, read, first, executeAll, batchOf("", anyRecord)),
		Entry("an incomplete default that no item uses", []bool{true}, alice, read, `"resource": {}`, batchOf(first)),
		Entry("stops at the first denial", []bool{true, false}, bob, first, `"options": {"evaluations_semantic": "deny_on_first_deny"}`, batchOf(read, write, read)),
		Entry("stops at the first permit", []bool{false, true}, bob, first, `"options": {"evaluations_semantic": "permit_on_first_permit"}`, batchOf(write, read, write)),
	)

	It("3.4.2 and 3.4.3: takes a batch without items as one question", func() {
		Expect(d.ask("evaluations", alice, read, first)).To(beDecided(true))
		Expect(d.ask("evaluations", alice, read, first, `"evaluations": []`)).To(beDecided(true))
	})

	everyone := []string{"user/alex", "user/alice", "user/app", "user/blake", "user/bob", "user/casey"}
	both, none := []string{"record/record-1", "record/record-2"}, []string{}
	DescribeTable("Search",
		func(sought string, want []string, members ...string) {
			Expect(resultsIn(d.ask("search/"+sought, members...))).To(Equal(want))
		},
		Entry("4.2.1 subjects", "subject", everyone, anyUser, read, first),
		Entry("4.2.2 with a context", "subject", everyone, anyUser, read, first, circumstances),
		Entry("4.2.3 ignores the id", "subject", everyone, alice, read, first),
		Entry("4.2.4 with properties", "subject", []string{"user/bob"}, anyUser, write, archived),
		Entry("4.3.1 resources", "resource", both, alice, read, anyRecord),
		Entry("4.3.2 with a context", "resource", both, alice, read, anyRecord, circumstances),
		Entry("4.3.3 ignores the id", "resource", both, alice, read, first),
		Entry("4.3.4 with properties", "resource", both[1:], admin, write, anyRecord),
		Entry("4.4.1 actions", "action", []string{"read", "write"}, alice, first),
		Entry("4.4.2 with a context", "action", []string{"read", "write"}, alice, first, circumstances),
		Entry("4.4.3 with properties", "action", []string{"read", "write"}, admin, archived),
		Entry("4.6.1 an unknown subject's actions", "action", none, subjectIs("nobody"), first),
		Entry("4.6.1 an unknown subject's resources", "resource", none, subjectIs("nobody"), read, anyRecord),
		Entry("4.6.1 an unknown action", "subject", none, anyUser, actionIs("fly"), first),
		Entry("4.6.2 an unknown type of subject", "subject", none, `"subject": {"type": "spaceship"}`, read, first),
		Entry("4.6.2 an unknown type of resource", "resource", none, alice, read, `"resource": {"type": "spaceship"}`),
		Entry("4.6.2 the actions of an unknown type", "action", none, `"subject": {"type": "spaceship", "id": "alice"}`, first),
	)

	It("4.5: gives each result once at any page size, with no token on the last page", func() {
		for sought, members := range map[string][]string{"subject": {anyUser, read, first}, "resource": {alice, read, anyRecord}, "action": {alice, first}} {
			whole := resultsIn(d.ask("search/"+sought, members...))
			for limit := 1; limit <= len(whole)+1; limit++ {
				var paged []string
				for token := ""; paged == nil || token != ""; {
					response := d.ask("search/"+sought, append(members, pageOf(limit, token))...)
					page := answerIn(response).Page
					Expect(resultsIn(response)).To(And(HaveLen(page.Count), HaveLen(min(limit, len(whole)-len(paged))), Not(BeEmpty())))
					paged, token = append(paged, resultsIn(response)...), *page.NextToken
				}
				Expect(paged).To(Equal(whole))
			}
		}
	})

	It("takes a token with or without the limit, but not with another search", func() {
		token := *answerIn(d.ask("search/subject", anyUser, read, first, pageOf(2, ""))).Page.NextToken
		Expect(resultsIn(d.ask("search/subject", first, read, anyUser, fmt.Sprintf(`"page": {"token": %q}`, token)))).To(Equal(everyone[2:4]))
		Expect(d.ask("search/subject", anyUser, read, first, pageOf(3, token))).To(beRefusedWith(http.StatusBadRequest, "another search"))
		Expect(d.ask("search/subject", anyUser, write, first, pageOf(2, token))).To(beRefusedWith(http.StatusBadRequest, "another search"))
		Expect(d.ask("search/subject", anyUser, read, first, pageOf(2, "cut"))).To(beRefusedWith(http.StatusBadRequest, "page.token"))
		Expect(d.ask("search/subject", anyUser, read, first, pageOf(-1, ""))).To(beRefusedWith(http.StatusBadRequest, "page.limit"))
	})

	It("6: tells anyone its endpoints, also under a path", func() {
		describes := func(path, base string) {
			GinkgoHelper()
			response := d.Send(d.keyway.API, harness.Request{Path: "/.well-known/authzen-configuration" + path})
			answerIn(response)
			Expect(decodeJSON[map[string]string](response.Body)).To(Equal(map[string]string{
				"policy_decision_point": base, "access_evaluation_endpoint": base + "/access/v1/evaluation", "access_evaluations_endpoint": base + "/access/v1/evaluations",
				"search_subject_endpoint": base + "/access/v1/search/subject", "search_resource_endpoint": base + "/access/v1/search/resource",
				"search_action_endpoint": base + "/access/v1/search/action",
			}))
		}
		describes("", "https://"+d.keyway.API)
		d.keyway = d.Keyway(strings.Replace(decisionConfig("{}", "policy: {file: policy.yaml}"), "https://$api", "https://$api/acme", 1) + "state_dir: second\n")
		describes("/acme", "https://"+d.keyway.API+"/acme")
	})
})
