package signed_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/identity/signed"
	"github.com/keyway/keyway/internal/identity/token"
)

func withRecord(record directory.Record) *directory.Snapshot {
	return dir.After(directory.Changes{{Action: directory.Update, Entry: directory.Entry{Record: record, Owner: directory.Operator}}})
}

func blockOf(pair *devca.KeyPair) directory.Block {
	return directory.Block{Issuer: "CN=Token CA,O=ops", Serial: directory.SerialText(pair.Cert.SerialNumber)}
}

var _ = DescribeTable("a token's body is refused", func(body, complaint string) {
	Expect(signed.ParseBody([]byte(body))).Error().To(MatchError(ContainSubstring(complaint)))
},
	Entry("with a project and a domain", v3("erin", onProject("shop"), `"domain": {"id": "east"}`), "more than one"),
	Entry("with a domain and the system", v3("erin", onSystem, `"domain": {"id": "east"}`), "more than one"),
	Entry("with a domain's name alone", v3("erin", `"domain": {"name": "East"}`), "the id of its scope"),
	Entry("with a time that is none", strings.Replace(v3("erin"), farOff, `"soon"`, 1), "parsing time"),
)

var _ = Describe("the commands' verdict on a token", Ordered, ContinueOnFailure, func() {
	var s *site
	BeforeAll(func() {
		s = newSite()
		s.write("revoked.json", []byte(`{"revoked": [{"id": "x", "audit_id": "listed"}]}`))
		s.mustOpen(centralToo + withJWTs + ", max_age: 1h, revocations: {file: revoked.json}")
	})
	judge := func(text string, in *directory.Snapshot) signed.Verdict {
		verdict, _, err := s.verifier.JudgeToken(context.Background(), text, in, time.Now())
		Expect(err).NotTo(HaveOccurred())
		return verdict
	}
	audited := func(ids string) string { return pki(central, v3("erin", `"audit_ids": [`+ids+`]`)) }
	withChain := func(name string, chain any) string {
		header := devca.Must(json.Marshal(map[string]any{"alg": "ES256", name: chain}))
		return base64.RawURLEncoding.EncodeToString(header) + ".e30.AAAA"
	}

	DescribeTable("is", func(text string, in *directory.Snapshot, code *reason.Code) {
		Expect(judge(text, in)).To(And(HaveField("Valid", false), HaveField("Reason", code.Name)))
	},
		Entry("expired", pki(central, strings.Replace(v3("erin"), "2098", "2021", 1)), dir, reason.TokenExpired),
		Entry("revoked by the list", audited(`"listed"`), dir, reason.TokenRevoked),
		Entry("revoked with its parent in the store", audited(`"a", "parent"`),
			withRecord(directory.Revocation{TokenID: "signed-audit:parent", ExpiresAt: time.Now().Add(time.Hour)}), reason.TokenRevoked),
		Entry("blocked for its signer", audited(`"a"`), withRecord(blockOf(central)), reason.Blocked),
		Entry("blocked for its user", audited(`"a"`), withRecord(directory.Block{UserID: "erin"}), reason.Blocked),
		Entry("blocked for its signer's user", pki(east, erinInShop), withRecord(directory.Block{UserID: "east-signer"}), reason.Blocked),
		Entry("unsigned, with no certificate", withChain("x5c", []string{}), dir, reason.InvalidSignature),
		// go-jose does not look at a member in upper case, and Go's decoder does.
		Entry("unsigned, with a malformed one", withChain("X5C", []string{"AAAA"}), dir, reason.InvalidSignature),
	)

	It("is unsigned if only the start of x5c can be read", func() {
		Expect(judge(withChain("X5C", []any{east.Cert.Raw, 1}), dir)).To(HaveField("Detail", ContainSubstring("has no certificate")))
	})

	It("is revoked for a JWT that the store names", func() {
		text := jwt(east, erinClaims)
		found := devca.Must(s.tokens.Find(context.Background(), text, nil, time.Now()))
		Expect(judge(text, dir)).To(HaveField("Valid", true))
		Expect(judge(text, withRecord(directory.Revocation{TokenID: found.ID, ExpiresAt: found.ExpiresAt}))).To(HaveField("Reason", reason.TokenRevoked.Name))
	})

	It("is none once the list is too old", func() {
		_, _, err := s.verifier.JudgeToken(context.Background(), audited(`"a"`), dir, time.Now().Add(2*time.Hour))
		Expect(err).To(beRefused(reason.SigningDataStale, "is taking too long"))
		Expect(s.verifier.RevocationList(context.Background(), dir, true, time.Now().Add(2*time.Hour))).Error().To(beRefused(reason.SigningDataStale))
	})
})

