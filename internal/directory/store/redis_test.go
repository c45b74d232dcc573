package store_test

import (
	"context"
	"strconv"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/directorytest"
	"github.com/keyway/keyway/internal/directory/store"
)

// bulky puts records that each fill a chunk of a large write.
func bulky(count int, mark string) directory.Edit {
	edit := putting()
	for n := range count {
		edit.Put(directory.Domain{ID: strconv.Itoa(n), Name: mark + strconv.Itoa(n), Description: strings.Repeat("x", 64<<10)})
	}
	return edit
}

var _ = DescribeTableSubtree("A store", func(newSite func() *site) {
	var s *site
	ctx := context.Background()
	BeforeEach(func() { s = newSite() })

	It("holds the old directory or the new one, wherever a large write is cut off", func() {
		const records = 3
		follower := s.open()
		follower.apply(bulky(records, "first"))
		outcomes := map[string]int{}
		// The write fails later and later, until it is whole. Every answer to a step of it is longer than the stride.
		// A cut between two exchanges is mended by a new connection, so some are whole before that.
		for limit := 5; outcomes["whole"] == 0; limit += 9 {
			Expect(limit).To(BeNumerically("<", 5000), "no write was cut off while it was folded")
			link, mark := s.Link(s.redis.Address), "cut"+strconv.Itoa(limit)
			link.CutAfter(limit)
			s.settings.URL.Value = "redis://" + link.Address
			edit := bulky(records, mark)
			_, err := s.open().UpdateOnly(ctx, nil, edit.Plan)
			s.settings.URL.Value = s.redis.URL
			s.redis.Do("del", "{keyway}:lease")

			folding := s.redis.Client.HExists(ctx, directoryKey, "#folded").Val()
			loaded := s.open().load()
			Expect(exported(follower.load())).To(Equal(exported(loaded)))
			missing, planErr := loaded.Plan(edit)
			Expect(planErr).NotTo(HaveOccurred())
			Expect(len(missing)).To(BeElementOf(0, records))
			switch {
			case len(missing) > 0:
				Expect(err).To(HaveOccurred())
				outcomes["old"]++
			case folding:
				outcomes["half folded"]++
			case err == nil && outcomes["half folded"] > 0:
				outcomes["whole"]++
			}
			// The next writer finishes whatever was left.
			Expect(s.open().Revoke(ctx, mark, time.Now())).To(Succeed())
			Expect(s.open().load().Plan(edit)).To(HaveLen(len(missing)))
		}
		Expect(outcomes).To(And(HaveKey("old"), HaveKeyWithValue("half folded", BeNumerically(">", 1))))
	})

	It("lets a server rest when the feed is ahead of a directory that was restored alone", func() {
		s.open().apply(parsed(shop))
		s.redis.Do("copy", directoryKey, "backup")
		s.open().apply(putting(membership))
		s.redis.Do("rename", "backup", directoryKey)
		s.serve()
		Eventually(func() string { return s.redis.Do("info", "clients") }).Should(ContainSubstring("blocked_clients:1"))
	})

	It("waits out the lease of a writer that died", func() {
		s.redis.Do("set", "{keyway}:lease", "dead", "px", 100)
		s.open().apply(parsed(shop))
		Expect(s.redis.Do("exists", "{keyway}:lease")).To(Equal("0"))
	})

	It("keeps its feed short, and frees the chunks of a very large write", func() {
		writer := s.open()
		const writes = 200
		for n := range writes {
			writer.apply(bulky(1, strconv.Itoa(n)))
		}
		Expect(s.redis.Client.XLen(ctx, feedKey).Val()).To(BeNumerically("<", writes*2/3))
		writer.apply(bulky(130, "large"))
		Expect(s.redis.Do("hkeys", directoryKey)).NotTo(ContainSubstring("#chunk"))
	})

	It("refuses to grow when full, changing nothing, and still takes a role away", func() {
		writer := s.open()
		writer.apply(parsed(shop))
		writer.apply(putting(membership))
		before := exported(writer.load())
		s.redis.Do("config", "set", "maxmemory", 1)
		for _, edit := range []directory.Edit{putting(directory.Domain{ID: "d", Name: "d"}), directorytest.Large(100)} {
			Expect(writer.try(edit)).To(MatchError(ContainSubstring("it is full, and nothing was changed")))
			Expect(exported(s.open().load())).To(Equal(before))
		}
		server := s.serve()
		writer.apply(deleting(membership))
		Eventually(server.roles).Should(ConsistOf("reader"))
	})

	It("frees what it staged when it fills up in the middle of a write", func() {
		s.open().apply(parsed(shop))
		used, err := strconv.Atoi(s.redis.Client.InfoMap(ctx, "memory").Item("Memory", "used_memory"))
		Expect(err).NotTo(HaveOccurred())
		s.redis.Do("config", "set", "maxmemory", used+2<<20)
		Expect(s.open().try(bulky(64, "x"))).To(MatchError(ContainSubstring("it is full")))
		s.open().apply(putting(membership))
		Expect(s.open().load().Len()).To(Equal(7))
	})

	It("changes nothing for a user who lacks one of the rights to write", func() {
		s.open().apply(parsed(shop))
		for _, lacking := range []string{"hset", "hdel", "xadd", "hincrby"} {
			s.redis.Do("acl", "setuser", lacking, "on", ">secret", "~*", "+@all", "-"+lacking)
			s.settings.Username, s.settings.Password.Value = lacking, "secret"
			Expect(s.open().try(putting(membership))).To(HaveOccurred())
			s.settings.Username, s.settings.Password.Value = "", ""
			Expect(s.open().load()).To(And(HaveField("Revision()", BeEquivalentTo(1)), HaveField("Len()", 6)))
		}
		s.open().apply(putting(membership))
	})

	It("changes nothing, and can still be read, while Redis has fewer replicas than it wants for a write", func() {
		s.open().apply(parsed(shop))
		s.redis.Do("config", "set", "min-replicas-to-write", 1)
		Expect(s.open().try(putting(membership))).To(MatchError(ContainSubstring("NOREPLICAS")))
		Expect(s.serve().roles()).To(ConsistOf("reader"))
	})

	It("keeps directories with different prefixes apart", func() {
		s.open().apply(parsed(shop))
		s.settings.Prefix = "staging"
		Expect(s.open().load().Len()).To(BeZero())
	})

	It("says so when something else uses its key", func() {
		s.redis.Do("set", directoryKey, "text")
		Expect(s.open().Load(ctx)).Error().To(MatchError(ContainSubstring("set another store.prefix")))
	})

	It("answers a check without a command", func() {
		s.open().apply(parsed(shop))
		s.settings.MaxStaleness.Duration = time.Hour
		idle := s.open()
		idle.load()
		s.redis.Kill()
		Expect(idle.roles()).To(ConsistOf("reader"))
	})
},
	redisEntries,
)

