package console

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	. "github.com/onsi/gomega"
)

// TestTurns needs a testing.T for its clock, on which no real time passes.
func TestTurns(t *testing.T) {
	const page = 200 * time.Millisecond
	// waited makes a hundred pages, and returns how long they waited for their turns.
	waited := func(g Gomega, turns turns, pause time.Duration, checksEach int) (sum time.Duration) {
		for range 100 {
			asked := time.Now()
			turn, err := turns.take(context.Background())
			g.Expect(err).NotTo(HaveOccurred())
			sum += time.Since(asked)
			time.Sleep(page)
			turn.end(checksEach)
			time.Sleep(pause)
		}
		return sum
	}
	synctest.Test(t, func(t *testing.T) {
		g, flooded := NewWithT(t), newTurns()
		g.Expect(waited(g, newTurns(), 0, 10)).To(BeZero(), "on a quiet server")
		g.Expect(waited(g, newTurns(), 2*time.Second, 5000)).To(BeZero(), "for someone who reads each page")
		g.Expect(waited(g, flooded, 0, 5000)).To(BeNumerically("~", 100*9*page-10*freePages, 20*page), "for a script on a busy server")

		impatient, cancel := context.WithTimeout(context.Background(), time.Millisecond)
		defer cancel()
		g.Expect(flooded.take(impatient)).Error().To(MatchError(errBusy))
		g.Expect(flooded.take(context.Background())).Error().NotTo(HaveOccurred(), "one who left keeps no turn")
	})
}
