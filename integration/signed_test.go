package integration_test

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// Two regions, each with a signer of its own. nova is a service.
const (
	regionsDirectory = `
domains:  [{id: east, name: east}, {id: west, name: west}, {id: acme, name: acme}]
projects: [{id: shop, name: shop, domain_id: east}, {id: bank, name: bank, domain_id: west}]
users:
  - {id: erin, name: erin, domain_id: east}
  - {id: wes, name: wes, domain_id: west}
  - {id: east-signer, name: east, domain_id: acme}
  - {id: west-signer, name: west, domain_id: acme}
  - {id: nova, name: nova, domain_id: acme}
roles: [{id: signer, name: signer}, {id: reader, name: reader}, {id: service, name: service}]
assignments:
  - {role: signer, user: west-signer, domain: west}
  - {role: reader, user: east-signer, domain: west}
  - {role: service, user: nova, system: all}
mappings:
  - id: by-name
    rules:
      - local:  [{user: {name: "{0}", domain: {name: "{1}"}, type: local}}]
        remote: [{type: SSL_CLIENT_S_DN_CN}, {type: SSL_CLIENT_S_DN_O}]
identity_providers:
  - {issuer: "CN=Acme CA,O=acme", protocols: {x509: by-name}}
  - {issuer: "CN=Token CA,O=acme", protocols: {x509: by-name}}
`
	regionsIssuers = `trusted_issuers: ["CN=Acme CA,O=acme", "CN=Token CA,O=acme"]`
	regionsConfig  = shopStore + shopServices + `
listen: {grpc: "$grpc", admin: "$admin", api: "$api"}
api: {url: "https://$api", tls: {cert_file: server.pem, key_file: server.key, client_ca_file: ca.pem}}
certificates: {` + regionsIssuers + `}
signed:
  ca_files: [pki/ca.pem]
  signer_files: [pki/east.pem, pki/west.pem]
  jwt_audiences: [cloud]
  revocations: {file: revoked.json, poll_interval: 50ms}
  cert_file: pki/lists.pem
  key_file: pki/lists.key
`
)

// regions is a server that takes tokens from the signers east and west.
type regions struct {
	*harness.Lab
	keyway *harness.Keyway
	serial int
}

func startRegions() *regions {
	r := &regions{Lab: harness.New(GinkgoT())}
	for _, name := range []string{"east", "west", "lists"} {
		r.run("pki", "setup", "pki", "--signer", name, "--organization", "acme")
	}
	r.Write("directory.yaml", regionsDirectory)
	r.Write("policy.yaml", shopPolicy)
	r.Write("revoked.json", `{"revoked": []}`)
	r.keyway = r.Keyway(regionsConfig)
	r.keyway.MustRun("directory", "grant", "--role", "signer", "--user", "east-signer", "--domain", "east")
	return r
}

func (r *regions) run(arguments ...string) string {
	return r.Output(exec.Command(r.Binary(), arguments...))
}

func (r *regions) sign(signer, format, body string) string {
	r.Write("body.json", body)
	return strings.TrimSpace(r.run("token", "sign", "--cert", "pki/"+signer+".pem", "--key", "pki/"+signer+".key", "--format", format, "body.json"))
}

// body returns that of a new token for a reader of a project.
func (r *regions) body(user, project string) string {
	r.serial++
	return fmt.Sprintf(`{"token":{"expires_at":"2098-01-01T00:00:00.000000Z","user":{"id":%q},"project":{"id":%q},"roles":[{"name":"reader"}],"audit_ids":["audit-%d"]}}`,
		user, project, r.serial)
}

func withSignedToken(project, token string) harness.Request {
	return harness.Request{Path: "/v1/" + project + "/orders/7", Headers: []string{"X-Auth-Token: " + token}}
}

func (r *regions) askAPI(as *devca.KeyPair, method, path, body string) harness.Response {
	request := harness.Request{As: as, Method: method, Path: path, Body: body}
	if as != nil {
		request.Headers = []string{"OpenStack-System-Scope: all"}
	}
	return r.Send(r.keyway.API, request)
}

