package store_test

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gbytes"
	"github.com/redis/go-redis/v9"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

// The files in testdata/format-N are what keyway stored, in that format, for
// export.yaml. They stand for users' data, and must never be regenerated.
func (s *site) dumpFile(format int, name string) string {
	return s.Read(s.Source(fmt.Sprintf("internal/directory/store/testdata/format-%d/%s", format, name)))
}

type redisDump struct {
	Directory map[string]string `json:"directory"`
	Feed      []redis.XMessage  `json:"feed"`
	// History has each entry's id, and then its fields and values in order.
	History [][]string `json:"history"`
}

func (s *site) redisDump(format int) (dump redisDump) {
	GinkgoHelper()
	Expect(json.Unmarshal([]byte(s.dumpFile(format, "redis.json")), &dump)).To(Succeed())
	return dump
}

func (s *site) loadDump(format int) {
	GinkgoHelper()
	if s.redis == nil {
		s.Write(embeddedFile, s.dumpFile(format, "directory.db"))
		if format > 1 {
			s.Write(embeddedFile+".withdrawals", s.dumpFile(format, "directory.db.withdrawals"))
		}
		return
	}
	ctx, dump := context.Background(), s.redisDump(format)
	Expect(s.redis.Client.HSet(ctx, directoryKey, dump.Directory).Err()).To(Succeed())
	for _, entry := range dump.Feed {
		Expect(s.redis.Client.XAdd(ctx, &redis.XAddArgs{Stream: feedKey, ID: entry.ID, Values: entry.Values}).Err()).To(Succeed())
	}
	for _, entry := range dump.History {
		Expect(s.redis.Client.XAdd(ctx, &redis.XAddArgs{Stream: "{keyway}:history", ID: entry[0], Values: entry[1:]}).Err()).To(Succeed())
	}
}

var _ = DescribeTableSubtree("A dump", func(newSite func() *site) {
	ctx := context.Background()
	opened := func(format int) *site {
		GinkgoHelper()
		s := newSite()
		s.loadDump(format)
		server := s.serve()
		Expect(exported(server.load())).To(Equal(s.dumpFile(format, "export.yaml")))
		s.open().apply(putting(membership))
		Eventually(server.roles).Should(ConsistOf("member", "reader"))
		Expect(server.Format(ctx)).To(Equal(format))
		return s
	}

	It("in format 1 opens, can be written to, and takes a block once it is upgraded", func() {
		writer := opened(1).open()
		before := exported(writer.load())
		Expect(writer.Block(ctx, []directory.Block{{UserID: "alex"}}, false)).Error().To(MatchError(store.ErrNeedsUpgrade))
		Expect(writer.try(putting(directory.Block{UserID: "alex"}))).To(MatchError(store.ErrNeedsUpgrade))
		Expect(writer.Upgrade(ctx)).To(Succeed())
		upgraded := writer.load().Revision()
		Expect(writer.Upgrade(ctx)).To(Succeed())
		Expect(writer.load().Revision()).To(Equal(upgraded), "a second upgrade writes nothing")
		Expect(exported(writer.load())).To(Equal(before))
		writer.block("alex")
	})

	It("in format 1 does not call a withdrawal done that earlier releases may not have", func() {
		s := opened(1)
		writer := s.open()
		s.holdTurn()
		impatient, giveUp := context.WithCancel(ctx)
		defer giveUp()
		outcome := make(chan error, 1)
		go func() { outcome <- writer.Revoke(impatient, "token", time.Now().Add(time.Hour)) }()
		Eventually(writer.log).Should(gbytes.Say("now waits for another write"))
		giveUp()
		Eventually(outcome).Should(Receive(MatchError(ContainSubstring("an earlier release may not have the change"))))
	})

	It("in format 2 opens with its history and a withdrawal that was pending, and can be written to", func() {
		Expect(opened(2).open().History(ctx, store.HistoryFilter{})).To(ContainElements(
			And(HaveField("Reason", "first"), HaveField("Revision", BeEquivalentTo(1))), And(HaveField("Reason", "pending"), HaveField("Revision", Not(BeZero()))),
		))
	})
}, Entry("in a file", embeddedSite), redisEntries)

var _ = It("Records are still written as format 1 has them", func() {
	s := redisSite()
	edit := parsed(s.dumpFile(1, "export.yaml"))
	s.open().apply(edit)
	written, want := s.redis.Client.HGetAll(context.Background(), directoryKey).Val(), s.redisDump(1).Directory
	for _, fields := range []map[string]string{written, want} {
		maps.DeleteFunc(fields, func(field, _ string) bool { return strings.HasPrefix(field, "#") && field != "#format" })
	}
	Expect(written).To(Equal(want))
})
