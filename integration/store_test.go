package integration_test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

const (
	directoryKey = "{keyway}:directory"
	// shortStaleness is for the specs that outwait max_staleness.
	shortStaleness = time.Second
	staleSoon      = "max_staleness: 1s"
	// The rights that docs/guides/store.md gives a server that only checks, and one that writes.
	checkerRights = "~{keyway}:* +@read +@connection -@dangerous +cluster|slots"
	writerRights  = "~{keyway}:* +@read +@connection +@write +@scripting +wait -@dangerous +cluster|slots"
)

var (
	caseysRole = []string{"--role", "reader", "--user", "casey", "--project", "shop"}
	redisUsers = []string{"checker on >checks " + checkerRights, "writer on >writes " + writerRights}
)

// shopLab is a Lab with the shop's files.
func shopLab(owner harness.Owner) *harness.Lab {
	lab := harness.New(owner)
	writeShop(lab)
	return lab
}

func shopOn(url, storeKeys string) string {
	return "store: {url: '" + url + "', " + storeKeys + "}\n" + shopCertificates + shopServices
}

// securedShopOn logs in as one of redisUsers, over mutual TLS if the servers have it.
func securedShopOn(set *harness.RedisSet, user, password, storeKeys string) string {
	if strings.HasPrefix(set.URL, "rediss:") {
		storeKeys = "tls: {ca_file: ca.pem, cert_file: redis.pem, key_file: redis.key}, " + storeKeys
	}
	return shopOn(set.URL, fmt.Sprintf("username: %s, password: %s, %s", user, password, storeKeys))
}

func changeCasey(keyway *harness.Keyway, verb string) harness.Result {
	return keyway.Run(append([]string{"directory", verb}, caseysRole...)...)
}

func succeed() OmegaMatcher { return HaveField("Code", 0) }

func failWith(text string) OmegaMatcher {
	return And(HaveField("Code", 2), HaveField("Stderr", ContainSubstring(text)))
}

func eventuallyAll(servers []*harness.Keyway, request harness.Request, matcher OmegaMatcher) {
	GinkgoHelper()
	for _, server := range servers {
		Eventually(server.Ask).WithArguments(request).Should(matcher)
	}
}

// pacedLoad asks each server in turn, and leaves the machine to what is under test.
func pacedLoad(servers []*harness.Keyway, request harness.Request) *steadyLoad {
	return startSteadyLoad(func() (response harness.Response) {
		time.Sleep(5 * time.Millisecond)
		for _, server := range servers {
			if response = server.Ask(request); response.Status != http.StatusOK {
				break
			}
		}
		return response
	})
}

// allowedPastBound counts the allows among requests sent more than max_staleness
// after an event. A slow machine only sends them later, so it cannot add one.
func allowedPastBound(event time.Time, request harness.Request, servers ...*harness.Keyway) (allowed int) {
	time.Sleep(time.Until(event.Add(shortStaleness)))
	for range 20 {
		for _, server := range servers {
			if server.Ask(request).Status == http.StatusOK {
				allowed++
			}
		}
	}
	return allowed
}

// outage breaks the way to Redis, and returns how to mend it.
type outage func(*harness.Redis, *harness.Link) (mend func())

func killed(redis *harness.Redis, _ *harness.Link) func() {
	redis.Do("save")
	redis.Kill()
	return redis.Start
}

func frozen(redis *harness.Redis, _ *harness.Link) func() {
	redis.Signal(syscall.SIGSTOP)
	return func() { redis.Signal(syscall.SIGCONT) }
}

func blackHoled(_ *harness.Redis, link *harness.Link) func() {
	link.BlackHole()
	return link.Heal
}

const tokenAPI = `listen: {grpc: "$grpc", admin: "$admin", api: "$api"}
api: {url: "https://localhost", tls: {cert_file: server.pem, key_file: server.key, client_ca_file: ca.pem}}
`

