package store_test

import (
	"context"
	"strconv"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/directorytest"
	"github.com/keyway/keyway/internal/directory/store"
)

var _ = DescribeTableSubtree("The history", func(newSite func() *site) {
	var s *site
	ctx := context.Background()
	BeforeEach(func() { s = newSite() })
	history := func(filter store.HistoryFilter) []store.Event {
		GinkgoHelper()
		events, err := s.open().History(ctx, filter)
		Expect(err).NotTo(HaveOccurred())
		return events
	}
	revisions := func(filter store.HistoryFilter) (found []int) {
		for _, event := range history(filter) {
			found = append(found, int(event.Revision))
		}
		return found
	}
	of := func(concern directory.Concern) store.HistoryFilter { return store.HistoryFilter{Concern: concern} }

	It("has each write with its author and changes, after the feed is trimmed, and no write that failed", func() {
		Expect(history(store.HistoryFilter{})).To(BeEmpty())
		writer := s.open(s.Write("directory.yaml", shop))
		Expect(writer.ApplyFiles(ctx, []string{s.Path("directory.yaml")})).To(Succeed())
		author, edit := store.Author{Actor: "casey", Reason: "two\nlines\tand \"quotes\""}, putting(membership)
		Expect(writer.Update(store.WithAuthor(ctx, author), edit.Plan)).To(HaveLen(1))
		Expect(writer.try(parsed("users: [{name: bad, domain_id: none}]"))).NotTo(Succeed())
		writer.apply(parsed("users: [{name: blake, domain_id: acme}]"))
		writer.apply(parsed("users: [{name: blake, domain_id: acme, email: b@example.com}]"))
		s.trimFeed()

		events := history(store.HistoryFilter{})
		Expect(events).To(HaveExactElements(
			And(HaveField("Actor", HavePrefix("store.files")), HaveField("Created", 6)),
			And(HaveField("Author", author), HaveField("Changes", ConsistOf(HaveField("Text", "create "+membership.String())))),
			HaveField("Author", store.LocalAuthor("")),
			HaveField("Changes", ConsistOf(HaveField("Text", `update user "blake" (email: none -> "b@example.com")`))),
		))
		Expect(revisions(of(directory.Concern{UserID: "blake"}))).To(Equal([]int{3, 4}))
		Expect(history(of(directory.Concern{UserID: "alex", ProjectID: "shop"}))).To(And(HaveLen(2), HaveEach(HaveField("Changes", HaveLen(1)))))
		Expect(revisions(store.HistoryFilter{Since: events[1].Time, Until: events[3].Time})).To(Equal([]int{2, 3}))
		Expect(revisions(store.HistoryFilter{Limit: 1})).To(Equal([]int{4}))
	})

	It("summarises a huge write, and still finds it by a user whom it does not list", func() {
		large := directorytest.Large(200)
		s.open().apply(large)
		event := history(store.HistoryFilter{})[0]
		Expect(event.Created).To(Equal(large.Len()))
		Expect(len(event.Changes) + event.Omitted).To(Equal(large.Len()))
		Expect(history(of(directory.Concern{UserID: directorytest.ID("user", 199)}))).To(ConsistOf(HaveField("Changes", BeEmpty())))
		Expect(history(of(directory.Concern{UserID: "stranger"}))).To(BeEmpty())
	})

	It("forgets what is older than its retention", func() {
		s.open().apply(parsed(shop))
		s.open().apply(putting(membership))
		s.settings.HistoryRetention.Duration = time.Nanosecond
		last := history(store.HistoryFilter{})[1].Time
		Eventually(func() time.Duration { return time.Since(last) }).Should(BeNumerically(">", 2*time.Millisecond))
		s.open().apply(deleting(membership))
		Expect(revisions(store.HistoryFilter{})).To(Equal([]int{3}))
	})

	It("forgets the oldest beyond 64 MiB", func() {
		writer, wordy := s.open(), store.WithAuthor(ctx, store.Author{Reason: strings.Repeat("x", 22<<20)})
		for n := range 3 {
			edit := putting(directory.Domain{ID: "d", Name: strconv.Itoa(n)})
			Expect(writer.Update(wordy, edit.Plan)).To(HaveLen(1))
		}
		Expect(revisions(store.HistoryFilter{})).To(Equal([]int{2, 3}))
	})
}, bothStores, Entry("on the oldest Redis", siteOn(harness.OldestRedis)))
