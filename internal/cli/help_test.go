package cli

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/spf13/cobra"
)

func TestCLI(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "cli")
}

func allCommands(parent *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{parent}
	for _, child := range parent.Commands() {
		all = append(all, allCommands(child)...)
	}
	return all
}

// argumentsOf returns what a shell gives keyway for a line.
func argumentsOf(line string) []string {
	shell := exec.Command("sh", "-c", `exec 3>&1; cd() { :; }; keyway() { printf '%s\n' "$@" >&3; }; `+line)
	shell.Dir = GinkgoT().TempDir()
	printed, err := shell.Output()
	Expect(err).NotTo(HaveOccurred(), line)
	return strings.Split(strings.TrimSuffix(string(printed), "\n"), "\n")
}

func run(line string) (status int, output string) {
	var printed strings.Builder
	return Run(strings.Fields(line), strings.NewReader(""), &printed, &printed), printed.String()
}

var _ = Describe("help", func() {
	It("has an example for every command, which that command accepts", func() {
		for _, command := range allCommands(Root()) {
			Expect(command.Example).NotTo(BeEmpty(), command.CommandPath())
			for line := range strings.Lines(command.Example) {
				named, rest, err := Root().Find(argumentsOf(line))
				Expect(err).NotTo(HaveOccurred(), line)
				Expect(named.CommandPath()).To(HavePrefix(command.CommandPath()), line)
				Expect(named.HasSubCommands()).To(BeFalse(), line)
				Expect(named.ParseFlags(rest)).To(Succeed(), line)
				Expect(named.ValidateArgs(named.Flags().Args())).To(Succeed(), line)
				Expect(named.ValidateRequiredFlags()).To(Succeed(), line)
				Expect(named.ValidateFlagGroups()).To(Succeed(), line)
			}
		}
	})

	It("lists the commands by task", func() {
		_, help := run("--help")
		Expect(help).To(MatchRegexp(`Give and take away access:\n  block .*\n  directory `))
		for _, command := range Root().Commands() {
			Expect(command.GroupID != "" || command.Name() == "version").To(BeTrue(), "%s is under no task", command.Name())
		}
	})
})

var _ = Describe("without -c", func() {
	BeforeEach(func() { GinkgoT().Chdir(GinkgoT().TempDir()) })

	DescribeTable("a command that needs a configuration reads keyway.yaml, and says so if there is none",
		func(line, want string) {
			status, output := run(line)
			Expect(status).To(Equal(exitCannotRun))
			Expect(output).To(ContainSubstring("there is no keyway.yaml in this folder"))
			run("init .")
			status, output = run(line)
			Expect(output).To(ContainSubstring(want))
			Expect(status).To(Equal(exitDone))
		},
		EntryDescription("%[1]s"),
		Entry(nil, "validate", "keyway.yaml is valid"),
		Entry(nil, "explain --cert alex.pem GET /healthz", "ALLOWED"),
		Entry(nil, "directory grant --role admin --user alex --project shop", "1 created"),
		Entry(nil, "directory roles --user alex --project shop", "member"),
		Entry(nil, "access diff directory.yaml --json", "{"),
		Entry(nil, "access diff --apply directory.yaml --json", "{"),
	)

	DescribeTable("keyway.yaml is read only where the command cannot do without it",
		func(line string, reads bool) {
			run("init .")
			run("init other")
			Expect(os.WriteFile("keyway.yaml", []byte("misspelt: 1\n"), 0o600)).To(Succeed())
			Expect(os.WriteFile("api.yaml", []byte("{openapi: 3.0.0, paths: {/a: {get: {}}}}\n"), 0o600)).To(Succeed())
			Expect(os.WriteFile("mesh.yaml", []byte("{apiVersion: v1, kind: Namespace, metadata: {name: shop}}\n"), 0o600)).To(Succeed())
			_, output := run(line)
			Expect(strings.Contains(output, "misspelt")).To(Equal(reads), output)
			if !reads {
				_, output = run(line + " -c keyway.yaml")
				Expect(output).To(Or(ContainSubstring("misspelt"), ContainSubstring("give either -c")))
			}
		},
		EntryDescription("%[1]s"),
		Entry(nil, "routes import api.yaml", false),
		Entry(nil, "routes import api.yaml --service orders", true),
		Entry(nil, "policy diff policy.yaml policy.yaml", false),
		Entry(nil, "mesh check mesh.yaml", false),
		Entry(nil, "directory roles --file directory.yaml --user alex --project shop", false),
		Entry(nil, "access diff other/keyway.yaml --apply directory.yaml", false),
		Entry(nil, "token verify --ca ca.pem --signers alex.pem policy.yaml", false),
		Entry(nil, "token verify policy.yaml", true),
		Entry(nil, "message verify --ca ca.pem policy.yaml", false),
		Entry(nil, "message verify --project shop policy.yaml", true),
	)

	It("does not take an empty -c for the default", func() {
		run("init .")
		status, output := run("validate --config=")
		Expect(status).To(Equal(exitCannotRun))
		Expect(output).To(ContainSubstring("-c is empty"))
	})
})
