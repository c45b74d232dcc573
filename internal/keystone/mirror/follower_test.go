package mirror_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/keystone/mirror"
	"github.com/keyway/keyway/internal/keystone/notification"
)

type observer struct {
	outcomes chan<- error
	notes    chan<- string
}

func (o observer) Ran(_ mirror.Report, err error) { o.outcomes <- err }
func (observer) Changed(directory.Changes)        {}
func (o observer) Noted(message string)           { o.notes <- message }

func syncState() *directory.SyncState {
	GinkgoHelper()
	stored()
	return m.Store.SyncState()
}

var _ = Describe("a watch with notifications", func() {
	var (
		rabbit notification.Listener
		runs   chan error
		notes  chan string
	)
	type event = notification.Event

	start := func() {
		GinkgoHelper()
		listeners := make(chan notification.Listener, 1)
		*mirror.Listen = func(_ context.Context, _ *config.KeystoneNotifications, listener notification.Listener) {
			listeners <- listener
		}
		m.Settings.Interval.Duration, m.Settings.Notifications = time.Hour, &config.KeystoneNotifications{}
		runs, notes = make(chan error, 100), make(chan string, 100)
		watching, stop := context.WithCancel(ctx)
		var ended sync.WaitGroup
		ended.Go(func() { m.Watch(watching, prometheus.NewRegistry(), observer{runs, notes}) })
		DeferCleanup(func() {
			stop()
			ended.Wait()
		})
		Eventually(runs).Should(Receive(Succeed()))
		rabbit = <-listeners
	}
	// reportedSince says whether an id was named for itself, and not as part of everything.
	reportedSince := func(id string) func() bool {
		latest := syncState().Latest
		return func() bool { return syncState().Changed[id] > latest }
	}
	// pastFirstPoll waits out the two reports about everything that follow it.
	pastFirstPoll := func() {
		GinkgoHelper()
		Eventually(syncState).Should(HaveField("AllChanged", Not(BeZero())))
		first := syncState().AllChanged
		Eventually(func() bool { return syncState().AllChanged > first || keystone.asked("OS-REVOKE") > 4 }).Should(BeTrue())
	}
	BeforeEach(addCorp)

	DescribeTable("takes access away without a full run",
		func(user string, change func(), hint event) {
			start()
			Expect(rolesOf(user)).NotTo(BeEmpty())
			change()
			rabbit.Received(hint)
			Eventually(rolesOf).WithArguments(user).Should(BeEmpty())
			Expect(keystone.asked("role_inferences")).To(Equal(1))
		},
		Entry("a grant", "alex", func() { keystone.remove("role_assignments", "alex") }, event{Resource: "role_assignment", UserID: "alex"}),
		Entry("a group's grant", "kim", func() { keystone.remove("role_assignments", "ops") }, event{Resource: "role_assignment", GroupID: "ops"}),
		Entry("a member", "kim", func() { keystone.remove("groups/ops/users", "kim") }, event{Resource: "group", ID: "ops"}),
		Entry("a group", "kim", func() { keystone.remove("groups", "ops") }, event{Resource: "group", ID: "ops"}),
		Entry("a role", "kim", func() { keystone.remove("roles", "reader") }, event{Resource: "role", ID: "r"}),
		Entry("a deleted user", "alex", func() { keystone.remove("users", "alex") }, event{Resource: "user", ID: "alex"}),
		Entry("a project", "alex", func() { keystone.set("projects", "shop", "enabled", false) }, event{Resource: "project", ID: "shop"}),
		Entry("a domain", "kim", func() { keystone.set("domains", "corp", "enabled", false) }, event{Resource: "domain", ID: "corp"}),
		Entry("a user whose new name cannot be held", "alex", func() {
			keystone.set("users", "alex", "name", "a\nb")
			keystone.set("users", "alex", "enabled", false)
		}, event{Resource: "user", ID: "alex"}),
		Entry("a grant of a user who cannot be read", "alex", func() {
			keystone.answer("users/alex", 500, "")
			keystone.remove("role_assignments", "alex")
		}, event{Resource: "role_assignment", UserID: "alex"}),
	)

	It("gives access too, and leaves to a full run what it cannot place", func() {
		start()
		keystone.member("sam")
		rabbit.Received(event{Resource: "role_assignment", Operation: "created", UserID: "sam"})
		Eventually(rolesOf).WithArguments("sam").Should(ConsistOf("member", "reader"))
		Expect(runs).NotTo(Receive())

		keystone.add("users", `"id": "twin", "name": "alex", "domain_id": "default"`)
		keystone.grant("r", "user", "twin")
		rabbit.Received(event{Resource: "user", Operation: "created", ID: "twin"})
		Eventually(runs).Should(Receive(Succeed()))
		Expect(rolesOf("twin")).To(ConsistOf("reader"))
	})

	It("believes no message, merges a flood, and looks again once Keystone's caches have settled", func() {
		start()
		revision := stored().Revision()
		for range 5000 {
			rabbit.Received(event{Resource: "user", Operation: "deleted", ID: "alex"})
		}
		Eventually(keystone.asked).WithArguments("users/alex").Should(BeNumerically(">=", 3))
		Expect(keystone.asked("users/alex")).To(BeNumerically("<", 100))
		Expect(stored().Revision()).To(Equal(revision))

		keystone.remove("role_assignments", "alex")
		for i := range 5000 {
			rabbit.Received(event{Resource: "user", Operation: "deleted", ID: fmt.Sprint("nobody", i)})
		}
		Eventually(runs).Should(Receive(Succeed()))
		Expect(rolesOf("alex")).To(BeEmpty())
		Expect(keystone.asked("users/nobody")).To(BeNumerically("<", 1000))
	})

	It("is not held up by a slow run, nor undone by it", func() {
		start()
		held, resume := make(chan struct{}), make(chan struct{})
		hold := sync.OnceFunc(func() { close(held); <-resume })
		keystone.when(func(_ http.ResponseWriter, r *http.Request) bool {
			if r.URL.Path == "/v3/projects" {
				hold()
			}
			return false
		})
		rabbit.Subscribed()
		Eventually(held).Should(BeClosed())
		keystone.remove("role_assignments", "alex")
		rabbit.Received(event{Resource: "role_assignment", UserID: "alex"})
		Eventually(rolesOf).WithArguments("alex").Should(BeEmpty())
		revision := stored().Revision()
		close(resume)
		Eventually(runs).Should(Receive(Succeed()))
		Expect(stored().Revision()).To(Equal(revision))
		Expect(keystone.asked("role_inferences")).To(Equal(2), "it did not have to read again")
	})

	It("closes the gap when RabbitMQ is back, even without its exchange", func() {
		start()
		rabbit.Failed(fmt.Errorf("lost"))
		Expect(notes).To(Receive(ContainSubstring("changes wait for the next run: lost")))
		keystone.remove("role_assignments", "alex")
		rabbit.Failed(notification.ErrNoExchange)
		Eventually(runs).Should(Receive(Succeed()))
		Expect(rolesOf("alex")).To(BeEmpty())
	})

	It("polls what Keystone does not announce, and names only the tokens concerned", func() {
		keystone.add("role_assignments", `"role": {"id": "r"}, "user": {"id": "kim"}, "scope": {"system": {"all": true}}`)
		start()
		pastFirstPoll()
		everything, token, user := syncState().AllChanged, reportedSince("audit"), reportedSince("kim")
		keystone.add("OS-REVOKE/events", `"audit_id": "audit", "project_id": "shop", "revoked_at": %q`, time.Now().UTC().Format(time.RFC3339))
		keystone.remove("role_assignments", "system")
		Eventually(token).Should(BeTrue())
		Eventually(user).Should(BeTrue())
		Eventually(func() []directory.Role {
			return stored().Roles(directory.Subject{UserID: "kim"}, directory.Scope{System: true})
		}).Should(BeEmpty())
		Expect(syncState().ChangedSince(everything, []string{"alex", "shop", "default"})).To(BeFalse())
	})

	It("says what its login lacks to poll, and uses that of the tokens if there is one", func() {
		login := m.Settings.KeystoneLogin
		login.URL += "/other"
		m.TokenLogin = &login
		keystone.when(func(w http.ResponseWriter, r *http.Request) bool {
			r.URL.Path = strings.TrimPrefix(r.URL.Path, "/other")
			refused := strings.Contains(r.URL.Path, "OS-REVOKE")
			if refused {
				w.WriteHeader(http.StatusForbidden)
			}
			return refused
		})
		start()
		Eventually(notes).Should(Receive(ContainSubstring("the service role")))
		Expect(keystone.asked("/other/v3/OS-REVOKE")).To(Equal(1))
	})
})

