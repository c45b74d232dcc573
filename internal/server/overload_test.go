package server

import (
	"context"
	"testing"
	"time"

	"github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/reason"
)

func TestServer(t *testing.T) {
	RegisterFailHandler(ginkgo.Fail)
	ginkgo.RunSpecs(t, "server")
}

// enterAfter has a check arrive now, and begin after a wait and some others.
func enterAfter(checks *admission, timeout, waited time.Duration, behind int) *reason.Denial {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	ctx, err := checks.noteArrival(ctx, nil)
	Expect(err).NotTo(HaveOccurred())
	arrived := ctx.Value(arrivalKey{}).(*arrival).at
	for range behind {
		Expect(checks.enter(context.Background(), 1, arrived)).To(Succeed())
		checks.leave()
	}
	defer checks.leave()
	return checks.enter(ctx, 1, arrived.Add(waited))
}

var _ = ginkgo.DescribeTable("a check that waited for a CPU",
	func(timeout, waited time.Duration, behind int, want *reason.Denial) {
		Expect(enterAfter(&admission{}, timeout, waited, behind)).To(Equal(want))
	},
	ginkgo.Entry("is decided behind a long queue that moved fast", time.Hour, time.Second, 5000, nil),
	ginkgo.Entry("is decided after a pause of the process", time.Hour, time.Minute, 63, nil),
	ginkgo.Entry("is shed after a second", time.Hour, time.Second+1, 64, errQueuedTooLong),
	ginkgo.Entry("is shed sooner if the proxy will not wait", 200*time.Millisecond, 70*time.Millisecond, 64, errQueuedTooLong),
)

var _ = ginkgo.It("sheds sooner for as long as it is shedding", func() {
	var checks admission
	checks.lastShed.Store(new(time.Now().Add(-time.Second)))
	Expect(enterAfter(&checks, time.Hour, 200*time.Millisecond, 64)).To(Succeed())
	Expect(enterAfter(&checks, time.Hour, time.Minute, 64)).To(Equal(errQueuedTooLong))
	Expect(enterAfter(&checks, time.Hour, 200*time.Millisecond, 64)).To(Equal(errQueuedTooLong))
})
