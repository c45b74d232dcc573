package store_test

import (
	"context"
	"os"
	"time"

	"github.com/gofrs/flock"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gbytes"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

var bothStores = []TableEntry{Entry("in a file", embeddedSite), Entry("on Redis", redisSite)}

// holdTurn does what a large write does to the other writers.
func (s *site) holdTurn() (release func()) {
	GinkgoHelper()
	if s.redis != nil {
		s.redis.Do("set", "{keyway}:lease", "large")
		return func() { s.redis.Do("del", "{keyway}:lease") }
	}
	turn := flock.New(s.Path(embeddedFile + ".lock"))
	Expect(turn.Lock()).To(Succeed())
	DeferCleanup(turn.Close)
	return func() { Expect(turn.Unlock()).To(Succeed()) }
}

func (c client) change(request directory.Request) directory.Changes {
	GinkgoHelper()
	changes, err := c.Change(context.Background(), directory.Operator, request)
	Expect(err).NotTo(HaveOccurred())
	return changes
}

func (c client) block(userID string) {
	GinkgoHelper()
	Expect(c.Block(context.Background(), []directory.Block{{UserID: userID}}, false)).To(HaveLen(1))
}

var (
	alex      = directory.Name{Text: "alex"}
	alexReads = directory.NamedAssignment{Role: directory.Name{Text: "reader"}, User: alex, Project: directory.Name{Text: "shop"}}
)

var _ = DescribeTableSubtree("Taking access away", func(newSite func() *site) {
	var s *site
	ctx := context.Background()
	BeforeEach(func() {
		s = newSite()
		s.open().apply(parsed(shop))
	})

	It("is in effect while another writer has the turn, and a server stores it afterwards", func() {
		server, release := s.serve(), s.holdTurn()
		Expect(s.open().change(alexReads.Revoke())).To(HaveLen(1))
		s.open().block("alex")
		Expect(server.Revoke(ctx, "token", time.Now().Add(time.Hour))).To(Succeed())
		inEffect := And(HaveField("HasBlocks()", true), Satisfy(func(dir *directory.Snapshot) bool { return dir.Revoked("token") }))
		Expect(server.Current()).To(And(inEffect, HaveField("Revision()", BeEquivalentTo(1))))
		Expect(server.roles()).To(BeEmpty())
		Expect(s.open().load()).To(inEffect)
		Expect(s.open().History(ctx, store.HistoryFilter{Limit: 3})).To(And(HaveLen(3), HaveEach(HaveField("Revision", BeZero()))))

		release()
		Eventually(server.Current).Should(And(inEffect, HaveField("Revision()", BeEquivalentTo(4))))
		Expect(s.open().History(ctx, store.HistoryFilter{})).To(And(HaveLen(4), HaveEach(HaveField("Revision", Not(BeZero())))))
		Expect(server.log).NotTo(gbytes.Say("reloading"))
	})

	It("is not undone by a write that began before it, and is by one that begins after it", func() {
		const more = "---\nusers: [{name: blake, domain_id: acme}]"
		slow := s.open()
		begun, err := slow.Begin(ctx)
		Expect(err).NotTo(HaveOccurred())
		s.open().change(alexReads.Revoke())
		s.open().change(directory.EnableUser(alex, false))
		edit := parsed(shop + more)
		Expect(slow.Update(begun, edit.Plan)).NotTo(ContainElement(HaveField("Record", BeAssignableToTypeOf(membership))))
		Expect(exported(s.open().load())).To(And(ContainSubstring("blake"), ContainSubstring("enabled: false"), Not(ContainSubstring("assignments"))))
		Expect(slow.log).To(gbytes.Say("reader.*stays so"))

		slow.apply(edit)
		Expect(slow.roles()).To(ConsistOf("reader"))
	})

	It("comes before a later write, also if it was never stored", func() {
		release := s.holdTurn()
		s.open().change(alexReads.Revoke())
		release()
		Expect(s.open().change(alexReads.Grant())).To(HaveLen(1))
		Expect(s.serve().roles()).To(ConsistOf("reader"))
	})

	It("keeps what a write in its turn changed about a user who is disabled meanwhile", func() {
		plans, renaming := 0, parsed("users: [{id: alex, name: alexa, domain_id: acme}]")
		Expect(s.open().Update(ctx, func(dir *directory.Snapshot) (directory.Changes, error) {
			if plans++; plans == 1 {
				s.open().apply(putting(membership)) // So the plan is made again, in the turn.
			} else {
				s.open().change(directory.EnableUser(alex, false))
			}
			return dir.Plan(renaming)
		})).To(HaveLen(1))
		user, _ := s.open().load().User("alex")
		Expect(user).To(And(HaveField("Name", "alexa"), HaveField("Enabled", false)))
	})

	It("does not reach into a store that was made anew", func() {
		s.open().block("alex")
		s.wipe()
		s.open().apply(parsed(shop))
		Expect(s.open().load().HasBlocks()).To(BeFalse())
		s.open().block("alex")
	})

	It("by the clock needs no write, and what has ended is tidied away", func() {
		const key = "grant/member/user/alex/project/shop"
		s.tamper(key, "operator 2020-01-01T00:00:00Z")
		server := s.serve()
		Expect(server.roles()).To(ConsistOf("reader"))
		Eventually(server.Status).Should(And(HaveField("Revision", BeEquivalentTo(2)), HaveField("Records", 6)))
		Expect(server.History(ctx, store.HistoryFilter{Limit: 1})).To(ConsistOf(HaveField("Changes", ConsistOf(HaveField("Text", ContainSubstring("had ended"))))))
	})
}, bothStores)

var _ = It("The embedded store takes a block after its file was moved without the list of withdrawals", func() {
	s := embeddedSite()
	s.open().apply(parsed(shop))
	s.open().block("blake")
	s.open().apply(putting(membership))
	Expect(os.Remove(s.Path(embeddedFile + ".withdrawals"))).To(Succeed())
	s.open().block("alex")
	Expect(s.open().load().Len()).To(Equal(9))
})

var _ = It("The embedded store keeps its mode through a large write, and leaves no copy behind", func() {
	s := embeddedSite()
	s.open().apply(parsed(shop))
	Expect(os.Chmod(s.Path(embeddedFile), 0o660)).To(Succeed())
	server := s.serve()
	s.open().apply(bulky(20, "large"))
	Eventually(server.Status).Should(HaveField("Records", 26))
	Expect(os.Stat(s.Path(embeddedFile))).To(HaveField("Mode()", os.FileMode(0o660)))
	Expect(s.Path(embeddedFile + ".next")).NotTo(BeAnExistingFile())
})

var _ = DescribeTable("A full Redis still takes a block", func(newSite func() *site) {
	s := newSite()
	s.open().apply(parsed(shop))
	s.redis.Do("config", "set", "maxmemory", 1)
	s.open().block("alex")
	Expect(s.open().load().HasBlocks()).To(BeTrue())
}, redisEntries)
