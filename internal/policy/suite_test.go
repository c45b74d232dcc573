package policy_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/policy"
	"github.com/keyway/keyway/rego"
)

func TestPolicy(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "policy")
}

func member() *extauthz.Identity {
	acme := extauthz.Ref{ID: "acme", Name: "Acme"}
	return &extauthz.Identity{
		User: extauthz.Ref{ID: "u-alex", Name: "alex"}, UserDomain: acme,
		Project: extauthz.Ref{ID: "shop", Name: "Shop"}, ProjectDomain: acme,
		Roles: []string{"member", "reader"}, AdminProject: true, Method: "certificate",
	}
}

func memberWith(edit func(*extauthz.Identity)) *policy.Caller {
	identity := member()
	edit(identity)
	return policy.NewCaller(identity, nil)
}

func withRoles(roles ...string) *policy.Caller {
	return memberWith(func(id *extauthz.Identity) { id.Roles = roles })
}

// target takes keys and values in turn.
func target(pairs ...string) rego.Target {
	var fields rego.Target
	for i := 0; i < len(pairs); i += 2 {
		fields = append(fields, rego.Field{Key: pairs[i], Value: pairs[i+1]})
	}
	return fields
}

// request takes header names and values in turn.
func request(method, path, body string, headers ...string) *extauthz.Request {
	built := &extauthz.Request{Method: method, Host: "orders.example.com", Path: path, Body: []byte(body)}
	for i := 0; i < len(headers); i += 2 {
		built.Headers = append(built.Headers, extauthz.Header{Name: headers[i], Value: headers[i+1]})
	}
	return built
}

func writeIn(dir, name, text string) config.Path {
	GinkgoHelper()
	path := filepath.Join(dir, name)
	Expect(os.MkdirAll(filepath.Dir(path), 0o700)).To(Succeed())
	Expect(os.WriteFile(path, []byte(text), 0o600)).To(Succeed())
	return config.Path(path)
}

func write(name, text string) config.Path { return writeIn(GinkgoT().TempDir(), name, text) }

// settings has oslo rules, Rego in package t, or both, and a time limit that a busy machine meets.
func settings(rules, module string) config.Policy {
	built := config.Policy{Timeout: config.Duration{Duration: time.Minute}}
	if rules != "" {
		built.File = write("policy.yaml", rules)
	}
	if module != "" {
		built.Rego = []config.Path{write("t.rego", "package t\n"+module)}
	}
	return built
}

func must[T any](value T, err error) T {
	GinkgoHelper()
	Expect(err).NotTo(HaveOccurred())
	return value
}

// rule returns the rule r of a policy file.
func rule(rules string) *policy.Check {
	GinkgoHelper()
	return must(must(policy.Load(settings(rules, ""))).Rule("r"))
}

// decision returns data.t.allow.
func decision(settings config.Policy) *policy.Check {
	GinkgoHelper()
	return must(must(policy.Load(settings)).Decision("data.t.allow"))
}

func verdict(check *policy.Check, question policy.Question) rego.Verdict {
	GinkgoHelper()
	return must(check.Evaluate(GinkgoT().Context(), question)).Verdict
}
