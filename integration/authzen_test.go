package integration_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

const (
	inShop      = `"project_id": "shop"`
	ownersRules = shopPolicy + `
"orders:delete": "role:member and project_id:%(project_id)s and user_id:%(owner.id)s"
"orders:ship": "'7':%(id)s and 'True':%(paid)s and '12':%(items)s"
"orders:audit": "role:reader and (system_scope:all or domain_id:acme)"
`
	staffRecords = `
domains: [{id: other, name: other}]
projects: [{id: far, name: far, domain_id: other}]
users:
  - {id: dana, name: dana, domain_id: acme, default_project_id: shop}
  - {id: erin, name: erin, domain_id: acme}
  - {id: gone, name: gone, domain_id: acme, enabled: false}
groups: [{id: guests, name: guests, domain_id: acme}]
assignments:
  - {role: admin, user: dana, project: shop}
  - {role: admin, user: dana, domain: acme}
  - {role: reader, user: erin, system: all}
  - {role: reader, user: erin, domain: acme}
  - {role: reader, user: alex, project: bank}
  - {role: member, user: gone, project: shop}
  - {role: reader, group: guests, project: shop}
mappings: [{id: guests, rules: [{remote: [{type: SSL_CLIENT_S_DN_CN}], local: [{user: {name: "{0}"}, group: {id: guests}}]}]}]
identity_providers: [{issuer: "CN=Guest CA,O=guest", protocols: {x509: guests}}]
`
)

