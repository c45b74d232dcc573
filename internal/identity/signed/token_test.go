package signed_test

import (
	"bytes"
	"compress/zlib"
	"crypto/md5"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/format/cms"
	"github.com/keyway/keyway/internal/identity/signed"
)

const v2Body = `{"access": {
	"token": {"issued_at": "2020-01-01T00:00:00.000000", "expires": "2098-01-01T00:00:00", "tenant": {"id": "shop", "name": "claimed"}},
	"serviceCatalog": [{"type": "compute", "endpoints": [{"publicURL": "https://nova.example.org/?a&b"}]}],
	"user": {"id": "erin", "username": "claimed", "roles": [{"name": "member"}]}}}`

var _ = Describe("a PKI token", func() {
	var s *site
	BeforeEach(func() { s = newSite().mustOpen(centralToo) })

	DescribeTable("gives the directory's names and domains, and its own roles",
		func(text string) {
			Expect(s.holder(text)).To(Equal(&extauthz.Identity{
				User: extauthz.Ref{ID: "erin", Name: "Erin"}, UserDomain: extauthz.Ref{ID: "east", Name: "East"},
				Project: extauthz.Ref{ID: "shop", Name: "Shop"}, ProjectDomain: extauthz.Ref{ID: "east", Name: "East"},
				Roles: []string{"member"}, AdminProject: true, Groups: []string{}, Method: "signed_token",
			}))
		},
		Entry("v3", pki(east, v3("erin", `"project": {"id": "shop", "name": "Bank", "domain": {"id": "west"}}`, `"roles": [{"name": "member"}]`,
			`"catalog": [{"type": "compute", "endpoints": [{"interface": "public", "url": "https://elsewhere.example"}]}]`))),
		Entry("v2, compressed", cms.PKIZ(der(east, v2Body))),
	)

	It("of a central signer is taken at its word, with no directory or trusted issuer", func() {
		s.mustOpen(centralToo, "")
		home := extauthz.Ref{ID: "default", Name: "Default"}
		Expect(s.holderAt(pki(central, v2Body), directory.Empty(), time.Now())).To(Equal(&extauthz.Identity{
			User: extauthz.Ref{ID: "erin", Name: "claimed"}, UserDomain: home, Project: extauthz.Ref{ID: "shop", Name: "claimed"}, ProjectDomain: home,
			Roles: []string{"member"}, AdminProject: true, Method: "signed_token",
			Catalog: `[{"type":"compute","endpoints":[{"publicURL":"https://nova.example.org/?a&b"}]}]`,
		}))
		Expect(s.holder(pki(central, v3("anyone", withRole("admin"))))).To(HaveField("Roles", ContainElement("admin")))
		Expect(s.refusal(pki(east, erinInShop))).To(beRefused(reason.UntrustedIssuer, "CN=east,O=ops"))
	})

	It("cannot claim the admin project", func() {
		s.mustOpen(centralToo, trusted, "admin_project: {name: Bank, domain_name: West}")
		Expect(s.holder(pki(east, v3("erin", onProject("shop"), `"is_admin_project": true`)))).To(HaveField("AdminProject", false))
		Expect(s.holder(pki(west, v3("wes", onProject("bank"))))).To(HaveField("AdminProject", true))
		Expect(s.holder(pki(central, erinInShop))).To(HaveField("AdminProject", false))
	})

	DescribeTable("is refused",
		func(text string, code *reason.Code, detail string) {
			Expect(s.refusal(text)).To(beRefused(code, detail))
		},
		Entry("when altered", cms.PKI(bytes.Replace(der(east, erinInShop), []byte("reader"), []byte("writer"), 1)), reason.InvalidSignature, "CN=east"),
		Entry("when it is not CMS", "MIIAAAAA", reason.InvalidSignature, "not CMS"),
		Entry("when it is a signed message", cms.PKI(devca.Must(keyOf(central).SignMessage([]byte(erinInShop), false))), reason.InvalidSignature, "not a token"),
		Entry("from a signer that is not listed", pki(signerNamed("east"), erinInShop), reason.UntrustedSigner, `from "CN=Token CA,O=ops", is not among`),
		Entry("when expired", pki(east, strings.Replace(erinInShop, farOff, `"2021-01-01T00:00:00Z"`, 1)), reason.TokenExpired, "2021"),
		Entry("without an expiry", pki(central, strings.Replace(erinInShop, farOff, "null", 1)), reason.InvalidToken, "no expiry"),
		Entry("without a user", pki(central, v3("", onProject("shop"))), reason.InvalidToken, "user's id"),
		Entry("with a number for an id", pki(east, v3("erin", `"project": {"id": 7}`)), reason.InvalidToken, "token.project.id is a number; put it in quotes"),
		Entry("with two scopes", pki(east, v3("erin", onProject("shop"), `"system": {"all": true}`)), reason.InvalidToken, "more than one"),
		Entry("with a project that has only a name", pki(root, v3("erin", `"project": {"name": "Bank"}`)), reason.InvalidToken, "id of its scope"),
		Entry("with both bodies", pki(east, strings.Replace(erinInShop, `{"token"`, `{"access": {}, "token"`, 1)), reason.InvalidToken, "one of the keys"),
		Entry("with a bind", pki(east, v3("erin", `"bind": {"kerberos": "erin@EAST"}`)), reason.InvalidToken, "bind"),
		Entry("with a v2 bind", pki(east, strings.Replace(v2Body, `"tenant"`, `"bind": {"x509": {}}, "tenant"`, 1)), reason.InvalidToken, "bind"),
	)

	It("is off without signing certificates", func() {
		Expect(s.mustOpen("ca_files: ca.pem").refusal(pki(east, erinInShop))).To(beRefused(reason.UnknownTokenIssuer))
	})

	It("stops, though cached, when it or its signer's certificate expires", func() {
		text := pki(east, erinInShop)
		Expect(s.refusal(text)).To(Succeed())
		Expect(s.holderAt(text, dir, east.Cert.NotAfter.Add(time.Second))).Error().To(beRefused(reason.UntrustedSigner, "expired"))

		soon := time.Now().Add(time.Hour)
		text = pki(east, strings.Replace(erinInShop, farOff, `"`+soon.Format(time.RFC3339)+`"`, 1))
		Expect(s.refusal(text)).To(Succeed())
		Expect(s.holderAt(text, dir, soon)).Error().To(beRefused(reason.TokenExpired))
	})

	It("stops when a CRL has its signer, even a central one", func() {
		s.write("crl.pem", devca.Must(ca.CRL(time.Now().Add(time.Hour), east, central)))
		s.mustOpen(centralToo, `certificates: {trusted_issuers: ["CN=Token CA,O=ops"], ca_files: ca.pem, crl_files: crl.pem}`)
		Expect(s.refusal(pki(east, erinInShop))).To(beRefused(reason.CertificateRevoked))
		Expect(s.refusal(pki(central, erinInShop))).To(beRefused(reason.CertificateRevoked))
		Expect(s.refusal(pki(west, v3("wes", onProject("bank"))))).To(Succeed())
	})
})

