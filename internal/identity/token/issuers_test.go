package token_test

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/identity/authn"
	"github.com/keyway/keyway/internal/identity/token"
)

var _ = Describe("tokens as real issuers make them", func() {
	var (
		issuer   *scripted
		verifier *token.Verifier
		dir      *directory.Snapshot
	)
	hour := start.Add(time.Hour)
	use := func(text string) error {
		_, err := present(verifier, dir, start, token.Request{}, "x-auth-token: "+text)
		return err
	}
	revoke := func(text string) {
		found := devca.Must(verifier.Find(context.Background(), text, nil, start))
		dir = changed(dir, directory.Revocation{TokenID: found.ID, ExpiresAt: hour})
	}
	jwtWith := func(claims string) string {
		return strings.TrimSuffix(unsignedJWT(fmt.Sprintf(`{"iss": %q, %s}`, issuer.URL, claims)), "x") + strings.Repeat("_", 341) + "A"
	}

	BeforeEach(func() {
		issuer = newScripted()
		dir, verifier = shop(issuer.URL), verifierOf("tokens:\n  oauth:\n"+issuer.asIntrospector(""))
		issuer.always(http.StatusOK, `{"active": true, "sub": "alex"}`)
	})

	DescribeTable("pass introspection only as access tokens",
		func(access string, others ...string) {
			issuer.answers(func(asked string, _ *http.Request) (int, string) {
				return http.StatusOK, `{"active": true, "sub": "alex", ` + string(devca.Must(base64.RawURLEncoding.DecodeString(asked))) + `}`
			})
			Expect(use(base64.RawURLEncoding.EncodeToString([]byte(access)))).To(Succeed())
			for _, other := range others {
				Expect(use(base64.RawURLEncoding.EncodeToString([]byte(other)))).To(And(beDenied(reason.InvalidToken), MatchError(ContainSubstring("its access token"))), other)
			}
		},
		Entry("Dex and Hydra", `"token_type": "Bearer", "token_use": "access_token"`, `"token_type": "Bearer", "token_use": "refresh_token"`),
		Entry("Keycloak", `"typ": "Bearer", "token_type": "Bearer"`, `"typ": "Refresh"`, `"typ": "Offline"`, `"typ": "ID", "token_type": "Bearer"`, `"typ": "Logout"`),
		Entry("Okta", `"token_type": "Bearer", "aud": "api", "jti": "AT.1", "device_id": "d"`, `"token_type": "Bearer", "device_id": "d"`, `"token_type": "Bearer", "jti": "ID.1"`),
		Entry("OpenIddict", `"token_type": "Bearer", "token_usage": "access_token"`, `"token_usage": "refresh_token"`, `"token_type": "Bearer", "token_usage": "id_token"`),
		Entry("Cognito's claims", `"token_use": "access"`, `"token_use": "id"`),
		Entry("others", `"token_type": "urn:ietf:params:oauth:token-type:access_token"`, `"token_type": "id_token"`, `"token_type": "DPoP"`, `"token_use": ["refresh"]`, `"token_use": 1`),
	)

	It("are refused if the JWT says what the answer leaves out", func() {
		Expect(use(jwtWith(`"typ": "Bearer"`))).To(Succeed())
		Expect(use(jwtWith(`"typ": "ID"`))).To(beDenied(reason.InvalidToken))
	})

	It("stay revoked however they are spelled", func() {
		jwt, opaque := jwtWith(`"n": 1`), strings.Repeat("_", 42)+"A.signature"
		revoke(jwt)
		revoke(opaque)
		for _, spelling := range []string{
			jwt, strings.TrimSuffix(jwt, "A") + "B", jwt + "==", jwt + ".more", strings.ReplaceAll(jwt, "__", "//"), strings.Replace(jwt, "____", "AAAA", 1),
			opaque, strings.Replace(opaque, "A.", "B.", 1), strings.Replace(opaque, "A.", "A=.", 1),
		} {
			Expect(use(spelling)).To(beDenied(reason.TokenRevoked), spelling)
		}
		Expect(use(`{"payload":"e30"}`)).To(beDenied(reason.InvalidToken))
		revoke("short-token-1")
		for _, other := range []string{jwtWith(`"n": 2`), "short-token-2"} {
			Expect(use(other)).To(Succeed())
		}
	})

	It("stay revoked by the hash of their text", func() {
		jwt := jwtWith(`"n": 1`)
		dir = changed(dir, directory.Revocation{TokenID: fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(issuer.URL+"\x00"+jwt))), ExpiresAt: hour})
		Expect(use(jwt)).To(beDenied(reason.TokenRevoked))
		Expect(use(strings.TrimSuffix(jwt, "A") + "B")).To(beDenied(reason.TokenRevoked))
	})

	It("have a value for each scope", func() {
		attributes := authn.FromClaims(map[string]any{"scp": "orders.read guest", "scope": []any{"a", "b c"}, "name": "Alex B"})
		Expect(attributes).To(BeEquivalentTo(map[string][]string{"scp": {"orders.read", "guest", "orders.read guest"}, "scope": {"a", "b", "c", "b c"}, "name": {"Alex B"}}))
	})

	DescribeTable("give a mapping each of their scopes", func(scope string) {
		edit := devca.Must(directory.Parse("mapping.yaml", []byte(`mappings: [{id: m, rules: [{local: [{user: {id: alex, type: local}}],
  remote: [{type: scope, any_one_of: [write]}, {type: scope, not_any_of: [read write]}]}]}]`)))
		dir = devca.Must(dir.With(edit))
		issuer.always(http.StatusOK, `{"active": true, "sub": "alex", "scope": `+scope+`}`)
		Expect(use("opaque")).To(Succeed())
	},
		Entry("as text, the whole of which is no scope", `"read write"`),
		Entry("as a list", `["read", "write"]`),
	)

	Describe("from Keystone", func() {
		BeforeEach(func() { verifier = verifierOf("tokens:\n" + issuer.asKeystone()) })

		It("end with the token that they were rescoped from", func() {
			issuer.answers(func(asked string, _ *http.Request) (int, string) {
				return http.StatusOK, strings.Replace(keystoneBody(hour, ""), "audit\"]", strings.ReplaceAll(asked, "-of-", `", "`)+`"]`, 1)
			})
			revoke("first-of-parent")
			Expect(use("parent")).To(Succeed())
			Expect(use("second-of-parent")).To(Succeed())
			revoke("parent")
			Expect(use("second-of-parent")).To(beDenied(reason.TokenRevoked))
			Expect(use("third-of-parent")).To(beDenied(reason.TokenRevoked))
			Expect(use("child-of-other")).To(Succeed())
		})

		DescribeTable("are blamed for a 403 unless it is about keyway's login",
			func(message string, code *reason.Code) {
				issuer.always(http.StatusForbidden, `{"error": {"code": 403, "message": "You are not authorized to perform the requested action`+message+`"}}`)
				Expect(use("t")).To(beDenied(code))
			},
			Entry("a disabled trustor", ".", reason.InvalidToken),
			Entry("a login without the service role", ": identity:validate_token.", reason.IssuerUnavailable),
		)
	})
})
