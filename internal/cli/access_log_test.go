package cli

import (
	"bytes"
	"io"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

var _ = Describe("the progress through a log", func() {
	// readAfter reads three of four megabytes, this long after the last report.
	readAfter := func(silence time.Duration, onTerminal bool, source logSource) string {
		var out bytes.Buffer
		source.Reader, source.told = strings.NewReader(strings.Repeat("x", 4e6)), time.Now().Add(-silence)
		source.progress = &progress{out: &out, onTerminal: onTerminal, drawnAt: source.told}
		Expect(io.ReadFull(&source, make([]byte, 3e6))).To(Equal(3_000_000))
		return out.String()
	}

	It("is a line now and then in a pipe, with the share if the size is known", func() {
		Expect(readAfter(5*time.Second, false, logSource{name: "a.log", size: 4e6})).To(Equal("keyway: read 3 MB of a.log (75%)\n"))
		Expect(readAfter(5*time.Second, false, logSource{name: "standard input"})).To(Equal("keyway: read 3 MB of standard input\n"))
		Expect(readAfter(5*time.Second, false, logSource{name: "growing.log", size: 1e6})).To(Equal("keyway: read 3 MB of growing.log\n"))
		Expect(readAfter(-time.Hour, false, logSource{name: "a.log"})).To(BeEmpty())
	})

	It("is rewritten in place on a terminal, where a file's name stays text", func() {
		Expect(readAfter(time.Second, true, logSource{name: "a\x1b[2J", size: 4e6})).To(
			And(HavePrefix(eraseLine), MatchRegexp(`read 3 MB of .+ \(75%\)`), Not(ContainSubstring("\x1b[2J")), Not(ContainSubstring("\n"))))
	})
})
