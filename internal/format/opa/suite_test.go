package opa_test

import (
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/keyway/keyway/internal/format/opa"
)

func TestOPA(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "opa")
}

func must[T any](value T, err error) T {
	GinkgoHelper()
	Expect(err).NotTo(HaveOccurred())
	return value
}

// compiled takes the rules of package t.
func compiled(rules string, options opa.Options) *opa.Program {
	GinkgoHelper()
	sources := opa.NewSources()
	Expect(sources.AddModule("t.rego", "package t\n"+rules)).To(Succeed())
	return must(opa.Compile(sources, options))
}

// answer evaluates data.t.x, with an input written in Rego.
func answer(program *opa.Program, input string) string {
	GinkgoHelper()
	result := must(must(program.Prepare(opa.DataRef("t", "x"))).Eval(GinkgoT().Context(), ast.MustParseTerm(input).Value))
	Expect(result.BuiltinError).NotTo(HaveOccurred())
	if result.Value == nil {
		return "undefined"
	}
	return result.Value.String()
}
