package decision_test

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"pgregory.net/rapid"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
)

const verifying = `certificates: {trusted_issuers: ["CN=Acme CA,O=acme"], ca_files: [ca.pem], crl_files: [crl.pem]}` + "\n"

func validFor(name string, from, until time.Duration) *devca.KeyPair {
	spec := devca.Named(name, "Acme")
	spec.NotBefore, spec.NotAfter = time.Now().Add(from), time.Now().Add(until)
	return devca.Must(ca.Issue(spec))
}

func verifyingFixture(limits string) *fixture {
	return newFixture(verifying+limits+shopService, "ca.pem", string(ca.CertPEM()), "crl.pem", string(devca.Must(ca.CRL(time.Now().Add(3*time.Hour)))))
}

var _ = Describe("what an engine remembers", func() {
	It("never outlives the certificate or the CRL", func() {
		w, brief := verifyingFixture(""), validFor("alex", -time.Minute, time.Hour)
		Expect(w.ask(brief, "GET /whoami")).To(end(reason.Allowed))
		Expect(w.ask(alex, "GET /whoami")).To(end(reason.Allowed))
		w.now = w.now.Add(2 * time.Hour)
		Expect(w.ask(brief, "GET /whoami")).To(end(reason.CertificateExpired))
		Expect(w.ask(alex, "GET /whoami")).To(end(reason.Allowed))
		w.now = w.now.Add(2 * time.Hour)
		Expect(w.ask(alex, "GET /whoami")).To(end(reason.CRLExpired))
	})

	It("outlasts a write about another user, but not one about its own", func() {
		w := newFixture(shopCertificates + shopService)
		first := w.ask(alex, "GET /whoami", inShop).Identity
		w.put("assignments: [{role: member, user: u-blake, project: bank}]")
		Expect(w.ask(alex, "GET /whoami", inShop).Identity).To(BeIdenticalTo(first))
		w.put("{roles: [{id: admin}], groups: [{id: ops, name: ops, domain_id: acme}], assignments: [{role: admin, group: ops, project: shop}]}")
		Expect(w.ask(alex, "GET /whoami", inShop).Caller.Roles).NotTo(ContainElement("admin"))
		w.put("memberships: [{group: ops, user: u-alex}]")
		Expect(w.ask(alex, "GET /whoami", inShop).Caller.Roles).To(ContainElement("admin"))
	})

	It("is a caller's latest eight scopes", func() {
		w := newFixture(shopCertificates + shopService)
		in := func(n int) *extauthz.IdentityHeaders {
			outcome := w.ask(alex, "GET /whoami", fmt.Sprint("x-project-id: p", n))
			Expect(outcome.Caller.Project.ID).To(Equal(fmt.Sprint("p", n)))
			return outcome.Identity
		}
		for n := range 9 {
			w.put(fmt.Sprintf("{projects: [{id: p%d, name: p%[1]d, domain_id: acme}], assignments: [{role: member, user: u-alex, project: p%[1]d}]}", n))
		}
		var first []*extauthz.IdentityHeaders
		for n := range 9 {
			first = append(first, in(n))
		}
		for n := 1; n < 9; n++ {
			Expect(in(n)).To(BeIdenticalTo(first[n]))
		}
		Expect(in(0)).NotTo(BeIdenticalTo(first[0]))
	})

	It("is not shared by requests that differ in Envoy's peer", func() {
		w, r := newFixture(shopCertificates+shopService), request(alex, "GET /whoami")
		Expect(w.decide(r)).To(end(reason.Allowed))
		r.SourcePrincipal = "spiffe://td/someone-else"
		Expect(w.decide(r)).To(end(reason.CertificateMismatch))
	})

	DescribeTable("gives the answers that a first request gets, after any changes", func(limits string) {
		w := verifyingFixture(limits)
		start, first := w.now, w.snapshot
		callers := []*devca.KeyPair{nil, alex, blake, certificate("drew", "Other"), validFor("alex", -time.Minute, time.Hour), validFor("blake", time.Hour, 9*time.Hour)}
		rapid.Check(GinkgoT(), func(t *rapid.T) {
			w.snapshot, w.stale = first, false
			t.Repeat(map[string]func(*rapid.T){
				"directory":       func(t *rapid.T) { changeDirectory(t, w) },
				"blocks and ends": func(t *rapid.T) { changeBlocksAndEnds(t, w, callers[1:], start) },
				"restore":         func(*rapid.T) { w.snapshot = first },
				"collect":         func(*rapid.T) { runtime.GC() }, // It takes what was parsed of each certificate.
				"staleness":       func(t *rapid.T) { w.stale = rapid.IntRange(0, 4).Draw(t, "stale") == 0 },
				"clock": func(t *rapid.T) {
					w.now = start.Add(time.Duration(rapid.SampledFrom([]int{0, 0, 0, 2, 2, 4}).Draw(t, "hours")) * time.Hour)
				},
				"requests": func(t *rapid.T) { compareWithFresh(t, w, callers) },
			})
		})
	}, Entry("with room for all", ""), Entry("with room for two", "limits: {cached_callers: 2}"))
})