var _ = Describe("the decision API, over a service's rules", Ordered, ContinueOnFailure, func() {
	var d *decisionAPI
	var guestCA *devca.KeyPair
	alex, get, remove, shopRecord := subjectIs("alex"), actionIs("orders:get"), actionIs("orders:delete"), recordIs("7", inShop)
	ownedBy := func(id string) string { return recordIs("7", inShop, fmt.Sprintf(`"owner": {"id": %q}`, id)) }

	BeforeAll(func() {
		d = newDecisionAPI(staffRecords)
		d.Write("policy.yaml", ownersRules)
		guestCA = d.NewCA("Guest CA", "guest")
		d.Write("ca.pem", string(devca.Bundle(d.CA, guestCA)))
		config := decisionConfig("{service: orders}", "policy: {file: policy.yaml}, on_unknown: defer, shadow: true")
		d.keyway = d.Keyway(strings.Replace(config, "trusted_issuers: [", `trusted_issuers: ["CN=Guest CA,O=guest", `, 1))
	})

	DescribeTable("decides",
		func(code string, members ...string) {
			if response := d.ask("evaluation", members...); code == "allowed" {
				Expect(response).To(beDecided(true))
			} else {
				Expect(response).To(beFalseFor(code))
			}
		},
		Entry("for the owner", "allowed", alex, remove, ownedBy("alex")),
		Entry("against another", "policy_denied", alex, remove, ownedBy("blake")),
		Entry("without roles from the request", "policy_denied", subjectIs("blake", `"roles": ["member"]`), remove, ownedBy("blake"), `"context": {"roles": ["member"]}`),
		Entry("on the id, booleans and numbers", "allowed", alex, actionIs("orders:ship"), recordIs("7", `"paid": true`, `"items": 12`)),
		Entry("on the id, not a property of that name", "policy_denied", alex, actionIs("orders:ship"), recordIs("8", `"id": "7"`, `"paid": true`, `"items": 12`)),
		Entry("in the context's project before the resource's", "policy_denied", alex, get, shopRecord, `"context": {"project_id": "bank"}`),
		Entry("without taking the context's project for the resource's", "policy_unknown", alex, get, recordIs("7"), `"context": {`+inShop+`}`),
		Entry("in a domain", "allowed", subjectIs("erin"), actionIs("orders:audit"), shopRecord, `"context": {"domain_id": "acme"}`),
		Entry("on the system", "allowed", subjectIs("erin"), actionIs("orders:audit"), shopRecord, `"context": {"system_scope": "all"}`),
		Entry("with no roles in no scope", "policy_denied", alex, get, recordIs("7")),
		Entry("that null is unknown", "policy_unknown", alex, remove, recordIs("7", inShop, `"owner": {"id": null}`)),
		Entry("against a user with no role there", "no_roles", subjectIs("casey"), get, shopRecord),
		Entry("against a disabled user", "user_disabled", subjectIs("gone"), get, shopRecord),
		Entry("against an unknown user", "unknown_user", subjectIs("nobody"), get, shopRecord),
		Entry("against another type of subject", "unknown_user", `"subject": {"type": "group", "id": "alex"}`, get, shopRecord),
		Entry("against an unknown project", "unknown_scope", alex, get, recordIs("7", `"project_id": "none"`)),
		Entry("against an unknown rule", "unknown_action", alex, actionIs("orders:gett"), shopRecord),
	)

	It("names the key for want of which an answer is unknown", func() {
		for _, response := range []harness.Response{d.ask("evaluation", alex, remove, shopRecord), d.ask("search/subject", anyUser, remove, shopRecord)} {
			Expect(answerIn(response).Context).To(And(HaveField("Code", "policy_unknown"), HaveField("Missing", []string{"owner.id"}), HaveField("Reason", ContainSubstring("owner.id"))))
		}
	})

	It("searches among the directory's users and the policy's rules, and says that it has no resources", func() {
		Expect(resultsIn(d.ask("search/subject", anyUser, get, shopRecord))).To(Equal([]string{"user/alex", "user/blake"}))
		Expect(resultsIn(d.ask("search/action", alex, ownedBy("alex")))).To(Equal([]string{"orders:create", "orders:delete", "orders:get"}))
		Expect(answerIn(d.ask("search/resource", alex, get, anyRecord))).To(And(HaveField("Results", BeEmpty()), HaveField("Context.Reason", ContainSubstring("rule resources"))))
	})

	DescribeTable("lets askers",
		func(asker, scopeHeader, subject, scope string, status int) {
			question, headers := objectOf(subjectIs(subject), get, recordIs("7"), `"context": {`+scope+`}`), strings.Fields(scopeHeader)
			for i := range headers {
				headers[i] = strings.Replace(headers[i], ":", ": ", 1)
			}
			for _, endpoint := range []string{"evaluation", "evaluations", "search/resource", "search/action"} {
				Expect(d.askAs(asker, endpoint, question, headers...).Status).To(Equal(status), endpoint)
			}
			if asker == subject {
				status = http.StatusForbidden // A search for subjects is about others, whatever id it carries.
			}
			Expect(d.askAs(asker, "search/subject", question, headers...).Status).To(Equal(status))
		},
		Entry("with no role ask about themselves", "casey", "", "casey", inShop, 200),
		Entry("not ask about others as members", "alex", "", "blake", inShop, 403),
		Entry("ask in their project as admins", "dana", "", "alex", inShop, 200),
		Entry("not ask in another project", "dana", "X-Project-Id:shop", "alex", `"project_id": "bank"`, 403),
		Entry("not ask in the project's domain", "dana", "X-Project-Id:shop", "alex", `"domain_id": "acme"`, 403),
		Entry("not ask in no scope", "dana", "", "alex", "", 403),
		Entry("ask in a project of their domain", "dana", "X-Domain-Id:acme", "alex", `"project_id": "bank"`, 200),
		Entry("ask in their domain", "dana", "X-Domain-Id:acme", "alex", `"domain_id": "acme"`, 200),
		Entry("not ask in another domain's project", "dana", "X-Domain-Id:acme", "alex", `"project_id": "far"`, 403),
		Entry("not ask on the system", "dana", "X-Domain-Id:acme", "alex", `"system_scope": "all"`, 403),
		Entry("not pass for a project named as null is", "dana", "X-Domain-Id:acme", "alex", `"project_id": "None"`, 403),
		Entry("ask anywhere as system readers", "erin", "OpenStack-System-Scope:all", "alex", `"project_id": "far"`, 200),
		Entry("not ask as a domain's readers", "erin", "X-Domain-Id:acme", "alex", inShop, 403),
		Entry("ask anywhere as services", "app", "", "alex", `"system_scope": "all"`, 200),
		Entry("not ask if disabled", "gone", "", "alex", inShop, 401),
	)

	It("tells an asker without a scope that no role counts", func() {
		question := objectOf(alex, get, shopRecord)
		Expect(d.askAs("erin", "evaluation", question)).To(beRefusedWith(http.StatusForbidden, "OpenStack-System-Scope: all"))
		Expect(d.askAs("erin", "evaluation", question, "X-Domain-Id: acme")).To(And(HaveField("Status", http.StatusForbidden), Not(beRefusedWith(http.StatusForbidden, "no scope"))))
	})

	It("refuses a whole batch for one question that may not be asked", func() {
		Expect(d.askAs("alex", "evaluations", objectOf(get, shopRecord, batchOf(alex, subjectIs("blake")))).Status).To(Equal(http.StatusForbidden))
	})

	It("does not tell a project's admin which users exist", func() {
		about := func(id string) string {
			return d.askAs("dana", "evaluation", objectOf(subjectIs(id), get, shopRecord)).Body
		}
		Expect([]string{about("nobody"), about("gone")}).To(HaveEach(And(Equal(about("casey")), ContainSubstring(`"decision":false`))))
	})

	It("takes a token, and the question of a user whom only a mapping knows", func() {
		holder := d.User("alex")
		token := accessTokenIn(d.Send(d.keyway.API, tokenRequest(holder, "alex")))
		Expect(d.askWith(holder, "evaluation", objectOf(alex, get, shopRecord), "Authorization: Bearer "+token)).To(beDecided(true))
		Expect(d.askAs("blake", "evaluation", objectOf(alex, get, shopRecord), "Authorization: Bearer "+token).Status).To(Equal(http.StatusUnauthorized))

		id := fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%x\x00robin", sha256.Sum256([]byte("CN=Guest CA,O=guest")))))
		Expect(d.askWith(devca.Must(guestCA.Issue(devca.Named("robin", "guest"))), "evaluation", objectOf(subjectIs(id), get, shopRecord))).To(beDecided(true))
	})

	DescribeTable("refuses",
		func(status int, cause, endpoint string, members ...string) {
			Expect(d.ask(endpoint, members...)).To(beRefusedWith(status, cause))
		},
		Entry("two scopes", 400, "more than one", "evaluation", alex, get, shopRecord, `"context": {"domain_id": "acme", `+inShop+`}`),
		Entry("an empty scope", 400, "context.project_id", "evaluation", alex, get, shopRecord, `"context": {"project_id": ""}`),
		Entry("a list for a scope", 400, "resource.properties.project_id", "evaluation", alex, get, recordIs("7", `"project_id": ["shop"]`)),
		Entry("another system scope", 400, "only value is all", "evaluation", alex, get, shopRecord, `"context": {"system_scope": true}`),
		Entry("a repeated key", 400, "repeats the key", "evaluation", subjectIs("casey"), alex, get, shopRecord),
		Entry("a key in another case", 400, "subject is missing", "evaluation", strings.Replace(alex, "subject", "Subject", 1), get, shopRecord),
		Entry("a key both nested and dotted", 400, "twice", "evaluation", alex, remove, recordIs("7", `"owner.id": "alex"`, `"owner": {"id": "blake"}`)),
		Entry("properties that are a list", 400, "resource.properties must be", "evaluation", alex, get, `"resource": {"type": "record", "id": "7", "properties": []}`),
		Entry("an unknown semantic", 400, "evaluations_semantic", "evaluations", alex, get, shopRecord, batchOf(""), `"options": {"evaluations_semantic": {}}`),
		Entry("too large a batch", 400, "at most 1000", "evaluations", alex, get, shopRecord, batchOf(make([]string, 1001)...)),
		Entry("too long an id", 400, "subject.id is over", "evaluation", subjectIs(strings.Repeat("a", 4097)), get, shopRecord),
		Entry("too long a key", 400, "over 255 bytes", "evaluation", alex, get, recordIs("7", `"`+strings.Repeat("a", 256)+`": 1`)),
		Entry("too large a body", 413, "over 1048576 bytes", "evaluation", `"pad": "`+strings.Repeat("a", 1<<20)+`"`),
	)

	It("takes a thousand properties, nested ones included, and no more", func() {
		withMembers := func(nested int) harness.Response {
			members := make([]string, nested)
			for i := range members {
				members[i] = fmt.Sprintf(`"k%d": 1`, i)
			}
			return d.ask("evaluation", alex, get, recordIs("7", inShop, `"tags": `+objectOf(members...)))
		}
		Expect(withMembers(998)).To(beDecided(true))
		Expect(withMembers(999)).To(beRefusedWith(400, "over 1000 members"))
	})

	It("logs and counts each decision of a full batch, without its properties", func() {
		counted := func(verdict string) float64 {
			return d.keyway.Metric("keyway_checks_total", `service="orders"`, `verdict="`+verdict+`"`)
		}
		allowed, denied := counted("allow"), counted("deny")
		items := append(make([]string, 998), subjectIs("blake"), anyRecord)
		response := d.askAs("app", "evaluations", objectOf(alex, remove, ownedBy("alex"), `"context": {"secret": "hunter2"}`, batchOf(items...)), "X-Request-ID: full")
		Expect(decisionsIn(response)).To(Equal(append(slices.Repeat([]bool{true}, 998), false, false)))
		Expect(answerIn(response).Evaluations[999].Context.Error.Status).To(Equal(http.StatusBadRequest))
		Expect([]float64{counted("allow") - allowed, counted("deny") - denied}).To(Equal([]float64{998, 2}))

		Eventually(func() int { return strings.Count(d.Read("decisions.jsonl"), `"request_id":"full"`) }).Should(Equal(1000))
		log := d.Read("decisions.jsonl")
		Expect(log).To(MatchRegexp(`"full","verdict":"deny".*"path":"/access/v1/evaluations","service":"orders","rule":"orders:delete",` +
			`"asked_by":"app","subject_id":"blake","action":"orders:delete","resource_type":"record","resource_id":"7",.*"project_id":"shop","roles":\["reader"\]`))
		Expect(log).To(And(ContainSubstring(`"reason":"searched"`), Not(ContainSubstring("hunter2"))))
	})

	It("leaves a log in which replay sees no change, and access unused sees the grants in use", func() {
		totals := d.keyway.MustRun("replay", "--json", "decisions.jsonl")
		Expect(totals).To(And(MatchRegexp(`"changed": ?0\b`), MatchRegexp(`"not_replayed": ?\d{4}`)))
		Expect(d.keyway.MustRun("access", "unused", "--json", "decisions.jsonl")).To(And(ContainSubstring(`"gone"`), Not(ContainSubstring(`"app"`))))
	})

	It("follows the directory, and loses no result of a search to a change before its place", func() {
		grant := func(verb string) {
			d.keyway.MustRun("directory", verb, "--role", "reader", "--user", "app", "--project", "shop")
		}
		grant("grant")
		Eventually(d.ask).WithArguments("evaluation", subjectIs("app"), get, shopRecord).Should(beDecided(true))
		token := *answerIn(d.ask("search/subject", anyUser, get, shopRecord, pageOf(2, ""))).Page.NextToken
		grant("revoke")
		Eventually(d.ask).WithArguments("evaluation", subjectIs("app"), get, shopRecord).Should(beFalseFor("no_roles"))
		Expect(resultsIn(d.ask("search/subject", anyUser, get, shopRecord, pageOf(2, token)))).To(Equal([]string{"user/blake"}))
	})
})
