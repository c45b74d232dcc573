package store_test

import (
	"context"
	"encoding/json"
	"maps"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/redis/go-redis/v9"
)

// The files in testdata/format-1 are what keyway stored, in that format, for
// export.yaml. They stand for users' data, and must never be regenerated.
const dumps = "internal/directory/store/testdata/format-1/"

type redisDump struct {
	Directory map[string]string `json:"directory"`
	Feed      []redis.XMessage  `json:"feed"`
}

func (s *site) redisDump() (dump redisDump) {
	GinkgoHelper()
	Expect(json.Unmarshal([]byte(s.Read(s.Source(dumps+"redis.json"))), &dump)).To(Succeed())
	return dump
}

var _ = DescribeTable("A dump in format 1 opens, and can be written to",
	func(newSite func() *site) {
		s, ctx := newSite(), context.Background()
		if s.redis == nil {
			s.Write(embeddedFile, s.Read(s.Source(dumps+"directory.db")))
		} else {
			dump := s.redisDump()
			Expect(s.redis.Client.HSet(ctx, directoryKey, dump.Directory).Err()).To(Succeed())
			for _, entry := range dump.Feed {
				Expect(s.redis.Client.XAdd(ctx, &redis.XAddArgs{Stream: feedKey, ID: entry.ID, Values: entry.Values}).Err()).To(Succeed())
			}
		}
		server := s.serve()
		Expect(exported(server.load())).To(Equal(s.Read(s.Source(dumps + "export.yaml"))))
		s.open().apply(putting(membership))
		Eventually(server.roles).Should(ConsistOf("member", "reader"))
	},
	Entry("in a file", embeddedSite), redisEntries,
)

var _ = It("Records are still written as format 1 has them", func() {
	s := redisSite()
	edit := parsed(s.Read(s.Source(dumps + "export.yaml")))
	s.open().apply(edit)
	written, want := s.redis.Client.HGetAll(context.Background(), directoryKey).Val(), s.redisDump().Directory
	for _, fields := range []map[string]string{written, want} {
		maps.DeleteFunc(fields, func(field, _ string) bool { return strings.HasPrefix(field, "#") && field != "#format" })
	}
	Expect(written).To(Equal(want))
})