var _ = DescribeTable("Opening refuses, without showing the password,",
	func(settings config.Store, want string) {
		_, err := store.Open(context.Background(), settings, "", nil)
		Expect(err).To(MatchError(And(ContainSubstring(want), Not(ContainSubstring("hunter2")))))
	},
	Entry("no scheme", config.Store{URL: config.Secret{Value: "127.0.0.1:6379"}}, "must look like redis://"),
	Entry("a bad escape", config.Store{URL: config.Secret{Value: "redis://u:hunter2%zz@127.0.0.1"}}, "percent-encoded"),
	Entry("a slash in the password", config.Store{URL: config.Secret{Value: "redis://u:1/hunter2@127.0.0.1"}}, "percent-encoded"),
	Entry("a question mark in the password", config.Store{URL: config.Secret{Value: "redis://u:1?hunter2@127.0.0.1"}}, "percent-encoded"),
	Entry("an unknown parameter", config.Store{URL: config.Secret{Value: "redis://:hunter2@127.0.0.1?colour=red"}}, "colour"),
	Entry("a variable that is not set", config.Store{URL: config.Secret{Env: "KEYWAY_NO_SUCH_URL"}}, "KEYWAY_NO_SUCH_URL"),
	Entry("TLS files on a plain URL", config.Store{URL: config.Secret{Value: "redis://127.0.0.1"}, TLS: config.ClientTLS{CAFile: "ca.pem"}}, "rediss://"),
	Entry("both Sentinel and Cluster", config.Store{URL: config.Secret{Value: "redis://127.0.0.1?master_name=m"}, Cluster: true}, "cluster cannot be set"),
)
