package mapping_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/mapping"
)

func TestMapping(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "mapping")
}

// asJSON lets the specs write their documents in YAML, which is shorter.
func asJSON(text string) []byte {
	GinkgoHelper()
	var document any
	Expect(yaml.Unmarshal([]byte(text), &document)).To(Succeed())
	return devca.Must(json.Marshal(document))
}

func evaluate(rules string, attributes mapping.Attributes) (mapping.Result, error) {
	GinkgoHelper()
	parsed, err := mapping.Parse(asJSON(rules))
	Expect(err).NotTo(HaveOccurred())
	return parsed.Evaluate(attributes)
}

func oneRule(remote, local string) string {
	return fmt.Sprintf("[{remote: [%s], local: [%s]}]", remote, local)
}

func inSchema(version, rules string) string {
	return fmt.Sprintf("{schema_version: %q, rules: %s}", version, rules)
}

func groupsOf(remote string, values ...string) ([]string, error) {
	GinkgoHelper()
	result, err := evaluate(oneRule(remote, `{groups: "{0}", domain: {id: d}}`), mapping.Attributes{"G": values})
	names := []string{}
	for _, group := range result.GroupNames {
		names = append(names, group.Name)
	}
	return names, err
}

var alex = mapping.Attributes{"CN": {"alex"}, "O": {"acme"}, "OU": {"ops", "dev"}}

var _ = Describe("conditions", func() {
	DescribeTable("decide whether a rule matches",
		func(remote string, matches bool) {
			_, err := evaluate(oneRule(remote, "{group: {id: g}}"), alex)
			if matches {
				Expect(err).NotTo(HaveOccurred())
			} else {
				Expect(err).To(MatchError(mapping.ErrNoMatch))
			}
		},
		Entry(nil, "{type: OU, any_one_of: [qa, dev]}", true),
		Entry(nil, "{type: OU, any_one_of: [Ops, o.s]}", false),
		Entry(nil, "{type: OU, any_one_of: []}", false),
		Entry(nil, "{type: OU, not_any_of: [qa]}", true),
		Entry(nil, "{type: OU, not_any_of: [dev]}", false),
		Entry(nil, "{type: OU, not_any_of: [^de], regex: true}", false),
		Entry(nil, "{type: L, not_any_of: [x]}", false),
		Entry(nil, "{type: OU, whitelist: [qa]}", true),
		Entry(nil, "{type: CN}, {type: O, any_one_of: [globex]}", false),
	)

	DescribeTable("filter what a slot captures",
		func(remote string, want ...string) {
			Expect(groupsOf(remote, "ops", "dev", "ops", "qa")).To(HaveExactElements(want))
		},
		Entry(nil, "{type: G}", "ops", "dev", "qa"),
		Entry(nil, "{type: G, whitelist: [qa, ops, hr]}", "ops", "qa"),
		Entry(nil, "{type: G, whitelist: []}"),
		Entry(nil, "{type: G, blacklist: [ops]}", "dev", "qa"),
		Entry(nil, "{type: G, blacklist: []}", "ops", "dev", "qa"),
		Entry(nil, "{type: G, whitelist: [^d, a$], regex: true}", "dev", "qa"),
		Entry(nil, "{type: G, blacklist: [^d, a$], regex: true}", "ops"),
	)

	DescribeTable("read patterns as Python does",
		func(pattern, matching, other string) {
			Expect(groupsOf(fmt.Sprintf("{type: G, whitelist: [%q], regex: true}", pattern), other, matching)).To(Equal([]string{matching}))
		},
		Entry(nil, `ops`, "devops2", "Ops"),
		Entry(nil, `^(?!ext)`, "staff", "ext1"),
		Entry(nil, `(?<=dev)ops`, "devops", "ops"),
		Entry(nil, `(?P<a>.)(.)\2(?P=a)`, "abba", "abab"),
		Entry(nil, `(?i)^équipe$`, "ÉQUIPE", "equipe"),
		Entry(nil, `(?u)^\w+$`, "España", "a b"),
		Entry(nil, `ops\Z`, "ops", "ops\n"),
		Entry(nil, `^a{,2}$`, "aa", "a{,2}"),
		Entry(nil, `^[a-z-[e]]$`, "e]", "a"),
		Entry(nil, `^[]{,}]\_\é\<x\>$`, "]_é<x>", "0_é<x>"),
	)

	It("refuse the caller when a pattern runs out of time, even one that excludes", func() {
		_, err := evaluate(oneRule(`{type: CN, not_any_of: ['^(?=a)(a|aa)+(a*)*\2b$'], regex: true}`, "{group: {id: g}}"),
			mapping.Attributes{"CN": {strings.Repeat("a", 200) + "bb"}})
		Expect(err).To(MatchError(ContainSubstring("simplify the pattern")))
		Expect(err).NotTo(MatchError(mapping.ErrNoMatch))
	})

	It("say why each rule failed, and yield no blank user", func() {
		result, err := evaluate(`[
			{remote: [{type: cn}], local: [{user: {name: "{0}"}}]},
			{remote: [{type: O, any_one_of: [globex, 7]}], local: [{user: {name: x}}]},
			{remote: [{type: OU, not_any_of: [dev]}], local: [{user: {name: x}}]},
			{remote: [{type: CN}], local: []}]`, alex)
		Expect(result).To(BeZero())
		Expect(err).To(MatchError(`no rule matches: rules[0]: there is no attribute cn (but there is CN); ` +
			`rules[1]: O is "acme", which any_one_of ["globex"] does not include ([7] must be in quotes to match); ` +
			`rules[2]: OU is ["ops" "dev"], which not_any_of ["dev"] excludes; rules[3]: its local list is empty`))
	})
})

