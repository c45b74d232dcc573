package directory_test

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"pgregory.net/rapid"

	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/directorytest"
	"github.com/keyway/keyway/mapping"
)

var _ = Describe("A directory file", func() {
	It("keeps ids that look like numbers or booleans as they are written", func() {
		snapshot := applied("domains: [{id: 007}, {id: 1e3}, {id: no}, {id: 0x1F}, {id: 2024-01-01}]")
		Expect(slices.Collect(applied(exported(snapshot)).Domains())).To(HaveExactElements(
			HaveField("ID", "007"), HaveField("ID", "0x1F"), HaveField("ID", "1e3"), HaveField("ID", "2024-01-01"), HaveField("ID", "no")))
	})

	It("may be several documents, in any order", func() {
		snapshot := applied("assignments: [{role: reader, user: alex, project: top}]\n---" + company)
		Expect(roleNames(snapshot, user("alex"), project("top"))).To(ConsistOf("reader"))
	})

	It("is refused when empty, since pruning by it would delete everything", func() {
		Expect(directory.Parse("d.yaml", []byte("# nothing\n"))).Error().To(MatchError(ContainSubstring("d.yaml: the file is empty")))
	})

	DescribeTable("gives a provider the id of its issuer",
		func(written, issuer string) {
			_, found := applied(fmt.Sprintf("identity_providers: [{issuer: %q}]", written)).Provider(mapping.ProviderID(issuer))
			Expect(found).To(BeTrue())
		},
		Entry(nil, "CN=Acme CA, O=acme", "CN=Acme CA,O=acme"),
		Entry(nil, "/O=acme/CN=Acme CA", "CN=Acme CA,O=acme"),
		Entry(nil, "spiffe://cluster.local", "spiffe://cluster.local"),
		Entry(nil, "https://login.example.com/?tenant=1", "https://login.example.com/?tenant=1"),
	)

	Describe("that is large enough to be read in chunks", Ordered, func() {
		var want string
		var snapshot *directory.Snapshot
		BeforeAll(func() {
			snapshot = with(directory.Empty(), directorytest.Large(400))
			want = exported(snapshot)
			Expect(len(want)).To(BeNumerically(">", 512<<10))
		})
		indented := func() string {
			text, err := json.MarshalIndent(snapshot.Export(), "", "\t")
			Expect(err).NotTo(HaveOccurred())
			return string(text)
		}

		DescribeTable("gives the same directory",
			func(text func() string) { Expect(exported(applied(text()))).To(Equal(want)) },
			Entry("as it is exported", func() string { return want }),
			Entry("in block style", func() string {
				keysOnLines := regexp.MustCompile(`, (\w+:)`).ReplaceAllString(want, "\n  $1")
				return strings.NewReplacer("  - {", "- ", "}\n", "\n\n# next\n").Replace(keysOnLines)
			}),
			Entry("with an alias far from its anchor", func() string {
				rest := want[strings.LastIndex(want, "{role: ")+len("{role: "):]
				id, _, _ := strings.Cut(rest, ",")
				return strings.Replace(strings.TrimSuffix(want, rest), "{id: "+id, "{id: &last "+id, 1) + "*last " + rest[len(id):]
			}),
			Entry("as JSON", indented),
		)

		It("stops at its first mistakes if it is wrong throughout", func() {
			_, err := directory.Parse("big", []byte(strings.ReplaceAll(want, "{role: ", "{rloe: ")))
			Expect(err).To(MatchError(ContainSubstring(`"rloe"`)))
			Expect(strings.Count(err.Error(), "\n")).To(BeNumerically("<", 100))
		})

		DescribeTable("names the right line",
			func(text func() string, mistake string) {
				whole := text()
				at := strings.LastIndex(whole, directorytest.ID("role", 1))
				edit, err := directory.Parse("big", []byte(whole[:at]+mistake+whole[at:]))
				if err == nil {
					_, err = directory.Empty().Plan(edit)
				}
				start := strings.LastIndex(whole[:at], "{")
				Expect(err).To(MatchError(HavePrefix("big:%d: ", 1+strings.Count(whole[:start], "\n"))))
			},
			Entry("of a bad reference in YAML", func() string { return want }, "x"),
			Entry("of a bad reference in JSON", indented, "x"),
			Entry("of bad syntax", func() string { return want }, `\q`),
		)
	})
})

