package integration_test

import (
	"context"
	"fmt"
	"os/exec"
	"strconv"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = It("makes no Redis call for a check", func(ctx context.Context) {
	lab := harness.New(GinkgoT())
	writeShop(lab)
	redis := lab.Redis()
	keyway := lab.Keyway(fmt.Sprintf("store: {url: %q, files: [directory.yaml], max_staleness: 1h}\n", redis.URL) + shopCertificates + shopServices)
	commands := func() int {
		return devca.Must(strconv.Atoi(redis.Client.InfoMap(ctx, "stats").Item("Stats", "total_commands_processed")))
	}
	const checks = 1000
	before := commands()
	for range checks {
		Expect(keyway.Ask(getOrder(lab.User("alex")))).To(beAllowedWith())
	}
	Expect(commands()-before).To(BeNumerically("<", checks/2), "only the heartbeat talks to Redis")
})

var _ = It("links no template, whose calls by name would add a third to the program and to its resident size", func() {
	symbols := suiteLab.Output(exec.Command("go", "tool", "nm", suiteLab.Binary()))
	Expect(strings.Contains(symbols, "grpc.NewServer")).To(BeTrue(), "the program has its symbols")
	Expect(strings.Contains(symbols, "text/template.(*state).evalField")).To(BeFalse(), "go build -ldflags=-dumpdep shows what executes a template")
})
