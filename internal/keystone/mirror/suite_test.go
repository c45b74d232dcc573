package mirror_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
	"github.com/keyway/keyway/internal/keystone/mirror"
)

func TestMirror(t *testing.T) {
	RegisterFailHandler(Fail)
	SetDefaultEventuallyTimeout(time.Minute)
	RunSpecs(t, "mirror")
}

var (
	keystone *cloud
	m        *mirror.Mirror
	ctx      = context.Background()
)

var _ = BeforeEach(func() {
	keystone = newCloud()
	file := filepath.Join(GinkgoT().TempDir(), "keyway.yaml")
	text := fmt.Sprintf("keystone: {url: %q, username: sync, password: secret, system_scope: all, interval: 10ms}", keystone.URL)
	Expect(os.WriteFile(file, []byte(text), 0o600)).To(Succeed())
	loaded, err := config.Load(file)
	Expect(err).NotTo(HaveOccurred())
	opened, err := store.Open(ctx, loaded.Store, string(loaded.StateDir), slog.New(slog.DiscardHandler))
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(opened.Close)
	m = &mirror.Mirror{Settings: loaded.Keystone, Store: opened}
})

func run() mirror.Report {
	GinkgoHelper()
	report, err := m.Run(ctx)
	Expect(err).NotTo(HaveOccurred())
	return report
}

func stored() *directory.Snapshot {
	GinkgoHelper()
	snapshot, err := m.Store.Load(ctx)
	Expect(err).NotTo(HaveOccurred())
	return snapshot
}

func rolesOf(user string) (names []string) {
	for _, role := range stored().Roles(directory.Subject{UserID: user}, directory.Scope{ProjectID: "shop"}) {
		names = append(names, role.Name)
	}
	return names
}

func apply(text string) {
	GinkgoHelper()
	edit, err := directory.Parse("local.yaml", []byte(text))
	Expect(err).NotTo(HaveOccurred())
	Expect(m.Store.Update(ctx, func(s *directory.Snapshot) (directory.Changes, error) { return s.Plan(edit) })).NotTo(BeEmpty())
}

func addProjects(count int) {
	for i := range count {
		keystone.add("projects", `"id": "p%04d", "name": "p%[1]d", "domain_id": "default", "parent_id": "shop"`, i)
	}
}

func failure() error {
	_, err := m.Run(ctx)
	return err
}
