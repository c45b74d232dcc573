package store_test

import (
	"context"
	"strconv"
	"strings"
	"sync"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/directorytest"
	"github.com/keyway/keyway/internal/directory/store"
)

var _ = DescribeTableSubtree("A store with a directory", func(newSite func() *site) {
	var s *site
	var before string
	ctx := context.Background()
	BeforeEach(func() {
		s = newSite()
		s.open().apply(parsed(shop))
		before = exported(s.open().load())
	})
	expectUnchanged := func() {
		GinkgoHelper()
		Expect(exported(s.open().load())).To(Equal(before))
	}

	Describe("does not take for a withdrawal", func() {
		AfterEach(expectUnchanged)

		It("a grant", func() {
			alexIsMember := alexReads
			alexIsMember.Role.Text = "member"
			request := alexIsMember.Grant()
			request.Withdraws = true
			Expect(s.open().Change(ctx, directory.Operator, request)).Error().To(MatchError(ContainSubstring("does not only take access away")))
		})

		It("more than the list can hold in one entry", func() {
			blocks := make([]directory.Block, 200)
			for n := range blocks {
				blocks[n].UserID = strings.Repeat("u", 200) + strconv.Itoa(n)
			}
			Expect(s.open().Block(ctx, blocks, false)).Error().To(MatchError(ContainSubstring("the write is large")))
		})

		It("what cannot be planned", func() {
			Expect(s.open().Block(ctx, []directory.Block{{}}, false)).Error().To(MatchError(directory.ErrInvalid))
		})
	})

	DescribeTable("stores nothing of a write with a record that has no stored form", func(others int) {
		Expect(s.open().Update(ctx, func(dir *directory.Snapshot) (directory.Changes, error) {
			odd := directory.Entry{Record: directory.Domain{ID: "a\tb", Name: "odd"}, Owner: directory.Operator}
			return append(devca.Must(dir.Plan(bulky(others, "large"))), directory.Change{Action: directory.Create, Entry: odd}), nil
		})).Error().To(MatchError(ContainSubstring("cannot be stored")))
		expectUnchanged()
	}, Entry("if it is small", 0), Entry("after one chunk", 2), Entry("or at the end of a large one", 20))

	Describe("whose writer lost its turn while it settled a withdrawal", func() {
		var settle func() error
		BeforeEach(func() {
			release := s.holdTurn()
			s.open().change(alexReads.Revoke())
			settle = devca.Must(s.open().LateSettler(ctx))
			release()
		})
		AfterEach(func() {
			Expect(settle()).To(MatchError(store.ErrConflict))
			expectUnchanged()
		})

		It("keeps a grant that was made again meanwhile", func() { s.open().change(alexReads.Grant()) })

		It("keeps it out of a store that was made anew", func() {
			s.wipe()
			s.open().apply(parsed(shop))
		})
	})

	It("keeps its checkpoint against an older one that took longer to make", func() {
		slow := s.open()
		slow.apply(directorytest.Large(200))
		finish := slow.LatePacker(ctx)
		s.open().apply(bulky(20, "first"))
		s.open().apply(bulky(20, "second"))
		Expect(finish()).To(Succeed())
		Expect(s.source()).To(Equal("checkpoint"))
	})

	It("begins no write and no upgrade if its format is unknown", func() {
		writer := s.open()
		s.tamper("#format", "99")
		Expect(writer.Begin(ctx)).Error().To(MatchError(store.ErrFormat))
		Expect(writer.Upgrade(ctx)).To(MatchError(store.ErrFormat))
	})
}, bothStores)

var _ = It("A store on Redis is not loaded without a withdrawal that cannot be read", func(ctx SpecContext) {
	s := redisSite()
	s.open().apply(parsed(shop))
	s.holdTurn()
	s.open().block("alex")
	s.tamper("#withdrawal:1", "damaged")
	Expect(s.open().Load(ctx)).Error().To(MatchError(ContainSubstring("withdrawal 1 cannot be read")))
})

var _ = It("The embedded store plans a large write again if a backup is restored while it is made", func(ctx SpecContext) {
	s := embeddedSite()
	s.open().apply(parsed(shop))
	restore := sync.OnceFunc(s.backup())
	s.open().apply(putting(membership))
	edit := bulky(20, "large")
	Expect(s.open().Update(store.WithProgress(ctx, func(doing string, _, _ int) {
		if doing == "storing the changes" {
			restore()
		}
	}), edit.Plan)).To(HaveLen(20))
	Expect(s.serve().roles()).To(ConsistOf("reader"))
})
