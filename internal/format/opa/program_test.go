package opa_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/format/opa"
)

var _ = DescribeTable("valid Rego loads", func(rules string) {
	Expect(answer(compiled(rules, opa.Options{}), "{}")).To(Equal("true"))
},
	Entry("with future.keywords and a retired built-in", "import future.keywords.if\nx if re_match(`^a`, `ab`)"),
	Entry("with no keyword at all and a retired built-in", "x := any([true, false])"),
	Entry("with an import made twice", "import future.keywords\nimport input.a\nimport input.a\nx if not a"),
	Entry("with a variable named input", "import future.keywords\nx if { input := 1; input == 1 }"),
	Entry("with a METADATA comment that is not YAML", "# METADATA\n# title: a: [\nx := true"),
	Entry("with metadata that it reads", "# METADATA\n# title: mine\nx if rego.metadata.rule().title == \"mine\""),
)

var _ = DescribeTable("a document's name", func(name, want string) {
	Expect(must(opa.ParseRef(name)).String()).To(Equal(want))
},
	Entry(nil, "a/b", "data.a.b"),
	Entry(nil, "/a//b/", "data.a.b"),
	Entry(nil, "a/com.example.in/b", `data.a["com.example.in"].b`),
	Entry(nil, "my-app/b", `data["my-app"].b`),
	Entry(nil, `data["my-app"].b`, `data["my-app"].b`),
	Entry(nil, `data.a["x/y"].b`, `data.a["x/y"].b`),
	Entry(nil, "a.b", "data.a.b"),
)

var _ = Describe("opa.runtime()", func() {
	BeforeEach(func() {
		GinkgoT().Setenv("CLOSED", "admin")
		GinkgoT().Setenv("OTHER", "secret")
	})
	refusal := func(rules string, env ...string) error {
		_, err := compiled(rules, opa.Options{Env: env}).Prepare(opa.DataRef("t", "x"))
		return err
	}

	DescribeTable("gives a variable that is listed, and refuses a policy that reads one that is not", func(rules string) {
		Expect(answer(compiled(rules, opa.Options{Env: []string{"CLOSED"}}), "{}")).To(Equal(`"admin"`))
		Expect(refusal(rules, "OTHER")).To(MatchError(MatchRegexp(`^t.rego:\d: .*add "CLOSED" to it$`)))
		unset := strings.ReplaceAll(rules, "CLOSED", "KEYWAY_UNSET")
		Expect(refusal(unset, "KEYWAY_UNSET")).To(MatchError(ContainSubstring("lists KEYWAY_UNSET, which is not set")))
		Expect(refusal(unset, "*", "KEYWAY_UNSET")).To(MatchError(ContainSubstring("lists KEYWAY_UNSET, which is not set")))
		Expect(refusal(unset, "*")).To(Succeed(), "the whole environment is given as it is")
		Expect(refusal(rules, "CLOSED", "KEYWAY_UNSET")).To(Succeed(), "it is not read")
	},
		Entry(nil, `x := opa.runtime().env.CLOSED`),
		Entry(nil, `x := lower(opa.runtime()["env"]["CLOSED"])`),
		Entry(nil, "x := v if {\nr := opa.runtime()\ne := r.env\nv := e.CLOSED\n}"),
		Entry(nil, "runtime := opa.runtime()\nenv := runtime.env\nx := env.CLOSED"),
		Entry(nil, `x := object.get(opa.runtime().env, "CLOSED", "")`),
		Entry(nil, `x := object.get(opa.runtime(), ["env", "CLOSED"], "")`),
		Entry(nil, `x := object.get(object.get(opa.runtime(), "env", {}), "CLOSED", "")`),
		Entry(nil, "x := 1 if input.never\nelse := opa.runtime().env.CLOSED"),
		Entry(nil, "f(_) := [v | v := opa.runtime().env.CLOSED]\nx := f(1)[0]"),
		Entry(nil, "x := v if {\nevery n in [1] { opa.runtime().env.CLOSED != n }\nv := \"admin\"\n}"),
	)

	DescribeTable("needs the whole environment where the variable is not known at load", func(rules string) {
		Expect(refusal(rules, "CLOSED")).To(MatchError(ContainSubstring(`set policy.env to ["*"]`)))
		Expect(answer(compiled(rules, opa.Options{Env: []string{"*"}}), `{"name": "CLOSED"}`)).To(Equal(`"admin"`))
	},
		Entry(nil, `x := opa.runtime().env[input.name]`),
		Entry(nil, `x := object.get(opa.runtime().env, input.name, "")`),
		Entry(nil, "f(env) := env.CLOSED\nx := f(opa.runtime().env)"),
		Entry(nil, "f(_) := opa.runtime().env\nx := f(1).CLOSED"),
		Entry(nil, "settings := {\"env\": opa.runtime().env}\nx := settings.env.CLOSED"),
		Entry(nil, "y := input.CLOSED\nx := v if v := y with input as opa.runtime().env"),
	)

	DescribeTable("refuses what it never has", func(rules string) {
		Expect(refusal(rules, "*")).To(MatchError(ContainSubstring("only env, version and commit")))
	},
		Entry(nil, `x if not opa.runtime().config.labels.closed`),
		Entry(nil, `x := count(opa.runtime())`),
		Entry(nil, `x := opa.runtime()[input.part]`),
		Entry(nil, `x if { [r] := [opa.runtime()]; not r.config }`),
	)

	It("gives OPA's version, and lets be a rule that the decision does not reach", func() {
		Expect(answer(compiled("x := semver.is_valid(opa.runtime().version)\ny := opa.runtime().config", opa.Options{}), "{}")).To(Equal("true"))
	})
})

