//go:build openstack

package integration_test

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
)

// keystoneclientScript verifies our two tokens, and signs their body again itself.
const keystoneclientScript = `
import json, sys
from keystoneclient.common import cms
body, pki, pkiz = sys.argv[1:]
trust, key = ("pki/signer.pem", "pki/ca.pem"), ("pki/signer.pem", "pki/signer.key")
theirs = [cms.cms_sign_token(body, *key), cms.pkiz_sign(body, *key)]
json.dump({
    "read": [cms.verify_token(pki, *trust).decode(), cms.pkiz_verify(pkiz, *trust).decode()],
    "signed": theirs,
    "hash": cms.cms_hash_token(theirs[1]),
}, sys.stdout)
`

var _ = DescribeTable("python-keystoneclient and keyway accept each other's tokens", Label("openstack"),
	func(keyType string) {
		r := &regions{Lab: harness.New(GinkgoT())}
		r.run("pki", "setup", "pki", "--key-type", keyType)
		body := r.body("erin", "shop")
		ours := []string{r.sign("signer", "pki", body), r.sign("signer", "pkiz", body)}

		var client struct {
			Read, Signed []string
			Hash         string
		}
		output := r.Output(exec.Command(r.Tool("python/bin/python"), "-c", keystoneclientScript, body, ours[0], ours[1]))
		Expect(json.NewDecoder(strings.NewReader(output)).Decode(&client)).To(Succeed())
		Expect(client.Read).To(Equal([]string{body, body}))

		verify := func(token string, more ...string) harness.Result {
			return r.Run(append([]string{"token", "verify", "--ca", "pki/ca.pem", "--signers", "pki/signer.pem", r.Write("token", token)}, more...)...)
		}
		list := r.Write("revoked.json", fmt.Sprintf(`{"revoked": [{"id": %q}]}`, client.Hash))
		Expect(client.Signed).To(HaveLen(2))
		for _, token := range client.Signed {
			Expect(verify(token)).To(HaveField("Code", 0))
		}
		Expect(verify(client.Signed[1], "--revoked", list)).To(HaveField("Code", 1))

		if keyType == "rsa" {
			By("RSA signs alike each time, so the tokens are the same text, and the hash of one revokes the other")
			Expect(ours).To(Equal(client.Signed))
			Expect(verify(client.Signed[0], "--revoked", list)).To(HaveField("Code", 1))
		}
	},
	Entry("with ECDSA", "ecdsa"), Entry("with RSA", "rsa"),
)