var _ = Describe("local entries", func() {
	DescribeTable("give Keystone's result",
		func(rules, want string) {
			result, err := evaluate(rules, mapping.Attributes{
				"CN": {"alex"}, "O": {"acme"}, "OU": {"ops", "dev"}, "EMPTY": {""},
				"PROJECTS": {`[{"name": "{0}", "roles": [{"name": "reader"}]}]`},
				"GROUPS":   {`JSON:{"name": "hr", "domain": {"id": "d2"}}`},
			})
			Expect(err).NotTo(HaveOccurred())
			Expect(json.Marshal(result)).To(MatchJSON(asJSON("{<<: {user: {type: ephemeral}, group_ids: [], group_names: [], projects: []}, " + want + "}")))
		},
		Entry("every field of a user; tests take no slot",
			oneRule("{type: O, any_one_of: [acme]}, {type: CN}, {type: O}", `{user: {id: "{1}-{0}", name: "{{{0}}}", email: "{}@{}", type: local, domain: {name: "{1}"}}}`),
			`user: {id: acme-alex, name: "{alex}", email: alex@acme, type: local, domain: {name: acme}}`),
		Entry("an empty value is still printed",
			oneRule("{type: EMPTY}", `{user: {name: "{0}", domain: {id: "{0}"}}}`), `user: {name: "", type: ephemeral, domain: {id: ""}}`),
		Entry("the first user that is not empty wins",
			oneRule("{type: CN}, {type: OU}", `{user: {}}, {user: {name: "{0}"}}, {user: {name: "{1}"}}`), "user: {name: alex, type: ephemeral}"),
		Entry("groups add up across rules, without repeats",
			`[{remote: [{type: OU}], local: [{group_ids: "{0}"}, {group: {name: all, domain: {id: d}}}]},
			  {remote: [{type: O}], local: [{group: {id: ops}}, {groups: all, domain: {id: d}}, {groups: "team-{0}", domain: {id: d}}]}]`,
			"group_ids: [ops, dev], group_names: [{name: all, domain: {id: d}}, {name: team-acme, domain: {id: d}}]"),
		Entry("a rule may spell out a list", oneRule("{type: O}", `{group_ids: "['a', \"{0}\"]"}`), "group_ids: [a, acme]"),
		Entry("a group in JSON brings its domain", oneRule("{type: GROUPS}", `{groups: "{0}"}`), "group_names: [{name: hr, domain: {id: d2}}]"),
		Entry("the last projects replace the others",
			oneRule("{type: CN}", `{projects: [{name: a, roles: []}]}, {projects: [{name: "{0}", roles: [{name: member}]}]}`),
			"projects: [{name: alex, roles: [{name: member}]}]"),
		Entry("1.0 keeps an entry's domain for its groups",
			oneRule("{type: CN}", `{user: {name: "{0}"}, projects: [{name: a, roles: []}], domain: {id: d}}`),
			"user: {name: alex, type: ephemeral}, projects: [{name: a, roles: []}]"),
		Entry("2.0 gives projects their entry's domain, and the user the last entry's",
			inSchema("2.0", oneRule("{type: CN}", `{user: {name: "{0}"}, projects: [{name: a, roles: []}, {name: b, roles: [], domain: {id: own}}], domain: {id: d}}, {domain: {id: last}}`)),
			"user: {name: alex, type: ephemeral, domain: {id: last}}, projects: [{name: a, roles: [], domain: {id: d}}, {name: b, roles: [], domain: {id: own}}]"),
		Entry("3.0 appends projects_json, whose braces are text",
			inSchema("3.0", oneRule("{type: PROJECTS}", `{projects: [{name: a, roles: []}], projects_json: "{0}"}`)),
			`projects: [{name: a, roles: []}, {name: "{0}", roles: [{name: reader}]}]`),
	)

	DescribeTable("make exactly one group of the value",
		func(value string) { Expect(groupsOf("{type: G}", value)).To(Equal([]string{value})) },
		Entry(nil, "1234"), Entry(nil, "ALL USERS"), Entry(nil, "España"), Entry(nil, "nameservers"),
		Entry(nil, "['admins', 'ops']"), Entry(nil, "ops;admins"), Entry(nil, "{0}"),
	)

	DescribeTable("refuse the caller",
		func(rules, want string) {
			result, err := evaluate(rules, alex)
			Expect(err).To(MatchError(ContainSubstring(want)))
			Expect(err).NotTo(MatchError(mapping.ErrNoMatch))
			Expect(result).To(BeZero())
		},
		Entry("when a name gets several values", oneRule("{type: OU}", `{user: {name: "{0}"}}`), `user.name needs one value, but {0} holds 2 of OU`),
		Entry("when a name gets none", oneRule("{type: OU, whitelist: [qa]}", `{group: {id: "{0}"}}`), "holds 0 of OU"),
		Entry("when several values get a prefix", oneRule("{type: OU}", `{group_ids: "team-{0}"}`), "group_ids needs one value"),
		Entry("when a group has no domain", oneRule("{type: O}", `{groups: "{0}"}`), `the group "acme" has no domain`),
		Entry("when a JSON group is not one", oneRule("{type: O}", `{groups: "JSON:{0}"}`), "is not a name and a domain"),
		Entry("when projects_json is not JSON", inSchema("3.0", oneRule("{type: O}", `{projects_json: "{0}"}`)), "is not a list of projects"),
	)

	It("leave the caller's attributes as they were", func() {
		values := []string{"a", "a", "b"}
		Expect(groupsOf("{type: G}", values...)).To(HaveLen(2))
		Expect(values).To(Equal([]string{"a", "a", "b"}))
	})
})

