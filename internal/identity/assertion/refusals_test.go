package assertion_test

import (
	"fmt"
	"time"

	"github.com/go-jose/go-jose/v4"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/identity/assertion"
	"github.com/keyway/keyway/tokenbind"
)

var _ = DescribeTable("what the key signed is no assertion", func(claims string) {
	key := devca.Must(devca.NewCA(devca.Spec{})).Key
	signer := devca.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, new(jose.SignerOptions).WithType(assertion.Type)))
	text := devca.Must(devca.Must(signer.Sign(fmt.Appendf(nil, `{"iss": "keyway", "aud": "wiki", "exp": 4e9, %s}`, claims))).CompactSerialize())
	verifier := assertion.Verifier{Issuer: "keyway", Keys: tokenbind.Publish(devca.Must(tokenbind.NewSigner(key)))}
	Expect(verifier.Verify(text, "wiki", time.Unix(0, 0))).Error().To(MatchError(ContainSubstring("lacks keyway's claims")))
},
	Entry("without a user", `"roles": []`),
	Entry("with a malformed scope", `"sub": "alex", "project_id": 1`),
)
