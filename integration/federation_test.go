package integration_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"os/exec"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

const (
	apiListener = `
listen: {grpc: "$grpc", admin: "$admin", api: "$api"}
api: {url: "https://$api", tls: {cert_file: server.pem, key_file: server.key, client_ca_file: ca.pem}}
`
	byNameMapping = `{"mapping": {"rules": [{"remote": [{"type": "SSL_CLIENT_S_DN_CN"}], "local": [{"user": {"name": "{0}"}}]}]}}`
	partnerIssuer = "CN=Partner CA,O=partner"
)

var _ = Describe("the federation API, with no Keystone", Ordered, func() {
	var lab *harness.Lab
	var keyway *harness.Keyway

	BeforeAll(func() {
		lab = harness.New(GinkgoT())
		writeShop(lab)
		lab.Write("staff.yaml", `
groups: [{id: partners, name: partners, domain_id: acme, members: [blake]}]
assignments:
  - {role: admin, user: casey, system: all}
  - {role: reader, user: blake, system: all}
  - {role: admin, user: alex, project: bank}
  - {role: member, group: partners, domain: acme, inherited: true}`)
		keyway = lab.Keyway(apiListener + "store: {files: [directory.yaml, staff.yaml]}\n" +
			fmt.Sprintf("certificates: {trusted_issuers: [%q, %q]}\n", harness.Issuer, partnerIssuer) + shopServices)
	})

	callAs := func(user *devca.KeyPair, scope, method, path, body string) harness.Response {
		return lab.Send(keyway.API, harness.Request{As: user, Method: method, Path: "/v3/" + path, Body: body, Headers: []string{scope}})
	}
	const system = "OpenStack-System-Scope: all"
	call := func(method, path, body string) harness.Response {
		return callAs(lab.User("casey"), system, method, "OS-FEDERATION/"+path, body)
	}
	answer := func(status int, text string) types.GomegaMatcher {
		return And(HaveField("Status", status), HaveField("Body", ContainSubstring(text)))
	}

	It("admits a new CA's callers after three writes, logs who made them, and shuts them out after one", func() {
		provider := fmt.Sprintf("identity_providers/%x", sha256.Sum256([]byte(partnerIssuer)))
		visit := getOrder(devca.Must(lab.NewCA("Partner CA", "partner").Issue(devca.Named("robin", "partner"))))
		Expect(keyway.Ask(visit)).To(beDeniedFor(http.StatusUnauthorized, "unknown_provider"))

		Expect(call("PUT", provider, `{"identity_provider": {"description": "Partners", "enabled": true}}`)).To(answer(http.StatusCreated, `"remote_ids":[]`))
		Expect(call("PUT", "mappings/partner", `{"mapping": {"rules": [{"remote": [{"type": "SSL_CLIENT_S_DN_CN"}],
			"local": [{"user": {"name": "{0}", "type": "ephemeral"}}, {"group": {"id": "partners"}}]}]}}`)).To(answer(http.StatusCreated, `"schema_version":"1.0"`))
		Expect(call("PUT", provider+"/protocols/x509", `{"protocol": {"mapping_id": "partner"}}`)).To(answer(http.StatusCreated, `"id":"x509"`))
		Eventually(keyway.Ask).WithArguments(visit).Should(beAllowedWith("X-User-Name", "robin", "X-Roles", "member,reader"))
		Eventually(keyway.Log).Should(MatchRegexp(`create mapping \\?"partner\\?".*by_user_id\W+casey`))

		Expect(call("DELETE", "mappings/partner", "").Status).To(Equal(http.StatusNoContent))
		Expect(call("PATCH", provider, `{"identity_provider": {"enabled": false}}`)).To(answer(http.StatusOK, `"description":"Partners"`))
		Eventually(keyway.Ask).WithArguments(visit).Should(beDeniedFor(http.StatusUnauthorized, "provider_disabled"))
	})

	It("lists, gets, changes and deletes each kind", func() {
		for _, step := range []struct {
			method, path, body string
			status             int
			text               string
		}{
			{"PUT", "mappings/m", byNameMapping, 201, `/v3/OS-FEDERATION/mappings/m"`},
			{"PUT", "mappings/m", byNameMapping, 409, "already exists"},
			{"PATCH", "mappings/m", `{"mapping": {"schema_version": "2.0"}}`, 200, "SSL_CLIENT_S_DN_CN"},
			{"PATCH", "mappings/m", byNameMapping, 200, `"schema_version":"2.0"`},
			{"GET", "mappings", "", 200, `"next":null`},
			{"PUT", "identity_providers/p", `{"identity_provider": {"domain_id": "acme", "remote_ids": ["r"], "authorization_ttl": 5}}`, 201, `"enabled":false`},
			{"PUT", "identity_providers/q", `{"identity_provider": {"remote_ids": ["r"]}}`, 409, "remote id"},
			{"PUT", "identity_providers/q", `{"identity_provider": {"domain_id": "absent"}}`, 404, "domain"},
			{"PATCH", "identity_providers/p", `{"identity_provider": {"domain_id": null}}`, 400, "cannot be changed"},
			{"PATCH", "identity_providers/p", `{"identity_provider": {"authorization_ttl": null}}`, 200, `"remote_ids":["r"],"authorization_ttl":null`},
			{"GET", "identity_providers?id=p&enabled=True", "", 200, `"identity_providers":[]`},
			{"GET", "identity_providers?id=p", "", 200, `[{"id":"p"`},
			{"PUT", "identity_providers/p/protocols/x", `{"protocol": {"mapping_id": "absent"}}`, 400, "Invalid mapping id"},
			{"PUT", "identity_providers/q/protocols/x", `{"protocol": {"mapping_id": "m"}}`, 404, "Identity Provider"},
			{"PUT", "identity_providers/p/protocols/x", `{"protocol": {"mapping_id": "m"}}`, 201, `"mapping_id":"m"`},
			{"PUT", "identity_providers/p/protocols/x", `{"protocol": {"mapping_id": "m"}}`, 409, "already has"},
			{"PATCH", "identity_providers/p/protocols/x", `{"protocol": {"mapping_id": "by-name"}}`, 200, "by-name"},
			{"GET", "identity_providers/p/protocols", "", 200, `"idp_id":"p","mapping_id":"by-name"`},
			{"DELETE", "identity_providers/p/protocols/x", "", 204, ""},
			{"GET", "identity_providers/p/protocols/x", "", 404, "federated protocol x"},
			{"DELETE", "identity_providers/p", "", 204, ""},
			{"DELETE", "identity_providers/p", "", 404, "Identity Provider"},
			{"DELETE", "mappings/m", "", 204, ""},
			{"GET", "mappings/m", "", 404, "Could not find mapping: m."},
		} {
			Expect(call(step.method, step.path, step.body)).To(answer(step.status, step.text), "%s %s", step.method, step.path)
		}
	})

	DescribeTable("refuses what a file could not hold",
		func(path, body, message string) {
			Expect(call("PUT", path, body)).To(answer(http.StatusBadRequest, message))
			Expect(call("GET", path, "").Status).To(Equal(http.StatusNotFound))
		},
		Entry(nil, "mappings/bad", strings.Replace(byNameMapping, "{0}", "{1}", 1), "{1}"),
		Entry(nil, "mappings/bad", strings.Replace(byNameMapping, `"rules"`, `"schema_version": "9.0", "rules"`, 1), "9.0"),
		Entry(nil, "mappings/bad", strings.Replace(byNameMapping, `"rules"`, `"id": "other", "rules"`, 1), "not the one in the path"),
		Entry(nil, "mappings/bad", `{"mapping": {}}`, "rules is missing"),
		Entry(nil, "mappings/bad", `{"mapping": {"rules": [], "rules": []}}`, "repeats the key"),
		Entry(nil, "mappings/bad", `{"rules": []}`, "must be"),
		Entry(nil, "mappings/a%0Ab", byNameMapping, "control character"),
		Entry(nil, "identity_providers/bad", `{"identity_provider": {"enabled": "yes"}}`, "enabled cannot be"),
		Entry(nil, "identity_providers/bad", `{"identity_provider": {"enable": true}}`, "unknown field"),
	)

	It("answers 409, naming the owner, for a record from a file", func() {
		provider := fmt.Sprintf("identity_providers/%x", sha256.Sum256([]byte(harness.Issuer)))
		Expect([]harness.Response{
			call("PUT", "mappings/by-name", byNameMapping), call("PATCH", "mappings/by-name", byNameMapping), call("DELETE", "mappings/by-name", ""),
			call("PATCH", provider, `{"identity_provider": {"enabled": false}}`), call("DELETE", provider+"/protocols/x509", ""),
			// These would change nothing.
			call("PATCH", "mappings/by-name", `{"mapping": {}}`), call("PATCH", provider, `{"identity_provider": {"enabled": true}}`),
			call("PATCH", provider+"/protocols/x509", `{"protocol": {"mapping_id": "by-name"}}`),
		}).To(HaveEach(answer(http.StatusConflict, "owned by store.files")))
	})

	It("lets the system's reader read and only its admin write", func() {
		for _, path := range []string{"mappings/new", "identity_providers/new", "identity_providers/new/protocols/new"} {
			for _, method := range []string{"PUT", "PATCH", "DELETE"} {
				Expect(callAs(nil, system, method, "OS-FEDERATION/"+path, "{}").Status).To(Equal(http.StatusUnauthorized))
				Expect(callAs(lab.User("blake"), system, method, "OS-FEDERATION/"+path, "{}").Status).To(Equal(http.StatusForbidden))
				Expect(callAs(lab.User("alex"), "X-Project-Id: bank", method, "OS-FEDERATION/"+path, "{}").Status).To(Equal(http.StatusForbidden))
			}
		}
		for _, path := range []string{"OS-FEDERATION/mappings", "OS-FEDERATION/mappings/by-name", "role_assignments"} {
			Expect(callAs(lab.User("blake"), system, "GET", path, "").Status).To(Equal(http.StatusOK))
			Expect(callAs(lab.User("alex"), "X-Project-Id: bank", "GET", path, "").Status).To(Equal(http.StatusForbidden))
		}
	})

	It("lists effective assignments, with their names and where they come from", func() {
		listed := callAs(lab.User("blake"), system, "GET", "role_assignments?effective&include_names&user.id=blake&role.id=reader&scope.project.id=bank", "")
		Expect(strings.ReplaceAll(listed.Body, "https://"+keyway.API, "")).To(MatchJSON(`{
			"role_assignments": [{
				"role": {"id": "reader", "name": "reader"},
				"user": {"id": "blake", "name": "blake", "domain": {"id": "acme", "name": "acme"}},
				"scope": {"project": {"id": "bank", "name": "bank", "domain": {"id": "acme", "name": "acme"}}, "OS-INHERIT:inherited_to": "projects"},
				"links": {
					"assignment": "/v3/OS-INHERIT/domains/acme/groups/partners/roles/member/inherited_to_projects",
					"membership": "/v3/groups/partners/users/blake", "prior_role": "/v3/roles/member/implies/reader"}}],
			"links": {"self": "/v3/role_assignments?effective&include_names&user.id=blake&role.id=reader&scope.project.id=bank", "next": null, "previous": null}}`))
		Expect(callAs(lab.User("blake"), system, "GET", "role_assignments?effective&group.id=partners", "")).To(answer(http.StatusBadRequest, "always be empty"))
	})

	It("takes the guide's curl call", func() {
		lab.WritePair("admin", lab.User("casey"))
		curl := strings.ReplaceAll(codeBlocks("docs/openstack/migrating.md", "The federation API", "sh")[0], "5000", harness.Port(keyway.API))
		Expect(lab.Output(exec.Command("sh", "-c", curl))).To(ContainSubstring(`"id":"by-cn"`))
	})
})

