package directory_test

import (
	"fmt"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/directory"
)

var _ = Describe("the sync's state", func() {
	now := time.Now().UTC()

	It("overlooks no change, however many come after it", func() {
		state := directory.SyncState{}.Reporting([]string{"before"}, now)
		seen := state.Latest
		state = state.Reporting([]string{"alex"}, now.Add(-time.Hour))
		Expect(state.ChangedSince(seen, []string{"before", "kim"})).To(BeFalse())
		for i := range directory.MaxChanged + 10 {
			Expect(state.ChangedSince(seen, []string{"kim", "alex"})).To(BeTrue())
			state = state.Reporting([]string{fmt.Sprint(i)}, now)
		}
		Expect(state.Changed).To(HaveLen(directory.MaxChanged))
		Expect(new(directory.SyncState).ChangedSince(seen, nil)).To(BeTrue(), "the store was wiped")
	})

	It("keeps for each domain the later of two runs that read it, but no time that is yet to come", func() {
		at := func(minutes time.Duration) time.Time { return now.Add(minutes * time.Minute) }
		state := directory.SyncState{}.Confirming(at(-9), nil, now).Confirming(at(-1), map[string]bool{"a": true, "b": true}, now)
		state = state.Confirming(at(-5), map[string]bool{"b": true, "c": true}, now)
		Expect([]time.Time{state.DomainConfirmedAt("a"), state.DomainConfirmedAt("b"), state.DomainConfirmedAt("c")}).To(Equal([]time.Time{at(-5), at(-9), at(-1)}))
		state = state.Confirming(at(60), nil, at(60)).Confirming(now, nil, now)
		Expect(state).To(And(HaveField("ConfirmedAt", now), HaveField("Behind", BeEmpty())))
	})
})