var _ = Describe("signed tokens through Envoy", Ordered, ContinueOnFailure, func() {
	var r *regions
	var envoy *harness.Envoy
	BeforeAll(func() {
		r = startRegions()
		envoy = r.Edge(r.keyway)
		Eventually(envoy.Do).WithArguments(withSignedToken("shop", r.sign("east", "pki", r.body("erin", "shop")))).Should(beAllowedWith())
	})

	It("let a signer speak for its own domain alone, and explain says why", func() {
		for _, format := range []string{"pki", "pkiz"} {
			Expect(envoy.Do(withSignedToken("shop", r.sign("east", format, r.body("erin", "shop"))))).To(
				beAllowedWith("X-User-Id", "erin", "X-Project-Id", "shop", "X-Project-Domain-Id", "east", "X-Roles", "reader"))
		}
		Expect(envoy.Do(withSignedToken("bank", r.sign("west", "pki", r.body("wes", "bank"))))).To(beAllowedWith("X-User-Id", "wes"))

		forWest := r.sign("east", "pki", r.body("wes", "bank"))
		Expect(envoy.Traced(withSignedToken("bank", forWest))).To(beDeniedFor(401, "signer_not_entitled"))
		Expect(r.keyway.Run("explain", "-H", "X-Auth-Token: "+forWest, "GET", "/v1/bank/orders/7")).To(And(HaveField("Code", 1), HaveField("Stdout", And(
			ContainSubstring("CN=east,O=acme"), ContainSubstring(`["reader"] on domain "west"`), ContainSubstring("identity:sign_token")))))
		Expect(r.keyway.MustRun("explain", "-H", "X-Auth-Token: "+r.sign("east", "pki", r.body("erin", "shop")), "GET", "/v1/shop/orders/7")).To(And(
			ContainSubstring("CN=east,O=acme"), ContainSubstring(`["signer"] on domain "east"`), ContainSubstring("identity:sign_token")))
		Expect(r.keyway.Log()).NotTo(ContainSubstring(forWest[100:140]))
	})

	It("honour the cnf of a JWT with an x5c chain", func() {
		holder := r.User("laptop")
		thumbprint := sha256.Sum256(holder.Cert.Raw)
		claims := `{"aud": "cloud", "exp": 4000000000, "sub": "erin", "project_id": "shop", "roles": ["reader"], "cnf": {"x5t#S256": "` +
			base64.RawURLEncoding.EncodeToString(thumbprint[:]) + `"}}`
		request := harness.Request{As: holder, Path: "/v1/shop/orders/7", Headers: []string{"Authorization: Bearer " + r.sign("east", "jwt", claims)}}
		Expect(envoy.Do(request)).To(beAllowedWith("X-User-Id", "erin"))
		request.As = r.User("thief")
		Expect(envoy.Traced(request)).To(beDeniedFor(401, "token_binding_mismatch"))
		request.As, request.Headers = holder, []string{"Authorization: Bearer " + r.sign("west", "jwt", claims)}
		Expect(envoy.Traced(request)).To(beDeniedFor(401, "signer_not_entitled"))
	})

	It("stop, though cached, when the list has them, in either spelling", func() {
		body := r.body("erin", "shop")
		compressed := r.sign("east", "pkiz", body)
		Expect(envoy.Do(withSignedToken("shop", compressed))).To(beAllowedWith())
		r.Write("revoked.json", fmt.Sprintf(`{"revoked": [{"id": "%x"}]}`, sha256.Sum256([]byte(compressed))))
		Eventually(envoy.Traced).WithArguments(withSignedToken("shop", compressed)).Should(beDeniedFor(401, "token_revoked"))

		inflate := exec.Command("python3", "-c", `import base64, sys, zlib
print("".join(zlib.decompress(base64.urlsafe_b64decode(sys.argv[1][5:])).decode().split("\n")[1:-2]).replace("/", "-"))`, compressed)
		Expect(envoy.Traced(withSignedToken("shop", strings.TrimSpace(r.Output(inflate))))).To(beDeniedFor(401, "token_revoked"))
	})

	It("reach a second keyway through the API's certificates and signed list", func() {
		Expect(r.askAPI(nil, "GET", "/v3/OS-SIMPLE-CERT/ca", "").Body).To(Equal(r.Read("pki/ca.pem")))
		Expect(r.askAPI(nil, "GET", "/v2.0/certificates/signing", "").Body).To(Equal(r.Read("pki/east.pem") + r.Read("pki/west.pem") + r.Read("pki/lists.pem")))
		Expect(r.askAPI(nil, "GET", "/v2.0/tokens/revoked", "").Status).To(Equal(http.StatusUnauthorized))

		r.WritePair("nova", r.User("nova"))
		second := r.Keyway(shopServices + fmt.Sprintf(`
state_dir: second
signed:
  ca_url: %[1]s/v2.0/certificates/ca
  signers_url: %[1]s/v3/OS-SIMPLE-CERT/certificates
  tls: {ca_file: ca.pem}
  trusted_for_all: ["CN=east,O=acme"]
  revocations:
    keystone: {url: %[1]s, system_scope: all, tls: {ca_file: ca.pem, cert_file: nova.pem, key_file: nova.key}}
    poll_interval: 50ms
`, "https://"+r.keyway.API))
		token := r.sign("east", "pki", r.body("erin", "shop"))
		Expect(second.Ask(withSignedToken("shop", token))).To(beAllowedWith("X-User-Id", "erin"))

		r.keyway.MustRun("token", "revoke", r.Write("token", token))
		Eventually(envoy.Traced).WithArguments(withSignedToken("shop", token)).Should(beDeniedFor(401, "token_revoked"))
		Eventually(second.Ask).WithArguments(withSignedToken("shop", token)).Should(beDeniedFor(401, "token_revoked"))

		var list struct{ Signed string }
		Expect(json.Unmarshal([]byte(r.askAPI(r.User("nova"), "GET", "/v2.0/tokens/revoked", "").Body), &list)).To(Succeed())
		Expect(r.Output(exec.Command("openssl", "cms", "-verify", "-CAfile", "pki/ca.pem", "-certfile", "pki/lists.pem", "-inform", "PEM", "-in", r.Write("list.pem", list.Signed)))).
			To(ContainSubstring(`"audit_id":"audit-%d"`, r.serial))
	})

	It("extend to messages, on the command line and for services", func() {
		r.Write("order.txt", "reboot\n")
		r.Output(exec.Command("openssl", "cms", "-sign", "-signer", "pki/east.pem", "-inkey", "pki/east.key", "-binary", "-in", "order.txt", "-out", "order.eml"))
		Expect(r.keyway.MustRun("message", "verify", "--rule", "identity:sign_message", "--domain", "east", "--out", "-", "order.eml")).To(Equal("reboot\n"))
		Expect(r.keyway.Run("message", "verify", "--project", "bank", "--out", "refused.txt", "order.eml")).To(And(
			HaveField("Code", 1), HaveField("Stdout", ContainSubstring("signer_not_entitled"))))
		Expect(r.Path("refused.txt")).NotTo(BeAnExistingFile())
		Expect(r.keyway.Run("message", "verify", "--rule", "nonesuch", "--domain", "east", "order.eml")).To(HaveField("Code", 2))

		ask := func(as, members string) harness.Response {
			return r.askAPI(r.User(as), "POST", "/v3/messages/verify", fmt.Sprintf(`{"message": %q, %s}`, r.Read("order.eml"), members))
		}
		Expect(ask("nova", `"project_id": "shop"`).Body).To(MatchJSON(`{"valid": true, "reason": "valid", "entitlement_checked": true, "content": "cmVib290Cg==",
			"signer": {"subject": "CN=east,O=acme", "issuer": "CN=Token CA,O=acme", "user_id": "east-signer", "roles": ["signer"]}}`))
		Expect(ask("nova", `"domain_id": "west"`).Body).To(MatchJSON(`{"valid": false, "reason": "signer_not_entitled", "entitlement_checked": true}`))
		Expect(ask("nova", `"domain_id": "east", "rules": "x"`).Status).To(Equal(http.StatusBadRequest))
		Expect(ask("nova", `"rule": "identity:sign_message"`).Status).To(Equal(http.StatusBadRequest))

		r.keyway.MustRun("directory", "grant", "--role", "reader", "--user", "west-signer", "--system", "all")
		Eventually(ask).WithArguments("west", `"domain_id": "east"`).Should(HaveField("Status", http.StatusForbidden))
	})

	It("are checked for entitlement by token verify only with -c", func() {
		file := r.Write("token", r.sign("east", "pki", r.body("wes", "bank")))
		Expect(r.run("token", "verify", "--ca", "pki/ca.pem", "--signers", "pki/east.pem", file)).To(ContainSubstring("that is all"))
		Expect(r.keyway.Run("token", "verify", "--json", file)).To(And(HaveField("Code", 1), HaveField("Stdout", ContainSubstring(`"reason":"signer_not_entitled"`))))
		Expect(r.keyway.MustRun("token", "verify", r.Write("token", r.sign("west", "pki", r.body("wes", "bank"))))).To(ContainSubstring("identity:sign_token allows it"))
	})

	It("stop, though cached, when the signer's role is revoked", func() {
		request := withSignedToken("shop", r.sign("east", "pki", r.body("erin", "shop")))
		Expect(envoy.Do(request)).To(beAllowedWith())
		r.keyway.MustRun("directory", "revoke", "--role", "signer", "--user", "east-signer", "--domain", "east")
		Eventually(envoy.Traced).WithArguments(request).Should(beDeniedFor(401, "signer_not_entitled"))
	})

	It("stop, though cached, when the signer's certificate is revoked", func() {
		request := withSignedToken("bank", r.sign("west", "pki", r.body("wes", "bank")))
		Expect(envoy.Do(request)).To(beAllowedWith())
		r.Write("index.txt", "")
		r.Write("ca.cnf", "[ca]\ndefault_ca = own\n[own]\ndatabase = index.txt\ncrlnumber = number\ncertificate = pki/ca.pem\nprivate_key = pki/ca.key\ndefault_md = sha256\ndefault_crl_days = 1\n")
		r.Write("number", "01\n")
		r.Output(exec.Command("openssl", "ca", "-config", "ca.cnf", "-revoke", "pki/west.pem"))
		r.Output(exec.Command("openssl", "ca", "-config", "ca.cnf", "-gencrl", "-out", "crl.pem"))
		r.keyway.Configure(strings.Replace(regionsConfig, regionsIssuers, regionsIssuers+", ca_files: [ca.pem, pki/ca.pem], crl_files: [crl.pem]", 1))
		Eventually(envoy.Traced).WithArguments(request).Should(beDeniedFor(401, "certificate_revoked"))
	})
})

