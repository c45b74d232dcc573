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

// codeBlocks returns the blocks in a language under one "##" heading of a page of the manual.
func codeBlocks(page, heading, language string) []string {
	GinkgoHelper()
	_, section, found := strings.Cut(suiteLab.Read(suiteLab.Source(page)), "\n## "+heading+"\n")
	Expect(found).To(BeTrue(), "%s has no heading %q", page, heading)
	section, _, _ = strings.Cut(section, "\n## ")
	var blocks []string
	for _, block := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, block[1])
	}
	Expect(blocks).NotTo(BeEmpty(), "%s has no %s under %q", page, language, heading)
	return blocks
}

// followEdgeGuide types the commands of the Envoy guide with the given keyway
// on the PATH. Only the ports differ, in the commands and in what init writes.
func followEdgeGuide(lab *harness.Lab, binary string) {
	GinkgoHelper()
	backend, edge, checks, admin := lab.Backend(), lab.FreeAddress(), lab.FreeAddress(), lab.FreeAddress()
	var ports []string
	for usual, address := range map[string]string{"8080": backend.Address, "8443": edge, "9191": checks, "9193": admin} {
		ports = append(ports, usual, harness.Port(address))
	}
	moved, dir := strings.NewReplacer(ports...), lab.Dir
	path := strings.Join([]string{filepath.Dir(binary), filepath.Dir(lab.Tool("envoy")), os.Getenv("PATH")}, string(os.PathListSeparator))
	shell := func(line string) *exec.Cmd {
		command := exec.Command("sh", "-c", "exec "+moved.Replace(line))
		command.Dir, command.Env = dir, []string{"PATH=" + path}
		return command
	}

	blocks := codeBlocks("docs/guides/envoy.md", "At the edge", "sh")
	for line := range strings.Lines(blocks[0]) {
		line = strings.TrimSpace(line)
		if folder, isChange := strings.CutPrefix(line, "cd "); isChange {
			dir = lab.Path(folder)
			for _, name := range []string{folder + "/keyway.yaml", folder + "/envoy.yaml"} {
				lab.Write(name, moved.Replace(lab.Read(name)))
			}
		} else if server, inBackground := strings.CutSuffix(line, "&"); inBackground {
			lab.Start(strings.Fields(server)[0], shell(server))
		} else {
			lab.Output(shell(line))
		}
	}
	Eventually(func() int { return lab.Exec(shell("curl --fail http://127.0.0.1:9193/readyz")).Code }).Should(BeZero())
	lab.Await("Envoy's listener", func() bool { return harness.Listening(edge) })

	var statuses []string
	for line := range strings.Lines(blocks[1]) {
		request, status, _ := strings.Cut(strings.TrimSpace(line), "  # ")
		Expect(lab.Output(shell(request))).To(MatchRegexp(`^HTTP/\S+ %s`, status), request)
		statuses = append(statuses, status)
	}
	Expect(statuses).To(ConsistOf("200", "403", "401"))
	Expect(backend.Hits()).To(BeEquivalentTo(1))
}

var _ = Describe("the Envoy guide", func() {
	It("serves an allowed and a denied request from what keyway init writes", func() {
		lab := harness.New(GinkgoT())
		Expect(os.Symlink(lab.Binary(), lab.Path("keyway"))).To(Succeed())
		followEdgeGuide(lab, lab.Path("keyway"))
	})
})
