package integration_test

import (
	"net/http"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

var _ = It("a blocked signer's tokens are refused, also those that were accepted before, until the block is lifted", func() {
	r := startRegions()
	known, others := withSignedToken("shop", r.sign("east", "pki", r.body("erin", "shop"))), withSignedToken("bank", r.sign("west", "pki", r.body("wes", "bank")))
	blocked := beDeniedFor(http.StatusUnauthorized, "blocked")
	for _, target := range []string{"--cert pki/east.pem", "--user east-signer"} {
		By(target)
		Eventually(r.keyway.Ask).WithArguments(known).Should(beAllowedWith("X-User-Id", "erin"))
		Expect(runLine(r.keyway, "block add", strings.Fields(target)...)).To(succeed())
		Eventually(r.keyway.Ask).WithArguments(known).Should(blocked)
		for _, format := range []string{"pki", "pkiz"} {
			Expect(r.keyway.Ask(withSignedToken("shop", r.sign("east", format, r.body("erin", "shop"))))).To(blocked)
		}
		Expect(r.keyway.Ask(others)).To(beAllowedWith("X-User-Id", "wes"))
		Expect(runLine(r.keyway, "block remove", strings.Fields(target)...)).To(succeed())
	}
	Eventually(r.keyway.Ask).WithArguments(known).Should(beAllowedWith())
})