var _ = It("answers 503 for a signed token once the revocation list is older than max_age", func() {
	r := &regions{Lab: harness.New(GinkgoT())}
	r.run("pki", "setup", "pki")
	r.Write("policy.yaml", shopPolicy)
	list := r.Write("revoked.json", `{"revoked": []}`)
	keyway := r.Keyway(shopServices + `
signed: {ca_files: pki/ca.pem, signer_files: pki/signer.pem, trusted_for_all: "CN=signer,O=keyway", max_age: 1s, revocations: {file: revoked.json, poll_interval: 50ms}}`)
	request := withSignedToken("shop", r.sign("signer", "pki", r.body("anyone", "shop")))
	Eventually(keyway.Ask).WithArguments(request).Should(beAllowedWith("X-User-Id", "anyone"))
	Expect(os.Remove(list)).To(Succeed())
	Eventually(keyway.Ask).WithArguments(request).Should(beDeniedFor(503, "signing_data_stale"))
	r.Write("revoked.json", `{"revoked": []}`)
	Eventually(keyway.Ask).WithArguments(request).Should(beAllowedWith())
})

var _ = It("accepts the signed token that its page shows how to make", func() {
	const page = "docs/guides/signed-tokens.md"
	lab := harness.New(GinkgoT())
	follow := func(heading string) string {
		script := exec.Command("sh", "-ec", `keyway() { "$0" "$@"; }`+"\n"+prompt.ReplaceAllString(codeBlocks(page, heading, "console")[0], ""), lab.Binary())
		return lab.Output(script)
	}
	Expect(follow("Try it")).To(ContainSubstring("valid\nsigner   CN=east,O=acme"))

	files := codeBlocks(page, "Try it", "yaml")
	lab.Write("keyway.yaml", files[0]+shopStore+shopServices)
	lab.Write("directory.yaml", files[1])
	lab.Write("policy.yaml", shopPolicy)
	Expect(lab.Run("explain", "-c", "keyway.yaml", "-H", "X-Auth-Token: "+strings.TrimSpace(lab.Read("token")), "GET", "/v1/shop/orders/7")).To(HaveField("Code", 0))

	lab.Write("order.json", "reboot\n")
	Expect(follow("Messages")).To(Equal("reboot\nreboot\n"))
})

