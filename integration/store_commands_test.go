package integration_test

import (
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

var _ = Describe("the directory commands", func() {
	var lab *harness.Lab
	var keyway *harness.Keyway
	run := func(line string) harness.Result {
		return keyway.Run(append([]string{"directory"}, strings.Fields(line)...)...)
	}
	show := func(text string) OmegaMatcher { return And(succeed(), HaveField("Stdout", ContainSubstring(text))) }

	BeforeEach(func() {
		lab = shopLab(GinkgoT())
		keyway = lab.NewKeyway(shopConfig)
		lab.Write("team.yaml", "domains: [{id: d2, name: beta}]\nusers: [{id: u1, name: sam, domain_id: acme}, {id: u2, name: sam, domain_id: d2}]")
	})

	It("write nothing in a dry run or to read", func() {
		Expect(run("apply --dry-run team.yaml")).To(show("create user \"u2\"\ndry run: would create 3"))
		Expect(run("roles --user alex --project shop")).To(show("member\nreader\n"))
		Expect(run("export")).To(show("name: alex"))
		Expect(lab.Path("state")).NotTo(BeAnExistingFile())
	})

	It("take a name where it is enough, and say so where it is not", func() {
		Expect(run("apply team.yaml")).To(succeed())
		Expect(run("grant --role admin --user sam --system all")).To(failWith(`2 domains have a user named "sam"`))
		Expect(run("grant --role admin --user sam --user-domain beta --system all")).To(show(`user "u2" on the system`))
		Expect(run("grant --role admin --user u2 --system")).To(show("nothing to change"))
		Expect(run("grant --role admni --user alex --project shop")).To(failWith(`did you mean "admin"`))
		Expect(run("grant --role admin --user alex")).To(failWith("exactly one of project, domain and system"))
		Expect(run("grant --role admin --user casey --domain acme --inherited")).To(succeed())
		Expect(run("roles --json --user casey --project bank")).To(show(`{"roles":["admin"]}`))
	})

	It("do not let a revoke pass for done when the role stays", func() {
		Expect(run("revoke --role member --user alex --project shop")).To(failWith("is owned by store.files"))
		Expect(run("revoke --role reader --user alex --project shop")).To(failWith("the role is still held"))
		Expect(run("revoke --role reader --user alx --project shop")).To(failWith(`did you mean "alex"`))
		Expect(run("revoke --role admin --user alex --project shop")).To(show("nothing to change"))
	})

	It("say when a grant or a membership is made to end sooner, and describe another owner's as it is stored", func() {
		const grant = "grant --role admin --user casey --project shop"
		lab.Write("ops.yaml", "groups: [{id: ops, domain_id: acme, members: [casey]}]")
		Expect([]harness.Result{run(grant), run("apply ops.yaml")}).To(HaveEach(succeed()))
		Expect(run(grant + " --until 2200-01-01T00:00:00Z")).To(warning("had no end, and now ends at 2200-01-01T00:00:00Z"))
		Expect(run(grant + " --for 1h")).To(warning("repeat the command with --until 2200-01-01T00:00:00Z"))
		Expect(run(grant + " --for 2h")).To(And(show("1 updated"), HaveField("Stderr", BeEmpty())))
		Expect(run("member add --group ops --user casey --for 1h")).To(warning("had no end"))
		Expect(run("grant --role member --user alex --project shop --for 1h")).To(failWith(`on project "shop" is owned by store.files`))
	})

	It("show what an import changes about a user", func() {
		Expect(run("apply team.yaml")).To(succeed())
		lab.Write("leavers.csv", "id,name,domain,enabled\nu1,sam,acme,no")
		Expect(run("import --dry-run leavers.csv")).To(show(`update user "u1" (enabled: true -> false)`))
		Expect(run("import --json leavers.csv")).To(show(`(enabled: true `))
	})

	It("point out a name in a question to the history that no record has", func() {
		Expect(run("apply team.yaml")).To(succeed())
		Expect(run("history --user alx")).To(warning(`user "alx" does not exist; did you mean "alex"`))
		Expect(run("history --project shpo")).To(warning(`project "shpo" does not exist`))
		Expect(run("history --user alex --until 2020-01-01")).To(And(warning("no such write"), Not(warning("does not exist"))))
		Expect(run("apply --prune " + lab.Write("none.yaml", "{}"))).To(succeed())
		Expect(run("history --user u1")).To(And(show(`delete user "u1"`), HaveField("Stderr", BeEmpty())))
	})

	It("prune one owner's records, and point out what others are left with", func() {
		Expect(run("apply --owner team team.yaml")).To(succeed())
		Expect(run("grant --role admin --user u1 --project shop")).To(succeed())
		lab.Write("none.yaml", "{}")
		Expect(run("apply --owner team --prune --json none.yaml")).To(And(show(`"deleted":3`), HaveField("Stderr", ContainSubstring(`names user "u1", which does not exist`))))
		Expect(run("roles --json --user u1 --project shop")).To(show(`{"roles":[]}`))
		Expect(run("revoke --role admin --user u1 --project shop")).To(show("1 deleted"))
	})

	It("restore a backup from standard input over later changes", func() {
		backup := keyway.MustRun("directory", "export")
		Expect(run("apply --owner team team.yaml")).To(succeed())
		restore := keyway.Command("directory", "apply", "--restore", "-")
		restore.Stdin = strings.NewReader(backup)
		Expect(lab.Exec(restore)).To(show("3 deleted"))
		Expect(keyway.MustRun("directory", "export")).To(Equal(backup))
	})

	It("answer each line of a batch", func() {
		lab.Write("batch", `{"user": "blake", "project": "shop", "note": 1}
{"user": "nobody", "system": "all"}
{"user": "alex", "project": "shop", "system": true}`)
		Expect(run("roles --batch batch")).To(show(`{"roles":["reader"]}` + "\n" + `{"roles":[]}` + "\n" + `{"error":"line 3: give exactly one`))
	})
})