// awkward draws text that has a meaning in YAML, JSON or a stored key.
var awkward = rapid.OneOf(
	rapid.SampledFrom([]string{"a", "a/b", "a%2Fb", "%", "below", "#head", "no", "null", "~", "1", "1e3", "a: b", "- x", `"`, `\`, "<<", "é", "😀", "a b"}),
	rapid.StringN(1, 6, -1),
).Filter(func(text string) bool { return directory.Role{ID: text, Name: text}.Check() == nil })

func drawRecord(t *rapid.T) directory.Record {
	id := func() string { return awkward.Draw(t, "id") }
	flag := func() bool { return rapid.Bool().Draw(t, "flag") }
	own, note := id(), rapid.String().Draw(t, "description")
	assignment := directory.Assignment{RoleID: id(), UserID: id(), Scope: system}
	if flag() {
		assignment.UserID, assignment.GroupID = "", id()
	}
	if flag() {
		assignment.Scope, assignment.Inherited = rapid.SampledFrom([]directory.Scope{project(id()), domain(id())}).Draw(t, "scope"), flag()
	}
	return rapid.SampledFrom([]directory.Record{
		directory.Domain{ID: own, Name: own, Description: note, Enabled: flag()},
		directory.Project{ID: own, Name: own, DomainID: id(), Enabled: flag()},
		directory.User{ID: own, Name: own, DomainID: id(), Email: note, DefaultProjectID: id(), Enabled: flag()},
		directory.Group{ID: own, Name: own, DomainID: id()},
		directory.Membership{GroupID: id(), UserID: id()},
		directory.Role{ID: own, Name: own, Implies: []string{id()}},
		assignment,
		directory.Mapping{ID: own, SchemaVersion: "2.0", Rules: json.RawMessage(`[{"local":[{"user":{"name":"{0}"}}],"remote":[{"type":"A"}]}]`)},
		directory.Provider{ID: own, Protocols: map[string]string{id(): id()}, Domains: []string{id()}, RemoteIDs: []string{note}, AuthorizationTTL: new(0), Enabled: flag()},
		directory.Revocation{TokenID: own, ExpiresAt: time.Unix(rapid.Int64Range(1, 1<<33).Draw(t, "expiry"), 0).UTC()},
	}).Draw(t, "record")
}

var _ = Describe("Any record", func() {
	It("comes back from its stored form", func() {
		rapid.Check(GinkgoT(), func(t *rapid.T) {
			g := NewWithT(t)
			change := directory.Change{Action: directory.Update, Entry: directory.Entry{Record: drawRecord(t), Owner: "team"}}
			key, value, err := change.Encode()
			g.Expect(err).NotTo(HaveOccurred())
			g.Expect(key + value).NotTo(MatchRegexp("[\t\n]"))
			g.Expect(directory.Decode(key, value)).To(Equal(change))
			deletion, err := directory.Decode(key, "")
			g.Expect(err).NotTo(HaveOccurred())
			g.Expect(deletion.Action).To(Equal(directory.Delete))
			g.Expect(directory.Key(deletion.Record)).To(Equal(key))
		})
	})

	It("comes back from an export, with its owner", func() {
		rapid.Check(GinkgoT(), func(t *rapid.T) {
			g := NewWithT(t)
			builder := directory.Empty().Builder()
			for range rapid.IntRange(0, 8).Draw(t, "records") {
				owner := rapid.SampledFrom([]directory.Owner{directory.Operator, directory.Files, "keystone:east"}).Draw(t, "owner")
				builder.Apply(directory.Change{Entry: directory.Entry{Record: drawRecord(t), Owner: owner}})
			}
			original := builder.Snapshot(directory.Version{})
			asJSON, err := json.Marshal(original.Export())
			g.Expect(err).NotTo(HaveOccurred())
			for _, text := range []string{exported(original), string(asJSON)} {
				edit, err := directory.Parse("export", []byte(text))
				g.Expect(err).NotTo(HaveOccurred(), text)
				restored, err := directory.Empty().With(edit)
				g.Expect(err).NotTo(HaveOccurred(), text)
				g.Expect(slices.Collect(restored.Entries())).To(ConsistOf(slices.Collect(original.Entries())), text)
			}
		})
	})
})

func FuzzDecode(f *testing.F) {
	f.Add("grant/r/user/u/project/p/below", "operator")
	f.Add("user/a%2Fb", `team {"id":"a/b","name":"a"}`)
	f.Fuzz(func(t *testing.T, key, value string) {
		change, err := directory.Decode(key, value)
		if err != nil {
			return
		}
		builder := directory.Empty().Builder()
		builder.Apply(change)
		if _, found := builder.Snapshot(directory.Version{}).Get(change.Record); found != (value != "") && change.Record.Check() == nil {
			t.Fatalf("%q = %q: found is %v", key, value, found)
		}
	})
}

func FuzzFile(f *testing.F) {
	f.Add(company)
	f.Add(`{"domains": [{"name": "a"}, {"name": "b"}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		edit, err := directory.Parse("fuzz", []byte(text))
		if err != nil {
			return
		}
		snapshot, err := directory.Empty().With(edit)
		if err != nil {
			return
		}
		if changes, err := snapshot.Plan(edit); len(changes) > 0 || err != nil {
			t.Fatalf("applying a file twice gave %v, %v", changes, err)
		}
	})
}