var _ = It("lets no service token carry a signed token past its expiry", func(ctx SpecContext) {
	keystone := httptest.NewServer(http.NotFoundHandler())
	DeferCleanup(keystone.Close)
	s := newSite().mustOpen(centralToo, trusted, `tokens: {keystone: {url: "`+keystone.URL+`", username: keyway, password: secret, system_scope: all}}`)
	use := func(body string) error {
		presented := devca.Must(token.FromHeaders([]extauthz.Header{
			{Name: "x-auth-token", Value: pki(central, body)}, {Name: "x-service-token", Value: pki(central, v3("clerk", onProject("shop"), withRole("service")))},
		}))
		_, err := s.tokens.Authenticate(ctx, &token.Request{Presented: presented}, dir, time.Now())
		return err
	}
	Expect(use(erinInShop)).To(Succeed())
	Expect(use(strings.Replace(erinInShop, "2098", "2021", 1))).To(beRefused(reason.TokenExpired))
})

var _ = It("trusts no signer whose name cannot be read", func() {
	spec := devca.Named("east", "ops")
	// CN=east with a second value, which Go's parser skips.
	spec.Edit = func(c *x509.Certificate) {
		c.RawSubject = []byte("\x30\x11\x31\x0f\x30\x0d\x06\x03\x55\x04\x03\x0c\x04east\x05\x00")
	}
	text := jwt(devca.Must(ca.Issue(spec)), erinClaims)
	Expect(newSite().mustOpen(fromFiles + withJWTs).refusal(text)).To(beRefused(reason.UntrustedSigner, "cannot be read"))
})

var _ = It("signs no JWT whose scope is malformed", func() {
	_, _, err := signed.SignJWT(keyOf(east), []byte(`{"aud": "cloud", "exp": 4e9, "sub": "erin", "project_id": 1}`))
	Expect(err).To(MatchError(ContainSubstring("project_id is a number")))
})

var _ = Describe("the verdict on a message", func() {
	onEast := signed.Purpose{Rule: signed.MessageRule, Scope: directory.Scope{DomainID: "east"}}
	message := func(by *devca.KeyPair, detached bool) []byte {
		return devca.Must(keyOf(by).SignMessage([]byte("reboot"), detached))
	}

	DescribeTable("is a refusal", func(raw []byte, in *directory.Snapshot, code *reason.Code, detail string) {
		verdict, content, err := newSite().mustOpen(centralToo).verifier.JudgeMessage(context.Background(), raw, nil, onEast, in, time.Now())
		Expect(err).NotTo(HaveOccurred())
		Expect(verdict).To(And(HaveField("Reason", code.Name), HaveField("Detail", ContainSubstring(detail))))
		Expect(content).To(BeNil())
	},
		Entry("of what is no message", []byte("reboot"), dir, reason.InvalidSignature, "cannot be read"),
		Entry("of a signature without its content", message(east, true), dir, reason.InvalidSignature, "a detached signature"),
		Entry("of a blocked signer", message(east, false), withRecord(blockOf(east)), reason.Blocked, "is refused by"),
		Entry("even one that is trusted for all", message(central, false), withRecord(blockOf(central)), reason.Blocked, "is refused by"),
	)

	It("is none for a purpose without a scope, even from a signer that is trusted for all", func() {
		_, _, err := newSite().mustOpen(centralToo).verifier.JudgeMessage(context.Background(), message(central, false), nil, signed.Purpose{Rule: signed.MessageRule}, dir, time.Now())
		Expect(err).To(MatchError(ContainSubstring("exactly one scope")))
	})
})

