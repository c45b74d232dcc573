package decision_test

import (
	"context"
	"crypto/x509"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/identity/signed"
)

var _ = Describe("keystone.max_age, with a copy that no sync has confirmed", func() {
	var w *fixture
	key := cms.Key{Chain: []*x509.Certificate{alex.Cert}, Private: alex.Key}
	signerRole := directory.Assignment{RoleID: "signer", UserID: "u-alex", Scope: directory.Scope{DomainID: "acme"}}
	copied := func(like directory.Record) {
		entry, _ := w.snapshot.Get(like)
		w.write(directory.Keystone, entry.Record)
	}
	BeforeEach(func() {
		w = newFixture(shopCertificates+`keystone: {url: "https://keystone.test/v3", username: u, password: p, max_age: 15m}
signed: {ca_files: ca.pem, signer_files: alex.pem}`+shopService, "ca.pem", string(ca.CertPEM()), "alex.pem", string(alex.CertPEM()))
		w.put(`roles: [{id: signer, name: signer}]`)
		w.write(directory.Operator, signerRole)
	})

	DescribeTable("refuses what is signed on the strength of", func(record directory.Record) {
		token := cms.PKI(devca.Must(key.SignBare([]byte(`{"token": {"expires_at": "2098-01-01T00:00:00Z", "user": {"id": "u-blake"}, "project": {"id": "shop"}}}`))))
		message := devca.Must(key.SignBare([]byte("text")))
		judge := func() (errs [2]error) {
			var verdicts [2]signed.Verdict
			verdicts[0], _, errs[0] = w.Tokens().Signed.JudgeToken(context.Background(), token, w.snapshot, w.now)
			verdicts[1], _, errs[1] = w.Tokens().Signed.JudgeMessage(context.Background(), message, nil, signed.Purpose{Rule: signed.MessageRule, Scope: signerRole.Scope}, w.snapshot, w.now)
			Expect([]bool{verdicts[0].Valid, verdicts[1].Valid}).To(Equal([]bool{errs[0] == nil, errs[1] == nil}))
			return errs
		}
		Expect(w.ask(nil, "GET /whoami", "x-auth-token: "+token)).To(end(reason.Allowed))
		Expect(judge()).To(BeZero())
		copied(record)
		for range 2 { // The second answer is from the cache.
			Expect(w.ask(nil, "GET /whoami", "x-auth-token: "+token)).To(end(reason.KeystoneCopyStale))
		}
		Expect(judge()).To(HaveEach(MatchError(reason.KeystoneCopyStale.Is, "stale")))
	},
		Entry("a copied user", directory.User{ID: "u-alex"}),
		Entry("a copied grant", signerRole),
	)

	It("refuses another owner's user only where a role comes from the copy", func() {
		w.write(directory.Keystone, directory.Group{ID: "far-ops", Name: "ops", DomainID: "other"})
		w.write(directory.Operator, directory.Membership{GroupID: "ops", UserID: "u-drew"})
		Expect(w.ask(certificate("drew", "Other"), "GET /whoami", inShop)).To(end(reason.Allowed))
		copied(directory.Assignment{RoleID: "reader", GroupID: "ops", Scope: directory.Scope{ProjectID: "shop"}})
		Expect(w.ask(certificate("drew", "Other"), "GET /whoami", inShop)).To(end(reason.KeystoneCopyStale))
		Expect(w.ask(certificate("drew", "Other"), "GET /whoami", "x-project-id: far")).To(end(reason.Allowed))
	})
})
