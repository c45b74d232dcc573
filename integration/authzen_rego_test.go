package integration_test

import (
	"net/http"
	"os/exec"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/reason"
)

var _ = Describe("the decision API, over Rego", Ordered, ContinueOnFailure, func() {
	var d *decisionAPI
	alex, get := subjectIs("alex"), actionIs("orders:get")
	const service = "policy: {file: policy.yaml, rego: [orders.rego], timeout: 30s}"

	BeforeAll(func() {
		d = newDecisionAPI(staffRecords)
		d.Write("orders.rego", `package orders

resources contains {"type": "record", "id": project, "properties": {"project_id": project}} if some project in ["shop", "bank", "far"]

resources contains "a string" if input.context.broken

allow if data.oslo.allow[input.action.name]

allow if {
	input.action.name == "match"
	"member" in input.identity.roles
	not regex.match(input.context.pattern, "x")
}
`)
		d.start("{decision: data.orders.allow}", service)
	})

	It("gives the policy the subject's roles, the target and the one-line rules", func() {
		Expect(d.ask("evaluation", alex, get, recordIs("7", inShop))).To(beDecided(true))
		Expect(d.ask("evaluation", subjectIs("blake"), actionIs("orders:create"), recordIs("7", inShop))).To(beFalseFor("policy_denied"))
		Expect(answerIn(d.ask("evaluation", alex, get, recordIs("7"), `"context": {`+inShop+`}`)).Context.Missing).To(Equal([]string{"project_id"}))
		Expect(resultsIn(d.ask("search/action", alex, recordIs("7", inShop)))).To(Equal([]string{"orders:create", "orders:get"}))
	})

	It("asks about each listed resource in its own project, and shows an admin only those of hers", func() {
		Expect(resultsIn(d.ask("search/resource", alex, get, anyRecord))).To(Equal([]string{"record/bank", "record/shop"}))
		Expect(resultsIn(d.askAs("dana", "search/resource", objectOf(alex, get, recordIs("", inShop))))).To(Equal([]string{"record/shop"}))
	})

	It("answers a policy's failure with 503, or in a batch for that item alone", func() {
		match, record := actionIs("match"), recordIs("7", inShop)
		Expect(d.ask("evaluation", alex, match, record, `"context": {"pattern": "("}`).Status).To(Equal(http.StatusServiceUnavailable))
		Expect(d.ask("search/subject", anyUser, match, record, `"context": {"pattern": "("}`).Status).To(Equal(http.StatusServiceUnavailable))
		Expect(d.ask("search/resource", alex, get, anyRecord, `"context": {"broken": true}`).Status).To(Equal(http.StatusServiceUnavailable))
		response := d.ask("evaluations", alex, match, record, batchOf(`"context": {"pattern": "("}`, `"context": {"pattern": "y"}`))
		Expect(decisionsIn(response)).To(Equal([]bool{false, true}))
		Expect(answerIn(response).Evaluations[0].Context.Error.Status).To(Equal(http.StatusServiceUnavailable))
	})

	It("counts a block, for the subject and for the asker", func() {
		blake, record := subjectIs("blake"), recordIs("7", inShop)
		Expect(resultsIn(d.ask("search/resource", blake, get, anyRecord))).To(Equal([]string{"record/shop"}))
		d.keyway.MustRun("block", "add", "--user", "blake")
		Eventually(d.ask).WithArguments("evaluation", blake, get, record).Should(beFalseFor("blocked"))
		Expect(resultsIn(d.ask("search/subject", anyUser, get, record))).To(Equal([]string{"user/alex"}))
		Expect(resultsIn(d.ask("search/resource", blake, get, anyRecord))).To(BeEmpty())
		Expect(d.askAs("blake", "evaluation", objectOf(blake, get, record)).Status).To(Equal(reason.Blocked.Status))

		stolen := d.User("app")
		d.keyway.MustRun("block", "add", "--cert", d.Write("stolen.pem", string(stolen.CertPEM())))
		Eventually(d.askWith).WithArguments(stolen, "evaluation", objectOf(alex, get, record)).Should(HaveField("Status", reason.Blocked.Status))
	})

	It("stops counting a grant at its end, for the subject and for the asker", func() {
		asking := func() harness.Response {
			return d.askAs("casey", "evaluation", objectOf(alex, get, recordIs("7", inShop)), "X-Project-Id: bank")
		}
		about := func() harness.Response {
			return d.ask("evaluation", subjectIs("casey"), get, recordIs("7", `"project_id": "bank"`))
		}
		grant := func(role, length string) {
			d.keyway.MustRun("directory", "grant", "--role", role, "--user", "casey", "--project", "bank", "--for", length)
		}
		grant("reader", "1h")
		grant("service", "1h")
		Eventually(asking).Should(HaveField("Status", http.StatusOK))
		Expect(about()).To(beDecided(true))
		grant("service", "1s")
		Eventually(asking).Should(HaveField("Status", http.StatusForbidden))
		grant("reader", "1s")
		Eventually(about).Should(beFalseFor("no_roles"))
	})

	DescribeTable("refuses at load",
		func(authzen, service, rule, message string) {
			d.Write("bad.rego", "package bad\n\n"+rule+"\n")
			result := d.NewKeyway(decisionConfig(authzen, service)).Run("validate")
			Expect(result.Code).NotTo(BeZero())
			Expect(result.Stdout + result.Stderr).To(ContainSubstring(message))
		},
		Entry("an unknown service", "{service: order}", service, "", `"order", which is not in services`),
		Entry("no service among several", "{}", service+"}, {name: other", "", "api.authzen needs service"),
		Entry("a service without rules", "{}", "policy: {rego: [bad.rego]}", "allow := true", "no rules to ask"),
		Entry("an unknown decision", "{decision: data.orders.alow}", service, "", "no Rego rule defines data.orders.alow"),
		Entry("a misspelt input", "{decision: data.bad.allow}", "policy: {rego: [bad.rego]}", `allow if input.action.nme == "x"`, "input.action.nme"),
		Entry("a decision that reads the proxy's request", "{decision: data.bad.allow}", "policy: {rego: [bad.rego]}", `allow if not input.request.headers.x`, "reads input.request"),
		Entry("a question's input in another service", "{service: orders}",
			"policy: {file: policy.yaml}}, {name: other, policy: {rego: [bad.rego]}, routes: [{path: /, decision: data.bad.allow}]", `allow if not input.context.x`, "input.context"),
	)

	It("is not served without api.authzen", func() {
		d.keyway = d.Keyway(apiSection + shopConfig + "state_dir: second\n")
		Expect(d.ask("evaluation", alex, get, recordIs("7", inShop)).Status).To(Equal(http.StatusNotFound))
	})
})

