package tokenbind_test

import (
	"encoding/json"
	"strings"

	"github.com/go-jose/go-jose/v4"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/tokenbind"
)

var _ = DescribeTable("a key serves whatever its issuer says of its certificate", func(member string) {
	published := string(devca.Must(json.Marshal(jose.JSONWebKey{Key: key.Public(), KeyID: "k"})))
	lenient := verifier
	lenient.Keys = devca.Must(tokenbind.ParseKeySet([]byte(`{"keys": [` + strings.Replace(published, "{", "{"+member+",", 1) + `]}`)))
	text := foreign(jose.SigningKey{Algorithm: jose.EdDSA, Key: jose.JSONWebKey{Key: key, KeyID: "k"}}, "at+jwt", payload(nil))
	Expect(lenient.Inspect(text, now)).Error().NotTo(HaveOccurred())
},
	Entry("with a padded thumbprint", `"x5t": "`+strings.Repeat("A", 27)+`="`),
	Entry("with one in hex", `"x5t#S256": "`+strings.Repeat("0a", 32)+`"`),
	Entry("with a chain that cannot be read", `"x5c": ["AAAA"]`),
)
