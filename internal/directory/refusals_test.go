package directory_test

import (
	"strconv"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/directory"
)

// unchecked writes records as a copy of another system may hold them.
func unchecked(snapshot *directory.Snapshot, records ...directory.Record) *directory.Snapshot {
	var changes directory.Changes
	for _, record := range records {
		changes = append(changes, directory.Change{Action: directory.Update, Entry: directory.Entry{Record: record, Owner: directory.Keystone}})
	}
	return snapshot.After(changes)
}

var _ = Describe("a project whose ancestry is unsound", func() {
	It("inherits nothing from a parent in another domain", func() {
		snapshot := unchecked(applied(company),
			directory.Assignment{RoleID: "reader", UserID: "alex", Scope: domain("other"), Inherited: true},
			directory.Project{ID: "stray", Name: "stray", DomainID: "acme", ParentID: "away", Enabled: true})
		Expect(roleNames(snapshot, user("alex"), project("away"))).To(ConsistOf("reader"))
		Expect(roleNames(snapshot, user("alex"), project("stray"))).To(BeEmpty())
	})

	It("gives no role beyond 64 levels, which also ends a loop", func() {
		snapshot := unchecked(applied(company), directory.Assignment{RoleID: "reader", UserID: "alex", Scope: domain("acme"), Inherited: true})
		for level, parent := 1, ""; level <= 65; level++ {
			id := "level-" + strconv.Itoa(level)
			snapshot, parent = unchecked(snapshot, directory.Project{ID: id, Name: id, DomainID: "acme", ParentID: parent, Enabled: true}), id
		}
		Expect(roleNames(snapshot, user("alex"), project("level-64"))).To(ConsistOf("reader"))
		Expect(roleNames(snapshot, user("alex"), project("level-65"))).To(BeEmpty())
	})
})

var _ = Describe("a withdrawal", func() {
	soon := time.Now().Add(time.Hour)
	change := func(action directory.Action, record directory.Record) directory.Change {
		return directory.Change{Action: action, Entry: directory.Entry{Record: record, Owner: directory.Operator}}
	}

	It("disables a user, and neither enables nor deletes one", func() {
		Expect(change(directory.Update, directory.User{ID: "alex"}).Withdraws()).To(BeTrue())
		Expect(change(directory.Update, directory.User{ID: "alex", Enabled: true}).Withdraws()).To(BeFalse())
		Expect(change(directory.Delete, directory.User{ID: "alex"}).Withdraws()).To(BeFalse())
	})

	DescribeTable("replaces a block", func(block directory.Block, changes int) {
		snapshot := unchecked(directory.Empty(), directory.Block{Fingerprint: "ab", ExpiresAt: soon})
		block.Fingerprint = "ab"
		Expect(snapshot.Replan(directory.Changes{change(directory.Update, block)})).To(HaveLen(changes))
	},
		Entry("with one that never ends", directory.Block{}, 1),
		Entry("with one that knows the serial too", directory.Block{ExpiresAt: soon, Issuer: "CN=CA", Serial: "1"}, 1),
		Entry("but not with one that ends sooner", directory.Block{ExpiresAt: soon.Add(-time.Minute)}, 0),
	)
})

var _ = It("takes the earlier of two ends, of which zero is never", func() {
	first, second, never := time.Unix(1, 0), time.Unix(2, 0), time.Time{}
	for _, other := range []time.Time{second, never} {
		Expect([]time.Time{directory.Earlier(first, other), directory.Earlier(other, first)}).To(HaveEach(first))
	}
})