var _ = It("lets only an order's owner delete it, in the example application of the decision API behind Envoy", func() {
	lab := harness.New(GinkgoT())
	build := exec.Command("go", "build", "-o", lab.Path("orders"), ".")
	build.Dir = lab.Source("demo/orders")
	lab.Output(build)
	for _, name := range []string{"policy.yaml", "directory.yaml"} {
		lab.Write(name, lab.Read(lab.Source("demo/orders/"+name)))
	}
	addresses := strings.NewReplacer(`{api: "127.0.0.1:5000"}`, `{grpc: "$grpc", admin: "$admin", api: "$api"}`, "localhost:5000", "$api")
	keyway := lab.Keyway(addresses.Replace(lab.Read(lab.Source("demo/orders/keyway.yaml"))))
	lab.WritePair("orders", lab.User("orders"))
	address := lab.FreeAddress()
	lab.Start("orders", exec.Command(lab.Path("orders"), "-listen", address, "-keyway", "https://"+keyway.API)).
		Await("listen", func() bool { return harness.Listening(address) })
	envoy := lab.Envoy(harness.EnvoyOptions{Keyway: keyway.GRPC, Upstream: address})

	created := envoy.Do(harness.Request{As: lab.User("alex"), Method: http.MethodPost, Path: "/v1/shop/orders"})
	Expect(created.Status).To(Equal(http.StatusCreated))
	remove := func(user string, headers ...string) harness.Response {
		return envoy.Traced(harness.Request{As: lab.User(user), Method: http.MethodDelete, Path: created.Header.Get("Location"), Headers: headers})
	}
	Expect(remove("casey")).To(beDeniedFor(http.StatusForbidden, "policy_denied"), "a reader is stopped at the proxy")
	Expect(remove("blake", "X-User-Id: alex")).To(And(beRefusedWith(http.StatusForbidden, "You may not delete"), HaveField("Reason", "deferred")))
	Expect(remove("alex").Status).To(Equal(http.StatusNoContent))
	Expect(remove("alex").Status).To(Equal(http.StatusNotFound))
})