var _ = Describe("a run's confirmation", func() {
	BeforeEach(addCorp)
	confirmedAt := func(domain string) time.Time { return syncState().DomainConfirmedAt(domain) }

	DescribeTable("stays behind",
		func(breakIt func(), behind ...string) {
			first := run().ReadAt
			breakIt()
			Expect(failure()).To(HaveOccurred())
			var old []string
			for _, domain := range []string{"corp", "default"} {
				if confirmedAt(domain).Equal(first) {
					old = append(old, domain)
				}
			}
			Expect(old).To(ConsistOf(behind))
		},
		Entry("for a domain that fails", func() { keystone.answer("users?domain_id=corp", 500, "") }, "corp"),
		Entry("for the members of a group that fails", func() {
			keystone.join("ops", "alex")
			Expect(m.Store.Update(ctx, func(s *directory.Snapshot) (directory.Changes, error) {
				edit := directory.Edit{Owner: directory.Keystone}
				edit.Put(directory.Membership{GroupID: "ops", UserID: "alex"})
				return s.Plan(edit)
			})).To(HaveLen(1))
			keystone.answer("ops/users", 500, "")
		}, "corp", "default"),
		Entry("for all without the identity providers", func() { keystone.answer("OS-FEDERATION", 500, "") }, "corp", "default"),
		Entry("for all in an outage", func() { keystone.records = nil }, "corp", "default"),
		Entry("for all if the run breaks off", func() { keystone.answer("role_assignments", 500, "") }, "corp", "default"),
	)

	DescribeTable("stays behind where an outage of another domain holds back a change", func(change func(), isBehind bool) {
		keystone.add("OS-FEDERATION/mappings", `"id": "map", "rules": [{"remote": [{"type": "A"}], "local": [{"user": {"name": "{0}"}}]}]`)
		keystone.add("OS-FEDERATION/identity_providers", `"id": "idp", "enabled": false`)
		keystone.add("roles", `"id": "spare", "name": "spare", "domain_id": null`)
		keystone.add("projects", `"id": "spare", "name": "spare", "domain_id": "default"`)
		keystone.add("projects", `"id": "shut", "name": "shut", "domain_id": "default", "enabled": false`)
		for i := range 200 {
			keystone.add("projects", `"id": "many%d", "name": "many%[1]d", "domain_id": "corp"`, i)
		}
		first := run().ReadAt
		keystone.remove("projects", "many")
		change()
		Expect(failure()).To(MatchError(ContainSubstring("outage")))
		Expect(confirmedAt("corp")).To(BeTemporally("==", first))
		Expect(confirmedAt("default").Equal(first)).To(Equal(isBehind))
	},
		Entry("but not without one", func() {}, false),
		Entry("nor for a user who is disabled", func() { keystone.set("users", "alex", "enabled", false) }, false),
		Entry("nor for a new role", func() { keystone.add("roles", `"id": "new", "name": "new", "domain_id": null`) }, false),
		Entry("nor for a grant that is removed", func() { keystone.remove("role_assignments", "alex") }, false),
		Entry("nor for a project that is deleted", func() { keystone.remove("projects", "spare") }, false),
		Entry("nor for one that is enabled again", func() { keystone.set("projects", "shut", "enabled", true) }, false),
		Entry("to a provider that is disabled, and is deleted", func() { keystone.remove("OS-FEDERATION/identity_providers", "idp") }, true),
		Entry("to a role that is deleted", func() { keystone.remove("roles", "spare") }, true),
		Entry("to implied roles", func() { keystone.remove("role_inferences", "prior_role") }, true),
		Entry("to a mapping", func() { keystone.remove("OS-FEDERATION/mappings", "map") }, true),
		Entry("to a user's name", func() { keystone.set("users", "alex", "name", "sam") }, true),
	)

	It("goes ahead after deletions that are no outage", func() {
		run()
		keystone.remove("users", "kim")
		keystone.remove("roles", "member")
		second := run().ReadAt
		Expect([]time.Time{confirmedAt("corp"), confirmedAt("default")}).To(HaveEach(BeTemporally("==", second)))
	})

	It("catches up, and is no write to the directory", func() {
		keystone.answer("users?domain_id=corp", 500, "")
		Expect(failure()).To(HaveOccurred())
		Expect(confirmedAt("corp")).To(BeZero())
		keystone.when(nil)
		run()
		before := stored()
		Expect(run().ReadAt).To(BeTemporally("==", confirmedAt("corp")))
		Expect(stored().Serial()).To(Equal(before.Serial()))
		Expect(syncState().Latest).To(BeZero())
	})
})