// orderWithToken is a request of alex's with a new token from issuer, which must serve tokenAPI.
func orderWithToken(lab *harness.Lab, issuer *harness.Keyway) (request harness.Request, token string) {
	alex := lab.User("alex")
	response := lab.Send(issuer.API, harness.Request{
		As: alex, Method: http.MethodPost, Path: "/v3/OS-OAUTH2/token", Body: "grant_type=client_credentials&client_id=alex",
		Headers: []string{"Content-Type: application/x-www-form-urlencoded"},
	})
	token, _ = decodeJSON[map[string]any](response.Body)["access_token"].(string)
	Expect(token).NotTo(BeEmpty(), response.Body)
	return getOrder(alex, "Authorization: Bearer "+token), token
}

// longOnlyBuilds are those that only make test-long installs.
var longOnlyBuilds []TableEntry

var _ = Describe("the store", func() {
	var lab *harness.Lab
	var alex, casey harness.Request

	BeforeEach(func() {
		lab = shopLab(GinkgoT())
		alex, casey = getOrder(lab.User("alex")), getOrder(lab.User("casey"))
	})

	DescribeTable("has ACL users, and a server that only checks needs only to read",
		func(build harness.RedisBuild, withTLS bool) {
			set := lab.SingleRedis(harness.RedisOptions{Build: build, TLS: withTLS, Users: redisUsers})
			checker := lab.NewKeyway(securedShopOn(set, "checker", "checks", "files: [directory.yaml]"))
			checker.Launch()
			Eventually(checker.Log).Should(ContainSubstring("lacks a right"))
			Expect(checker.Ask(alex)).To(beDeniedFor(http.StatusServiceUnavailable, "directory_not_loaded"))

			writer := lab.NewKeyway(securedShopOn(set, "writer", "writes", "files: [directory.yaml]"))
			Expect(changeCasey(writer, "grant")).To(succeed())
			Eventually(checker.Ask).WithArguments(casey).Should(beAllowedWith("X-Roles", "reader"))
			Expect(changeCasey(checker, "revoke")).To(failWith("lacks a right"))

			stranger := changeCasey(lab.NewKeyway(securedShopOn(set, "writer", "hunter2", "")), "revoke")
			Expect(stranger).To(failWith("check store.username and store.password"))
			Expect(stranger.Stderr).NotTo(ContainSubstring("hunter2"))
			if withTLS {
				Expect(changeCasey(lab.NewKeyway(shopOn(set.URL, "")), "revoke")).To(failWith("certificate"))
			}
		},
		Entry("on Redis over TLS", harness.RedisWithTLS, true), Entry("on Valkey", harness.NewestValkey, false),
		Entry("on the oldest Redis", harness.OldestRedis, false), longOnlyBuilds,
	)

	It("is reached through a Unix socket, with the URL's login and database", func() {
		// A path below the Lab's folder could be too long for a socket.
		dir, err := os.MkdirTemp("", "redis")
		lab.Must(err)
		DeferCleanup(os.RemoveAll, dir)
		socket := filepath.Join(dir, "socket")
		redis := lab.Redis("--unixsocket", socket)
		redis.Do("acl", "setuser", "local", "on", ">p@ss", "~*", "+@all")
		server := lab.Keyway(shopOn("unix://local:p%40ss@"+socket+"?db=3", "files: [directory.yaml]"))
		Expect(changeCasey(server, "grant")).To(succeed())
		Eventually(server.Ask).WithArguments(casey).Should(beAllowedWith("X-Roles", "reader"))
		Expect(redis.Do("client", "list")).To(MatchRegexp(`flags=\w*U.* db=3 .*user=local`))
		Expect(redis.Do("dbsize")).To(Equal("0"))
	})

	It("logs in to the Sentinels with store.sentinel_password, and to Redis with its own", func() {
		set := lab.Sentinel(harness.RedisOptions{Users: redisUsers})
		set.URL = strings.Replace(set.URL, ":watches@", ":outdated@", 1)
		keyway := lab.NewKeyway(securedShopOn(set, "writer", "writes", "files: [directory.yaml], sentinel_password: {file: password}"))
		lab.Write("password", "hunter2")
		Expect(changeCasey(keyway, "grant")).To(And(failWith("check store.sentinel_password"), HaveField("Stderr", Not(ContainSubstring("hunter2")))))
		lab.Write("password", "watches\n")
		Expect(changeCasey(keyway, "grant")).To(succeed())
	})

	It("is reached with a rotated password and certificate, without a restart", func() {
		set := lab.SingleRedis(harness.RedisOptions{TLS: true, Users: redisUsers})
		lab.Write("password", "stale")
		lab.WritePair("client", lab.NewCA("Other CA", "other"))
		server := lab.NewKeyway(shopOn(set.URL,
			"username: writer, password: {file: password}, tls: {ca_file: ca.pem, cert_file: client.pem, key_file: client.key}, files: [directory.yaml]"))
		server.Launch()
		Eventually(server.Log).Should(ContainSubstring("the store cannot be read"))
		lab.WritePair("client", lab.Server)
		Eventually(server.Log).Should(ContainSubstring("check store.username and store.password"))
		lab.Write("password", "writes")
		Eventually(server.Ask).WithArguments(alex).Should(beAllowedWith())
	})

	It("has three servers under load refuse a removed role and a revoked token within max_staleness", func() {
		config := shopOn(lab.Redis().URL, "files: [directory.yaml], "+staleSoon) + tokenAPI
		servers := []*harness.Keyway{lab.Keyway(config), lab.Keyway(config), lab.Keyway(config)}
		Expect(changeCasey(servers[0], "grant")).To(succeed())
		withToken, token := orderWithToken(lab, servers[0])
		eventuallyAll(servers, casey, beAllowedWith())
		eventuallyAll(servers, withToken, beAllowedWith())
		pacedLoad(servers, alex)

		Expect(changeCasey(servers[0], "revoke")).To(succeed())
		servers[0].MustRun("token", "revoke", token)
		revoked := time.Now()
		Expect(allowedPastBound(revoked, casey, servers...)).To(BeZero())
		Expect(allowedPastBound(revoked, withToken, servers...)).To(BeZero())
		eventuallyAll(servers, casey, beDenied(http.StatusUnauthorized))
		eventuallyAll(servers, withToken, beDenied(http.StatusUnauthorized))
	})

	DescribeTable("out of reach costs no request at first, allows nothing past max_staleness, and comes back by itself",
		func(begin outage) {
			redis := lab.Redis()
			link := lab.Link(redis.Address)
			strict := lab.Keyway(shopOn("redis://"+link.Address, "files: [directory.yaml], "+staleSoon))
			patient := lab.Keyway(shopOn("redis://"+link.Address, "max_staleness: 5m"))
			servers := []*harness.Keyway{strict, patient}
			eventuallyAll(servers, alex, beAllowedWith())
			load := pacedLoad(servers[1:], alex)

			mend := begin(redis, link)
			Expect(allowedPastBound(time.Now(), alex, strict)).To(BeZero())
			Expect(strict.Ask(alex)).To(beDeniedFor(http.StatusServiceUnavailable, "directory_stale"))
			Expect(strict.Metric("keyway_directory_current")).To(BeZero())

			mend()
			Expect(changeCasey(strict, "grant")).To(succeed())
			eventuallyAll(servers, casey, beAllowedWith())
			Expect(load.stop()).To(BeEmpty())
		},
		Entry("killed", outage(killed)), Entry("frozen", outage(frozen)), Entry("black-holed", outage(blackHoled)),
	)

	It("is waited for by a server that starts first", func() {
		redis := lab.Redis()
		redis.Stop()
		server := lab.NewKeyway(shopOn(redis.URL, "files: [directory.yaml]"))
		server.Launch()
		Expect(server.Ask(alex)).To(beDeniedFor(http.StatusServiceUnavailable, "directory_not_loaded"))
		Expect(server.Get("/readyz").Status).To(Equal(http.StatusServiceUnavailable))
		redis.Start()
		Eventually(server.Ask).WithArguments(alex).Should(beAllowedWith())
	})

	It("is never a replica, nor a primary that has become one", func() {
		set := lab.SingleRedis(harness.RedisOptions{})
		primary, replica := set.Nodes[0], set.AddReplica()
		server := lab.Keyway(shopOn(primary.URL, "files: [directory.yaml], "+staleSoon))
		Eventually(replica.Do).WithArguments("exists", directoryKey).Should(Equal("1"))
		onReplica := lab.NewKeyway(shopOn(replica.URL, ""))
		onReplica.Launch()
		Eventually(onReplica.Log).Should(ContainSubstring("it is a replica"))
		Expect(onReplica.Ask(alex)).To(beDenied(http.StatusServiceUnavailable))

		replica.Do("replicaof", "no", "one")
		primary.Do("replicaof", "127.0.0.1", harness.Port(replica.Address))
		Expect(allowedPastBound(time.Now(), alex, server)).To(BeZero())
		Eventually(onReplica.Ask).WithArguments(alex).Should(beAllowedWith())
	})

	It("says when too few replicas acknowledged a write, also when that is repeated", func() {
		set := lab.SingleRedis(harness.RedisOptions{})
		hasty := lab.NewKeyway(shopOn(set.URL, "files: [directory.yaml], replica_acks: 1, ack_timeout: 10ms"))
		unacknowledged := failWith("the write was made, but too few replicas acknowledged it (0 of 1")
		Expect(changeCasey(hasty, "grant")).To(And(unacknowledged, HaveField("Stdout", ContainSubstring("1 created"))))
		Expect(changeCasey(hasty, "grant")).To(unacknowledged)

		replica := set.AddReplica()
		Expect(changeCasey(lab.NewKeyway(shopOn(set.URL, "replica_acks: 1, ack_timeout: 1m")), "revoke")).To(succeed())
		Expect(replica.Do("hget", directoryKey, "#head")).To(Equal(set.Nodes[0].Do("hget", directoryKey, "#head")))
	})

	DescribeTable("that loses data is noticed, and refilled from store.files",
		func(lose func(redis *harness.Redis), tokenSurvives bool) {
			redis := lab.Redis()
			server := lab.Keyway(shopOn(redis.URL, "files: [directory.yaml], max_staleness: 3s") + tokenAPI)
			withToken, _ := orderWithToken(lab, server)
			redis.Do("save")
			Expect(changeCasey(server, "grant")).To(succeed())
			Eventually(server.Ask).WithArguments(casey).Should(beAllowedWith())

			lose(redis)
			Eventually(server.Ask).WithArguments(casey).Should(beDenied(http.StatusUnauthorized))
			Eventually(server.Ask).WithArguments(alex).Should(beAllowedWith())
			Expect(server.Log()).To(ContainSubstring("reloading the directory"))
			survived := server.Ask(withToken).Status == http.StatusOK
			Expect(survived).To(Equal(tokenSurvives))
		},
		Entry("by FLUSHALL", func(redis *harness.Redis) { redis.Do("flushall") }, false),
		Entry("by eviction", func(redis *harness.Redis) {
			redis.Do("config", "set", "maxmemory-policy", "allkeys-random", "maxmemory", 1)
			Eventually(redis.Do).WithArguments("exists", directoryKey).Should(Equal("0"))
			redis.Do("config", "set", "maxmemory", 0)
		}, false),
		Entry("by the restore of an older backup", func(redis *harness.Redis) {
			redis.Kill()
			redis.Start()
		}, true),
	)

	It("is reloaded by a server that missed a part of the feed", func() {
		redis := lab.Redis()
		server := lab.Keyway(shopOn(redis.URL, "files: [directory.yaml]"))
		server.Signal(syscall.SIGSTOP)
		Expect(changeCasey(server, "grant")).To(succeed())
		server.MustRun("directory", "grant", "--role", "admin", "--user", "casey", "--project", "shop")
		redis.Do("xtrim", "{keyway}:feed", "maxlen", 1)
		server.Signal(syscall.SIGCONT)
		Eventually(server.Ask).WithArguments(casey).Should(beAllowedWith("X-Roles", "admin,reader"))
		Expect(server.Log()).To(ContainSubstring("no longer holds every write"))
	})

	It("when full refuses a grant, and goes on answering checks and removing roles", func() {
		redis := lab.Redis()
		server := lab.Keyway(shopOn(redis.URL, "files: [directory.yaml]"))
		Expect(changeCasey(server, "grant")).To(succeed())
		Eventually(server.Ask).WithArguments(casey).Should(beAllowedWith())
		redis.Do("config", "set", "maxmemory", 1)
		Expect(changeCasey(server, "revoke")).To(succeed())
		Expect(changeCasey(server, "grant")).To(failWith("it is full, and nothing was changed"))
		Eventually(server.Ask).WithArguments(casey).Should(beDenied(http.StatusUnauthorized))
		Expect(server.Ask(alex)).To(beAllowedWith())
	})

	It("is not fought over by servers that start together with different files", func() {
		redis := lab.Redis()
		var servers []*harness.Keyway
		for _, role := range []string{"reader", "member"} {
			lab.Write(role+".yaml", shopDirectory+"---\nassignments: [{role: "+role+", user: casey, project: shop}]")
			servers = append(servers, lab.NewKeyway(shopOn(redis.URL, "files: ["+role+".yaml], "+staleSoon)))
			servers[len(servers)-1].Launch()
		}
		for _, server := range servers {
			Eventually(server.Ask).WithArguments(casey).Should(beAllowedWith())
			server.Signal(syscall.SIGHUP)
		}
		for _, server := range servers {
			Eventually(server.Metric).WithArguments("keyway_directory_revision").Should(BeEquivalentTo(2))
		}
		Consistently(redis.Do, shortStaleness).WithArguments("hget", directoryKey, "#head").Should(ContainSubstring(" 2 "))
	})

	It("in a newer format stops a server from starting", func() {
		redis := lab.Redis()
		redis.Do("hset", directoryKey, "#format", "3")
		Expect(lab.NewKeyway(shopOn(redis.URL, "files: [directory.yaml]")).Run("serve")).To(failWith("upgrade keyway"))
		Expect(redis.Client.HLen(context.Background(), directoryKey).Val()).To(BeEquivalentTo(1))
	})

	It("moves from a file to Redis and back by export and apply, with owners and revocations", func() {
		first := lab.NewKeyway(shopConfig)
		Expect(changeCasey(first, "grant")).To(succeed())
		first.MustRun("directory", "apply", "--owner", "team", lab.Write("team.yaml", "revoked_tokens: [{id: t, expires_at: 2200-01-01T00:00:00Z}]\ndomains: [{name: team}]"))
		backup := first.MustRun("directory", "export")
		Expect(backup).To(And(ContainSubstring("owner: store.files"), ContainSubstring("owner: team"), ContainSubstring("revoked_tokens")))

		second := lab.NewKeyway(shopOn(lab.Redis().URL, ""))
		second.MustRun("directory", "apply", lab.Write("backup.yaml", backup))
		Expect(os.RemoveAll(filepath.Join(lab.Dir, "state"))).To(Succeed())
		first.MustRun("directory", "apply", lab.Write("backup.json", second.MustRun("directory", "export", "--json")))
		Expect(first.MustRun("directory", "export")).To(Equal(backup))
		second.Start()
		Expect(second.Ask(casey)).To(beAllowedWith("X-Roles", "reader"))
	})

	DescribeTable("loses no grant among concurrent commands",
		func(config func() string) {
			keyway := lab.NewKeyway(config())
			keyway.MustRun("directory", "apply", "directory.yaml")
			var granting sync.WaitGroup
			for _, user := range []string{"alex", "blake", "casey"} {
				for _, project := range []string{"shop", "bank"} {
					granting.Go(func() {
						defer GinkgoRecover()
						keyway.MustRun("directory", "grant", "--role", "admin", "--user", user, "--project", project)
					})
				}
			}
			granting.Wait()
			Expect(strings.Count(keyway.MustRun("directory", "export"), "role: admin")).To(Equal(6))
		},
		Entry("in a file", func() string { return shopCertificates + shopServices }),
		Entry("on Redis", func() string { return shopOn(lab.Redis().URL, "") }),
	)
})
