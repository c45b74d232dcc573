package decision_test

import (
	"reflect"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/decision"
)

var _ = It("shares no session between identities that differ in any field", func() {
	ref, names := extauthz.Ref{ID: "a"}, []string{"a"}
	full := extauthz.Identity{
		User: ref, UserDomain: ref, Project: ref, ProjectDomain: ref, Domain: ref, System: true, Roles: names, RolesUntil: time.Now(),
		Groups: names, Email: "a", AdminProject: true, Catalog: "a", Method: "a", Service: &extauthz.Identity{},
	}
	Expect(decision.SharesSession(full, full)).To(BeTrue())
	for _, field := range reflect.VisibleFields(reflect.TypeOf(full)) {
		other := full
		reflect.ValueOf(&other).Elem().FieldByIndex(field.Index).SetZero()
		Expect(decision.SharesSession(full, other)).To(BeFalse(), field.Name)
	}
})
