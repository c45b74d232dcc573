package notification

import (
	"fmt"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

func TestNotification(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "notification")
}

var _ = DescribeTable("a message, with and without its envelope",
	func(message string, want Event) {
		for _, body := range []string{message, fmt.Sprintf(`{"oslo.version": "2.0", "oslo.message": %q}`, message)} {
			event, ok := parse([]byte(body))
			Expect(event).To(Equal(want))
			Expect(ok).To(Equal(want != Event{}))
		}
	},
	Entry("basic", `{"event_type": "identity.group.updated", "payload": {"resource_info": "g", "actor_id": "u", "actor_type": "user"}}`,
		Event{Resource: "group", Operation: "updated", ID: "g", UserID: "u"}),
	Entry("CADF", `{"event_type": "identity.role_assignment.deleted", "payload": {"initiator": {"user_id": "admin"}, "group": "g", "domain": "d", "role": "r"}}`,
		Event{Resource: "role_assignment", Operation: "deleted", GroupID: "g", DomainID: "d"}),
	Entry("with an id that is a path", `{"event_type": "identity.user.updated", "payload": {"resource_info": "../roles", "user": 7}}`,
		Event{Resource: "user", Operation: "updated"}),
	Entry("of a login", `{"event_type": "identity.authenticate", "payload": {}}`, Event{}),
	Entry("of another service", `{"event_type": "compute.instance.update", "payload": {}}`, Event{}),
	Entry("that is no JSON", `{"event_type`, Event{}),
)

var _ = DescribeTable("an address",
	func(address string, want ...string) {
		servers, err := parseAddress(address, false)
		var got []string
		for _, s := range servers {
			got = append(got, fmt.Sprint(s.Scheme, " ", s.Username, " ", s.Password, " ", s.Host, " ", s.Port, " ", s.Vhost))
		}
		Expect(got).To(HaveExactElements(want))
		Expect(err != nil).To(Equal(len(want) == 0))
	},
	Entry(nil, "amqp://u:p%40%2C@h", "amqp u p@, h 5672 /"),
	Entry(nil, "amqps://u:p@[::1]/%2F", "amqps u p ::1 5671 /"),
	Entry(nil, "rabbit://u:p@a:1,v:q@b:2//", "amqp u p a 1 /", "amqp v q b 2 /"),
	Entry(nil, "rabbit://u:p@a:1/keystone?ssl=1", "amqps u p a 1 keystone"),
	Entry(nil, "kafka://u:p@a"),
	Entry(nil, "rabbit:5672"),
	Entry(nil, "amqp://u:12/secret@h"),
	Entry(nil, "amqp://u:12#secret@h"),
	Entry(nil, "amqp://u:12,secret@h"),
)
