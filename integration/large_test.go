package integration_test

import (
	"fmt"
	"os/exec"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/directorytest"
)

// writeLarge writes a directory file with ten assignments for each user.
func writeLarge(lab *harness.Lab, users int) string {
	snapshot, err := directory.Empty().With(directorytest.Large(users))
	lab.Must(err)
	var text strings.Builder
	lab.Must(snapshot.Export().WriteYAML(&text))
	return lab.Write("large.yaml", text.String())
}

var _ = It("a long apply shows its progress on a terminal, and only there", func() {
	lab := shopLab(GinkgoT())
	store, redis := storeSection(lab, true, "")
	keyway, large := lab.NewKeyway(store), writeLarge(lab, 200)
	// It takes as long as another writer keeps the turn.
	redis.Do("set", "{keyway}:lease", "another")
	onTerminal := fmt.Sprintf("import pty; pty.spawn([%q, 'directory', 'apply', '-c', %q, %q])", lab.Binary(), keyway.ConfigFile, large)
	apply := lab.Start("apply", exec.Command("python3", "-c", onTerminal))
	Eventually(apply.Log).Should(ContainSubstring("keyway: waiting for another write"))
	redis.Do("del", "{keyway}:lease")
	Eventually(apply.Log).Should(MatchRegexp(`\r\x1b\[Kcreate domain (?s:.*) 0 deleted\r\n$`))
	Expect(keyway.Run("directory", "apply", "--restore", "--owner", "other", large)).To(And(succeed(), HaveField("Stderr", BeEmpty())))
})
