//go:build openstack

package integration_test

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// Nothing but a notification or a poll can explain a refusal within the hour.
const followingConfig = `store: {url: %q}
keystone: {interval: %s, max_age: %s, metrics_listen: "$admin", notifications: {url: %q}}
tokens: {keystone: {url: %q, username: follow-service, password: throwaway, project_name: follow, tls: {ca_file: ca.pem}, cache_time: 1h, timeout: 30s}}
certificates: {trusted_issuers: [%q]}
services: [{name: openstack, authenticate_only: true}]`

const announcingConf = `[DEFAULT]
notification_format = %s
[oslo_messaging_notifications]
driver = %s
transport_url = %s
retry = 0
[oslo_messaging_rabbit]
heartbeat_timeout_threshold = 0`

// followed is a user with a project of their own, and a role there.
type followed struct {
	user, project, group, token string
	certificate                 *devca.KeyPair
}

var _ = Describe("a watcher that follows a real Keystone through a real RabbitMQ", Label("openstack"), Ordered, ContinueOnFailure, func() {
	var (
		keystone        *harness.Keystone
		lab             *harness.Lab
		rabbit          *harness.RabbitMQ
		server, watcher *harness.Keyway
		envoy           *harness.Envoy
		configure       func(interval, maxAge time.Duration) string
		made            int
	)
	startWatcher := func() {
		GinkgoHelper()
		watcher.Process = lab.Start("watcher", watcher.Command("keystone", "sync", "--watch"))
		watcher.Await("listen", func() bool { return harness.Listening(watcher.Admin) })
	}

	BeforeAll(func() {
		keystone, lab = sharedKeystone()
		rabbit = lab.RabbitMQ()
		keystone.Reconfigure(fmt.Sprintf(announcingConf, "cadf", "messagingv2", rabbit.URL("rabbit")))
		DeferCleanup(keystone.Reconfigure, "")
		project := keystone.Project("follow")
		keystone.User("follow-service", project, "service")
		keystone.Grant("reader", "users/"+keystone.User("follow-reader", project), "system")
		store := lab.Redis().URL
		configure = func(interval, maxAge time.Duration) string {
			return fmt.Sprintf(followingConfig, store, interval, maxAge, rabbit.URL("amqp"), keystone.URL, harness.Issuer)
		}
		server, watcher = lab.Keyway(configure(time.Hour, time.Hour)), lab.NewKeyway(configure(time.Hour, time.Hour))
		envoy, watcher.Env = lab.Edge(server), keystone.OpenRC("follow-reader", "OS_SYSTEM_SCOPE=all")
		startWatcher()
		for _, metric := range []string{"keyway_keystone_notifications_connected", "keyway_keystone_revocations_current"} {
			Eventually(watcher.Metric).WithArguments(metric).Should(BeEquivalentTo(1), watcher.Log)
		}
	})

	byCertificate := func(f followed) int {
		scope := "X-Project-Id: " + f.project
		if f.project == "" {
			scope = "OpenStack-System-Scope: all"
		}
		return envoy.Do(harness.Request{As: f.certificate, Path: "/", Headers: []string{scope}}).Status
	}
	byToken := func(f followed) int {
		return envoy.Do(harness.Request{As: f.certificate, Path: "/", Headers: []string{"X-Auth-Token: " + f.token}}).Status
	}
	const directly, throughGroup, onSystem = "user", "group", "system"
	admit := func(how string) (f followed) {
		GinkgoHelper()
		made++
		name, scope := fmt.Sprint("followed", made), harness.SystemScope
		f.project, f.certificate = keystone.Project(name), keystone.Certificate(lab.CA, name)
		f.user = keystone.User(name, f.project)
		switch how {
		case directly:
			keystone.Grant("member", "users/"+f.user, "projects/"+f.project)
		case throughGroup:
			f.group = keystone.Create("group", fmt.Sprintf(`"name": %q, "domain_id": "default"`, name))
			keystone.Grant("member", "groups/"+f.group, "projects/"+f.project)
			keystone.Admin("PUT", "groups/"+f.group+"/users/"+f.user, "")
		case onSystem:
			f.project = ""
			keystone.Grant("reader", "users/"+f.user, "system")
		}
		if f.project != "" {
			scope = harness.ProjectScope(f.project)
		}
		f.token = keystone.Token(name, scope)
		return f
	}
	asked := func(path string) int { return strings.Count(keystone.Server.Log(), "GET /v3/"+path) }
	// awaitQuiet returns once all are allowed, and for two polls on end Keystone was asked neither about them nor for a run.
	awaitQuiet := func(all ...followed) {
		GinkgoHelper()
		var work, polls int
		Eventually(func(g Gomega) {
			for _, f := range all {
				g.Expect([]int{byCertificate(f), byToken(f)}).To(HaveEach(http.StatusOK))
			}
			if now := asked("") - asked("OS-REVOKE") - asked("role_assignments?scope.system"); now != work {
				work, polls = now, asked("OS-REVOKE")
			}
			g.Expect(asked("OS-REVOKE")).To(BeNumerically(">", polls+1))
		}).WithTimeout(2*harness.Patience).WithPolling(250*time.Millisecond).Should(Succeed(), watcher.Log)
	}
	removeRole := func(f followed) {
		keystone.Admin("DELETE", fmt.Sprintf("projects/%s/users/%s/roles/%s", f.project, f.user, keystone.Role("member")), "")
	}
	revokeToken := func(f followed) {
		GinkgoHelper()
		Expect(keystone.Do(harness.Request{Method: "DELETE", Path: "/v3/auth/tokens", Headers: []string{"X-Auth-Token: " + f.token, "X-Subject-Token: " + f.token}})).
			To(HaveField("Status", http.StatusNoContent))
	}
	type withdrawal struct {
		name, how      string
		make           func(followed)
		polled, ofUser bool
	}
	withdrawals := []withdrawal{
		{"removing a role", directly, removeRole, false, true},
		{"leaving a group", throughGroup, func(f followed) { keystone.Admin("DELETE", "groups/"+f.group+"/users/"+f.user, "") }, false, true},
		{"disabling a user", directly, func(f followed) { keystone.Admin("PATCH", "users/"+f.user, `{"user": {"enabled": false}}`) }, false, true},
		{"disabling a project", directly, func(f followed) { keystone.Admin("PATCH", "projects/"+f.project, `{"project": {"enabled": false}}`) }, false, true},
		{"revoking a token", directly, revokeToken, true, false},
		{"removing a role on the system", onSystem, func(f followed) {
			keystone.Admin("DELETE", "system/users/"+f.user+"/roles/"+keystone.Role("reader"), "")
		}, true, true},
	}
	// withdrawEach returns the time from Keystone's answer until Envoy refuses both the certificate and the cached token.
	withdrawEach := func(list []withdrawal) (took []time.Duration) {
		GinkgoHelper()
		all := []followed{admit(directly)}
		for _, w := range list {
			all = append(all, admit(w.how))
		}
		awaitQuiet(all...)
		runs := asked("role_inferences")
		for i, w := range list {
			f := all[i+1]
			w.make(f)
			began := time.Now()
			Eventually(byToken).WithArguments(f).WithPolling(20*time.Millisecond).Should(Equal(http.StatusUnauthorized), w.name)
			if w.ofUser {
				Eventually(byCertificate).WithArguments(f).WithPolling(20*time.Millisecond).Should(Equal(http.StatusUnauthorized), w.name)
			} else {
				Expect(byCertificate(f)).To(Equal(http.StatusOK))
			}
			took = append(took, time.Since(began))
		}
		validations := asked("auth/tokens")
		Expect([]int{byCertificate(all[0]), byToken(all[0])}).To(HaveEach(http.StatusOK))
		Expect(asked("auth/tokens")).To(Equal(validations), "a bystander's token stays cached")
		Expect(asked("role_inferences")).To(Equal(runs), "no full run was needed")
		return took
	}

	// `make bench-keystone` sets the number of rounds, and only then are the times held to their bounds.
	It("refuses a certificate and a cached token after each CADF notification or poll", func() {
		rounds, _ := strconv.Atoi(os.Getenv("KEYWAY_ROUNDS"))
		took := make([][]time.Duration, len(withdrawals))
		for range cmp.Or(rounds, 1) {
			for i, duration := range withdrawEach(withdrawals) {
				took[i] = append(took[i], duration)
			}
		}
		if rounds == 0 {
			return
		}
		awaitQuiet()
		const idle = 20 * time.Second
		before := asked("")
		Consistently(watcher.Exited).WithTimeout(idle).Should(BeFalse())
		fmt.Printf("\nidle load on Keystone: %.2f requests a second\n", float64(asked("")-before)/idle.Seconds())
		var late []string
		for i, w := range withdrawals {
			slices.Sort(took[i])
			p99, bound := took[i][(rounds*99+99)/100-1], map[bool]time.Duration{false: 2 * time.Second, true: 5 * time.Second}[w.polled]
			fmt.Printf("%-30s p50 %-8v p99 %v\n", w.name, took[i][rounds/2].Round(time.Millisecond), p99.Round(time.Millisecond))
			if p99 > bound {
				late = append(late, w.name)
			}
		}
		Expect(late).To(BeEmpty())
	})

	It("takes no message from Keystone's own queue", func() {
		connection := devca.Must(amqp.Dial(rabbit.URL("amqp")))
		defer connection.Close()
		channel, received := devca.Must(connection.Channel()), watcher.Metric("keyway_keystone_notifications_total")
		Expect(received).To(BeNumerically(">", 0))
		Expect(channel.QueueDeclarePassive("notifications.info", false, false, false, false, nil)).To(HaveField("Messages", BeNumerically(">=", received)))
	})

	It("does the same after each basic notification, without an envelope", func() {
		keystone.Reconfigure(fmt.Sprintf(announcingConf, "basic", "messaging", rabbit.URL("rabbit")))
		withdrawEach(withdrawals[:4])
	})

	It("goes on polling while RabbitMQ is dead, and closes the gap once it is back", func() {
		leaver, holder := admit(directly), admit(directly)
		awaitQuiet(leaver, holder)
		rabbit.Kill()
		Eventually(watcher.Metric).WithArguments("keyway_keystone_notifications_connected").Should(BeZero())
		removeRole(leaver)
		revokeToken(holder)
		Eventually(byToken).WithArguments(holder).Should(Equal(http.StatusUnauthorized))
		Expect([]int{byCertificate(leaver), byToken(leaver)}).To(HaveEach(http.StatusOK))

		rabbit.Start()
		Eventually(func() []int { return []int{byCertificate(leaver), byToken(leaver)} }).Should(HaveEach(http.StatusUnauthorized))
		Expect(watcher.Log()).To(And(ContainSubstring("reading notifications fails"), Not(ContainSubstring("guest"))))
	})

	It("lets certificates get 503 at max_age once it or Keystone is dead, and recovers", func() {
		leaver, stayer := admit(directly), admit(directly)
		awaitQuiet(leaver, stayer)
		watcher.Kill()
		began := time.Now()
		watcher.MustRun("keystone", "sync")
		removeRole(leaver)
		config := configure(100*time.Millisecond, 3*time.Since(began)+3*time.Second)
		server.Configure(config)
		Eventually(byCertificate).WithArguments(leaver).Should(Equal(http.StatusServiceUnavailable))
		Expect(byToken(stayer)).To(Equal(http.StatusOK))

		watcher.Configure(config)
		startWatcher()
		Eventually(func() []int { return []int{byCertificate(leaver), byToken(leaver), byCertificate(stayer)} }).Should(Equal([]int{401, 401, 200}))

		keystone.Stop()
		Eventually(byCertificate).WithArguments(stayer).Should(Equal(http.StatusServiceUnavailable))
		keystone.Start()
		Eventually(byCertificate).WithArguments(stayer).Should(Equal(http.StatusOK))
		Expect(watcher.Stop()).To(BeZero())
	})
})