var _ = It("gives neither a verdict nor certificates while those cannot be fetched", func(ctx SpecContext) {
	server := httptest.NewServer(http.NotFoundHandler())
	DeferCleanup(server.Close)
	s := newSite().mustOpen(`ca_url: "` + server.URL + `", signer_files: signers.pem`)
	Expect(s.refusal(pki(east, erinInShop))).To(beRefused(reason.SigningDataStale, "could not be read: "))
	_, _, err := s.verifier.Certificates(ctx, time.Now())
	Expect(err).To(beRefused(reason.SigningDataStale))
})

var _ = It("ends a remembered JWT of a signer that was trusted for all, once that is no longer listed", func() {
	source := newPublisher()
	source.set(signingPath, string(devca.Bundle(east, central)))
	s := newSite().mustOpen(source.section() + withJWTs + `, max_age: 1h, cache_time: 10ms, trusted_for_all: "CN=central,O=ops"`).run()
	text := jwt(central, `"sub": "anyone", "system": true, "roles": ["admin"]`)
	Eventually(s.refusal).WithArguments(text).Should(Succeed())
	source.set(signingPath, string(east.CertPEM()))
	Eventually(s.refusal).WithArguments(text).Should(beRefused(reason.UntrustedSigner, "no longer among"))
})

// Go's own verification refuses SHA-1, so under allow_weak keyway makes these checks itself.
var _ = DescribeTable("a certificate that is signed with SHA-1", func(editCA, editLeaf func(*x509.Certificate), detail string) {
	issuer := devca.Must(devca.NewCA(devca.Spec{Subject: ca.Cert.Subject, Key: ca.Key, Edit: editCA}))
	spec := devca.Named("central", "ops")
	spec.Edit = func(c *x509.Certificate) {
		if c.SignatureAlgorithm = x509.ECDSAWithSHA1; editLeaf != nil {
			editLeaf(c)
		}
	}
	leaf := devca.Must(ca.Issue(spec))
	s := newSite()
	s.write("ca.pem", issuer.CertPEM())
	s.write("signers.pem", leaf.CertPEM())
	if err := s.mustOpen(centralToo + ", allow_weak: true").refusal(cms.PKI(der(leaf, erinInShop))); detail == "" {
		Expect(err).NotTo(HaveOccurred())
	} else {
		Expect(err).To(beRefused(reason.UntrustedSigner, detail))
	}
},
	Entry("passes if it is sound", nil, nil, ""),
	Entry("is refused before its time", nil, func(c *x509.Certificate) { c.NotBefore = time.Now().Add(time.Hour) }, "is valid only from"),
	Entry("from an issuer that is no CA", func(c *x509.Certificate) { c.IsCA = false }, nil, "not a CA"),
	Entry("or may not sign certificates", func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageCRLSign }, nil, "not a CA"),
	Entry("or has name constraints", func(c *x509.Certificate) { c.PermittedDNSDomains = []string{"ops.test"} }, nil, "cannot be checked"),
	Entry("with an unknown critical extension", nil, func(c *x509.Certificate) {
		c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 2, 3}, Critical: true, Value: asn1.NullBytes}}
	}, "cannot be checked"),
)

var _ = It("calls SHA-1 weak with an RSA key too", func() {
	issuer := devca.Must(devca.NewCA(devca.Spec{Subject: ca.Cert.Subject, Key: devca.Must(rsa.GenerateKey(rand.Reader, 2048))}))
	spec := devca.Named("central", "ops")
	spec.Edit = func(c *x509.Certificate) { c.SignatureAlgorithm = x509.SHA1WithRSA }
	leaf, s := devca.Must(issuer.Issue(spec)), newSite()
	s.write("ca.pem", issuer.CertPEM())
	s.write("signers.pem", leaf.CertPEM())
	Expect(s.mustOpen(centralToo).refusal(pki(leaf, erinInShop))).To(beRefused(reason.WeakSignature, "SHA-1"))
})

var _ = It("signs the revocation list unless it is asked for plain", func(ctx SpecContext) {
	s := newSite()
	s.write("list.pem", central.CertPEM())
	s.write("list.key", devca.Must(central.KeyPEM()))
	s.mustOpen(fromFiles + ", cert_file: list.pem, key_file: list.key")
	Expect(s.verifier.RevocationList(ctx, dir, true, time.Now())).To(HavePrefix(`{"signed":`))
	Expect(s.verifier.RevocationList(ctx, dir, false, time.Now())).To(MatchJSON(`{"revoked": []}`))
})