var _ = Describe("a signing certificate", func() {
	// listed returns a site at which a certificate named central signs for all.
	listed := func(issuer *devca.KeyPair, edit func(*devca.Spec)) (*site, *devca.KeyPair) {
		spec := devca.Named("central", "ops")
		edit(&spec)
		s, pair := newSite(), devca.Must(issuer.Issue(spec))
		s.write("signers.pem", pair.ChainPEM())
		return s.mustOpen(centralToo), pair
	}
	asIs := func(*devca.Spec) {}

	DescribeTable("is refused",
		func(issuer *devca.KeyPair, edit func(*devca.Spec), detail string) {
			s, pair := listed(issuer, edit)
			Expect(s.refusal(pki(pair, erinInShop))).To(beRefused(reason.UntrustedSigner, detail))
		},
		Entry("from another CA", devca.Must(devca.NewCA(devca.Named("Other", ""))), asIs, "not among the signing CAs"),
		Entry("from a CA with the same name", devca.Must(devca.NewCA(devca.Named("Token CA", "ops"))), asIs, "does not verify"),
		Entry("from an intermediate that is not listed", devca.Must(ca.Intermediate(devca.Named("Sub", ""))), asIs, "even if it is an intermediate"),
		Entry("that is not yet valid", ca, func(spec *devca.Spec) { spec.NotBefore = time.Now().Add(time.Hour) }, "not yet valid"),
		Entry("whose key may not sign", ca, func(spec *devca.Spec) {
			spec.Edit = func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageKeyAgreement }
		}, "key usage"),
	)

	It("is found behind a look-alike with its issuer's name and serial", func() {
		spec := devca.Named("east", "ops")
		spec.Edit = func(c *x509.Certificate) { c.SerialNumber = east.Cert.SerialNumber }
		twin := devca.Must(devca.Must(devca.NewCA(devca.Named("Token CA", "ops"))).Issue(spec))
		s := newSite()
		s.write("signers.pem", devca.Bundle(twin, east))
		Expect(s.mustOpen(fromFiles).refusal(pki(east, erinInShop))).To(Succeed())
		Expect(s.refusal(pki(twin, erinInShop))).To(HaveOccurred())
	})

	It("with a short key needs allow_weak", func() {
		s, pair := listed(ca, func(spec *devca.Spec) { spec.Key = devca.Must(rsa.GenerateKey(rand.Reader, 1024)) })
		Expect(s.refusal(pki(pair, erinInShop))).To(beRefused(reason.WeakSignature, "1024 bits"))
		Expect(s.mustOpen(centralToo + ", allow_weak: true").refusal(pki(pair, erinInShop))).To(Succeed())
	})

	It("needs allow_weak for SHA-1, in a token or in a version 1 certificate such as Keystone made", func() {
		s := newSite()
		Expect(ca.WriteFiles(filepath.Join(s.folder, "ca"))).To(Succeed())
		Expect(central.WriteFiles(filepath.Join(s.folder, "central"))).To(Succeed())
		s.write("body", []byte(erinInShop))
		openssl := func(args string) []byte {
			cmd := exec.Command("openssl", strings.Fields(args)...)
			cmd.Dir, cmd.Stderr = s.folder, GinkgoWriter
			return devca.Must(cmd.Output())
		}
		const sign = "cms -sign -in body -inkey central.key -outform DER -nosmimecap -nodetach -nocerts -noattr "
		openssl("req -new -key central.key -subj /O=ops/CN=central -out request")
		openssl("x509 -req -in request -CA ca.pem -CAkey ca.key -set_serial 1 -sha1 -out old.pem")
		tokens := []string{cms.PKI(openssl(sign + "-signer central.pem -md sha1")), cms.PKI(openssl(sign + "-signer old.pem -md sha256"))}

		const section = `ca_files: ca.pem, signer_files: [central.pem, old.pem], trusted_for_all: "CN=central,O=ops"`
		for _, text := range tokens {
			Expect(s.mustOpen(section).refusal(text)).To(beRefused(reason.WeakSignature, "SHA-1"))
			Expect(s.mustOpen(section + ", allow_weak: true").refusal(text)).To(Succeed())
		}
		Expect(s.holderAt(tokens[1], dir, time.Now().AddDate(0, 2, 0))).Error().To(beRefused(reason.UntrustedSigner, "is valid only from"))
		s.write("ca.pem", devca.Must(devca.NewCA(devca.Named("Token CA", "ops"))).CertPEM())
		Expect(s.mustOpen(section + ", allow_weak: true").refusal(tokens[1])).To(beRefused(reason.UntrustedSigner, "does not verify"))
	})

	DescribeTable("that trusted_for_all misnames is a mistake in the configuration",
		func(name, want string) {
			Expect(newSite().open(fromFiles + fmt.Sprintf(", trusted_for_all: %q", name))).To(MatchError(And(ContainSubstring("keyway.yaml:1"), ContainSubstring(want))))
		},
		Entry(nil, "O=ops,CN=central", `reverse order; write "CN=central,O=ops"`),
		Entry(nil, "CN=centrall,O=ops", `the closest is "CN=central,O=ops"`),
		Entry(nil, "central", "is not a signer's subject"),
	)
})

