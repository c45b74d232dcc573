package store_test

import (
	"bytes"
	"context"
	"log/slog"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gbytes"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

func TestStore(t *testing.T) {
	RegisterFailHandler(Fail)
	SetDefaultEventuallyTimeout(harness.Patience)
	RunSpecs(t, "store")
}

const shop = `
domains: [{name: acme}]
projects: [{name: shop, domain_id: acme}]
users: [{name: alex, domain_id: acme}]
roles: [{name: reader}, {name: member}]
assignments: [{role: reader, user: alex, project: shop}]
`

var membership = directory.Assignment{RoleID: "member", UserID: "alex", Scope: directory.Scope{ProjectID: "shop"}}

// site is one store, which any number of clients and servers can open.
type site struct {
	*harness.Lab
	// redis is nil for the embedded store.
	redis    *harness.Redis
	settings config.Store
}

func embeddedSite() *site {
	// Heartbeats come at a tenth of max_staleness.
	return &site{Lab: harness.New(GinkgoT()), settings: config.Store{MaxStaleness: config.Duration{Duration: 2 * time.Second}}}
}

func siteOn(build harness.RedisBuild) func() *site {
	return func() *site {
		s := embeddedSite()
		s.redis = s.RedisOf(build)
		s.settings.URL.Value = s.redis.URL
		return s
	}
}

var (
	redisSite    = siteOn(harness.RedisWithTLS)
	redisEntries = []TableEntry{
		Entry("on Redis", redisSite), Entry("on the oldest Redis", siteOn(harness.OldestRedis)), Entry("on Valkey", siteOn(harness.NewestValkey)),
	}
)

// client is an open Store with its log.
type client struct {
	*store.Store
	log *gbytes.Buffer
}

func (s *site) open(files ...string) client {
	GinkgoHelper()
	settings, log := s.settings, gbytes.NewBuffer()
	for _, file := range files {
		settings.Files = append(settings.Files, config.Path(file))
	}
	opened, err := store.Open(context.Background(), settings, s.Path("state"), slog.New(slog.NewTextHandler(log, nil)))
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(opened.Close)
	return client{opened, log}
}

// run makes the client a server, and returns what Run will.
func (c client) run() <-chan error {
	ctx, stop := context.WithCancel(context.Background())
	outcome, ended := make(chan error, 1), make(chan struct{})
	go func() {
		defer close(ended)
		outcome <- c.Run(ctx)
	}()
	DeferCleanup(func() {
		stop()
		Eventually(ended).Should(BeClosed())
	})
	return outcome
}

func (s *site) serve(files ...string) client {
	GinkgoHelper()
	server := s.open(files...)
	server.run()
	Eventually(server.Status).Should(HaveField("Current", true))
	return server
}

func parsed(text string) directory.Edit {
	GinkgoHelper()
	edit, err := directory.Parse("test.yaml", []byte(text))
	Expect(err).NotTo(HaveOccurred())
	return edit
}

func putting(records ...directory.Record) directory.Edit {
	edit := directory.Edit{Owner: directory.Operator}
	edit.Put(records...)
	return edit
}

func deleting(records ...directory.Record) directory.Edit {
	edit := directory.Edit{Owner: directory.Operator}
	edit.Delete(records...)
	return edit
}

func (c client) try(edit directory.Edit) error {
	_, err := c.Update(context.Background(), edit.Plan)
	return err
}

func (c client) apply(edit directory.Edit) {
	GinkgoHelper()
	Expect(c.try(edit)).To(Succeed())
}

func (c client) load() *directory.Snapshot {
	GinkgoHelper()
	snapshot, err := c.Load(context.Background())
	Expect(err).NotTo(HaveOccurred())
	return snapshot
}

// roles returns alex's roles in the shop, as a server would answer now.
func (c client) roles() ([]string, error) {
	snapshot, err := c.Current()
	if err != nil {
		return nil, err
	}
	names := []string{}
	for _, role := range snapshot.Roles(directory.Subject{UserID: "alex"}, membership.Scope) {
		names = append(names, role.Name)
	}
	return names, nil
}

func exported(snapshot *directory.Snapshot) string {
	GinkgoHelper()
	var text bytes.Buffer
	Expect(snapshot.Export().WriteYAML(&text)).To(Succeed())
	return text.String()
}
