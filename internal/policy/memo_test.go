package policy_test

import (
	"context"
	"fmt"
	"strings"
	"sync"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/format/oslo/oslotest"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/mapping"
	"github.com/keyway/keyway/rego"
)

func anyQuestion(g oslotest.Generator) policy.Question {
	text := func() string {
		return oslotest.Pick(g, "p1", "p2", "u1", "1", "admin", "None", "True", "", "\xff", "\xfe")
	}
	var question policy.Question
	for _, key := range oslotest.TargetKeys {
		if g.IntN(4) > 0 {
			question.Target = append(question.Target, rego.Field{Key: key, Value: text()})
		}
	}
	identity := &extauthz.Identity{User: extauthz.Ref{ID: "u1", Name: text()}, Roles: oslotest.Some(g, oslotest.Roles...), AdminProject: g.IntN(2) == 0}
	switch g.IntN(6) {
	case 0:
		identity = nil
	case 1:
		identity.System = true
	case 2:
		identity.Domain.ID = "p1"
	default:
		identity.Project.ID = oslotest.Pick(g, "p1", "p2", "")
	}
	attributes := oslotest.Pick(g, nil, mapping.Attributes{"A": oslotest.Some(g, "a", "b", "ab")})
	question.Caller = policy.NewCaller(identity, func() mapping.Attributes { return attributes })
	var headers []string
	for _, name := range oslotest.Some(g, "x-a", "x-a", "x-b", "content-length", "content-encoding") {
		headers = append(headers, name, oslotest.Pick(g, "", "1", "20"))
	}
	headers = append(headers, "content-type", oslotest.Pick(g, "application/json", "application/x-www-form-urlencoded", "text/plain"))
	question.Request = request(oslotest.Pick(g, "GET", "PUT"), oslotest.Pick(g, "/a", "/b?q=1", "/a?q=2", "/%"), oslotest.Pick(g, "", "1", "2", "{"), headers...)
	question.Request.ContextExtensions = oslotest.Pick(g, nil, map[string]string{"k": text()})
	return question
}

func expectSameAsFresh(ctx context.Context, check *policy.Check, question policy.Question) {
	GinkgoHelper()
	remembered, err := check.Evaluate(ctx, question)
	fresh, freshErr := check.EvaluateFresh(ctx, question)
	Expect(fmt.Sprint(err)).To(Equal(fmt.Sprint(freshErr)))
	Expect(remembered).To(Equal(fresh), "%s: %v", check, question.Target)
}

// readings are ways to read the input. Each defines v, which the decision shows in its body.
var readings = []string{
	`v := input.identity.user.name`,
	`v := input.identity.roles[_] if count(input.identity.roles) == 1`,
	`v := input.credentials.is_admin`,
	`v := input.certificate.attributes.A`,
	`v := input.certificate`,
	`v := input.target.flag`,
	`v := input.target`,
	`v := [input.request.headers["x-a"], input.request.headers["x-b"]]`,
	`v := object.get(input.request.headers, "x-a", "none")`,
	`v := object.get(input, ["request", "method"], "none")`,
	`v := [input.parsed_body, input.truncated_body]`,
	`v := input.request.body`,
	`v := [input.parsed_path, input.parsed_query]`,
	`v := input.attributes.contextExtensions.k`,
	`v := input.attributes.request.http.body`,
	`v := 1 if input.request.method == "GET" else := input.target.flag`,
	`v := {name | some name, _ in input.target; every role in input.identity.roles { role != input.target.flag }}`,
	`v := $"{input.request.method} {input.target.flag}"`,
	"f(key) := input.target[key]\nv := f(\"flag\")",
	"f(_) := 1\ng(_) := input.request.method\nv := x if x := f(0) with f as g",
	"w := input.target.flag\nv := x if x := w with input.target.flag as input.request.method",
	"by.GET := input.target.flag\nby.PUT := input.identity.system\nv := by[input.request.method]",
	`v := data.oslo.verdict("api:rule-5")`,
	`v := {name | some name, _ in data.oslo.allow}`,
	`v := [data.oslo.api_rule_4, input.target.flag]`,
}

