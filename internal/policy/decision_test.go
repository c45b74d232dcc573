package policy_test

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

func expectRefusal(check *policy.Check, question policy.Question, code *reason.Code, detail string) {
	GinkgoHelper()
	answer, err := check.Evaluate(GinkgoT().Context(), question)
	Expect(err).To(And(MatchError(code.Is, code.Name), MatchError(ContainSubstring(detail))))
	Expect(answer).To(BeZero())
}

// loadError returns why data.t.allow cannot be asked.
func loadError(settings config.Policy) error {
	set, err := policy.Load(settings)
	if err == nil {
		_, err = set.Decision("data.t.allow")
	}
	if err == nil {
		err = set.CheckInput()
	}
	return err
}

func archive(files map[string]string) string {
	var packed bytes.Buffer
	zipper := gzip.NewWriter(&packed)
	writer := tar.NewWriter(zipper)
	for name, text := range files {
		Expect(writer.WriteHeader(&tar.Header{Name: name, Size: int64(len(text)), Mode: 0o600})).To(Succeed())
		must(writer.Write([]byte(text)))
	}
	Expect(writer.Close()).To(Succeed())
	Expect(zipper.Close()).To(Succeed())
	return packed.String()
}

var _ = Describe("a Rego decision", func() {
	Describe("loads", func() {
		bundle := map[string]string{
			"/authz/t.rego":         "\ufeffpackage t\r\nallow if data.teams.ops.members[_] == input.identity.user.name\r\n",
			"/authz/t_test.rego":    "package t\ntest_allows if allow with input as {\"identity\": {\"user\": {\"name\": \"alex\"}}}\ntest_wrong if {\nprint(\"why\")\nallow\n}",
			"./teams/ops/data.yaml": "members: [alex]",
			"/.manifest":            `{"roots": [""]}`,
			"/..data/t.rego":        "not Rego",
			"/notes.json":           "not JSON",
		}
		expectBundle := func(paths ...config.Path) *policy.Set {
			GinkgoHelper()
			withPaths := settings("", "")
			withPaths.Rego = paths
			set := must(policy.Load(withPaths))
			for _, name := range []string{"data.t.allow", "t.allow", "t/allow", "/t/allow"} {
				check := must(set.Decision(name))
				Expect(verdict(check, policy.Question{Caller: withRoles()})).To(Equal(rego.Allow))
				Expect(verdict(check, policy.Question{})).To(Equal(rego.Deny))
			}
			Expect(set.Warnings()).To(BeEmpty())
			return set
		}

		It("from a folder, with its data and tests", func(ctx SpecContext) {
			dir := GinkgoT().TempDir()
			for name, text := range bundle {
				writeIn(dir, name, text)
			}
			Expect(expectBundle(config.Path(dir)).RunTests(ctx)).To(ConsistOf(
				And(HaveField("Name", "data.t.test_allows"), HaveField("Failure", "")),
				And(HaveField("Position.Line", 3), HaveField("Failure", ContainSubstring("why"))),
			))
		})

		It("from a bundle archive", func() { expectBundle(write("bundle.tar.gz", archive(bundle))) })

		It("from single files, in the syntax before Rego 1.0 too", func() {
			expectBundle(write("t.rego", "package t\nallow { data.teams.ops[_] == input.identity.user.name }"), write("any.json", `{"teams": {"ops": ["alex"]}}`))
		})

		It("with a warning of data that nothing defines", func() {
			set := must(policy.Load(settings("", "allow if not data.blocked[input.identity.user.id]")))
			must(set.Decision("t/allow"))
			Expect(set.Warnings()).To(ConsistOf(ContainSubstring("t.rego:2: no rule or data file defines data.blocked")))
		})
	})

	DescribeTable("does not load", func(rules, module, message string) {
		Expect(loadError(settings(rules, module))).To(MatchError(MatchRegexp(message)))
	},
		Entry("with a syntax error", "", "allow if {", `t.rego:2: unexpected eof`),
		Entry("with a typo in identity", "", "allow if input.identity.usr.id", `t.rego:2: undefined ref: input.identity.usr.id; did you mean "user"`),
		Entry("with a typo in certificate", "", "allow if input.certificate.nonsense", `input.certificate has only attributes, issuer`),
		Entry("with a typo in request", "", "allow if not input.request.metod", `did you mean "method"`),
		Entry("with a typo in target", "", "allow if input.targets.id", `did you mean "target"`),
		Entry("with a typo in the plugin's input", "", "import input.attributes.request.http\nallow if http.header.x", `did you mean "headers"`),
		Entry("with the wrong type", "", `allow if input.identity.roles == "admin"`, `match error`),
		Entry("with recursion", "r: '@'", "allow if other\nother if allow", `is recursive`),
		Entry("under another name", "", "alow := true", `no Rego rule defines data.t.allow; did you mean "data.t.alow"`),
		Entry("as a function", "", "allow(_) := true", `data.t.allow cannot be asked`),
		Entry("with http.send", "", `allow if http.send({"method": "GET", "url": "http://localhost"})`, `policy.allow_network`),
		Entry("with a DNS look-up", "", `allow if net.lookup_ip_addr("localhost")`, `policy.allow_network`),
		Entry("with an undefined oslo rule", "orders:get: '@'", `allow if not data.oslo.allow["orders:got"]`, `t.rego:2: .*did you mean "orders:get"`),
		Entry("with an undefined oslo verdict", "orders:get: '@'", `allow if data.oslo.verdict("orders:got") == "deny"`, `did you mean "orders:get"`),
		Entry("with a misspelt translated name", "orders:get: '@'", `allow if not data.oslo.orders_got`, `did you mean "orders_get"`),
		Entry("with oslo rules that the service lacks", "", `allow if not data.oslo.banned`, `set policy.file`),
	)

	DescribeTable("does not load from", func(name, text, message string) {
		broken := settings("r: '@'", "allow := true")
		broken.Rego = append(broken.Rego, write("data.json", `{"a": {"b": 1}}`), write(name, text))
		Expect(loadError(broken)).To(MatchError(ContainSubstring(message)))
	},
		Entry("a module that extends the translated rules", "more.rego", "package oslo\nr := true", "more.rego: data.oslo holds the translated oslo rules"),
		Entry("data that clashes with data", "more.yaml", "a: {b: 2}", "another file also sets data.a.b"),
		Entry("data that clashes with a rule", "more.yaml", "t: {allow: true}", "conflicting rule"),
		Entry("data that Rego cannot hold", "more.json", `{"n": 1e999999}`, "more.json: invalid number"),
		Entry("a file of another kind", "policy.txt", "", "not a .rego file"),
		Entry("an archive that is cut short", "b.tar.gz", "\x1f\x8b\x08", "not a whole .tar.gz bundle"),
	)

	Describe("denies", func() {
		It("when undefined", func() {
			Expect(verdict(decision(settings("", "allow if input.identity.system")), policy.Question{})).To(Equal(rego.Deny))
		})

		DescribeTable("with an error", func(module, detail string) {
			expectRefusal(decision(settings("", module)), policy.Question{Request: request("GET", "/", "")}, reason.PolicyError, detail)
		},
			Entry(nil, "allow := true if input.request.method\nallow := false if input.request.path", "conflicting values"),
			Entry(nil, `allow := "yes"`, "of type string"),
			Entry(nil, `allow := {"allowed": "true"}`, `a boolean "allowed"`),
			Entry(nil, `allow := {"allowed": true, "headers": {"x": 1}}`, `"headers" has a value of type number`),
			Entry(nil, `allow := {"allowed": false, "http_status": 299}`, "a known HTTP status"),
			Entry(nil, `allow := {"allowed": true, "dynamic_metadata": 1}`, "dynamic_metadata"),
		)

		It("when a failed built-in would have let it allow, unless told to ignore that", func() {
			failing, asked := settings("", "large if to_number(input.target.n) > 10\nallow if not large"), policy.Question{Target: target("n", "secret")}
			expectRefusal(decision(failing), asked, reason.PolicyError, "t.rego:2 failed")
			failing.IgnoreBuiltinErrors = true
			Expect(verdict(decision(failing), asked)).To(Equal(rego.Allow))
		})

		It("in its own words when a built-in failed on the way to a denial", func(ctx SpecContext) {
			check := decision(settings("", `allow := true if io.jwt.decode(input.target.token) else := {"allowed": false, "http_status": 401}`))
			Expect(check.Evaluate(ctx, policy.Question{Target: target("token", "junk")})).To(HaveField("Status", 401))
		})

		It("when it runs out of time, and does not remember that", func() {
			slow := settings("", "n := numbers.range(1, 5000)\nfound if {\nsome a in n\nsome b in n\nsome c in n\na + b + c < 0\n}\nallow if not found")
			slow.Timeout.Duration = 10 * time.Millisecond
			set := must(policy.Load(slow))
			expectRefusal(must(set.Decision("t/allow")), policy.Question{}, reason.PolicyTimeout, "policy.timeout is 10ms")
			Expect(set.Remembered()).To(BeZero())
		})
	})

	It("reaches only the hosts that are allowed, and asks them every time", func() {
		var calls atomic.Int32
		server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { calls.Add(1) }))
		DeferCleanup(server.Close)
		calling := settings("", fmt.Sprintf(`allow if http.send({"method": "GET", "url": %q}).status_code == 200`, server.URL))
		calling.AllowNetwork = []string{"policy.example.com"}
		Expect(verdict(decision(calling), policy.Question{})).To(Equal(rego.Deny))
		Expect(calls.Load()).To(BeZero())
		calling.AllowNetwork = []string{"127.0.0.1"}
		check := decision(calling)
		Expect([]rego.Verdict{verdict(check, policy.Question{}), verdict(check, policy.Question{})}).To(HaveEach(rego.Allow))
		Expect(calls.Load()).To(BeEquivalentTo(2))
	})

	DescribeTable("calls translated rules", func(module string, want rego.Verdict, fields ...string) {
		const rules = "{owner: user_id:%(owner)s, admin: is_admin:True, context_is_admin: role:member, nobody: domain_id:%(owner)s, " +
			"creator: user_id:%(creator)s, remote: 'http://example.com', guest: not user_id:%(owner)s, keyway: role:x}"
		Expect(verdict(decision(settings(rules, module)), policy.Question{Caller: withRoles("member"), Target: target(fields...)})).To(Equal(want))
	},
		Entry("by their oslo name", `allow if data.oslo.allow["owner"]`, rego.Allow, "owner", "u-alex"),
		Entry("by their Rego name", `allow if data.oslo.owner`, rego.Deny, "owner", "u-blake"),
		Entry("by a name chosen at run time", `allow if data.oslo.allow[input.target.rule]`, rego.Allow, "rule", "admin"),
		Entry("with a target of its own", `allow if data.oslo.owner with input.target as {"owner": input.identity.user.id}`, rego.Allow),
		Entry("and is unknown when they are", `allow if data.oslo.owner`, rego.Unknown),
		Entry("and is not granted by negating an unknown one", `allow if not data.oslo.owner`, rego.Unknown),
		Entry("and is not granted by one unknown rule offsetting another", "allow if data.oslo.owner\nallow if not data.oslo.allow.nobody", rego.Unknown),
		Entry("nor when they are named at run time", "allow if data.oslo.allow[input.target.a]\nallow if not data.oslo.allow[input.target.b]",
			rego.Unknown, "a", "owner", "b", "creator"),
		Entry("nor when they are named in a loop", `allow if count({name | some name in ["owner", "creator"]; data.oslo.allow[name]}) != 1`, rego.Unknown),
		Entry("nor when they are read as one document", "all := data.oslo.allow\nallow if all.owner\nallow if not all.creator", rego.Unknown),
		Entry("nor when they are asked through a helper", "allow if data.oslo.permits(\"owner\")\nallow if not data.oslo.permits(\"creator\")", rego.Unknown),
		Entry("nor by one rule offsetting itself under another input",
			"allow if data.oslo.owner\nallow if not data.oslo.owner with input.credentials.user_id as \"u-blake\"", rego.Unknown),
		Entry("nor by negating a remote check under an input of its own", `allow if not data.oslo.remote with input as {}`, rego.Unknown),
		Entry("nor by a key that an input of its own lacks", `allow if data.oslo.guest with input as {"credentials": input.credentials}`, rego.Unknown),
		Entry("and takes a target as complete when told to", `allow if data.oslo.guest with input.partial as false`, rego.Allow),
		Entry("and allows whichever way one unknown rule comes out", "allow if data.oslo.owner\nallow if not data.oslo.owner", rego.Allow),
		Entry("and allows when two unknown ones do not matter", "allow if data.oslo.owner\nallow if not data.oslo.creator\nallow if data.oslo.admin", rego.Allow),
		Entry("and denies when they do not matter", "allow if {\ndata.oslo.owner\nnot data.oslo.creator\nnot data.oslo.admin\n}", rego.Deny),
		Entry("and is unknown when there are too many ways to try",
			`allow if count([n | some n in numbers.range(1, 9); data.oslo.owner with input.target.n as format_int(n, 10)]) != 8`, rego.Unknown),
		Entry("and still denies then if no way allows",
			`allow if count([n | some n in numbers.range(1, 9); data.oslo.owner with input.target.n as format_int(n, 10)]) > 9`, rego.Deny),
		Entry("and allows when an unknown one does not matter", "allow if data.oslo.owner\nallow if data.oslo.admin", rego.Allow),
		Entry("and may ask for the verdict", `allow if data.oslo.verdict("owner") == "unknown"`, rego.Allow),
		Entry("and is not granted by the text None", `allow if data.oslo.nobody`, rego.Deny, "owner", "None"),
	)

	It("keeps its edits when it is unknown, and refuses edits that are themselves in doubt", func(ctx SpecContext) {
		const rules = "owner: user_id:%(owner)s"
		asked := policy.Question{Caller: withRoles()}
		deferrable := decision(settings(rules, `allow := {"allowed": true, "request_headers_to_remove": ["x-tier"]} if data.oslo.owner`))
		Expect(deferrable.Evaluate(ctx, asked)).To(Equal(policy.Answer{Verdict: rego.Unknown, Edits: &extauthz.Edits{RemoveHeaders: []string{"x-tier"}}}))
		Expect(deferrable.Explain(ctx, asked)).To(ContainElement(ContainSubstring("so it is unknown")))

		doubtful := decision(settings(rules, "limits[\"x-limit\"] := \"1\" if data.oslo.owner\nallow := {\"allowed\": true, \"headers\": limits}"))
		expectRefusal(doubtful, asked, reason.PolicyUnknown, "depend on an oslo rule that is unknown")
	})

	It("gives opa-envoy-plugin's result object", func(ctx SpecContext) {
		check := decision(settings("", `allow := {
			"allowed": input.request.method == "GET", "body": "no", "http_status": 429, "dynamic_metadata": {"tier": 2},
			"headers": [{"x-a": ["1", "2"]}, {"x-b": "3"}], "response_headers_to_add": {"x-c": "4"}, "request_headers_to_remove": ["cookie"],
			"query_parameters_to_set": {"page": "1"}, "query_parameters_to_remove": {"debug"},
		}`))
		headers := []extauthz.Header{{Name: "x-a", Value: "1"}, {Name: "x-a", Value: "2"}, {Name: "x-b", Value: "3"}}
		allowed := must(check.Evaluate(ctx, policy.Question{Request: request("GET", "/", "")}))
		Expect(allowed.Edits.Metadata.AsMap()).To(Equal(map[string]any{"tier": 2.0}))
		Expect(allowed).To(Equal(policy.Answer{Verdict: rego.Allow, Edits: &extauthz.Edits{
			Headers: headers, Metadata: allowed.Edits.Metadata, ResponseHeaders: []extauthz.Header{{Name: "x-c", Value: "4"}},
			RemoveHeaders: []string{"cookie"}, SetQuery: []extauthz.Header{{Name: "page", Value: "1"}}, RemoveQuery: []string{"debug"},
		}}))
		denied := must(check.Evaluate(ctx, policy.Question{Request: request("PUT", "/", "")}))
		Expect(denied).To(Equal(policy.Answer{Status: 429, Edits: &extauthz.Edits{Headers: headers, Body: "no", Metadata: denied.Edits.Metadata}}))
	})

	It("is explained by where each body stopped", func(ctx SpecContext) {
		check := decision(settings("", "default allow := false\nreads if input.request.method == \"GET\"\nallow if {\n\treads\n\t\"admin\" in input.identity.roles\n}"))
		Expect(check.Explain(ctx, policy.Question{Caller: withRoles("reader"), Request: request("GET", "/", "")})).To(HaveExactElements(
			MatchRegexp(`^false +allow stops at "admin" in input.identity.roles .*t.rego:6\)$`),
			MatchRegexp(`^true {6}reads .*t.rego:3\)$`),
			MatchRegexp(`^default +allow .*t.rego:2\)$`),
			Equal("data.t.allow is false"),
		))
	})
})
