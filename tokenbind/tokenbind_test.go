package tokenbind_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/tokenbind"
)

func TestTokenbind(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "tokenbind")
}

type members = map[string]any

var (
	now      = time.Unix(1_800_000_000, 0)
	owner    = tokenbind.FromCertificate([]byte("abc"))
	key      = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	signer   = devca.Must(tokenbind.NewSigner(key))
	verifier = tokenbind.Verifier{Issuer: "https://i", Audiences: []string{"orders"}, Keys: tokenbind.Publish(signer)}
	claims   = tokenbind.Claims{
		Issuer: "https://i", Audience: []string{"orders"}, Subject: "alex", ClientID: "alex", ID: "1", Scope: "a b",
		IssuedAt: now, ExpiresAt: now.Add(time.Hour), Thumbprint: owner.RFC8705,
	}
)

// foreign signs a payload as another library's user would, with no key id.
func foreign(with jose.SigningKey, typ jose.ContentType, payload []byte) string {
	signed := devca.Must(devca.Must(jose.NewSigner(with, (&jose.SignerOptions{}).WithType(typ))).Sign(payload))
	return devca.Must(signed.CompactSerialize())
}

func payload(changes members) []byte {
	all := members{"iss": "https://i", "aud": "orders", "exp": now.Unix() + 1, "cnf": members{"x5t#S256": owner.RFC8705}}
	maps.Copy(all, changes)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	return devca.Must(json.Marshal(all))
}

func changed(changes members) string {
	return foreign(jose.SigningKey{Algorithm: jose.EdDSA, Key: key}, "application/AT+JWT", payload(changes))
}

var _ = Describe("thumbprints", func() {
	// SHA-256 of "abc" is the example of FIPS 180.
	bare := devca.Must(tokenbind.FromHash("ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"))
	other := tokenbind.FromCertificate([]byte("other"))

	It("has both encodings", func() {
		Expect(owner.RFC8705).To(Equal("ungWv48Bz-pBQUDeXa4iI7ADYaOWF3qctBD_YfIAFa0"))
		Expect(owner.Keystone).To(And(HaveLen(44), HaveSuffix("=")))
		Expect(tokenbind.FromHash("abc")).Error().To(HaveOccurred())
	})

	DescribeTable("confirms",
		func(holder tokenbind.Thumbprints, x5t string, want error) {
			if want == nil {
				Expect(holder.Confirm(x5t)).To(Succeed())
			} else {
				Expect(holder.Confirm(x5t)).To(MatchError(want))
			}
		},
		Entry("RFC 8705's", owner, owner.RFC8705, nil),
		Entry("Keystone's", owner, owner.Keystone, nil),
		Entry("RFC 8705's from a hash", bare, owner.RFC8705, nil),
		Entry("RFC 8705's with padding", bare, owner.RFC8705+"=", nil),
		Entry("not Keystone's from a hash", bare, owner.Keystone, tokenbind.ErrNeedCertificate),
		Entry("not another's", owner, other.RFC8705, tokenbind.ErrOtherCertificate),
		Entry("not another's in Keystone's encoding", owner, other.Keystone, tokenbind.ErrOtherCertificate),
		Entry("not an empty one", bare, "", tokenbind.ErrOtherCertificate),
		Entry("not bare padding", bare, "=", tokenbind.ErrNeedCertificate),
		Entry("nothing without a certificate", tokenbind.Thumbprints{}, "", tokenbind.ErrNoCertificate),
	)
})