var _ = Describe("http.send", func() {
	var calls atomic.Int32
	var url string
	BeforeEach(func() {
		calls.Store(0)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			calls.Add(1)
			w.Header().Set("Cache-Control", "max-age=600")
			if r.URL.Path == "/large" {
				fmt.Fprint(w, strings.Repeat("x", 7<<20))
			}
		}))
		DeferCleanup(server.Close)
		url = server.URL
	})
	sending := func(settings string) *opa.Program {
		return compiled(fmt.Sprintf(`x := http.send({"method": "GET", "timeout": "1m", "url": concat("", [%q, input.path]), %s}).status_code`, url, settings),
			opa.Options{Hosts: []string{"127.0.0.1"}})
	}

	DescribeTable("asks once, also after a reload", func(settings string) {
		first, second := sending(settings), sending(settings)
		second.Succeed(first)
		for _, program := range []*opa.Program{first, first, second} {
			Expect(answer(program, `{"path": "/"}`)).To(Equal("200"))
		}
		Expect(calls.Load()).To(BeEquivalentTo(1))
	},
		Entry(nil, `"cache": true`),
		Entry(nil, `"force_cache": true, "force_cache_duration_seconds": 600`),
		Entry(nil, `"cache": true, "caching_mode": "deserialized"`),
	)

	It("forgets the oldest response when the cache is full, even of those that OPA weighs at nothing", func() {
		program := sending(`"cache": true, "caching_mode": "deserialized"`)
		for _, n := range []int{1, 2, 3, 4, 4, 1} {
			answer(program, fmt.Sprintf(`{"path": "/large?%d"}`, n))
		}
		Expect(calls.Load()).To(BeEquivalentTo(5))
	})
})

var _ = Describe("a verified JWT", func() {
	const token = `token := io.jwt.encode_sign({"alg": "HS256"}, {"exp": 100}, {"kty": "oct", "k": base64url.encode_no_pad("key")})` + "\n"

	It("is remembered", func() {
		program := compiled(token+`x := io.jwt.verify_hs256(token, "key")`, opa.Options{})
		Expect(answer(program, "{}")).To(Equal("true"))
		Expect(program.RemembersToken(strings.Trim(answer(compiled(token+"x := token", opa.Options{}), "{}"), `"`), "key", "io.jwt.verify_hs256")).To(BeTrue())
	})

	It("answers for no other algorithm, key or time", func() {
		program := compiled(token+`x := [
			io.jwt.verify_hs512(token, "key"), io.jwt.verify_hs256(token, "key"), io.jwt.verify_hs384(token, "key"), io.jwt.verify_hs256(token, "other"),
			io.jwt.decode_verify(token, {"secret": "key", "time": 1})[0], io.jwt.decode_verify(token, {"secret": "key", "time": 1, "alg": "HS512"})[0],
			io.jwt.decode_verify(token, {"secret": "key"})[0], io.jwt.decode_verify(token, {"secret": "other", "time": 1})[0],
		]`, opa.Options{})
		for range 2 {
			Expect(answer(program, "{}")).To(Equal("[false, true, false, false, true, false, false, false]"))
		}
	})
})
