package integration_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("an identity that Envoy's jwt_authn filter verified", Ordered, ContinueOnFailure, func() {
	const issuer = "https://login.example.com"
	var (
		lab   *harness.Lab
		envoy *harness.Envoy
		key   *ecdsa.PrivateKey
	)

	bearer := func(key *ecdsa.PrivateKey, issuer, user string, groups ...string) string {
		signer := devca.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, nil))
		claims := jwt.Claims{Issuer: issuer, Subject: user, Audience: jwt.Audience{"orders"}, Expiry: jwt.NewNumericDate(time.Now().Add(time.Hour))}
		return "Authorization: Bearer " + devca.Must(jwt.Signed(signer).Claims(claims).Claims(map[string]any{"groups": groups}).Serialize())
	}

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("directory.yaml", strings.NewReplacer(
			"assignments:\n", "groups: [{id: buyers, name: buyers, domain_id: acme}]\nassignments:\n  - {role: reader, group: buyers, project: shop}\n",
			"mappings:\n", `mappings:
  - id: by-claims
    rules:
      - local:  [{user: {name: "{0}"}}, {groups: "{1}", domain: {id: acme}}]
        remote: [{type: sub}, {type: groups}]
`,
			"identity_providers:\n", `identity_providers:
  - {issuer: "`+issuer+`", protocols: {openid: by-claims}}
  - {issuer: "https://other.example.com", protocols: {openid: by-claims}}
`).Replace(shopDirectory))
		key = devca.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
		keys := devca.Must(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: key.Public(), Algorithm: "ES256"}}}))
		guide := codeBlocks("docs/guides/envoy.md", "Identities from another filter", "yaml")
		filter := strings.Replace(guide[0], "jwks.json", lab.Write("jwks.json", string(keys)), 1)
		envoy = lab.Edge(lab.Keyway(shopConfig+guide[2]), harness.Prepend(harness.Manager, "http_filters", filter), harness.Patch(harness.Authz, guide[1]))
	})

	It("needs only a mapping to become a user with roles", func() {
		Expect(envoy.Do(getOrder(nil, bearer(key, issuer, "robin", "staff", "buyers")))).
			To(beAllowedWith("X-User-Name", "robin", "X-Project-Id", "shop", "X-Roles", "reader"))
	})

	It("gets nothing from groups that the directory lacks", func() {
		Expect(envoy.Traced(getOrder(nil, bearer(key, issuer, "robin", "staff")))).To(beDeniedFor(http.StatusUnauthorized, "no_groups"))
	})

	It("is refused if its issuer is not trusted", func() {
		Expect(envoy.Traced(getOrder(nil, bearer(key, "https://other.example.com", "robin", "buyers")))).
			To(beDeniedFor(http.StatusUnauthorized, "untrusted_metadata"))
	})

	It("cannot come from a token that failed verification, or from headers", func() {
		otherKey := devca.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
		Expect(envoy.Do(getOrder(nil, bearer(otherKey, issuer, "robin", "buyers"))).Status).To(Equal(http.StatusUnauthorized))
		Expect(envoy.Traced(getOrder(nil, "iss: "+issuer, "sub: robin", "groups: buyers"))).To(beDeniedFor(http.StatusUnauthorized, "no_credentials"))
	})

	It("cannot break out of a header", func() {
		Expect(envoy.Do(getOrder(nil, bearer(key, issuer, "robin\r\nX-Roles: admin", "buyers")))).To(beDenied(http.StatusUnauthorized))
	})

	It("leaves certificates working on the same listener", func() {
		Expect(envoy.Do(getOrder(lab.User("alex")))).To(beAllowedWith("X-User-Id", "alex"))
	})
})
