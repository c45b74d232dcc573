package integration_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"os"
	"os/exec"
	"syscall"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gbytes"
	"golang.org/x/sys/unix"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// pseudoTerminal has a program running on it.
type pseudoTerminal struct {
	keyboard io.Writer
	screen   *gbytes.Buffer
	ended    chan error
}

// onTerminal starts a command with a terminal for each of its streams that is not set.
func onTerminal(command *exec.Cmd) *pseudoTerminal {
	GinkgoHelper()
	ours := devca.Must(os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0))
	DeferCleanup(ours.Close)
	Expect(unix.IoctlSetPointerInt(int(ours.Fd()), unix.TIOCSPTLCK, 0)).To(Succeed())
	theirs := devca.Must(os.OpenFile(fmt.Sprint("/dev/pts/", devca.Must(unix.IoctlGetInt(int(ours.Fd()), unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	defer theirs.Close()
	if command.Stdout, command.Stderr = theirs, theirs; command.Stdin == nil {
		command.Stdin = theirs
	}
	Expect(command.Start()).To(Succeed())
	t := &pseudoTerminal{ours, gbytes.NewBuffer(), make(chan error, 1)}
	go func() {
		_, _ = io.Copy(t.screen, ours) // It fails when the program's side is closed.
		t.ended <- command.Wait()
		close(t.ended)
	}()
	DeferCleanup(func() {
		_ = command.Process.Signal(syscall.SIGTERM) // It has ended unless the spec failed.
		Eventually(t.ended, harness.Patience).Should(BeClosed())
	})
	return t
}

var _ = Describe("on a terminal", func() {
	var lab *harness.Lab
	BeforeEach(func() { lab = harness.New(GinkgoT()) })

	It("the demo prints the address of a console, which works until Enter is pressed", func() {
		// The other specs of the demo may be writing bin/demo.
		lab.Output(exec.Command("go", "-C", lab.Source("."), "build", "-o", lab.Path("demo"), "./demo"))
		command := exec.Command(lab.Path("demo"))
		command.Dir, command.Env = lab.Source("."), append(os.Environ(), "KEYWAY_BIN="+lab.Binary(), "REDIS_URL=")
		t := onTerminal(command)
		Eventually(t.screen, 3*harness.Patience).Should(gbytes.Say("Press Enter to stop"))

		address := firstIn(string(t.screen.Contents()), `in a browser: (http://127\.0\.0\.1:\S+)`)
		visitor := &http.Client{Jar: devca.Must(cookiejar.New(nil))}
		Expect(visitor.Get(address)).To(And(HaveHTTPStatus(http.StatusOK), HaveHTTPBody(And(ContainSubstring("Overview"), ContainSubstring("orders")))))

		Expect(io.WriteString(t.keyboard, "\n")).To(Equal(1))
		Eventually(t.ended, harness.Patience).Should(Receive(BeNil()))
		Expect(visitor.Get(address)).Error().To(HaveOccurred())
	})

	It("replay shows its progress, and erases it before the result", func() {
		writeShop(lab)
		command := lab.NewKeyway(shopConfig).Command("replay", "-")
		log := devca.Must(command.StdinPipe())
		t := onTerminal(command)
		Eventually(func() *gbytes.Buffer {
			fmt.Fprintln(log, `{"time":"2026-01-02T03:04:05Z","verdict":"allow","reason":"public","method":"GET","path":"/healthz","service":"orders"}`)
			return t.screen
		}, harness.Patience).Should(gbytes.Say("keyway: read 0 MB of standard input"))
		Expect(log.Close()).To(Succeed())
		Eventually(t.ended, harness.Patience).Should(Receive(BeNil()))
		Expect(t.screen).To(gbytes.Say(`\r\x1b\[KThe log has \d+ decisions?(?s:.*)Changed: 0\.`))
	})
})