func changeDirectory(t *rapid.T, w *fixture) {
	one := func(label string, choices ...string) string { return rapid.SampledFrom(choices).Draw(t, label) }
	enabled := one("enabled", "true", "true", "false")
	edit := devca.Must(directory.Parse("change.yaml", []byte(one("change",
		fmt.Sprintf("users: [{id: u-alex, name: %s, domain_id: acme, enabled: %s}]", one("name", "alex", "alexa"), enabled),
		fmt.Sprintf("projects: [{id: shop, name: %s, domain_id: acme, enabled: %s}]", one("project", "Shop", "Store"), enabled),
		fmt.Sprintf("domains: [{id: other, name: Other, enabled: %s}]", enabled),
		fmt.Sprintf("roles: [{id: member, name: member, implies: [%s]}]", one("implied", "", "reader")),
		fmt.Sprintf("groups: [{id: ops, name: ops, domain_id: acme, members: [%s]}]", one("member", "u-alex", "u-drew")),
		fmt.Sprintf(`identity_providers: [{issuer: "CN=Acme CA,O=acme", protocols: {x509: %s}, %senabled: %s}]`,
			one("mapping", "by-name", "visitors"), one("domains", "", "domains: [acme], "), enabled),
		fmt.Sprintf(`mappings: [{id: by-name, rules: [{local: [{user: {id: "u-%s", type: local}}], remote: [{type: SSL_CLIENT_S_DN_CN}]}]}]`, one("id", "{0}", "blake")),
		// The users swap names, and a project appears between two others.
		fmt.Sprintf("users: [%s]", one("names", "{id: u-alex, name: blake, domain_id: acme}, {id: u-blake, name: alex, domain_id: acme}",
			"{id: u-alex, name: alex, domain_id: acme}, {id: u-blake, name: blake, domain_id: acme}")),
		fmt.Sprintf("projects: [{id: top, name: Top, domain_id: acme, enabled: %s}, {id: bank, name: Bank, domain_id: acme, parent_id: top}]", enabled),
		fmt.Sprintf("assignments: [{role: member, group: ops, %s}]", one("where", "project: shop", "domain: acme, inherited: true")),
		"{}", "{}", "{}", "{}",
	))))
	assignment := directory.Assignment{
		RoleID: one("role", "reader", "member"), UserID: one("user", "u-alex", "u-blake"), Scope: directory.Scope{ProjectID: one("on", "shop", "bank")},
	}
	toggled := rapid.SampledFrom([]directory.Record{assignment, directory.Membership{GroupID: "ops", UserID: assignment.UserID}}).Draw(t, "toggled")
	if _, held := w.snapshot.Get(toggled); held {
		edit.Delete(toggled)
	} else {
		edit.Put(toggled)
	}
	// An edit that would give two users one name is refused, and changes nothing.
	if next, err := w.snapshot.With(edit); err == nil {
		w.snapshot = next
	}
}

