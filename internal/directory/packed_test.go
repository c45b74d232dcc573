package directory_test

import (
	"reflect"
	"slices"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"pgregory.net/rapid"

	"github.com/keyway/keyway/internal/directory"
)

func unpacked(g Gomega, snapshot *directory.Snapshot) *directory.Snapshot {
	packed, err := snapshot.Pack()
	g.Expect(err).NotTo(HaveOccurred())
	builder, err := directory.Unpack(packed)
	g.Expect(err).NotTo(HaveOccurred())
	return builder.Snapshot(directory.Version{})
}

// withEveryField sets each field to a value of its own, so that one which is added and not packed is missed.
func withEveryField[T directory.Record]() T {
	var record T
	for field, value := range reflect.ValueOf(&record).Elem().Fields() {
		if value.Kind() == reflect.Bool {
			value.SetBool(true)
		} else {
			value.SetString(field.Name)
		}
	}
	return record
}

var _ = Describe("A packed directory", func() {
	It("has every field of a user and a project", func() {
		user, project := withEveryField[directory.User](), withEveryField[directory.Project]()
		snapshot := directory.Empty().After(directory.Changes{{Entry: directory.Entry{Record: user}}, {Entry: directory.Entry{Record: project}}})
		Expect(slices.Collect(unpacked(Default, snapshot).Entries())).To(ConsistOf(HaveField("Record", user), HaveField("Record", project)))
	})

	It("has the same records, owners and ends, and takes further changes alike", func() {
		rapid.Check(GinkgoT(), func(t *rapid.T) {
			g := NewWithT(t)
			var changes directory.Changes
			for range rapid.IntRange(0, 20).Draw(t, "records") {
				record, end := drawRecord(t), time.Unix(rapid.Int64Range(1, 9).Draw(t, "end"), 0).UTC()
				if rapid.Bool().Draw(t, "ends") {
					switch r := record.(type) {
					case directory.Assignment:
						r.ExpiresAt = end
						record = r
					case directory.Membership:
						r.ExpiresAt = end
						record = r
					case directory.User:
						record = directory.Block{UserID: r.ID, ExpiresAt: end}
					}
				}
				owner := rapid.SampledFrom([]directory.Owner{directory.Operator, "keystone:east"}).Draw(t, "owner")
				changes = append(changes, directory.Change{Entry: directory.Entry{Record: record, Owner: owner}})
			}
			for _, change := range slices.Clone(changes) {
				if change.Action = directory.Delete; rapid.IntRange(0, 3).Draw(t, "deleted") == 0 {
					changes = append(changes, change)
				}
			}
			split := rapid.IntRange(0, len(changes)).Draw(t, "split")
			want, got := directory.Empty().After(changes), unpacked(g, directory.Empty().After(changes[:split])).After(changes[split:])
			g.Expect(exported(got)).To(Equal(exported(want)))
			g.Expect(exported(got.At(time.Unix(5, 0)))).To(Equal(exported(want.At(time.Unix(5, 0)))))
			for entry := range want.Entries() {
				found, _ := got.Get(entry.Record)
				g.Expect(found).To(Equal(entry))
			}
		})
	})

	It("is refused if it is cut short, or has another layout", func() {
		packed, err := applied(company).Pack()
		Expect(err).NotTo(HaveOccurred())
		for length := range packed {
			Expect(directory.Unpack(packed[:length])).Error().To(HaveOccurred(), "%d bytes", length)
		}
		packed[len("keyway packed ")]++
		Expect(directory.Unpack(packed)).Error().To(MatchError(ContainSubstring("another release")))
	})
})

func FuzzUnpack(f *testing.F) {
	edit, _ := directory.Parse("seed", []byte(company))
	snapshot, _ := directory.Empty().With(edit)
	seed, _ := snapshot.Pack()
	f.Add(seed)
	f.Fuzz(func(t *testing.T, packed []byte) {
		if builder, err := directory.Unpack(packed); err == nil {
			if loaded := builder.Snapshot(directory.Version{}); len(slices.Collect(loaded.Entries())) > loaded.Len() {
				t.Fatal("it lists more records than it counts")
			}
		}
	})
}
