//go:build openstack

package integration_test

import (
	"fmt"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("a watcher of a real RabbitMQ that has TLS", Label("openstack"), Ordered, ContinueOnFailure, func() {
	const trusting, presenting = "ca_file: ca.pem", "cert_file: client.pem, key_file: client.key"
	var (
		lab     *harness.Lab
		rabbit  *harness.RabbitMQ
		channel *amqp.Channel
		store   string
	)
	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		rabbit, store = lab.RabbitMQ(), lab.Redis().URL
		lab.WritePair("client", lab.User("keyway"))
		connection := devca.Must(amqp.Dial(rabbit.URL("amqp")))
		DeferCleanup(connection.Close)
		channel = devca.Must(connection.Channel())
		Expect(channel.ExchangeDeclare("keystone", "topic", false, false, false, false, nil)).To(Succeed())
	})
	// It subscribes though its Keystone is away.
	watch := func(scheme, address, tls string) *harness.Keyway {
		watcher := lab.NewKeyway(fmt.Sprintf(`store: {url: %q}
keystone: {url: "http://%s/v3", username: u, password: p, metrics_listen: "$admin", notifications: {url: "%s://guest:guest@%s/", tls: {%s}}}`,
			store, lab.FreeAddress(), scheme, address, tls))
		watcher.Process = lab.Start("watcher", watcher.Command("keystone", "sync", "--watch"))
		DeferCleanup(watcher.Kill)
		watcher.Await("listen", func() bool { return harness.Listening(watcher.Admin) })
		return watcher
	}

	DescribeTable("receives notifications", func(scheme string) {
		watcher := watch(scheme, rabbit.TLSAddress, trusting+", "+presenting)
		Eventually(watcher.Metric).WithArguments("keyway_keystone_notifications_connected").Should(BeEquivalentTo(1), watcher.Log)
		message := amqp.Publishing{Body: []byte(`{"event_type": "identity.user.updated", "payload": {"resource_info": "u"}}`)}
		Expect(channel.Publish("keystone", "notifications.info", false, false, message)).To(Succeed())
		Eventually(watcher.Metric).WithArguments("keyway_keystone_notifications_total").Should(BeEquivalentTo(1))
	},
		Entry("at an amqps address", "amqps"),
		Entry("at Keystone's transport_url", "rabbit"),
	)

	DescribeTable("names the fix", func(scheme string, address func() string, tls, fix string) {
		watcher := watch(scheme, address(), tls)
		Eventually(watcher.Log).Should(ContainSubstring("reading notifications fails"))
		Expect(watcher.Log()).To(And(ContainSubstring(fix), Not(ContainSubstring("guest"))))
		Expect(watcher.Metric("keyway_keystone_notifications_connected")).To(BeZero())
	},
		Entry("for an unknown CA", "amqps", func() string { return rabbit.TLSAddress }, presenting, "tls.ca_file"),
		Entry("for another name", "amqps", func() string { return rabbit.TLSAddress }, trusting+", server_name: other", "tls.server_name"),
		Entry("for a missing certificate", "amqps", func() string { return rabbit.TLSAddress }, trusting, "tls.cert_file"),
		Entry("for a TLS port without TLS", "rabbit", func() string { return rabbit.TLSAddress }, "", "amqps://"),
		Entry("for TLS on a plain port", "rabbit", func() string { return rabbit.Address }, trusting, "TLS port"),
	)
})
