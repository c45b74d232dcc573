package integration_test

import (
	"encoding/csv"
	"encoding/json"
	"os"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("questions about access", func() {
	var (
		lab    *harness.Lab
		keyway *harness.Keyway
	)
	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		keyway = lab.NewKeyway(shopConfig + "telemetry: {decision_log: {file: decisions.jsonl, sample_denied: 0.999999999}}\n")
	})

	It("says who can make a request and what a caller can reach, in each form", func() {
		Expect(keyway.MustRun("access", "who", "POST", "/v1/shop/orders", "--json")).To(MatchJSON(`{"callers": [{
			"user_id": "alex", "user_name": "alex", "project_id": "shop", "verdict": "allow",
			"via": [{"role_id": "member", "role_name": "member", "project_id": "shop", "implies": ["reader"]}]
		}], "service": "orders", "route": "POST /v1/{project_id}/orders", "notes": []}`))
		Expect(keyway.MustRun("access", "who", "GET", "/healthz")).To(MatchRegexp(`anyone +- +allow`))
		Expect(keyway.MustRun("access", "who", "GET", "/v1/shop/orders/7", "--project", "bank")).To(ContainSubstring("Everyone is denied."))

		byName := keyway.MustRun("access", "what", "--user", "blake")
		Expect(byName).To(MatchRegexp(`orders +GET /v1/{project_id}/orders/{id} +project shop +allow +where project_id=shop; via reader on project shop`))
		Expect(byName).NotTo(ContainSubstring("POST"))
		Expect(keyway.MustRun("access", "what", "--cert", lab.Write("blake.pem", string(lab.Issue(devca.Named("blake", "acme")).CertPEM())))).To(Equal(byName))

		lab.Write("directory.yaml", strings.Replace(shopDirectory, "name: alex", `name: "=SUM(1|2)"`, 1))
		rows, err := csv.NewReader(strings.NewReader(keyway.MustRun("access", "who", "POST", "/v1/shop/orders", "--csv"))).ReadAll()
		Expect(err).NotTo(HaveOccurred())
		Expect(rows).To(HaveExactElements(ContainElement("user_name"), ContainElement("'=SUM(1|2)")))
		Expect(keyway.MustRun("access", "who", "POST", "/v1/shop/orders", "--markdown")).To(ContainSubstring(`| user =SUM(1\|2) (alex) | project shop | allow |`))
	})

	It("names the mistake in a question", func() {
		for want, arguments := range map[string][]string{
			`"alex"`:                  {"access", "what", "--user", "alxe"},
			"--user, --group":         {"access", "what"},
			"no_route":                {"access", "who", "GET", "/v2"},
			"neither a configuration": {"access", "diff", "policy.yaml"},
			"no decisions":            {"access", "unused", "policy.yaml"},
		} {
			Expect(keyway.Run(arguments...)).To(And(HaveField("Code", 2), HaveField("Stdout", ""), HaveField("Stderr", ContainSubstring(want))))
		}
	})

	It("does not pass a directory file that both sides have for one that changes nothing", func() {
		Expect(keyway.Run("access", "diff", "directory.yaml")).To(And(HaveField("Code", 0), HaveField("Stderr", ContainSubstring("store.files"))))
		for _, arguments := range [][]string{{"./directory.yaml"}, {"--apply", "directory.yaml"}} {
			Expect(keyway.Run(append([]string{"access", "diff", "--fail-on-gain"}, arguments...)...)).To(And(HaveField("Code", 2), HaveField("Stderr", ContainSubstring("store.files"))))
		}
	})

	It("says that it does not compare who can authenticate, if the trusted issuers differ", func() {
		other := lab.Write("other.yaml", strings.Replace(shopConfig, "Acme CA", "Other CA", 1))
		for _, form := range []string{"--json", "--markdown"} {
			Expect(lab.Run("access", "diff", keyway.ConfigFile, other, form).Stdout).To(ContainSubstring("trusted issuers differ"))
		}
		Expect(keyway.MustRun("access", "diff", keyway.ConfigFile)).NotTo(ContainSubstring("note"))
	})

	It("compares two configurations, or one with a directory file, and fails on a gain if asked", func() {
		lab.Write("stricter.yaml", strings.ReplaceAll(shopPolicy, "role:reader", "role:member"))
		stricter := lab.Write("next.yaml", strings.Replace(shopConfig, "policy.yaml", "stricter.yaml", 1))
		Expect(lab.Run("access", "diff", keyway.ConfigFile, stricter, "--fail-on-gain")).To(
			And(HaveField("Code", 0), HaveField("Stdout", MatchRegexp(`loss .* user blake +project shop +allow → deny`))))
		Expect(lab.Run("access", "diff", stricter, keyway.ConfigFile, "--fail-on-gain", "--markdown")).To(
			And(HaveField("Code", 1), HaveField("Stdout", ContainSubstring("| user blake | project shop | deny → allow |"))))

		team := lab.Write("team.yaml", "assignments: [{role: member, user: casey, project: bank}]")
		Expect(keyway.MustRun("access", "diff", team, "--json")).To(And(ContainSubstring(`"gains":2,"losses":0`), ContainSubstring(`"user_id":"casey"`)))
		Expect(keyway.MustRun("access", "who", "POST", "/v1/bank/orders")).To(ContainSubstring("Everyone is denied."))
	})

	It("replays a server's log, and finds the grants that it did not need", func() {
		keyway.Start()
		for _, name := range []string{"alex", "alex", "casey"} {
			keyway.Ask(getOrder(lab.Issue(devca.Named(name, "acme"))))
		}
		log := lab.Path("decisions.jsonl")
		Eventually(func() int {
			text, _ := os.ReadFile(log)
			return strings.Count(string(text), "\n")
		}).Should(Equal(3))
		Expect(keyway.MustRun("replay", log, "--exit-code")).To(ContainSubstring("Changed: 0. Unchanged: 3."))

		keyway.Configure(shopConfig)
		Expect(keyway.MustRun("access", "unused", log)).To(And(
			MatchRegexp(`3 decisions from \d{4}`), MatchRegexp(`user blake +reader on project shop`), ContainSubstring("Unused: 1 of 2 grants."), ContainSubstring("sampled")))

		keyway.MustRun("directory", "grant", "--role", "reader", "--user", "casey", "--project", "shop")
		Expect(keyway.MustRun("access", "unused", log)).To(MatchRegexp(`user blake +reader on project shop +store.files\n.*user casey +reader on project shop \(granted \d{4}.*, since the log began\)`))
		Expect(keyway.MustRun("access", "unused", log, "--json")).To(And(ContainSubstring(`"granted_at":"`), ContainSubstring("or none: 1 of these"), Not(ContainSubstring("may be newer"))))
		lab.Write("policy.yaml", strings.Replace(shopPolicy, "role:reader", "role:reader and not role:member", 1))
		result := keyway.Run("replay", log, "--exit-code", "--json")
		Expect(result.Code).To(Equal(1))
		type change struct {
			Cause string
			Count int
			New   struct{ Verdict string }
		}
		var replayed struct{ Changes []change }
		Expect(json.Unmarshal([]byte(result.Stdout), &replayed)).To(Succeed())
		Expect(replayed.Changes).To(HaveExactElements(
			And(HaveField("Cause", "policy"), HaveField("Count", 2), HaveField("New.Verdict", "deny")),
			And(HaveField("Cause", "directory"), HaveField("Count", 1), HaveField("New.Verdict", "allow"))))
	})
})
