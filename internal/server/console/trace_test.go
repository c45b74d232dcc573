package console

import (
	"html"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

// outline gives a page's tree with a level in brackets, and a ! after a check that decides.
func outline(page string) string {
	var parts []string
	for _, found := range regexp.MustCompile(`<ul class="tree">|</ul>|<code>(.*?)</code>|> decides<`).FindAllStringSubmatch(page, -1) {
		parts = append(parts, map[string]string{`<ul class="tree">`: "[", "</ul>": "]", "> decides<": "!"}[found[0]]+html.UnescapeString(found[1]))
	}
	return strings.Join(parts, " ")
}

var _ = DescribeTable("a Rego decision is drawn as a tree, with the failing check marked", func(ctx SpecContext, rules, want string) {
	file := filepath.Join(GinkgoT().TempDir(), "t.rego")
	Expect(os.WriteFile(file, []byte(`package t
reads if input.request.method == "GET"
writes if input.request.method == "PUT"
`+rules), 0o600)).To(Succeed())
	check := devca.Must(devca.Must(policy.Load(config.Policy{Rego: []config.Path{config.Path(file)}, Timeout: config.Duration{Duration: pageTimeout}})).Decision("t/allow"))
	question := policy.Question{Request: &extauthz.Request{Method: "GET", Path: "/a"}}
	var page strings.Builder
	Expect(notesOf(check.Explain(ctx, question), devca.Must(check.Evaluate(ctx, question)).Verdict != rego.Allow).Render(&page)).To(Succeed())
	Expect(outline(page.String())).To(Equal(want))
},
	Entry("in its own body", "default allow := false\nallow if { reads; input.request.path == \"/writes\" }",
		`[ allow [ reads input.request.path == "/writes" ! ] allow ]`),
	Entry("in a rule that it asks", "allow if { reads; writes }",
		`[ allow [ reads writes [ writes [ input.request.method == "PUT" ! ] ] ] ]`),
	Entry("and not in one that it negates", "allow if { not writes; not reads }",
		`[ allow [ writes [ input.request.method == "PUT" ] not reads ! [ reads ] ] ]`),
	Entry("under a result that is an object", `allow := {"allowed": false} if not writes`,
		`[ allow [ writes [ input.request.method == "PUT" ! ] ] ]`),
	Entry("unless it allows", "allow if { not writes; reads }",
		`[ allow [ writes [ input.request.method == "PUT" ] reads ] ]`),
)