var _ = Describe("the signing commands", func() {
	var r *regions
	BeforeEach(func() {
		r = &regions{Lab: harness.New(GinkgoT())}
		r.run("pki", "setup", "pki")
	})
	signer := []string{"--cert", "pki/signer.pem", "--key", "pki/signer.key"}
	verify := func(text string, more ...string) harness.Result {
		return r.Run(append([]string{"token", "verify", "--json", "--ca", "pki/ca.pem", "--signers", "pki/signer.pem", r.Write("token", text)}, more...)...)
	}
	failWith := func(message string) OmegaMatcher {
		return And(HaveField("Code", 2), HaveField("Stderr", ContainSubstring(message)))
	}

	It("keep keys private and never overwrite", func() {
		before := r.Read("pki/ca.key") + r.Read("pki/signer.key")
		Expect(devca.Must(os.Stat(r.Path("pki/ca.key"))).Mode().Perm()).To(BeEquivalentTo(0o600))
		Expect(r.Run("pki", "setup", "pki")).To(failWith("signer.pem exists"))
		Expect(r.Run("pki", "setup", "pki", "--signer", "../out")).To(failWith("--signer"))
		Expect(os.Remove(r.Path("pki/ca.pem"))).To(Succeed())
		Expect(r.Run("pki", "setup", "pki", "--signer", "second")).To(failWith("nothing was changed"))
		Expect(r.Read("pki/ca.key") + r.Read("pki/signer.key")).To(Equal(before))
		Expect(os.ReadDir(r.Path("pki"))).To(HaveLen(3))
	})

	It("make tokens and messages that openssl cms accepts", func() {
		body := r.body("erin", "shop")
		der := devca.Must(base64.StdEncoding.DecodeString(strings.ReplaceAll(r.sign("signer", "pki", body), "-", "/")))
		Expect(r.Output(exec.Command("openssl", "cms", "-verify", "-CAfile", "pki/ca.pem", "-certfile", "pki/signer.pem", "-inform", "DER", "-in", r.Write("token.der", string(der))))).To(Equal(body))

		r.Write("message.pem", r.run(append([]string{"message", "sign", r.Write("note", "hello")}, signer...)...))
		Expect(r.Output(exec.Command("openssl", "cms", "-verify", "-CAfile", "pki/ca.pem", "-inform", "PEM", "-in", "message.pem"))).To(Equal("hello"))
	})

	It("verify a token that openssl cms signed, as a Windows editor saves it", func() {
		token := r.Output(exec.Command("openssl", "cms", "-sign", "-signer", "pki/signer.pem", "-inkey", "pki/signer.key",
			"-outform", "PEM", "-nosmimecap", "-nodetach", "-nocerts", "-noattr", "-in", r.Write("body.json", r.body("erin", "shop"))))
		Expect(verify("\ufeff" + strings.ReplaceAll(token, "\n", "\r\n")).Stdout).To(MatchJSON(`{"valid": true, "reason": "valid", "entitlement_checked": false,
			"user_id": "erin", "project_id": "shop", "domain_id": null, "system": false, "roles": ["reader"], "expires_at": "2098-01-01T00:00:00Z",
			"signer": {"subject": "CN=signer,O=keyway", "issuer": "CN=Token CA,O=keyway"}}`))
	})

	It("verify a detached signature only with its own content", func() {
		r.Write("signature", r.run(append([]string{"message", "sign", "--detached", "--format", "der", r.Write("note", "hello")}, signer...)...))
		check := func(more ...string) harness.Result {
			return r.Run(append([]string{"message", "verify", "--ca", "pki/ca.pem", "signature"}, more...)...)
		}
		Expect(check("--content", "note")).To(And(HaveField("Code", 0), HaveField("Stdout", ContainSubstring("that is all"))))
		Expect(check("--content", r.Write("other", "hullo"))).To(HaveField("Code", 1))
		Expect(check()).To(And(HaveField("Code", 1), HaveField("Stdout", ContainSubstring("detached"))))
		Expect(check("--content", "note", "--domain", "east")).To(failWith("needs -c"))
	})

	It("tell a refusal from a failure to run", func() {
		token := r.sign("signer", "pkiz", r.body("erin", "shop"))
		Expect(verify(token, "--revoked", r.Write("revoked.json", `{"revoked": [{"audit_id": "audit-1"}]}`))).To(And(
			HaveField("Code", 1), HaveField("Stdout", ContainSubstring(`"reason":"token_revoked"`))))
		Expect(verify("junk")).To(HaveField("Code", 1))
		Expect(verify(token, "--revoked", r.Write("revoked.json", "{}"))).To(failWith("revoked.json"))
		Expect(verify(" \n")).To(failWith("is empty"))
		Expect(r.Run(append([]string{"token", "sign", r.Write("body.json", `{"token": {}}`)}, signer...)...)).To(failWith("user's id"))
		Expect(r.Run("token", "sign", "--cert", "pki/signer.pem", "--key", "pki/ca.key", "body.json")).To(failWith("is not the key of"))
	})
})
