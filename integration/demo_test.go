package integration_test

import (
	"context"
	"os"
	"os/exec"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

var _ = Describe("the demo", Ordered, ContinueOnFailure, func() {
	var lab *harness.Lab
	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		lab.Output(exec.Command("make", "-C", lab.Source("."), "bin/demo"))
	})

	demo := func(redisURL string) harness.Result {
		command := exec.Command(lab.Source("bin/demo"))
		command.Dir, command.Env = lab.Source("."), append(os.Environ(), "KEYWAY_BIN="+lab.Binary(), "REDIS_URL="+redisURL)
		return lab.Exec(command)
	}
	succeedOn := func(store string) OmegaMatcher {
		return And(HaveField("Code", 0), HaveField("Stdout", And(
			ContainSubstring("keyway runs on "+store), ContainSubstring("the backend saw X-Roles: member,reader"),
			ContainSubstring("Every request went as expected"))))
	}

	It("runs on the embedded store", func() {
		Expect(demo("")).To(succeedOn("the embedded store"))
	})

	It("runs on Redis, under keys of its own, and again on what it left there", func() {
		redis := lab.Redis()
		Expect(demo(redis.URL)).To(succeedOn("Redis"))
		Expect(demo(redis.URL)).To(succeedOn("Redis"))
		Expect(redis.Client.Keys(context.Background(), "*").Result()).To(HaveEach(HavePrefix("{keyway-demo}:")))
	})

	It("fails, and says why, when Redis is not there", func() {
		nowhere := lab.FreeAddress()
		Expect(demo("redis://" + nowhere)).To(And(HaveField("Code", 1), HaveField("Stderr", ContainSubstring(nowhere))))
	})
})
