package store_test

import (
	"context"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory/store"
)

var _ = Describe("A connection to Redis", func() {
	ctx := context.Background()
	overTLS := func(s *site, set *harness.RedisSet) {
		s.settings.URL.Value = set.URL
		s.settings.TLS = config.ClientTLS{CAFile: config.Path(s.Path("ca.pem")), CertFile: config.Path(s.Path("redis.pem")), KeyFile: config.Path(s.Path("redis.key"))}
	}

	DescribeTable("that was closed while idle, under TLS, fails no read or write",
		func(start func(*harness.Lab, harness.RedisOptions) *harness.RedisSet) {
			s := embeddedSite()
			set := start(s.Lab, harness.RedisOptions{TLS: true})
			overTLS(s, set)
			writer := s.open()
			writer.apply(parsed(shop))
			for _, use := range []func() error{
				func() error { return writer.try(putting(membership)) },
				func() error { return writer.Revoke(ctx, "token", time.Now()) },
				func() error { _, err := writer.History(ctx, store.HistoryFilter{}); return err },
			} {
				for _, server := range append(set.Nodes, set.Sentinels...) {
					server.Do("client", "kill", "type", "normal")
				}
				// Sentinels are asked again only when their last answer is no longer fresh.
				Consistently(use, 150*time.Millisecond).Should(Succeed())
			}
		},
		Entry("to one server", (*harness.Lab).SingleRedis), Entry("by way of Sentinels", (*harness.Lab).Sentinel),
	)

	It("is verified as tls.server_name where the certificate lacks the address", func() {
		s := embeddedSite()
		spec := devca.Localhost()
		spec.IPs = nil
		s.Server = s.Issue(spec)
		set := s.SingleRedis(harness.RedisOptions{TLS: true})
		set.URL = strings.Replace(set.URL, "localhost", "127.0.0.1", 1)
		overTLS(s, set)
		Expect(s.open().Load(ctx)).Error().To(MatchError(ContainSubstring("set store.tls.server_name")))
		s.settings.TLS.ServerName = "localhost"
		s.open().apply(parsed(shop))
		s.settings.TLS.ServerName = "other.test"
		Expect(s.open().Load(ctx)).Error().To(MatchError(ContainSubstring("not other.test")))
	})

	It("names the cause when the server lacks HELLO", func() {
		s := embeddedSite()
		s.settings.URL.Value = s.Redis("--rename-command", "HELLO", "").URL
		Expect(s.open().Load(ctx)).Error().To(MatchError(ContainSubstring("lacks the command HELLO")))
	})
})
