//go:build openstack

package integration_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

// crowdSQL adds 1,100 users, each with the admin's password, a project of their
// own and a role on it, and all in one group. Keystone's API would take minutes.
const crowdSQL = `
CREATE TEMP TABLE crowd AS WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 1099)
  SELECT i, printf('crowd%%04d', i) AS id FROM n;
INSERT INTO user (id, extra, enabled, domain_id) SELECT id, '{}', 1, '%[1]s' FROM crowd;
INSERT INTO local_user (user_id, domain_id, name) SELECT id, '%[1]s', id FROM crowd;
INSERT INTO password (local_user_id, password_hash, self_service, created_at, created_at_int)
  SELECT u.id, p.password_hash, 0, p.created_at, p.created_at_int
  FROM local_user u, (SELECT * FROM password ORDER BY id LIMIT 1) p WHERE u.name LIKE 'crowd%%';
INSERT INTO project (id, name, extra, enabled, domain_id, parent_id, is_domain) SELECT id, id, '{}', 1, '%[1]s', '%[1]s', 0 FROM crowd;
INSERT INTO assignment (type, actor_id, target_id, role_id, inherited) SELECT 'UserProject', id, id, '%[2]s', 0 FROM crowd;
INSERT INTO user_group_membership (user_id, group_id) SELECT id, '%[3]s' FROM crowd;
`

// oddUsersSQL adds a federated user who has taken a local one's name, and a user
// and a project whose enabled is null, as old databases have them.
const oddUsersSQL = `
INSERT INTO user (id, extra, enabled, domain_id) VALUES ('0namesake', '{}', 1, '%s');
INSERT INTO federated_user (user_id, idp_id, protocol_id, unique_id, display_name)
  SELECT '0namesake', idp_id, id, 'namesake', 'direct' FROM federation_protocol LIMIT 1;
UPDATE user SET enabled = NULL WHERE id = 'crowd0001';
UPDATE project SET enabled = NULL WHERE id = 'crowd0002';
`

func onProject(id string) string { return fmt.Sprintf(`"project": %q`, id) }

func rolesInKeyway(lab *harness.Lab, keyway *harness.Keyway, user, scope string) []string {
	GinkgoHelper()
	command := keyway.Command("directory", "roles", "--batch", "-")
	command.Stdin = strings.NewReader(fmt.Sprintf(`{"user": %q, %s}`, user, scope))
	roles := decodeJSON[struct{ Roles []string }](lab.Output(command)).Roles
	Expect(roles).NotTo(BeNil())
	return roles
}

