package tokenbind_test

import (
	"crypto/ed25519"
	"encoding/json"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/tokenbind"
)

var _ = DescribeTable("no token is signed", func(spoil func(*tokenbind.Claims)) {
	spoilt := claims
	spoil(&spoilt)
	Expect(signer.Sign(spoilt)).Error().To(HaveOccurred())
},
	Entry("without an issuer", func(c *tokenbind.Claims) { c.Issuer = "" }),
	Entry("without a subject", func(c *tokenbind.Claims) { c.Subject = "" }),
	Entry("without an audience", func(c *tokenbind.Claims) { c.Audience = nil }),
	Entry("without an expiry", func(c *tokenbind.Claims) { c.ExpiresAt = time.Time{} }),
	Entry("with further claims that are no object", func(c *tokenbind.Claims) { c.JSON = json.RawMessage("[]") }),
)

var _ = Describe("a verifier that was set up in part", func() {
	It("accepts nothing without an issuer, or without keys", func() {
		nameless, keyless := verifier, verifier
		nameless.Issuer, keyless.Keys = "", nil
		Expect(nameless.Inspect(changed(members{"iss": nil}), now)).Error().To(MatchError(ContainSubstring("issuer")))
		Expect(keyless.Inspect(changed(nil), now)).Error().To(MatchError(tokenbind.ErrUnknownKey))
	})

	DescribeTable("says why a token's key does not serve", func(published, complaint string) {
		lacking := verifier
		lacking.Keys = devca.Must(tokenbind.ParseKeySet([]byte(`{"keys": [` + published + `]}`)))
		text := foreign(jose.SigningKey{Algorithm: jose.EdDSA, Key: jose.JSONWebKey{Key: key, KeyID: "k"}}, "at+jwt", payload(nil))
		Expect(lacking.Inspect(text, now)).Error().To(MatchError(ContainSubstring(complaint)))
	},
		Entry("if it is of an unknown type", `{"kid": "k", "kty": "new"}`, "cannot be read"),
		Entry("or another under the same id", string(devca.Must(json.Marshal(jose.JSONWebKey{Key: ed25519.NewKeyFromSeed([]byte(strings.Repeat("s", 32))).Public(), KeyID: "k"}))), "signature is wrong"),
		Entry("or for another algorithm", string(devca.Must(json.Marshal(jose.JSONWebKey{Key: key.Public(), KeyID: "k", Algorithm: "ES256"}))), "the key is for ES256"),
	)

	It("has no keys from a set that is only partly sound", func() {
		Expect(tokenbind.ParseKeySet([]byte(`{"keys": [], "keys": 1}`))).Error().To(MatchError(ContainSubstring("not a JWK Set")))
	})
})

var _ = It("makes no thumbprint of a hash that is short, or has more after it", func() {
	for _, hash := range []string{"abcd", strings.Repeat("ab", 32) + "zz"} {
		Expect(tokenbind.FromHash(hash)).Error().To(HaveOccurred(), hash)
	}
})
