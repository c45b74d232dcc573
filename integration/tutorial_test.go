package integration_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// terminal is one shell that is typed into, so that variables, functions and jobs last.
type terminal struct {
	*harness.Process
	keyboard io.Writer
}

var exitLine = regexp.MustCompile(`exit status (\d+)\n`)

// enter types a line and waits for its end. screen returns what was printed since, by background jobs too.
func (t terminal) enter(line string) (status string, screen func() string) {
	before := len(t.Log())
	devca.Must(fmt.Fprintf(t.keyboard, "%s\necho \"exit status $?\"\n", line))
	t.Await("finish "+line, func() bool { return exitLine.MatchString(t.Log()[before:]) })
	return exitLine.FindStringSubmatch(t.Log()[before:])[1], func() string { return exitLine.ReplaceAllString(t.Log()[before:], "") }
}

// followTutorial types the whole tutorial in an empty folder, with the given keyway on
// the PATH. Only the ports differ. Unless fetchEnvoy is set, Envoy is on the PATH
// already, and the step that fetches it is skipped as the page allows.
func followTutorial(lab *harness.Lab, binary string, fetchEnvoy bool) {
	GinkgoHelper()
	ports, addresses := map[string]string{}, []string{}
	for _, usual := range []string{"8080", "8443", "9191", "9193"} {
		address := lab.FreeAddress()
		ports[usual], addresses = harness.Port(address), append(addresses, address)
	}
	moved := func(text string) string {
		return regexp.MustCompile(`\b(8080|8443|9191|9193)\b`).ReplaceAllStringFunc(text, func(usual string) string { return ports[usual] })
	}
	path := []string{filepath.Dir(binary), filepath.Dir(lab.Tool("envoy")), os.Getenv("PATH")}
	if fetchEnvoy {
		path = []string{path[0], path[2]}
	}
	Expect(os.Mkdir(lab.Path("empty"), 0o755)).To(Succeed())
	bash := exec.Command("bash")
	bash.Dir, bash.Env = lab.Path("empty"), append(os.Environ(), "PATH="+strings.Join(path, string(os.PathListSeparator)))
	shell := terminal{keyboard: devca.Must(bash.StdinPipe())}
	shell.Process = lab.Start("terminal", bash)

	for _, block := range fencedBlock.FindAllStringSubmatch(moved(lab.Read(lab.Source("docs/tutorial.md"))), -1) {
		switch language, text := block[1], block[2]; {
		case strings.Contains(text, "pip install") && !fetchEnvoy:
		case language == "sh":
			for line := range strings.Lines(text) {
				status, screen := shell.enter(line)
				Expect(status).To(Equal("0"), line+screen())
				if strings.HasPrefix(line, "keyway init") {
					for _, name := range []string{"empty/keyway.yaml", "empty/envoy.yaml"} {
						lab.Write(name, moved(lab.Read(name)))
					}
				}
			}
		case language == "console":
			for _, exchange := range prompt.Split(text, -1)[1:] {
				line, want, _ := strings.Cut(exchange, "\n")
				if strings.HasPrefix(line, "call ") { // A server takes a moment to start, or to follow a change.
					Eventually(func() string { _, screen := shell.enter(line); return screen() }).Should(printAsShown(want), line)
					continue
				}
				_, screen := shell.enter(line)
				Eventually(screen).Should(printAsShown(want), line)
				if strings.HasPrefix(line, "keyway console") {
					lookAround(strings.Fields(screen())[0])
				}
			}
		default:
			name := exampleFile.FindStringSubmatch(text)
			Expect(name).NotTo(BeNil(), "this example names no file, so nothing runs it:\n%s", text)
			lab.Write("empty/"+name[1], text)
		}
	}
	for _, address := range addresses {
		Eventually(harness.Listening).WithArguments(address).Should(BeFalse(), "the last step leaves %s served", address)
	}
	Expect(shell.Log()).NotTo(MatchRegexp(`(?i)openstack|keystone`))
}

// lookAround opens the pages of the console that the tutorial sends its reader to.
func lookAround(printedURL string) {
	GinkgoHelper()
	browser := http.Client{Jar: devca.Must(cookiejar.New(nil))}
	open := func(url string) string {
		response, err := browser.Get(url)
		Expect(err).NotTo(HaveOccurred())
		defer response.Body.Close()
		Expect(response.StatusCode).To(Equal(http.StatusOK), url)
		return string(devca.Must(io.ReadAll(response.Body)))
	}
	open(printedURL)
	home, _, _ := strings.Cut(printedURL, "?")
	Expect(open(home + "access")).To(ContainSubstring("/v1/{tenant}/orders/{id}"))
	Expect(open(home + "user?id=alex")).To(And(ContainSubstring("admin"), ContainSubstring("until"), ContainSubstring("remove a test order")))
}

var _ = Describe("the tutorial", func() {
	It("works from its first line to its last", func() {
		lab := harness.New(GinkgoT())
		Expect(os.Symlink(lab.Binary(), lab.Path("keyway"))).To(Succeed())
		followTutorial(lab, lab.Path("keyway"), false)
	})
})
