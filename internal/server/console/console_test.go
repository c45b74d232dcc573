package console

import (
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
)

func TestConsole(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "console")
}

var _ = DescribeTable("a word of a command reaches the program unchanged", func(word string) {
	Expect(exec.Command("bash", "-c", "printf '%s|' "+shellWord(word)).Output()).To(BeEquivalentTo(word + "|"))
}, EntryDescription("%q"),
	Entry(nil, ""), Entry(nil, "alex"), Entry(nil, "a b"), Entry(nil, "o'brien"), Entry(nil, "a$HOME`x`\\\"a"), Entry(nil, "~"), Entry(nil, "a*a"),
	Entry(nil, "{a,b}"), Entry(nil, "#a"), Entry(nil, "Zoë"), Entry(nil, "a\n'1"), Entry(nil, "a\u202eb\u00a0"), Entry(nil, "\xff"),
)

var _ = It("spells out characters that cannot be seen", func() {
	var page strings.Builder
	Expect(text("Zoë\u202e<b>\n").Render(&page)).To(Succeed())
	Expect(page.String()).To(Equal(`Zoë\u202e&lt;b&gt;\n`))
})

var _ = Describe("a server's activity", func() {
	allowed, denied := decision.Outcome{Code: reason.Allowed}, decision.Refusal(reason.NoRoute.Deny("none"))
	request, start := &extauthz.Request{Method: "GET", Path: "/a?secret"}, time.Unix(1_800_000_000, 0)

	It("counts only the last hour", func() {
		activity := NewActivity()
		for minutes := range 90 {
			activity.Record(request, &allowed, start.Add(time.Duration(minutes)*time.Minute))
		}
		end := start.Add(89 * time.Minute)
		activity.Record(request, &denied, end)
		Expect(activity.lastHour(end).verdicts).To(Equal(verdicts{allowed: 60, denied: 1}))
		Expect(activity.lastHour(end.Add(59 * time.Minute)).verdicts).To(Equal(verdicts{allowed: 1, denied: 1}))
		Expect(activity.lastHour(end.Add(time.Hour)).verdicts).To(BeZero())
	})

	It("takes an answered preflight for no denial", func() {
		activity := NewActivity()
		activity.Record(request, new(decision.Refusal(reason.Preflight.Deny("answered"))), start)
		Expect(activity.lastHour(start).verdicts).To(Equal(verdicts{allowed: 1}))
		Expect(activity.latest()).To(BeEmpty())
	})

	It("counts all of a flood, and keeps only its latest denials", func() {
		activity := NewActivity()
		activity.Record(request, &denied, start)
		first := activity.latest()[0]
		Expect(activity.denial(first.id).path).To(Equal("/a"))
		var checks sync.WaitGroup
		for range 4 {
			checks.Go(func() {
				for range keptDenials {
					activity.Record(request, &denied, start)
				}
				activity.latest()
			})
		}
		checks.Wait()
		Expect(activity.lastHour(start).reasons).To(Equal(map[*reason.Code]int{reason.NoRoute: 4*keptDenials + 1}))
		Expect(activity.latest()).To(HaveLen(keptDenials))
		Expect(activity.denial(first.id)).To(BeNil())
	})
})

var _ = It("leaves pasted credentials out of a question's address", func() {
	form := map[string]string{"target": "/x?a=1&access_token=secret", "headers": "X-Keyway-Assertion: secret\napikey: secret\nAccept: */*"}
	q := readQuestion(func(name string) string { return form[name] })
	Expect([]string{q.target, q.headers, q.leftOut}).To(Equal([]string{"/x?a=1", "Accept: */*", "credentials"}))
})
