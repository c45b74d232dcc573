package store_test

import (
	"context"
	"os"
	"strconv"
	"sync"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gbytes"
	bolt "go.etcd.io/bbolt"

	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/directorytest"
	"github.com/keyway/keyway/internal/directory/store"
)

const (
	directoryKey = "{keyway}:directory"
	feedKey      = "{keyway}:feed"
	embeddedFile = "state/directory.db"
)

func (s *site) wipe() {
	GinkgoHelper()
	if s.redis != nil {
		s.redis.Do("flushall")
	} else {
		Expect(os.Remove(s.Path(embeddedFile))).To(Succeed())
	}
}

func (s *site) editFile(edit func(*bolt.Tx) error) {
	GinkgoHelper()
	db, err := bolt.Open(s.Path(embeddedFile), 0o600, nil)
	Expect(err).NotTo(HaveOccurred())
	defer db.Close()
	Expect(db.Update(edit)).To(Succeed())
}

func (s *site) trimFeed() {
	GinkgoHelper()
	if s.redis != nil {
		s.redis.Do("xtrim", feedKey, "maxlen", 1)
		return
	}
	s.editFile(func(tx *bolt.Tx) error {
		feed := tx.Bucket([]byte("feed")).Cursor()
		feed.Last()
		feed.Prev()
		return feed.Delete()
	})
}

// tamper sets a stored record, or with the key "#format" the format.
func (s *site) tamper(key, value string) {
	GinkgoHelper()
	switch {
	case s.redis != nil:
		s.redis.Do("hset", directoryKey, key, value)
	case key == "#format":
		s.editFile(func(tx *bolt.Tx) error { return tx.Bucket([]byte("meta")).Put([]byte("format"), []byte(value)) })
	default:
		s.editFile(func(tx *bolt.Tx) error { return tx.Bucket([]byte("records")).Put([]byte(key), []byte(value)) })
	}
}

// backup returns a function that restores it. On Redis that leaves the later feed in place.
func (s *site) backup() (restore func()) {
	GinkgoHelper()
	if s.redis == nil {
		saved := s.Read(embeddedFile)
		return func() { s.Write(embeddedFile, saved) }
	}
	saved := s.redis.Do("dump", directoryKey)
	return func() { s.redis.Do("restore", directoryKey, 0, saved, "replace") }
}

