//go:build openstack

package integration_test

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/format/oslo/oslotest"
)

// osloQuestion is a line of `policy eval --batch`, and the input of the translated Rego.
type osloQuestion struct {
	Rule        string         `json:"rule"`
	Credentials map[string]any `json:"credentials"`
	Target      map[string]any `json:"target"`
}

// osloTrial puts the same questions about one policy to oslo.policy, keyway and stock OPA.
type osloTrial struct {
	lab *harness.Lab
	// registered is how oslo.policy gets the defaults, and defaults is the file that keyway reads.
	registered, defaults, overrides string
	legacy                          bool
	questions                       []osloQuestion
}

func (t osloTrial) encode(value any) string {
	encoded, err := json.Marshal(value)
	t.lab.Must(err)
	return string(encoded)
}

func (t osloTrial) keyway(arguments ...string) string {
	GinkgoHelper()
	result := t.lab.Run(append(arguments, "--defaults", t.defaults, "--policy", t.overrides, fmt.Sprint("--legacy-defaults=", t.legacy))...)
	Expect(result.Code).To(BeZero(), result.Stderr)
	return result.Stdout
}

// agreed returns the answers, once all three have given the same.
func (t osloTrial) agreed() []string {
	GinkgoHelper()
	lab := t.lab
	var lines strings.Builder
	for _, question := range t.questions {
		lines.WriteString(t.encode(question) + "\n")
	}
	batch := lab.Write("questions.jsonl", lines.String())
	truth := strings.Fields(strings.NewReplacer("true", "allow", "false", "deny").Replace(lab.Output(exec.Command(
		lab.Tool("python/bin/python"), lab.Source("integration/testdata/oslo_answers.py"), t.registered, t.overrides, strconv.FormatBool(t.legacy), batch))))
	Expect(truth).To(And(HaveLen(len(t.questions)), ContainElements("allow", "deny")))

	opa, translated := lab.Tool("opa"), lab.Write("oslo.rego", t.keyway("policy", "translate"))
	lab.Output(exec.Command(opa, "fmt", "--fail", "--diff", translated))
	lab.Output(exec.Command(opa, "check", "--strict", translated))
	decisions := regexp.MustCompile(`allow|deny|unknown|error`)
	for who, output := range map[string]string{
		"keyway": t.keyway("policy", "eval", "--batch", batch),
		"stock OPA": lab.Output(exec.Command(opa, "eval", "--format=raw", "--strict-builtin-errors", "--data", translated,
			"--input", lab.Write("questions.json", t.encode(t.questions)), "[answer | some question in input; answer := data.oslo.decision with input as question]")),
	} {
		answers := decisions.FindAllString(output, -1)
		Expect(answers).To(HaveLen(len(truth)), who)
		for i, answer := range answers {
			if answer != truth[i] {
				Fail(fmt.Sprintf("%s says %s, but oslo.policy %s, to %s", who, answer, truth[i], t.encode(t.questions[i])))
			}
		}
	}
	return truth
}

// A failure is repeated by passing the run's seed as -ginkgo.seed.
var _ = Describe("beside the real oslo.policy", Label("openstack"), func() {
	DescribeTable("keyway and stock OPA give its answers for a policy made up from the seed", func(legacy bool, offset int64) {
		lab, generate := harness.New(GinkgoT()), oslotest.New(GinkgoRandomSeed()+offset)
		generated := generate.Policy(120)
		defaults := lab.Write("defaults.json", generated.Defaults)
		trial := osloTrial{lab: lab, registered: defaults, defaults: defaults, overrides: lab.Write("policy.json", generated.Overrides), legacy: legacy}
		for range 2000 {
			rule := oslotest.Pick(generate, append(generated.Rules, "never_defined")...)
			trial.questions = append(trial.questions, osloQuestion{rule, generate.Credentials(), generate.Target()})
		}
		trial.agreed()
	}, Entry("with new defaults", false, int64(0)), Entry("with legacy defaults", true, int64(1)))

	It("they give Nova's answers from its generated sample, and diff finds who loses without legacy defaults", func() {
		lab, generate := harness.New(GinkgoT()), oslotest.New(GinkgoRandomSeed())
		sample := lab.Write("nova.yaml", lab.Output(exec.Command(lab.Tool("python/bin/oslopolicy-sample-generator"), "--namespace", "nova")))
		trial := osloTrial{lab: lab, registered: "nova", defaults: sample, overrides: lab.Write("policy.yaml", "")}

		var diff struct {
			Changes []struct {
				Rule, Change string
				Loses        osloQuestion
			}
		}
		lab.Must(json.Unmarshal([]byte(lab.Run("policy", "diff", "--json", "--old-legacy-defaults", sample, sample).Stdout), &diff))
		Expect(diff.Changes).To(And(HaveEach(HaveField("Change", "stricter")), ContainElement(HaveField("Rule", "os_compute_api:servers:delete"))))
		changed := map[string]bool{}
		for _, change := range diff.Changes {
			change.Loses.Rule, changed[change.Rule] = change.Rule, true
			trial.questions = append(trial.questions, change.Loses)
		}

		rules := regexp.MustCompile(`(?m)^#"(.+?)": `).FindAllStringSubmatch(lab.Read("nova.yaml"), -1)
		Expect(len(rules)).To(BeNumerically(">", 200))
		for _, rule := range rules {
			for range 6 {
				credentials := generate.Credentials()
				role := oslotest.Pick(generate, "admin", "manager", "member", "reader", "service", "other")
				credentials["roles"], credentials["is_admin"] = []string{role}, role == "admin"
				target := map[string]any{"project_id": "p1", "user_id": oslotest.Pick(generate, "u1", "u2")}
				trial.questions = append(trial.questions, osloQuestion{rule[1], credentials, target})
			}
		}

		now := trial.agreed()
		trial.legacy = true
		before := trial.agreed()
		Expect(before[:len(diff.Changes)]).To(HaveEach("allow"))
		Expect(now[:len(diff.Changes)]).To(HaveEach("deny"))
		for i, question := range trial.questions {
			Expect(now[i] == before[i] || changed[question.Rule]).To(BeTrue(), "diff missed %s", question.Rule)
		}
	})
})
