//go:build long

package integration_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	goredis "github.com/redis/go-redis/v9"

	"github.com/keyway/keyway/integration/harness"
)

// buildWithoutHeartbeat builds a keyway that takes its copy for current without proof.
// It has the Makefile's tag, so that little is compiled anew.
func buildWithoutHeartbeat(lab *harness.Lab) string {
	const proof = "age > s.maxStaleness"
	source := lab.Source("internal/directory/store/store.go")
	Expect(strings.Count(lab.Read(source), proof)).To(Equal(1))
	overlay, err := json.Marshal(map[string]map[string]string{
		"Replace": {source: lab.Write("store.go", strings.Replace(lab.Read(source), proof, "age < 0", 1))},
	})
	lab.Must(err)
	build := exec.Command("go", "build", "-tags", "grpcnotrace", "-overlay", lab.Write("overlay.json", string(overlay)), "-o", lab.Path("mutant"), "./cmd/keyway")
	build.Dir = lab.Source(".")
	lab.Output(build)
	return lab.Path("mutant")
}

var _ = Describe("the store", Label("long"), func() {
	var lab *harness.Lab
	var alex, casey harness.Request
	ctx := context.Background()

	BeforeEach(func() {
		lab = shopLab(GinkgoT())
		alex, casey = getOrder(lab.User("alex")), getOrder(lab.User("casey"))
	})

	// A write fails while there is no primary.
	eventuallyChangeCasey := func(keyway *harness.Keyway, verb string) {
		GinkgoHelper()
		Eventually(changeCasey).WithArguments(keyway, verb).WithPolling(200 * time.Millisecond).Should(succeed())
	}

	It("would break its bound without the heartbeat, and the check of the bound shows it", func() {
		redis := lab.Redis()
		link := lab.Link(redis.Address)
		config := shopOn("redis://"+link.Address, "files: [directory.yaml], "+staleSoon)
		intact, mutant := lab.Keyway(config), lab.NewKeyway(config)
		serve := mutant.Command("serve")
		serve.Path = buildWithoutHeartbeat(lab)
		mutant.Process = lab.Start("mutant", serve)
		operator := lab.NewKeyway(shopOn(redis.URL, ""))
		Expect(changeCasey(operator, "grant")).To(succeed())
		eventuallyAll([]*harness.Keyway{intact, mutant}, casey, beAllowedWith())

		link.BlackHole()
		Expect(changeCasey(operator, "revoke")).To(succeed())
		revoked := time.Now()
		Expect(allowedPastBound(revoked, casey, intact)).To(BeZero())
		Expect(allowedPastBound(revoked, casey, mutant)).NotTo(BeZero())
	})

	DescribeTable("fails over under load, with ACL users, and no check fails or is wrongly allowed",
		func(start func(*harness.Lab, harness.RedisOptions) *harness.RedisSet, build harness.RedisBuild, withTLS bool) {
			set := start(lab, harness.RedisOptions{Build: build, TLS: withTLS, Users: redisUsers})
			writer := lab.Keyway(securedShopOn(set, "writer", "writes", "files: [directory.yaml], replica_acks: 1, ack_timeout: 30s"))
			servers := []*harness.Keyway{writer, lab.Keyway(securedShopOn(set, "checker", "checks", ""))}
			Expect(changeCasey(writer, "grant")).To(succeed())
			eventuallyAll(servers, casey, beAllowedWith())
			Expect(changeCasey(writer, "revoke")).To(succeed())
			eventuallyAll(servers, casey, beDenied(http.StatusUnauthorized))
			set.AwaitFailoverReady()
			load := startSteadyLoad(func() harness.Response {
				time.Sleep(5 * time.Millisecond)
				for _, server := range servers {
					if allowed, refused := server.Ask(alex), server.Ask(casey); allowed.Status != http.StatusOK || refused.Status != http.StatusUnauthorized {
						return harness.Response{Reason: allowed.Reason + " for alex, " + refused.Reason + " for casey"}
					}
				}
				return harness.Response{Status: http.StatusOK}
			})

			set.Primary().Kill()
			operator := lab.NewKeyway(securedShopOn(set, "writer", "writes", ""))
			Eventually(operator.Run).WithArguments("directory", "grant", "--role", "admin", "--user", "alex", "--project", "shop").
				WithPolling(200 * time.Millisecond).Should(succeed())
			eventuallyAll(servers, alex, beAllowedWith("X-Roles", "admin,member,reader"))
			Expect(load.stop()).To(BeEmpty())
		},
		Entry("Redis Sentinel over TLS", (*harness.Lab).Sentinel, harness.RedisWithTLS, true),
		Entry("Redis Cluster over TLS", (*harness.Lab).Cluster, harness.RedisWithTLS, true),
		Entry("Valkey Sentinel over TLS", (*harness.Lab).Sentinel, harness.ValkeyWithTLS, true),
		Entry("Valkey Cluster over TLS", (*harness.Lab).Cluster, harness.ValkeyWithTLS, true),
		Entry("the newest Valkey's Sentinel", (*harness.Lab).Sentinel, harness.NewestValkey, false),
		Entry("the newest Valkey's Cluster", (*harness.Lab).Cluster, harness.NewestValkey, false),
		Entry("the oldest Redis's Sentinel", (*harness.Lab).Sentinel, harness.OldestRedis, false),
	)

	Describe("under Sentinel", func() {
		var set *harness.RedisSet
		var server *harness.Keyway

		BeforeEach(func() {
			set = lab.Sentinel(harness.RedisOptions{})
			server = lab.Keyway(shopOn(set.URL, "files: [directory.yaml], "+staleSoon))
		})

		It("is no longer a primary that was replaced, although that one never learns of it", func() {
			old, successor := set.Nodes[0], set.Nodes[1]
			Expect(changeCasey(lab.NewKeyway(shopOn(set.URL, "replica_acks: 1, ack_timeout: 30s")), "grant")).To(succeed())
			Eventually(server.Ask).WithArguments(casey).Should(beAllowedWith())
			set.AwaitFailoverReady()
			old.Do("acl", "setuser", "default", "-replicaof", "-slaveof")
			set.Sentinels[0].Do("sentinel", "failover", "main")
			for _, sentinel := range set.Sentinels {
				Eventually(sentinel.Do).WithArguments("sentinel", "get-master-addr-by-name", "main").Should(ContainSubstring(harness.Port(successor.Address)))
			}

			Expect(changeCasey(server, "revoke")).To(succeed())
			Expect(allowedPastBound(time.Now(), casey, server)).To(BeZero())
			Eventually(server.Ask).WithArguments(alex).Should(beAllowedWith())
			Expect(old.Do("role")).To(HavePrefix("[master"))
			Expect(old.Do("hkeys", directoryKey)).To(ContainSubstring("user/casey/project"))
		})

		It("drops a write that a failover lost", func() {
			old, successor := set.Nodes[0], set.Nodes[1]
			set.AwaitFailoverReady()
			Eventually(successor.Do).WithArguments("exists", directoryKey).Should(Equal("1"))
			old.Do("acl", "setuser", "default", "-psync", "-sync")
			old.Do("client", "kill", "type", "replica")
			eventuallyChangeCasey(server, "grant")
			Eventually(server.Ask).WithArguments(casey).Should(beAllowedWith())

			old.Kill()
			Eventually(server.Ask).WithArguments(casey).Should(beDenied(http.StatusUnauthorized))
			Expect(server.Log()).To(ContainSubstring("has lost writes"))
		})

		It("is trusted with one Sentinel of three silent, and not with two", func() {
			set.Sentinels[0].Signal(syscall.SIGSTOP)
			eventuallyChangeCasey(server, "grant")
			Eventually(server.Ask).WithArguments(casey).Should(beAllowedWith())

			set.Sentinels[1].Signal(syscall.SIGSTOP)
			const lastAnswerHolds = 100 * time.Millisecond
			Expect(allowedPastBound(time.Now().Add(lastAnswerHolds), casey, server)).To(BeZero())
			set.Sentinels[1].Signal(syscall.SIGCONT)
			Eventually(server.Ask).WithArguments(casey).Should(beAllowedWith())
		})
	})

	It("is not trusted when its Cluster primary is cut off from the other nodes", func() {
		set := lab.Cluster(harness.RedisOptions{})
		primary := set.Primary()
		Expect(lab.NewKeyway(shopOn(primary.URL, "cluster: true")).Run("directory", "export")).To(succeed())
		Expect(lab.NewKeyway(shopOn(set.Nodes[0].URL, "")).Run("directory", "export")).To(failWith("set store.cluster: true"))
		server := lab.Keyway(shopOn(set.URL, "files: [directory.yaml], "+staleSoon))
		for _, node := range set.Nodes {
			if node != primary {
				node.Signal(syscall.SIGSTOP)
			}
		}
		Eventually(primary.Do).WithArguments("cluster", "info").Should(ContainSubstring("cluster_state:fail"))
		Expect(allowedPastBound(time.Now(), alex, server)).To(BeZero())
	})

	Describe("whose writer is killed in a large apply", func() {
		// interrupt kills the apply once it has reached a phase, and returns whether the write was made.
		interrupt := func(config string, reached func() bool) (made bool) {
			keyway, large := lab.NewKeyway(config), writeLarge(lab, 3000)
			keyway.MustRun("directory", "apply", "directory.yaml")
			before := keyway.MustRun("directory", "export")
			apply := lab.Start("apply", keyway.Command("directory", "apply", "--prune", large))
			for !reached() {
				Expect(apply.Exited()).To(BeFalse(), "the apply ended before it could be killed")
				time.Sleep(100 * time.Microsecond)
			}
			apply.Kill()

			after := keyway.MustRun("directory", "export")
			Expect(after).To(BeElementOf(before, lab.Read(large)))
			keyway.MustRun("directory", "apply", "--prune", large)
			Expect(keyway.MustRun("directory", "export")).To(Equal(lab.Read(large)))
			return after != before
		}

		DescribeTable("is the old one or the new one on Redis",
			func(field string, made bool) {
				redis := lab.Redis()
				Expect(interrupt(shopOn(redis.URL, ""), func() bool { return redis.Client.HExists(ctx, directoryKey, field).Val() })).To(Equal(made))
			},
			Entry("before the commit", "#chunk:2", false), Entry("after it", "#folded", true),
		)

		It("is the old one in a file whose transaction has begun", func() {
			Expect(interrupt(shopCertificates+shopServices, func() bool {
				_, err := os.Stat(lab.Path("state/directory.db.next"))
				return err == nil
			})).To(BeFalse())
		})

		It("is the old one or the new one in a file that is being written", func() {
			interrupt(shopCertificates+shopServices, func() bool {
				info, err := os.Stat(lab.Path("state/directory.db.next"))
				return err == nil && info.Size() > 1<<20
			})
		})
	})

	const stallBound = 100 * time.Millisecond

	It("takes a million assignments without a stall of 100 ms, and keeps its bound for a revocation made meanwhile", func() {
		redis := lab.Redis("--client-query-buffer-limit", "1mb")
		meter := redis.Meter()
		patient := lab.Keyway(shopOn(meter.URL, "files: [directory.yaml], max_staleness: 5m"))
		Expect(changeCasey(patient, "grant")).To(succeed())
		load := pacedLoad([]*harness.Keyway{patient}, alex)
		strict := lab.Keyway(shopOn(meter.URL, staleSoon))
		Eventually(strict.Ask).WithArguments(casey).Should(beAllowedWith())

		apply := lab.Start("apply", patient.Command("directory", "apply", writeLarge(lab, 100_000)))
		Eventually(func() bool { return apply.Exited() || redis.Client.HExists(ctx, directoryKey, "#staged").Val() }, 5*time.Minute).Should(BeTrue())
		Expect(changeCasey(patient, "revoke")).To(succeed())
		// This server needs far longer than its max_staleness to load what came before the revocation.
		Expect(allowedPastBound(time.Now(), casey, strict)).To(BeZero())
		strict.Kill()

		Eventually(apply.Exited, 5*time.Minute).Should(BeTrue())
		Expect(apply.Log()).To(ContainSubstring("1211015 created"))
		Eventually(patient.Metric).WithArguments("keyway_directory_revision").WithTimeout(5 * time.Minute).Should(BeEquivalentTo(4))
		Expect(patient.Ask(casey)).To(beDenied(http.StatusUnauthorized))
		Expect(load.stop()).To(BeEmpty())
		Eventually(patient.Metric).WithArguments("process_resident_memory_bytes").Should(BeNumerically("<", 400e6))
		AddReportEntry("longest stall", meter.Longest().String())
		Expect(meter.Longest()).To(BeNumerically("<=", stallBound))

		info := redis.Client.InfoMap(ctx, "everything")
		var steps int
		Expect(fmt.Sscanf(info.Item("Commandstats", "cmdstat_evalsha"), "calls=%d", &steps)).To(Equal(1))
		const largestStep = 96 << 10
		received, err := strconv.Atoi(info.Item("Stats", "total_net_input_bytes"))
		Expect(err).NotTo(HaveOccurred())
		Expect(steps).To(BeNumerically(">", 2*received/largestStep), "each part is sent in one step, and folded in another")
	})

	It("would stall Redis with a large write in one step, and the meter shows it", func() {
		meter := lab.Redis().Meter()
		options, err := goredis.ParseURL(meter.URL + "?read_timeout=1m")
		Expect(err).NotTo(HaveOccurred())
		client := goredis.NewClient(options)
		DeferCleanup(client.Close)
		var chunk strings.Builder
		for n := range 300_000 {
			fmt.Fprintf(&chunk, "grant/reader/user/%d/project/shop\toperator\n", n)
		}
		script, keys := lab.Read(lab.Source("internal/directory/store/write.lua")), []string{directoryKey, "{keyway}:feed", "{keyway}:lease", "{keyway}:history", "{keyway}:withdrawn"}
		Expect(client.Eval(ctx, script, keys, "commit", 1, "", "epoch 1 commit", 1, chunk.String(), 0, false, "", "", "{}", 1, 0, 1<<20, 1).Text()).To(Equal("done"))
		Expect(meter.Longest()).To(BeNumerically(">", stallBound))
	})
})

func init() {
	longOnlyBuilds = []TableEntry{Entry("on Valkey over TLS", Label("long"), harness.ValkeyWithTLS, true)}
}