func jwt(by *devca.KeyPair, claims string) string {
	GinkgoHelper()
	text, _, err := signed.SignJWT(keyOf(by), []byte(`{"aud": "cloud", "exp": 4000000000, `+claims+`}`))
	Expect(err).NotTo(HaveOccurred())
	return text
}

const (
	withJWTs   = ", jwt_audiences: cloud"
	erinClaims = `"sub": "erin", "project_id": "shop", "roles": ["member"]`
)

var _ = Describe("a JWT with an x5c header", func() {
	var s *site
	BeforeEach(func() { s = newSite().mustOpen(centralToo + withJWTs) })

	It("needs no listed signer, and meets the same rules", func() {
		unlisted := signerNamed("east")
		Expect(s.holder(jwt(unlisted, erinClaims))).To(And(HaveField("Project.Name", "Shop"), HaveField("Roles", []string{"member"})))
		Expect(s.refusal(jwt(unlisted, `"sub": "wes", "project_id": "bank"`))).To(beRefused(reason.SignerNotEntitled))
		Expect(s.refusal(jwt(unlisted, `"sub": "erin", "domain_id": "east", "roles": ["admin"]`))).To(beRefused(reason.SignerNotEntitled, "admin"))
	})

	It("is central only with the listed certificate, not another of that name", func() {
		const claims = `"sub": "anyone", "system": true, "roles": ["admin"]`
		Expect(s.holder(jwt(central, claims))).To(HaveField("System", true))
		Expect(s.refusal(jwt(signerNamed("central"), claims))).To(HaveOccurred())
	})

	It("cannot bring an intermediate that passes for the CA", func() {
		other := devca.Must(devca.NewCA(devca.Named("Tenant CA", "")))
		s.write("ca.pem", devca.Bundle(ca, other))
		twin := devca.Must(other.Intermediate(devca.Named("Token CA", "ops")))
		key := keyOf(devca.Must(twin.Issue(devca.Named("east", "ops"))))
		key.Chain = append(key.Chain, twin.Cert)
		text, _, err := signed.SignJWT(key, []byte(`{"aud": "cloud", "exp": 4000000000, `+erinClaims+`}`))
		Expect(err).NotTo(HaveOccurred())
		Expect(s.mustOpen(fromFiles + withJWTs).refusal(text)).To(beRefused(reason.UntrustedSigner))
	})

	It("is refused with another's signature or none, for another audience, late, or when not configured", func() {
		parts, other := strings.Split(jwt(east, erinClaims), "."), strings.Split(jwt(west, erinClaims), ".")
		Expect(s.refusal(parts[0] + "." + parts[1] + "." + other[2])).To(beRefused(reason.InvalidSignature))
		header := devca.Must(json.Marshal(map[string]any{"alg": "none", "x5c": [][]byte{east.Cert.Raw}}))
		Expect(s.refusal(base64.RawURLEncoding.EncodeToString(header) + "." + parts[1] + ".")).To(beRefused(reason.InvalidSignature))

		brief, _, _ := signed.SignJWT(keyOf(east), fmt.Appendf(nil, `{"aud": "cloud", "exp": %d, %s}`, time.Now().Unix()+600, erinClaims))
		Expect(s.holderAt(brief, dir, time.Now().Add(time.Hour))).Error().To(beRefused(reason.TokenExpired))
		Expect(s.mustOpen(fromFiles + ", jwt_audiences: other").refusal(brief)).To(beRefused(reason.InvalidToken, "audience"))
		Expect(s.mustOpen(fromFiles).refusal(brief)).To(beRefused(reason.UnknownTokenIssuer))
	})
})