var _ = Describe("tokens", func() {
	DescribeTable("come back as signed, through a published key set",
		func(newKey func() crypto.Signer) {
			own := devca.Must(tokenbind.NewSigner(newKey()))
			sent := claims
			sent.JSON = json.RawMessage(`{"tier":"gold","sub":"admin"}`)
			published := devca.Must(json.Marshal(tokenbind.Publish(signer, own)))
			Expect(string(published)).NotTo(ContainSubstring(`"d"`))

			v := verifier
			v.Keys = devca.Must(tokenbind.ParseKeySet(published))
			got, err := v.Verify(devca.Must(own.Sign(sent)), owner, now)
			Expect(err).NotTo(HaveOccurred())
			Expect(string(got.JSON)).To(ContainSubstring(`"tier":"gold"`))
			got.JSON = nil
			Expect(got).To(Equal(claims))
		},
		Entry("P-256", func() crypto.Signer { return devca.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }),
		Entry("P-384", func() crypto.Signer { return devca.Must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)) }),
		Entry("RSA", func() crypto.Signer { return devca.Must(rsa.GenerateKey(rand.Reader, 2048)) }),
	)

	It("are accepted from an issuer whose clock is a little ahead", func() {
		Expect(verifier.Verify(changed(members{"nbf": now.Unix() + 30, "scope": []string{"a"}}), owner, now)).To(HaveField("Issuer", "https://i"))
	})

	stranger := ed25519.NewKeyFromSeed([]byte(strings.Repeat("x", ed25519.SeedSize)))
	encode := base64.RawURLEncoding.EncodeToString
	DescribeTable("are refused",
		func(token, message string) {
			got, err := verifier.Verify(token, owner, now)
			Expect(err).To(MatchError(ContainSubstring(message)))
			Expect(got).To(BeZero())
		},
		Entry("at the second of expiry", changed(members{"exp": now.Unix()}), "has expired"),
		Entry("with an expiry of zero", changed(members{"exp": 0}), "has expired"),
		Entry("without an expiry", changed(members{"exp": nil}), "no expiry"),
		Entry("before their time", changed(members{"nbf": now.Unix() + 120}), "not valid before"),
		Entry("from another issuer", changed(members{"iss": "https://i/"}), "issuer"),
		Entry("for another audience", changed(members{"aud": []string{"billing"}}), "audience"),
		Entry("for no audience", changed(members{"aud": nil}), "audience"),
		Entry("unbound", changed(members{"cnf": nil}), "not bound"),
		Entry("bound to a DPoP key", changed(members{"cnf": members{"jkt": "x"}}), "cannot be confirmed"),
		Entry("with an empty cnf", changed(members{"cnf": members{}}), "cannot be confirmed"),
		Entry("with a cnf that is no object", changed(members{"cnf": "x"}), "malformed"),
		Entry("with a claim twice", foreign(jose.SigningKey{Algorithm: jose.EdDSA, Key: key}, "at+jwt", []byte(`{"iss":"a","iss":"https://i"}`)), "malformed"),
		Entry("as an ID token", foreign(jose.SigningKey{Algorithm: jose.EdDSA, Key: key}, "JWT", payload(nil)), `type is "JWT"`),
		Entry("signed by a stranger", foreign(jose.SigningKey{Algorithm: jose.EdDSA, Key: stranger}, "at+jwt", payload(nil)), "signature is wrong"),
		Entry("signed with an unknown key id", devca.Must(devca.Must(tokenbind.NewSigner(stranger)).Sign(claims)), tokenbind.ErrUnknownKey.Error()),
		Entry("with the public key as an HMAC secret", foreign(jose.SigningKey{Algorithm: jose.HS256, Key: []byte(key[32:])}, "at+jwt", payload(nil)), "not a JWT signed"),
		Entry("unsigned", encode([]byte(`{"alg":"none","typ":"at+jwt"}`))+"."+encode(payload(nil))+".", "not a JWT signed"),
	)

	It("are held to the algorithms and types configured", func() {
		v := verifier
		v.Types = []string{"JWT"}
		token := foreign(jose.SigningKey{Algorithm: jose.EdDSA, Key: key}, "JWT", payload(nil))
		Expect(v.Verify(token, owner, now)).Error().NotTo(HaveOccurred())
		v.Algorithms = []string{"ES256"}
		Expect(v.Verify(token, owner, now)).Error().To(MatchError(ContainSubstring("algorithm is EdDSA")))
	})

	It("are not signed unbound, nor with a weak key", func() {
		unbound := claims
		unbound.Thumbprint = ""
		Expect(signer.Sign(unbound)).Error().To(HaveOccurred())
		Expect(tokenbind.NewSigner(devca.Must(rsa.GenerateKey(rand.Reader, 1024)))).Error().To(MatchError(ContainSubstring("1024 bits")))
	})

	It("are not verified by a set's secrets, encryption keys or short keys", func() {
		weak := devca.Must(rsa.GenerateKey(rand.Reader, 1024))
		set := members{"keys": []any{
			members{"kty": "future"}, jose.JSONWebKey{Key: []byte("secret")}, jose.JSONWebKey{Key: key.Public(), Use: "enc"}, jose.JSONWebKey{Key: weak.Public()},
		}}
		Expect(json.Marshal(devca.Must(tokenbind.ParseKeySet(devca.Must(json.Marshal(set)))))).To(MatchJSON(`{"keys":[]}`))
		Expect(tokenbind.ParseKeySet([]byte(`{}`))).Error().To(HaveOccurred())
	})
})

// FuzzInspect looks for a token that passes and says something that was not signed.
func FuzzInspect(f *testing.F) {
	token := devca.Must(signer.Sign(claims))
	signed := devca.Must(verifier.Inspect(token, now)).JSON
	f.Add(token)
	f.Add("e30.e30.")
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := verifier.Inspect(text, now); err == nil && string(got.JSON) != string(signed) {
			t.Fatalf("%q passed with the claims %s", text, got.JSON)
		}
	})
}