// rolesInToken returns none if Keystone refuses the token.
func rolesInToken(keystone *harness.Keystone, user, scope string) []string {
	GinkgoHelper()
	issued := keystone.Login(fmt.Sprintf(`"id": %q`, user), scope)
	Expect(issued.Status).To(BeElementOf(http.StatusCreated, http.StatusUnauthorized), issued.Body)
	type token struct{ Roles []struct{ Name string } }
	names := []string{}
	for _, role := range decodeJSON[struct{ Token token }](issued.Body).Token.Roles {
		names = append(names, role.Name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

var _ = Describe("a sync from a real Keystone", Label("openstack"), Ordered, ContinueOnFailure, func() {
	var (
		keystone *harness.Keystone
		lab      *harness.Lab
		keyway   *harness.Keyway
		ids      = map[string]string{}
	)

	BeforeAll(func() {
		keystone, lab = sharedKeystone()
		ids["acme"] = keystone.Create("domain", `"name": "synced"`)
		keystone.Create("domain", `"name": "closed", "enabled": false`)
		create := func(kind, name, more string) {
			ids[name] = keystone.Create(kind, fmt.Sprintf(`"name": %q, "domain_id": %q%s`, name, ids["acme"], more))
		}
		create("project", "web", "")
		create("project", "cart", fmt.Sprintf(`, "parent_id": %q`, ids["web"]))
		create("project", "retired", `, "enabled": false`)
		create("group", "ops", "")
		create("group", "everyone", "")
		create("role", "developer", "")
		password := fmt.Sprintf(`, "password": %q`, harness.KeystonePassword)
		for _, name := range []string{"direct", "José", "heir", "idle"} {
			create("user", name, password)
		}
		create("user", "left", password+`, "enabled": false`)
		inherit := func(target, actor, roleID string) {
			keystone.Admin("PUT", fmt.Sprintf("OS-INHERIT/%s/%s/roles/%s/inherited_to_projects", target, actor, roleID), "")
		}
		keystone.Admin("PUT", fmt.Sprintf("roles/%s/implies/%s", ids["developer"], keystone.Role("member")), "")
		keystone.Grant("manager", "users/"+ids["direct"], "projects/"+ids["web"])
		keystone.Grant("member", "users/"+ids["direct"], "domains/"+ids["acme"])
		keystone.Grant("service", "groups/"+ids["ops"], "system")
		inherit("projects/"+ids["web"], "groups/"+ids["ops"], ids["developer"])
		inherit("domains/"+ids["acme"], "users/"+ids["heir"], keystone.Role("reader"))
		// A domain is a project too. keyway lists this grant as the domain's, so other specs must not see it.
		onDomainAsProject := fmt.Sprintf("OS-INHERIT/projects/%s/users/%s/roles/%s/inherited_to_projects", ids["acme"], ids["José"], keystone.Role("service"))
		keystone.Admin("PUT", onDomainAsProject, "")
		DeferCleanup(keystone.Admin, "DELETE", onDomainAsProject, "")
		keystone.SQL(fmt.Sprintf(crowdSQL, ids["acme"], keystone.Role("member"), ids["everyone"]) + fmt.Sprintf(oddUsersSQL, ids["acme"]))
		for _, user := range []string{ids["José"], ids["left"], "crowd1099"} {
			keystone.Admin("PUT", "groups/"+ids["ops"]+"/users/"+user, "")
		}

		ids["sync"] = keystone.Project("sync")
		keystone.Grant("reader", "users/"+keystone.User("sync-reader", ids["sync"]), "system")
		keyway = lab.NewKeyway(fmt.Sprintf("store: {url: %q}", lab.Redis().URL))
		keyway.Env = keystone.OpenRC("sync-reader", "OS_SYSTEM_SCOPE=all")
	})

	rolesOf := func(user, project string) []string {
		GinkgoHelper()
		return rolesInKeyway(lab, keyway, user, onProject(project))
	}

	deleteUser := func(id string) {
		keystone.Admin("DELETE", "users/"+id, "")
		keyway.MustRun("keystone", "sync")
	}

	It("shows the difference in a dry run, and writes nothing", func() {
		Expect(keyway.MustRun("keystone", "sync", "--dry-run")).To(And(ContainSubstring(`create user "crowd1099"`), ContainSubstring("would create")))
		Expect(keyway.MustRun("directory", "export")).NotTo(ContainSubstring("crowd"))
	})

	It("gives each sampled user, in each scope, the roles of Keystone's token, past the first 1,000", func() {
		for _, kind := range []string{"users", "projects"} {
			Expect(keystone.Admin("GET", kind, "")).To(And(Not(ContainSubstring("crowd1099")), ContainSubstring(`"next": null`), Not(ContainSubstring("truncated"))))
		}
		keyway.MustRun("keystone", "sync")
		exported := keyway.MustRun("directory", "export")
		for i := range 1100 {
			Expect(strings.Count(exported, fmt.Sprintf("crowd%04d", i))).To(BeNumerically(">=", 7), "a user, a project, a grant and a membership")
		}
		scopes := map[string]string{`"system": "all"`: harness.SystemScope, fmt.Sprintf(`"domain": %q`, ids["acme"]): harness.DomainScope(ids["acme"])}
		for _, project := range []string{ids["web"], ids["cart"], ids["retired"], "crowd0000", "crowd1099"} {
			scopes[onProject(project)] = harness.ProjectScope(project)
		}
		held := 0
		for _, user := range []string{ids["direct"], ids["José"], ids["heir"], ids["idle"], ids["left"], "crowd0000", "crowd1099"} {
			for inKeyway, inKeystone := range scopes {
				want := rolesInToken(keystone, user, inKeystone)
				Expect(rolesInKeyway(lab, keyway, user, inKeyway)).To(Equal(want), "%s on %s", user, inKeyway)
				held += min(len(want), 1)
			}
		}
		Expect(held).To(Equal(15), "pairs of a user and a scope with any role")
	})

	It("takes a user or project whose enabled is null for disabled, as Keystone does", func() {
		for _, id := range []string{"crowd0001", "crowd0002"} {
			Expect(rolesInToken(keystone, id, harness.ProjectScope(id))).To(BeEmpty(), id)
			Expect(rolesOf(id, id)).To(BeEmpty(), id)
		}
	})

	It("gives a name to the local user, as Keystone does, and not to a federated namesake", func() {
		DeferCleanup(keystone.Admin, "DELETE", "users/0namesake", "")
		Expect(keystone.Login(`"name": "direct", "domain": {"name": "synced"}`, harness.Unscoped).Body).To(ContainSubstring(ids["direct"]))
		Expect(keyway.MustRun("directory", "export")).To(And(ContainSubstring("direct (0namesake)"), Not(ContainSubstring("direct (%s)", ids["direct"]))))
	})

	It("changes nothing if Keystone stops mid-run, and drops a removed grant in the next", func() {
		keystone.Admin("DELETE", fmt.Sprintf("projects/%s/users/%s/roles/%s", ids["web"], ids["direct"], keystone.Role("manager")), "")
		before, logged := keyway.MustRun("directory", "export"), len(keystone.Server.Log())

		run := lab.Start("sync", keyway.Command("keystone", "sync"))
		run.Await("read the assignments", func() bool { return strings.Contains(keystone.Server.Log()[logged:], "GET /v3/role_inferences") })
		keystone.Stop()
		Eventually(run.Exited).Should(BeTrue())
		Expect(run.Stop()).To(Equal(2), run.Log())
		Expect(keyway.MustRun("directory", "export")).To(Equal(before))
		Expect(rolesOf(ids["direct"], ids["web"])).To(ContainElement("manager"))

		keystone.Start()
		keyway.MustRun("keystone", "sync")
		Expect(rolesOf(ids["direct"], ids["web"])).To(BeEmpty())
	})

	It("asks for a flag before it deletes a large share, and even then leaves other owners' records alone", func() {
		lab.Write("local.yaml", fmt.Sprintf("users: [{id: local, name: local, domain_id: %q}]\nassignments: [{role: %q, user: local, project: %q}]",
			ids["acme"], keystone.Role("reader"), ids["web"]))
		keyway.MustRun("directory", "apply", "local.yaml")
		keystone.SQL(`DELETE FROM assignment WHERE actor_id LIKE 'crowd%'; DELETE FROM project WHERE id LIKE 'crowd%';
			DELETE FROM user_group_membership WHERE user_id LIKE 'crowd%';
			DELETE FROM password WHERE local_user_id IN (SELECT id FROM local_user WHERE name LIKE 'crowd%');
			DELETE FROM local_user WHERE name LIKE 'crowd%'; DELETE FROM user WHERE id LIKE 'crowd%';`)
		keystone.Grant("reader", "users/"+ids["idle"], "projects/"+ids["web"]) // Keystone then forgets the assignments it has cached.
		Expect(keyway.Run("keystone", "sync", "--dry-run")).To(And(
			HaveField("Code", 0), HaveField("Stdout", ContainSubstring(`delete user "crowd0000"`)), HaveField("Stderr", ContainSubstring("a real run would stop"))))
		stopped := keyway.Run("keystone", "sync")
		Expect(stopped.Code).To(Equal(2))
		Expect(stopped.Stderr).To(And(ContainSubstring("1100 of"), ContainSubstring("--allow-mass-delete")))
		Expect(rolesOf("crowd0000", "crowd0000")).NotTo(BeEmpty(), "so much is gone that it looks like an outage")
		Expect(keyway.MustRun("keystone", "sync", "--allow-mass-delete", "--json")).To(ContainSubstring(`"deleted":4401`))
		Expect(rolesOf("local", ids["web"])).To(ConsistOf("reader"))
	})

	It("is stopped by no attribute that Keystone stores unchecked", func() {
		odd := keystone.Project("odd")
		keystone.Admin("PATCH", "projects/"+odd, `{"project": {"federated": "true", "ID": 7, "ratio": NaN}}`)
		DeferCleanup(func() {
			keystone.Admin("DELETE", "projects/"+odd, "")
			keyway.MustRun("keystone", "sync")
		})
		keystone.Admin("PATCH", "users/"+ids["heir"], `{"user": {"enabled": false, "parent_id": 42, "Enabled": true}}`)
		keystone.Admin("PATCH", "groups/"+ids["ops"], `{"group": {"enabled": "yes"}}`)
		Expect(keystone.Admin("GET", "projects?name=odd", "")).To(ContainSubstring(`"ratio": NaN`))
		Expect(rolesOf(ids["heir"], ids["web"])).NotTo(BeEmpty())
		Expect(keyway.MustRun("keystone", "sync")).To(ContainSubstring(odd))
		Expect(rolesOf(ids["heir"], ids["web"])).To(BeEmpty())
	})

	It("finds nothing to write when it logs in by clouds.yaml, by certificate or by application credential instead", func() {
		user := keystone.User("sync-admin", ids["sync"], "admin")
		DeferCleanup(deleteUser, user)
		Expect(keyway.MustRun("keystone", "sync")).To(HaveSuffix("\n2 created, 0 updated, 0 deleted\n"))

		lab.WritePair("sync-admin", keystone.Certificate(lab.CA, "sync-admin"))
		lab.Write("clouds.yaml", fmt.Sprintf(`clouds:
  prod: {cacert: ca.pem, auth: {auth_url: %q, username: sync-reader, user_domain_name: Default, password: %s, system_scope: all}}
  tokenless: {auth_type: v3tokenlessauth, cert: sync-admin.pem, key: sync-admin.key, auth: {auth_url: %[1]q, project_id: %[3]q}}`,
			keystone.URL, harness.KeystonePassword, ids["sync"]))
		created := keystone.Do(harness.Request{
			Method: "POST", Path: "/v3/users/" + user + "/application_credentials", Body: `{"application_credential": {"name": "sync", "secret": "throwaway"}}`,
			Headers: []string{"X-Auth-Token: " + keystone.Token("sync-admin", harness.ProjectScope(ids["sync"])), "Content-Type: application/json"},
		})
		Expect(created.Status).To(Equal(http.StatusCreated), created.Body)
		// Deleting only its user leaves its roles in SQLite, where they clash with the next credential's.
		credential := decodeJSON[map[string]struct{ ID string }](created.Body)["application_credential"].ID
		DeferCleanup(keystone.Admin, "DELETE", "users/"+user+"/application_credentials/"+credential, "")
		store, _, _ := strings.Cut(lab.Read(keyway.ConfigFile), "\n")
		for _, login := range []string{
			"{cloud: prod}",
			"{cloud: tokenless, tls: {ca_file: ca.pem}}",
			fmt.Sprintf("{url: %q, username: sync-admin, application_credential_name: sync, application_credential_secret: throwaway, tls: {ca_file: ca.pem}}", keystone.URL),
			fmt.Sprintf("{url: %q, project_name: sync, tls: {ca_file: ca.pem, cert_file: sync-admin.pem, key_file: sync-admin.key}}", keystone.URL),
		} {
			Expect(lab.NewKeyway(store+"\nkeystone: "+login).MustRun("keystone", "sync")).To(Equal("nothing to change\n"), login)
		}
	})

	It("shows its progress on a terminal, and only there", func() {
		onTerminal := fmt.Sprintf(`python -c 'import pty; pty.spawn(["keyway", "keystone", "sync", "-c", %q])'`, keyway.ConfigFile)
		Expect(lab.Output(lab.Shell(onTerminal, keyway.Env...))).To(MatchRegexp(`reading assignments: 0 records so far(?s:.*)nothing to change`))
		Expect(keyway.Run("keystone", "sync").Stderr).To(BeEmpty())
	})

	It("does not bring back a grant that another sync saw revoked while it was reading", func() {
		// The slow sync's way to Keystone is held up once, after it has read the assignments.
		held, resume := make(chan struct{}), make(chan struct{})
		hold := sync.OnceFunc(func() { close(held); <-resume })
		release := sync.OnceFunc(func() { close(resume) })
		way := httptest.NewServer(&httputil.ReverseProxy{
			Transport: &http.Transport{TLSClientConfig: lab.TLS(nil), DisableKeepAlives: true},
			Rewrite: func(r *httputil.ProxyRequest) {
				r.SetURL(&url.URL{Scheme: "https", Host: keystone.Address})
				if r.In.URL.Path == "/v3/projects" {
					hold()
				}
			},
		})
		DeferCleanup(way.Close)
		DeferCleanup(release)
		command := keyway.Command("keystone", "sync")
		command.Env = append(command.Env, "OS_AUTH_URL="+way.URL)
		slow := lab.Start("sync", command)
		Eventually(held).Should(BeClosed())

		keystone.Admin("DELETE", fmt.Sprintf("projects/%s/users/%s/roles/%s", ids["web"], ids["idle"], keystone.Role("reader")), "")
		Expect(keyway.MustRun("keystone", "sync")).To(HaveSuffix("0 created, 0 updated, 1 deleted\n"))
		release()
		Eventually(slow.Exited).Should(BeTrue())
		Expect(slow.Log()).To(Equal("nothing to change\n"))
		Expect(rolesOf(ids["idle"], ids["web"])).To(BeEmpty())
	})

	It("follows Keystone with two watchers at once, each telling its age", func() {
		store, _, _ := strings.Cut(lab.Read(keyway.ConfigFile), "\n")
		var watchers []*harness.Keyway
		for range 2 {
			watcher := lab.NewKeyway(store + "\nkeystone: {interval: 100ms, metrics_listen: \"$admin\"}")
			watcher.Env = keyway.Env
			watcher.Process = lab.Start("watcher", watcher.Command("keystone", "sync", "--watch"))
			watcher.Await("listen", func() bool { return harness.Listening(watcher.Admin) })
			watchers = append(watchers, watcher)
		}
		keystone.Grant("reader", "users/"+ids["idle"], "projects/"+ids["cart"])
		Eventually(rolesOf).WithArguments(ids["idle"], ids["cart"]).Should(ConsistOf("reader"))
		keystone.Admin("DELETE", fmt.Sprintf("projects/%s/users/%s/roles/%s", ids["cart"], ids["idle"], keystone.Role("reader")), "")
		revoked := time.Now()
		for _, watcher := range watchers {
			Eventually(func() bool { return hasReadSince(watcher, revoked) }).Should(BeTrue())
			Expect(watcher.Metric("keyway_keystone_sync_runs_total", `result="failure"`)).To(BeZero(), watcher.Log())
		}
		Expect(rolesOf(ids["idle"], ids["cart"])).To(BeEmpty())

		By("growing older while Keystone is down, and catching up after")
		keystone.Stop()
		stopped := time.Now()
		for _, watcher := range watchers {
			Eventually(watcher.Metric).WithArguments("keyway_keystone_sync_runs_total", `result="failure"`).Should(BeNumerically(">", 1))
			down := time.Since(stopped)
			Expect(watcher.Metric("keyway_keystone_sync_age_seconds")).To(BeNumerically(">", down.Seconds()))
		}
		keystone.Start()
		for _, watcher := range watchers {
			Eventually(func() bool { return hasReadSince(watcher, stopped) }).Should(BeTrue())
			Expect(watcher.Stop()).To(BeZero())
		}
		written := regexp.MustCompile(`\d+ created, .*`).FindAllString(watchers[0].Log()+watchers[1].Log(), -1)
		Expect(written).To(ConsistOf("1 created, 0 updated, 0 deleted", "0 created, 0 updated, 1 deleted"), "each change is written once")
	})
})

// hasReadSince reports whether a watcher's last good run began after a moment.
func hasReadSince(watcher *harness.Keyway, moment time.Time) bool {
	passed := time.Since(moment)
	return watcher.Metric("keyway_keystone_sync_age_seconds") < passed.Seconds()
}
