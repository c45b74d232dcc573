package integration_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var onBothStores = []TableEntry{Entry("on the embedded store", false), Entry("on Redis", true)}

// storeSection returns the store's section with these keys, and the Redis that it names, if any.
func storeSection(lab *harness.Lab, onRedis bool, keys string) (string, *harness.Redis) {
	if !onRedis {
		return "store: {" + keys + "}\n", nil
	}
	redis := lab.Redis()
	return "store: {url: '" + redis.URL + "', " + keys + "}\n", redis
}

func runLine(keyway *harness.Keyway, line string, more ...string) harness.Result {
	return keyway.Run(append(strings.Fields(line), more...)...)
}

func printing(text string) OmegaMatcher {
	return And(succeed(), HaveField("Stdout", ContainSubstring(text)))
}

func warning(text string) OmegaMatcher {
	return And(succeed(), HaveField("Stderr", ContainSubstring(text)))
}

var _ = DescribeTableSubtree("an operator", func(onRedis bool) {
	var (
		lab    *harness.Lab
		keyway *harness.Keyway
		redis  *harness.Redis
		alex   *devca.KeyPair
	)
	run := func(line string, more ...string) harness.Result { return runLine(keyway, line, more...) }
	expect := func(request harness.Request, matcher OmegaMatcher) {
		GinkgoHelper()
		Eventually(keyway.Ask).WithArguments(request).Should(matcher)
	}
	blocked := beDeniedFor(http.StatusUnauthorized, "blocked")

	BeforeEach(func() {
		lab = shopLab(GinkgoT())
		var store string
		store, redis = storeSection(lab, onRedis, "files: [directory.yaml], max_staleness: 5m")
		keyway = lab.Keyway(store + shopCertificates + shopServices + apiSection)
		spec := devca.Named("alex", "acme")
		spec.URIs = []string{"spiffe://acme.test/alex"}
		alex = lab.Issue(spec)
		lab.WritePair("alex", alex)
	})

	It("blocks a caller by each of its names, whichever way it comes in, and lifts the block", func() {
		token, reissued := accessTokenIn(lab.Send(keyway.API, tokenRequest(alex, "alex"))), lab.User("alex")
		for _, target := range [][]string{
			{"--cert", "alex.pem"},
			{"--fingerprint", fmt.Sprintf("% X", sha256.Sum256(alex.Cert.Raw))},
			{"--issuer", "O = acme, CN = Acme CA", "--serial", fmt.Sprintf("serial=%X", alex.Cert.SerialNumber.Bytes())},
			{"--spiffe-id", "spiffe://acme.test/alex"},
			{"--user", "alex"},
		} {
			By(target[0])
			expect(getOrder(alex), beAllowedWith())
			expect(bearerOrder(alex, token), beAllowedWith())
			Expect(run("block add", target...)).To(succeed())
			expect(getOrder(alex), blocked)
			Expect(keyway.Ask(bearerOrder(alex, token))).To(blocked)
			Expect(lab.Send(keyway.API, tokenRequest(alex, "alex")).Status).To(Equal(http.StatusUnauthorized))
			Expect(lab.Send(keyway.API, subjectRequest(alex, http.MethodGet, token)).Status).To(Equal(http.StatusUnauthorized))
			if target[0] == "--user" {
				Expect(keyway.Ask(getOrder(reissued))).To(blocked)
			} else {
				Expect(keyway.Ask(getOrder(reissued))).To(beAllowedWith())
			}
			Expect(keyway.Ask(getOrder(lab.User("blake")))).To(beAllowedWith())
			Expect(run("block remove", target...)).To(printing("1 deleted"))
		}
		Expect(run("block remove --user alex")).To(failWith("there is no block"))
	})

	It("sees whom a block matches, and that neither a prune nor a restore lifts it", func() {
		backup := lab.Write("backup.yaml", keyway.MustRun("directory", "export"))
		Expect(run("block add --dry-run --user alx")).To(And(warning(`did you mean "alex"`), warning("raises the store's format")))
		Expect(run("block add --cert alex.pem --reason stolen")).To(printing(`maps to user "alex"`))
		Expect(run("directory apply --prune", lab.Write("none.yaml", "{}"))).To(printing("nothing to change"))
		Expect(run("directory apply --restore", backup)).To(printing("nothing to change"))
		Expect(run("block list")).To(And(printing("stolen"), Not(printing("alx"))))
		expect(getOrder(alex), blocked)
		Expect(run("token revoke --id", fmt.Sprintf("%x", sha256.Sum256(alex.Cert.Raw)))).To(failWith("no token's id"))
	})

	It("grants, adds and blocks for a while, and each ends without a write or a store", func() {
		blake, casey := getOrder(lab.User("blake")), getOrder(lab.User("casey"))
		creating := harness.Request{As: blake.As, Method: http.MethodPost, Path: "/v1/shop/orders", Headers: blake.Headers}
		// A loaded machine may need longer to see them begin.
		var end time.Time
		for length, begun := 2*time.Second, false; !begun; length *= 2 {
			Expect(length).To(BeNumerically("<", 2*time.Minute))
			end = time.Now().Add(length)
			at := end.Format(time.RFC3339Nano)
			results := []harness.Result{
				run("directory apply", lab.Write("ops.yaml", "groups: [{id: ops, domain_id: acme}]\nassignments: [{role: member, group: ops, project: shop}]")),
				run("directory member add --group ops --user blake --until", at),
				run("directory grant --role reader --user casey --project shop --until", at),
				run("block add --user alex --until", at),
			}
			for !begun && time.Now().Before(end) {
				Expect(results).To(HaveEach(succeed()))
				begun = keyway.Ask(getOrder(alex)).Reason == "blocked" && keyway.Ask(casey).Status == http.StatusOK && keyway.Ask(creating).Status == http.StatusOK
			}
		}
		if onRedis {
			redis.Kill()
		}
		time.Sleep(time.Until(end))
		Expect(keyway.Ask(casey)).To(beDeniedFor(http.StatusUnauthorized, "no_roles"))
		Expect(keyway.Ask(creating)).To(beDenied(http.StatusForbidden))
		Expect(keyway.Ask(getOrder(alex))).To(beAllowedWith())
		Expect(run("directory grant --role reader --user casey --project shop --for", "")).To(failWith("not a length of time"))
	})

	It("is refused a write that names two callers or roles, and is told when a file lets a disabled user in again", func() {
		for _, line := range []string{
			"block add --user alex --user blake", "block add --cert alex.pem --cert ca.pem", "directory member remove --group a --group b --user alex",
		} {
			Expect(run(line)).To(failWith("one command for each"), line)
		}
		By("only warning in the commands of the first release, which took the last")
		for _, line := range []string{
			"token revoke --id admin --id reader", "directory grant --role admin --role reader --user alex --system all",
			"directory revoke --role admin --role reader --user alex --system all",
		} {
			Expect(run(line)).To(And(HaveField("Stdout", ContainSubstring("reader")), warning(`takes one value, so "admin" is left out`)), line)
		}
		team := lab.Write("team.yaml", "users: [{id: drew, domain_id: acme}]")
		enables := warning(`team.yaml:1: user "drew" was disabled`)
		Expect(run("directory apply", team)).To(And(succeed(), Not(enables)))
		Expect(run("directory user disable --user drew --user drew")).To(succeed())
		Expect(run("directory apply --dry-run", team)).To(enables)
		Expect(run("directory apply", team)).To(enables)
	})

	It("blocks a user by a name that looks like an id", func() {
		const name = "0f8fad5b-d9cb-469f-a165-70867728950e"
		Expect(run("directory user add --id u-5", name)).To(succeed())
		Expect(run("block add --user", name)).To(printing(`block of user "u-5"`))
		expect(getOrder(lab.User(name)), blocked)
		Expect(run("directory history --user", name)).To(printing(`create user "u-5"`))
	})

	It("makes everyday changes, and finds them and the API's in the history", func() {
		drew := getOrder(lab.User("drew"))
		Expect(run("directory user add drew --id u-4 --reason", "new hire")).To(printing(`create user "u-4"`))
		Expect(run("directory user add drew --email other@example.com")).To(failWith("differs"))
		Expect(run("directory import", lab.Write("bad.csv", "Role,User,Project\nreader,drew,shop\nreader,drew,shpo"))).To(failWith("row 3, column C"))
		list := lab.Write("list.csv", "Role,User,Project\nreader,drew@acme,shop@acme")
		Expect(run("directory apply", list)).To(failWith("keyway directory import"))
		Expect(run("directory import --dry-run", list)).To(printing("would create 1"))
		Expect(run("directory import", list)).To(printing("1 created"))
		expect(drew, beAllowedWith("X-User-Id", "u-4"))
		Expect(run("directory user disable drew")).To(succeed())
		expect(drew, beDeniedFor(http.StatusUnauthorized, "user_disabled"))
		Expect(run("directory user enable --user u-4")).To(succeed())
		expect(drew, beAllowedWith())
		Expect(run("directory user disable alex")).To(failWith("keyway block add --user alex"))
		token := accessTokenIn(lab.Send(keyway.API, tokenRequest(alex, "alex")))
		Expect(lab.Send(keyway.API, postForm(alex, "/v3/OS-OAUTH2/revoke", "token", token)).Status).To(Equal(http.StatusOK))

		type event struct {
			Actor, Reason string
			Changes       []string
		}
		history := func(filter string) (events []event) {
			for line := range strings.Lines(run("directory history --json " + filter).Stdout) {
				events = append(events, decodeJSON[event](line))
			}
			return events
		}
		Expect(history("--user drew --since 1h")).To(HaveExactElements(
			And(HaveField("Actor", MatchRegexp(`.@.* \(claimed\)$`)), HaveField("Reason", "new hire")),
			HaveField("Changes", ConsistOf(ContainSubstring(`role "reader"`))),
			HaveField("Changes", ConsistOf(ContainSubstring("true -> false"))),
			HaveField("Changes", ConsistOf(ContainSubstring("false -> true"))),
		))
		Expect(history("--project bank")).To(ConsistOf(HaveField("Actor", HavePrefix("store.files"))))
		Expect(history("--limit 1")).To(ConsistOf(And(HaveField("Actor", "alex (user alex, by certificate)"), HaveField("Reason", "POST /v3/OS-OAUTH2/revoke"))))
		Expect(history("--until 2020-01-01")).To(BeEmpty())
	})
}, onBothStores)
