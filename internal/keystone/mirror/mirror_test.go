package mirror_test

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone/mirror"
)

var _ = Describe("a sync", func() {
	It("writes only differences, and nothing in a dry run", func() {
		m.DryRun = true
		Expect(run().Changes).To(HaveLen(6))
		Expect(stored().Len()).To(BeZero())

		m.DryRun = false
		run()
		Expect(rolesOf("alex")).To(Equal([]string{"member", "reader"}))
		Expect(run().Changes).To(BeEmpty())
		Expect(stored().Revision()).To(BeEquivalentTo(1))

		keystone.remove("role_assignments", "alex")
		Expect(fmt.Sprint(run().Changes)).To(Equal(`[delete assignment of role "m" to user "alex" on project "shop"]`))
	})

	It("pages by marker, tells its progress, and starts again if a marker is deleted", func() {
		addProjects(2100)
		var markers atomic.Int32
		keystone.when(func(w http.ResponseWriter, r *http.Request) bool {
			gone := r.URL.Query().Has("marker") && markers.Add(1) == 2
			if gone {
				w.WriteHeader(http.StatusNotFound)
			}
			return gone
		})
		read := map[string]int{}
		m.Progress = func(stage string, records int) { read[stage] = records }
		Expect(run().Changes).To(HaveLen(2106))
		Expect(read["projects"]).To(BeNumerically(">", 2100))
	})

	DescribeTable("changes nothing",
		func(breakIt func(), message string) {
			run()
			keystone.member("sam")
			breakIt()
			Expect(failure()).To(MatchError(ContainSubstring(message)))
			Expect(stored().Revision()).To(BeEquivalentTo(1))
		},
		Entry("if the login is refused", func() { keystone.answer("auth/tokens", 401, "") }, "log in to"),
		Entry("if it may not read", func() { keystone.answer("role_assignments", 403, "") }, "the reader role on the system"),
		Entry("if an answer is not the listing", func() { keystone.answer("/projects", 200, "{}") }, `no "projects"`),
		Entry("if it is sent elsewhere", func() { keystone.answer("/domains", 302, "") }, "302 Found"),
		Entry("if an answer is broken off", func() { keystone.answer("/projects", 200, `{"projects": [`) }, "unexpected end"),
		Entry("if Keystone hangs", func() {
			m.Settings.Timeout.Duration = 50 * time.Millisecond
			keystone.when(func(_ http.ResponseWriter, r *http.Request) bool {
				if r.Method == http.MethodGet {
					<-r.Context().Done()
				}
				return false
			})
		}, "deadline exceeded"),
		Entry("if the login sees only one domain", func() {
			file := filepath.Join(GinkgoT().TempDir(), "clouds.yaml")
			text := fmt.Sprintf("clouds: {acme: {auth: {auth_url: %q, username: a, password: b, domain_name: acme}}}", keystone.URL)
			Expect(os.WriteFile(file, []byte(text), 0o600)).To(Succeed())
			m.Settings.KeystoneLogin = config.KeystoneLogin{Cloud: "acme", CloudsFile: config.Path(file)}
		}, "scoped to a domain"),
	)

	It("fetches by id the users and groups that hold roles but are not listed, and drops the grants of those that are gone", func() {
		keystone.add("groups", `"id": "ops", "name": "ops", "domain_id": "default"`)
		keystone.add("groups/ops/users", `"id": "kim", "name": "kim", "domain_id": "default", "email": ["not text"]`)
		keystone.grant("r", "group", "ops")
		keystone.grant("m", "user", "left")
		keystone.unlisted = []string{"alex", "ops"}
		run()
		Expect(rolesOf("alex")).To(ContainElement("member"))
		Expect(rolesOf("kim")).To(ConsistOf("reader"))
		Expect(stored().Assignments()).To(HaveLen(2))
	})

	DescribeTable("follows a domain whose users cannot be listed, and deletes none for being absent from a listing",
		func(status int, body string) {
			keystone.add("users", `"id": "idle", "name": "idle", "domain_id": "default"`)
			run()
			keystone.answer("/users?", status, body)
			keystone.member("sam")
			keystone.remove("role_assignments", "alex")
			Expect(run().Warnings).To(ConsistOf(ContainSubstring("unlisted_domains")))
			Expect(stored().Users()).To(HaveLen(3))
			Expect(rolesOf("sam")).NotTo(BeEmpty())
			Expect(rolesOf("alex")).To(BeEmpty())

			m.Settings.UnlistedDomains = []string{"Default"}
			keystone.remove("users", "idle")
			report := run()
			Expect(report.Warnings).To(BeEmpty())
			Expect(fmt.Sprint(report.Changes)).To(Equal(`[delete user "idle"]`))
		},
		Entry("past LDAP's limit", 500, `{"error": {"message": "Number of User/Group entities returned by LDAP exceeded size limit."}}`),
		Entry("truncated with no way on", 200, `{"users": [{"id": "alex"}], "truncated": true}`),
		Entry("forbidden", 403, ""),
	)

	It("leaves other owners' records alone, even those with Keystone's ids or names", func() {
		apply(`
domains: [{id: default, name: Default, description: ours}]
users: [{id: local, name: alex, domain_id: default}]
roles: [{name: reader}]
assignments: [{role: reader, user: local, system: all}]`)
		Expect(run().Warnings).To(ConsistOf(
			ContainSubstring(`domain "default" differs in Keystone, but is left as operator has it`),
			ContainSubstring(`role "reader" is granted as operator defines it`),
			ContainSubstring(`user "alex" is copied as "alex (alex)"`)))
		Expect(rolesOf("alex")).To(Equal([]string{"member", "reader"}))
		Expect(run().Changes).To(BeEmpty())

		keystone.records, m.AllowMassDelete = nil, true
		run()
		Expect(stored().Owned(directory.Operator)).To(Equal(4))
		Expect(stored().Len()).To(Equal(4))
	})

	It("does not let a newcomer take a user's name", func() {
		run()
		keystone.add("users", `"id": "a-shadow", "name": "alex", "domain_id": "default"`)
		run()
		user, _ := stored().UserByName("default", "alex")
		Expect(user.ID).To(Equal("alex"))
	})

	It("takes a name from a federated user once another has it", func() {
		holder := func() string {
			run()
			user, _ := stored().UserByName("default", "kim")
			return user.ID
		}
		keystone.add("users", `"id": "first", "name": "kim", "domain_id": "default", "federated": [{"idp_id": "a"}]`)
		Expect(holder()).To(Equal("first"))
		keystone.add("users", `"id": "second", "name": "kim", "domain_id": "default", "federated": [{"idp_id": "b"}]`)
		Expect(holder()).To(BeEmpty())
		keystone.add("users", `"id": "local", "name": "kim", "domain_id": "default"`)
		Expect(holder()).To(Equal("local"))
	})

	It("is not held up by a user who has the name that another would be given", func() {
		run()
		keystone.add("users", `"id": "twin", "name": "alex", "domain_id": "default"`)
		keystone.add("users", `"id": "squatter", "name": "alex (twin)", "domain_id": "default"`)
		Expect(run().Warnings).To(ConsistOf(ContainSubstring(`user "twin" is copied as "alex (twin) (twin)"`)))
		Expect(run().Changes).To(BeEmpty())
	})

	It("does not turn a grant on a domain as a project into one on the domain", func() {
		keystone.add("role_assignments", `"role": {"id": "m"}, "user": {"id": "alex"}, "scope": {"project": {"id": "default"}}`)
		Expect(run().Warnings).To(ConsistOf(ContainSubstring("on the domain as a project")))
		Expect(stored().Assignments()).To(HaveLen(1))
	})

	It("sets aside what keyway cannot hold, and copies the rest", func() {
		keystone.add("roles", `"id": "comma", "name": "a,admin"`)
		keystone.grant("comma", "user", "alex")
		keystone.add("OS-FEDERATION/mappings", `"id": "bad", "rules": [{"remote": [{"type": "A"}], "local": [{"user": {"name": "{1}"}}]}]`)
		keystone.add("OS-FEDERATION/identity_providers", `"id": %q, "domain_id": "default", "enabled": false`, strings.Repeat("a", 64))
		keystone.add("OS-FEDERATION/identity_providers/"+strings.Repeat("a", 64)+"/protocols", `"id": "x509", "mapping_id": "bad"`)
		Expect(run().Warnings).To(ConsistOf(ContainSubstring("has a comma"), ContainSubstring(`mapping "bad" is not copied`), ContainSubstring("is disabled")))
		Expect(rolesOf("alex")).To(Equal([]string{"member", "reader"}))
		Expect(stored().Providers()).To(ConsistOf(HaveField("Protocols", BeEmpty())))

		m.Settings.SkipFederation = true
		run()
		Expect(stored().Providers()).To(BeEmpty())
	})

	It("does not bring back a grant that another sync saw revoked meanwhile", func() {
		run()
		var overtaken atomic.Bool
		keystone.when(func(_ http.ResponseWriter, r *http.Request) bool {
			defer GinkgoRecover()
			if r.URL.Path == "/v3/projects" && !overtaken.Swap(true) {
				keystone.remove("role_assignments", "alex")
				Expect(run().Changes).To(HaveLen(1))
			}
			return false
		})
		Expect(run().Changes).To(BeEmpty())
		Expect(rolesOf("alex")).To(BeEmpty())
	})

	It("can watch: it outlasts a failure, tells its age, and allows one mass deletion only", func() {
		addProjects(30)
		keystone.answer("/", 503, "")
		registry := prometheus.NewRegistry()
		age := func() float64 {
			families, err := registry.Gather()
			Expect(err).NotTo(HaveOccurred())
			Expect(families[0].GetName()).To(Equal("keyway_keystone_sync_age_seconds"))
			return families[0].GetMetric()[0].GetGauge().GetValue()
		}
		outcomes := make(chan error)
		watching, stop := context.WithCancel(ctx)
		m.AllowMassDelete = true
		go func() {
			defer close(outcomes)
			m.Watch(watching, registry, observer{outcomes: outcomes})
		}()
		Eventually(outcomes).Should(Receive(MatchError(ContainSubstring("503"))))
		Expect(math.IsInf(age(), 1)).To(BeTrue())

		keystone.when(nil)
		Eventually(outcomes).Should(Receive(Succeed()))
		Expect(age()).To(BeNumerically("<", time.Hour.Seconds()))

		keystone.remove("projects", "p001")
		Eventually(outcomes).Should(Receive(MatchError(mirror.ErrMassDelete)))
		stop()
		Eventually(outcomes).Should(BeClosed())
	})
})
