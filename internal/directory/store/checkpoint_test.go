package store_test

import (
	"context"
	"strconv"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	bolt "go.etcd.io/bbolt"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/directorytest"
)

// loadedFrom returns a new client's directory, and whether that came from the checkpoint or the records.
func (s *site) loadedFrom() (text, source string) {
	GinkgoHelper()
	reader := s.open()
	text = exported(reader.load())
	return text, reader.source()
}

func (c client) source() string {
	log := string(c.log.Contents())
	return strings.Fields(log[strings.LastIndex(log, " from=")+len(" from="):])[0]
}

func (s *site) source() string {
	GinkgoHelper()
	reader := s.open()
	reader.load()
	return reader.source()
}

// damageCheckpoint changes a user's name in it, which only a checksum can show.
func (s *site) damageCheckpoint() {
	GinkgoHelper()
	damaged := func(data string) string { return strings.Replace(data, "user-1", "user-x", 1) }
	if ctx := context.Background(); s.redis != nil {
		field := "#piece:" + s.redis.Do("hget", directoryKey, "#checkpoint") + ":1"
		s.redis.Do("hset", directoryKey, field, damaged(s.redis.Client.HGet(ctx, directoryKey, field).Val()))
		return
	}
	db, err := bolt.Open(s.Path(embeddedFile), 0o600, nil)
	Expect(err).NotTo(HaveOccurred())
	defer db.Close()
	Expect(db.Update(func(tx *bolt.Tx) error {
		label, data := tx.Bucket([]byte("checkpoint")).Cursor().First()
		return tx.Bucket([]byte("checkpoint")).Put(label, []byte(damaged(string(data))))
	})).To(Succeed())
}

var _ = DescribeTableSubtree("The checkpoint of a large directory", func(newSite func() *site) {
	var s *site
	var writer client
	BeforeEach(func() {
		s = newSite()
		writer = s.open()
		writer.apply(directorytest.Large(200))
		writer.apply(parsed(shop))
		writer.change(alexReads.Revoke())
	})
	expectLoadFrom := func(want string) {
		GinkgoHelper()
		text, source := s.loadedFrom()
		Expect(source).To(Equal(want))
		Expect(text).To(Equal(exported(writer.load())))
	}

	It("is loaded with the writes that came after it", func() { expectLoadFrom("checkpoint") })

	It("is not used across a gap in the feed, and the next writer that loads the directory renews it", func() {
		s.trimFeed()
		expectLoadFrom("records")
		expectLoadFrom("records")
		s.open().apply(putting(membership))
		expectLoadFrom("checkpoint")
	})

	It("is not used if it is damaged, and a server renews it", func() {
		s.damageCheckpoint()
		expectLoadFrom("records")
		s.serve()
		Eventually(s.source).Should(Equal("checkpoint"))
		expectLoadFrom("checkpoint")
	})

	It("is not used after a large write that brought none", func() {
		edit := bulky(20, "first")
		Expect(s.open().UpdateOnly(context.Background(), nil, edit.Plan)).To(HaveLen(20))
		edit = bulky(20, "second")
		Expect(s.open().UpdateOnly(context.Background(), nil, edit.Plan)).To(HaveLen(20))
		expectLoadFrom("records")
	})

	It("holds what the records do, after a large write that deletes", func() {
		pruning := directorytest.Large(100)
		pruning.Prune = true
		writer.apply(pruning)
		expectLoadFrom("checkpoint")
		s.damageCheckpoint()
		expectLoadFrom("records")
	})
}, bothStores)

var _ = Describe("A large directory", func() {
	It("in a file is stored in batches, and its checkpoint is renewed before the feed loses it", func() {
		s := embeddedSite()
		writer := s.open()
		writer.apply(directorytest.Large(1500))
		for n := range 260 {
			writer.apply(putting(directory.Domain{ID: "d", Name: strconv.Itoa(n)}))
		}
		Expect(s.source()).To(Equal("checkpoint"))
		s.damageCheckpoint()
		text, source := s.loadedFrom()
		Expect(source).To(Equal("records"))
		Expect(text).To(Equal(exported(writer.load())))
	})

	It("on Redis has its records read by one server of many, and keeps one checkpoint", func() {
		s := redisSite()
		s.open().apply(directorytest.Large(200))
		s.damageCheckpoint()
		s.redis.Do("set", "{keyway}:packer", "another")
		servers := []client{s.open(), s.open(), s.open(), s.open()}
		for _, server := range servers {
			server.run()
		}
		s.redis.Do("del", "{keyway}:packer")
		var sources []string
		for _, server := range servers {
			Eventually(server.Status).Should(HaveField("Current", true))
			sources = append(sources, server.source())
		}
		Expect(sources).To(ConsistOf("records", "checkpoint", "checkpoint", "checkpoint"))
		Expect(strings.Count(s.redis.Do("hkeys", directoryKey), "#piece:")).To(Equal(1))
	})

	It("on Redis is loaded by a server that may only read, with or without a checkpoint", func() {
		s := redisSite()
		s.open().apply(directorytest.Large(200))
		s.redis.Do("acl", "setuser", "checker", "on", ">secret", "~{keyway}:*", "+@read", "+@connection", "-@dangerous")
		s.settings.Username, s.settings.Password.Value = "checker", "secret"
		Expect(s.serve().source()).To(Equal("checkpoint"))
		s.damageCheckpoint()
		Expect(s.serve().source()).To(Equal("records"))
	})

	It("on Redis reaches a follower by the checkpoint after a very large write", func() {
		s := redisSite()
		s.open().apply(directorytest.Large(200))
		follower := s.serve()
		s.open().apply(bulky(130, "large"))
		Eventually(follower.Status).Should(HaveField("Revision", BeEquivalentTo(2)))
		Expect(string(follower.log.Contents())).To(ContainSubstring("reloading"))
		Expect(follower.source()).To(Equal("checkpoint"))
	})
})
