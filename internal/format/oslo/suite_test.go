package oslo_test

import (
	"os"
	"path/filepath"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/format/oslo"
	"github.com/keyway/keyway/rego"
)

func TestOslo(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "oslo")
}

func file(text string) string {
	GinkgoHelper()
	path := filepath.Join(GinkgoT().TempDir(), "policy.yaml")
	Expect(os.WriteFile(path, []byte(text), 0o600)).To(Succeed())
	return path
}

func must[T any](value T, err error) T {
	GinkgoHelper()
	Expect(err).NotTo(HaveOccurred())
	return value
}

// question asks a rule about decoded JSON.
func question(rule string, credentials, target map[string]any, partial bool) rego.Question {
	asked := rego.Question{Rule: rule, Credentials: credentials, Partial: partial}
	for key, value := range target {
		asked.Target = append(asked.Target, rego.Field{Key: key, Value: oslo.Text(value)})
	}
	return asked
}
