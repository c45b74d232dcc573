package token_test

import (
	"net/http"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/peer"
	"github.com/keyway/keyway/internal/identity/token"
)

var _ = Describe("Another issuer's token that is cached", func() {
	DescribeTable("is refused once its holder is blocked", func(subject string, block directory.Block) {
		issuer := newScripted()
		dir, verifier := shop(issuer.URL), verifierOf("tokens:\n  oauth:\n"+issuer.asIntrospector(""))
		dir = changed(dir, directory.User{ID: "spiffe://td/job", Name: "spiffe://td/job", DomainID: "acme", Enabled: true})
		issuer.always(http.StatusOK, `{"active": true, "sub": "`+subject+`"}`)
		use := func(dir *directory.Snapshot) error {
			_, err := present(verifier, dir, time.Now(), token.Request{}, "x-auth-token: opaque")
			return err
		}
		Expect(use(changed(dir, directory.Block{UserID: "somebody-else"}))).To(Succeed())
		Expect(use(changed(dir, block))).To(beDenied(reason.Blocked))
		Expect(use(dir)).To(Succeed())
	},
		Entry("as a user", "alex", directory.Block{UserID: "alex"}),
		Entry("as a SPIFFE ID", "spiffe://td/job", directory.Block{SPIFFEID: "spiffe://td/job"}),
	)
})

var _ = DescribeTable("keyway's token, shown without its certificate, is refused by a block of that", func(block func(directory.CertificateFacts) directory.Block) {
	workload := func(name string) *peer.Certificate {
		return devca.Must(peer.FromX509(devca.Must(ca.Issue(devca.Workload("spiffe://td/" + name))).Cert))
	}
	stolen, dir, verifier := workload("job"), shop(), verifierOf(ownSection)
	grant := token.Grant{UserID: "alex", Scope: directory.Scope{ProjectID: "shop"}, ProviderID: "idp", Thumbprints: stolen.Thumbprints(), Certificate: stolen.Facts()}
	issued := devca.Must(verifier.Own().Issue(grant, dir, start))
	inspect := func(text string, blocked *peer.Certificate) error {
		_, err := verifier.Inspect(GinkgoT().Context(), text, nil, changed(dir, block(blocked.Facts())), start)
		return err
	}
	Expect(inspect(issued.Text, workload("other"))).To(Succeed())
	Expect(inspect(issued.Text, stolen)).To(beDenied(reason.Blocked))
	// The first release's tokens say nothing of the certificate but its hash.
	Expect(inspect(issueTo(verifier, dir, "shop", start).Text, stolen)).To(Succeed())
},
	Entry("by serial", func(f directory.CertificateFacts) directory.Block {
		return directory.Block{Issuer: f.Issuer, Serial: f.Serial}
	}),
	Entry("by SPIFFE ID", func(f directory.CertificateFacts) directory.Block { return directory.Block{SPIFFEID: f.SPIFFEIDs[0]} }),
	Entry("by SHA-256", func(f directory.CertificateFacts) directory.Block { return directory.Block{Fingerprint: f.SHA256} }),
	Entry("by SHA-1", func(f directory.CertificateFacts) directory.Block { return directory.Block{Fingerprint: f.SHA1} }),
)

var _ = DescribeTable("Text given as a token's id",
	func(text string, usual bool, refusal string) {
		got, err := token.CheckID(text)
		Expect(got).To(Equal(usual))
		if refusal == "" {
			Expect(err).NotTo(HaveOccurred())
		} else {
			Expect(err).To(MatchError(ContainSubstring(refusal)))
		}
	},
	Entry("keyway's", strings.Repeat("A2", 13), true, ""),
	Entry("an audit id", "VcxU2JYqT8OzfUVvrjEITQ", true, ""),
	Entry("a digest", "sha256:"+strings.Repeat("ab", 32), true, ""),
	Entry("a user's name", "alex", false, ""),
	Entry("a thumbprint", strings.Repeat("x-", 21)+"A", false, "block add --fingerprint"),
	Entry("a fingerprint", strings.Repeat(":AB", 32)[1:], false, "block add --fingerprint"),
	Entry("a SPIFFE ID", "spiffe://td/job", false, "block add --spiffe-id"),
	Entry("a token", "eyJhbGciOiJub25lIn0.e30.", false, "without --id"),
)
