package token

import (
	"encoding/base64"
	"strings"
	"testing"
)

// FuzzText checks that padding, the other base64 alphabet or another signature does
// not make a token another one, which its revocation would miss.
func FuzzText(f *testing.F) {
	f.Add([]byte(`{"alg":"ES256","x5c":[]}`), []byte(`{"iss":"https://a.example","sub":"???>>>"}`), []byte(strings.Repeat("\xfb\xff", 20)))
	f.Fuzz(func(t *testing.T, header, claims, signature []byte) {
		_, _ = CheckID(string(claims))
		spelt := func(encoding *base64.Encoding, parts ...[]byte) *Text {
			var texts []string
			for _, part := range parts {
				texts = append(texts, encoding.EncodeToString(part))
			}
			text, _ := readText(strings.Join(texts, "."))
			return text
		}
		jwt, opaque := spelt(base64.RawURLEncoding, header, claims, signature), spelt(base64.RawURLEncoding, signature)
		for _, encoding := range []*base64.Encoding{base64.URLEncoding, base64.StdEncoding, base64.RawStdEncoding} {
			if other := spelt(encoding, header, claims, header); jwt != nil && jwt.IsJWT && other != nil && (other.content() != jwt.content() || other.Issuer != jwt.Issuer) {
				t.Fatalf("%s and %s differ", jwt.Raw, other.Raw)
			}
			if other := spelt(encoding, signature); len(signature) >= randomBytes && other != nil && other.content() != opaque.content() {
				t.Fatalf("%s and %s differ", opaque.Raw, other.Raw)
			}
		}
	})
}
