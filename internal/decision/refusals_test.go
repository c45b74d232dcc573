package decision_test

import (
	"crypto/sha256"
	"fmt"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/policy"
)

func (w *fixture) write(owner directory.Owner, record directory.Record) {
	w.snapshot = w.snapshot.After(directory.Changes{{Action: directory.Update, Entry: directory.Entry{Record: record, Owner: owner}}})
}

var _ = It("refuses a blocked proxy that forwards no certificate, before any token is looked at", func() {
	w := newFixture(`certificates: {trusted_issuers: ["CN=Acme CA,O=acme"], trusted_proxies: ["CN=alex,O=Acme"]}` + "\n" + shopService)
	Expect(w.ask(alex, "GET /whoami")).To(end(reason.NoCredentials))
	w.write(directory.Operator, directory.Block{Fingerprint: fmt.Sprintf("%x", sha256.Sum256(alex.Cert.Raw))})
	Expect(w.ask(alex, "GET /whoami")).To(end(reason.Blocked))
	Expect(w.ask(nil, "GET /whoami")).To(end(reason.NoCredentials))
})

var _ = Describe("a copied user whom no sync has confirmed", func() {
	var w *fixture
	BeforeEach(func() {
		w = newFixture(shopCertificates + `keystone: {url: "https://keystone.test/v3", username: u, password: p, max_age: 15m}
services: [{name: a, shadow: true, policy: {file: policy.yaml}, routes: [{path: /, rule: any}]}]`)
		user, _ := w.snapshot.UserByName("acme", "alex")
		w.write(directory.Keystone, user)
	})

	It("is not vouched for in shadow mode, with a route or without", func() {
		for _, line := range []string{"GET /", "GET /other"} {
			Expect(w.ask(alex, line, inShop)).To(And(HaveField("Shadow", true), HaveField("Identity", BeNil())), line)
			Expect(w.ask(blake, line, inShop).Identity).NotTo(BeNil(), line)
		}
	})

	It("is allowed nothing by the decision API", func(ctx SpecContext) {
		user, _ := w.snapshot.UserByName("acme", "alex")
		question := &decision.Question{AccessRequest: policy.AccessRequest{Subject: policy.Entity{Type: "user", ID: user.ID}, Action: policy.Entity{Name: "any"}}}
		Expect(devca.Must(w.NewAuthZEN(&config.AuthZEN{})).Evaluate(ctx, w.snapshot, question).Outcome).To(end(reason.KeystoneCopyStale))
	})
})
