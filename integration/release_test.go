//go:build deploy

package integration_test

import (
	"crypto/sha256"
	"debug/buildinfo"
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

const hostPlatform = runtime.GOOS + "/" + runtime.GOARCH

func commandIn(dir string, arguments ...string) *exec.Cmd {
	command := exec.Command(arguments[0], arguments[1:]...)
	command.Dir = dir
	return command
}

func expectStatic(binary string) {
	GinkgoHelper()
	Expect(devca.Must(buildinfo.ReadFile(binary)).Settings).To(ContainElement(And(HaveField("Key", "CGO_ENABLED"), HaveField("Value", "0"))))
	if runtime.GOOS == "linux" {
		file := devca.Must(elf.Open(binary))
		defer file.Close()
		Expect(file.Progs).NotTo(ContainElement(HaveField("Type", elf.PT_INTERP)))
	}
}

var _ = Describe("a release", Label("deploy"), func() {
	var lab *harness.Lab
	BeforeEach(func() { lab = harness.New(GinkgoT()) })

	clone := func() string {
		lab.Output(exec.Command("git", "clone", "--quiet", "--depth=1", "file://"+lab.Source("."), "clone"))
		return lab.Path("clone")
	}

	It("unpacks outside the checkout into a static binary that serves its own starter and runs the tutorial", func() {
		lab.Output(commandIn(lab.Source("."), "make", "dist", "VERSION=v9.8.7", "DIST="+lab.Path("dist"), "PLATFORMS="+hostPlatform))
		name := "keyway_v9.8.7_" + runtime.GOOS + "_" + runtime.GOARCH
		archive := "dist/" + name + ".tar.gz"
		Expect(lab.Read("dist/checksums.txt")).To(Equal(fmt.Sprintf("%x  %s.tar.gz\n", sha256.Sum256([]byte(lab.Read(archive))), name)))

		lab.Output(exec.Command("tar", "-xzf", archive))
		Expect(lab.Read(name + "/LICENSE")).To(ContainSubstring("Apache License"))
		for _, file := range []string{"README.md", "SECURITY.md", "docs/guides/envoy.md", "manifests/envoy/edge.yaml", "manifests/helm/Chart.yaml"} {
			Expect(lab.Path(name + "/" + file)).To(BeARegularFile())
		}
		binary := lab.Path(name + "/keyway")
		expectStatic(binary)
		Expect(lab.Output(exec.Command(binary, "version"))).To(And(ContainSubstring("v9.8.7"), ContainSubstring(hostPlatform)))
		followEdgeGuide(lab, binary)
		followTutorial(lab, binary, true)
	})

	It("is built for Linux and macOS on amd64 and arm64", func() {
		Expect(lab.Output(commandIn(lab.Source("."), "make", "--dry-run", "dist"))).
			To(ContainSubstring("linux/amd64 linux/arm64 darwin/amd64 darwin/arm64"))
	})

	It("installs from a clone of a file:// URL, serves its own starter and runs the tutorial", func() {
		install := commandIn(clone(), "go", "install", "./cmd/keyway")
		install.Env = append(os.Environ(), "GOBIN="+lab.Path("bin"))
		lab.Output(install)
		Expect(os.RemoveAll(lab.Path("clone"))).To(Succeed())
		followEdgeGuide(lab, lab.Path("bin/keyway"))
		followTutorial(lab, lab.Path("bin/keyway"), false)
	})

	// No container engine is assumed, so the build stage's commands run in a clone.
	It("has a Dockerfile whose commands make what its image copies and runs", func() {
		source, dockerfile := clone(), lab.Read(lab.Source("Dockerfile"))
		instructions := func(pattern string) [][]string {
			found := regexp.MustCompile(`(?m)^`+pattern+`$`).FindAllStringSubmatch(dockerfile, -1)
			Expect(found).NotTo(BeEmpty(), pattern)
			return found
		}
		for _, run := range instructions(`RUN (.*)`) {
			command := commandIn(source, "sh", "-c", run[1])
			command.Env = append(os.Environ(), "TARGETOS="+runtime.GOOS, "TARGETARCH="+runtime.GOARCH, "VERSION=v9.8.7")
			lab.Output(command)
		}
		image := map[string]string{}
		for _, copied := range instructions(`COPY --from=build .*/src/(\S+) (\S+)`) {
			image[copied[2]] = filepath.Join(source, copied[1])
			Expect(image[copied[2]]).To(BeAnExistingFile())
		}
		binary := image[decodeJSON[[]string](instructions(`ENTRYPOINT (.*)`)[0][1])[0]]
		expectStatic(binary)
		Expect(lab.Output(exec.Command(binary, "version"))).To(ContainSubstring("v9.8.7"))

		pod := render().one("Deployment", "keyway")
		Expect(instructions(`CMD (.*)`)[0][1]).To(MatchJSON(pod.at("template", "spec", "containers", 0, "args")))
		Expect(instructions(`USER (\d+):\d+`)[0][1]).To(Equal(pod.at("template", "spec", "securityContext", "runAsUser")))
	})

	It("has a GitHub workflow that calls the make targets of .ci/run, and dist for a tag", func() {
		var workflow struct {
			Jobs map[string]struct {
				Strategy struct{ Matrix struct{ Target []string } }
				Steps    []struct{ Run string }
			}
		}
		Expect(yaml.Unmarshal([]byte(lab.Read(lab.Source(".github/workflows/ci.yml"))), &workflow)).To(Succeed())
		var targets []string
		for _, step := range regexp.MustCompile(`(?m)^step make (\S+)`).FindAllStringSubmatch(lab.Read(lab.Source(".ci/run")), -1) {
			targets = append(targets, step[1])
		}
		Expect(append(workflow.Jobs["check"].Strategy.Matrix.Target, "build")).To(ConsistOf(targets))
		Expect(workflow.Jobs["release"].Steps).To(ContainElement(HaveField("Run", "make dist")))
		lab.Output(commandIn(lab.Source("."), append([]string{"make", "--dry-run"}, targets...)...))
	})
})
