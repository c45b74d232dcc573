package console

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	. "github.com/onsi/gomega"
)

// slowDirectory has one warning, which is its serial.
type slowDirectory struct {
	serial   uint64
	takes    time.Duration
	searches *int
}

func (d slowDirectory) Serial() uint64 { return d.serial }

func (d slowDirectory) Warnings() []string {
	*d.searches++
	time.Sleep(d.takes)
	return []string{fmt.Sprint(d.serial)}
}

// TestWarnings needs a testing.T for its clock, on which no real time passes.
func TestWarnings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := NewWithT(t)
		// searches shows a page each second for 100 seconds, and counts the searches that they begin.
		searches := func(takes time.Duration, serialAt func(second uint64) uint64) (count int) {
			var cache warningCache
			for second := range uint64(100) {
				began, dir := time.Now(), slowDirectory{serialAt(second), takes, &count}
				found, current := cache.of(dir)
				g.Expect(time.Since(began)).To(BeNumerically("<=", partTimeout), "a page waits only a moment")
				g.Expect(current).To(Equal(fmt.Sprint(found) == fmt.Sprintf("[%d]", dir.serial)), "older warnings are not called current")
				time.Sleep(time.Second - time.Since(began))
			}
			time.Sleep(takes)
			synctest.Wait()
			return count
		}
		standing, changing := func(uint64) uint64 { return 1 }, func(second uint64) uint64 { return second + 1 }
		const long = 2450 * time.Millisecond
		g.Expect(searches(long, standing)).To(Equal(1), "of a directory that stands")
		g.Expect(searches(partTimeout-time.Millisecond, changing)).To(Equal(100), "of a small one that keeps changing")
		g.Expect(searches(long, changing)).To(Equal(4), "of a large one, which gets a tenth of the time")
	})
}
