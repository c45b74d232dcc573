package integration_test

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

var _ = Describe("trying out a mapping", func() {
	const rules = `
- remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O, whitelist: [acme, "007"]}]
  local:
    - user: {name: "{0}"}
    - {groups: "{1}", domain: {id: d}}
`
	var lab *harness.Lab
	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		lab.Write("rules.yaml", rules)
	})

	It("shows the same of a certificate in a file and in Envoy's header", func() {
		alex := lab.User("alex")
		file := lab.WritePair("alex", alex)
		var shown struct {
			Attributes map[string]string
			ProviderID string `json:"idp_id"`
			Thumbprint string
		}
		fromFile := lab.Run("cert", "show", "--json", file).Stdout
		Expect(json.Unmarshal([]byte(fromFile), &shown)).To(Succeed())
		sum := sha256.Sum256(alex.Cert.Raw)
		Expect(shown.Attributes).To(HaveKeyWithValue("SSL_CLIENT_S_DN", "CN=alex,O=acme"))
		Expect(shown.ProviderID).To(Equal(fmt.Sprintf("%x", sha256.Sum256([]byte(harness.Issuer)))))
		Expect(shown.Thumbprint).To(Equal(base64.RawURLEncoding.EncodeToString(sum[:])))

		Expect(lab.Run("cert", "show", "--json", "--xfcc", harness.XFCC(alex)).Stdout).To(Equal(fromFile))
		Expect(lab.Run("cert", "show", file).Stdout).To(MatchRegexp(`SSL_CLIENT_S_DN_CN +alex\n`))
		Expect(lab.Run("cert", "show", "--xfcc", "URI=spiffe://cluster.local/ns/shop/sa/cart").Stdout).To(And(
			MatchRegexp(`issuer +spiffe://cluster.local\n`), MatchRegexp(`SPIFFE_NAMESPACE +shop\n`)))
		Expect(lab.Run("cert", "show", "alex.key")).To(HaveField("Code", 2))
	})

	It("maps a certificate without splitting its values, and exits 1 with the reason when no rule matches", func() {
		Expect(lab.Run("mapping", "eval", "--rules", "rules.yaml", "--cert", lab.WritePair("alex", lab.User("a;b"))).Stdout).To(Equal(
			"user     ephemeral, name \"a;b\"\ngroup    name \"acme\", domain id \"d\"\n"))
		Expect(lab.Run("mapping", "eval", "--rules", "rules.yaml", "--cert", "server.pem")).To(And(
			HaveField("Code", 1), HaveField("Stdout", ContainSubstring("rules[0]: there is no attribute SSL_CLIENT_S_DN_O"))))
	})

	It("answers a batch line by line, splitting strings as Keystone does", func() {
		result := lab.Run("mapping", "eval", "--rules", "rules.yaml", "--batch", lab.Write("batch", `
{"attributes": {"SSL_CLIENT_S_DN_CN": ["a;b"], "SSL_CLIENT_S_DN_O": "x;007"}}
{"attributes": {"SSL_CLIENT_S_DN_CN": "a;b", "SSL_CLIENT_S_DN_O": "acme"}}
{"attributes": {}}
{"attributes": {"A": 7}}`))
		Expect(result.Code).To(Equal(0))
		Expect(strings.Split(strings.TrimSpace(result.Stdout), "\n")).To(HaveExactElements(
			MatchJSON(`{"result": {"user": {"name": "a;b", "type": "ephemeral"}, "group_ids": [], "group_names": [{"name": "007", "domain": {"id": "d"}}], "projects": []}}`),
			ContainSubstring(`"error":"mapping_failed"`), ContainSubstring(`"error":"no_match"`), ContainSubstring("must be a string")))
	})

	It("reads a batch with any line ends, and misreads no line in silence", func() {
		const none = `{"attributes": {}}`
		batch := lab.Write("batch", none+"\r"+none+"\r\n"+`{"attributes": {"A": "caf`+"\xe9"+`"}}`+"\n"+none+none)
		Expect(strings.Split(strings.TrimSpace(lab.Run("mapping", "eval", "--rules", "rules.yaml", "--batch", batch).Stdout), "\n")).To(HaveExactElements(
			ContainSubstring("no_match"), ContainSubstring("no_match"), ContainSubstring("line 3: it is not UTF-8"), ContainSubstring("line 4: more follows")))
	})

	It("works on the examples of its page", func() {
		examples := codeBlocks("docs/guides/mapping.md", "Rules", "yaml")
		inGroups := devca.Named("alex", "dev")
		inGroups.Subject.Organization = append(inGroups.Subject.Organization, "ops")
		for i, spec := range []devca.Spec{devca.Workload("spiffe://cluster.local/ns/shop/sa/cart"), inGroups, {Emails: []string{"alex@acme.example"}}} {
			Expect(lab.Run("mapping", "eval", "--rules", lab.Write("rules.yaml", examples[i]), "--cert", lab.WritePair("caller", lab.Issue(spec))).Stdout).
				To(ContainSubstring([]string{`name "cart.shop"`, `name "ops"`, `id "staff"`}[i]))
		}
	})

	It("names the file and line of a mistake", func() {
		lab.Write("rules.yaml", strings.Replace(rules, `"{1}"`, `"{2}"`, 1))
		Expect(lab.Run("mapping", "eval", "--rules", "rules.yaml", "--cert", "server.pem")).To(And(
			HaveField("Code", 2), HaveField("Stderr", ContainSubstring("rules.yaml:5: [0].local[1].groups"))))
	})
})