var _ = DescribeTableSubtree("A store", func(newSite func() *site) {
	var s *site
	ctx := context.Background()
	BeforeEach(func() { s = newSite() })

	It("starts empty, and reading it creates nothing", func() {
		snapshot := s.open().load()
		Expect(snapshot.Len()).To(BeZero())
		Expect(snapshot.Epoch()).To(BeEmpty())
		Expect(s.open().Unwritten(ctx)).To(BeTrue())
		Expect(s.Path("state")).NotTo(BeAnExistingFile())
	})

	It("raises the revision for each write, and not for one that changes nothing or is refused", func() {
		writer := s.open()
		writer.apply(parsed(shop))
		writer.apply(parsed(shop))
		Expect(writer.try(parsed("{domains: [{name: good}], users: [{name: bad, domain_id: none}]}"))).To(MatchError(directory.ErrInvalid))
		writer.apply(putting(membership))
		stored := s.open().load()
		Expect(stored.Revision()).To(BeEquivalentTo(2))
		Expect(stored.Len()).To(Equal(7))
		Expect(exported(stored)).To(Equal(exported(writer.load())))
	})

	It("has a server follow writes without reloading, and see its own at once", func() {
		s.open().apply(parsed(shop))
		server := s.serve()
		s.open().apply(putting(membership))
		Eventually(server.roles).Should(ConsistOf("reader", "member"))
		server.apply(deleting(membership))
		Expect(server.roles()).To(ConsistOf("reader"))
		s.open().apply(directorytest.Large(100))
		Eventually(server.Status).Should(HaveField("Revision", BeEquivalentTo(4)))
		Expect(exported(server.load())).To(Equal(exported(s.open().load())))
		Expect(server.log).NotTo(gbytes.Say("reloading"))
	})

	It("wakes a server for a write, whatever its heartbeat", func() {
		s.open().apply(parsed(shop))
		s.settings.MaxStaleness.Duration = time.Hour
		server, writer := s.serve(), s.open()
		// At a heartbeat a second, these would take longer than Eventually waits.
		Eventually(func() (uint64, error) {
			seen := server.Status().Revision
			if seen < writer.load().Revision() {
				return seen, nil
			}
			return seen, writer.try(putting(directory.Domain{ID: "d", Name: strconv.FormatUint(seen, 10)}))
		}).WithPolling(time.Millisecond).Should(BeNumerically(">", 100))
	})

	It("loses no update among concurrent writers", func() {
		const writers, rounds = 4, 10
		increment := func(snapshot *directory.Snapshot) (directory.Changes, error) {
			counter, _ := snapshot.Domain("counter")
			count, _ := strconv.Atoi(counter.Name)
			return snapshot.Plan(putting(directory.Domain{ID: "counter", Name: strconv.Itoa(count + 1)}))
		}
		var writing sync.WaitGroup
		for range writers {
			writer := s.open()
			writing.Go(func() {
				defer GinkgoRecover()
				for range rounds {
					Expect(writer.Update(ctx, increment)).To(HaveLen(1))
				}
			})
		}
		writing.Wait()
		counter, _ := s.open().load().Domain("counter")
		Expect(counter.Name).To(Equal(strconv.Itoa(writers * rounds)))
	})

	It("plans again if the directory is replaced while a writer holds the lock", func() {
		s.open().apply(parsed(shop))
		restore, plans := s.backup(), 0
		s.open().apply(putting(directory.Domain{ID: "lost", Name: "lost"}))
		Expect(s.open().Update(ctx, func(snapshot *directory.Snapshot) (directory.Changes, error) {
			switch plans++; plans {
			case 1:
				s.open().apply(putting(directory.Domain{ID: "also-lost", Name: "also-lost"}))
			case 2:
				restore()
			}
			return snapshot.Plan(putting(membership))
		})).To(HaveLen(1))
		Expect(plans).To(Equal(3))
		Expect(s.open().load().Revision()).To(BeEquivalentTo(2))
	})

	It("loads one exact revision while writes go on", func() {
		writer := s.open()
		writer.apply(directorytest.Large(500))
		stamp := func(revision uint64) directory.Edit {
			edit := putting()
			for n := range 20 {
				edit.Put(directory.Domain{ID: strconv.Itoa(n), Name: strconv.Itoa(n), Description: strconv.FormatUint(revision, 10)})
			}
			return edit
		}
		writer.apply(stamp(2))
		writing, stop := context.WithCancel(ctx)
		var writers sync.WaitGroup
		defer writers.Wait()
		defer stop()
		writers.Go(func() {
			defer GinkgoRecover()
			for revision := uint64(3); writing.Err() == nil; revision++ {
				writer.apply(stamp(revision))
				time.Sleep(time.Millisecond) // Readers of the embedded store need a gap.
			}
		})
		for range 3 {
			loaded := s.open().load()
			Expect(loaded.Plan(stamp(loaded.Revision()))).To(BeEmpty())
		}
	})

	It("writes from a few records alone, without reading the rest", func() {
		s.open().apply(parsed(shop))
		s.tamper("user/unreadable", "operator {")
		edit := putting(membership)
		Expect(s.open().UpdateOnly(ctx, membership.Needs(), edit.Plan)).To(HaveLen(1))
		Expect(s.open().UpdateOnly(ctx, membership.Needs(), edit.Plan)).To(BeEmpty())
		Expect(s.open().Load(ctx)).Error().To(MatchError(ContainSubstring(`record "user/unreadable" cannot be read`)))
	})

	It("keeps a revocation until well after its token has expired", func() {
		for id, left := range map[string]time.Duration{"live": time.Hour, "just-expired": -time.Minute, "long-expired": -24 * time.Hour} {
			Expect(s.open().Revoke(ctx, id, time.Now().Add(left))).To(Succeed())
		}
		s.open().apply(parsed(shop))
		stored := s.open().load()
		Expect([]bool{stored.Revoked("live"), stored.Revoked("just-expired"), stored.Revoked("long-expired")}).To(Equal([]bool{true, true, false}))
	})

	It("reloads across a gap in the feed", func() {
		writer, behind := s.open(), s.open()
		writer.apply(parsed(shop))
		behind.load()
		writer.apply(putting(membership))
		writer.apply(putting(directory.Domain{ID: "d", Name: "d"}))
		s.trimFeed()
		Expect(exported(behind.load())).To(Equal(exported(writer.load())))
		Expect(behind.log).To(gbytes.Say("reloading.*feed"))
	})

	DescribeTable("notices a restored backup",
		func(writesSince int) {
			s.open().apply(parsed(shop))
			restore, behind := s.backup(), s.open()
			behind.apply(putting(membership))
			restore()
			for n := range writesSince {
				s.open().apply(putting(directory.Domain{ID: "d", Name: strconv.Itoa(n)}))
			}
			behind.load()
			Expect(behind.roles()).To(ConsistOf("reader"))
		},
		Entry("at a lower revision", 0), Entry("that has reached the same revision", 1), Entry("that has passed it", 3),
	)

	It("has another epoch after a wipe", func() {
		s.open().apply(parsed(shop))
		server := s.serve()
		epoch := server.load().Epoch()
		s.wipe()
		Eventually(server.roles).Should(BeEmpty())
		s.open().apply(parsed(shop))
		Eventually(server.roles).Should(ConsistOf("reader"))
		Expect(server.load().Epoch()).NotTo(BeElementOf("", epoch))
	})

	It("is not current before it is loaded, nor for ever after without a heartbeat", func() {
		s.settings.MaxStaleness.Duration = 50 * time.Millisecond
		idle := s.open()
		Expect(idle.Current()).Error().To(Satisfy(reason.DirectoryNotLoaded.Is))
		idle.load()
		Eventually(func() error { _, err := idle.Current(); return err }).Should(Satisfy(reason.DirectoryStale.Is))
	})

	It("is refused, and left alone, in a newer format", func() {
		s.open().apply(parsed(shop))
		running := s.serve()
		s.tamper("#format", "3")
		refusal := And(MatchError(store.ErrFormat), MatchError(ContainSubstring(`format "3" and this keyway reads formats up to 2; upgrade keyway`)))
		Expect(s.open().Load(ctx)).Error().To(refusal)
		Expect(s.open().try(putting(membership))).To(refusal)
		Expect(s.open().Revoke(ctx, "t", time.Now())).To(refusal)
		Eventually(s.open().run()).Should(Receive(refusal))
		Eventually(running.Status).Should(And(HaveField("Current", false), HaveField("Err", refusal)))
	})

	Describe("with store.files", func() {
		const grant = "---\nassignments: [{role: member, user: alex, project: shop}]"

		It("has them applied before the first answer, and prunes only what they declared", func() {
			file := s.Write("directory.yaml", shop+grant)
			server := s.serve(file)
			Expect(server.roles()).To(ConsistOf("reader", "member"))
			s.open().apply(putting(directory.Domain{ID: "mine", Name: "mine"}))
			s.Write("directory.yaml", shop)
			Expect(server.ApplyFiles(ctx, []string{file})).To(Succeed())
			Expect(server.roles()).To(ConsistOf("reader"))
			Expect(server.load().Owned(directory.Operator)).To(Equal(1))
		})

		It("owns all that they declare, whatever owner they name", func() {
			server := s.serve(s.Write("directory.yaml", "domains: [{name: acme, owner: keystone}]"))
			Expect(server.load().Owned(directory.Files)).To(Equal(1))
		})

		It("keeps the directory when they turn bad, and will not start on bad ones", func() {
			file := s.Write("directory.yaml", shop)
			server := s.serve(file)
			for _, bad := range []string{"", "users: [", "users: [{name: alex, domain_id: none}]"} {
				s.Write("directory.yaml", bad)
				Expect(server.ApplyFiles(ctx, []string{file})).To(MatchError(ContainSubstring("directory.yaml")))
				Expect(server.Status().FilesErr).To(HaveOccurred())
				Eventually(server.roles).Should(ConsistOf("reader"))
				Eventually(s.open(file).run()).Should(Receive(MatchError(ContainSubstring("directory.yaml"))))
			}
		})

		It("applies them once what they need has been written", func() {
			file := s.Write("directory.yaml", "{}")
			server := s.serve(file)
			s.Write("directory.yaml", grant)
			Expect(server.ApplyFiles(ctx, []string{file})).To(MatchError(directory.ErrInvalid))
			s.open().apply(parsed(shop))
			Eventually(server.roles).Should(ConsistOf("reader", "member"))
		})

		It("previews them without writing", func() {
			previewer := s.open(s.Write("directory.yaml", shop))
			Expect(previewer.Preview(ctx)).To(HaveField("Len()", 6))
			Expect(previewer.Unwritten(ctx)).To(BeTrue())
		})

		It("lets the last version stand, and refills with that one after a wipe", func() {
			oldFile := s.Write("old.yaml", shop+grant)
			old := s.serve(oldFile)
			latest := s.serve(s.Write("new.yaml", shop))
			Eventually(old.roles).Should(ConsistOf("reader"))
			Expect(old.ApplyFiles(ctx, []string{oldFile})).To(Succeed())
			Expect(latest.load().Revision()).To(BeEquivalentTo(2))

			s.wipe()
			for _, server := range []client{old, latest} {
				Eventually(server.Status).Should(And(HaveField("Current", true), HaveField("Revision", BeEquivalentTo(1))))
				Expect(server.roles()).To(ConsistOf("reader"))
			}
		})

		It("refills with another version if no server has the one that was in effect", func() {
			server := s.serve(s.Write("old.yaml", shop+grant))
			gone := s.Write("new.yaml", shop)
			Expect(s.open().ApplyFiles(ctx, []string{gone})).To(Succeed())
			Eventually(server.roles).Should(ConsistOf("reader"))
			s.wipe()
			Eventually(server.roles).Should(ConsistOf("reader", "member"))
		})

		It("applies them again when a restore brings back what they had dropped", func() {
			file := s.Write("directory.yaml", shop+grant)
			server := s.serve(file)
			restore := s.backup()
			s.Write("directory.yaml", shop)
			Expect(server.ApplyFiles(ctx, []string{file})).To(Succeed())
			restore()
			Eventually(server.log).Should(gbytes.Say("(?s)reloading.*applied store.files.*deleted=1"))
			Eventually(server.roles).Should(ConsistOf("reader"))
		})
	})
},
	Entry("in a file", embeddedSite), redisEntries,
)

var _ = Describe("The embedded store", func() {
	DescribeTable("refuses a damaged file, and leaves it as it is",
		func(damage func(intact string) string) {
			s := embeddedSite()
			s.open().apply(directorytest.Large(100))
			damaged := damage(s.Read(embeddedFile))
			s.Write(embeddedFile, damaged)
			Expect(s.open().try(parsed(shop))).To(MatchError(And(ContainSubstring("directory.db"), ContainSubstring("damaged"))))
			Expect(s.Read(embeddedFile)).To(Equal(damaged))
		},
		Entry("text", func(string) string { return "not a database" }),
		Entry("cut short", func(intact string) string { return intact[:5*os.Getpagesize()] }),
	)

	It("is readable by its owner alone", func() {
		s := embeddedSite()
		s.open().apply(parsed(shop))
		Expect(os.Stat(s.Path(embeddedFile))).To(HaveField("Mode()", os.FileMode(0o600)))
	})
})