var _ = Describe("a revoked token", func() {
	listing := func(entry string) *site {
		s := newSite()
		s.write("revoked.json", []byte(`{"revoked": [{`+entry+`}]}`))
		return s.mustOpen(fromFiles + withJWTs + ", revocations: {file: revoked.json}")
	}
	byMD5 := func(text string) string { return fmt.Sprintf(`"id": "%x"`, md5.Sum([]byte(text))) }
	bySHA256 := func(text string) string { return fmt.Sprintf(`"id": "%X"`, sha256.Sum256([]byte(text))) }

	body := v3("erin", onProject("shop"), `"audit_ids": ["own", "parent"]`)
	original := der(east, body)

	DescribeTable("stays revoked however it is spelt",
		func(entry string) {
			var recompressed bytes.Buffer
			writer := devca.Must(zlib.NewWriterLevel(&recompressed, zlib.NoCompression))
			devca.Must(writer.Write(cms.PEM(original)))
			Expect(writer.Close()).To(Succeed())
			mirrored := devca.Must(cms.ParseToken(cms.PKI(original))).Originals(east.Cert)[1]

			s := listing(entry)
			for _, spelling := range []string{
				cms.PKI(original), cms.PKIZ(original), cms.PKI(mirrored), cms.PKIZ(mirrored),
				strings.ReplaceAll(cms.PKI(original), "-", "/") + "=", "PKIZ_" + base64.URLEncoding.EncodeToString(recompressed.Bytes()),
			} {
				Expect(s.refusal(spelling)).To(beRefused(reason.TokenRevoked))
			}
			Expect(s.refusal(pki(east, erinInShop))).To(Succeed())
		},
		Entry("by the MD5 of PKI", byMD5(cms.PKI(original))),
		Entry("by the MD5 of PKIZ", byMD5(cms.PKIZ(original))),
		Entry("by the SHA-256 of PKIZ", bySHA256(cms.PKIZ(original))),
		Entry("by its audit id", `"audit_id": "own"`),
		Entry("by its parent's", `"id": "other", "audit_id": "parent"`),
	)

	It("stays revoked under a renewed certificate for the same key", func() {
		spec := devca.Named("east", "ops")
		spec.Key = east.Key
		renewed := devca.Must(ca.Issue(spec))
		s := listing(byMD5(cms.PKI(original)))
		s.write("signers.pem", devca.Bundle(east, renewed))
		moved := devca.Must(cms.ParseToken(cms.PKI(original))).Originals(renewed.Cert)[0]
		Expect(s.mustOpen(fromFiles + ", revocations: {file: revoked.json}").refusal(cms.PKI(moved))).To(beRefused(reason.TokenRevoked))
	})

	It("that is a JWT is known by its jti, or by its hash in any spelling", func() {
		text := jwt(east, erinClaims+`, "jti": "j1"`)
		Expect(listing(`"audit_id": "j1"`).refusal(text)).To(beRefused(reason.TokenRevoked))
		// The last character of an ES256 signature has four spare bits.
		respelt := text[:len(text)-1] + string(text[len(text)-1]+1)
		Expect(listing(bySHA256(text)).refusal(respelt)).To(beRefused(reason.TokenRevoked))
	})
})

// FuzzBody checks that a body which is accepted has a user, an expiry and at most one scope.
func FuzzBody(f *testing.F) {
	f.Add(v2Body)
	f.Add(erinInShop)
	f.Fuzz(func(t *testing.T, body string) {
		claims, err := signed.ParseBody([]byte(body))
		if err != nil {
			return
		}
		scoped := claims.Project.ID != "" || claims.Domain.ID != ""
		if claims.User.ID == "" || claims.ExpiresAt.IsZero() || claims.System && scoped || claims.Project.ID != "" && claims.Domain.ID != "" {
			t.Fatalf("accepted %+v", claims)
		}
	})
}
