package integration_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// askerDirectory adds to the shop the user app, which may ask about anyone.
const askerDirectory = `
users: [{id: app, name: app, domain_id: acme, default_project_id: bank}]
roles: [{id: service, name: service}]
assignments: [{role: service, user: app, project: bank}]
`

// decisionAPI is a server with api.authzen.
type decisionAPI struct {
	*harness.Lab
	keyway *harness.Keyway
}

// newDecisionAPI takes the records to add to the shop. A spec then writes the policy and calls start.
func newDecisionAPI(records string) *decisionAPI {
	d := &decisionAPI{Lab: harness.New(GinkgoT())}
	writeShop(d.Lab)
	d.Write("asker.yaml", askerDirectory)
	d.Write("more.yaml", records)
	return d
}

// decisionConfig takes api.authzen, and the keys of the one service besides its name.
func decisionConfig(authzen, service string) string {
	return apiSection + "  authzen: " + authzen + "\nstore: {files: [directory.yaml, asker.yaml, more.yaml]}\n" + shopCertificates +
		"telemetry: {decision_log: {file: decisions.jsonl}}\nservices: [{name: orders, " + service + "}]\n"
}

func (d *decisionAPI) start(authzen, service string) {
	d.keyway = d.Keyway(decisionConfig(authzen, service))
}

func (d *decisionAPI) askAs(asker, endpoint, body string, headers ...string) harness.Response {
	return d.askWith(d.User(asker), endpoint, body, headers...)
}

func (d *decisionAPI) askWith(certificate *devca.KeyPair, endpoint, body string, headers ...string) harness.Response {
	return d.Send(d.keyway.API, harness.Request{
		As: certificate, Method: http.MethodPost, Path: "/access/v1/" + endpoint, Body: body, Headers: append(headers, "Content-Type: application/json"),
	})
}

func (d *decisionAPI) ask(endpoint string, members ...string) harness.Response {
	return d.askAs("app", endpoint, objectOf(members...))
}

// objectOf joins members such as those of subjectIs into an object.
func objectOf(members ...string) string { return "{" + strings.Join(members, ", ") + "}" }

func withProperties(part, fields string, properties []string) string {
	if len(properties) > 0 {
		fields += `, "properties": ` + objectOf(properties...)
	}
	return fmt.Sprintf(`%q: {%s}`, part, fields)
}

func subjectIs(id string, properties ...string) string {
	return withProperties("subject", fmt.Sprintf(`"type": "user", "id": %q`, id), properties)
}

func actionIs(name string, properties ...string) string {
	return withProperties("action", fmt.Sprintf(`"name": %q`, name), properties)
}

func recordIs(id string, properties ...string) string {
	return withProperties("resource", fmt.Sprintf(`"type": "record", "id": %q`, id), properties)
}

func batchOf(items ...string) string { return `"evaluations": [{` + strings.Join(items, "}, {") + `}]` }

const (
	anyUser   = `"subject": {"type": "user"}`
	anyRecord = `"resource": {"type": "record"}`
)

type authzenAnswer struct {
	Decision *bool
	Context  struct {
		Code, Reason string
		Missing      []string
		Error        struct{ Status int }
	}
	Evaluations []authzenAnswer
	Results     []struct{ Type, ID, Name string }
	Page        struct {
		NextToken *string `json:"next_token"`
		Count     int
	}
}

func answerIn(response harness.Response) authzenAnswer {
	GinkgoHelper()
	Expect(response.Status).To(Equal(http.StatusOK), "%v %s", response.Err, response.Body)
	Expect(response.Header.Get("Content-Type")).To(Equal("application/json"))
	return decodeJSON[authzenAnswer](response.Body)
}

func beDecided(decision bool) types.GomegaMatcher {
	return WithTransform(answerIn, HaveField("Decision", HaveValue(Equal(decision))))
}

func beFalseFor(code string) types.GomegaMatcher {
	return And(beDecided(false), WithTransform(answerIn, HaveField("Context.Code", code)))
}

func beRefusedWith(status int, message string) types.GomegaMatcher {
	return And(HaveField("Status", status), HaveField("Body", ContainSubstring(message)))
}

func decisionsIn(response harness.Response) (decisions []bool) {
	GinkgoHelper()
	answer := answerIn(response)
	Expect(answer.Decision).To(BeNil())
	for _, item := range answer.Evaluations {
		decisions = append(decisions, *item.Decision)
	}
	return decisions
}

// resultsIn gives each result as TYPE/ID, or an action's name.
func resultsIn(response harness.Response) []string {
	GinkgoHelper()
	answer, results := answerIn(response), []string{}
	Expect(answer.Results).NotTo(BeNil(), "results must be an array")
	for _, result := range answer.Results {
		results = append(results, strings.TrimPrefix(result.Type+"/"+result.ID+result.Name, "/"))
	}
	return results
}

func pageOf(limit int, token string) string {
	page, _ := json.Marshal(map[string]any{"limit": limit, "token": token})
	return `"page": ` + string(page)
}