var _ = Describe("Parse", func() {
	rules := oneRule("{type: CN}", `{user: {name: "{0}"}}`)

	DescribeTable("takes",
		func(document string) {
			Expect(evaluate(document, alex)).To(HaveField("User", mapping.User{Name: "alex", Type: mapping.Ephemeral}))
		},
		Entry("a list", rules),
		Entry("rules, with a version that YAML made a number", "{schema_version: 2.0, rules: "+rules+"}"),
		Entry("an answer of Keystone's API", "{mapping: {id: m, links: {self: x}, schema_version: null, rules: "+rules+"}}"),
	)

	DescribeTable("refuses",
		func(document, want string) {
			Expect(mapping.Parse(asJSON(document))).Error().To(MatchError(ContainSubstring(want)))
		},
		Entry(nil, "[]", "needs at least one item"),
		Entry(nil, "null", "must be keys and values"),
		Entry(nil, "{rule: []}", `rule: unknown key; did you mean "rules"?`),
		Entry(nil, inSchema("4.0", rules), `schema_version: must be "1.0"`),
		Entry(nil, "[{local: []}]", `[0]: needs the key "remote"`),
		Entry(nil, oneRule("{type: CN, Any_One_Of: [a]}", ""), `did you mean "any_one_of"?`),
		Entry(nil, oneRule("{type: CN, whitelist: null}", ""), "whitelist: must be a list, not null"),
		Entry(nil, oneRule("{type: CN, whitelist: [a], blacklist: [b]}", ""), "has both whitelist and blacklist"),
		Entry(nil, oneRule("{type: CN, regex: true}", ""), "regex: needs any_one_of"),
		Entry(nil, oneRule("{type: CN, not_any_of: [1234]}", ""), "not_any_of[0]: must be text, not 1234; put it in quotes"),
		Entry(nil, oneRule(`{type: CN, any_one_of: ["("], regex: true}`, ""), "is not a regular expression"),
		Entry(nil, oneRule(`{type: CN, any_one_of: ['\p{L}'], regex: true}`, ""), `the escape \p is not supported`),
		Entry(nil, oneRule("{type: CN, any_one_of: [a]}", `{user: {name: "{0}"}}`), "[0].local[0].user.name: \"{0}\": there is no slot {0}"),
		Entry(nil, oneRule("{type: CN}", `{user: {name: "{cn}"}}`), "{cn} is not a slot"),
		Entry(nil, oneRule("{type: CN}", `{user: {name: "{0"}}`), "a brace has no partner"),
		Entry(nil, oneRule("{type: CN}", `{user: {name: "{}{0}"}}`), "cannot be mixed"),
		Entry(nil, oneRule("{type: CN}", `{user: {name: {a: b}}}`), "put it in quotes"),
		Entry(nil, oneRule("{type: CN}", "{user: {type: federated}}"), `must be "ephemeral" or "local"`),
		Entry(nil, oneRule("{type: CN}", "{group: {name: ops}}"), `needs the key "domain"`),
		Entry(nil, oneRule("{type: CN}", "{group: {name: ops, domain: {}}}"), "needs an id or a name"),
		Entry(nil, oneRule("{type: CN}", "{groups: ops}"), "groups: needs a domain"),
		Entry(nil, oneRule("{type: CN}", "{projects: [{name: a, roles: [], domain: {id: d}}]}"), `needs schema_version "2.0"`),
		Entry(nil, oneRule("{type: CN}", `{projects_json: "{0}"}`), `needs schema_version "3.0"`),
		Entry(nil, inSchema("3.0", oneRule("{type: CN}", `{projects_json: "[]"}`)), "must be one slot"),
	)

	It("reports every mistake, each with its path", func() {
		_, err := mapping.Parse(asJSON("{rules: " + oneRule("{type: 1}", "{roles: []}") + "}"))
		Expect(strings.Split(err.Error(), "\n")).To(HaveLen(2))
		first, _ := errors.AsType[*mapping.RuleError](err)
		Expect(first.Path).To(Equal([]string{"rules", "0", "remote", "0", "type"}))
	})

	It("refuses text after the document", func() {
		Expect(mapping.Parse(append(asJSON(rules), "[]"...))).Error().To(MatchError(HavePrefix("not JSON")))
	})
})

// FuzzMapping checks that rules which parse can be evaluated, and that a failure yields nobody.
func FuzzMapping(f *testing.F) {
	f.Add(`{"schema_version":"3.0","rules":[{"remote":[{"type":"A","blacklist":["(?P<x>a)[^]]"],"regex":true}],`+
		`"local":[{"user":{"name":"{0}"},"groups":"['{}']","domain":{"id":"d"},"projects_json":"0"}]}]}`, `[{"name":"p","roles":[]}]`)
	f.Add(`[{"remote":[{"type":"A"}],"local":[{"groups":"{0}"}]}]`, `JSON:{"name":"g","domain":{"id":"d"}}`)
	f.Fuzz(func(t *testing.T, document, value string) {
		rules, err := mapping.Parse([]byte(document))
		if err != nil {
			return
		}
		result, err := rules.Evaluate(mapping.Attributes{"A": strings.Split(value, ";")})
		if err != nil && (err.Error() == "" || result.User != mapping.User{} || result.GroupIDs != nil) {
			t.Fatalf("got %+v beside %v", result, err)
		}
	})
}
