package integration_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

var (
	fencedBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")
	exampleFile = regexp.MustCompile(`^# (\S+\.\w+)\n`)
	prompt      = regexp.MustCompile(`(?m)^\$ `)
)

// printAsShown matches a page's output, in which a line "..." stands for any lines, and "…" for any part of one.
func printAsShown(shown string) OmegaMatcher {
	return MatchRegexp("^" + strings.NewReplacer(`\.\.\.`+"\n", "(?:.*\n)*", "…", ".*").Replace(regexp.QuoteMeta(shown)) + "$")
}

// followPage does what a page shows, in a folder that keyway init wrote. A
// block whose first line is "# NAME" is a file. In a console block, each command
// must print what follows it.
func followPage(page string) {
	lab := harness.New(GinkgoT())
	lab.Output(exec.Command(lab.Binary(), "init", "starter"))
	blocks := fencedBlock.FindAllStringSubmatch(lab.Read(lab.Source(page)), -1)
	Expect(blocks).NotTo(BeEmpty())
	for _, block := range blocks {
		if block[1] == "mermaid" || strings.HasPrefix(block[2], "make ") || strings.HasPrefix(block[2], "go install ") {
			continue // .ci/run runs the make targets, and the release's specs install from a clone.
		}
		if language, text := block[1], block[2]; language != "console" {
			name := exampleFile.FindStringSubmatch(text)
			Expect(name).NotTo(BeNil(), "this example names no file, so nothing runs it:\n%s", text)
			lab.Write(filepath.Join("starter", name[1]), text)
			continue
		}
		for _, exchange := range prompt.Split(block[2], -1)[1:] {
			line, want, _ := strings.Cut(exchange, "\n")
			command := exec.Command("sh", "-c", `keyway() { "$KEYWAY" "$@"; }; `+line+" 2>&1")
			command.Dir, command.Env = lab.Path("starter"), append(os.Environ(), "KEYWAY="+lab.Binary())
			Expect(lab.Exec(command).Stdout).To(printAsShown(want), line)
		}
	}
}

var _ = DescribeTable("the examples work as shown", followPage,
	EntryDescription("in %s"),
	Entry(nil, "docs/concepts/directory.md"),
	Entry(nil, "docs/concepts/requests.md"),
	Entry(nil, "docs/guides/everyday-tasks.md"),
	Entry(nil, "docs/guides/store.md"),
	Entry(nil, "docs/guides/incidents.md"),
	Entry(nil, "README.md"),
	Entry(nil, "docs/guides/policies.md"),
	Entry(nil, "docs/guides/rego.md"),
	Entry(nil, "docs/guides/from-opa.md"),
	Entry(nil, "docs/guides/testing.md"),
)