// changeBlocksAndEnds puts or takes a record that ends between two of the clock's positions, at one, or never.
func changeBlocksAndEnds(t *rapid.T, w *fixture, callers []*devca.KeyPair, start time.Time) {
	end := rapid.SampledFrom([]time.Time{{}, start.Add(time.Hour).UTC(), start.Add(2 * time.Hour).UTC()}).Draw(t, "end")
	user, leaf := rapid.SampledFrom([]string{"u-alex", "u-blake"}).Draw(t, "user"), rapid.SampledFrom(callers).Draw(t, "caller").Cert
	record := rapid.SampledFrom([]directory.Record{
		directory.Block{UserID: user, ExpiresAt: end},
		directory.Block{Fingerprint: fmt.Sprintf("%x", sha256.Sum256(leaf.Raw)), ExpiresAt: end},
		directory.Block{Issuer: "CN=Acme CA,O=acme", Serial: leaf.SerialNumber.Text(16), ExpiresAt: end},
		directory.Membership{GroupID: "ops", UserID: user, ExpiresAt: end},
		directory.Assignment{RoleID: "member", UserID: user, Scope: directory.Scope{ProjectID: "shop"}, ExpiresAt: end},
		directory.Assignment{RoleID: "member", GroupID: "ops", Scope: directory.Scope{ProjectID: "bank"}, ExpiresAt: end},
	}).Draw(t, "record")
	action := rapid.SampledFrom([]directory.Action{directory.Update, directory.Update, directory.Delete}).Draw(t, "action")
	w.snapshot = w.snapshot.After(directory.Changes{{Action: action, Entry: directory.Entry{Record: record, Owner: directory.Operator}}})
}

// withoutEnded builds the directory anew, so that it shares nothing that a snapshot remembers.
func withoutEnded(s *directory.Snapshot, now time.Time) *directory.Snapshot {
	builder := directory.Empty().Builder()
	for entry := range s.Entries() {
		if end := directory.EndOf(entry.Record); end.IsZero() || now.Before(end) {
			builder.Apply(directory.Change{Entry: entry})
		}
	}
	return builder.Snapshot(directory.Version{})
}

func compareWithFresh(t *rapid.T, w *fixture, callers []*devca.KeyPair) {
	kept, rebuilt := w.snapshot, withoutEnded(w.snapshot, w.now)
	for _, caller := range callers {
		r := request(caller,
			rapid.SampledFrom([]string{"GET /whoami", "GET /v1/shop/orders/1", "GET /v1/bank/orders/2", "POST /v1/shop/orders", "GET /scoped/bank"}).Draw(t, "line"),
			rapid.SampledFrom([]string{inShop, inShop, "x-project-id: bank", "x-project-id: far", "x-domain-id: acme", "x-other: none"}).Draw(t, "scope"))
		cached := w.decide(r)
		// With a By never seen before, the same certificate is a stranger to every cache of callers.
		if xfcc := &r.Headers[len(r.Headers)-1]; len(r.Headers) > 1 {
			xfcc.Value = "By=" + rand.Text() + ";" + xfcc.Value
		}
		w.snapshot = rebuilt
		fresh := w.decide(r)
		w.snapshot = kept
		g := NewWithT(t)
		g.Expect(cached.Reason).To(Equal(fresh.Reason))
		g.Expect(cached.Headers()).To(Equal(fresh.Headers()))
		g.Expect(cached.Caller).To(Equal(fresh.Caller))
	}
}

func TestAKnownCallerCostsOneAllocation(t *testing.T) {
	g := NewWithT(t)
	w, err := load(t.TempDir(), shopCertificates+shopService)
	g.Expect(err).NotTo(HaveOccurred())
	r := request(alex, "GET /v1/shop/orders/7", inShop)
	g.Expect(w.decide(r)).To(end(reason.Allowed))
	counts := make([]float64, 201)
	for i := range counts {
		counts[i] = testing.AllocsPerRun(1, func() { w.decide(r) })
	}
	// The median, since under the race detector sync.Pool drops a quarter of what it is given.
	slices.Sort(counts)
	g.Expect(counts[len(counts)/2]).To(BeNumerically("<=", 1))
}
