package directory_test

import (
	"math/big"
	"slices"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/directory"
)

var _ = Describe("A block", func() {
	const issuer = "CN=Acme CA,O=acme"
	sha256, sha1 := strings.Repeat("0a1b", 16), strings.Repeat("2c3d", 10)
	stolen := directory.CertificateFacts{SHA256: sha256, SHA1: sha1, Serial: "a1b", Issuer: issuer, Subject: "CN=alex", SPIFFEIDs: []string{"spiffe://td/alex"}}
	another := directory.CertificateFacts{SHA256: strings.Repeat("ff", 32), SHA1: strings.Repeat("ff", 20), Serial: "a1c", Issuer: issuer, Subject: "CN=alex"}
	blocking := func(typed directory.Block) *directory.Snapshot {
		GinkgoHelper()
		blocks, err := typed.Respelt()
		Expect(err).NotTo(HaveOccurred())
		edit := directory.Edit{Owner: "anyone"}
		for _, block := range blocks {
			edit.Put(block)
		}
		return with(directory.Empty(), edit)
	}
	verdict := func(s *directory.Snapshot, facts directory.CertificateFacts) string {
		switch _, certain, found := s.CertificateBlock(facts.Traits()); {
		case certain:
			return "blocked"
		case found:
			return "in doubt"
		}
		return "free"
	}

	DescribeTable("refuses just that certificate, and survives an export, when spelt",
		func(typed directory.Block) {
			made := blocking(typed)
			for _, s := range []*directory.Snapshot{made, applied(exported(made))} {
				Expect([]string{verdict(s, stolen), verdict(s, another)}).To(Equal([]string{"blocked", "free"}))
			}
		},
		Entry("as openssl -fingerprint", directory.Block{Fingerprint: "sha256 Fingerprint=" + strings.Repeat(":0A:1B", 16)[1:] + "\n"}),
		Entry("as a browser", directory.Block{Fingerprint: strings.Repeat("0A 1B ", 16)}),
		Entry("as Windows' thumbprint", directory.Block{Fingerprint: "\u200e" + strings.Repeat("2c 3d\u00a0", 10)}),
		Entry("as certutil", directory.Block{Fingerprint: "Cert Hash(sha1): " + sha1}),
		Entry("as a token's x5t#S256", directory.Block{Fingerprint: "ChsKGwobChsKGwobChsKGwobChsKGwobChsKGwobChs"}),
		Entry("as openssl -issuer -serial", directory.Block{Issuer: "issuer=O = acme, CN = Acme CA", Serial: "serial=0A1B"}),
		Entry("as openssl -text", directory.Block{Issuer: "/O=acme/CN=Acme CA", Serial: "Serial Number: 2587 (0xa1b)"}),
		Entry("as Windows' serial", directory.Block{Issuer: "CN=Acme CA, O=acme", Serial: "\u200e00 0a 1b"}),
		Entry("as the details of Windows and browsers", directory.Block{Issuer: "CN = Acme CA\r\nO = acme\r\n", Serial: "0a1b"}),
		Entry("as certutil's issuer", directory.Block{Issuer: "Issuer:\n    CN=Acme CA\n    O=acme", Serial: "Serial Number: 0a1b"}),
		Entry("as openssl -nameopt multiline", directory.Block{Issuer: "issuer=\n    organizationName  = acme\n    commonName        = Acme CA", Serial: "0a1b"}),
		Entry("with the issuer backwards", directory.Block{Issuer: "O=acme,CN=Acme CA", Serial: "0a:1b"}),
		Entry("as a SPIFFE ID", directory.Block{SPIFFEID: "URI:spiffe://td/alex"}),
	)

	DescribeTable("is refused",
		func(typed directory.Block, want string) {
			Expect(typed.Respelt()).Error().To(MatchError(ContainSubstring(want)))
		},
		Entry("with a digit missing", directory.Block{Fingerprint: sha256[1:]}, "64 or 40 hex digits"),
		Entry("with a serial alone", directory.Block{Serial: "0a1b"}, "together"),
		Entry("with a serial that is only a label", directory.Block{Issuer: issuer, Serial: "serial="}, "not a serial"),
		Entry("with a short serial that may be decimal", directory.Block{Issuer: issuer, Serial: "100"}, "0x64 if it is decimal"),
		Entry("for a whole trust domain", directory.Block{SPIFFEID: "spiffe://td"}, "add its path"),
	)

	It("takes each line of an issuer for one part, whatever it holds", func() {
		facts := directory.CertificateFacts{SHA256: sha256, Issuer: `CN=A\+B,O=Acme\, Inc.,ST=Otago`, Serial: "a1b"}
		for _, lines := range []string{"CN = A+B\nO = Acme, Inc.\nS = Otago", "CN = \"A+B\"\nO = \"Acme, Inc.\"\nS = Otago"} {
			Expect(verdict(blocking(directory.Block{Issuer: lines, Serial: "0a1b"}), facts)).To(Equal("blocked"))
		}
	})

	It("takes a long run of digits for both hex and decimal", func() {
		s := blocking(directory.Block{Issuer: issuer, Serial: "18446744073709551616"})
		for _, serial := range []string{"18446744073709551616", "10000000000000000"} {
			Expect(verdict(s, directory.CertificateFacts{SHA256: sha256, Issuer: issuer, Serial: serial})).To(Equal("blocked"))
		}
	})

	DescribeTable("finds a negative serial", func(typed string) {
		facts := directory.CertificateFacts{SHA256: sha256, Issuer: issuer, Serial: directory.SerialText(big.NewInt(-129))}
		Expect(verdict(applied(exported(blocking(directory.Block{Issuer: issuer, Serial: typed}))), facts)).To(Equal("blocked"))
	}, Entry(nil, "serial=-81"), Entry(nil, "-129 (-0x81)"), Entry(nil, "ff 7f"))

	It("is not escaped by a proxy that forwards too little to tell", func() {
		bySerial := blocking(directory.Block{Issuer: issuer, Serial: "0a1b"})
		Expect(verdict(bySerial, directory.CertificateFacts{SHA256: sha256, Issuer: issuer})).To(Equal("in doubt"))
		Expect(verdict(bySerial, directory.CertificateFacts{SHA256: sha256, Issuer: "CN=Other"})).To(Equal("free"))
		byFile := blocking(directory.Block{Fingerprint: sha256, Issuer: issuer, Serial: "0a1b", Subject: "CN=alex"})
		Expect(verdict(byFile, directory.CertificateFacts{Subject: "CN=alex"})).To(Equal("in doubt"))
		Expect(verdict(byFile, directory.CertificateFacts{SHA256: another.SHA256, Issuer: issuer, Subject: "CN=alex"})).To(Equal("free"))
	})

	It("forgets nothing of the certificate when it is made again, for longer or with more", func() {
		whole := directory.Block{Fingerprint: sha256, Issuer: issuer, Serial: "a1b", Subject: "CN=alex", ExpiresAt: time.Now().Add(time.Hour).UTC()}
		bare := directory.Block{Fingerprint: sha256}
		for first, second := range map[directory.Block]directory.Block{whole: bare, bare: whole} {
			edit := directory.Edit{Owner: directory.Operator}
			edit.Put(second)
			planned := with(blocking(first), edit)
			replanned := blocking(first).Withdrawn(directory.Changes{{Entry: directory.Entry{Record: second, Owner: directory.Operator}}})
			for _, s := range []*directory.Snapshot{planned, replanned} {
				Expect(slices.Collect(s.Blocks())).To(ConsistOf(directory.Block{Fingerprint: sha256, Issuer: issuer, Serial: "a1b", Subject: "CN=alex"}))
			}
		}
	})

	It("outlasts a prune, a restore and a shorter block, and goes when it is removed by any of its names", func() {
		s := blocking(directory.Block{Fingerprint: sha256, Issuer: issuer, Serial: "0a1b"})
		s = with(s, directory.Edit{Owner: directory.Operator, Prune: true})
		s = with(s, directory.Edit{Owner: directory.Operator, Restore: true})
		Expect(s.Plan(parsed("blocks: [{fingerprint: " + sha256 + ", expires_at: 2200-01-01T00:00:00Z}]"))).To(BeEmpty())
		Expect(verdict(s, stolen)).To(Equal("blocked"))

		Expect(s.PlanUnblock([]directory.Block{{Issuer: issuer, Serial: "a1c"}})).Error().To(MatchError(ContainSubstring("there is no block")))
		lifted, err := s.PlanUnblock([]directory.Block{{Issuer: issuer, Serial: "a1b"}})
		Expect(err).NotTo(HaveOccurred())
		Expect(s.After(lifted).Len()).To(BeZero())
		Expect(verdict(s.After(lifted), stolen)).To(Equal("free"))
	})
})