var _ = Describe("the memo", func() {
	It("gives the answers of OPA for any oslo policy, from many goroutines", func(ctx SpecContext) {
		generated := oslotest.New(GinkgoRandomSeed()).Policy(12)
		files := settings(generated.Overrides, "")
		files.Defaults = write("defaults.json", generated.Defaults)
		set := must(policy.Load(files))
		var askers sync.WaitGroup
		for asker := range int64(3) {
			askers.Go(func() {
				defer GinkgoRecover()
				generate := oslotest.New(GinkgoRandomSeed() + asker)
				for range 300 {
					expectSameAsFresh(ctx, must(set.Rule(oslotest.Pick(generate, generated.Rules...))), anyQuestion(generate))
				}
			})
		}
		askers.Wait()
		Expect(set.Remembered()).To(BeNumerically(">", 0))
	})

	It("gives the answers of OPA however a decision reads its input", func(ctx SpecContext) {
		generate := oslotest.New(GinkgoRandomSeed())
		files := settings("", "")
		files.Defaults = write("defaults.json", generate.Policy(6).Defaults)
		for i, reading := range readings {
			module := fmt.Sprintf("package t%d\n%s\n"+`allow := {"allowed": false, "body": sprintf("%%v", [v])}`, i, reading)
			files.Rego = append(files.Rego, write("t.rego", module))
		}
		set := must(policy.Load(files))
		for range 40 {
			question := anyQuestion(generate)
			for i := range readings {
				expectSameAsFresh(ctx, must(set.Decision(fmt.Sprintf("t%d/allow", i))), question)
			}
		}
	})

	DescribeTable("has entries for 20 requests that differ in what a decision does not read", func(module string, entries int) {
		set := must(policy.Load(settings("r: project_id:%(project_id)s", module)))
		for i := range 20 {
			id := fmt.Sprint(i)
			asked := policy.Question{
				Caller: memberWith(func(identity *extauthz.Identity) { identity.User.ID = id }), Target: target("project_id", "shop", "id", id),
				Request: request("GET", "/"+id, strings.Repeat("x", 5000), "x-request-id", id, "x-tier", "gold"),
			}
			Expect(verdict(must(set.Decision("t/allow")), asked)).To(Equal(rego.Allow))
		}
		Expect(set.Remembered()).To(Equal(entries))
	},
		Entry("one", `allow if { input.request.headers["x-tier"] == "gold"; input.target.project_id == input.identity.project.id }`, 1),
		Entry("one through a translated rule", `allow if data.oslo.allow["r"]`, 1),
		Entry("one through a verdict", `allow if data.oslo.verdict("r") == "allow"`, 1),
		Entry("none if it reads the clock", `allow if time.now_ns() > 0`, 0),
		Entry("none if a replacement does", "f(_, _) := 1\nallow if f(\"a\", 2) < 2 with f as rand.intn", 0),
		Entry("none if an else does", `allow := false if input.identity.system else := rand.intn("a", 2) < 2`, 0),
		Entry("none if it verifies certificates", `allow if not crypto.x509.parse_and_verify_certificates("")[0]`, 0),
		Entry("none if it reads the request's id", `allow if not input.attributes.request.http.id`, 0),
		Entry("none if it reads a large body", `allow if input.parsed_body == null`, 0),
	)

	It("stays bounded", func() {
		set := must(policy.Load(settings("", "allow if input.target.id")))
		check, padding := must(set.Decision("t/allow")), strings.Repeat("x", 4000)
		for i := range 3000 {
			verdict(check, policy.Question{Target: target("id", fmt.Sprint(i, padding))})
		}
		Expect(set.Remembered() * len(padding)).To(BeNumerically("<", 8<<20))
	})
})