var _ = Describe("init --from-keystone", func() {
	It("carries over what keyway has a key for, and no secret", func() {
		lab := harness.New(GinkgoT())
		lab.Write("keystone.conf", `[database]
connection = mysql://keystone:s3cret@db/keystone
[tokenless_auth]
trusted_issuer = emailAddress=ca@example.com,CN=Root\, Inc. #1,C=US
trusted_issuer = CN=Acme CA, O=acme
protocol = tls
[oauth2]
oauth2_cert_dn_mapping_id = by-subject
[token]
expiration = 600
[resource]
admin_project_name = admin
admin_project_domain_name = Default
`)
		Expect(lab.Run("init", "--from-keystone", "keystone.conf")).To(And(HaveField("Code", 0), HaveField("Stderr", ContainSubstring("not spelt as mod_ssl"))))
		Expect(lab.Read("keyway.yaml")).To(MatchYAML(`
listen: {grpc: "127.0.0.1:9191", admin: "127.0.0.1:9193"}
keystone: {max_age: 15m}
certificates:
  trusted_issuers: ['emailAddress=ca@example.com,CN=Root\, Inc. #1,C=US', "CN=Acme CA, O=acme"]
  protocol: tls
  issuer_attribute: SSL_CLIENT_I_DN
admin_project: {name: admin, domain_name: Default}
api: {url: "https://localhost:5000", oauth2_mapping: by-subject, token_lifetime: 600s}
services: [{name: openstack, authenticate_only: true}]`))
		Expect(lab.Read("keyway.yaml")).NotTo(ContainSubstring("s3cret"))
		Expect(lab.Run("validate", "-c", "keyway.yaml").Code).To(BeZero())
		Expect(lab.Run("init", "--from-keystone", "keystone.conf").Stderr).To(ContainSubstring("nothing is overwritten"))
	})

	It("carries an issuer_attribute that is part of the issuer, and refuses any other", func() {
		lab := harness.New(GinkgoT())
		lab.Write("part.conf", "[tokenless_auth]\ntrusted_issuer = Acme CA\nissuer_attribute = SSL_CLIENT_I_DN_CN\n")
		Expect(lab.Run("init", "--from-keystone", "part.conf", "part").Code).To(BeZero())
		Expect(lab.Read("part/keyway.yaml")).To(ContainSubstring(`issuer_attribute: "SSL_CLIENT_I_DN_CN"`))
		Expect(lab.Run("validate", "-c", "part/keyway.yaml").Code).To(BeZero())

		lab.Write("header.conf", "[tokenless_auth]\ntrusted_issuer = Acme CA\nissuer_attribute = HTTP_X_ISSUER\n")
		Expect(lab.Run("init", "--from-keystone", "header.conf", "header")).To(And(HaveField("Code", 2), HaveField("Stderr", ContainSubstring("HTTP_X_ISSUER"))))
	})

	It("is followed in the guide by a keystone section that loads", func() {
		lab := harness.New(GinkgoT())
		lab.NewKeyway(codeBlocks("docs/openstack/sync.md", "Keep the copy current", "yaml")[0]).MustRun("validate")
	})
})
