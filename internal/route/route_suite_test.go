package route_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/route"
)

func TestRoute(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "route")
}

// load reads routes as an operator writes them; the first is on line 4.
func load(routes ...string) (*route.Table, error) {
	file := filepath.Join(GinkgoT().TempDir(), "keyway.yaml")
	text := fmt.Sprintf("services:\n- name: test\n  routes:\n  - %s\n", strings.Join(routes, "\n  - "))
	Expect(os.WriteFile(file, []byte(text), 0o600)).To(Succeed())
	loaded, err := config.Load(file)
	if err != nil {
		return nil, err
	}
	return route.NewTable(loaded.Services[0].Routes)
}

func table(routes ...string) *route.Table {
	GinkgoHelper()
	t, err := load(routes...)
	Expect(err).NotTo(HaveOccurred())
	return t
}

func match(t *route.Table, method, path string) *route.Match {
	GinkgoHelper()
	m, err := t.Match(method, path, false)
	Expect(err).NotTo(HaveOccurred())
	return &m
}

func denial(code *reason.Code, detail string) types.GomegaMatcher {
	return And(MatchError(code.Is, "a denial for "+code.Name), MatchError(ContainSubstring(detail)))
}

func acme() *directory.Snapshot {
	GinkgoHelper()
	edit, err := directory.Parse("acme.yaml", []byte(`
domains: [{name: acme}]
projects: [{name: shop, domain_id: acme}]
users: [{name: alex, domain_id: acme}]
groups: [{name: ops, domain_id: acme}]`))
	Expect(err).NotTo(HaveOccurred())
	snapshot, err := directory.Empty().With(edit)
	Expect(err).NotTo(HaveOccurred())
	return snapshot
}
